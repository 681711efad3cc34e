"""Finding the lattice on which coordinates lie."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxlattice.labels.dates import Scale, as_numbers, compact_dates, format_label, is_dates

# The attributes of a variable, as NetCDF and xarray hold them.
Attrs: TypeAlias = Mapping[str, Any]

SCATTERED = "scattered points go through grid_points, which averages them into cells"

TIME, HEIGHT, DOWN, ACROSS = range(4)
# Names of coordinates by the place of their axis.
_NAMES = (
    "time t date datetime timestamp year month day period week",
    "z depth height level layer altitude k",
    "row rows line y lat latitude north northing i",
    "col cols column columns x lon long longitude east easting j",
)
_ON_A_MAP = {
    "north": "y lat latitude north northing rlat yc ygrid south_north",
    "east": "x lon long longitude east easting rlon xc xgrid west_east",
}


class UnevenError(ValueError):
    """Coordinates lie on no lattice."""


def _without_unit(name: str) -> str:
    return re.split(r"\s*[(\[]", name.strip().casefold())[0]


def axis_rank(name: str) -> int | None:
    """Return the place of the axis that a column of this name usually gives, if any."""
    return next(
        (rank for rank, names in enumerate(_NAMES) if _without_unit(name) in names.split()), None
    )


def direction(name: str, attrs: Attrs) -> str | None:
    """Return "north" or "east" for an axis of a map."""
    for (towards, names), letter in zip(_ON_A_MAP.items(), "YX", strict=True):
        declared = re.fullmatch(f"degrees?_?({towards}|{towards[0]})", _units(attrs))
        if _without_unit(name) in names.split() or declared or attrs.get("axis") == letter:
            return towards
    return None


def in_degrees(name: str, attrs: Attrs) -> bool:
    """Return whether an axis is latitude or longitude."""
    named = _without_unit(name) in ("lat", "latitude", "lon", "long", "longitude")
    has_degrees = _units(attrs).startswith("deg") if _units(attrs) else named
    return has_degrees and direction(name, attrs) is not None


def is_longitude(name: str, attrs: Attrs) -> bool:
    return in_degrees(name, attrs) and direction(name, attrs) == "east"


def _units(attrs: Attrs) -> str:
    return str(attrs.get("units", "")).casefold()


class Axis(NamedTuple):
    """Each point's cell on one axis, and how to label all the cells.

    `labels` gives them twice: rising or falling, and as the source writes them. They differ for
    longitudes that wrap, and for text. `notice` is what the user has to be told.
    """

    name: str
    cells: np.ndarray
    size: int
    spacing: float
    labels: Callable[[], tuple[np.ndarray, np.ndarray]]
    unit: str = ""
    notice: str = ""


def is_counting(labels: np.ndarray) -> bool:
    """Return whether labels are 0, 1, 2 and so on."""
    return labels.dtype.kind in "iuf" and np.array_equal(labels, np.arange(len(labels)))


def counting_axis(name: str, size: int, labels: np.ndarray | None = None) -> Axis:
    """Return an axis whose cells are the points in their order."""
    numbers = np.arange(size)
    both = numbers.astype(float), numbers if labels is None else labels
    return Axis(name, numbers, size, 1.0, lambda: both)


def distinct_values(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values, rising, and which of them each point has."""
    if (points[1:] > points[:-1]).all():
        return points, np.arange(len(points), dtype=np.int32)
    if len(points) < 10_000 or points.dtype.kind not in "iufM":
        return np.unique(points, return_inverse=True)
    import pandas as pd

    # For many points hashing is far quicker than sorting, and a part at a time needs less memory.
    keys = points.view(np.int64) if points.dtype.kind == "M" else points
    which, found = np.empty(len(points), np.int32), []
    parts = [slice(start, start + 2**18) for start in range(0, len(points), 2**18)]
    for part in parts:
        which[part], in_part = pd.factorize(keys[part], size_hint=2**12)
        found.append(in_part)
    distinct = np.unique(np.concatenate(found))
    for part, in_part in zip(parts, found, strict=True):
        which[part] = np.searchsorted(distinct, in_part).take(which[part])
    return distinct.view(points.dtype), which


class _Lattice(NamedTuple):
    """Evenly spaced cells for some rising numbers, and anything that the user has to be told."""

    cells: np.ndarray
    start: float
    step: float
    notice: str = ""


def find_axis(
    name: str, points: np.ndarray, keep_direction: bool = False, attrs: Mapping[str, Any] = {}
) -> Axis:
    """Return the evenly spaced axis that holds these coordinates, allowing for their rounding."""
    if points.dtype.kind != "O" and not np.isfinite(points).all():
        raise UnevenError(f"the coordinate {name!r} has a missing or infinite value")
    written, which = distinct_values(points)
    distinct, wraps = written, False
    if is_longitude(name, attrs) and points.dtype.kind in "iuf":
        distinct = _unwrapped(written.astype(float), which if keep_direction else None)
        if wraps := not np.array_equal(distinct, written):
            order = np.argsort(distinct)
            distinct, written, which = distinct[order], written[order], np.argsort(order)[which]
    if direction(name, attrs) is None:
        distinct = _as_dates_if_closer(name, distinct)
        written = distinct
    scale = as_scale(distinct)
    cells, start, step, notice = _fit_lattice(name, scale.numbers, distinct)
    size = int(cells[-1]) + 1
    falling = keep_direction and bool(np.sign(np.diff(which)).sum() < 0)

    def labels() -> tuple[np.ndarray, np.ndarray]:
        # The source's own coordinates are kept, and only absent ones are computed.
        rising = distinct.astype(float) if distinct.dtype.kind in "iuf" else distinct
        as_written = written
        if size != len(distinct):
            rising = scale.restore(start + step * np.arange(size)).astype(rising.dtype)
            rising[cells] = distinct
            least = -180 if wraps and written.min() < 0 else 0
            as_written = (rising - least) % 360 + least if wraps else rising
            as_written = (as_written.round() if written.dtype.kind in "iu" else as_written).astype(
                written.dtype
            )
            as_written[cells] = written
        return (rising[::-1], as_written[::-1]) if falling else (rising, as_written)

    places = (size - 1 - cells if falling else cells).astype(np.int32 if size < 2**31 else np.int64)
    spacing = float(f"{step / scale.per_unit:.12g}")
    is_plain = np.array_equal(places, np.arange(len(places)))
    return Axis(
        name, which if is_plain else places[which], size, spacing, labels, scale.unit, notice
    )


def as_scale(distinct: np.ndarray) -> Scale:
    """Return rising labels of any kind as numbers."""
    if is_dates(distinct):
        return as_numbers(distinct)
    if distinct.dtype.kind == "m":
        second = np.timedelta64(1, "s")
        restore = lambda seconds: (seconds * 1e9).round().astype("m8[ns]")
        return Scale(distinct / second, restore, "days", 86_400)
    if distinct.dtype.kind in "iu" and distinct[0] > 1e12:
        # Counts since an epoch differ only in digits that a float would lose.
        return Scale((distinct - distinct[0]).astype(float), lambda numbers: numbers + distinct[0])
    return Scale(distinct.astype(float), lambda numbers: numbers)


def _unwrapped(rising: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """Return longitudes with no jump at Greenwich or the date line. `order` is the source's."""
    gaps = np.diff(rising)
    if not len(gaps) or np.ptp(rising) >= 360:
        return rising
    cut = gaps.argmax() + 1 if gaps.max() > max(30, 2 * (360 - np.ptp(rising))) else 0
    if order is not None and len(order) > 2:
        steps = np.diff(order)
        jumps = np.abs(steps) > 1
        across = np.diff(rising[order])[jumps]
        if jumps.sum() == 1 and abs(steps[jumps][0]) == len(rising) - 1 and abs(across[0]) > 180:
            cut = min(order[0], order[-1]) + 1
    if not cut:
        return rising
    after = np.arange(len(rising)) >= cut
    return rising - 360 * after if rising[-1] > 180 else rising + 360 * ~after


def _as_dates_if_closer(name: str, numbers: np.ndarray) -> np.ndarray:
    """Return numbers such as 20200131 as dates, if they then leave fewer gaps."""

    def size(labels: np.ndarray) -> float:
        try:
            return _fit_lattice(name, as_scale(labels).numbers, labels).cells[-1]
        except UnevenError:
            return np.inf

    readings = list(compact_dates(numbers))
    if not readings:
        return numbers
    # A tie is within one month or year, where only the name can tell.
    by_name = axis_rank(name) == TIME and numbers[0] >= 1e6
    return min([*readings, numbers] if by_name else [numbers, *readings], key=size)


def _fit_lattice(name: str, numbers: np.ndarray, labels: np.ndarray) -> _Lattice:
    """Return the lattice of rising numbers. An error calls them by their `labels`."""
    gaps = np.diff(numbers)
    # Values that differ in their last digits are one coordinate, written twice.
    gaps[gaps < 1e-13 * np.abs(numbers).max()] = 0
    if not gaps.any():
        return _Lattice(np.zeros(len(numbers), np.int64), numbers[0], 1.0)
    if gaps.min() == gaps.max():
        return _Lattice(np.arange(len(numbers)), numbers[0], gaps[0])

    def regress(guess: float) -> tuple[_Lattice, np.ndarray]:
        """Return the least-squares lattice with about this step, and each number's distance."""
        cells = np.r_[0, np.cumsum(np.round(gaps / guess))]
        centred, offsets = cells - cells.mean(), numbers - numbers[0]
        step = centred @ offsets / (centred @ centred)
        start = numbers[0] + offsets.mean() - step * cells.mean()
        residuals = np.abs(offsets - offsets.mean() - step * centred)
        return _Lattice(cells.astype(np.int64), start, step), residuals

    least = gaps[gaps > 0].min()
    fine, residuals = regress(gaps[(gaps > 0) & (gaps < 1.5 * least)].mean())
    worst = labels[residuals.argmax()]
    exact = residuals.max() <= min(0.3 * fine.step, max(_rounding(numbers), 1e-3 * fine.step))
    if exact and fine.cells[-1] < len(numbers):
        return fine
    # One short step can make a finer lattice fit, with every other cell a gap.
    typical, residuals = regress(float(np.median(gaps[gaps > 0])))
    if exact and np.array_equal(typical.cells, fine.cells):
        return fine
    steps = np.diff(typical.cells)
    uneven = np.abs(gaps / typical.step - steps).max()
    # Gaussian latitudes drift smoothly. Dekads and the clocks of loggers wobble about a lattice.
    drifts = len(gaps) >= 3 and (steps == 1).all() and uneven < 0.1
    wobbles = len(gaps) >= 11 and steps.min() > 0 and (steps == 1).mean() > 0.8
    if drifts or (wobbles and residuals.max() < 0.25 * typical.step):
        return typical._replace(
            notice=f"the coordinate {name!r} is only nearly even: its steps are off by up to "
            f"{100 * uneven:.2g}%, and the cells are taken as evenly spaced"
        )
    if exact:
        return fine
    raise UnevenError(
        f"the coordinate {name!r} lies on no lattice: {format_label(worst)} is not evenly spaced "
        "with the others"
    )


def _rounding(numbers: np.ndarray) -> float:
    """Return how far decimals or float32 may have moved these numbers."""
    single = np.finfo(np.float32).eps * np.abs(numbers).max()
    some = numbers[:: max(len(numbers) // 1000, 1)]
    digits = next(
        (d for d in range(12) if np.allclose(some, some.round(d), 0, 1e-13 + single * 1e-8)), 12
    )
    return max(0.75 * 10.0**-digits, single * np.array_equal(some, some.astype(np.float32)))
