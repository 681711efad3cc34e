import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import linalg, signal

import jaxlattice as jl
from jaxlattice.models import arma, exponential, matern, sar, separable_ar


def whitened(matrix, values):
    return linalg.solve_triangular(np.linalg.cholesky(matrix), values, lower=True)


@given(st.floats(0.3, 300), st.integers(0, 100))
def test_residuals_are_the_standardised_one_step_errors(length, seed):
    x, mask = ref.dependent_field(7, 9, seed=seed), ref.noise(7, 9, seed=seed + 1) > -0.7
    spectrum = exponential(2)(length=length, sigma=2)
    for observed in mask, np.ones_like(mask):
        found = jl.residuals(spectrum, np.where(observed, x, np.nan))
        matrix = 4 * np.exp(-ref.distances(observed) / length)
        expected = whitened(matrix, x[observed] - x[observed].mean())
        assert_allclose(found[observed], expected, atol=1e-8)
        assert np.isnan(found[~observed]).all()


def test_a_fit_removes_its_own_trend():
    x, mask = ref.dependent_field(7, 9), ref.noise(7, 9, seed=1) > -1
    dose = ref.noise(7, 9, seed=2)
    fit = jl.fit(exponential(2).fix(length=1), x, mask=mask, trend={"dose": dose})
    matrix = float(fit.params["sigma"]) ** 2 * np.exp(-ref.distances(mask))
    design = np.c_[np.ones(mask.sum()), dose[mask]]
    coefficients = ref.dense_likelihood(np.linalg.inv(matrix), x[mask], design)[1]
    found = jl.residuals(fit, x, mask=mask, trend={"dose": dose})
    assert_allclose(found[mask], whitened(matrix, x[mask] - design @ coefficients), atol=1e-9)
    with pytest.raises(ValueError, match=r"covariates \(dose\)"):
        jl.residuals(fit, x, mask=mask)


def test_a_two_sided_filter_gives_one_step_errors_beside_gaps():
    x, mask = ref.dependent_field(5, 6), ref.noise(5, 6, seed=1) > -1
    gain = lambda a, b: (1 - 0.4 * np.cos(a) - 0.2 * np.cos(b)) ** -2
    periodic = np.fft.ifft2(gain(*np.ix_(*[2 * np.pi * np.arange(128) / 128] * 2))).real
    lags = np.argwhere(mask)[:, None] - np.argwhere(mask)
    found = jl.residuals(sar(2)(rho=[0.2, 0.1], sigma=1), x, mask=mask, trend="none")
    assert_allclose(found[mask], whitened(periodic[lags[..., 0], lags[..., 1]], x[mask]), atol=1e-5)


def test_a_long_series_is_cut_into_boxes():
    noise = ref.noise(2500)
    x = signal.lfilter([1], [1, -0.999], noise)
    x[[700, 1535, 1536]], spectrum = np.nan, arma(ar=[1])(ar=[0.999], sigma=1)
    expected = np.where(np.isnan(x), np.nan, noise)
    expected[0] *= np.sqrt(1 - 0.999**2)
    for cell, steps in (701, 2), (1537, 3):
        error = x[cell] - 0.999**steps * x[cell - steps]
        expected[cell] = error / np.sqrt((0.999 ** (2 * np.arange(steps))).sum())
    assert_allclose(jl.residuals(spectrum, x, trend="none"), expected, atol=1e-8)


@pytest.mark.parametrize("shape", [(45, 52), (1, 60, 41), (13, 12, 14)])
def test_a_large_field_is_cut_into_boxes(shape):
    """An AR1 on each axis is Markov, so a box has all the cells that matter."""
    rho, noise = [0.9, -0.5, 0.7][: len(shape)], ref.noise(*shape)
    x = noise
    for axis, r in enumerate(rho):
        factor = np.linalg.cholesky(linalg.toeplitz(r ** np.arange(shape[axis])))
        x = np.moveaxis(np.tensordot(factor, x, (1, axis)), 0, axis)
    spectrum = separable_ar(len(shape))(rho=rho, sigma=1)
    assert_allclose(jl.residuals(spectrum, x, trend="none"), noise, atol=1e-9)
    # With a gap, the filter is not used. The last cell is before no other.
    x[(-1,) * len(shape)] = noise[(-1,) * len(shape)] = np.nan
    assert_allclose(jl.residuals(spectrum, x, trend="none"), noise, atol=1e-9)


@pytest.mark.extended
def test_boxes_change_the_errors_of_a_smooth_field_with_holes_little():
    mask, covariance = ref.blobs((48, 50), 3), lambda r: (1 + r / 5) * np.exp(-r / 5)
    x = ref.gaussian_field(covariance, mask.shape)
    spectrum = matern(2)(length=5 * 3**0.5, nu=1.5, sigma=1)
    found = jl.residuals(spectrum, x, mask=mask, trend="none")[mask]
    assert np.corrcoef(found, whitened(covariance(ref.distances(mask)), x[mask]))[0, 1] > 0.99
    assert abs(found.std() - 1) < 4 / np.sqrt(2 * mask.sum())


@pytest.mark.extended
def test_residuals_have_derivatives():
    x, mask = ref.dependent_field(4, 5), ref.noise(4, 5, seed=1) > -1

    def errors(length, x, given=None):
        return jl.residuals(exponential(2)(length=length, sigma=1.0), x, mask=given)[mask]

    at = 2.0, jax.numpy.asarray(x)
    check_grads(jax.jit(errors), at, 2)
    with_gaps = lambda length, x: (errors(length, x, mask) ** 3).sum()
    check_grads(jax.jit(jax.value_and_grad(with_gaps, (0, 1))), at, 1, ["fwd"])
    check_grads(jax.jit(with_gaps), at, 1, ["rev"])


@pytest.mark.parametrize("root", [0.95, 0.99])
def test_a_persistent_autoregression_keeps_its_digits_in_float32(root):
    noise = ref.noise(300)
    x = signal.lfilter([1], [1, -2 * root, root**2], noise)
    with jax.enable_x64(False):
        spectrum = arma(ar=[1, 2])(ar=[2 * root, -(root**2)], sigma=1)
        assert_allclose(jl.residuals(spectrum, x, trend="none")[2:], noise[2:], atol=1e-3)


def test_a_singular_covariance_is_named():
    spectrum = matern(1)(length=1e4, nu=20, sigma=1)
    with pytest.raises(ValueError, match="singular"):
        jl.residuals(spectrum, ref.noise(30))


@pytest.mark.parametrize("gaps", [[], [5, 40, 41, 200]])
def test_the_diagnostics_show_a_missed_season_in_a_persistent_series(gaps):
    time = np.arange(300)
    x = 0.3 * time + 2 * np.cos(2 * np.pi * time / 7) + 0.2 * ref.noise(300)
    x[gaps] = np.nan
    with pytest.warns(RuntimeWarning, match="reaches so far"):
        fit = jl.fit(exponential(1).fix(length=500), x)
    drawn = jl.plot.diagnostics(fit, x)[1, 1].lines[0].get_ydata()
    # The model is nearly a random walk with no drift, whose residuals are its steps.
    steps = np.diff(x)
    expected = [np.nanmean(steps[lag:] * steps[:-lag]) / np.nanmean(steps**2) for lag in (3, 7)]
    assert_allclose(drawn[[2, 6]], expected, atol=0.05)


def test_the_diagnostics_allow_for_the_correlation_that_a_factor_leaves():
    """Removing the means of rows of four gives independent cells a correlation of −1/3."""
    x, trend = ref.noise(60, 4), {"row": np.repeat(np.arange(60).astype(str), 4).reshape(60, 4)}
    fit = jl.fit(jl.models.white_noise(2), x, trend=trend)
    drawn = jl.plot.diagnostics(fit, x, trend=trend)[1, 1].lines[1].get_ydata()
    left = x - x.mean(1, keepdims=True)
    assert_allclose(drawn[0], (left[:, 1:] * left[:, :-1]).mean() / left.var() * 3 / 4 + 1 / 4)
