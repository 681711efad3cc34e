import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose

import jaxlattice as jl
from jaxlattice.inference.retaking import retake_field
from jaxlattice.models import arma, sar, white_noise
from jaxlattice.plot.results import _ordinates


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


def texts(axis):
    axis.figure.canvas.draw()
    return [label.get_text() for label in axis.get_ticklabels()]


@pytest.mark.parametrize("step", [1, -1])
def test_a_map_has_its_names_and_north_up(step):
    coords = {
        "lon": [358, 359, 0, 1],
        "time": pd.date_range("2020", periods=3),
        "lat": [59, 60, 61],
    }
    x = xr.DataArray(ref.noise(4, 3, 3), coords, name="tas", attrs={"units": "K"})[..., ::step]
    ax = jl.plot.field(x, index=2)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == (
        "lon",
        "lat",
        "tas (K)\ntime = 2020-01-03",
    )
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [(-2.5, 1.5), (58.5, 61.5)])
    assert_allclose(ax.get_aspect(), 2)
    assert_allclose(ax.collections[0].get_array(), x[:, 2].T)
    assert jl.plot.field(ref.noise(3, 4)).yaxis_inverted()


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_prediction_keeps_its_dates(calendar):
    times = xr.date_range("2020-02-01", periods=60, calendar=calendar)
    x = xr.DataArray(ref.noise(60), {"day": times}).drop_isel(day=9)
    ax = jl.plot.prediction(jl.krige(white_noise(1)(sigma=1), x))
    assert ax.get_xlabel() == "day"
    assert any(text == "Mar" or text.startswith("2020-03") for text in texts(ax.xaxis))


def test_a_long_title_fits():
    ax = jl.plot.field(xr.DataArray(ref.noise(9, 9), name="mean air temperature at 2 m " * 5))
    ax.figure.canvas.draw()
    box, page = ax.title.get_window_extent(), ax.figure.bbox
    assert page.x0 <= box.x0 < box.x1 <= page.x1


def test_the_diagnostics_allow_for_a_large_trend():
    shape, mask = (6, 5), ref.noise(6, 5, seed=1) > -1
    trend = {"variety": np.random.default_rng(0).choice(list("ABCDEFGH"), shape)}
    x = ref.dependent_field(*shape)
    fit = jl.fit(jl.models.separable_ar(2).fix(rho=[0.7, 0.3]), x, mask=mask, trend=trend)
    expected = _ordinates(fit, *retake_field(fit, x, mask, trend))[1]
    cov = ref.covariance_matrix(np.asarray(fit.spectrum.autocovariance((5, 4))), shape)
    columns = (trend["variety"][mask][:, None] == np.unique(trend["variety"][mask])).astype(float)
    residual = np.eye(mask.sum()) - columns @ np.linalg.pinv(columns)
    waves = np.fft.fft2(np.eye(30).reshape(30, *shape)).reshape(30, 30)[:, mask.ravel()] @ residual
    dense = np.einsum("fi,ij,fj->f", waves, cov[np.ix_(*[mask.ravel()] * 2)], waves.conj()).real
    assert_allclose(expected.ravel()[1:], dense[1:] / mask.sum() / (2 * np.pi) ** 2, rtol=1e-8)


def test_the_variogram_has_the_datas_and_the_models_in_each_direction():
    x = ref.dependent_field(12, 9)
    spectrum = jl.models.exponential(2, anisotropy="axes")(length=[2, 5], sigma=3)
    lines = jl.plot.variogram(x, spectrum, max_lag=3).lines
    assert len(lines) == 8
    assert_allclose(lines[2].get_ydata()[0], np.mean(np.diff(x, axis=1) ** 2) / 2)
    assert_allclose(lines[6].get_ydata()[0], np.mean((x[1:, :-1] - x[:-1, 1:]) ** 2) / 2)
    steps = np.arange(1, 4)
    expected = 9 * (1 - np.exp(-steps * np.hypot(1 / 2, 1 / 5)))
    assert_allclose(lines[7].get_data(), [2**0.5 * steps, expected])
    with pytest.raises(TypeError, match="field comes first"):
        jl.plot.variogram(spectrum, x)


@pytest.mark.extended
def test_poles_do_not_take_up_the_scale():
    spectrum = lambda ndim: jl.models.fractional(ndim)(d=[0.2] * ndim, sigma=1)
    assert jl.plot.radial(spectrum(2)).get_ylim()[1] < 10
    assert jl.plot.spectrum(spectrum(3))[0].collections[0].norm.vmax < 10
