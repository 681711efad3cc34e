"""Algebra on matrices with one row per parameter, and the products that make them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def working_dtype() -> np.dtype:
    """Return float32 or float64, as JAX is set."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def by_precision(single: float, double: float) -> float:
    """Return the tolerance that suits the working precision."""
    return double if working_dtype() == np.float64 else single


def dot(*factors: Any) -> Array:
    """Return a matrix product in full precision, which a GPU does not give by default."""
    product = factors[0]
    for factor in factors[1:]:
        product = jnp.matmul(product, factor, precision=lax.Precision.HIGHEST)
    return product


def gram(rows: Array, weights: Array) -> Array:
    """Return Σ_k weights[k] rows[:, k] rows[:, k]′."""
    weighted = rows * weights[None]
    if len(rows) > 3:
        return dot(weighted, rows.T)
    # A batch of very thin matrix products is slower than one fused sum.
    return (weighted[:, None] * rows[None]).sum(-1)


@jax.jit
def invert_positive(matrix: Array) -> tuple[Array, Array]:
    """Return a generalised inverse of a symmetric matrix, and whether it is positive definite.

    The matrix is scaled to a unit diagonal, so the verdict does not depend on units. A row that
    the earlier rows explain is left out, and is zero in the result. The sweep operator is used
    because it fuses into a batch, where LAPACK would be called once for each lane.
    """
    size = len(matrix)
    if size == 0:
        return matrix, jnp.asarray(True)
    diagonal = jnp.diagonal(matrix)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    scale = scale[:, None] * scale[None]
    index = np.arange(size)

    def sweep(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, kept = state
        usable = swept[k, k] > by_precision(4e-6, 1e-12)
        reciprocal = 1 / jnp.where(usable, swept[k, k], 1)
        here = index == k
        column = jnp.where(here, -1, swept[k])
        rest = jnp.where(here[:, None] | here[None], 0, swept)
        updated = rest - column[:, None] * column[None] * reciprocal
        return jnp.where(usable, updated, swept), kept | (here & usable)

    state = (matrix * scale, jnp.zeros(size, bool))
    if size > 3:
        state = lax.fori_loop(0, size, sweep, state)
    else:
        for k in range(size):
            state = sweep(k, state)
    swept, kept = state
    return jnp.where(kept[:, None] & kept[None], -swept * scale, 0), kept.all()


def squared_modulus(z: Array) -> Array:
    """Return |z|², whose derivatives, unlike those of `abs`, are right at zero."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def safe_sqrt(x: Array) -> Array:
    """Return √x with a zero derivative at zero, where the true one is infinite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def scattered_points(count: int, ndim: int) -> np.ndarray:
    """Return points that fill the unit cube evenly, the first at its centre.

    This is the Kronecker sequence whose steps are powers of the generalised golden ratio.
    """
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (ndim + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, ndim + 1))) % 1
