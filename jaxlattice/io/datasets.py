"""NetCDF and Zarr, through xarray."""

import contextlib
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlattice.io import netcdf, stores
from jaxlattice.io.selection import StoredArray, is_coordinate
from jaxlattice.labels.grid import GRID_MAPPING, Coordinate, Grid, Layer, as_dataset
from jaxlattice.labels.labelled import Labelled, declared_codes
from jaxlattice.labels.sources import from_xarray
from jaxlattice.numerics.chunks import is_chunked
from jaxlattice.numerics.extras import require
from jaxlattice.numerics.files import replacing_file, replacing_folder

if TYPE_CHECKING:
    import netCDF4
    import xarray
    import zarr

ENGINES = {"netcdf4": ("netCDF4", "NetCDF"), "zarr": ("zarr", "Zarr")}
# Values come as they are stored. Indexes would load every coordinate before the size is known.
_AS_STORED = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "create_default_indexes": False,
}

Read = Callable[[tuple[slice, ...]], np.ndarray]


def require_engine(engine: str) -> None:
    """Say how to install xarray or this engine of it, if either is absent."""
    module, name = ENGINES[engine]
    require(module, "io", name)
    require("xarray", "io", name)


@contextlib.contextmanager
def open_netcdf(path: Path) -> Iterator[list[StoredArray]]:
    """Yield the variables of all groups, as they are stored."""
    require_engine("netcdf4")
    import netCDF4
    import xarray

    def stored(around: list["xarray.Dataset"], full_name: PurePosixPath) -> StoredArray:
        variable = around[0].variables[full_name.name]
        is_numeric = variable.dtype.kind in "iuf"
        if is_numeric and variable.dtype.itemsize > 1:
            # A cell that was never written has the library's default.
            blank = netCDF4.default_fillvals[variable.dtype.str[1:]]
            variable.attrs.setdefault("_FillValue", blank)
        array = _stored(around, full_name, lambda slices: variable[slices].to_numpy())
        reader = netcdf.part_reader(path, root[str(full_name)], full_name) if is_numeric else None
        return array._replace(read=reader)

    def dataset(group: "netCDF4.Dataset") -> "xarray.Dataset":
        # With a file's own manager, xarray would take the lock that is held already.
        manager = xarray.backends.DummyFileManager(root)
        store = xarray.backends.NetCDF4DataStore(manager, group.path, lock=False)
        with _quietly():
            return xarray.open_dataset(store, **_AS_STORED)

    with netcdf.opened(path := path.resolve()) as root:
        groups = {group.path: dataset(group) for group in netcdf.all_groups(root)}
        yield list(itertools.starmap(stored, _variables(groups)))


@contextlib.contextmanager
def open_zarr(path: Path) -> Iterator[list[StoredArray]]:
    """Yield the arrays of all groups, or the one array that the folder is."""
    require_engine("zarr")
    import xarray

    root = stores.open_node(path := path.resolve())
    if stores.is_array(root):
        yield [_lone_array(path, root)]
        return
    try:
        with _quietly():
            groups = xarray.open_groups(path, engine="zarr", consolidated=False, **_AS_STORED)
    except KeyError:
        # xarray opens no store in which some array has no names for its axes.
        stores.require_attributes(path)
        yield _unnamed_arrays(path, PurePosixPath("/"))
    else:
        array_at = lambda name: stores.open_node(path / name.relative_to("/"))
        yield [_of_zarr(around, name, array_at(name)) for around, name in _variables(groups)]


def _lone_array(path: Path, array: "zarr.Array") -> StoredArray:
    """Return an array with the coordinates beside it, if it lies in a group."""
    name = path.name.removesuffix(".zarr")
    stores.require_attributes(path.parent)
    arrays = stores.arrays_in(path.parent) if stores.is_zarr(path.parent) else {}
    dataset = stores.describe_array(arrays | {name: array}, name)
    return _of_zarr([dataset], PurePosixPath("/", name), array)


def _unnamed_arrays(path: Path, group: PurePosixPath) -> list[StoredArray]:
    arrays = stores.arrays_in(path)
    datasets = {name: stores.describe_array(arrays, name) for name in arrays}
    coords = {key for dataset in datasets.values() for key in dataset.coords}
    found = [
        _of_zarr([datasets[name]], group / name, arrays[name])
        for name in arrays
        if name not in coords and name in datasets[name].data_vars
    ]
    for inner in sorted(filter(stores.is_zarr, path.iterdir())):
        found += [] if inner.name in arrays else _unnamed_arrays(inner, group / inner.name)
    return found


def _of_zarr(
    around: list["xarray.Dataset"], full_name: PurePosixPath, array: "zarr.Array"
) -> StoredArray:
    variable = around[0].variables[full_name.name]
    # xarray makes text of an array of characters, which then has an axis less.
    values = array if variable.shape == array.shape else variable
    stored = _stored(around, full_name, functools.partial(stores.read_part, values))

    def load(*arguments: Any) -> Labelled:
        stores.warn_of_absent_chunks(array, declared_codes(variable.attrs))
        return stored.load(*arguments)

    return stored._replace(load=load)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    import xarray

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        yield


def _variables(
    groups: dict[str, "xarray.Dataset"],
) -> Iterator[tuple[list["xarray.Dataset"], PurePosixPath]]:
    """Yield the groups around each variable, from the inside out, and its full name."""
    for key, dataset in groups.items():
        group = PurePosixPath("/", key)
        around = [groups[str(name)] for name in (group, *group.parents) if str(name) in groups]
        for name in map(str, dataset.data_vars):
            if not name.endswith(("bnds", "bounds")):
                yield around, group / name


def _stored(around: list["xarray.Dataset"], full_name: PurePosixPath, read: Read) -> StoredArray:
    """Return a variable of the first of these groups. It sees the coordinates of all."""
    import xarray

    name = full_name.name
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

    def coordinate(dim: str) -> Coordinate | None:
        if dim not in coords or coords[dim].dims != (dim,):
            return None
        decoded = decode_coordinate(coords[dim])
        return Coordinate((dim,), decoded.to_numpy(), decoded.attrs)

    def load(slices: tuple[slice, ...], values: np.ndarray | None = None) -> Labelled:
        window = dict(zip(array.dims, slices, strict=True))
        part = lambda variable: variable.isel(window, missing_dims="ignore")
        labels = {key: decode_coordinate(part(variable)) for key, variable in coords.items()}
        values = read(slices) if values is None else values
        found = from_xarray(xarray.DataArray(values, labels, array.dims, name, attrs))
        if (transform := found.metadata.transform) and len(slices) > 1:
            rows, cols = (range(array.shape[axis])[slices[axis]] for axis in (-2, -1))
            metadata = found.metadata._replace(transform=transform.window(rows, cols))
            found = found._replace(metadata=metadata)
        return found

    dims = tuple(map(str, array.dims))
    stored = StoredArray(str(full_name).lstrip("/"), dims, array.shape, coordinate, load)
    return stored._replace(
        is_auxiliary=lambda: is_coordinate(stored),
        read=read,
        stored_chunks=array.encoding.get("chunksizes") or array.encoding.get("chunks"),
    )


def decode_coordinate(variable: "xarray.Variable") -> "xarray.Variable":
    """Return a coordinate unpacked, and as dates unless its units, such as months, have none."""
    import xarray

    dataset = xarray.Dataset({"coordinate of the field": variable.to_base_variable()})
    with _quietly():
        try:
            dataset = xarray.decode_cf(dataset, decode_timedelta=False).load()
        except (ValueError, OverflowError):
            dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    return next(iter(dataset.variables.values()))


def legal_name(name: str) -> str:
    return re.sub(r"^\W|[/\x00-\x1f]", "_", name.strip())


def write_dataset(path: Path, grid: Grid, layers: list[Layer], engine: str) -> None:
    dataset = as_dataset(grid, layers)
    names = {*dataset.variables, *dataset.dims}
    dataset = dataset.rename({name: legal_name(name) for name in names if legal_name(name) != name})
    # This is the first version with 64-bit and unsigned integers, which coordinates may be.
    dataset.attrs["Conventions"] = "CF-1.9"
    for name, variable in dataset.variables.items():
        variable.attrs = {k: v for k, v in variable.attrs.items() if _is_storable(v)}
        if name in dataset.coords:
            variable.encoding["_FillValue"] = None
        elif GRID_MAPPING in dataset.coords:
            variable.encoding["grid_mapping"] = GRID_MAPPING
            if engine == "zarr" and grid.crs:
                # GDAL looks for a Zarr array's projection here alone.
                variable.attrs["_CRS"] = {"wkt": grid.crs}
    chunked = [name for name, variable in dataset.variables.items() if is_chunked(variable)]
    with _quietly():
        # xarray says so when a skipped time needs a finer unit or type, and then chooses one.
        warnings.filterwarnings("ignore", "Times can't be serialized|Variable .* has datetime type")
        if engine == "zarr":
            stores.require_replaceable(path, list(dataset.variables))
            with replacing_folder(path) as folder:
                stores.write_store(folder, dataset, chunked)
        else:
            with replacing_file(path) as file:
                netcdf.write_netcdf(file, dataset, chunked)


def _is_storable(value: Any) -> bool:
    return isinstance(value, str) or (np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iufU")
