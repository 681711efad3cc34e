"""Series whose covariances need no torus, and the partial autocorrelations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_pacf

import jaxlattice as jl
from jaxlattice.models import arma, car, sar, separable
from jaxlattice.models.recursions import from_partials, to_partials


@given(st.lists(st.floats(-0.95, 0.95), min_size=4, max_size=4))
def test_partial_autocorrelations_are_those_of_statsmodels(partials):
    coefficients = jax.jit(from_partials)(jnp.array(partials))
    assert_allclose(arma_pacf(np.append(1, -coefficients), [1], 5)[1:], partials, atol=1e-7)
    assert_allclose(jax.jit(to_partials)(coefficients), partials, atol=1e-9)


@pytest.mark.parametrize(
    ("ar", "ma"),
    [
        ({2: -0.9801, 1: 1.98}, {1: 0.3, 3: -0.2}),
        ({-1: 0.999}, {}),
        ({1: 0.6, 365: 0.5, 366: -0.3}, {168: 0.4}),
        ({}, {400: 0.5}),
    ],
)
def test_covariances_are_sums_over_the_impulse_response(ar, ma):
    def polynomial(terms, sign):
        dense = np.eye(1, max(map(abs, terms), default=0) + 1)[0]
        dense[np.abs(list(terms)).astype(int)] = sign * np.array(list(terms.values()))
        return dense

    response = lfilter(polynomial(ma, 1), polynomial(ar, -1), np.eye(1, 40_000)[0])
    expected = [4 * response[lag:] @ response[: len(response) - lag] for lag in range(801)]
    values = {name: list(part.values()) for name, part in (("ar", ar), ("ma", ma)) if part}
    spectrum = arma(ar=list(ar), ma=list(ma))(sigma=2, **values)
    # Under jit a torus could not grow, and the result would be NaN.
    found = jax.jit(lambda spectrum: spectrum.autocovariance(800))(spectrum)
    assert_allclose(found[800:], expected, atol=1e-9 * expected[0])


@pytest.mark.parametrize(("model", "power"), [(sar(1), 2), (car(1), 1)])
@pytest.mark.parametrize("rho", [-0.3, 0.4999])
def test_the_two_sided_series_agree_with_their_integrals(model, power, rho):
    integrand = lambda w, lag: 4 * np.cos(lag * w) / (1 - 2 * rho * np.cos(w)) ** power / np.pi
    expected = [quad(integrand, 0, np.pi, (lag,), points=[0.02, 0.2])[0] for lag in range(4)]
    assert_allclose(model(rho=[rho], sigma=2).autocovariance(3)[3:], expected, rtol=1e-7)


def test_a_product_near_two_unit_roots_has_its_closed_form():
    spectrum = separable(arma(ar=[1]), arma(ar=[1]))(ar_1=0.99999, ar_2=-0.9999, sigma=1)
    first, second = (r ** abs(np.arange(-3, 4)) / (1 - r**2) for r in (0.99999, -0.9999))
    assert_allclose(spectrum.autocovariance(3), np.outer(first, second), rtol=1e-9)


@pytest.mark.extended
def test_a_field_trial_is_not_long_range():
    model = separable(arma(ar=[1]), arma(ar=[1])) + jl.models.white_noise(2)
    assert jl.debiased_whittle(model, ref.field_trial("mercer_wheat.csv", "grain")).converged


@pytest.mark.parametrize("rho", [(0.6, -0.3), (0.0, 0.999999)])
def test_separable_ar_is_a_product_of_two_series(rho):
    model, ar1 = jl.models.separable_ar(2), jl.models.arma(ar=[1])
    spectrum, lags = model(rho=rho, sigma=2), np.abs(np.arange(-3, 4))
    assert_allclose(spectrum.autocovariance(3), 4 * np.outer(rho[0] ** lags, rho[1] ** lags))
    innovation = 2 * np.sqrt(np.prod(1 - np.square(rho)))
    product = jl.models.separable(ar1, ar1)(ar_1=rho[0], ar_2=rho[1], sigma=innovation)
    freq = jl.fourier_frequencies((5, 4))
    assert_allclose(spectrum.density(freq), product.density(freq), rtol=1e-6)
    slopes = jax.jacfwd(lambda rho: model(rho=rho, sigma=1).autocovariance(3)[3:, 3])(np.array(rho))
    assert_allclose(slopes[:, 0], [0, 1, 2 * rho[0], 3 * rho[0] ** 2])
    x = ref.noise(5, 4)
    inner = x[1:, 1:] - rho[0] * x[:-1, 1:] - rho[1] * x[1:, :-1] + np.prod(rho) * x[:-1, :-1]
    assert_allclose(jl.residuals(spectrum, x, trend="none")[1:, 1:], inner / innovation, rtol=1e-6)


@pytest.mark.extended
def test_separable_ar_is_simulated_with_its_covariances():
    expected = np.kron(
        *(r ** np.abs(np.subtract.outer(range(n), range(n))) for r, n in ((0.9, 4), (-0.5, 3)))
    )
    ref.assert_covariances(jl.models.separable_ar(2)(rho=[0.9, -0.5], sigma=1), (4, 3), expected)
