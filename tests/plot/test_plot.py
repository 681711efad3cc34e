import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.models import arma, sar, white_noise


def test_a_field_and_a_slice():
    x = ref.noise(3, 4, 5)
    assert_allclose(jl.plot.field(x).collections[0].get_array(), x[1])
    assert_allclose(jl.plot.field(x[0, 0]).lines[0].get_ydata(), x[0, 0])
    with pytest.raises(ValueError, match="leading axes"):
        jl.plot.field(x, index=(0, 0))


def test_spectra():
    freq, density = jl.plot.spectrum(arma(ma=[1])(ma=[0.5], sigma=1)).lines[0].get_data()
    assert_allclose(density, (1.25 + np.cos(freq)) / (2 * np.pi))
    image = jl.plot.spectrum(sar(2)(rho=[0.3, 0], sigma=1)).collections[0].get_array()
    assert np.ptp(image, axis=1).max() < 1e-12 < np.ptp(image, axis=0).min()
    flat = white_noise(3)(sigma=1)
    assert len(jl.plot.spectrum(flat)) == 3
    ax = plt.subplots()[1]
    assert jl.plot.radial(flat, ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), (2 * np.pi) ** -3)


def test_a_forecast_and_its_interval():
    x = [1, 4, np.nan, np.nan]
    ax = jl.plot.prediction(jl.predict(arma(ar=[1])(ar=[0.5], sigma=1), x, trend="none"), x)
    assert_allclose(ax.lines[0].get_ydata(), [1, 4, 2, 1], atol=1e-9)
    assert_allclose(
        ax.collections[0].get_paths()[0].vertices[:, 1].min(), 1 - 1.959964 * 1.25**0.5, rtol=1e-5
    )
