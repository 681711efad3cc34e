"""From one entry of `select=` to the slices of an axis."""

import datetime
import re
import warnings
from typing import Any, TypeAlias

import numpy as np

from jaxlattice.labels.axes import (
    Axis,
    UnevenError,
    counting_axis,
    find_axis,
    is_longitude,
)
from jaxlattice.labels.dates import format_label, is_dates, parse_dates
from jaxlattice.labels.grid import Coordinate

# One slice of an axis, which takes the axis away, or several in rising order.
Index: TypeAlias = int | np.ndarray


def choose_slices(
    name: str, coordinate: Coordinate | None, size: int, wanted: Any, by_value: bool = False
) -> Index:
    """Return the slice, or the rising slices, that `wanted` names along an axis.

    Integers are indices on the lattice, unless only coordinates can be meant. With `by_value` they
    are coordinates wherever they can be.
    """
    wanted = slice(*wanted) if isinstance(wanted, tuple) and len(wanted) == 2 else wanted
    is_range = isinstance(wanted, slice)
    ends = [wanted.start, wanted.stop] if is_range else [wanted]
    kinds = int, float, str, datetime.date, np.number, np.datetime64
    if not all(
        isinstance(e, kinds) or hasattr(e, "calendar") or (e is None and is_range) for e in ends
    ):
        raise TypeError(
            f"select= takes an index, a coordinate or a slice for {name}, not {wanted!r}"
        )
    axis, is_even = _lattice(name, coordinate, size)
    labels = None if coordinate is None else coordinate.values
    if is_even and is_dates(dates := axis.labels()[0]):
        labels = dates[axis.cells]
    found = np.zeros(0, int)
    reach = axis.spacing / 2 if is_even else 0
    wraps = coordinate is not None and is_longitude(name, coordinate.attrs)
    if labels is not None:
        found = np.flatnonzero(_matches(labels, ends, wraps, reach))
    if all(end is None or isinstance(end, int | np.integer) for end in ends):
        indices = _by_index(axis, wanted)
        beyond = any(end is not None and abs(end) > axis.size for end in ends)
        beyond |= is_range and (wanted.start or 0) < 0 < (wanted.stop or 0)
        if len(indices) and not (len(found) and (beyond or by_value)):
            is_ambiguous = len(found) > 0 and not np.array_equal(found, indices)
            if labels is not None and is_ambiguous and ends != [None, None]:
                _warn_of_index(name, labels, ends, found, indices)
            return indices if is_range else int(indices[0])
    if not len(found):
        raise ValueError(_describe_choices(name, labels, axis, wanted))
    if is_range:
        if wraps and labels is not None and wanted.start is not None:
            found = found[np.argsort((labels[found] - float(wanted.start) + reach) % 360)]
        return np.sort(found[:: wanted.step])
    return found if len(found) > 1 and labels is not None and is_dates(labels) else int(found[0])


def _lattice(name: str, coordinate: Coordinate | None, size: int) -> tuple[Axis, bool]:
    """Return the axis on which indices count, and whether it is the coordinate's own lattice."""
    if coordinate is not None and (
        coordinate.values.dtype.kind in "iuf" or is_dates(coordinate.values)
    ):
        try:
            axis = find_axis(name, coordinate.values, True, coordinate.attrs)
        except UnevenError:
            pass
        else:
            # Pressure levels lie on a lattice of 25 hPa, and nobody counts them so.
            if axis.size <= 2 * size or is_dates(coordinate.values):
                return axis, size > 1 and axis.size <= 100 * size
    return counting_axis(name, size), False


def _by_index(axis: Axis, wanted: int | slice) -> np.ndarray:
    if not isinstance(wanted, slice):
        return np.flatnonzero(axis.cells == (wanted + axis.size if wanted < 0 else wanted))
    if wanted.step is not None and not (isinstance(wanted.step, int) and wanted.step > 0):
        raise ValueError(f"the step of a slice must be a positive integer, not {wanted.step!r}")
    cells, span = axis.cells, range(axis.size)[wanted]
    inside = (cells >= span.start) & (cells < span.stop)
    return np.flatnonzero(inside & ((cells - span.start) % span.step == 0))


def _matches(labels: np.ndarray, ends: list[Any], wraps: bool, reach: float) -> np.ndarray:
    """Return which labels are at one coordinate, or from one to another inclusive."""
    low, high = ends[0], ends[-1]
    if is_dates(labels):
        return _in_period(labels, low, high)
    if labels.dtype.kind not in "iuf":
        texts = labels.astype(str)
        return np.isin(texts, [str(low), format_label(low)] if len(ends) == 1 else [])
    try:
        low, high = float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        return np.zeros(len(labels), bool)
    numbers = labels.astype(float)
    slack = 2.4e-7 * np.abs(numbers).max() if labels.dtype == np.float32 else 1e-9 * reach
    if len(ends) == 1:
        distances = np.abs((numbers - low + 180) % 360 - 180 if wraps else numbers - low)
        return (distances == distances.min()) & (distances <= max(reach * 0.999, slack))
    if wraps and np.isfinite(high - low):
        width = high - low if high >= low else high - low + 360
        return (numbers - low + slack) % 360 <= width + 2 * slack
    return (numbers >= min(low, high) - slack) & (numbers <= max(low, high) + slack)


def _in_period(labels: np.ndarray, first: object, last: object) -> np.ndarray:
    """Return which dates lie between two ends, each of which may be a whole year, month or day."""
    inside = np.ones(len(labels), bool)
    for end, holds in (first, np.greater_equal), (last, np.less_equal):
        if end is None:
            continue
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", format_label(end).removesuffix(".0"))
        if not re.fullmatch(r"\d{4}(-\d\d(-\d\d([T ][\d:.]+)?)?)?", text):
            date = parse_dates(np.array([text], object))[0]
            if np.isnat(date):
                return np.zeros(len(labels), bool)
            text = format_label(date)
        if labels.dtype.kind == "M":
            date = np.datetime64(text)
            inside &= holds(labels.astype(date.dtype), date)
        else:
            spelled = np.array([label.isoformat(" ")[: len(text)] for label in labels])
            inside &= holds(spelled, text.replace("T", " "))
    return inside


def _warn_of_index(
    name: str, labels: np.ndarray, ends: list[Any], found: np.ndarray, indices: np.ndarray
) -> None:
    if labels.dtype.kind not in "iuf":
        return
    within = all(end is None or labels.min() <= end <= labels.max() for end in ends)
    if within if len(ends) > 1 else labels[found[0]] == ends[0]:
        spelled = lambda kind: ":".join("" if end is None else str(kind(end)) for end in ends)
        taken = " to ".join(dict.fromkeys(map(format_label, labels[indices[[0, -1]]])))
        warnings.warn(
            f"{name} {spelled(int)} is counted from 0, and gives the coordinate {taken}; to go by "
            f"the coordinate write {spelled(float)}",
            RuntimeWarning,
            stacklevel=2,
        )


def _describe_choices(name: str, labels: np.ndarray | None, axis: Axis, wanted: object) -> str:
    choices = f"one index below {axis.size}"
    if labels is not None and len(labels):
        listed = ", ".join(map(format_label, labels[:12]))
        if len(labels) > 12:
            span = f"from {format_label(labels[0])} to {format_label(labels[-1])}"
            listed = f"{listed}, ..." if labels.dtype == object else span
        choices += f", a coordinate ({listed})"
    return f"nothing has {name} {wanted!r}; select= takes {choices} or a range"
