"""Boxes of cells, and cutting a lattice into tiles that all have one shape."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlattice.lattice.options import Lag, Shape

# A field of more cells than this is large, and a tile's core has no more.
TILE_CELLS = 2**22


def is_large(shape: Shape) -> bool:
    return math.prod(shape) > TILE_CELLS


def tile_cells(layers: int = 1) -> int:
    """Return the cells of a tile whose work holds this many times the usual memory."""
    return max(TILE_CELLS // layers, 1)


class Box(NamedTuple):
    """The cells from `low` up to but not including `high`."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, shape: Shape) -> "Box":
        return cls(np.zeros(len(shape), int), np.array(shape))

    @property
    def shape(self) -> Shape:
        return tuple((self.high - self.low).tolist())

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.low.tolist(), self.high.tolist()))

    def widened(self, margin: int, shape: Shape) -> "Box":
        return Box(np.maximum(self.low - margin, 0), np.minimum(self.high + margin, shape))

    def within(self, other: "Box") -> "Box":
        """Return the same cells, counted from the first of another box."""
        return Box(self.low - other.low, self.high - other.low)

    def thinned(self, level: int) -> "Box":
        """Return the blocks of side 2**level that it touches."""
        return Box(self.low >> level, ((self.high - 1) >> level) + 1)

    def indices(self) -> tuple[np.ndarray, ...]:
        """Return its cells' indices, as arrays that broadcast together."""
        return np.ix_(*map(np.arange, self.low, self.high))

    def cells(self, flags: np.ndarray) -> np.ndarray:
        """Return the indices of its cells that are flagged."""
        return np.array(flags[self.slices].nonzero()) + self.low[:, None]

    def depths(self, cells: np.ndarray) -> np.ndarray:
        """Return how far inside the cells lie, along each axis; outside, that is negative."""
        return np.minimum(cells - self.low[:, None], self.high[:, None] - 1 - cells)


def middle_box(shape: Shape, most: int) -> Box:
    """Return a central box of at most this many cells."""
    low, high = Box.of(shape)
    while math.prod((high - low).tolist()) > most:
        axis = np.argmax(high - low)
        quarter = max((high - low)[axis] // 4, 1)
        low[axis], high[axis] = low[axis] + quarter, min(low[axis] + 3 * quarter, high[axis])
    return Box(low, high)


def fitting_sides(shape: Shape, most: int) -> Shape:
    """Return the sides, with the longest cut to one length, so that there are at most so many."""
    for cut, side in enumerate(sorted(shape)):
        limit = int(most ** (1 / (len(shape) - cut)) + 1e-9)
        if side > limit:
            return tuple(min(own, limit) for own in shape)
        most //= side
    return shape


class Cut(NamedTuple):
    """A tile's own cells, and its `window`, which has a halo and may reach beyond the lattice."""

    core: Box
    window: Box


class Tiling(NamedTuple):
    """Cores of these `sides`, which cover a lattice, with halos `before` and `after` them."""

    shape: Shape
    sides: Shape
    before: Lag
    after: Lag

    @property
    def counts(self) -> Shape:
        """The number of tiles along each axis."""
        return tuple(-(-n // side) for n, side in zip(self.shape, self.sides, strict=True))

    def cuts(self) -> list[Cut]:
        corners = np.array(list(itertools.product(*map(range, self.counts)))) * self.sides
        return [
            Cut(
                Box(low, np.minimum(low + self.sides, self.shape)),
                Box(low - self.before, low + self.sides + self.after),
            )
            for low in corners
        ]


def choose_tiling(
    shape: Shape,
    cells: int,
    before: int | Sequence[int] = 0,
    after: int | Sequence[int] = 0,
    *,
    align: int = 1,
    grain: Shape | None = None,
) -> Tiling:
    """Return tiles of at most so many cells, unless their halos would then outweigh them.

    An axis that is not cut gets no halo. Along any other, sides and halos are multiples of `align`.
    `grain` is the shape in which the data are stored, and the tiles lean towards it.
    """
    aligned = lambda lengths: -(-np.broadcast_to(lengths, len(shape)) // align) * align
    halos = np.array([aligned(before), aligned(after)])
    least = np.maximum(halos.max(0), align)
    unit = np.maximum(4 * least, grain or 1)
    sides, counts = np.array(shape), np.ones(len(shape), int)
    while math.prod(sides.tolist()) > cells:
        halved = aligned(-(-np.array(shape) // (2 * counts)))
        pays = (halved >= least) & (halved < sides) & (halved + halos.sum(0) < shape)
        if not pays.any():
            break
        axis = np.argmax(np.where(pays, sides / unit, 0))
        sides[axis], counts[axis] = halved[axis], 2 * counts[axis]
    return Tiling(shape, *map(tuple, np.vstack([sides, halos * (counts > 1)]).tolist()))
