"""An array with names and coordinates, from xarray, pandas or a file, and its grid."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlattice.labels.axes import (
    ACROSS,
    DOWN,
    SCATTERED,
    TIME,
    Attrs,
    Axis,
    UnevenError,
    axis_rank,
    counting_axis,
    direction,
    find_axis,
    in_degrees,
)
from jaxlattice.labels.dates import is_dates
from jaxlattice.labels.grid import (
    Coordinate,
    Grid,
    Metadata,
    first_slice,
    map_axes,
    own_labels,
    require_size,
)
from jaxlattice.labels.projections import Transform, transform_through
from jaxlattice.numerics.arrays import as_real_array, gather, inverse, surplus_axes
from jaxlattice.numerics.chunks import each_block, is_chunked

if TYPE_CHECKING:
    import pandas as pd

FILL_VALUES = ("_FillValue", "missing_value", "nodata", "nodatavals")
_BY_POSITION = "to take the cells as consecutive, pass a bare array (.to_numpy())"


class Labelled(NamedTuple):
    """Values as their source holds them. An axis may lack coordinates, or skip some.

    `loose` names the axes whose labels may be no coordinates, like the numbers of a table's rows.
    """

    values: np.ndarray
    dims: tuple[str, ...]
    name: str = "value"
    metadata: Metadata = Metadata()
    loose: tuple[str, ...] = ()

    def labels(self, dim: str) -> np.ndarray | None:
        coordinate = self.metadata.coords.get(dim)
        return None if coordinate is None or coordinate.dims != (dim,) else coordinate.values

    def take(self, dim: str, index: int | np.ndarray) -> "Labelled":
        """Return some slices along an axis. One index takes the axis away."""

        def taken(values: np.ndarray, dims: tuple[str, ...]) -> tuple[tuple[str, ...], np.ndarray]:
            if dim not in dims:
                return dims, values
            rest = dims if np.ndim(index) else tuple(name for name in dims if name != dim)
            part = np.take(values, np.atleast_1d(index), dims.index(dim))
            return rest, part if np.ndim(index) else part.squeeze(dims.index(dim))

        coords = {
            name: Coordinate(*taken(values, dims), *rest)
            for name, (dims, values, *rest) in self.metadata.coords.items()
        }
        dims, values = taken(self.values, self.dims)
        # A transform describes whole rows and columns.
        transform = None if dim in self.dims[-2:] else self.metadata.transform
        metadata = self.metadata._replace(coords=coords, transform=transform)
        return self._replace(values=values, dims=dims, metadata=metadata)


@dataclasses.dataclass(frozen=True, eq=False)
class Placed:
    """A grid, and where the entries of its source went.

    `cells` has, for each axis, the cell of each of the source's slices. For a table in long form it
    has the cell of each line, and `lines` is the table's index.
    """

    grid: Grid
    cells: tuple[np.ndarray, ...]
    lines: "pd.Index | None" = None
    loose: tuple[str, ...] = ()

    @property
    def source_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.cells)) if self.lines is None else (len(self.lines),)

    @property
    def skipped(self) -> int:
        """The number of cells that the source does not have."""
        return self.grid.values.size - math.prod(self.source_shape)

    def without_surplus(self, ndim: int | None) -> "Placed":
        """Drop the axes of one cell that the grid has beyond `ndim`."""
        grid, cells = self.grid, list(self.cells)
        for axis in reversed(surplus_axes(grid.shape, ndim)):
            grid = first_slice(grid, axis)
            del cells[axis]
        return dataclasses.replace(self, grid=grid, cells=tuple(cells))


def with_axes(
    values: np.ndarray, labels: Sequence[tuple[str, np.ndarray | None]], name: str
) -> Labelled:
    """Return an array with a name and perhaps coordinates for each axis."""
    coords = {dim: Coordinate((dim,), points) for dim, points in labels if points is not None}
    return Labelled(values, tuple(dim for dim, _ in labels), name, Metadata(coords=coords))


def from_grid(grid: Grid) -> Labelled:
    coords = {name: c for name, c in grid.metadata.coords.items() if name not in grid.axes}
    for axis, name in enumerate(grid.axes):
        if (labels := own_labels(grid, axis)) is not None:
            stored = grid.metadata.coords.get(name, Coordinate((name,), labels))
            coords[name] = stored._replace(values=labels)
    return Labelled(grid.values, grid.axes, grid.name, grid.metadata._replace(coords=coords))


def equals_any(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Return where values are one of the codes, in double precision or in single."""
    numbers = np.array(codes, float)
    largest = float(np.finfo(np.float32).max)
    # The ends of float32 are codes, and people write them with any number of digits.
    numbers = np.r_[numbers, np.sign(numbers[np.isclose(abs(numbers), largest, 1e-2)]) * largest]
    single = numbers[np.abs(numbers) <= largest].astype(np.float32)
    return np.isin(values, np.r_[numbers, single])


def as_codes(entries: Iterable[str | float]) -> list[float]:
    """Return those of the marks of a missing value that are numbers."""
    codes = []
    for entry in entries:
        with contextlib.suppress(TypeError, ValueError):
            codes.append(float(entry))
    return [code for code in codes if not math.isnan(code)]


def declared_codes(attrs: Attrs) -> list[float]:
    """Return the numbers that an array's attributes declare to mean a missing value."""
    return as_codes(code for key in FILL_VALUES for code in np.ravel(attrs.get(key, [])))


def without_fill_values(source: Labelled) -> Labelled:
    attrs, values, stored_type = source.metadata.attrs, source.values, source.values.dtype
    codes = declared_codes(attrs) if values.dtype.kind in "iuf" else []
    if codes and (is_chunked(values) or equals_any(values, codes).any()):
        values = each_block(functools.partial(_without_codes, codes=codes), values)
    if stored_type.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        values = np.mod(values.astype(float), 2.0 ** (8 * stored_type.itemsize))
    rest = {key: value for key, value in attrs.items() if key not in FILL_VALUES}
    return source._replace(values=values, metadata=source.metadata._replace(attrs=rest))


def _without_codes(values: np.ndarray, codes: list[float]) -> np.ndarray:
    """Return floats even if there is no code, since all chunks of an array must have one type."""
    return np.where(equals_any(values, codes), np.nan, as_real_array(values, "the field"))


def place(source: Labelled, strict: bool = True) -> Placed:
    """Return the grid of an array, with NaN at the coordinates that it skips.

    Coordinates that lie on no lattice are refused if `strict`, and else ignored with a warning.
    """
    axes = [
        _axis(source, dim, side, strict)
        for dim, side in zip(source.dims, source.values.shape, strict=True)
    ]
    cells = tuple(axis.cells for axis in axes)
    moved = not all(np.array_equal(axis.cells, np.arange(axis.size)) for axis in axes)
    metadata = source.metadata
    _warn_if_curvilinear(source)
    if moved:
        others = {
            name: coordinate
            for name, coordinate in metadata.coords.items()
            if not coordinate.dims or name in source.dims
        }
        rising = lambda labels: labels is not None and (labels[1:] > labels[:-1]).all()
        resorted = [a.name for a in axes if not rising(a.cells) and rising(source.labels(a.name))]
        metadata = metadata._replace(coords=others, resorted=tuple(resorted))
    grid = assemble(axes, np.ix_(*cells) if moved else None, source.values, source.name, metadata)
    if metadata.transform:
        grid = _with_current_transform(grid, metadata.transform)
    return Placed(grid, cells, loose=source.loose)


def _with_current_transform(grid: Grid, stored: Transform) -> Grid:
    """Derive the transform from the coordinates, since xarray keeps the old one through any cut."""
    coords, last = grid.metadata.coords, grid.axes[-2:]
    transform: Transform | None = stored
    if all(key in coords and set(coords[key].dims) == set(last) for key in ("yc", "xc")):
        y, x = (c.values if c.dims == last else c.values.T for c in (coords["yc"], coords["xc"]))
        transform = transform_through(y, x, stored)
    elif grid.ndim < 2 or (not stored.is_rotated and coords.keys() & set(last)):
        is_upright = map_axes(grid) == (grid.ndim - 2, grid.ndim - 1) and not grid.metadata.resorted
        transform = None
        if is_upright:
            transform = transform_through(grid.coordinates[-2], grid.coordinates[-1], stored)
    spacing = grid.spacing
    if transform and (transform.is_rotated or 1 in grid.shape[-2:]):
        sides = math.hypot(transform.b, transform.e), math.hypot(transform.a, transform.d)
        spacing = (*spacing[:-2], *sides)
    return dataclasses.replace(
        grid, spacing=spacing, metadata=grid.metadata._replace(transform=transform)
    )


def _axis(source: Labelled, dim: str, side: int, strict: bool) -> Axis:
    labels = source.labels(dim)
    counting = counting_axis(dim, side, labels)
    if labels is None or (labels.dtype.kind not in "iufMm" and not is_dates(labels)):
        return counting
    if dim in source.metadata.calendars:
        return counting._replace(labels=lambda: (labels, labels))
    numbered = dim in source.loose and labels.dtype.kind in "iu"
    attrs = source.metadata.coords[dim].attrs
    in_order = (labels[1:] > labels[:-1]).all() or (labels[1:] < labels[:-1]).all()
    if numbered and not in_order:
        # A table was sorted or joined, and these are the numbers that its rows had.
        return counting
    if not strict and not in_order and labels.dtype.kind in "iu":
        # Months that come round again, years of monthly data, or the numbers of stations.
        is_place = (
            direction(dim, attrs)
            or axis_rank(dim) in (DOWN, ACROSS)
            or dim.casefold() in ("year", "date")
        )
        if not is_place or (axis_rank(dim) == TIME and len(np.unique(labels)) < side):
            notice = f"{dim!r} neither rises nor falls, so the cells are taken in the order given"
            return counting._replace(notice=f"{notice}; sort them, or pass a bare array")
    try:
        axis = find_axis(dim, labels, True, attrs)
        if not strict and axis.size > max(100 * side, 1000):
            raise UnevenError(f"the coordinate {dim!r} fills under 1% of its lattice")
    except UnevenError as error:
        if strict:
            raise ValueError(f"{error}; select= takes one slice, and {SCATTERED}") from None
        notice = f"{error}. The cells are taken as consecutive, which is wrong if they are not"
        return counting._replace(notice=f"{notice}; {SCATTERED}")
    if np.count_nonzero(np.diff(np.sort(axis.cells))) + 1 < side:
        advice = "" if strict else f"; {_BY_POSITION}"
        raise ValueError(f"the coordinate {dim!r} has a duplicate value{advice}")
    if numbered and axis.size > side and not axis.notice:
        notice = f"the index skips {axis.size - side:,} label(s), which are taken as gaps"
        return axis._replace(notice=f"{notice}; {_BY_POSITION}")
    return axis


def _warn_if_curvilinear(source: Labelled) -> None:
    def is_measured(dim: str) -> bool:
        """Return whether an axis has coordinates of its own, which do more than count cells."""
        if (labels := source.labels(dim)) is None:
            return False
        return "units" in source.metadata.coords[dim].attrs or bool((np.diff(labels) != 1).any())

    for name, (dims, values, attrs, _) in source.metadata.coords.items():
        on_sphere = in_degrees(name, attrs) or in_degrees(name.rpartition("_")[2], attrs)
        if values.ndim == 2 and on_sphere and not all(map(is_measured, dims)):
            warnings.warn(
                f"the grid is curvilinear: {name!r} varies along both {' and '.join(dims)}. The "
                "cells are taken as evenly spaced, so the dependence is in cells, not in distance",
                RuntimeWarning,
                stacklevel=3,
            )
            return


def assemble(
    axes: Sequence[Axis],
    cells: tuple[np.ndarray, ...] | None,
    values: np.ndarray,
    name: str,
    metadata: Metadata,
) -> Grid:
    """Return the grid that has `values` at `cells`, or with None, that has them as they are."""
    shape = tuple(axis.size for axis in axes)
    if cells is not None and is_chunked(values):
        for number, (axis, side) in enumerate(zip(axes, shape, strict=True)):
            values = gather(values, inverse(axis.cells, side), number)
    elif cells is not None:
        require_size(shape, f"; check the coordinates for a slip, and note that {SCATTERED}")
        given = values
        values = np.full(shape, np.nan, float if given.dtype.kind in "biuf" else object)
        values[cells] = given
    coords, coordinates = dict(metadata.coords), []
    for axis in axes:
        rising, as_written = axis.labels()
        coordinates.append(rising)
        if axis.name in coords:
            coords[axis.name] = coords[axis.name]._replace(values=as_written)
        if axis.notice:
            warnings.warn(axis.notice, RuntimeWarning, stacklevel=3)
    units = {axis.name: axis.unit for axis in axes if axis.unit}
    names, spacing = tuple(axis.name for axis in axes), tuple(axis.spacing for axis in axes)
    metadata = metadata._replace(coords=coords, units=units)
    return Grid(values, names, tuple(coordinates), spacing, name, metadata=metadata)
