"""Values on a lattice together with their coordinates."""

import dataclasses
import datetime
import math
import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxlattice.labels.attributes import true_attributes
from jaxlattice.labels.axes import TIME, Attrs, axis_rank, direction, in_degrees, is_counting
from jaxlattice.labels.dates import format_label, is_dates
from jaxlattice.labels.projections import Transform, grid_mapping
from jaxlattice.numerics.chunks import is_chunked, load
from jaxlattice.numerics.extras import require
from jaxlattice.numerics.text import format_shape

if TYPE_CHECKING:
    import pandas as pd
    import xarray

MAX_CELLS = 2**28
GRID_MAPPING = "spatial_ref"


class Coordinate(NamedTuple):
    """A coordinate as xarray holds it. With no `dims` it says where a slice was taken."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any] = {}
    encoding: Mapping[str, Any] = {}


class Metadata(NamedTuple):
    """What a source says beside its values, kept so that results can say it too.

    Attributes:
        attrs: the attributes of the values.
        units: for each axis of dates, the unit of its spacing.
        resorted: the axes that the source had in rising order, and the lattice has not.
        zones: for each axis whose dates had a time zone, the zone whose clock they show.
        calendars: the pandas index of each axis with its own calendar, such as business days.
    """

    attrs: Mapping[str, Any] = {}
    coords: Mapping[str, Coordinate] = {}
    crs: str | None = None
    transform: Transform | None = None
    units: Mapping[str, str] = {}
    resorted: tuple[str, ...] = ()
    zones: Mapping[str, datetime.tzinfo | str] = {}
    calendars: Mapping[str, "pd.Index"] = {}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Grid:
    """What `read_grid` and `grid_points` return. It goes wherever a field does.

    Attributes:
        values: the field, with NaN in the missing cells. After `chunks=` it is a Dask array.
        axes: the name of each axis.
        coordinates: for each axis, the coordinates of the cells' centres, rising or falling.
        spacing: for each axis, the distance between cells, which is positive.
        name: the name of the values.
        counts: for `grid_points`, the number of points in each cell; else None.
    """

    values: np.ndarray
    axes: tuple[str, ...]
    coordinates: tuple[np.ndarray, ...]
    spacing: tuple[float, ...]
    name: str = "value"
    counts: np.ndarray | None = None
    metadata: Metadata = dataclasses.field(default=Metadata())

    def __repr__(self) -> str:
        state = "chunked" if is_chunked(self) else f"{np.isnan(self.values).sum()} missing"
        lattice = f"{format_shape(self.shape)} ({', '.join(self.axes)})"
        where = f" at {', '.join(places)}" if (places := slice_places(self)) else ""
        return f"Grid({self.name} on {lattice}{where}, {state})"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(load(self.values), dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def ndim(self) -> int:
        return self.values.ndim

    @property
    def crs(self) -> str | None:
        """The map projection as WKT, or None if the source has none."""
        return self.metadata.crs

    def to_xarray(self) -> "xarray.DataArray":
        """Return the values with their coordinates, units, calendar and projection."""
        return as_data_array(self, Layer(self.name, self.values, self.metadata.attrs))


class Layer(NamedTuple):
    """Named values on some grid's lattice."""

    name: str
    values: np.ndarray
    attrs: Attrs


def bare_grid(values: np.ndarray, name: str = "value") -> Grid:
    """Return an array that has no labels as a grid."""
    axes = tuple(f"axis{axis}" for axis in range(values.ndim))
    return Grid(values, axes, tuple(map(np.arange, values.shape)), (1.0,) * values.ndim, name)


def first_slice(grid: Grid, axis: int) -> Grid:
    """Return the grid at the first cell of an axis, which it then lacks."""
    name = grid.axes[axis]
    others = lambda items: (*items[:axis], *items[axis + 1 :])
    first = lambda values, axis: values[(slice(None),) * axis + (0, ...)]
    coords = dict(grid.metadata.coords)
    for key, (dims, values, *rest) in grid.metadata.coords.items():
        if name in dims:
            left = tuple(dim for dim in dims if dim != name)
            coords[key] = Coordinate(left, first(values, dims.index(name)), *rest)
    # A transform describes the last two axes.
    transform = grid.metadata.transform if axis < grid.ndim - 2 else None
    return Grid(
        first(grid.values, axis),
        others(grid.axes),
        others(grid.coordinates),
        others(grid.spacing),
        grid.name,
        metadata=grid.metadata._replace(coords=coords, transform=transform),
    )


def axis_attrs(grid: Grid, axis: int) -> Attrs:
    coordinate = grid.metadata.coords.get(grid.axes[axis])
    return {} if coordinate is None else coordinate.attrs


def axis_unit(grid: Grid, axis: int) -> str:
    """Return the unit of an axis's spacing, or nothing if the source does not say."""
    name, attrs = grid.axes[axis], axis_attrs(grid, axis)
    declared = str(attrs.get("units", "")).partition(" since ")[0]
    return grid.metadata.units.get(name) or ("degrees" if in_degrees(name, attrs) else declared)


def own_labels(grid: Grid, axis: int) -> np.ndarray | None:
    """Return an axis's labels as the source wrote them, or None if it had none."""
    labels, stored = np.asarray(grid.coordinates[axis]), grid.metadata.coords.get(grid.axes[axis])
    if stored is None or stored.values.shape != labels.shape:
        return None if is_counting(labels) else labels
    if labels.dtype.kind == "f" and stored.values.dtype.kind in "iuf":
        # A user may have replaced the coordinates since.
        same = np.allclose((stored.values - labels + 180) % 360, 180, rtol=1e-6)
        return stored.values if same or is_counting(labels) else labels
    return stored.values if is_counting(labels) else labels


def slice_places(grid: Grid) -> list[str]:
    """Return words such as `time = 1999-07-31` for the axes that a selection took away."""
    return [
        f"{name} = {format_label(coordinate.values[()])}"
        for name, coordinate in grid.metadata.coords.items()
        if not coordinate.dims and name != GRID_MAPPING
    ]


def map_axes(grid: Grid) -> tuple[int, int] | None:
    """Return the axes that run north and east, if the grid is a map."""
    found = [direction(name, axis_attrs(grid, axis)) for axis, name in enumerate(grid.axes)]
    if found.count("north") != 1 or found.count("east") != 1:
        return None
    return found.index("north"), found.index("east")


def time_axes(grid: Grid) -> list[int]:
    """Return the axes that have dates, or a name such as `time`."""
    return [
        axis
        for axis, name in enumerate(grid.axes)
        if is_dates(grid.coordinates[axis]) or axis_rank(name) == TIME
    ]


def relative_spacing(grid: Grid) -> tuple[float, ...] | None:
    """Return the sides of a map's cells on the ground, over those of a square of the same area.

    Any other axis has one. None stands for cells that are square to 2%, or of unknown shape.
    """
    if (axes := map_axes(grid)) is None:
        if grid.metadata.transform is None or grid.ndim != 2:
            return None
        axes = 0, 1
    north, east = axes
    if axis_unit(grid, north) != axis_unit(grid, east):
        return None
    ratio = grid.spacing[north] / grid.spacing[east]
    if axis_unit(grid, north) == "degrees":
        ratio /= np.cos(np.radians(np.minimum(np.abs(grid.coordinates[north]), 90))).mean()
    if abs(math.log(ratio)) < 0.02:
        return None
    sides = {north: ratio**0.5, east: ratio**-0.5}
    return tuple(float(f"{sides.get(axis, 1):.4g}") for axis in range(grid.ndim))


def as_dataset(grid: Grid, layers: list[Layer]) -> "xarray.Dataset":
    arrays = [as_data_array(grid, layer) for layer in layers]
    taken = {*grid.axes, *arrays[0].coords}
    variables = {f"{a.name}_" if a.name in taken else a.name: a for a in arrays}
    dataset = require("xarray", "io", "to_xarray").Dataset(variables)
    for variable in dataset.variables.values():
        variable.attrs = true_attributes(variable.attrs, variable.data, dataset.variables)
    return dataset


def as_data_array(grid: Grid, layer: Layer) -> "xarray.DataArray":
    """Return values on the lattice of `grid` as a `DataArray` that follows the CF conventions."""
    xarray, metadata = require("xarray", "io", "to_xarray"), grid.metadata
    sizes = dict(zip(grid.axes, grid.shape, strict=True))
    coords = {
        key: coordinate
        for key, coordinate in metadata.coords.items()
        if key not in sizes and coordinate.values.shape == tuple(map(sizes.get, coordinate.dims))
    }
    for axis, key in enumerate(grid.axes):
        if (labels := own_labels(grid, axis)) is not None:
            stored = metadata.coords.get(key, Coordinate((key,), labels))
            coords[key] = stored._replace(values=labels)
    if metadata.transform and metadata.transform.is_rotated:
        # With these, a later cut or transposition cannot leave the transform stale unnoticed.
        like = {"like": layer.values} if is_chunked(layer.values) else {}
        rows, cols = (np.arange(side, **like) for side in grid.shape[-2:])  # type: ignore[call-overload]
        if like:
            rows, cols = rows.rechunk(1024), cols.rechunk(1024)
        y, x = metadata.transform.centres(rows[:, None], cols[None])
        coords |= {"yc": Coordinate(grid.axes[-2:], y), "xc": Coordinate(grid.axes[-2:], x)}
    if metadata.crs or metadata.transform:
        given = coords[GRID_MAPPING].attrs if GRID_MAPPING in coords else {}
        mapping = grid_mapping(metadata.crs, metadata.transform, given)
        coords[GRID_MAPPING] = Coordinate((), np.array(0, np.int32), mapping)
    variables = {
        key: xarray.Variable(dims, labels, dict(coord_attrs), dict(encoding))
        for key, (dims, labels, coord_attrs, encoding) in coords.items()
    }
    array = xarray.DataArray(layer.values, variables, grid.axes, layer.name, dict(layer.attrs))
    if resorted := [key for key in metadata.resorted if key in sizes]:
        array = array.sortby(resorted)
    if GRID_MAPPING in coords:
        array.encoding["grid_mapping"] = GRID_MAPPING
    return array


def require_size(shape: tuple[int, ...], advice: str = "") -> None:
    """Refuse a lattice that is too large, before it is allocated."""
    if (cells := math.prod(map(int, shape))) > MAX_CELLS:
        raise ValueError(
            f"a lattice of {format_shape(shape)} has {cells:,} cells, and the limit is "
            f"{MAX_CELLS:,}{advice}"
        )


class UnknownNameError(ValueError):
    """A source has nothing that is called `name`."""

    def __init__(self, message: str, name: str | None = None) -> None:
        super().__init__(message)
        self.name = name


def choose_name(wanted: str, names: list[str], kind: str) -> int:
    """Return the place of a name: spelled exactly, or else in any letter case."""
    for form in str, lambda name: unicodedata.normalize("NFKC", name).strip().casefold():
        matches = [i for i, name in enumerate(names) if form(name) == form(wanted)]
        if len(matches) > 1:
            raise ValueError(f"there are {len(matches)} {kind}s named {wanted!r}; rename one")
        if matches:
            return matches[0]
    raise UnknownNameError(f"there is no {kind} {wanted!r}; there are {', '.join(names)}", wanted)
