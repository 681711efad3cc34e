"""`Rims` for one tile: the fine levels from its window, and the coarse ones from a thinned copy.

Every index is the whole lattice's, so a tile finds the very neighbours that the whole field would.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxlattice.gaussian.ordering import sublattices
from jaxlattice.kriging.rims import (
    DEEPEST,
    Levels,
    Rims,
    Sizes,
    gap_depths,
    halvings,
    key_depths,
    key_numbers,
    nearness_keys,
    thinned_level,
)
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.lags import strides
from jaxlattice.lattice.options import Shape


def block_counts(flags: np.ndarray, side: int | Shape) -> np.ndarray:
    """Return the sums over blocks of this side."""
    for axis, step in reversed(list(enumerate(np.broadcast_to(side, flags.ndim)))):
        flags = np.add.reduceat(flags, np.arange(0, flags.shape[axis], step), axis, np.int64)
    return flags


def halo(sizes: Sizes, neighbours: int, shape: Shape) -> int:
    """Return how far around a tile's core its patches of so many neighbours look."""
    search = sizes.search_for(2 * neighbours, len(shape))
    return sizes.side + sizes.overlap + ((search + 1) << thinned_level(shape) >> 1) + DEEPEST


class View:
    """An array over a `window` of the lattice, on its last axes, indexed as the whole would be.

    Outside the window a slice holds `blank`, and single cells come from `beyond`, which has one
    entry for each block of side 2**`level`.
    """

    def __init__(
        self,
        part: np.ndarray,
        window: Box,
        shape: Shape,
        blank: Any = 0,
        beyond: Any = None,
        level: int = 0,
    ) -> None:
        self.part, self.window, self.shape = part, window, shape
        self.blank, self.beyond, self.level = blank, beyond, level

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        index = index[-len(self.shape) :]
        if isinstance(index[0], slice):
            return self._box(Box(*np.transpose([(axis.start, axis.stop) for axis in index])))
        cells = np.array(index)
        local, inside = cells - self.window.low[:, None], (self.window.depths(cells) >= 0).all(0)
        if inside.all():
            return self.part[..., *local]
        found = self.beyond[..., *(cells >> self.level)]
        found[..., inside] = self.part[..., *local[:, inside]]
        return found

    def _box(self, box: Box) -> np.ndarray:
        shared = Box(np.maximum(box.low, self.window.low), np.minimum(box.high, self.window.high))
        if shared.shape == box.shape:
            return self.part[box.within(self.window).slices]
        found = np.full(box.shape, self.blank, self.part.dtype)
        if min(shared.shape) > 0:
            found[shared.within(box).slices] = self.part[shared.within(self.window).slices]
        return found


def window_keys(
    observed: np.ndarray, depths: np.ndarray, window: Box, shape: Shape, level: int
) -> list[np.ndarray]:
    """Return the keys of a window's representatives, at each level up to this one."""
    keys = nearness_keys(observed, depths, map(np.multiply, window.indices(), strides(shape)))
    return list(itertools.islice(halvings(keys), level))


def coarse_levels(keys: np.ndarray, shape: Shape, level: int) -> Levels:
    """Return the levels from the thinned copy's up, with a depth and a rank for each block."""
    above = itertools.islice(halvings(keys), len(sublattices(shape)) - 1 - level)
    numbers = [key_numbers(own) for own in (keys, *above)]
    ranks = np.full(keys.shape, level - 1, np.uint8)
    for own in numbers:
        ranks[*np.array(np.unravel_index(own[own >= 0], shape)) >> level] += 1
    return Levels(key_depths(keys), numbers, ranks, level)


class Flags(NamedTuple):
    """Which cells of a window are observed, and which are to be predicted."""

    observed: np.ndarray
    wanted: np.ndarray


def window_rims(flags: Flags, window: Box, shape: Shape, coarse: Levels, sizes: Sizes) -> Rims:
    """The window must start at a block of the thinned copy."""
    level, depths = coarse.thinned, gap_depths(flags.wanted)
    ranks, numbers = np.zeros(depths.shape, np.uint8), []
    local = lambda own: np.unravel_index(own[own >= 0], shape) - window.low[:, None]
    for k, keys in enumerate(window_keys(flags.observed, depths, window, shape, level)[:-1], 1):
        own = key_numbers(keys)
        ranks[*local(own)] += 1
        numbers.append(View(own, window.thinned(k), sublattices(shape)[k], -1))
    # Near its edges the window cannot tell a cell's depth, nor anywhere a rank above its levels.
    blocks = window.widened(0, shape).thinned(level).slices
    own = coarse.numbers[0][blocks]
    for known, thinned in (depths, coarse.depths), (ranks, coarse.ranks):
        known[*local(own)] = thinned[blocks][own >= 0]
    levels = Levels(
        View(depths, window, shape, DEEPEST, coarse.depths, level),
        [*numbers, *coarse.numbers],
        View(ranks, window, shape, 0, coarse.ranks, level),
        level,
    )
    observed, wanted = (View(own, window, shape) for own in flags)
    return Rims(observed, wanted, sizes, levels)
