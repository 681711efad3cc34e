"""Dense algebra that is safe and quick in a batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.numerics.platforms import one_by_one_on_cpu
from jaxlattice.numerics.precision import by_precision


def least_pivot() -> float:
    """Return the smallest pivot of a correlation matrix that is not taken for rounding error."""
    return by_precision(4e-6, 1e-12)


def dot(*factors: Any) -> Array:
    """Return a matrix product in full precision, which a GPU does not give by default."""
    product = factors[0]
    for factor in factors[1:]:
        # `lax.dot` takes a third of the time to trace, but does not batch or promote.
        is_plain = max(product.ndim, factor.ndim) <= 2 and product.dtype == factor.dtype
        multiply: Callable[..., Array] = lax.dot if is_plain else jnp.matmul
        product = multiply(product, factor, precision=lax.Precision.HIGHEST)
    return product


@jax.custom_jvp
def joint_sums(terms: list[Array]) -> list[Array]:
    """Return the sum of each of several vectors of one length.

    They are summed in one loop, so XLA computes their entries as it goes and never stores them.
    """
    size = terms[0].size
    # Short runs keep the rounding of a running sum down, and give each core its own.
    longest = int(by_precision(256, 4096))
    run = next(n for n in range(min(size, longest), 0, -1) if size % n == 0)
    if run < min(size, 16):
        return [term.sum() for term in terms]
    zeros = [np.zeros((), term.dtype) for term in terms]
    add = lambda these, those: [a + b for a, b in zip(these, those, strict=True)]
    runs = lax.reduce([term.reshape(-1, run) for term in terms], zeros, add, (1,))
    return list(jnp.stack(runs).sum(1))


@joint_sums.defjvp
def _(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
    return joint_sums(*primals), [tangent.sum() for tangent in tangents[0]]


def weighted_sums(terms: list[Array], weights: Array) -> list[Array]:
    """Return the sum of each array times the weights."""
    return joint_sums([term * weights for term in terms])


def gram(rows: Array, weights: Array) -> Array:
    """Return Σ_k weights[k] rows[:, k] rows[:, k]′."""
    return dot(rows * weights[None], rows.T)


@jax.jit
def invert_positive(matrix: Array) -> tuple[Array, Array]:
    """Return a generalised inverse of a symmetric matrix, and whether it is positive definite.

    The matrix is scaled to a unit diagonal, so the verdict does not depend on units. A row that
    the earlier rows explain is left out, and is zero in the result. This is the sweep operator.
    """
    size = len(matrix)
    if size == 0:
        return matrix, jnp.asarray(True)
    diagonal = jnp.diagonal(matrix)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    scale = scale[:, None] * scale[None]
    index = np.arange(size)

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, kept = state
        usable = swept[k, k] > least_pivot()
        reciprocal = 1 / jnp.where(usable, swept[k, k], 1)
        here = index == k
        column = jnp.where(here, -1, swept[k])
        rest = jnp.where(here[:, None] | here[None], 0, swept)
        updated = rest - column[:, None] * column[None] * reciprocal
        return jnp.where(usable, updated, swept), kept | (here & usable)

    swept, kept = lax.fori_loop(0, size, sweep, (matrix * scale, jnp.zeros(size, bool)))
    return jnp.where(kept[:, None] & kept[None], -swept * scale, 0), kept.all()


@jax.jit
def invert(matrix: Array) -> tuple[Array, Array]:
    """Return the inverse of any small matrix and the sign of its determinant, by Gauss–Jordan."""
    size = len(matrix)
    index = jnp.arange(size)
    # Pivoting should not be led by the parameters' units.
    diagonal = lax.stop_gradient(jnp.abs(jnp.diagonal(matrix)))
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    scale = scale[:, None] * scale[None]

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, sign = state
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(table[:, k]), -1))
        table = table[jnp.where(index == k, best, jnp.where(index == best, k, index))]
        row = table[k] / table[k, k]
        sign *= jnp.sign(table[k, k]) * jnp.where(best == k, 1, -1)
        table = jnp.where((index == k)[:, None], row[None], table - jnp.outer(table[:, k], row))
        return table, sign

    table = jnp.concatenate([matrix * scale, jnp.eye(size)], axis=1)
    table, sign = lax.fori_loop(0, size, eliminate, (table, jnp.ones(())))
    return table[:, size:] * scale, sign


def _cholesky(matrix: Array) -> Array:
    # Averaging the two triangles first would take as long as the factor itself.
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _solve_factored(factor: Array, columns: Array) -> Array:
    solve = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    return solve(solve(columns), transpose_a=True)


@one_by_one_on_cpu
def _inverse_by_cholesky(matrix: Array) -> tuple[Array, Array]:
    # Both triangular systems are solved in full. A matrix product by XLA would compete with BLAS's
    # threads, and mirroring one triangle would cost a smooth field's quadratic forms two digits.
    factor = _cholesky(matrix)
    inverse = _solve_factored(factor, jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverse, 2 * jnp.log(jnp.diagonal(factor)).sum()


@jax.custom_jvp
def inverse_and_log_determinant(matrix: Array) -> tuple[Array, Array]:
    """Return the inverse and the log-determinant of a large positive definite matrix."""
    return _inverse_by_cholesky(matrix)


@inverse_and_log_determinant.defjvp
def _(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, log_determinant = inverse_and_log_determinant(*primals)
    slopes = -dot(inverse, tangents[0], inverse), (inverse * tangents[0]).sum()
    return (inverse, log_determinant), slopes


_factor_one = one_by_one_on_cpu(_cholesky)
_substitute = one_by_one_on_cpu(_solve_factored)


def solve_positive(matrix: Array, columns: Array) -> Array:
    """Solve a large positive definite system."""
    return _solve_by(_factor_one(lax.stop_gradient(matrix)), matrix, columns)


def solve_if_regular(matrix: Array, columns: Array, least: float) -> tuple[Array, Array]:
    """Return `solve_positive`'s solution, and whether all the pivots are above `least`.

    If they are not, the identity replaces the matrix, so that no NaN reaches a derivative.
    """
    factor = _factor_one(lax.stop_gradient(matrix))
    regular = (jnp.diagonal(factor) ** 2 > least).all()
    factor, matrix = (jnp.where(regular, array, jnp.eye(len(array))) for array in (factor, matrix))
    return _solve_by(factor, matrix, columns), regular


def _solve_by(factor: Array, matrix: Array, columns: Array) -> Array:
    solve = lambda _, columns: _substitute(factor, columns)
    return lax.custom_linear_solve(lambda x: dot(matrix, x), columns, solve, symmetric=True)


@one_by_one_on_cpu
def _inverse_factor(matrix: Array) -> Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(_cholesky(matrix), identity, left_side=True, lower=True)


@jax.custom_jvp
def inverse_factor(matrix: Array) -> Array:
    """Return the inverse of the lower Cholesky factor of a large positive definite matrix."""
    return _inverse_factor(matrix)


@inverse_factor.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = inverse_factor(*primals)
    lower = jnp.tri(len(factor), dtype=factor.dtype) - jnp.eye(len(factor), dtype=factor.dtype) / 2
    return factor, -dot(lower * dot(factor, tangents[0], factor.T), factor)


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
