"""Where `fill` tries its predictions: on a whole field, or on a few windows of a large one."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxlattice.kriging.folds import hide_like
from jaxlattice.kriging.patchwise import HostField
from jaxlattice.kriging.rims import Patch, Rims, Sizes, thinned_level
from jaxlattice.lattice.boxes import Box, fitting_sides, middle_box
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.chunks import is_large, tile_cells
from jaxlattice.tiles.thinned import block_counts

# Patches are taken until there are this many, a third at most from one set of holes.
_PATCHES, _MOST_FOLDS = 480, 12
_WINDOWS = 8
# A window of a sparse field is enlarged until this share of a usual one's cells are observed.
_LEAST_SHARE = 1 / 64


class Trial(NamedTuple):
    """Some data, and the gaps in whose shapes its cells are hidden."""

    data: HostField
    gaps: np.ndarray

    @classmethod
    def of(cls, data: HostField, wanted: np.ndarray) -> "Trial":
        """If no gap lies near any data, one large hole stands in for them."""
        if not wanted.any():
            wanted = np.zeros_like(wanted)
            wanted[middle_box(wanted.shape, max(wanted.size // 8, 1)).slices] = True
        return cls(data, wanted)


def trial_windows(wanted: np.ndarray, observed: np.ndarray, shape: Shape) -> list[Box]:
    """Return windows with both gaps and data, given the counts of those in the thinned blocks.

    There is none if the data are too sparse.
    """
    growth = np.clip(_LEAST_SHARE * math.prod(shape) / observed.sum(), 1, 2 * _WINDOWS)
    level, sides = thinned_level(shape), np.array(fitting_sides(shape, int(tile_cells(4) * growth)))
    # The windows overlap by half, so that every rim lies inside one.
    steps = np.where(sides < shape, np.maximum(sides >> level + 1, 1), wanted.shape)

    def in_windows(counts: np.ndarray) -> np.ndarray:
        counts = block_counts(counts, tuple(steps)).astype(float)
        for axis in np.flatnonzero(np.array(counts.shape) > 1):
            counts = np.delete(counts, 0, axis) + np.delete(counts, -1, axis)
        return counts

    wanted, observed = in_windows(wanted), in_windows(observed)
    if observed.max() < 4:
        return []
    observed *= observed >= min(64, observed.max())
    totals = np.cumsum(wanted * observed if (wanted * observed).any() else observed)
    count = max(int(_WINDOWS / growth), 1)
    picks = np.unique(np.searchsorted(totals, totals[-1] * (np.arange(count) + 0.5) / count))
    corners = np.transpose(np.unravel_index(picks, observed.shape)) * steps << level
    return [Box(low, np.minimum(low + (2 * steps << level), shape)) for low in corners]


def trials_in_memory(data: HostField, wanted: np.ndarray) -> list[Trial]:
    if not is_large(wanted.shape):
        return [Trial(data, wanted)]
    side = 2 ** thinned_level(wanted.shape)
    counts = block_counts(wanted, side), block_counts(data.observed, side)
    return [
        Trial.of(data.part(box), wanted[box.slices]) for box in trial_windows(*counts, wanted.shape)
    ]


def hidden_patches(trials: Sequence[Trial], sizes: Sizes) -> Iterator[tuple[HostField, Patch]]:
    """Yield patches of observed cells, hidden like the gaps, each with the data that it is from."""
    rng = np.random.default_rng(0)
    # A long season makes for large patches, of which fewer will do.
    most = _PATCHES // max(sizes.neighbours // 320, 1) // max(len(trials), 1)
    for data, gaps in trials:
        left = most
        for hidden, rest in hide_like(gaps, data.observed, _MOST_FOLDS):
            rims = Rims(rest, hidden, sizes._replace(overlap=0))
            boxes = rims.boxes()
            for number in rng.permutation(len(boxes))[: min(max(most // 3, 1), left)]:
                yield data, rims.patch(boxes[number])
                left -= 1
            if not left:
                break
