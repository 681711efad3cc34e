import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.arima_process import arma_acovf

import jaxlattice as jl
from jaxlattice.cli.choices import take_model
from jaxlattice.models import arma, car, exponential, sar, white_noise

SEASONAL = arma(ar=[1], ma=[1]) * arma(ar=[4], ma=[4])
coefficients = st.floats(-0.99, 0.99)


def seasonal_covariances(ar_1, ma_1, ar_2, ma_2):
    ar, ma = (
        np.convolve([1, -ar_1], [1, 0, 0, 0, -ar_2]),
        np.convolve([1, ma_1], [1, 0, 0, 0, ma_2]),
    )
    return arma_acovf(ar, ma, 21, sigma2=4)


def own_covariances(values):
    params = dict(zip(("ar_1", "ma_1", "ar_2", "ma_2"), values, strict=True))
    return SEASONAL(**params, sigma=2.0).autocovariance(20)[20:]


@given(st.tuples(*[coefficients] * 4))
def test_seasonal_covariances_agree_with_statsmodels(values):
    assert_allclose(own_covariances(values), seasonal_covariances(*values), 1e-8, 1e-10)


def test_jit_vmap_grad_and_float32():
    values = np.array([[0.5, 0.3, 0.9, -0.6], [0, 0, 0, 0.2]])
    expected = [ref.slopes(lambda v: seasonal_covariances(*v), row, 1e-6).T for row in values]
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(own_covariances)))(values), expected, 1e-6, 1e-7)
    with jax.enable_x64(False):
        assert_allclose(own_covariances(values[0]), seasonal_covariances(*values[0]), rtol=1e-4)


def test_the_density_is_that_of_the_filters_in_series():
    a, b = ref.noise(2, 7)
    spectrum = (car(2) * arma(ma=[(1, -1)]))(rho=[0.2, -0.1], ma=0.5, sigma=2)
    gain = abs(1 + 0.5 * np.exp(-1j * (a - b))) ** 2 / (1 - 0.4 * np.cos(a) + 0.2 * np.cos(b))
    assert_allclose(spectrum.density((a, b)), 4 * gain / (2 * np.pi) ** 2)


def test_there_is_one_scale():
    ar, names = arma(ar=[1]), lambda model: list(model.layout.ranges)
    assert names(ar * arma(ma=[12])) == ["ar", "ma", "sigma"]
    assert names(ar * ar * ar) == names(ar * (ar * ar)) == ["ar_1", "ar_2", "ar_3", "sigma"]
    assert names((ar + white_noise(1)) * arma(ma=[12])) == ["ar", "sigma_1", "sigma_2", "ma"]
    assert names((ar * ar).fix(sigma=2) * ar.fix(sigma=1, ar=0.5)) == ["ar_1", "ar_2"]
    assert "sigma" not in names(jl.models.separable(ar + white_noise(1), ar) * sar(2))
    assert len(names((ar + ar) * ar * ar)) == 6
    held = pickle.loads(pickle.dumps((ar * arma(ma=[1])).fix(sigma=2, ma=0)))
    assert_allclose(held(ar=0.6).autocovariance(0), [4 / 0.64])
    assert take_model("arma(ar=[1], ma=[1]) * arma(ar=[4], ma=[4])", 1).family == SEASONAL.family
    with pytest.raises(ValueError, match="ndim 1 and 2 cannot be multiplied"):
        ar * sar(2)
    with pytest.raises(TypeError, match="unsupported operand"):
        ar * 2
    with pytest.raises(ValueError, match="not stationary"):
        (ar * ar)(ar_1=0.5, ar_2=1.1, sigma=1)


@pytest.mark.extended
def test_a_stage_may_be_given_by_its_covariance():
    spectrum = (exponential(1) * arma(ma=[3]))(length=20, ma=0.5, sigma=2)
    lags, base = np.arange(-9, 10), lambda lags: 4 * np.exp(-abs(lags) / 20)
    expected = 1.25 * base(lags) + 0.5 * (base(lags - 3) + base(lags + 3))
    assert_allclose(spectrum.autocovariance(9), expected, rtol=1e-6)
    ref.assert_covariances(spectrum, 10, ref.covariance_matrix(expected, (10,)))


@pytest.mark.extended
def test_finite_filters_in_series_are_finite():
    model = arma(ma=[(1, 0)]) * arma(ma=[[(0, 1), (0, -1)]])
    spectrum = model(ma_1=0.5, ma_2=0.3, sigma=1)
    expected = np.outer([0, 0.5, 1.25, 0.5, 0], [0, 0.09, 0.6, 1.18, 0.6, 0.09, 0])
    ref.assert_covariances(spectrum, (3, 4), ref.covariance_matrix(expected, (3, 4)))
    x, both = ref.noise(30), (arma(ar=[1]) * arma(ar=[4]))(ar_1=0.5, ar_2=0.3, sigma=2)
    expected = np.convolve(x, np.convolve([1, -0.5], [1, 0, 0, 0, -0.3]))[:30] / 2
    # The first five cells have too little past for the filter.
    assert_allclose(jl.residuals(both, jnp.array(x), trend="none")[5:], expected[5:])
