"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.numerics.linalg import dot

Operator = Callable[[Array], Array]


def conjugate_gradients(
    times: Operator, precondition: Operator, target: Array, tolerance: float, max_iterations: int
) -> Array:
    """Solve a positive definite system, differentiably.

    JAX's own solver stops on the plain residual, which for a smooth field is met while the rough
    part of the solution is still wrong. This one stops on the preconditioned residual, which
    bounds the error of a prediction in its own standard deviations.
    """

    def solve(times: Operator, target: Array) -> Array:
        def step(state: Any) -> Any:
            iteration, solution, residual, direction, last, first = state
            preconditioned = precondition(residual)
            size = dot(residual, preconditioned)
            direction = preconditioned + size / last * direction
            pushed = times(direction)
            curvature = dot(direction, pushed)
            length = jnp.where(curvature > 0, size / curvature, 0)
            size = jnp.where(curvature > 0, size, 0)
            first = jnp.where(iteration == 0, size, first)
            return (
                iteration + 1,
                solution + length * direction,
                residual - length * pushed,
                direction,
                size,
                first,
            )

        unfinished = lambda state: (
            (state[0] < max_iterations) & (state[4] > tolerance**2 * state[5])
        )
        zeros = jnp.zeros_like(target)
        return lax.while_loop(
            unfinished, step, (0, zeros, target, zeros, jnp.ones(()), jnp.zeros(()))
        )[1]

    return lax.custom_linear_solve(times, target, solve, symmetric=True)
