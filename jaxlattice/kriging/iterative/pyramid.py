"""Neighbours at many scales, for cells that may lie far from any that is observed."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.ordering import nearest_offsets
from jaxlattice.gaussian.patterns import first_true
from jaxlattice.lattice.lags import strides
from jaxlattice.lattice.options import Shape


class Pyramid:
    """The observed cells, thinned to one for each block of side 1, 2, 4, ...

    A cell's neighbours are the representatives of the blocks around it, the small blocks first. So
    the middle of a large hole finds the far rim, and no search tree is needed. On a complete
    lattice the order is that of `ordering`; here an observed cell stands in for a missing one.
    """

    def __init__(self, mask: Array) -> None:
        self.shape, self.none = mask.shape, mask.size
        self.ball = _ball(mask.shape)
        self.radius = np.abs(self.ball).max(0)
        level = jnp.where(
            mask, jnp.arange(mask.size, dtype=jnp.int32).reshape(mask.shape), self.none
        )
        levels = [level]
        while (np.array(level.shape) > self.radius // 2 + 1).any():
            window, odd = (2,) * mask.ndim, [(0, side % 2) for side in level.shape]
            level = lax.reduce_window(level, jnp.int32(self.none), lax.min, window, window, odd)
            levels.append(level)
        padded = [
            jnp.pad(a, np.transpose([self.radius] * 2), constant_values=self.none) for a in levels
        ]
        self.table = jnp.concatenate([level.reshape(-1) for level in padded])
        self.strides = np.array([strides(a.shape) for a in padded], np.int32)
        starts = np.cumsum([0, *(level.size for level in padded[:-1])])
        self.offsets = (starts[:, None] + self.strides @ (self.ball + self.radius).T).astype(
            np.int32
        )
        # The number of levels at which a cell is a representative.
        self.rank = jnp.zeros(self.none + 1, jnp.int32).at[self.table].add(1)

    def neighbours(self, cell: Array, count: int, earlier: bool) -> Array:
        """Return `count` observed cells, or `none` in their place.

        If `earlier`, they precede the cell in the order that runs from coarse to fine.
        """
        levels = np.arange(len(self.strides), dtype=np.int32)
        place = jnp.unravel_index(cell, self.shape)
        corner = sum((index >> levels) * self.strides[:, axis] for axis, index in enumerate(place))
        found = self.table[jnp.asarray(corner)[:, None] + self.offsets]
        # A representative also represents its block one level down, where it may have been seen.
        finer, rest, squared = np.maximum(levels - 1, 0)[:, None], found, jnp.zeros_like(found)
        for side, index in zip(self.shape[::-1], place[::-1], strict=True):
            squared += ((lax.rem(rest, np.int32(side)) >> finer) - (index >> finer)) ** 2
            rest = lax.div(rest, np.int32(side))
        usable = (found != self.none) & (
            (levels == 0)[:, None] | (squared > (self.ball**2).sum(1).max())
        )
        if earlier:
            rank, cell_rank = self.rank[found], self.rank[cell]
            usable &= (rank > cell_rank) | ((rank == cell_rank) & (found < cell))
        index = first_true(usable.reshape(-1), count)
        return found.reshape(-1).at[index].get(mode="fill", fill_value=self.none)


def _ball(shape: Shape) -> np.ndarray:
    """Return the offsets of the smallest ball with 25 or more of them, nearest first."""
    reach = {0: 0, 1: 12, 2: 3}.get(sum(side > 1 for side in shape), 1)
    return nearest_offsets(tuple(reach * (side > 1) for side in shape), 25)
