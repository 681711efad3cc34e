"""`fisher_scoring`, as the default search and as one of optax's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from numpy_baseline import Baseline

import jaxlattice as jl
from jaxlattice.optimize import loop as descent

MODEL = jl.models.symmetric_ma(2)
BASELINE = Baseline(19)
X = BASELINE.simulate(np.random.default_rng(0), 0.08)
extended = lambda value: pytest.param(value, marks=pytest.mark.extended)
OPTIMIZERS = {
    "scoring": jl.fisher_scoring,
    "L-BFGS": optax.lbfgs,
    "Adam": lambda: optax.adam(0.05),
    "halved": lambda: optax.chain(jl.fisher_scoring(), optax.scale(0.5)),
    "overshooting": lambda: optax.chain(jl.fisher_scoring(), optax.scale(3.0)),
    "momentum": lambda: optax.chain(jl.fisher_scoring(), optax.ema(0.8)),
    "line search": lambda: optax.chain(
        optax.clip(0.1), jl.fisher_scoring(), optax.scale_by_zoom_linesearch(20)
    ),
}


@pytest.mark.parametrize("name", [*list(OPTIMIZERS)[:4], *map(extended, list(OPTIMIZERS)[4:])])
def test_modified_whittle_is_scipys_with_any_optimiser(name):
    fit = jl.modified_whittle(MODEL, X, optimizer=OPTIMIZERS[name]())
    estimates, errors = BASELINE.fit(X)
    assert fit.converged
    assert_allclose(ref.flat(fit.params), estimates, atol=1e-5)
    assert_allclose(ref.flat(fit.stderr), errors, rtol=1e-3)


def test_passing_it_is_passing_nothing():
    fits = [jl.modified_whittle(MODEL, X, optimizer=own) for own in (None, jl.fisher_scoring())]
    jax.tree.map(assert_array_equal, *fits)


def test_the_default_search_takes_its_steps_from_optax(monkeypatch):
    frozen = optax.chain(jl.fisher_scoring(), optax.set_to_zero())
    monkeypatch.setattr(descent, "scoring_with_reach", lambda _: frozen)
    # No other test has this shape, so nothing is compiled for it yet.
    with pytest.warns(RuntimeWarning, match="did not converge"):
        jl.whittle(MODEL, X[:17, :14])


def test_an_optimiser_that_knows_no_curvature_is_given_none():
    def update(gradient, state, params, *, value, grad, value_fn):
        return -0.5 * gradient, state

    plain = optax.GradientTransformationExtraArgs(lambda _: (), update)
    assert jl.whittle(MODEL, X, optimizer=plain).converged


@given(st.integers(0, 99))
def test_a_first_step_is_the_damped_newton_step(seed):
    root, gradient = ref.noise(3, 5, seed=seed), ref.noise(3, seed=seed + 1)
    expected = -np.linalg.solve(root @ root.T + np.diag(abs(gradient)) / 2, gradient)
    optimizer, params = jl.fisher_scoring(), jnp.zeros(3)
    step, _ = optimizer.update(gradient, optimizer.init(params), params, curvature=root @ root.T)
    assert_allclose(step, expected / max(1, abs(expected).max() / 4))


def test_a_users_own_loop_fits_a_poisson_regression_with_a_dict_of_parameters():
    from statsmodels.api import GLM, families

    design = np.c_[np.ones(60), ref.noise(60, 2)]
    counts = np.random.default_rng(1).poisson(np.exp(design @ [1, 0.5, -0.3]))
    optimizer, params = jl.fisher_scoring(), {"level": 0.0, "slopes": jnp.zeros(2)}
    linear = lambda params: params["level"] + design[:, 1:] @ params["slopes"]
    loss = lambda params: (jnp.exp(linear(params)) - counts * linear(params)).sum()

    @jax.jit
    def step(params, state):
        information = design.T * jnp.exp(linear(params))[None] @ design
        updates, state = optimizer.update(
            jax.grad(loss)(params), state, params, curvature=information
        )
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    with pytest.raises(TypeError, match=r"curvature=information.*shape \(3, 3\)"):
        optimizer.update(params, state, params)
    for _ in range(15):
        params, state = step(params, state)
    expected = GLM(counts, design, families.Poisson()).fit().params
    assert_allclose(ref.flat(params), expected, rtol=1e-7)
