"""Reading GeoTIFF and ESRI ASCII, through rasterio."""

import collections
import contextlib
import functools
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlattice.io.bands import find_stacks
from jaxlattice.io.selection import StoredArray, changed_since_opened
from jaxlattice.io.truncation import MOST_LINES, warn_if_last_number_is_cut
from jaxlattice.io.values import PACKING_OF_SLICES, is_number
from jaxlattice.labels.grid import (
    Coordinate,
    Metadata,
)
from jaxlattice.labels.labelled import Labelled
from jaxlattice.labels.projections import Transform
from jaxlattice.numerics.extras import require

if TYPE_CHECKING:
    from rasterio.crs import CRS
    from rasterio.io import DatasetReader

_OPENING = threading.Lock()


@contextlib.contextmanager
def using_rasterio(**settings: str | int) -> Iterator[ModuleType]:
    rasterio = require("rasterio", "io", "GeoTIFF or ESRI ASCII")
    with warnings.catch_warnings(), rasterio.Env(**settings):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.filterwarnings(
            "ignore", module="rasterio|affine", category=PendingDeprecationWarning
        )
        yield rasterio


@contextlib.contextmanager
def open_raster(path: Path, driver: str) -> Iterator[list[StoredArray]]:
    """Yield the bands, and then any cubes that they form.

    The driver is named, so that a file cannot point to another source.
    """
    with (
        using_rasterio(AAIGRID_DATATYPE="Float64") as rasterio,
        rasterio.open(path.resolve(), driver=driver) as raster,
    ):
        if not (is_tiff := driver == "GTiff"):
            _require_all_cells(path, raster.height * raster.width)
        transform = Transform(*raster.transform[:6])
        dims = ("row", "col") if transform.is_rotated else ("y", "x")
        alphas = [k for k, use in enumerate(raster.colorinterp, 1) if use.name == "alpha"]
        rows, cols = map(range, raster.shape)
        reopen = functools.partial(_read_again, path.resolve(), _storage(raster))
        coordinate = lambda dim: _coordinates(raster.crs, transform, rows, cols).get(dim)

        def stored(
            name: str, bands: int | list[int], first: Coordinate | None = None
        ) -> StoredArray:
            """Return one band, or a list of them as a cube with the coordinate `first`."""
            source, lead = _Source(bands, alphas), () if first is None else first.dims
            return StoredArray(
                name=name,
                dims=(*lead, *dims),
                shape=(*np.shape(bands), *raster.shape),
                coordinate=lambda dim: first if dim in lead else coordinate(dim),
                load=functools.partial(_load, raster, source, name, (*lead, *dims), first),
                is_auxiliary=lambda: bands in alphas,
                read=functools.partial(reopen, source) if is_tiff else None,
                stored_chunks=(*(1 for _ in lead), *raster.block_shapes[0]),
            )

        names = raster.descriptions
        stacks = find_stacks(names, list(map(raster.tags, raster.indexes)), raster.tags())
        maps = [stored(name or f"band{band}", band) for band, name in enumerate(names, 1)]
        yield [*maps, *(stored(*stack) for stack in stacks if stack.name not in names)]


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


class _Source(NamedTuple):
    """A band or a list of bands, and the alpha bands that mask them."""

    bands: int | list[int]
    alphas: list[int]


def _storage(raster: "DatasetReader") -> str:
    """Return what gives the stored numbers their meaning."""
    return str([raster.shape, raster.dtypes, raster.scales, raster.offsets, raster.nodatavals])


def _read_again(path: Path, storage: str, source: _Source, slices: tuple[slice, ...]) -> np.ndarray:
    # The filters of warnings are the whole process's.
    with _OPENING, using_rasterio() as rasterio:
        raster = rasterio.open(path, driver="GTiff")
    with raster:
        if _storage(raster) != storage:
            raise changed_since_opened(path)
        return _read_values(raster, source, slices)


def _read_values(raster: "DatasetReader", source: _Source, slices: tuple[slice, ...]) -> np.ndarray:
    rows, cols = (range(side)[part] for side, part in zip(raster.shape, slices[-2:], strict=True))
    window = (rows.start, rows.stop), (cols.start, cols.stop)
    steps = ..., slice(None, None, rows.step), slice(None, None, cols.step)
    read = lambda bands, **options: raster.read(bands, window=window, **options)[steps]
    bands = source.bands if isinstance(source.bands, int) else source.bands[slices[0]]
    try:
        values = read(bands, masked=True)
    except OSError as error:
        # rasterio's own message only says that the read failed.
        cause = error.__cause__ or error
        raise type(error)(f"{raster.name} is damaged or cut short ({cause})") from None
    # GDAL applies an alpha band only if it holds unsigned integers.
    for alpha in source.alphas:
        if alpha != bands:
            values = np.ma.masked_where(np.broadcast_to(read(alpha) == 0, values.shape), values)
    return values


def _load(
    raster: "DatasetReader",
    source: _Source,
    name: str,
    dims: tuple[str, ...],
    first: Coordinate | None,
    slices: tuple[slice, ...],
    values: np.ndarray | None = None,
) -> Labelled:
    rows, cols = (range(side)[part] for side, part in zip(raster.shape, slices[-2:], strict=True))
    values = _read_values(raster, source, slices) if values is None else values
    bands = np.ravel(source.bands)
    band = int(bands[0])
    attrs: dict[str, object] = {"nodata": raster.nodatavals[band - 1]}
    scales, offsets = (np.take(numbers, bands - 1) for numbers in (raster.scales, raster.offsets))
    is_packed_alike = not (np.ptp(scales) or np.ptp(offsets))
    if is_packed_alike and (scales[0], offsets[0]) != (1, 0):
        attrs |= {"scale_factor": scales[0], "add_offset": offsets[0]}
    if unit := raster.units[band - 1] or raster.tags(band).get("units"):
        attrs["units"] = unit
    transform, crs = Transform(*raster.transform[:6]), raster.crs
    coords = _coordinates(crs, transform, rows, cols)
    if first is not None:
        coords[dims[0]] = first._replace(values=first.values[slices[0]])
    if not is_packed_alike:
        for key, numbers in zip(PACKING_OF_SLICES, (scales, offsets), strict=True):
            coords[key] = Coordinate(dims[:1], numbers[slices[0]])
    metadata = Metadata(attrs, coords, crs.to_wkt() if crs else None, transform.window(rows, cols))
    return Labelled(values, dims, name, metadata)


def _require_all_cells(path: Path, size: int) -> None:
    """Check an ASCII grid, since GDAL reads text as zero and ignores numbers beyond the end."""
    count, last_lines = 0, collections.deque[str](maxlen=MOST_LINES)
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
            last_lines.append(text[-40:])
    if count != size:
        raise ValueError(f"its header promises {size:,} cells, and it holds {count:,}")
    warn_if_last_number_is_cut(list(last_lines), " ")
