"""Choosing slices of an array by index, coordinate or range, before it is read."""

import datetime
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlattice.io.chunking import Chunking
from jaxlattice.labels.axes import (
    Axis,
    UnevenError,
    counting_axis,
    direction,
    find_axis,
    is_longitude,
)
from jaxlattice.labels.dates import format_label, is_dates, parse_dates
from jaxlattice.labels.grid import Coordinate, choose_name, require_size
from jaxlattice.labels.labelled import Labelled
from jaxlattice.lattice.options import Shape

Index = int | np.ndarray


class Stored(NamedTuple):
    """An array in a file, not yet read. One that is `auxiliary` is read only if it is named.

    `load(slices)` reads a part with its labels. Where a part can be read by itself, `read` gives
    its values in any process, at any time, and `load(slices, values)` labels them. `grain` is the
    shape in which the file stores them.
    """

    name: str
    dims: tuple[str, ...]
    shape: Shape
    coordinate: Callable[[str], Coordinate | None]
    load: Callable[..., Labelled]
    auxiliary: Callable[[], bool] = lambda: False
    read: Callable[[tuple[slice, ...]], np.ndarray] | None = None
    grain: Shape | None = None


def in_memory(array: Labelled) -> Stored:
    """Return an array that is read already, or mapped."""

    def load(slices: tuple[slice, ...]) -> Labelled:
        window = dict(zip(array.dims, slices, strict=True))
        part = lambda c: np.asarray(c.values[tuple(window[dim] for dim in c.dims)], c.values.dtype)
        coords = {name: c._replace(values=part(c)) for name, c in array.metadata.coords.items()}
        metadata = array.metadata._replace(coords=coords)
        return array._replace(values=np.array(array.values[slices]), metadata=metadata)

    return Stored(array.name, array.dims, array.values.shape, array.metadata.coords.get, load)


def read_selected(
    stored: Stored,
    select: Mapping[str, Any],
    lenient: bool = False,
    chunking: Chunking | None = None,
    squeeze: bool = False,
) -> Labelled:
    """Read the slices that are asked for. If `lenient`, the array may lack some of the axes.

    With `squeeze`, an axis that has one cell in the file is dropped.
    """
    chosen: dict[str, Index] = {}
    for name, wanted in select.items():
        if lenient and name.casefold() not in map(str.casefold, stored.dims):
            alike = [dim for dim in stored.dims if _is_alike(stored, dim, name, wanted)]
            if len(alike) != 1:
                continue
            name = alike[0]
        axis = choose_name(name, list(stored.dims), "axis")
        dim, side = stored.dims[axis], stored.shape[axis]
        require_size((side,))
        chosen[dim] = choose(dim, stored.coordinate(dim), side, wanted)
    if not lenient and all(isinstance(chosen.get(dim), int) for dim in stored.dims):
        raise ValueError("select= leaves one cell, which is no field; keep an axis or a range")
    if squeeze:
        chosen |= {dim: 0 for dim, side in zip(stored.dims, stored.shape, strict=True) if side == 1}
    spans = [
        _span(chosen[dim]) if dim in chosen else range(side)
        for dim, side in zip(stored.dims, stored.shape, strict=True)
    ]
    shape, slices = tuple(map(len, spans)), tuple(slice(s.start, s.stop, s.step) for s in spans)
    if chunking and stored.read and chunking.applies(shape):
        from jaxlattice.tiles.sources import chunked_part

        sides = chunking.by_axis([d for d in stored.dims if not isinstance(chosen.get(d), int)])
        chunks = [sides.get(dim, 1) for dim in stored.dims]
        array = stored.load(slices, chunked_part(stored.read, spans, chunks, stored.grain))
    else:
        lazily = ", and with the dask extra it is read in chunks" * bool(stored.read)
        require_size(shape, f"; select= reads a part of it{lazily}")
        array = stored.load(slices)
    for dim, span in zip(stored.dims, spans, strict=True):
        index = chosen.get(dim)
        if isinstance(index, int):
            array = array.take(dim, 0)
        elif index is not None and len(index) < len(span):
            array = array.take(dim, index - span.start)
    return array


def _is_alike(stored: Stored, dim: str, name: str, wanted: Any) -> bool:
    """Return whether a coordinate of another file's axis `name` is meant for this axis."""
    coordinate, end = stored.coordinate(dim), getattr(wanted, "start", wanted)
    if coordinate is None or isinstance(end, int):
        return False
    if is_dates(coordinate.values):
        return is_dates(np.array([end]))
    return direction(name, {}) is not None and direction(name, {}) == direction(
        dim, coordinate.attrs
    )


def _span(index: Index) -> range:
    some = np.atleast_1d(index)
    steps = np.unique(np.diff(some))
    return range(int(some[0]), int(some[-1]) + 1, int(steps[0]) if len(steps) == 1 else 1)


def choose(
    name: str, coordinate: Coordinate | None, size: int, wanted: Any, by_value: bool = False
) -> Index:
    """Return the slice, or the rising slices, that `wanted` names along an axis.

    Integers are indices on the lattice, unless only coordinates can be meant or we go `by_value`.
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
    found, reach = np.zeros(0, int), axis.spacing / 2 * is_even
    wraps = coordinate is not None and is_longitude(name, coordinate.attrs)
    if labels is not None:
        found = np.flatnonzero(_matches(labels, ends, wraps, reach))
    if all(end is None or isinstance(end, int | np.integer) for end in ends):
        indices = _by_index(axis, wanted)
        beyond = any(end is not None and abs(end) > axis.size for end in ends)
        beyond |= is_range and (wanted.start or 0) < 0 < (wanted.stop or 0)
        if len(indices) and not (len(found) and (beyond or by_value)):
            if len(found) and not np.array_equal(found, indices) and ends != [None, None]:
                _notice_index(name, labels, ends, found, indices)
            return indices if is_range else int(indices[0])
    if not len(found):
        raise ValueError(_describe_choices(name, labels, axis, wanted))
    if is_range:
        if wraps and labels is not None and wanted.start is not None:
            found = found[np.argsort((labels[found] - float(wanted.start) + reach) % 360)]
        return np.sort(found[:: wanted.step])
    return found if len(found) > 1 and labels is not None and is_dates(labels) else int(found[0])


def _lattice(name: str, coordinate: Coordinate | None, size: int) -> tuple[Axis, bool]:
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


def _by_index(axis: Axis, wanted: Any) -> np.ndarray:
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
        return (
            (texts == str(low)) | (texts == format_label(low)) if len(ends) == 1 else texts != texts
        )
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
        return (numbers - low + slack) % 360 <= (
            high - low if high >= low else high - low + 360
        ) + 2 * slack
    return (numbers >= min(low, high) - slack) & (numbers <= max(low, high) + slack)


def _in_period(labels: np.ndarray, first: Any, last: Any) -> np.ndarray:
    """A date stands for all of its year, month or day, as far as it is spelled out."""
    inside = np.ones(len(labels), bool)
    for end, holds in (first, np.greater_equal), (last, np.less_equal):
        if end is None:
            continue
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", format_label(end).removesuffix(".0"))
        if not re.fullmatch(r"\d{4}(-\d\d(-\d\d([T ][\d:.]+)?)?)?", text):
            date = parse_dates(np.array([text], object))[0]
            if np.isnat(date):
                return ~np.ones(len(labels), bool)
            text = format_label(date)
        if labels.dtype.kind == "M":
            date = np.datetime64(text)
            inside &= holds(labels.astype(date.dtype), date)
        else:
            spelled = np.array([label.isoformat(" ")[: len(text)] for label in labels])
            inside &= holds(spelled, text.replace("T", " "))
    return inside


def _notice_index(
    name: str, labels: Any, ends: list[Any], found: np.ndarray, indices: np.ndarray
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


def _describe_choices(name: str, labels: np.ndarray | None, axis: Axis, wanted: Any) -> str:
    choices = f"one index below {axis.size}"
    if labels is not None and len(labels):
        listed = ", ".join(map(format_label, labels[:12])) + ", ..." * (len(labels) > 12)
        span = f"from {format_label(labels[0])} to {format_label(labels[-1])}"
        choices += (
            f", a coordinate ({span if len(labels) > 12 and labels.dtype != object else listed})"
        )
    return f"nothing has {name} {wanted!r}; select= takes {choices} or a range"
