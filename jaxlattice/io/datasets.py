"""NetCDF and Zarr, through xarray."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlattice.io.selection import StoredArray, is_coordinate
from jaxlattice.labels.grid import GRID_MAPPING, Coordinate, Grid, Layer, as_dataset
from jaxlattice.labels.labelled import Labelled
from jaxlattice.labels.sources import from_xarray
from jaxlattice.lattice.boxes import fitting_sides
from jaxlattice.numerics.chunks import is_chunked
from jaxlattice.numerics.extras import require
from jaxlattice.numerics.files import replacing_file, replacing_folder

if TYPE_CHECKING:
    import netCDF4
    import xarray

ENGINES = {"netcdf4": ("netCDF4", "NetCDF"), "zarr": ("zarr", "Zarr")}
# The most cells in a chunk of a file that is written.
_STORED_CELLS = 2**21


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def require_engine(engine: str) -> None:
    """Say how to install xarray or this engine of it, if either is absent."""
    module, name = ENGINES[engine]
    require(module, "io", name)
    require("xarray", "io", name)


@contextlib.contextmanager
def open_dataset(path: Path, engine: str) -> Iterator[list[StoredArray]]:
    """Yield the variables of all groups, as they are stored."""
    require_engine(engine)
    import xarray

    # Indexes would load every coordinate before the size is known.
    options = {"decode_times": False, "decode_timedelta": False, "create_default_indexes": False}
    options |= {"consolidated": False} if engine == "zarr" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        groups = xarray.open_groups(path.resolve(), engine=engine, mask_and_scale=False, **options)
    try:
        yield [
            _stored(groups, PurePosixPath("/", group), str(name), engine)
            for group, dataset in groups.items()
            for name in dataset.data_vars
            if not str(name).endswith(("bnds", "bounds"))
        ]
    finally:
        for dataset in groups.values():
            dataset.close()


def _stored(
    groups: dict[str, "xarray.Dataset"], group: PurePosixPath, name: str, engine: str
) -> StoredArray:
    import xarray

    # A variable sees those of the groups around it.
    around = [groups[str(key)] for key in (group, *group.parents) if str(key) in groups]
    array = around[0][name]
    find = lambda key: next((d.variables[key] for d in around if key in d.variables), None)
    coords = {key: coordinate.variable for key, coordinate in array.coords.items()}
    for key in *array.dims, str(array.attrs.get("grid_mapping")).partition(":")[0]:
        found = find(key)
        if found is not None and found.sizes.items() <= array.sizes.items():
            coords.setdefault(key, found)
    attrs = dict(array.attrs)
    gdal_crs = attrs.pop("_CRS", None)
    if isinstance(gdal_crs, dict) and "wkt" in gdal_crs and "grid_mapping" not in attrs:
        coords[GRID_MAPPING] = xarray.Variable((), 0, {"crs_wkt": gdal_crs["wkt"]})
    if engine == "netcdf4" and array.dtype.kind in "iuf" and array.dtype.itemsize > 1:
        # A cell that was never written has the library's default.
        defaults = require("netCDF4", "io", "NetCDF").default_fillvals
        attrs.setdefault("_FillValue", defaults[array.dtype.str[1:]])

    def coordinate(dim: str) -> Coordinate | None:
        if dim not in coords or coords[dim].dims != (dim,):
            return None
        decoded = _decoded(coords[dim])
        return Coordinate((dim,), decoded.to_numpy(), decoded.attrs)

    def load(slices: tuple[slice, ...], values: np.ndarray | None = None) -> Labelled:
        window = dict(zip(array.dims, slices, strict=True))
        part = lambda variable: variable.isel(window, missing_dims="ignore")
        labels = {key: _decoded(part(variable)) for key, variable in coords.items()}
        values = _read(array.variable, slices) if values is None else values
        found = from_xarray(xarray.DataArray(values, labels, array.dims, name, attrs))
        if (transform := found.metadata.transform) and len(slices) > 1:
            rows, cols = (range(array.shape[axis])[slices[axis]] for axis in (-2, -1))
            metadata = found.metadata._replace(transform=transform.window(rows, cols))
            found = found._replace(metadata=metadata)
        return found

    full_name = str(group / name).lstrip("/")
    stored = StoredArray(full_name, tuple(map(str, array.dims)), array.shape, coordinate, load)
    return stored._replace(
        is_auxiliary=lambda: is_coordinate(stored),
        read=functools.partial(_read, array.variable),
        stored_chunks=array.encoding.get("chunksizes") or array.encoding.get("chunks"),
    )


def _read(variable: "xarray.Variable", slices: tuple[slice, ...]) -> np.ndarray:
    # xarray opens the file again if it must, and locks what is not safe among threads.
    return variable[slices].to_numpy()


def _decoded(variable: "xarray.Variable") -> "xarray.Variable":
    """Return a coordinate unpacked, and as dates unless its units, such as months, have none."""
    import xarray

    dataset = xarray.Dataset({"coordinate of the field": variable.to_base_variable()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        try:
            dataset = xarray.decode_cf(dataset, decode_timedelta=False).load()
        except (ValueError, OverflowError):
            dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    return next(iter(dataset.variables.values()))


def write_dataset(path: Path, grid: Grid, layers: list[Layer], engine: str) -> None:
    import xarray

    dataset = as_dataset(grid, layers)
    legal = lambda name: re.sub(r"^\W|[/\x00-\x1f]", "_", name.strip())
    names = {*dataset.variables, *dataset.dims}
    dataset = dataset.rename({name: legal(name) for name in names if legal(name) != name})
    dataset.attrs["Conventions"] = "CF-1.8"
    for name, variable in dataset.variables.items():
        variable.attrs = {k: v for k, v in variable.attrs.items() if _is_storable(v)}
        if name in dataset.coords:
            variable.encoding["_FillValue"] = None
        elif GRID_MAPPING in dataset.coords:
            variable.encoding["grid_mapping"] = GRID_MAPPING
            if engine == "zarr" and grid.crs:
                # GDAL looks for a Zarr array's projection here alone.
                variable.attrs["_CRS"] = {"wkt": grid.crs}
    with warnings.catch_warnings():
        # xarray says so when a skipped time needs a finer unit or type, and then chooses one.
        warnings.filterwarnings("ignore", "Times can't be serialized|Variable .* has datetime type")
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        chunked = [name for name, variable in dataset.variables.items() if is_chunked(variable)]
        if engine == "zarr":
            with replacing_folder(path) as folder:
                _write_zarr(folder, dataset, chunked)
        else:
            with replacing_file(path) as file:
                dataset.drop_vars(chunked).to_netcdf(file, engine=engine)
                if chunked:
                    _add_to_netcdf(file, dataset, chunked)


def _write_zarr(folder: Path, dataset: "xarray.Dataset", chunked: list[str]) -> None:
    """Write a store from this process alone, so a worker that dies or lingers spoils nothing."""
    arrays = [dataset[name].data for name in chunked]
    for name, array in zip(chunked, arrays, strict=True):
        dataset[name].encoding["chunks"] = fitting_sides(array.chunksize, _STORED_CELLS)
    options = {"compute": False, "safe_chunks": False} if chunked else {}
    dataset.to_zarr(folder, mode="w", zarr_format=2, consolidated=True, **options)
    if chunked:
        from jaxlattice.tiles.schedulers import stream

        group = require("zarr", "io", "Zarr").open_group(folder, mode="r+")
        targets = [group[name] for name in chunked]
        write = lambda number, slices, values: targets[number].__setitem__(slices, values)
        stream(arrays, write, "writing")


def _add_to_netcdf(file: Path, dataset: "xarray.Dataset", chunked: list[str]) -> None:
    from jaxlattice.tiles.schedulers import stream

    # HDF5 is not safe among threads, and Dask's may be reading another file under this lock.
    lock = require("xarray.backends.netCDF4_", "io", "NetCDF").NETCDF4_PYTHON_LOCK
    others = [name for name in dataset.coords if name not in (*dataset.dims, GRID_MAPPING)]
    with lock:
        store = require("netCDF4", "io", "NetCDF").Dataset(file, "a")

    def create(name: str) -> "netCDF4.Variable":
        variable, is_layer = dataset.variables[name], name in dataset.data_vars
        for dim in variable.sizes.keys() - store.dimensions.keys():
            store.createDimension(dim, variable.sizes[dim])
        sides = fitting_sides(variable.data.chunksize, _STORED_CELLS)
        blank = np.nan if is_layer else None
        target = store.createVariable(
            name, variable.dtype, variable.dims, fill_value=blank, chunksizes=sides
        )
        target.set_auto_maskandscale(False)
        links = {
            "coordinates": " ".join(others),
            "grid_mapping": variable.encoding.get("grid_mapping"),
        }
        target.setncatts(variable.attrs | {k: v for k, v in links.items() if v and is_layer})
        return target

    def write(number: int, slices: tuple[slice, ...], values: np.ndarray) -> None:
        with lock:
            targets[number][slices] = values

    try:
        with lock:
            targets = list(map(create, chunked))
            if "coordinates" in store.ncattrs():
                store.delncattr("coordinates")
        stream([dataset[name].data for name in chunked], write, "writing")
    finally:
        with lock:
            store.close()


def _is_storable(value: Any) -> bool:
    return isinstance(value, str) or (np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iufU")
