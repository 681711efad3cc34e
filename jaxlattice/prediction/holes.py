"""Which gaps to fill."""

from typing import Any

import numpy as np
import scipy

from jaxlattice.lattice.grid import Grid, time_axes
from jaxlattice.lattice.labelled import Placed
from jaxlattice.lattice.labels import align
from jaxlattice.lattice.options import as_integer
from jaxlattice.prediction.outliers import sampled_steps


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


def choose_gaps(grid: Grid, where: Any, labels: Placed | None) -> np.ndarray:
    """Return the gaps that a `where=` argument picks."""
    gaps = np.isnan(grid.values)
    if where is None:
        return gaps
    if np.ndim(where):
        return gaps & take_cells(where, labels, gaps.shape, "where")
    if not isinstance(where, str):
        most = as_integer(where, "where, as the cells of the largest hole,", 1)
        return _small_gaps(gaps, _never_seen(grid), most)
    if where != "inner":
        raise ValueError(f"where must be 'inner', a number of cells or a mask, not {where!r}")
    return _inner_gaps(gaps, _never_seen(grid))


def _never_seen(grid: Grid) -> np.ndarray:
    """Return the places in a cube that are missing at all times; in any other field, the gaps.

    Three axes with no dates make a cube only if there are such places.
    """
    gaps, time_axis = np.isnan(grid.values), cube_time_axis(grid)
    if time_axis is None:
        return gaps
    never = np.asarray(gaps.all(time_axis, keepdims=True))
    return never if never.any() or time_axes(grid) else gaps


def _inner_gaps(gaps: np.ndarray, never: np.ndarray) -> np.ndarray:
    """Return the gaps but those that are `never` seen and reach an edge."""
    enclosed = scipy.ndimage.binary_fill_holes(~never.squeeze()).reshape(never.shape)
    return gaps & enclosed


def _small_gaps(gaps: np.ndarray, never: np.ndarray, most: int) -> np.ndarray:
    """Return the holes of at most so many cells. What is `never` seen joins no passing gap."""
    small = np.zeros_like(gaps)
    for part in gaps & never, gaps & ~never:
        holes = scipy.ndimage.label(part)[0]
        small |= part & (np.bincount(holes.ravel()) <= most)[holes]
    return small
