"""The short cuts that a large field in memory takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal

import jaxlattice as jl
from jaxlattice.estimators import debiased_errors as probes
from jaxlattice.estimators.moving_average import MovingAverageEquations, solve_moving_average
from jaxlattice.models import arma, exponential
from jaxlattice.models.raw_spectrum import field_covariances
from jaxlattice.spectral.expectation import complete_expectation
from jaxlattice.trends.design import take_field_and_trend
from jaxlattice.trends.least_squares import detrend

extended = pytest.mark.extended


@jl.from_density(ndim=2, params={"rho": jl.Interval(-1, 1)})
def sheared(freq, rho):
    """AR1 down the diagonals, which no reflection of one axis leaves as it is."""
    return (1 - rho**2) / (1 + rho**2 - 2 * rho * jnp.cos(freq[0] + freq[1])) / (2 * jnp.pi) ** 2


def test_covariances_from_a_large_torus_equal_their_formula():
    rows, cols = np.ogrid[-5:6, -6:7]
    found = jax.jit(lambda: field_covariances(sheared(rho=0.7), (6, 7), (750, 701)))()
    assert_allclose(found, (rows == cols) * 0.7 ** abs(rows), atol=1e-13)


@pytest.mark.parametrize("rho", [0.5, 0.95])
def test_the_expected_periodogram_of_a_large_field_equals_its_sum(rho):
    shape, lags = (400, 351), np.arange(1, 351)
    terms = rho**lags * (1 - lags / 400) * (1 - lags / 351)
    angles = 2 * np.pi * (np.arange(0, 400, 7)[:, None] / 400 + np.arange(176) / 351)
    expected = (1 + 2 * np.cos(angles[..., None] * lags) @ terms) / (2 * np.pi) ** 2
    found = jax.jit(complete_expectation, static_argnums=(1, 2))(sheared(rho=rho), shape, ())
    # A torus of twice the sides wraps 0.95³⁵¹ of the variance around.
    assert_allclose(found[::7], expected, rtol=1e-6)


@extended
@pytest.mark.parametrize("ma", [(0.3, 0.2), (0.49, 0.5)])
def test_yule_walker_on_a_large_field_solves_its_equations(ma):
    noise = ref.noise(402, 381)
    x = noise[1:, 1:] + ma[0] * noise[:-1, 1:] + ma[1] * noise[1:, :-1]
    inner = np.pad(x[1:-1, 1:-1], 1)
    freq = ref.frequencies((1024, 1024))
    cross = np.conj(np.fft.fft2(inner, (1024, 1024))) * np.fft.fft2(x, (1024, 1024))
    waves = [np.exp(1j * axis) for axis in freq]
    gain = lambda ma: abs(1 + ma[0] * waves[0] + ma[1] * waves[1]) ** 2
    equations = lambda ma: [np.mean((cross * w).real / gain(ma)) / x.size for w in waves]
    root = optimize.root(equations, ma)
    fit = jax.jit(lambda x: jl.yule_walker(arma(ma=[(1, 0), (0, 1)]), x, trend="none"))(x)
    assert root.success
    assert_allclose(fit.params["ma"], root.x, atol=0.05 * fit.stderr["ma"].min())


@extended
def test_probes_that_stop_early_give_the_dense_sandwich(monkeypatch):
    """The first range ends within a quarter of the series, and the second does not."""
    monkeypatch.setattr(probes, "_MANY_CELLS", 0)
    mask, lags = np.arange(163) % 40 > 4, np.arange(163)
    waves = linalg.dft(163)[1:] * mask
    matrix = lambda theta: linalg.toeplitz(theta[1] ** 2 * np.exp(-lags / theta[0]))
    expected = lambda theta: np.sum(waves @ matrix(theta) * waves.conj(), 1).real
    for rho in 0.6, 0.95:
        x = signal.lfilter([1], [1, -rho], ref.noise(163))
        fit = jax.jit(lambda x: jl.debiased_whittle(exponential(1), x, mask=mask, probes=4000))(x)
        best = ref.flat(fit.params)
        slopes = ref.slopes(expected, best) / expected(best)
        influence = np.linalg.solve(slopes @ slopes.T, slopes / expected(best))
        spread = sum(abs(waves @ matrix(best) @ w.T) ** 2 for w in (waves, waves.conj()))
        assert_allclose(np.diag(fit.cov), np.diag(influence @ spread @ influence.T), rtol=0.05)


@extended
def test_the_sandwich_of_a_long_series_is_fishers_and_batches_and_differentiates():
    x = signal.lfilter([1], [1, -0.8], ref.noise(2, 140_000))
    error = lambda x: jl.debiased_whittle(exponential(1), x).stderr["sigma"]
    errors, slopes = jax.jit(jax.vmap(jax.value_and_grad(error)))(x)
    assert_allclose(errors, x.std(1) * np.sqrt((1 + 0.64) / (1 - 0.64) / 2 / 140_000), rtol=0.04)
    # The error is homogeneous in the data, of degree one.
    assert_allclose((slopes * x).sum(1), errors, rtol=1e-6)


@pytest.mark.parametrize(("ma", "on_short_lags"), [([0.3, -0.2], True), ([0.5, 0.42], False)])
@pytest.mark.extended
def test_yule_walker_on_the_short_lags_is_that_on_all(ma, on_short_lags, monkeypatch):
    model = jl.models.arma(ma=[(1, 0), (0, 1)])
    x = jl.simulate(jax.random.key(0), model(ma=ma, sigma=2), (301, 280))

    lags, detrended = ((1, 0), (0, 1)), lambda x: detrend(*take_field_and_trend(x, "constant"))
    equations = lambda x: MovingAverageEquations(model, detrended(x), lags, closed_form=False)

    def outcome(solve):
        found, slopes = jax.jit(lambda x: jax.jvp(lambda x: solve(x)[:2], (x,), (x**3,)))(x)
        return *found, slopes[0]

    assert jax.jit(lambda x: equations(x).estimate()[1].suffice)(x) == on_short_lags
    ours = outcome(lambda x: solve_moving_average(model, detrended(x), lags, closed_form=False))
    with ref.compilations() as names:
        assert_allclose(jl.yule_walker(model, x).params["ma"], ours[0][:-1], rtol=1e-8)
    assert ("jit(_on_all_lags)" in names) != on_short_lags
    monkeypatch.setattr(MovingAverageEquations, "_coarse", lambda _: None)
    on_all = outcome(lambda x: equations(x).estimate()[0])
    for found, expected in zip(ours, on_all, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-14)
