"""The layout of one tile's patches: its window gives the fine levels, and a thinned copy the rest.

Every index is the whole lattice's, so a tile finds the very neighbours that the whole field would.
"""

import dataclasses
import itertools
from typing import cast

import numpy as np

from jaxlattice.gaussian.ordering import sublattices
from jaxlattice.kriging.patches.layout import (
    MAX_DEPTH,
    PatchLayout,
    PatchSizes,
    ThinnedLevels,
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


def halo(sizes: PatchSizes, neighbours: int, shape: Shape) -> int:
    """Return how far around a tile's core its patches of so many neighbours look."""
    search = sizes.search_for(2 * neighbours, len(shape))
    return sizes.side + sizes.overlap + ((search + 1) << thinned_level(shape) >> 1) + MAX_DEPTH


@dataclasses.dataclass(frozen=True, eq=False)
class _WindowView:
    """An array over a `window` of the lattice, on its last axes, indexed as the whole would be.

    Outside the window a slice holds `blank`, and single cells come from `beyond`, which has one
    entry for each block of side 2**`level`.
    """

    part: np.ndarray
    window: Box
    shape: Shape
    blank: int
    beyond: np.ndarray | None
    level: int

    def __getitem__(self, index: tuple[slice | np.ndarray, ...]) -> np.ndarray:
        index = index[-len(self.shape) :]
        if isinstance(index[0], slice):
            ends = [(axis.start, axis.stop) for axis in cast(tuple[slice, ...], index)]
            return self._box(Box(*np.transpose(ends)))
        cells = np.array(index)
        local, inside = cells - self.window.low[:, None], (self.window.depths(cells) >= 0).all(0)
        if inside.all():
            return self.part[..., *local]
        assert self.beyond is not None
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


def as_whole(
    part: np.ndarray,
    window: Box,
    shape: Shape,
    blank: int = 0,
    beyond: np.ndarray | None = None,
    level: int = 0,
) -> np.ndarray:
    """Return a stand-in for the array of the whole lattice. Patches only ever index it."""
    return cast(np.ndarray, _WindowView(part, window, shape, blank, beyond, level))


def window_keys(
    observed: np.ndarray, depths: np.ndarray, window: Box, shape: Shape, level: int
) -> list[np.ndarray]:
    """Return the keys of a window's representatives, at each level up to this one."""
    keys = nearness_keys(observed, depths, map(np.multiply, window.indices(), strides(shape)))
    return list(itertools.islice(halvings(keys), level))


def coarse_levels(keys: np.ndarray, shape: Shape, level: int) -> ThinnedLevels:
    """Return the levels from the thinned copy's up, with a depth and a rank for each block."""
    above = itertools.islice(halvings(keys), len(sublattices(shape)) - 1 - level)
    numbers = [key_numbers(level_keys) for level_keys in (keys, *above)]
    ranks = np.full(keys.shape, level - 1, np.uint8)
    for representatives in numbers:
        ranks[*_cells(representatives, shape) >> level] += 1
    return ThinnedLevels(key_depths(keys), numbers, ranks, level)


def _cells(representatives: np.ndarray, shape: Shape) -> np.ndarray:
    """Return the indices of the representatives, as columns. An empty block has none."""
    return np.array(np.unravel_index(representatives[representatives >= 0], shape))


def window_layout(
    observed: np.ndarray,
    wanted: np.ndarray,
    window: Box,
    shape: Shape,
    coarse: ThinnedLevels,
    sizes: PatchSizes,
) -> PatchLayout:
    """Return the layout from a window's masks. It must start at a block of the thinned copy."""
    level, depths = coarse.thinned, gap_depths(wanted)
    ranks, numbers = np.zeros(depths.shape, np.uint8), []
    for k, keys in enumerate(window_keys(observed, depths, window, shape, level)[:-1], 1):
        representatives = key_numbers(keys)
        ranks[*_cells(representatives, shape) - window.low[:, None]] += 1
        numbers.append(as_whole(representatives, window.thinned(k), sublattices(shape)[k], -1))
    # Near its edges the window cannot tell a cell's depth, nor anywhere a rank above its levels.
    blocks = window.widened(0, shape).thinned(level).slices
    representatives = coarse.numbers[0][blocks]
    cells = _cells(representatives, shape) - window.low[:, None]
    depths[*cells] = coarse.depths[blocks][representatives >= 0]
    ranks[*cells] = coarse.ranks[blocks][representatives >= 0]
    levels = ThinnedLevels(
        as_whole(depths, window, shape, MAX_DEPTH, coarse.depths, level),
        [*numbers, *coarse.numbers],
        as_whole(ranks, window, shape, 0, coarse.ranks, level),
        level,
    )
    return PatchLayout(
        as_whole(observed, window, shape), as_whole(wanted, window, shape), sizes, levels
    )
