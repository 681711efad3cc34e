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
        jl.maximum_likelihood(arma(ar=[1]), x, padding=4)


def test_a_large_field_is_refused_at_once():
    with pytest.raises(ValueError, match="at most 4,096 cells.*debiased_whittle"):
        jl.maximum_likelihood(symmetric_ma(2), ref.noise(65, 64))
