"""Cutting a lattice into tiles that all have one shape."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.options import Lag, Shape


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
