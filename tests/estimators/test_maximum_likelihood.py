import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import flat
from scipy import optimize, signal, stats
from statsmodels.tsa.arima.model import ARIMA

import jaxlattice as jl
from jaxlattice.models import arma, symmetric_ma


@pytest.mark.extended
def test_a_series_with_gaps_agrees_with_statsmodels():
    x = 5 + 2 * signal.lfilter([1, 0.4], [1, -0.6, 0.3], ref.noise(250))[100:]
    x[[5, 50, 51]] = np.nan
    exact = ARIMA(x, order=(2, 0, 1)).fit(
        method_kwargs={"pgtol": 1e-9, "factr": 1e3, "maxiter": 500}
    )
    fit = jl.maximum_likelihood(arma(ar=[1, 2], ma=[1]), x)
    found = [*fit.trend.coefficients, *flat(fit.params)[:3], fit.params["sigma"] ** 2]
    assert_allclose(found, exact.params, atol=1e-4)
    assert_allclose([fit.log_likelihood, fit.aic], [exact.llf, exact.aic], atol=1e-6)


def test_a_masked_field_with_a_trend_agrees_with_the_dense_likelihood():
    x, mask = ref.dependent_field(8, 7), ref.noise(8, 7, seed=1) < 1
    design = np.stack(
        [np.ones(x.shape), *(np.indices(x.shape) - np.array([3.5, 3])[:, None, None])], -1
    )[mask]

    def matrix(theta):
        kernel = np.full((3, 3), theta[0])
        kernel[1, 1] = 1
        lagged = np.pad(signal.correlate(kernel, kernel), [(5, 5), (4, 4)]) * theta[1] ** 2
        return ref.covariance_matrix(lagged, x.shape)[np.ix_(mask.ravel(), mask.ravel())]

    deviance = lambda v: -stats.multivariate_normal(design @ v[2:], matrix(v)).logpdf(x[mask])
    best = optimize.minimize(deviance, [0.02, 1, 0, 0, 0], jac="3-point")
    fit = jax.jit(
        lambda x, mask: jl.maximum_likelihood(symmetric_ma(2), x, mask=mask, trend="linear")
    )(np.where(mask, x, np.nan), mask)
    assert_allclose([*flat(fit.params), *fit.trend.coefficients], best.x, atol=1e-5)
    assert_allclose(fit.log_likelihood, -best.fun)
    precision = np.linalg.inv(matrix(best.x))
    products = precision @ ref.slopes(matrix, best.x[:2])
    assert_allclose(
        fit.cov, np.linalg.inv(np.einsum("aij,bji->ab", products, products) / 2), rtol=1e-3
    )
    assert_allclose(fit.trend.cov, np.linalg.inv(design.T @ precision @ design), rtol=1e-3)


def test_a_torus_that_is_too_small_is_reported():
    x = signal.lfilter([1], [1, -0.9], ref.noise(60))
    with pytest.warns(RuntimeWarning, match="padding="):
        jl.maximum_likelihood(ref.AR1_BY_DENSITY, x, padding=4)


def test_a_large_field_is_refused_at_once():
    with pytest.raises(ValueError, match="at most 4,096 cells.*debiased_whittle"):
        jl.maximum_likelihood(symmetric_ma(2), ref.noise(65, 64))


@pytest.mark.parametrize("gaps", [[], [0, 700, 701, 702, 4999]], ids=["complete", "gaps"])
# statsmodels calls NumPy in a way that NumPy 2.6 deprecates.
@pytest.mark.filterwarnings("ignore:Passing several requirements:DeprecationWarning")
def test_a_long_series_agrees_with_statsmodels(gaps):
    x = 5 + 2 * signal.lfilter([1, -0.5], [1, -0.95], ref.noise(5200))[200:]
    x[gaps] = np.nan
    fit = jl.maximum_likelihood(arma(ar=[1], ma=[1]), x)
    found = np.r_[fit.trend.coefficients, flat(fit.params)]
    kalman = ARIMA(x, order=(1, 0, 1))
    kalman.ssm.tolerance = 0
    direct = lambda v: kalman.loglike([*v[:3], v[3] ** 2])
    assert_allclose(fit.log_likelihood, direct(found), rtol=1e-10)
    assert abs(ref.slopes(direct, found) * np.r_[fit.trend.stderr, flat(fit.stderr)]).max() < 1e-4
    ar, ma = found[1:3]
    large_sample = (1 + ar * ma) / (ar + ma) * np.sqrt((1 - found[1:3] ** 2) / 5000)
    assert_allclose(flat(fit.stderr)[:2], large_sample, rtol=0.02)


def test_a_long_series_with_many_gaps_is_refused_at_once():
    with pytest.raises(ValueError, match="gaps are many or traced.*vecchia"):
        jl.maximum_likelihood(arma(ar=[1]), ref.noise(5000), mask=ref.noise(5000, seed=1) > 0)


@pytest.mark.parametrize("constant", [False, True], ids=["added constant", "own constant"])
def test_reml_of_a_variety_trial_equals_the_dense_formula(constant):
    varieties = np.eye(12)[np.random.default_rng(0).permutation(72).reshape(9, 8) % 12]
    design = np.dstack([np.full((9, 8), 1 + 2 * constant), 10 * varieties[..., 1:]])
    x = 4 + ref.gaussian_field(lambda r: np.exp(-r / 2), (9, 8)) + varieties[..., 3]
    fit = jl.fit(jl.models.exponential(2), x, trend=design[..., 1 - constant :])
    design, apart = design.reshape(72, 12), ref.distances(np.isfinite(x))
    matrix = lambda theta: theta[1] ** 2 * np.exp(-apart / theta[0])
    direct = lambda t: ref.dense_likelihood(np.linalg.inv(matrix(t)), x.ravel(), design, True)
    best = optimize.minimize(lambda t: -direct(t)[0], [1, 1], method="Nelder-Mead", tol=1e-11).x
    log_likelihood, coefficients, cov = direct(best)
    assert fit.method == "Maximum likelihood (REML)"
    assert_allclose(flat(fit.params), best, rtol=1e-5)
    assert_allclose(fit.log_likelihood, log_likelihood)
    assert_allclose(fit.trend.coefficients[-12:], coefficients, atol=1e-6)
    assert_allclose(fit.trend.cov[-12:, -12:], cov, rtol=1e-4)
    precision = np.linalg.inv(matrix(best))
    products = (precision - precision @ design @ cov @ design.T @ precision) @ ref.slopes(
        matrix, best
    )
    assert_allclose(
        fit.cov, np.linalg.inv(np.einsum("aij,bji->ab", products, products) / 2), rtol=1e-4
    )


@pytest.mark.extended
def test_the_error_of_a_scale_has_the_kurtosis_of_the_innovations_and_not_of_the_gaps():
    shocks = np.random.default_rng(0).laplace(size=3000)
    mask = ref.blobs((3000,), 3, 0.05)
    fit = jl.maximum_likelihood(arma(ar=[1]), signal.lfilter([1], [1, -0.99], shocks), mask=mask)
    kept = shocks[1:][mask[1:] & mask[:-1]]
    expected = fit.params["sigma"] * np.sqrt((2 + stats.kurtosis(kept)) / (4 * mask.sum()))
    assert_allclose(fit.stderr["sigma"], expected, rtol=0.02)
    assert "non-Gaussian" in fit.summary()
