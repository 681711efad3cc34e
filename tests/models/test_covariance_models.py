import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import KEY, assert_covariances
from scipy import special

import jaxlattice as jl
from jaxlattice.models import arma, exponential, matern, separable, squared_exponential, white_noise

ROWS, COLS = np.ogrid[-3:4, -4:5]


@given(st.floats(0.1, 40), st.floats(0.3, 300))
def test_matern_agrees_with_scipy(nu, length):
    s = np.sqrt(2 * nu) * np.arange(1, 200) / length
    expected = 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
    assert_allclose(
        matern(1)(length=length, nu=nu, sigma=1).autocovariance(199)[199:],
        [1, *expected],
        atol=1e-9,
    )


def test_rotation_and_spacing():
    along, across = (
        2 * ROWS * np.cos(0.5) + 3 * COLS * np.sin(0.5),
        3 * COLS * np.cos(0.5) - 2 * ROWS * np.sin(0.5),
    )
    r = np.hypot(along / 9, across / 4)
    for family, expected in (exponential, np.exp(-r)), (squared_exponential, np.exp(-(r**2) / 2)):
        spectrum = family(2, anisotropy="rotated", spacing=(2, 3))(
            length=[9, 4], angle=0.5, sigma=2
        )
        assert_allclose(spectrum.autocovariance((3, 4)), 4 * expected)


def test_gradients_are_finite_at_lag_zero_and_right_in_nu():
    def total(t):
        rotated = {"length": t[:2], "angle": t[2], "sigma": 1.0}
        spectra = (
            matern(2, anisotropy="rotated")(nu=t[3], **rotated),
            exponential(2, anisotropy="rotated")(**rotated),
        )
        return sum(spectrum.autocovariance(2).sum() for spectrum in spectra)

    both, point = jax.jit(jax.value_and_grad(total)), np.array([3, 1.5, 0.4, 0.7])
    assert_allclose(both(point)[1], ref.slopes(lambda t: both(t)[0], point), rtol=1e-6)


@pytest.mark.parametrize("length", [2, 2000])
def test_the_density_includes_aliasing(length):
    a, freq = np.exp(-1 / length), np.array([0, 0.3, 3])
    expected = (1 - a**2) / (1 - 2 * a * np.cos(freq) + a**2) / (2 * np.pi)
    assert_allclose(exponential(1)(length=length, sigma=1).density(freq), expected, rtol=1e-4)


def test_sums_and_products():
    two = exponential(2).fix(length=5) + white_noise(2) + exponential(2)
    spectrum = two(sigma_1=1, sigma_2=0.5, length_3=1, sigma_3=2)
    r = np.hypot(ROWS, COLS)
    assert_allclose(
        spectrum.autocovariance((3, 4)), np.exp(-r / 5) + 0.25 * (r == 0) + 4 * np.exp(-r)
    )
    series = (arma(ar=[1]) + white_noise(1))(ar=0.6, sigma_1=0.8, sigma_2=1)
    assert_allclose(series.autocovariance(1), [0.6, 2, 0.6])
    product = separable(arma(ar=[1]), exponential(1))(ar=[-0.6], length=2, sigma=0.8)
    assert_allclose(product.autocovariance((3, 4)), (-0.6) ** abs(ROWS) * np.exp(-abs(COLS) / 2))
    ar1 = lambda a, freq: (1 - a**2) / (1 - 2 * a * np.cos(freq) + a**2) / (2 * np.pi)
    assert_allclose(product.density((0.3, 2.0)), ar1(-0.6, 0.3) * ar1(np.exp(-0.5), 2.0))
    lags = lambda n: abs(np.subtract.outer(range(n), range(n)))
    assert_covariances(product, (4, 3), np.kron((-0.6) ** lags(4), np.exp(-lags(3) / 2)))
    with pytest.raises(ValueError, match="cannot be added"):
        exponential(2) + white_noise(1)


@pytest.mark.extended
def test_a_negative_embedding_is_enlarged_or_reported(monkeypatch):
    spectrum = exponential(2)(length=12, sigma=1e-6)
    expected = ref.covariance_matrix(np.exp(-np.hypot(ROWS, COLS) / 12), (4, 5))
    assert_covariances(spectrum, (4, 5), 1e-12 * expected, count=1000)
    traced = jax.jit(lambda spectrum: jl.simulate(KEY, spectrum, (4, 5)))
    assert np.isnan(traced(spectrum)).all()
    monkeypatch.setattr("jaxlattice.models.torus.MAX_CELLS", 1000)
    box = jl.from_covariance(ndim=1, params={})(lambda lags: jnp.abs(lags[0]) < 3)
    with pytest.raises(ValueError, match="negative embedding"):
        jl.simulate(KEY, box(), 9)


def test_matern_has_no_false_nugget_at_a_very_long_length():
    s = np.sqrt(3) * np.arange(1, 4) / 1e4
    found = jl.models.matern(1)(length=1e4, nu=1.5, sigma=1).autocovariance(3)[4:]
    assert_allclose(1 - found, s**2 / 2 - s**3 / 3 + s**4 / 8, 1e-4)
