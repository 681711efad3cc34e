"""The cells to predict, in patches, and for each patch the observed cells that tell most about it.

Those are the cells close by, and a sample of the others that thins out with their distance from
the patch and from the nearest gap. The sample comes from copies of the field that are thinned to
one cell for each block of side 2, 4, 8, ..., so a patch costs the same in a field of any size.
All this is on the host, and depends on the mask alone.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxlattice.gaussian.ordering import is_series, sublattices
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.lags import strides
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.chunks import is_large

# Cells further than this from a gap count as equally far.
MAX_DEPTH = 12
# A key holds a cell's depth, and in these low bits its number.
_NUMBER_BITS = 40
_NO_KEY = np.iinfo(np.int64).max
# The longest lag that the neighbours in a series are made to cover.
LONGEST_SEASON = 400
# The level of the thinned copy, by the number of dimensions. It is higher if the copy would
# otherwise have too many blocks.
_LEVELS = {1: 8, 2: 4, 3: 3}
_MOST_BLOCKS = 2**22


class PatchSizes(NamedTuple):
    """How to cut patches.

    Attributes:
        side: the longest side of a patch.
        overlap: how far it reaches into the patches around it.
        margin: the distance within which every observed cell is a neighbour.
        neighbours: their number.
        search: how many blocks around it are searched at each level.
    """

    side: int
    overlap: int
    margin: int
    neighbours: int
    search: int

    def search_for(self, count: int, ndim: int) -> int:
        """Return `search` for so many neighbours: a larger count needs more to choose from."""
        return int(self.search * max(count / self.neighbours, 1) ** (1 / ndim))


def usual_sizes(shape: Shape, season: int = 0) -> PatchSizes:
    """Return the sizes for a lattice. A series' neighbours span up to three of its `season`."""
    if is_series(shape):
        margin = max(min(3 * season, LONGEST_SEASON) + 8, 32)
        return PatchSizes(max(128, margin), 16, margin, max(320, 9 * margin // 2), max(256, margin))
    by_rank = {2: PatchSizes(16, 4, 2, 256, 16), 3: PatchSizes(6, 1, 1, 448, 4)}
    return by_rank.get(sum(side > 1 for side in shape), PatchSizes(4, 1, 1, 640, 2))


def thinned_level(shape: Shape) -> int:
    """Return the level at which a field's thinned copy has one cell for each block."""
    shapes, level = sublattices(shape), _LEVELS.get(sum(side > 1 for side in shape), 2)
    while level < len(shapes) and math.prod(shapes[level]) > _MOST_BLOCKS:
        level += 1
    return min(level, len(shapes) - 1)


def block_counts(flags: np.ndarray, side: int | Shape) -> np.ndarray:
    """Return the sums over blocks of this side."""
    for axis, step in reversed(list(enumerate(np.broadcast_to(side, flags.ndim)))):
        flags = np.add.reduceat(flags, np.arange(0, flags.shape[axis], step), axis, np.int64)
    return flags


class Patch(NamedTuple):
    """Cells, as indices of shape (ndim, count). The neighbours that tell least come first.

    Patches overlap, and their predictions are averaged with the weights `blend`, which leaves no
    seam.
    """

    neighbours: np.ndarray
    targets: np.ndarray
    blend: np.ndarray


class ThinnedLevels(NamedTuple):
    """The observed cells, thinned at level k to one representative for each block of side 2**k.

    Attributes:
        depths: each cell's distance from the nearest wanted one.
        numbers: for each level from 1, the flat index of each block's representative, or −1.
        ranks: the highest level at which each cell is a representative.
        thinned: for a large field, the level of its thinned copy. At finer levels a patch sees
            only the cells nearby, as it would in a tile.
    """

    depths: np.ndarray
    numbers: list[np.ndarray]
    ranks: np.ndarray
    thinned: int = 0


class PatchLayout:
    """The patches of the `wanted` cells of one mask."""

    def __init__(
        self,
        observed: np.ndarray,
        wanted: np.ndarray,
        sizes: PatchSizes,
        levels: ThinnedLevels | None = None,
    ) -> None:
        self.observed, self.wanted, self.sizes = observed, wanted, sizes
        found = levels or _thin(observed, gap_depths(wanted))
        self.depths, self.levels, self.ranks, self.thinned = found

    def boxes(self, around: Box | None = None) -> list[Box]:
        """Return boxes that share out the wanted cells, each with few enough cells close by."""
        side, shape = self.sizes.side, self.wanted.shape
        first, last = around or Box.of(shape)
        region = Box(first // side * side, np.minimum(-(-last // side) * side, shape))
        occupied = self.wanted[region.slices]
        for axis, length in enumerate(region.shape):
            occupied = np.logical_or.reduceat(occupied, np.arange(0, length, side), axis)
        corners = region.low + np.argwhere(occupied) * side
        whole = (Box(low, np.minimum(low + side, shape)) for low in corners)
        return [part for box in whole for part in self._split(box)]

    def _split(self, box: Box) -> Iterator[Box]:
        cells, sizes = box.cells(self.wanted), self.sizes
        box = Box(cells.min(1), cells.max(1) + 1)
        around = box.widened(sizes.margin, self.wanted.shape).slices
        close = np.count_nonzero(self.observed[around] & (self.depths[around] <= self._close))
        if close <= 0.7 * sizes.neighbours or cells.shape[1] == 1:
            yield box
            return
        is_longest = np.arange(len(cells)) == np.argmax(box.high - box.low)
        middle = (box.low + box.high) // 2
        yield from self._split(Box(box.low, np.where(is_longest, middle, box.high)))
        yield from self._split(Box(np.where(is_longest, middle, box.low), box.high))

    @property
    def _close(self) -> int:
        return min(self.sizes.margin, MAX_DEPTH)

    def patch(self, box: Box, neighbours: int | None = None) -> Patch:
        """Return the wanted cells in and just around a box, with their neighbours."""
        overlap = self.sizes.overlap
        targets = box.widened(overlap, self.wanted.shape).cells(self.wanted)
        ramps = np.minimum((box.depths(targets) + overlap + 0.5) / max(2 * overlap, 0.5), 1)
        blend = (np.sin(np.pi / 2 * ramps) ** 2).prod(0)
        count = neighbours or self.sizes.neighbours
        # Deep in a hole the whole of its rim matters. Such patches are few.
        if not self.observed[box.widened(self.sizes.margin, self.wanted.shape).slices].any():
            count *= 2
        return Patch(self._neighbours(box, count), targets, blend)

    def _neighbours(self, box: Box, count: int) -> np.ndarray:
        cells = self._candidates(box, count)
        if cells.shape[1] < 2 * count:
            # From afar a few data are all thinned away, so look again from the nearest of them.
            nearest = cells[:, (np.minimum(box.depths(cells), 0) ** 2).sum(0).argmin()]
            spot, search = Box(nearest, nearest + 1), self.sizes.search_for(count, len(nearest))
            seen = box.widened(search << self.thinned >> 1, self.wanted.shape)
            fine = itertools.islice(self._rings(spot, count), self.thinned)
            around = [ring[:, (seen.depths(ring) >= 0).all(0)] for ring in fine]
            around.append(self._candidates(spot, count, self.thinned))
            cells = np.unique(np.concatenate([cells, *around], 1), axis=1)
        depths, ranks = self.depths[tuple(cells)], self.ranks[tuple(cells)]
        outside = np.maximum(-box.depths(cells), 0)
        distances = np.maximum(np.sqrt((outside**2).sum(0)), depths)
        # The sample's spacing, 2**rank, grows with the square of the distance, and with the depth.
        merit = ranks + 0.7 * _jitter(cells) - np.log2((distances + 2) ** 2 * depths)
        is_close = (outside.max(0) <= self.sizes.margin) & (depths <= self._close)
        return cells[:, np.argsort(merit + 64 * is_close)[-count:]]

    def _candidates(self, box: Box, count: int, first: int = 0) -> np.ndarray:
        """Return the rings that hold so many cells, and two more."""
        rings = []
        for ring in self._rings(box, count, first):
            rings.append(ring)
            if sum(inner.shape[1] for inner in rings[:-2]) >= count:
                break
        return np.concatenate(rings, 1)

    def _rings(self, box: Box, count: int, first: int = 0) -> Iterator[np.ndarray]:
        """Yield the observed cells around a box from a `first` level, thinned more in each ring."""
        shape = self.wanted.shape
        search, searched = self.sizes.search_for(count, len(shape)), Box(box.low, box.low)
        if not first:
            searched = box.widened(search, shape)
            yield searched.cells(self.observed)
        for level in range(max(first, 1), len(self.levels) + 1):
            representatives = self.levels[level - 1]
            blocks = box.thinned(level).widened(search, representatives.shape)
            numbers = representatives[blocks.slices]
            cells = np.array(np.unravel_index(numbers[numbers >= 0], shape))
            yield cells[:, (searched.depths(cells) < 0).any(0)]
            searched = Box(blocks.low << level, blocks.high << level)


def _jitter(cells: np.ndarray) -> np.ndarray:
    """Return numbers in [0, 1) that are spread evenly over any cells that lie together."""
    steps = np.sqrt([2.0, 3, 5, 7, 11, 13, 17, 19])
    return np.resize(steps, len(cells)) @ cells % 1


def gap_depths(wanted: np.ndarray) -> np.ndarray:
    """Return each cell's distance from a wanted one, from 1 to `DEEPEST`; a diagonal step is 1."""
    depths, reached = np.ones(wanted.shape, np.uint8), wanted.copy()
    for _ in range(1, MAX_DEPTH):
        for axis in range(wanted.ndim):
            lines = np.moveaxis(reached, axis, 0)
            lines[1:] |= lines[:-1]
            lines[:-1] |= lines[1:]
        depths += ~reached
    return depths


def nearness_keys(
    observed: np.ndarray, depths: np.ndarray, steps: Iterable[np.ndarray]
) -> np.ndarray:
    """Return keys that are least for the first of the observed cells that are nearest to a gap.

    The `steps`, one array for each axis, add up to the cells' numbers.
    """
    keys = depths.astype(np.int64)
    keys <<= _NUMBER_BITS
    for step in steps:
        keys += step
    keys[~observed] = _NO_KEY
    return keys


def key_numbers(keys: np.ndarray) -> np.ndarray:
    return np.where(keys == _NO_KEY, -1, keys % 2**_NUMBER_BITS)


def key_depths(keys: np.ndarray) -> np.ndarray:
    return (keys >> _NUMBER_BITS).astype(np.uint8)


def halvings(keys: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the least key in each block of side 2, 4, 8, ..., which is its representative's."""
    while True:
        for axis, length in enumerate(keys.shape):
            keys = np.minimum.reduceat(keys, np.arange(0, length, 2), axis)
        yield keys


def _thin(observed: np.ndarray, depths: np.ndarray) -> ThinnedLevels:
    shape = observed.shape
    steps = map(np.multiply, Box.of(shape).indices(), strides(shape))
    keys = halvings(nearness_keys(observed, depths, steps))
    numbers = list(map(key_numbers, itertools.islice(keys, len(sublattices(shape)) - 1)))
    ranks = np.zeros(shape, np.uint8)
    for representatives in numbers:
        ranks.reshape(-1)[representatives[representatives >= 0]] += 1
    return ThinnedLevels(depths, numbers, ranks, thinned_level(shape) if is_large(shape) else 0)
