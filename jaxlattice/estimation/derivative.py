"""How estimates are differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.numerics.tracing import without_gradient


def solve_implicitly(
    equations: Callable[[Array], Array], solver: Callable[[], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Return `solver()`, a root of `equations` and a status, with the root's exact derivatives.

    The solver is hidden from differentiation, so memory does not grow with its iterations. The
    implicit function theorem then gives derivatives of every order with respect to whatever
    `equations` closes over.
    """
    solution, status = without_gradient(solver)

    def tangent_solve(linear: Callable[[Array], Array], push: Array) -> Array:
        jacobian = jax.jacfwd(linear)(push)
        # Pivoting should not be led by the parameters' units.
        size = lax.stop_gradient(jnp.abs(jnp.diagonal(jacobian)))
        scale = lax.rsqrt(jnp.where(size > 0, size, 1))
        return scale * jnp.linalg.solve(jacobian * scale[:, None] * scale[None], scale * push)

    return lax.custom_root(equations, solution, lambda _, root: root, tangent_solve), status
