"""Files that hold arrays: NumPy's, NetCDF, GeoTIFF and ESRI ASCII."""

import math
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxlattice.io.cells import is_number
from jaxlattice.io.coordinates import axis_rank, labelled_grid
from jaxlattice.io.grid import Grid, choose_name, require_size
from jaxlattice.lattice.field import as_real_array
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.extras import require


def _choose(value: Any, shapes: dict[str, Shape], kind: str) -> str:
    """Return the name of the array asked for, or of the only one with the most axes."""
    names = list(shapes)
    if value is None:
        most = max(map(len, shapes.values()), default=0)
        names = [name for name in names if len(shapes[name]) == most]
        names = [name for name in names if axis_rank(name) is None] or names
        if len(names) != 1:
            raise ValueError(
                f"it holds {len(names)} fields ({', '.join(names)}); name one with value="
            )
    name = names[0 if value is None else choose_name(str(value), names, kind)]
    require_size(shapes[name])
    if not shapes[name] or not math.prod(shapes[name]):
        raise ValueError(f"{name} has shape {shapes[name]}, and is no field")
    return name


def _header_shape(file: IO[bytes]) -> Shape:
    major, _ = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    return read(file)[0]


def _read_array(file: IO[bytes]) -> np.ndarray:
    try:
        return np.lib.format.read_array(file, allow_pickle=False)
    except ValueError as error:
        if "pickle" in str(error):
            raise ValueError(
                "it holds Python objects, and no pickle is ever loaded; save an array of numbers"
            ) from None
        raise


def read_npy(path: Path, value: Any) -> Grid:
    if value is not None:
        raise ValueError("a .npy file holds one array with no name; leave value= out")
    with path.open("rb") as file:
        _choose(None, {"the array": _header_shape(file)}, "array")
        file.seek(0)
        values = as_real_array(_read_array(file), "the array")
    return labelled_grid(values, [(f"axis{axis}", None) for axis in range(values.ndim)], "value")


def read_npz(path: Path, value: Any) -> Grid:
    """A vector with the name of a coordinate and the length of an axis labels that axis."""
    with zipfile.ZipFile(path) as archive:

        def read(name: str, reader: Any) -> Any:
            with archive.open(f"{name}.npy") as file:
                return reader(file)

        shapes = {
            n[:-4]: read(n[:-4], _header_shape) for n in archive.namelist() if n.endswith(".npy")
        }
        name = _choose(value, shapes, "array")
        vectors = [
            n for n in shapes if n != name and len(shapes[n]) == 1 and axis_rank(n) is not None
        ]
        vectors.sort(key=lambda n: axis_rank(n) or 0)
        labels: list[tuple[str, Any]] = []
        for axis, side in enumerate(shapes[name]):
            match = next((n for n in vectors if shapes[n] == (side,)), None)
            vectors = [n for n in vectors if n != match]
            labels.append((match, read(match, _read_array)) if match else (f"axis{axis}", None))
        return labelled_grid(as_real_array(read(name, _read_array), name), labels, name)


def read_netcdf(path: Path, value: Any) -> Grid:
    xarray, netcdf = (require(module, "io", "reading NetCDF") for module in ("xarray", "netCDF4"))
    # Indexes would load every coordinate before the size is known.
    options = {"decode_timedelta": False, "create_default_indexes": False}
    with xarray.open_dataset(path.resolve(), engine="netcdf4", **options) as dataset:
        name = _choose(
            value,
            {
                str(n): a.shape
                for n, a in dataset.data_vars.items()
                if not str(n).endswith(("bnds", "bounds"))
            },
            "variable",
        )
        array = dataset[name].squeeze()
        labels = [
            (str(d), _netcdf_labels(array[d].to_numpy()) if d in array.coords else None)
            for d in array.dims
        ]
    # netCDF4 also masks the default fill value and the valid range, which xarray does not.
    with netcdf.Dataset(path.resolve()) as dataset:
        values = as_real_array(dataset[name][...], name).reshape(array.shape)
    return labelled_grid(values, labels, name)


def _netcdf_labels(labels: np.ndarray) -> np.ndarray | None:
    """Labels that are text, or dates of a model's calendar, only count the cells."""
    return labels if labels.dtype.kind in "iufM" else None


def read_raster(path: Path, value: Any, driver: str) -> Grid:
    """Read one band. The driver is named, so that a file cannot point to another source."""
    rasterio = require("rasterio", "io", "reading GeoTIFF or ESRI ASCII")
    with warnings.catch_warnings(), rasterio.Env(AAIGRID_DATATYPE="Float64"):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.filterwarnings(
            "ignore", module="rasterio|affine", category=PendingDeprecationWarning
        )
        with rasterio.open(path.resolve(), driver=driver) as raster:
            names = [text or f"band{number}" for number, text in enumerate(raster.descriptions, 1)]
            if str(value).isdigit() and 1 <= int(value) <= len(names):
                value = names[int(value) - 1]
            band = names.index(_choose(value, dict.fromkeys(names, raster.shape), "band"))
            values = as_real_array(raster.read(band + 1, masked=True), names[band])
            values, shift = values * raster.scales[band] + raster.offsets[band], raster.transform
    if driver == "AAIGrid":
        _require_all_cells(path, values.size)
    if shift.b or shift.d:
        raise ValueError(
            "the raster is rotated, so its axes have no coordinates of their own; warp it north up"
        )
    rows, columns = (np.arange(side) + 0.5 for side in values.shape)
    return labelled_grid(
        values, [("y", shift.f + shift.e * rows), ("x", shift.c + shift.a * columns)], names[band]
    )


def _require_all_cells(path: Path, size: int) -> None:
    """GDAL reads text in an ASCII grid as zero, and ignores numbers beyond the last cell."""
    count = 0
    with path.open(encoding="latin-1") as file:
        for line, text in enumerate(file, 1):
            cells = text.split()
            if (
                not count
                and len(cells) == 2
                and cells[0][0].isalpha()
                and cells[0].lower() != "nan"
            ):
                continue
            for cell in cells:
                if not is_number(cell) and cell.lower() != "nan":
                    raise ValueError(f"line {line}: {cell!r} is not a number")
            count += len(cells)
    if count != size:
        raise ValueError(f"its header promises {size:,} cells, and it holds {count:,}")
