"""Which gaps to fill, and observed cells to hide in their shapes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from jaxlattice.lattice.grid import Grid, time_axes
from jaxlattice.lattice.labelled import Placed
from jaxlattice.lattice.labels import align
from jaxlattice.lattice.options import as_integer
from jaxlattice.prediction.outliers import sampled_steps

_MOST_COPIES, _MOST_HIDDEN = 200, 2**17


def take_cells(cells: Any, labels: Placed | None, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Check an argument that is True at some of a field's cells. A cell that it lacks is not."""
    flags = np.ma.filled(align(cells, labels, name), False)
    if flags.shape != shape:
        raise ValueError(f"{name} has shape {flags.shape}, but the field has shape {shape}")
    if flags.dtype != bool and not (np.isin(flags, (0, 1)) | (flags != flags)).all():
        raise TypeError(f"{name} must be True or False in each cell, not {flags.dtype}")
    return flags == 1


def cube_time_axis(grid: Grid) -> int | None:
    """Return a cube's first or last axis: the one with dates, or the one less like the middle."""
    axes = [axis for axis, side in enumerate(grid.shape) if side > 1]
    if len(axes) != 3:
        return None
    if named := [axis for axis in time_axes(grid) if axis in axes]:
        return None if named[0] == axes[1] else named[0]
    first, middle, last = (
        np.log(np.append(sampled_steps(grid.values, axis), 1e-300).mean()) for axis in axes
    )
    return axes[-1] if abs(last - middle) > abs(first - middle) else axes[0]


def choose_gaps(
    gaps: np.ndarray, where: Any, labels: Placed | None, time_axis: int | None
) -> np.ndarray:
    """Return the gaps that a `where=` argument picks."""
    if where is None:
        return gaps
    if isinstance(where, str):
        if where != "inner":
            raise ValueError(f"where must be 'inner', a number of cells or a mask, not {where!r}")
        return inner_gaps(gaps, time_axis)
    if np.ndim(where) == 0:
        return small_gaps(
            gaps, as_integer(where, "where, as the cells of the largest hole,", 1), time_axis
        )
    return gaps & take_cells(where, labels, gaps.shape, "where")


def _never_seen(gaps: np.ndarray, time_axis: int | None) -> np.ndarray:
    return gaps if time_axis is None else np.asarray(gaps.all(time_axis, keepdims=True))


def inner_gaps(gaps: np.ndarray, time_axis: int | None) -> np.ndarray:
    """Return the gaps that reach no edge. In a cube, only places that are never seen can."""
    never = _never_seen(gaps, time_axis)
    outside = never & ~ndimage.binary_fill_holes(~never.squeeze()).reshape(never.shape)
    return gaps & ~outside


def small_gaps(gaps: np.ndarray, most: int, time_axis: int | None) -> np.ndarray:
    """Return the holes of at most so many cells. In a cube, the sea joins no passing gap."""
    never, small = np.broadcast_to(_never_seen(gaps, time_axis), gaps.shape), np.zeros_like(gaps)
    for part in never, gaps & ~never:
        holes = ndimage.label(part)[0]
        small |= part & (np.bincount(holes.ravel()) <= most)[holes]
    return small


def hide_like(gaps: np.ndarray, observed: np.ndarray) -> Iterator[np.ndarray]:
    """Yield, without end, sets of observed cells that lie under shifted copies of the gaps.

    A set has about a sixth of the observed cells, so the rest of the field looks much as it did.
    The random stream is fixed.
    """
    rng, cells = np.random.default_rng(0), np.array(gaps.nonzero(), np.int32)
    sides = np.array(gaps.shape, np.int32)[:, None]
    copies = min(math.ceil(gaps.size / 8 / cells.shape[1]), _MOST_COPIES)
    count = int(np.count_nonzero(observed))
    while True:
        hidden = np.zeros_like(observed)
        for _ in range(copies):
            moved = cells * rng.choice([1, -1]) + rng.integers(sides)
            hidden[tuple(moved % sides)] = True
        hidden &= observed
        if hidden.any():
            yield _some_holes(hidden, min(count // 6, _MOST_HIDDEN), max(count // 3, 1), rng)


def _some_holes(hidden: np.ndarray, enough: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Return whole holes, picked at random until they have `enough` cells; cut at `most`."""
    holes, count = ndimage.label(hidden)
    numbers = np.flatnonzero(hidden)
    turns = rng.permutation(count)[holes.ravel()[numbers] - 1]
    order = np.argsort(turns, kind="stable")
    last = turns[order[min(enough, len(order) - 1)]]
    kept = np.zeros(hidden.size, bool)
    kept[numbers[order[turns[order] <= last][:most]]] = True
    return kept.reshape(hidden.shape)
