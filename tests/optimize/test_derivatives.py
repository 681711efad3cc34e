import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import KEY

import jaxlattice as jl
from jaxlattice.models import arma, sar, symmetric_ma, white_noise

X = ref.dependent_field(11, 8)
DIRECTION = ref.noise(11, 8, seed=1)
MODEL = symmetric_ma(2)


def outputs(fit):
    parts = jax.tree.leaves((fit.params, fit.stderr, fit.trend.stderr, fit.log_likelihood))
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def assert_derivative(fn, derivative, point):
    """Compare with central differences, relative to the largest entry for each result."""
    expected = np.moveaxis(ref.slopes(fn, point, 1e-5), 0, -1)
    size = abs(expected).reshape(len(expected), -1).max(1)
    errors = abs(derivative(point) - expected).reshape(len(expected), -1).max(1)
    # Differences of a constant, such as an error of Theorem 4.3, are rounding over the step.
    rounding = 10 * np.finfo(float).eps / 1e-5
    assert size.max() > 1e-3
    assert (errors < 1e-5 * size + rounding).all(), errors / size


def closed_over(width):
    @jl.from_transfer(ndim=2, params={"a": jl.Interval(-0.9, 0.9), "s": jl.Positive()})
    def model(freq, a, s):
        return s * (1 + a * jnp.exp(-1j * freq[0])) * (1 + width * jnp.cos(freq[1]))

    return model


@pytest.mark.parametrize(
    "fit",
    [
        lambda t: jl.whittle(MODEL.fix(sigma=1 + t[1]), X + t[0] * DIRECTION),
        lambda t: jl.modified_whittle(closed_over(t[1]), X + t[0] * DIRECTION),
    ],
    ids=["whittle, data and fixed value", "modified, data and closure"],
)
@pytest.mark.extended
def test_first_and_second_derivatives(fit):
    fn, point = jax.jit(lambda t: outputs(fit(t))), np.array([0.1, 0.2])
    reverse = jax.jit(jax.jacrev(fn))
    assert_derivative(fn, reverse, point)
    assert_derivative(reverse, jax.jit(jax.hessian(fn)), point)


MASK = ref.noise(11, 8, seed=2) < 1.5
MA = arma(ma=[(1, 0), (0, 1)])
OTHERS = {
    "least squares": lambda x: jl.weighted_least_squares(MODEL, x),
    "Yule-Walker": lambda x: jl.yule_walker(MA, jnp.where(MASK, x, jnp.nan), mask=MASK),
    "debiased": lambda x: jl.debiased_whittle(
        jl.models.exponential(2), jnp.where(MASK, x, jnp.nan), mask=MASK, probes=4
    ),
    "likelihood": lambda x: jl.maximum_likelihood(MODEL, jnp.where(MASK, x, jnp.nan), mask=MASK),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.extended
def test_other_estimators_in_reverse_mode_and_in_a_batch(name):
    def fn(t):
        fits = jax.vmap(OTHERS[name])(jnp.stack([X + t[0] * DIRECTION, X**3]))
        return outputs(jax.tree.map(lambda leaf: leaf[0], fits))

    both = jax.jit(lambda t: (fn(t), jax.jacrev(fn)(t)))
    assert_derivative(lambda t: both(t)[0], lambda t: both(t)[1], np.array([0.1]))


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:.*the standard errors do not hold")
def test_derivatives_outside_jit_and_inside_vmap():
    rho = lambda x: jl.modified_whittle(MODEL, x).params["rho"]
    influence = jax.grad(rho)(X)
    expected = ref.slopes(lambda t: rho(X + t * DIRECTION), [0.0])[0]
    assert_allclose((influence * DIRECTION).sum(), expected, rtol=1e-5)
    assert_allclose(jax.jacfwd(rho)(X), influence, atol=1e-12)
    batch = jax.jit(jax.vmap(jax.grad(rho)))(np.stack([X, 2 * X]))
    assert_allclose(batch, [influence, influence / 2], atol=1e-10)


@pytest.mark.extended
def test_a_vector_parameter_with_a_trend_and_a_grid_start():
    def fn(t):
        fit = jl.modified_whittle(
            sar(2), X + t[0] * DIRECTION, trend="linear", initial=jl.GridSearch()
        )
        return outputs(fit)

    assert_derivative(jax.jit(fn), jax.jit(jax.jacfwd(fn)), np.array([0.1]))


def test_gradient_at_a_zero_fourier_coefficient():
    # Repeating a series makes every other coefficient exactly zero.
    x = np.tile(ref.dependent_field(16), 2)
    fn = jax.jit(lambda x: jl.whittle(arma(ma=[1]), x).params["ma"])
    assert (np.asarray(jl.periodogram(x))[1::2] == 0).all()
    assert_derivative(fn, jax.jit(jax.jacrev(fn)), x)


@pytest.mark.extended
def test_a_failed_fit_has_no_gradient_and_spoils_no_other():
    model = jl.from_density(ndim=1, params={"v": jl.Interval(0.01, 1)})(lambda freq, v: v)
    x = ref.noise(12)
    fields = jnp.stack([x, 10 * x, np.ones(12), np.r_[np.nan, x[1:]]])
    fits = lambda fields: jax.vmap(lambda x: jl.whittle(model, x))(fields)
    assert fits(fields).status.tolist() == [0, 2, 21, 20]
    jacobian = jax.jit(jax.jacrev(lambda fields: fits(fields).params["v"]))(fields)
    assert_allclose(jacobian[0, 0], (x - x.mean()) / 11 / np.pi)
    for lane in range(4):
        assert np.isnan(jacobian[lane, lane]).all() == (lane > 0)
        assert (np.delete(jacobian[lane], lane, 0) == 0).all()

    def converged_total(factor):
        found = fits(fields.at[:3].multiply(factor))
        return jnp.where(found.converged, found.params["v"], 0).sum()

    assert_allclose(jax.jit(jax.grad(converged_total))(1.0), x.var(ddof=1) / np.pi)
    on_boundary = lambda t: jl.whittle(model, t * x).params["v"]
    assert np.isnan(jax.jit(jax.jacfwd(on_boundary))(10.0))
    assert np.isnan(jax.jit(jax.hessian(on_boundary))(10.0))


def test_memory_does_not_grow_with_the_iterations():
    def memory(limit):
        fn = lambda x: jl.whittle(MODEL, x, max_iterations=limit).params["rho"]
        return jax.jit(jax.grad(fn)).lower(X).compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) == memory(10)


@pytest.mark.parametrize(
    "spectrum",
    [
        lambda t: MODEL(rho=t[0], sigma=t[1]),
        lambda t: jl.models.car(2)(rho=[t[0], 0.1], sigma=t[1]),
    ],
)
def test_simulation_is_differentiable(spectrum):
    fn = lambda t: jl.simulate(KEY, spectrum(t), (3, 2)).ravel()
    assert_derivative(fn, jax.jacrev(fn), np.array([0.1, 2.0]))


@pytest.mark.extended
def test_monte_carlo_is_differentiable():
    def fn(t):
        estimator = lambda x: jl.whittle(MODEL, x)
        study = jl.monte_carlo(
            KEY, MODEL(rho=t[0], sigma=t[1]), (11, 10), estimator, 10, batch_size=4
        )
        return jnp.stack([study.bias["rho"], study.std["rho"], study.rmse["sigma"]])

    assert_derivative(jax.jit(fn), jax.jacrev(fn), np.array([0.1, 2.0]))


def test_reverse_mode_through_a_study_stores_no_fields():
    def memory(count):
        def mean(sigma):
            return jl.monte_carlo(
                KEY, white_noise(1)(sigma=sigma), 1000, jnp.std, count, batch_size=4
            ).mean

        return jax.jit(jax.grad(mean)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(4000) - memory(2000) < 2000 * 8 * 1000 / 50
