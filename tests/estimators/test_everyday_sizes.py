"""What makes small fits quick: few steps, and programs that many inputs share."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import compilations, flat
from scipy import linalg, optimize, signal

import jaxlattice as jl
from jaxlattice.models import arma, exponential, white_noise

WITH_NUGGET = exponential(2) + white_noise(2)


def smooth_field(*shape, seed=0):
    return ref.dependent_field(*shape, seed=seed) + 0.3 * ref.noise(*shape, seed=seed + 1)


@pytest.mark.parametrize("gaps", [3, 17, 18], ids=["few", "an eighth", "more"])
def test_the_likelihood_with_gaps_is_the_dense_one(gaps):
    x = smooth_field(11, 13)
    x.flat[np.r_[71, np.random.default_rng(0).permutation(71)][:gaps]] = np.nan
    seen = np.isfinite(x)
    precision = np.linalg.inv(4 * np.exp(-ref.distances(seen) / 3) + 0.25 * np.eye(seen.sum()))
    expected = ref.dense_likelihood(precision, x[seen], np.ones((seen.sum(), 1)))[0]
    assert_allclose(jl.likelihood(WITH_NUGGET, x)(length=3, sigma_1=2, sigma_2=0.5), expected)


def test_a_search_reaches_a_nugget_of_zero_in_few_steps():
    x = ref.dependent_field(11, 13)
    apart, ones = ref.distances(np.isfinite(x)), np.ones((x.size, 1))

    def deviance(logs):
        precision = np.linalg.inv(np.exp(2 * logs[1] - apart / np.exp(logs[0])))
        return -ref.dense_likelihood(precision, x.ravel(), ones)[0]

    best = optimize.minimize(deviance, [0, 0], method="Nelder-Mead", tol=1e-9)
    far = {"length": 10, "sigma_1": x.std(), "sigma_2": x.std()}
    with pytest.warns(RuntimeWarning, match="boundary"):
        fit = jl.fit(WITH_NUGGET, x, initial=far, max_iterations=14)
    assert fit.log_likelihood > -best.fun - 1e-4


@pytest.mark.extended
def test_a_trend_of_many_terms_has_the_dense_restricted_likelihood():
    shape, levels = (20, 19), np.random.default_rng(0).permutation(380) % 140
    x = smooth_field(*shape) + ref.noise(140)[levels].reshape(shape)
    fit = jl.fit(exponential(2), x, trend={"line": levels.astype(str).reshape(shape)})
    names = [name.removeprefix("line[").removesuffix("]") for name in fit.trend.names[1:]]
    design = np.c_[np.ones(x.size), levels.astype(str)[:, None] == np.array(names)[None]]

    def direct(length, sigma):
        precision = np.linalg.inv(sigma**2 * np.exp(-ref.distances(np.isfinite(x)) / length))
        return ref.dense_likelihood(precision, x.ravel(), design, restricted=True)

    value, coefficients, cov = direct(*flat(fit.params))
    assert_allclose(fit.log_likelihood, value)
    assert_allclose(fit.trend.coefficients, coefficients, atol=1e-8)
    assert_allclose(fit.trend.cov, cov, atol=1e-8)
    slopes = ref.slopes(lambda theta: direct(*theta)[0], flat(fit.params))
    assert_allclose(slopes * flat(fit.stderr), 0, atol=1e-4)


@pytest.mark.extended
@pytest.mark.parametrize("anisotropy", [None, "axes"])
def test_a_second_shape_and_mask_share_vecchias_programs(anisotropy):
    model = exponential(2, anisotropy=anisotropy)
    first, second = smooth_field(49, 52), smooth_field(41, 60, seed=3)
    estimate = lambda x, mask: jl.vecchia(model, x, mask=mask, neighbours=10, trend="linear")
    estimate(first, ref.blobs(first.shape, 2))
    mask = ref.noise(*second.shape) > -1
    with compilations() as names:
        fit = estimate(second, mask)
    assert "jit(_deviations)" in names
    assert not {"jit(_fit)", "jit(_pilot_fit)", "jit(_rank)"} & set(names)
    # Under a transformation nothing is padded.
    unpadded = jax.jit(lambda x: estimate(x, mask))(second)
    assert jax.tree.structure(fit) == jax.tree.structure(unpadded)
    for found, expected in zip(*map(jax.tree.leaves, (fit, unpadded)), strict=True):
        assert_allclose(found, expected, rtol=1e-6)


def test_a_plain_call_compiles_the_edges_correction_only_when_it_needs_it():
    model = jl.models.symmetric_ma(2)
    estimate = lambda x: jl.modified_whittle(model, x)
    in_one_program = jax.jit(estimate)
    for rho, is_needed in (0.02, False), (0.16, True):
        x = jl.simulate(jax.random.key(0), model(rho=rho, sigma=1), (37, 34))
        with compilations() as names:
            fit = estimate(x)
        assert ("jit(_errors_at_edges)" in names) == is_needed
        for found, expected in zip(*map(jax.tree.leaves, (fit, in_one_program(x))), strict=True):
            assert_allclose(found, expected, rtol=1e-9)


def arma_deviance(x, ar, ma):
    """By the impulse response and a dense factor, with the mean and the scale at their best."""
    impulse = signal.lfilter(np.r_[1, ma], np.r_[1, -ar], np.eye(1, 2000)[0])
    matrix = linalg.toeplitz(signal.correlate(impulse, impulse)[1999:][: len(x)])
    factor = np.linalg.cholesky(matrix)
    values, ones = linalg.solve_triangular(factor, np.c_[x, np.ones(len(x))], lower=True).T
    variance = (values @ values - (values @ ones) ** 2 / (ones @ ones)) / len(x)
    return 2 * np.log(factor.diagonal()).sum() + len(x) * (np.log(2 * np.pi * variance) + 1)


SERIES = signal.lfilter([1, 0.5, 0.3], [1, -0.9, 0.5], ref.noise(350))[200:]


def of_order(ar, ma):
    return arma(ar=list(range(1, ar + 1)), ma=list(range(1, ma + 1)))


def test_low_orders_share_one_search_which_finds_each_maximum():
    jl.fit(of_order(1, 0), SERIES)
    for ar, ma in (3, 0), (0, 1), (2, 2):
        with compilations() as names:
            fit = jl.fit(of_order(ar, ma), SERIES)
        assert not {"jit(_search)", "jit(maximize)"} & set(names)
        deviance = lambda theta, ar=ar: arma_deviance(SERIES, theta[:ar], theta[ar:])
        estimate = flat(fit.params)[:-1]
        assert_allclose(fit.log_likelihood, -deviance(estimate) / 2)
        assert_allclose(ref.slopes(deviance, estimate), 0, atol=1e-4)


@pytest.mark.extended
@pytest.mark.parametrize("order", [(2, 0), (2, 2)])
def test_the_shared_search_gives_the_fit_that_a_transformation_does(order):
    estimate = lambda x: jl.fit(of_order(*order), x, trend="linear")
    shared, own = estimate(SERIES), jax.jit(estimate)(SERIES)
    assert jax.tree.structure(shared) == jax.tree.structure(own)
    for found, expected in zip(*map(jax.tree.leaves, (shared, own)), strict=True):
        # The covariance of the level and the slope is zero.
        assert_allclose(found, expected, rtol=1e-6, atol=1e-15)
