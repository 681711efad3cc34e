"""Kriging from a few neighbours at many scales."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.gaussian.conditionals import times, transposed_times, whiteners
from jaxlattice.kriging.iterative.pyramid import Pyramid
from jaxlattice.lattice.lags import between_cells, lag_numbers
from jaxlattice.numerics.linalg import by_precision
from jaxlattice.numerics.platforms import materialize, with_size

# The cells that are solved at once.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 128, 2**14


class LocalKriging(NamedTuple):
    """For each cell, its neighbours, their weights, and the variance of the error."""

    neighbours: Array
    weights: Array
    variance: Array

    def predict(self, values: Array) -> Array:
        """Return each cell's prediction, from and as a flat field."""
        return (jnp.append(values, 0)[self.neighbours] * self.weights).sum(1)

    def precision_times(self, values: Array) -> Array:
        """Multiply by Vecchia's approximation of the inverse covariance; neighbours are earlier."""
        white = materialize((values - self.predict(values)) / self.variance)
        spread = jnp.zeros(len(values) + 1).at[self.neighbours].add(self.weights * white[:, None])
        return white - spread[:-1]


def local_kriging(
    pyramid: Pyramid,
    correlations: Array,
    wanted: Array,
    count: int,
    earlier: bool,
    nugget: Array | float = 0.0,
) -> LocalKriging:
    """Predict the wanted cells, less their `nugget`, each from `count` neighbours."""
    size, numbers = pyramid.none, jnp.append(lag_numbers(pyramid.shape), 0).astype(jnp.int32)
    floor = by_precision(1e-6, 1e-13)

    def solve(cells: Array) -> LocalKriging:
        cells = jnp.minimum(cells, size - 1)
        find = jax.vmap(lambda cell: pyramid.neighbours(cell, count, earlier), out_axes=1)
        neighbours = materialize(find(cells))
        real, places = neighbours < size, materialize(numbers[neighbours])
        matrices = between_cells(correlations, places[:, None], places[None])
        factors = whiteners(jnp.where(real[:, None] & real[None], matrices, 0))
        cross = between_cells(correlations, places, numbers[cells][None])
        white = times(factors, cross - nugget * (neighbours == cells[None]))
        variance = jnp.maximum(1 - nugget - (white**2).sum(0), floor)
        return LocalKriging(neighbours.T, transposed_times(factors, white).T, variance)

    blank = lambda n: LocalKriging(
        jnp.full((n, count), size, jnp.int32), jnp.zeros((n, count)), jnp.ones(n)
    )

    @jax.checkpoint
    def solve_if_any(cells: Array) -> LocalKriging:
        return lax.cond(cells[0] < size, solve, lambda _: blank(len(cells)), cells)

    def in_chunks(chunk: int) -> LocalKriging:
        # The wanted cells come first, so the chunks after them cost nothing.
        cells = jnp.flatnonzero(wanted, size=-(-size // chunk) * chunk, fill_value=size)
        cells = cells.astype(jnp.int32)
        found = lax.map(solve_if_any, cells.reshape(-1, chunk))
        place = lambda empty, rows: empty.at[cells].set(lax.collapse(rows, 0, 2), mode="drop")
        return jax.tree.map(place, blank(size), found)

    whole = -(-size // _CPU_CHUNK) * _CPU_CHUNK
    return with_size(in_chunks, cpu=_CPU_CHUNK, default=min(whole, _ACCELERATOR_CHUNK))
