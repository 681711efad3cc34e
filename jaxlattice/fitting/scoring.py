"""An objective with its curvature, and Fisher scoring on it in the manner of optax."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.aliases import Optimizer
from jaxlattice.numerics.linalg import dot, invert_positive

# With more parameters than this, work for each of them is what takes the time and the memory.
MANY = 32


class Local(NamedTuple):
    """An objective at one point. `curvature` is a positive semidefinite stand-in for the Hessian.

    The objective is scaled like −2/n times a log-likelihood, so that n/2 times `decrement` is
    the squared distance to the minimum in standard errors, whatever the parameters' units.
    `noise` is the value's rounding error, where that is known to be more than the usual.
    """

    value: Array
    gradient: Array
    curvature: Array
    noise: Array | float = 0.0

    @property
    def decrement(self) -> Array:
        return dot(self.gradient, invert_positive(self.curvature)[0], self.gradient)

    @property
    def pinned(self) -> Array:
        """Where a Newton step is very long, as it is near the end of a range."""
        return jnp.abs(self.gradient) > 100 * jnp.diagonal(self.curvature)


Objective = Callable[[Array], Local]


def fisher_scoring(reach: float) -> Optimizer:
    """Precondition the gradient by the extra argument `curvature`, with a secant correction.

    Scoring alone converges only linearly, at a rate set by the misfit. A BFGS update learns what
    the curvature lacks of the Hessian. Each coordinate is damped by its own gradient, as in
    Coleman and Li's affine scaling, so a parameter that runs to the end of its range takes steps
    of `reach` and leaves the others their Newton steps.
    """

    def init(params: Array) -> tuple[Array, Array, Array]:
        return params, jnp.zeros_like(params), jnp.zeros((len(params), len(params)))

    return init, functools.partial(_update, reach=reach)


@jax.jit(static_argnames="reach")
def _update(
    gradient: Array, state: Any, params: Array, *, curvature: Array, reach: float
) -> tuple[Array, Any]:
    moved, turned = params - state[0], gradient - state[1]
    guess = curvature + state[2]
    pushed = dot(guess, moved)
    expected, found = dot(moved, pushed), dot(moved, turned)
    secant = guess - jnp.outer(pushed, pushed) / expected + jnp.outer(turned, turned) / found
    damping = jnp.diag(jnp.abs(gradient) / reach)
    corrected, is_positive = invert_positive(secant + damping)
    # A secant says little about this point after a long step, and nothing after a null one.
    trusted = is_positive & (found > 0) & (expected > 0) & (dot(moved, curvature, moved) < 0.1)
    step = -dot(jnp.where(trusted, corrected, invert_positive(curvature + damping)[0]), gradient)
    step = step / jnp.maximum(1, jnp.abs(step).max() / (2 * reach))
    return step, (params, gradient, jnp.where(trusted, secant - curvature, 0))
