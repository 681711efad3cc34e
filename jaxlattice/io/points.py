"""Averaging scattered points into cells."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxlattice.labels.grid import Grid, require_size
from jaxlattice.lattice.aliases import LengthsLike, Numbers
from jaxlattice.lattice.options import PerAxis, per_axis, per_axis_numbers
from jaxlattice.numerics.arrays import as_real_array


def grid_points(
    points: Numbers | tuple[Numbers, ...],
    values: Numbers,
    *,
    shape: PerAxis | None = None,
    spacing: LengthsLike | None = None,
    bounds: Numbers | None = None,
) -> Grid:
    """Return the mean of the values in each cell, NaN where there is none, and the `counts`.

    A cell holds the edge at which it starts and not the next. A point within rounding of an edge
    is on it, so that rounded coordinates are binned as they were written. Points outside `bounds`
    and points whose value is NaN are left out.

    Args:
        points: a table with one column for each axis, or a tuple of such columns.
        shape: the number of cells on each axis. Give this or `spacing`.
        spacing: the size of a cell, for all axes or for each.
        bounds: `(start, stop)` for each axis; by default the range of the points, both ends
            included. With start > stop the axis falls, as a map's rows do.

    >>> grid = grid_points([0.1, 0.3, 0.35, 0.1], [1, 2, 4, 3], spacing=0.1, bounds=[(0.1, 0.4)])
    >>> print(grid.values, grid.counts)
    [ 2. nan  3.] [2 0 2]
    """
    names = tuple(map(str, getattr(points, "columns", ())))
    columns = _columns_of(points)
    values = np.asarray(as_real_array(values, "values"), float)
    if (
        values.ndim != 1
        or not len(values)
        or any(column.shape != values.shape for column in columns)
    ):
        raise ValueError(
            "points must have a row for each value and a column for each axis, but the values "
            f"have shape {values.shape} and the {len(columns)} column(s) {columns[0].shape}"
        )
    if (shape is None) == (spacing is None):
        raise ValueError("give either shape= or spacing=")
    if np.isinf(values).any():
        raise ValueError(f"the value of point {np.argmax(np.isinf(values))} is infinite")
    ndim = len(columns)
    limits = None if bounds is None else np.atleast_2d(np.asarray(bounds, float))
    if limits is not None and limits.shape != (ndim, 2):
        raise ValueError(f"bounds must be one pair (start, stop) for each of the {ndim} axes")
    unset = (None,) * ndim
    sides = unset if shape is None else per_axis(shape, ndim, "shape", 1)
    steps = unset if spacing is None else per_axis_numbers(spacing, ndim, "spacing")
    axes = list(map(_bin, columns, unset if limits is None else limits, sides, steps))
    grid_shape = tuple(axis.side for axis in axes)
    require_size(grid_shape)
    inside = ~np.isnan(values)
    for axis in axes:
        inside &= (axis.cells >= 0) & (axis.cells < axis.side)
    if not inside.any():
        raise ValueError(
            "no point with a value lies inside the bounds; are the axes in their order?"
        )
    cells = np.ravel_multi_index([axis.cells[inside].astype(int) for axis in axes], grid_shape)
    counts = np.bincount(cells, minlength=math.prod(grid_shape)).reshape(grid_shape)
    sums = np.bincount(cells, values[inside], math.prod(grid_shape)).reshape(grid_shape)
    return Grid(
        np.where(counts > 0, sums / np.maximum(counts, 1), np.nan),
        names or tuple(f"axis{axis}" for axis in range(ndim)),
        tuple(axis.start + (np.arange(axis.side) + 0.5) * axis.step for axis in axes),
        tuple(abs(axis.step) for axis in axes),
        counts=counts,
    )


def _columns_of(points: Any) -> list[np.ndarray]:
    if hasattr(points, "columns"):
        return [np.asarray(points[name]) for name in points.columns]
    columns = points if isinstance(points, tuple) else np.atleast_2d(np.transpose(points))
    return list(map(np.asarray, columns))


class _Bins(NamedTuple):
    """Each point's cell on an axis that has `side` cells of size `step` from `start` on."""

    cells: np.ndarray
    side: int
    start: float
    step: float


def _bin(
    column: np.ndarray, limits: np.ndarray | None, side: int | None, step: float | None
) -> _Bins:
    """Bin the points on one axis, for which either `side` or `step` is given."""
    precision = np.finfo(column.dtype if column.dtype.kind == "f" else float).eps
    column = as_real_array(column, "points")
    if not np.isfinite(column).all():
        raise ValueError(
            f"point {np.argmin(np.isfinite(column))} has a missing or infinite coordinate"
        )
    start, stop = (column.min(), column.max()) if limits is None else limits
    if not np.isfinite(stop - start) or (start == stop and (limits is not None or step is None)):
        raise ValueError(f"an axis runs from {start} to {stop}, so its cells have no size")
    step = (stop - start) / side if step is None else np.copysign(step, stop - start)
    slack = 2 * precision * max(abs(start), abs(stop)) / abs(step) + 1e-9
    side = side or max(1, int(np.ceil((stop - start) / step - slack)))
    position = (column - start) / step + slack
    if limits is None:
        cells = np.minimum(np.floor(position), side - 1)
    else:
        cells = np.where(position < (stop - start) / step, np.floor(position), -1)
    return _Bins(cells, side, float(start), float(step))
