"""Many small conditional laws at once. The batch is the last axis, so every loop vectorises."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.numerics.linalg import least_pivot

_take = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)


@jax.custom_jvp
def whiteners(matrices: Array) -> Array:
    """Return the inverse Cholesky factors of correlation matrices of shape (m, m, batch).

    Row i turns the variables into the standardised error of predicting i from those before it. A
    variable that they explain to rounding is left out, and its row and column are zero.
    """
    size = len(matrices)
    index = np.arange(size)[:, None]

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The last step's update is applied here, so that XLA stores its two factors.
        table, multipliers, row = state
        first = size - len(table)
        done = (index == k - 1)[None] & (index[first:] >= k)[:, None]
        table = jnp.where(done, 0, table) - multipliers[:, None] * row[None]
        row = _take(table, k - first, keepdims=False)
        pivot = _take(row, k)
        multipliers = jnp.where((index > k) & (pivot > least_pivot()), row / pivot, 0)
        return table, multipliers[first:], jnp.where(index == k, 1, row)

    # Rows that are finished are set aside now and then, so that later steps do not pass over them.
    stages = int(np.clip(size // 20, 1, 3))
    table, finished = matrices, []
    multipliers = row = jnp.zeros_like(matrices[0])
    for start, stop in itertools.pairwise(size * stage // stages for stage in range(stages + 1)):
        table, multipliers, row = lax.fori_loop(start, stop, eliminate, (table, multipliers, row))
        finished.append(table[: stop - start])
        table, multipliers = table[stop - start :], multipliers[stop - start :]
    table = jnp.concatenate(finished)
    pivots = jnp.diagonal(table).T
    scale = jnp.where(pivots > least_pivot(), lax.rsqrt(pivots), 0)
    rows, columns = index[:, None], index[None]
    return jnp.where(columns < rows, table, columns == rows) * scale[:, None]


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
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    factors = whiteners(*primals)
    return factors[-1], last_row_change(factors, *tangents).row
