"""Writing a map or a cube as a GeoTIFF."""

import errno
import functools
import os
import warnings
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlattice.io.bands import BandLabels, label_bands
from jaxlattice.io.rasters import using_rasterio
from jaxlattice.labels.axes import Attrs
from jaxlattice.labels.dates import is_dates
from jaxlattice.labels.grid import (
    Grid,
    Layer,
    axis_attrs,
    axis_unit,
    first_slice,
    map_axes,
    time_axes,
)
from jaxlattice.labels.projections import Transform, transform_through
from jaxlattice.numerics.chunks import is_chunked
from jaxlattice.numerics.files import replacing_file, write_atomically

if TYPE_CHECKING:
    from rasterio.io import DatasetWriter

_MOST_BANDS = 65_535
# What GDAL adds to a file's name for its statistics and scale, its overviews, and its mask.
_SIDE_FILES = [
    first + second
    for first in ("", ".ovr", ".OVR", ".msk", ".MSK", ".msk.ovr")
    for second in ("", ".aux.xml", ".aux", ".AUX")
    if first or second
]


class Layout(NamedTuple):
    """How a grid lies in a GeoTIFF.

    Attributes:
        plane: one map of the grid.
        across: the grid's other axes. Only the first may have more than one cell.
    """

    plane: Grid
    across: list[int]


def choose_layout(grid: Grid, layers: int) -> Layout:
    """Choose the axis of the bands, or refuse a grid that no GeoTIFF can hold."""
    others = [axis for axis in range(grid.ndim) if axis not in (map_axes(grid) or ())]
    # Of these, the axes of one cell are the first to go, and then that of time.
    others.sort(key=lambda axis: (grid.shape[axis] > 1, axis not in time_axes(grid)))
    across = sorted(others[: max(grid.ndim - 2, 0)], key=lambda axis: -grid.shape[axis])
    plane = functools.reduce(first_slice, sorted(across, reverse=True), grid)
    sides = [grid.shape[axis] for axis in across if grid.shape[axis] > 1]
    if plane.ndim != 2 or len(sides) > 1 or any(map(is_dates, plane.coordinates)):
        raise ValueError(
            "a GeoTIFF holds one map, or a band for each map of a cube, and this grid has the axes "
            f"{', '.join(grid.axes)}; write NetCDF (.nc), or take a part with select="
        )
    if (bands := layers * max(sides, default=1)) > _MOST_BANDS:
        raise ValueError(f"a GeoTIFF cannot hold {bands:,} bands; write NetCDF (.nc)")
    coords = plane.metadata.coords
    is_placed = plane.metadata.transform or (plane.crs and {*plane.axes} <= coords.keys())
    if not is_placed and any(c.values.ndim == 2 for c in coords.values()):
        raise ValueError("a GeoTIFF cannot hold a curvilinear grid; write NetCDF (.nc)")
    return Layout(plane, across)


class _Orientation(NamedTuple):
    """A GeoTIFF's transform, with the order and the directions of the axes that it needs."""

    transform: Transform
    order: tuple[int, int]
    directions: tuple[slice, ...]


def _orient(grid: Grid) -> _Orientation:
    stored = grid.metadata.transform
    directions: tuple[slice, ...] = (slice(None),) * 2
    if stored and (stored.is_rotated or not {*grid.axes} & grid.metadata.coords.keys()):
        return _Orientation(stored, (0, 1), directions)
    order = map_axes(grid) or (0, 1)
    y, x = (np.asarray(grid.coordinates[axis], float) for axis in order)
    if map_axes(grid) and not stored:
        # A map from any other source is turned north up, as GDAL itself does.
        backwards = y[0] < y[-1], x[0] > x[-1]
        directions = tuple(slice(None, None, -1 if back else 1) for back in backwards)
        y, x = y[directions[0]], x[directions[1]]
    if any(len(c) > 2 and np.ptp(np.diff(c)) > 0.005 * abs(c[1] - c[0]) for c in (y, x)):
        message = "the axes are only nearly even, and a GeoTIFF makes them even; NetCDF keeps them"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return _Orientation(transform_through(y, x, stored), order, directions)


def _is_geographic(grid: Grid) -> bool:
    """Return whether the axes are true latitude and longitude, not those of a rotated pole."""

    def is_true(axis: int) -> bool:
        standard_name = axis_attrs(grid, axis).get("standard_name", "")
        return not grid.axes[axis].startswith("rl") and "grid" not in standard_name

    axes = map_axes(grid)
    return axes is not None and all(axis_unit(grid, k) == "degrees" and is_true(k) for k in axes)


def write_raster(path: Path, grid: Grid, layers: list[Layer]) -> None:
    plane, across = choose_layout(grid, len(layers))
    transform, turned, directions = _orient(plane)
    on_plane = [axis for axis in range(grid.ndim) if axis not in across]
    order = [*across, *(on_plane[axis] for axis in turned)]

    def as_bands(values: np.ndarray) -> np.ndarray:
        values = np.transpose(values, order)[..., directions[0], directions[1]]
        return values.reshape(-1, *values.shape[-2:])

    cubes, names = [as_bands(layer.values) for layer in layers], [layer.name for layer in layers]
    depth, height, width = cubes[0].shape
    is_dated = bool(across) and is_dates(grid.coordinates[across[0]])
    labels = (
        label_bands(grid, across[0], names) if depth > 1 or is_dated else BandLabels(names, [], {})
    )
    describe = functools.partial(_describe_bands, labels, layers)
    crs = grid.crs or ("EPSG:4326" if _is_geographic(plane) else None)
    # With no side file, what cannot be stored in the GeoTIFF is seen to be lost.
    with using_rasterio(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=2**28) as rasterio:
        profile = {"driver": "GTiff", "dtype": "float64", "nodata": np.nan}
        profile |= {"crs": crs, "transform": rasterio.Affine(*transform)}
        profile |= {"compress": "deflate", "interleave": "band", "BIGTIFF": "IF_SAFER"}
        with rasterio.MemoryFile() as memory:
            memory.open(count=1, height=1, width=1, **profile).close()
            with memory.open() as raster:
                if crs and not raster.crs:
                    raise ValueError(
                        "a GeoTIFF cannot hold this map projection; write NetCDF (.nc)"
                    )
        profile |= {"count": depth * len(layers), "height": height, "width": width}
        if is_chunked(cubes[0]):
            from jaxlattice.tiles.schedulers import stream

            with replacing_file(path) as file:
                with rasterio.open(file, "w", tiled=True, **profile) as raster:
                    describe(raster)
                    stream(cubes, functools.partial(_write_window, raster, depth), "writing")
                _require_all_blocks(rasterio, file)
            return
        with rasterio.MemoryFile() as memory:
            with memory.open(**profile) as raster:
                raster.write(np.concatenate(cubes).astype(float, copy=False))
                describe(raster)
            write_atomically(path, lambda file: file.write(memory.getbuffer()))


def _describe_bands(labels: BandLabels, layers: list[Layer], raster: "DatasetWriter") -> None:
    depth = raster.count // len(layers)

    def packing(attrs: Attrs, key: str, of_each: str, default: float) -> list[float]:
        # If the bands are packed in different ways, rioxarray gives a number for each.
        numbers = np.asarray(attrs.get(of_each, ()))
        if key not in attrs and numbers.shape == (depth,) and numbers.dtype.kind == "f":
            return numbers.tolist()
        return [float(attrs.get(key, default))] * depth

    raster.descriptions = labels.descriptions
    raster.update_tags(**labels.of_file)
    for band, tags in enumerate(labels.tags, 1):
        raster.update_tags(band, **tags)
    raster.units = [str(layer.attrs.get("units", "")) for layer in layers for _ in range(depth)]
    raster.scales = [n for x in layers for n in packing(x.attrs, "scale_factor", "scales", 1)]
    raster.offsets = [n for x in layers for n in packing(x.attrs, "add_offset", "offsets", 0)]


def _write_window(
    raster: "DatasetWriter", depth: int, number: int, slices: tuple[slice, ...], values: np.ndarray
) -> None:
    bands = range(number * depth + 1, (number + 1) * depth + 1)[slices[0]]
    raster.write(values, list(bands), tuple((axis.start, axis.stop) for axis in slices[1:]))


def _require_all_blocks(rasterio: ModuleType, file: Path) -> None:
    """Check a GeoTIFF, since GDAL writes its last blocks on closing and only logs a failure."""
    size = file.stat().st_size
    with rasterio.open(file, driver="GTiff") as raster:
        for band in raster.indexes:
            for (row, col), _ in raster.block_windows(band):
                offset, length = (
                    int(raster.get_tag_item(f"BLOCK_{item}_{col}_{row}", "TIFF", band) or 0)
                    for item in ("OFFSET", "SIZE")
                )
                if not length or offset + length > size:
                    raise OSError(errno.EIO, "some blocks were not written; the disk may be full")


def remove_side_files(path: Path) -> None:
    """Remove what GDAL kept beside an earlier file of this name, and would apply to the new one."""
    for file in {path, path.resolve()}:
        for ending in _SIDE_FILES:
            if (side := file.with_name(file.name + ending)).is_file():
                side.unlink()
        # ERDAS's overviews replace the suffix. They name their raster, which other .aux do not.
        if (side := file.with_suffix(".aux")).is_file():
            with side.open("rb") as stream:
                head = stream.read(2**16)
            if head.startswith(b"EHFA_HEADER_TAG") and os.fsencode(file.name) in head:
                side.unlink()
