"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.numerics.linalg import dot

Operator = Callable[[Array], Array]


class _State(NamedTuple):
    """`size` is r′M⁻¹r, for the residual r before the last step and the preconditioner M."""

    iteration: Array | int
    solution: Array
    residual: Array
    direction: Array
    size: Array
    first_size: Array


def conjugate_gradients(
    times: Operator, precondition: Operator, target: Array, tolerance: float, max_iterations: int
) -> Array:
    """Solve the positive definite system `times(x) = target`, differentiably.

    JAX's own solver stops on the plain residual, which for a smooth field is met while the rough
    part of the solution is still wrong. This one stops on the preconditioned residual, which
    bounds the error of a prediction in its own standard deviations.
    """

    def solve(times: Operator, target: Array) -> Array:
        def step(state: _State) -> _State:
            preconditioned = precondition(state.residual)
            size = dot(state.residual, preconditioned)
            direction = preconditioned + size / state.size * state.direction
            product = times(direction)
            curvature = dot(direction, product)
            length = jnp.where(curvature > 0, size / curvature, 0)
            size = jnp.where(curvature > 0, size, 0)
            first_size = jnp.where(state.iteration == 0, size, state.first_size)
            iteration = state.iteration + 1
            solution = state.solution + length * direction
            residual = state.residual - length * product
            return _State(iteration, solution, residual, direction, size, first_size)

        def unfinished(state: _State) -> Array:
            has_time = state.iteration < max_iterations
            return has_time & (state.size > tolerance**2 * state.first_size)

        zeros = jnp.zeros_like(target)
        start = _State(0, zeros, target, zeros, jnp.ones(()), jnp.zeros(()))
        return lax.while_loop(unfinished, step, start).solution

    return lax.custom_linear_solve(times, target, solve, symmetric=True)
