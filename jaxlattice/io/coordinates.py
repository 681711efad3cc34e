"""Finding the lattice on which coordinates lie."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlattice.io.grid import Grid, require_size

SCATTERED = "scattered points go through grid_points, which averages them into cells"

# Names of coordinates by the place of their axis: time, height, then as on a map.
_NAMES = (
    "time t date datetime timestamp year month day period week",
    "z depth height level layer altitude k",
    "row rows line y lat latitude north northing i",
    "col cols column columns x lon long longitude east easting j",
)


def axis_rank(name: str) -> int | None:
    """Return the place of the axis that a column of this name usually gives, if any."""
    word = re.split(r"\s*[(\[]", name.strip().casefold())[0]
    return next((rank for rank, names in enumerate(_NAMES) if word in names.split()), None)


class Axis(NamedTuple):
    """Each point's cell on one axis, and how to label all the cells."""

    name: str
    cells: np.ndarray
    size: int
    spacing: float
    labels: Callable[[], np.ndarray]


def find_axis(name: str, points: np.ndarray, keep_direction: bool = False) -> Axis:
    """Return the evenly spaced axis that holds these coordinates, allowing for their rounding."""
    distinct, which = np.unique(points, return_inverse=True)
    numbers, restore = _as_numbers(distinct)
    if not np.isfinite(numbers).all():
        raise ValueError(f"the coordinate {name!r} has a missing or infinite value")
    gaps = np.diff(numbers)
    # Values that differ in their last digits are one coordinate, written twice.
    gaps[gaps < 1e-12 * np.abs(numbers).max()] = 0
    cells, step, start = np.zeros(len(numbers)), 1.0, numbers[0]
    if gaps.any():
        step = gaps[(gaps > 0) & (gaps < 1.5 * gaps[gaps > 0].min())].mean()
        cells = np.r_[0, np.cumsum(np.round(gaps / step))]
        step, start = np.polyfit(cells / cells[-1], numbers - numbers[0], 1) / [cells[-1], 1] + [
            0,
            numbers[0],
        ]
        misses = np.abs(numbers - start - step * cells)
        if misses.max() > min(0.3 * step, max(_rounding(numbers), 1e-3 * step)):
            raise ValueError(
                f"the coordinate {name!r} lies on no lattice: {distinct[misses.argmax()]} is not "
                f"evenly spaced with the others; {SCATTERED}"
            )
        step = float(f"{step:.12g}")
    size, index = int(cells[-1]) + 1, cells.astype(np.int64)
    falling = keep_direction and which[0] > which[-1]

    def labels() -> np.ndarray:
        # The file's own coordinates are kept, and only absent ones are computed.
        filled = restore(start + step * np.arange(size))
        filled[index] = distinct
        return filled[::-1] if falling else filled

    return Axis(name, (size - 1 - index if falling else index)[which], size, step, labels)


def _as_numbers(distinct: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return dates in months if each has a month of its own, or else in days; and the way back."""
    if distinct.dtype.kind != "M":
        return distinct.astype(float), lambda numbers: numbers
    months = distinct.astype("M8[M]").astype(np.int64)
    days = (distinct - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    if (
        len(months) > 1
        and np.diff(months).min() > 0
        and np.ptp(np.diff(days) - 30.44 * np.diff(months)) < 5
    ):
        return months.astype(float), lambda n: n.round().astype("M8[M]").astype(distinct.dtype)
    return days, lambda n: (n * 864e5).round().astype("M8[ms]").astype(distinct.dtype)


def _rounding(numbers: np.ndarray) -> float:
    """Return how far decimals or float32 may have moved these numbers."""
    single = np.finfo(np.float32).eps * np.abs(numbers).max()
    digits = next(
        (d for d in range(12) if np.allclose(numbers, numbers.round(d), 0, 1e-13 + single * 1e-8)),
        12,
    )
    return max(0.75 * 10.0**-digits, single * np.array_equal(numbers, numbers.astype(np.float32)))


def labelled_grid(
    values: np.ndarray, labels: Sequence[tuple[str, np.ndarray | None]], name: str
) -> Grid:
    """Return an array with a name and perhaps coordinates for each axis; absent slices are NaN."""
    axes = []
    for (axis_name, points), side in zip(labels, values.shape, strict=True):
        axis = find_axis(
            axis_name,
            np.arange(side) if points is None else np.asarray(points),
            keep_direction=True,
        )
        if len(np.unique(axis.cells)) < side:
            raise ValueError(f"the coordinate {axis_name!r} has a duplicate value")
        axes.append(axis)
    if all(np.array_equal(axis.cells, np.arange(axis.size)) for axis in axes):
        return assemble(axes, ..., values, name)
    return assemble(axes, np.ix_(*(axis.cells for axis in axes)), values, name)


def assemble(axes: Sequence[Axis], cells: Any, values: np.ndarray, name: str) -> Grid:
    """Return the grid that has `values` at `cells`."""
    shape = tuple(axis.size for axis in axes)
    require_size(shape, f"; check the coordinates for a slip, and note that {SCATTERED}")
    if cells is not ...:
        values, given = np.full(shape, np.nan), values
        values[cells] = given
    names, spacing = zip(*((axis.name, axis.spacing) for axis in axes), strict=True)
    return Grid(values, names, tuple(axis.labels() for axis in axes), spacing, name)
