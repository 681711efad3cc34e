"""GeoTIFF and ESRI ASCII, through rasterio."""

import contextlib
import errno
import functools
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlattice.io.selection import StoredArray
from jaxlattice.io.values import is_number
from jaxlattice.labels.dates import is_dates
from jaxlattice.labels.grid import (
    Coordinate,
    Grid,
    Layer,
    Metadata,
    axis_attrs,
    axis_unit,
    map_axes,
)
from jaxlattice.labels.labelled import Labelled
from jaxlattice.labels.projections import Transform, transform_through
from jaxlattice.numerics.chunks import is_chunked
from jaxlattice.numerics.extras import require
from jaxlattice.numerics.files import replacing_file, write_atomically

if TYPE_CHECKING:
    from rasterio.crs import CRS
    from rasterio.io import DatasetReader, DatasetWriter

_OPENING = threading.Lock()


@contextlib.contextmanager
def _rasterio(**settings: str | int) -> Iterator[ModuleType]:
    rasterio = require("rasterio", "io", "GeoTIFF or ESRI ASCII")
    with warnings.catch_warnings(), rasterio.Env(**settings):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.filterwarnings(
            "ignore", module="rasterio|affine", category=PendingDeprecationWarning
        )
        yield rasterio


@contextlib.contextmanager
def open_raster(path: Path, driver: str) -> Iterator[list[StoredArray]]:
    """Yield the bands. The driver is named, so that a file cannot point to another source."""
    with (
        _rasterio(AAIGRID_DATATYPE="Float64") as rasterio,
        rasterio.open(path.resolve(), driver=driver) as raster,
    ):
        if not (is_tiff := driver == "GTiff"):
            _require_all_cells(path, raster.height * raster.width)
        transform = Transform(*raster.transform[:6])
        dims = ("row", "col") if transform.is_rotated else ("y", "x")
        alphas = [k for k, use in enumerate(raster.colorinterp, 1) if use.name == "alpha"]
        rows, cols = map(range, raster.shape)
        coordinate = lambda dim: _coordinates(raster.crs, transform, rows, cols).get(dim)
        reopen = functools.partial(_read_again, path.resolve())
        yield [
            StoredArray(
                name=description or f"band{band}",
                dims=dims,
                shape=raster.shape,
                coordinate=coordinate,
                load=functools.partial(_read_band, raster, band, dims, alphas),
                is_auxiliary=functools.partial(alphas.__contains__, band),
                read=functools.partial(reopen, band, alphas) if is_tiff else None,
                stored_chunks=raster.block_shapes[band - 1],
            )
            for band, description in enumerate(raster.descriptions, 1)
        ]


def _coordinates(
    crs: "CRS | None", transform: Transform, rows: range, cols: range
) -> dict[str, Coordinate]:
    if transform.is_rotated:
        return {}
    y, x = transform.centres(rows, 0)[0], transform.centres(0, cols)[1]
    attrs: list[dict[str, str]] = [{"axis": "Y"}, {"axis": "X"}]
    if crs and crs.is_geographic:
        attrs[0] |= {"standard_name": "latitude", "units": "degrees_north"}
        attrs[1] |= {"standard_name": "longitude", "units": "degrees_east"}
    elif crs and crs.is_projected:
        unit = {"metre": "m", "meter": "m"}.get(crs.linear_units, crs.linear_units)
        for of_axis, letter in zip(attrs, "yx", strict=True):
            of_axis |= {"standard_name": f"projection_{letter}_coordinate", "units": unit}
    return {"y": Coordinate(("y",), y, attrs[0]), "x": Coordinate(("x",), x, attrs[1])}


def _read_again(path: Path, band: int, alphas: list[int], slices: tuple[slice, ...]) -> np.ndarray:
    # The filters of warnings are the whole process's.
    with _OPENING, _rasterio() as rasterio:
        raster = rasterio.open(path, driver="GTiff")
    with raster:
        return _read_values(raster, band, alphas, slices)


def _read_values(
    raster: "DatasetReader", band: int, alphas: list[int], slices: tuple[slice, ...]
) -> np.ndarray:
    rows, cols = (range(side)[part] for side, part in zip(raster.shape, slices, strict=True))
    window = (rows.start, rows.stop), (cols.start, cols.stop)
    read = lambda k, **options: raster.read(k, window=window, **options)[:: rows.step, :: cols.step]
    values = read(band, masked=True)
    # GDAL applies an alpha band only if it holds unsigned integers.
    for alpha in set(alphas) - {band}:
        values = np.ma.masked_where(read(alpha) == 0, values)
    return values


def _read_band(
    raster: "DatasetReader",
    band: int,
    dims: tuple[str, ...],
    alphas: list[int],
    slices: tuple[slice, ...],
    values: np.ndarray | None = None,
) -> Labelled:
    rows, cols = (range(side)[part] for side, part in zip(raster.shape, slices, strict=True))
    values = _read_values(raster, band, alphas, slices) if values is None else values
    attrs: dict[str, object] = {"nodata": raster.nodatavals[band - 1]}
    if (raster.scales[band - 1], raster.offsets[band - 1]) != (1, 0):
        attrs["scale_factor"] = np.float64(raster.scales[band - 1])
        attrs["add_offset"] = np.float64(raster.offsets[band - 1])
    if unit := raster.units[band - 1] or raster.tags(band).get("units"):
        attrs["units"] = unit
    transform, crs = Transform(*raster.transform[:6]), raster.crs
    coords = _coordinates(crs, transform, rows, cols)
    metadata = Metadata(attrs, coords, crs.to_wkt() if crs else None, transform.window(rows, cols))
    return Labelled(values, dims, raster.descriptions[band - 1] or f"band{band}", metadata)


def _require_all_cells(path: Path, size: int) -> None:
    """Check an ASCII grid, since GDAL reads text as zero and ignores numbers beyond the end."""
    count = 0
    with path.open(encoding="latin-1") as file:
        for line, text in enumerate(file, 1):
            cells = text.split()
            is_setting = len(cells) == 2 and cells[0][0].isalpha() and cells[0].lower() != "nan"
            if is_setting and not count:
                continue
            for cell in cells:
                if not is_number(cell) and cell.lower() != "nan":
                    raise ValueError(f"line {line}: {cell!r} is not a number")
            count += len(cells)
    if count != size:
        raise ValueError(f"its header promises {size:,} cells, and it holds {count:,}")


def require_map(grid: Grid) -> None:
    if grid.ndim != 2 or any(map(is_dates, grid.coordinates)):
        raise ValueError(
            f"a GeoTIFF holds one map, and this grid has the axes {', '.join(grid.axes)}; write "
            "NetCDF (.nc), or take one map with select="
        )
    is_placed = grid.metadata.transform or (
        grid.crs and {*grid.axes} <= grid.metadata.coords.keys()
    )
    if not is_placed and any(c.values.ndim == 2 for c in grid.metadata.coords.values()):
        raise ValueError("a GeoTIFF cannot hold a curvilinear grid; write NetCDF (.nc)")


class _Orientation(NamedTuple):
    """A GeoTIFF's transform, with the order and the directions of the axes that it needs."""

    transform: Transform
    order: tuple[int, int]
    directions: tuple[slice, ...]


def _orient(grid: Grid) -> _Orientation:
    require_map(grid)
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
    transform, order, directions = _orient(grid)
    bands = [np.transpose(layer.values, order)[directions] for layer in layers]
    crs = grid.crs or ("EPSG:4326" if _is_geographic(grid) else None)
    # With no side file, what cannot be stored in the GeoTIFF is seen to be lost.
    with _rasterio(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=2**28) as rasterio:
        profile = {"driver": "GTiff", "count": len(bands), "dtype": "float64", "nodata": np.nan}
        profile |= {"crs": crs, "transform": rasterio.Affine(*transform)}
        profile |= {"compress": "deflate", "interleave": "band", "BIGTIFF": "IF_SAFER"}
        with rasterio.MemoryFile() as memory:
            memory.open(height=1, width=1, **profile).close()
            with memory.open() as raster:
                if crs and not raster.crs:
                    raise ValueError(
                        "a GeoTIFF cannot hold this map projection; write NetCDF (.nc)"
                    )
        profile |= dict(zip(("height", "width"), bands[0].shape, strict=True))
        if is_chunked(bands[0]):
            from jaxlattice.tiles.schedulers import stream

            with replacing_file(path) as file:
                with rasterio.open(file, "w", tiled=True, **profile) as raster:
                    _describe_bands(raster, layers)
                    stream(bands, functools.partial(_write_window, raster), "writing")
                _require_all_blocks(rasterio, file)
            return
        with rasterio.MemoryFile() as memory:
            with memory.open(**profile) as raster:
                raster.write(np.stack(bands).astype(float, copy=False))
                _describe_bands(raster, layers)
            write_atomically(path, lambda file: file.write(memory.getbuffer()))


def _describe_bands(raster: "DatasetWriter", layers: list[Layer]) -> None:
    raster.descriptions = [layer.name for layer in layers]
    raster.units = [str(layer.attrs.get("units", "")) for layer in layers]
    raster.scales = [float(layer.attrs.get("scale_factor", 1)) for layer in layers]
    raster.offsets = [float(layer.attrs.get("add_offset", 0)) for layer in layers]


def _write_window(
    raster: "DatasetWriter", number: int, slices: tuple[slice, ...], values: np.ndarray
) -> None:
    raster.write(values, number + 1, tuple((axis.start, axis.stop) for axis in slices))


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
