"""How estimates are differentiated."""

import functools
from collections.abc import Callable, Hashable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.lattice.aliases import PyTree
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot, invert
from jaxlattice.numerics.tracing import linearize_moving, open_closure, without_gradient
from jaxlattice.numerics.unstable import in_plain_call
from jaxlattice.optimize.loop import minimize
from jaxlattice.optimize.parameters import Profile
from jaxlattice.optimize.scoring import Objective
from jaxlattice.optimize.search import Search


class Result(Protocol):
    @property
    def has_derivatives(self) -> Array: ...


R = TypeVar("R", bound=Result)


def solve_implicitly(
    equations: Callable[[Array], Array], solver: Callable[[], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Return `solver()`, a root of `equations` and a status, with the root's exact derivatives.

    The solver is hidden from differentiation, so memory does not grow with its iterations. The
    implicit function theorem then gives derivatives of every order with respect to whatever
    `equations` closes over. Unlike `lax.custom_root`, this traces none until one is asked for.
    """
    solution, status = without_gradient(solver)
    opened, arrays = open_closure(equations, solution)
    attach = jax.custom_jvp(lambda root, *arrays: root)

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        root, arrays = attach(*primals), list(primals[1:])
        _, linear, moving = linearize_moving(
            lambda moved: opened(moved, root), arrays, tangents[1:]
        )
        jacobian = jax.jacfwd(functools.partial(opened, arrays))(root)
        return root, -dot(invert(jacobian)[0], linear(moving))

    attach.defjvp(rule, symbolic_zeros=True)
    return attach(solution, *arrays), status


def solve(
    objective: Objective,
    profile: Profile,
    starts: Callable[[], Array],
    search: Search,
    count: int | Array,
    value: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """Minimise over the parameters of `profile`; return a differentiable vector, and a status."""
    if not profile.layout.size:
        vector = jnp.zeros(0)
        return vector, first_failure(
            failed_if(~profile.allows(vector), Status.INVALID_PARAMETERS),
            failed_if(~jnp.isfinite(objective(vector).value), Status.INVALID_DENSITY),
        )

    # The search and the derivative then share one trace.
    objective = jax.jit(objective)

    def solver() -> tuple[Array, Array]:
        constrained = search._replace(follows_constraints=profile.model.family.has_constraints)
        found = minimize(
            objective, profile.layout, profile.allows, starts(), constrained, count, value
        )
        return profile.canonical(found.vector), found.status

    return solve_implicitly(lambda vector: objective(vector).gradient, solver)


def compile_estimator(
    fn: Callable[..., R],
    runs_long: Callable[..., bool] | None = None,
    is_brief: Callable[..., bool] | None = None,
) -> Callable[..., R]:
    """Compile `fn(*arrays, options)`, whose last argument is static, and guard its derivatives."""
    # A transformation of the inner function is traced once, and its constants stay inside it.
    inner = local_jit(static_argnames=("options",))(fn)

    @local_jit(static_argnames=("options",), runs_long=runs_long, is_brief=is_brief)
    @functools.wraps(fn)
    def guarded(*arrays: PyTree, options: Hashable) -> R:
        return _isolate_failure(lambda: inner(*arrays, options=options))

    return guarded


def compile_in_stages(fn: Callable[..., R]) -> Callable[..., R]:
    """Return `compile_estimator(fn)`, for an `fn` that only calls compiled stages.

    A plain call runs the stages one by one, and so compiles only those that it reaches.
    """
    whole = compile_estimator(fn)

    @functools.wraps(fn)
    def run(*arrays: PyTree, options: Hashable) -> R:
        return (fn if in_plain_call() else whole)(*arrays, options=options)

    return run


def _isolate_failure(fit: Callable[[], R]) -> R:
    """Return `fit()`, whose derivatives are NaN if it failed, but only where they are asked for.

    The implicit rule does not hold for a failed fit. Multiplying its tangents by NaN would spoil
    a whole batch in reverse mode, since zero times NaN is NaN, and so would any NaN inside the
    fit. So a failed fit's own derivatives are cut off, and replaced by a map that sends zero to
    zero and all else to NaN.
    """
    opened, arrays = open_closure(fit)
    guarded = jax.custom_jvp(lambda *arrays: opened(list(arrays)))

    def rule(arrays: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[R, R]:
        result, linear, moving = linearize_moving(opened, arrays, tangents)
        values = {i: arrays[i] for i in moving}
        ok = result.has_derivatives

        def spoil(tangent: Array) -> Array:
            solve = lambda _, b: jnp.where(ok | (b == 0), jnp.zeros_like(b), jnp.nan)
            return lax.custom_linear_solve(lambda b: b, tangent, solve, symmetric=True)

        # This is one, but it depends on the inputs, so higher derivatives are spoiled too.
        drift = sum(
            jnp.where(jnp.isfinite(v), v - lax.stop_gradient(v), 0).real.sum()
            for v in values.values()
        )
        spoiled = sum(spoil(t).real.sum() for t in moving.values()) * jnp.exp(drift)

        def guard(tangent: Array) -> Array:
            if tangent.dtype == jax.dtypes.float0:
                return tangent
            extra = spoil(jnp.broadcast_to(spoiled, tangent.shape).astype(tangent.dtype))
            return jnp.where(ok, tangent, 0) + extra

        return result, jax.tree.map(
            guard, linear({i: jnp.where(ok, t, 0) for i, t in moving.items()})
        )

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded(*arrays)
