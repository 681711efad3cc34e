"""Counting the patterns of a field in tiles, and choosing those that a likelihood keeps.

A tile's halo holds the neighbours of its finest few levels. The coarser levels are the finest ones
of a thinned copy of the field, and so on until one tile holds all that is left.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlattice.gaussian.groups import KindGroups, commonest, gram_room, group_kind
from jaxlattice.gaussian.ordering import Window
from jaxlattice.lattice.boxes import Box
from jaxlattice.tiles.field import Tile, TiledField
from jaxlattice.tiles.tiling import Cut, Tiling

# Up to this many patterns are all counted. Beyond, a rare one may be counted short.
_MOST_COUNTED = 2**22
# The entries in the rows of the cells whose patterns have no Gram matrix.
_MOST_LOOSE_ENTRIES = 2**26


class Stage(NamedTuple):
    """Some `kinds` of cell, on the field that is thinned by 2**`level`."""

    field: TiledField
    level: int
    kinds: list[int]
    tiling: Tiling


def stages(field: TiledField, window: Window) -> Iterator[Stage]:
    levels, offsets = window.candidates.levels, window.candidates.offsets
    level = 0
    while level <= levels[-1]:
        thinned, depth = field.thinned(level) if level else field, 1

        def tiling_for(depth: int, level: int = level, thinned: TiledField = thinned) -> Tiling:
            reach = np.abs(offsets[levels < level + depth] >> level).max((0, 1))
            return thinned.tiling(reach, reach, align=2**depth)

        # One more level is taken while it keeps the halos thin.
        while level + depth <= levels[-1]:
            wider = tiling_for(depth + 1)
            if (12 * np.array(wider.before) > tiling_for(1).sides).any() or (
                wider.counts != tiling_for(1).counts
            ):
                break
            depth += 1
        kinds = np.flatnonzero((levels >= level) & (levels < level + depth)).tolist()
        yield Stage(thinned, level, kinds, tiling_for(depth))
        level += depth


class CellGrouper(NamedTuple):
    """What a worker needs to group the cells of a stage's tiles."""

    window: Window
    ranking: np.ndarray | None
    level: int
    kinds: list[int]

    def groups(self, mask: np.ndarray, cut: Cut) -> Iterator[tuple[int, KindGroups]]:
        core = cut.core.within(cut.window)
        for kind in self.kinds:
            yield kind, group_kind(self.window, self.ranking, mask, kind, core, self.level)


class Counts(NamedTuple):
    """The hashes of one kind's patterns, rising, and their numbers of cells."""

    keys: np.ndarray
    sizes: np.ndarray


PatternCounts = dict[int, Counts]


def count_patterns(
    listed: list[Stage], window: Window, ranking: np.ndarray | None, has_gaps: bool
) -> PatternCounts:
    counted: PatternCounts = {}
    for field, level, kinds, tiling in listed:
        grouper, bare = CellGrouper(window, ranking, level, kinds), field.without_trend()
        job = bare.job("finding patterns", _count_tile, tiling.cuts(), grouper)
        if not has_gaps:
            job = job._replace(work=functools.partial(_count_whole, Box.of(bare.shape)), arrays=())
        counted |= field.runner.reduce(job, _merge)
    return counted


def _count(mask: np.ndarray, cut: Cut, grouper: CellGrouper) -> PatternCounts:
    return {kind: Counts(found.keys, found.sizes) for kind, found in grouper.groups(mask, cut)}


def _count_tile(tile: Tile, grouper: CellGrouper) -> PatternCounts:
    return _count(~np.isnan(tile.values), Cut(tile.core, tile.window), grouper)


def _count_whole(
    lattice: Box, cut: Cut, parts: list[np.ndarray], grouper: CellGrouper
) -> PatternCounts:
    """With no gaps, nothing need be read."""
    mask = np.zeros(cut.window.shape, bool)
    mask[cut.window.widened(0, lattice.shape).within(cut.window).slices] = True
    return _count(mask, cut, grouper)


def _merge(first: PatternCounts, second: PatternCounts) -> PatternCounts:
    merged = {}
    for kind in first:
        keys, sizes = map(np.concatenate, zip(first[kind], second[kind], strict=True))
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        firsts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]][: len(keys)])
        merged[kind] = Counts(keys[firsts], np.add.reduceat(sizes[order], firsts))
    return _commonest(merged, _MOST_COUNTED)


def _commonest(counted: PatternCounts, most: float) -> PatternCounts:
    """Share out `most` patterns as `group_cells` does: the coarsest kinds first."""
    kept = {}
    for left, kind in reversed(list(enumerate(sorted(counted), 1))):
        chosen = commonest(counted[kind].sizes, most / left)
        kept[kind] = Counts(*(array[chosen] for array in counted[kind]))
        most -= chosen.sum()
    return kept


class ChosenPatterns(NamedTuple):
    """The patterns that are kept: by kind, their hashes and their numbers; by number, the rest.

    The first `common` have Gram matrices.
    """

    keys: dict[int, np.ndarray]
    numbers: dict[int, np.ndarray]
    kinds: np.ndarray
    sizes: np.ndarray
    common: int

    def find(self, kind: int, keys: np.ndarray) -> np.ndarray:
        """Return the numbers of these patterns, or −1."""
        known = np.append(self.keys[kind], np.uint64(0))
        places = np.searchsorted(known[:-1], keys)
        return np.where(known[places] == keys, np.append(self.numbers[kind], -1)[places], -1)


def choose_patterns(counted: PatternCounts, width: int, most: float) -> ChosenPatterns:
    """Keep the commonest patterns, as far as the rows of their cells fit in memory."""
    counted = _commonest(counted, most)
    kinds = np.concatenate([np.full(len(counts.keys), kind) for kind, counts in counted.items()])
    sizes = np.concatenate([counts.sizes for counts in counted.values()])
    order = np.argsort(-sizes, kind="stable")
    common = min(int((sizes >= width / 2).sum()), max(gram_room(width), 16))
    kept, rest = [order[:common]], order[common:]
    room = 1 << (_MOST_LOOSE_ENTRIES // width).bit_length() - 1
    rows = np.bincount(kinds[rest], sizes[rest], len(counted))
    # Kinds that need less than their share leave the rest to the others.
    for left, kind in reversed(list(enumerate(np.argsort(-rows, kind="stable"), 1))):
        rare = rest[(kinds[rest] == kind) & (sizes[rest] <= room / left)]
        kept.append(rare[np.cumsum(sizes[rare]) <= room / left])
        room -= sizes[kept[-1]].sum()
    order, numbers = np.concatenate(kept), np.full(len(sizes), -1, np.int32)
    numbers[order] = np.arange(len(order))
    return ChosenPatterns(
        {kind: counts.keys for kind, counts in counted.items()},
        {kind: numbers[kinds == kind] for kind in counted},
        kinds[order],
        sizes[order],
        common,
    )
