"""Moving along the edge of a region that is known only by a predicate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.numerics.linalg import dot, invert_positive

# The logarithms of the least and the greatest distance at which a constraint is looked for.
_NEAREST, _FURTHEST = -30.0, 2.0
_BISECTIONS = 11


def constraint_normal(allowed: Callable[[Array], Array], point: Array) -> Array:
    """Return an outward normal of the nearest constraint, from its distances along the axes."""
    directions = jnp.concatenate([jnp.eye(len(point)), -jnp.eye(len(point))])

    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, outside = bounds
        middle = (inside + outside) / 2
        clear = jax.vmap(allowed)(point[None] + jnp.exp(middle)[:, None] * directions)
        return jnp.where(clear, middle, inside), jnp.where(clear, outside, middle)

    bounds = jnp.full(len(directions), _NEAREST), jnp.full(len(directions), _FURTHEST)
    distances = lax.fori_loop(0, _BISECTIONS, bisect, bounds)[0]
    ahead, behind = jnp.split(jnp.exp(distances.min() - distances), 2)
    return ahead - behind


def step_along_constraint(
    gradient: Array, curvature: Array, allowed: Callable[[Array], Array], point: Array
) -> Array:
    """Return the Newton step within the constraint's tangent plane, tilted inwards.

    The tilt, which costs at most half of the descent, clears a curved boundary (Herskovits 1998).
    """
    inverse, normal = invert_positive(curvature)[0], constraint_normal(allowed, point)
    outward = dot(inverse, normal) * lax.rsqrt(dot(normal, inverse, normal))
    pressure = -dot(gradient, outward)
    tangent = -dot(inverse, gradient) - pressure * outward
    descent = jnp.maximum(-dot(gradient, tangent), 0)
    tilt = descent / jnp.maximum(2 * pressure, 2 * jnp.sqrt(descent))
    return tangent - tilt * outward
