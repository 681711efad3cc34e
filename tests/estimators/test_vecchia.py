import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import KEY, flat
from scipy import linalg, optimize, signal

import jaxlattice as jl
from jaxlattice.estimators import vecchia
from jaxlattice.models import (
    arma,
    exponential,
    matern,
    sar,
    separable,
    squared_exponential,
    white_noise,
)

MODEL, SHAPE = exponential(2), (23, 18)
X = 50 + 3 * ref.gaussian_field(lambda r: np.exp(-r / 4), SHAPE)
MASK = np.hypot(*(np.indices(SHAPE) - np.array([9, 7])[:, None, None])) > 2.5
COVARIATES = ref.noise(*SHAPE, 2, seed=1) * [1, 100] + [0, 1000]


@pytest.mark.parametrize(
    ("options", "design"),
    [
        ({}, np.ones((*SHAPE, 1))),
        ({"trend": "none", "optimizer": optax.lbfgs()}, np.ones((*SHAPE, 0))),
        ({"trend": COVARIATES}, np.dstack([np.ones(SHAPE), COVARIATES])),
    ],
    ids=["constant", "none", "REML"],
)
def test_it_maximises_the_product_of_conditional_densities(options, design):
    x, restricted = X - 50 * (not design.size), design.shape[-1] > 1
    neighbours, apart = ref.vecchia_neighbours(MASK, 4), ref.distances(MASK)
    matrix = lambda theta: theta[1] ** 2 * np.exp(-apart / theta[0])
    precision = lambda theta: ref.vecchia_precision(matrix(theta), neighbours)
    direct = lambda theta: ref.dense_likelihood(precision(theta), x[MASK], design[MASK], restricted)
    fit = jl.vecchia(MODEL, np.where(MASK, x, np.nan), neighbours=4, **options)
    found = flat(fit.params)
    log_likelihood, coefficients, cov = direct(found)
    assert abs(ref.slopes(lambda theta: direct(theta)[0], found) * flat(fit.stderr)).max() < 1e-5
    assert_allclose(fit.log_likelihood, log_likelihood)
    assert_allclose(fit.trend.coefficients, coefficients)
    assert_allclose(fit.trend.cov, cov)
    assert ("REML" in fit.method) == restricted
    if not restricted:
        # A conditional law's information is the joint law's less that of the neighbours.
        whole, slopes = matrix(found), ref.slopes(matrix, found)

        def information(cells):
            products = np.linalg.solve(whole[np.ix_(cells, cells)], slopes[:, cells][..., cells])
            return np.einsum("aij,bji->ab", products, products) / 2

        total = sum(information([*near, i]) - information(near) for i, near in neighbours.items())
        assert_allclose(fit.cov, np.linalg.inv(total), rtol=1e-5)


@pytest.mark.extended
def test_with_every_neighbour_it_is_exact_in_three_dimensions():
    x, model = ref.dependent_field(4, 3, 5), sar(3)
    x[1, 1, 2] = np.nan
    options = {"trend": "linear", "restricted": True}
    fit, exact = jl.vecchia(model, x, neighbours=500, **options), jl.fit(model, x, **options)
    assert_allclose(flat(fit.params), flat(exact.params), atol=1e-6)
    assert_allclose(fit.log_likelihood, exact.log_likelihood)
    assert_allclose(flat(fit.stderr), flat(exact.stderr), rtol=0.05)


@pytest.mark.extended
def test_a_long_season_is_found_and_an_autoregression_is_exact():
    @jl.from_density(ndim=1, params={"a": jl.Interval(-1, 1), "s": jl.Positive()}, scale="s")
    def weekly(freq, a, s):
        return s**2 / (2 * np.pi * (1 - 2 * a * jnp.cos(168 * freq[0]) + a**2))

    x = signal.lfilter([1], np.r_[1, np.zeros(167), -0.5], ref.noise(6000))[3000:]

    def deviance(a):
        squares = (1 - a**2) * x[:168] @ x[:168] + ((x[168:] - a * x[:-168]) ** 2).sum()
        return len(x) * np.log(squares) - 168 * np.log(1 - a**2)

    best = optimize.minimize_scalar(deviance, bounds=(0, 0.9), options={"xatol": 1e-9}).x
    assert_allclose(jl.vecchia(weekly, x, neighbours=16, trend="none").params["a"], best, atol=1e-6)


@pytest.mark.extended
def test_traced_masks_and_pilots_give_the_plain_result_and_a_bad_lane_stays_alone():
    model = exponential(2, anisotropy="axes")
    fit = lambda x, mask: jl.vecchia(model, x, mask=mask, neighbours=16)
    fields, masks = np.stack([X, X[::-1], 0 * X]), np.stack([MASK, MASK[:, ::-1], MASK])
    batch = jax.jit(jax.vmap(fit))(fields, masks)
    assert batch.status.tolist() == [0, 0, jl.Status.CONSTANT_FIELD]
    plain = fit(X, MASK)
    jax.tree.map(lambda a, b: assert_allclose(a[0], b, rtol=1e-6), batch, plain)
    assert_allclose(batch.log_likelihood[1], fit(fields[1], masks[1]).log_likelihood)
    assert_allclose(jax.jit(lambda x: fit(x, MASK).cov)(X), plain.cov, rtol=1e-6)


@pytest.mark.extended
def test_first_and_second_derivatives():
    def total(t):
        fit = jl.vecchia(matern(2).fix(nu=0.6 + t), X + t * (X - 50) ** 2, mask=MASK, neighbours=4)
        return fit.params["length"] + fit.stderr["sigma"] + fit.trend.stderr[0]

    both = jax.jit(jax.value_and_grad(total))
    expected = ref.slopes(lambda t: np.array(both(t[0])), [0.0])[0]
    assert_allclose(jax.jit(lambda t: jax.jvp(both, (t,), (1.0,))[1])(0.0), expected, rtol=1e-4)


@pytest.mark.extended
def test_a_sample_of_patterns_has_honest_errors_and_no_likelihood(monkeypatch):
    monkeypatch.setattr(vecchia, "MOST_WEIGHTS", 31 * 500)
    mask = ref.noise(60, 50) > -0.5
    fit = lambda x: jl.vecchia(MODEL, x, mask=mask, neighbours=10)
    study = jl.monte_carlo(KEY, MODEL(length=2, sigma=1), mask.shape, fit, 100, progress=False)
    assert study.results.log_likelihood is None
    assert "Sample:" in jax.tree.map(lambda leaf: leaf[0], study.results).summary()
    assert (abs(flat(study.bias)) < 4 * flat(study.bias_se)).all()
    errors = np.sqrt([np.mean(value**2) for value in study.results.stderr.values()])
    assert (abs(errors - flat(study.std)) < 4 * flat(study.std_se)).all()


@pytest.mark.extended
def test_float32_agrees_with_float64():
    model, x = MODEL + white_noise(2), 1e6 + X + ref.noise(*SHAPE, seed=2)
    double = jl.vecchia(model, x, neighbours=10)
    with jax.enable_x64(False):
        single = jl.vecchia(model, x, neighbours=10)
    assert single.cov.dtype == "float32"
    assert (abs(flat(single.params) - flat(double.params)) < 0.02 * flat(double.stderr)).all()


@pytest.mark.parametrize("estimator", [jl.vecchia, jl.fit], ids=["Vecchia", "exact"])
@pytest.mark.extended
def test_a_nearly_singular_covariance_is_fitted_or_named(estimator):
    field = lambda length: ref.gaussian_field(
        lambda r: np.exp(-((r / length) ** 2) / 2) + 1e-13 * (r == 0), SHAPE
    )
    with jax.enable_x64(False):
        fit = estimator(squared_exponential(2), field(0.9))
        assert abs(fit.params["length"] - 0.9) < 4 * fit.stderr["length"]
        with pytest.warns(RuntimeWarning, match="singular.*white_noise.*float64"):
            assert estimator(squared_exponential(2), field(3)).status == jl.Status.SINGULAR


@pytest.mark.extended
def test_a_torus_that_is_too_small_is_reported():
    x = signal.lfilter([1], [1, -0.9], ref.noise(60))
    with pytest.warns(RuntimeWarning, match="padding="):
        jl.vecchia(ref.AR1_BY_DENSITY, x, neighbours=3, padding=4)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.extended
def test_wrapping_is_seen_along_either_diagonal(step):
    loglik = jl.likelihood(arma(ar=[(1, step)]), X, method="vecchia")
    assert np.isfinite(loglik(ar=0.9, sigma=1))
    assert np.isnan(loglik(ar=0.99, sigma=1))


@pytest.mark.extended
def test_a_season_of_a_cube_is_a_neighbour_or_is_reported():
    space = np.exp(-ref.distances(np.ones((5, 4), bool)) / 2)
    time = linalg.toeplitz(np.where(np.arange(60) % 12, 0, 0.7 ** (np.arange(60) / 12))) / 0.51
    x = np.linalg.cholesky(space) @ ref.noise(20, 60) @ np.linalg.cholesky(time).T
    model = separable(exponential(2), arma(ar=[12]))
    fit, exact = (f(model, x.reshape(5, 4, 60)) for f in (jl.vecchia, jl.fit))
    assert exact.method == "Maximum likelihood"
    assert (abs(flat(fit.params) - flat(exact.params)) < flat(exact.stderr) / 2).all()
    assert abs(fit.log_likelihood - exact.log_likelihood) < 0.01 * x.size

    @jl.from_covariance(ndim=1, params={"a": jl.Interval(0, 1)})
    def own(lags, a):
        return jnp.where(lags[0] % 12 == 0, a ** (abs(lags[0]) / 12), 0)

    with pytest.warns(RuntimeWarning, match="season beyond"):
        jl.vecchia(separable(exponential(2), own.fix(a=0.7)), x.reshape(5, 4, 60), neighbours=8)


def test_bad_arguments():
    with pytest.raises(ValueError, match="neighbours must be at least 1"):
        jl.vecchia(MODEL, X, neighbours=0)
    with pytest.raises(TypeError, match="restricted must be True or False"):
        jl.vecchia(MODEL, X, restricted="yes")
    with pytest.raises(ValueError, match="constant"):
        jl.vecchia(MODEL, np.where(MASK, 1, np.nan), neighbours=4)
