"""Observed cells to hide, so that predicting them is like filling the real gaps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

_MOST_COPIES, _MOST_HIDDEN = 200, 2**17


class Fold(NamedTuple):
    """The `hidden` cells are to be predicted from those that are `left`."""

    hidden: np.ndarray
    left: np.ndarray


def folds_like_gaps(gaps: np.ndarray, observed: np.ndarray, count: int) -> Iterator[Fold]:
    """Yield so many sets of observed cells that lie under shifted copies of the gaps.

    A set has about a sixth of the observed cells, so the rest of the field looks much as it did.
    A copy of a gap beyond the end of the data would lie between data, so where there is such a gap,
    each set is followed by a forecast. The random stream is fixed.
    """
    rng, cells = np.random.default_rng(0), np.array(gaps.nonzero(), np.int32)
    ends, total = _open_ends(gaps, observed), int(np.count_nonzero(observed))
    for number in range(count):
        hidden = _under_copies(cells, observed, rng)
        hidden = _some_holes(hidden, min(total // 6, _MOST_HIDDEN), max(total // 3, 1), rng)
        yield Fold(hidden, observed & ~hidden)
        if ends:
            yield _forecast_fold(observed, ends[number % len(ends)], rng)


def _under_copies(cells: np.ndarray, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    sides, hidden = np.array(observed.shape, np.int32)[:, None], np.zeros_like(observed)
    copies = min(math.ceil(observed.size / 8 / cells.shape[1]), _MOST_COPIES)
    while not hidden.any():
        for _ in range(copies):
            moved = cells * rng.choice([1, -1]) + rng.integers(sides)
            hidden[tuple(moved % sides)] = True
        hidden &= observed
    return hidden


def _some_holes(hidden: np.ndarray, enough: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Return whole holes, picked at random until they have `enough` cells; cut at `most`."""
    holes, count = scipy.ndimage.label(hidden)
    numbers = np.flatnonzero(hidden)
    priorities = rng.permutation(count)[holes.ravel()[numbers] - 1]
    order = np.argsort(priorities, kind="stable")
    last = priorities[order[min(enough, len(order) - 1)]]
    kept = np.zeros(hidden.size, bool)
    kept[numbers[order[priorities[order] <= last][:most]]] = True
    return kept.reshape(hidden.shape)


class _OpenEnd(NamedTuple):
    """Gaps that reach `steps` beyond the data. `places` has each cell's index towards them."""

    places: np.ndarray
    seen: np.ndarray  # the places that have data, rising
    steps: int


def _open_ends(gaps: np.ndarray, observed: np.ndarray) -> list[_OpenEnd]:
    ends = []
    for axis, index in enumerate(np.ix_(*map(range, gaps.shape))):
        others = tuple(other for other in range(gaps.ndim) if other != axis)
        has_data, has_gaps = (flags.any(others, keepdims=True) for flags in (observed, gaps))
        for places in index, -index:
            seen = np.sort(places[has_data])
            if (steps := places[has_gaps].max() - seen[-1]) > 0 and len(seen) > 2:
                ends.append(_OpenEnd(places, seen, steps))
    return ends


def _forecast_fold(observed: np.ndarray, end: _OpenEnd, rng: np.random.Generator) -> Fold:
    """Cut the data off somewhere in their later half, and hide what follows."""
    places, seen, steps = end
    first = seen[rng.integers(len(seen) // 2, max(len(seen) - steps + 1, len(seen) * 2 // 3 + 1))]
    is_next = (places >= first) & (places < first + steps)
    return Fold(observed & is_next, observed & (places < first))
