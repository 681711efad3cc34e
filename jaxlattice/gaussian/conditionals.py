"""Many small conditional laws at once. The batch is the last axis, so every loop vectorises."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.numerics.linalg import least_pivot

_take = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
# The rows that one pass takes. With more, the compiler may not vectorise it.
_ROWS = 4


@jax.custom_jvp
def whiteners(matrices: Array) -> Array:
    """Return the inverse Cholesky factors of correlation matrices of shape (m, m, batch).

    Row i turns the variables into the standardised error of predicting i from those before it. A
    variable that they explain to rounding is left out, and its row and column are zero.
    """
    index = np.arange(len(matrices))[:, None]

    def add_row(j: Array, table: Array) -> Array:
        # A finished row has the inverse factor up to its diagonal, and from column j on the
        # transposed factor. Each row is written once, so the loop reads far more than it writes.
        given = jnp.where(index >= j, _take(matrices, j, keepdims=False), 0)
        parts = given, _take(table, j, 1, keepdims=False), table, j
        row = lax.platform_dependent(*parts, cpu=_less_rows_in_turn, default=_less_rows_at_once)
        pivot = _take(row, j)
        row = jnp.where(index == j, 1, row) * jnp.where(pivot > least_pivot(), lax.rsqrt(pivot), 0)
        return _put(_put(table, row, j, 0), jnp.where(index == j, row, 0), j, 1)

    return lax.fori_loop(0, len(matrices), add_row, jnp.zeros_like(matrices))


def _less_rows_at_once(row: Array, weights: Array, table: Array, count: Array) -> Array:
    """Return `row` less a weighted sum of the table's rows, which are zero from `count` on."""
    return row - (weights[:, None] * table).sum(0)


def _less_rows_in_turn(row: Array, weights: Array, table: Array, count: Array) -> Array:
    """The same for a CPU, which sums slowly along a first axis."""

    def subtract(turn: Array, row: Array) -> Array:
        # An index past the end takes the last row, which is still zero.
        for k in (turn * _ROWS + offset for offset in range(_ROWS)):
            row -= _take(weights, k) * _take(table, k, keepdims=False)
        return row

    return lax.fori_loop(0, lax.div(count + _ROWS - 1, _ROWS), subtract, row)


@whiteners.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factors, size = whiteners(*primals), len(primals[0])
    product = lambda spec, a, b: jnp.einsum(spec, a, b, precision="highest")
    whitened = product("ikb,lkb->ilb", product("ijb,jkb->ikb", factors, tangents[0]), factors)
    lower = (np.tri(size) - np.eye(size) / 2).astype(factors.dtype)[..., None]
    return factors, -product("ilb,ljb->ijb", lower * whitened, factors)


def times(matrices: Array, vectors: Array, axis: int = 1) -> Array:
    """Return the products of matrices (m, m, batch) and vectors (m, batch), summed over `axis`."""
    # As one reduction this goes to a CPU library, which under vmap can be fifty times slower.
    add = lambda k, total: total + _take(matrices, k, axis, keepdims=False) * _take(vectors, k)
    return lax.fori_loop(0, len(vectors), add, jnp.zeros_like(vectors))


def transposed_times(matrices: Array, vectors: Array) -> Array:
    return times(matrices, vectors, axis=0)


class Change(NamedTuple):
    """How the last row of the whiteners moves, and that change whitened (Guinness 2021)."""

    row: Array
    whitened: Array


def last_row_change(factors: Array, change: Array) -> Change:
    """Return the derivative of the last row along a change of the matrices, in m² operations."""
    whitened = times(factors, times(change, factors[-1]))
    halved = jnp.where(np.arange(len(factors))[:, None] == len(factors) - 1, whitened / 2, whitened)
    return Change(-transposed_times(factors, halved), whitened)


@jax.custom_jvp
def last_rows(matrices: Array) -> Array:
    """Return `whiteners(matrices)[-1]`, with a derivative that costs less."""
    return whiteners(matrices)[-1]


@last_rows.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factors = whiteners(*primals)
    return factors[-1], last_row_change(factors, *tangents).row
