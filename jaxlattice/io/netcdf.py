"""What NetCDF needs beyond xarray: one thread at a time, and writing chunk by chunk."""

import contextlib
import functools
import mmap
import threading
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import numpy as np

from jaxlattice.io.selection import changed_since_opened
from jaxlattice.labels.grid import GRID_MAPPING
from jaxlattice.lattice.boxes import fitting_sides
from jaxlattice.numerics.chunks import STORED_CELLS
from jaxlattice.numerics.extras import require
from jaxlattice.numerics.signals import uninterrupted

if TYPE_CHECKING:
    import netCDF4
    import xarray

_THIS_THREAD = threading.local()


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """Be the only user of netCDF-C and HDF5, which crash if two threads enter them.

    xarray has a lock for that, but takes it only for values and not for a file's description. So
    it is held here throughout, and xarray has to be given `lock=False`.
    """
    if getattr(_THIS_THREAD, "has_lock", False):
        yield
        return
    with uninterrupted(), require("xarray.backends.netCDF4_", "io", "NetCDF").NETCDF4_PYTHON_LOCK:
        _THIS_THREAD.has_lock = True
        try:
            yield
        finally:
            _THIS_THREAD.has_lock = False


@contextlib.contextmanager
def opened(path: Path) -> Iterator["netCDF4.Dataset"]:
    """Open a file for reading, and hold the lock meanwhile.

    HDF5 shares a file among all who have it open. If one of them reads strings and closes it, the
    next to open it crashes. So a file with strings is mapped, which HDF5 takes for another file.
    """
    netcdf4 = require("netCDF4", "io", "NetCDF")
    with exclusive():
        with netcdf4.Dataset(path) as root:
            variables = (v for group in all_groups(root) for v in group.variables.values())
            if not any(variable.dtype is str for variable in variables):
                yield root
                return
        with path.open("rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        with netcdf4.Dataset(path, memory=mapped) as root:
            yield root


def all_groups(group: "netCDF4.Dataset") -> list["netCDF4.Dataset"]:
    return [group, *(found for inner in group.groups.values() for found in all_groups(inner))]


def part_reader(
    path: Path, variable: "netCDF4.Variable", name: PurePosixPath
) -> Callable[[tuple[slice, ...]], np.ndarray]:
    """Return a function that reads parts of a numeric variable, in any process and at any time."""
    return functools.partial(_read_part, path, name, _storage(variable))


def _storage(variable: "netCDF4.Variable") -> str:
    """Return what gives the stored numbers their meaning. More records may have come since."""
    keys = "scale_factor", "add_offset", "_FillValue", "missing_value"
    return str([variable.dtype, variable.shape[1:], *(getattr(variable, k, None) for k in keys)])


def _read_part(
    path: Path, name: PurePosixPath, storage: str, slices: tuple[slice, ...]
) -> np.ndarray:
    # A file that stayed open would be closed by the collector, without the lock.
    with exclusive(), require("netCDF4", "io", "NetCDF").Dataset(path) as root:
        variable = root[str(name)]
        if _storage(variable) != storage:
            raise changed_since_opened(path)
        variable.set_auto_maskandscale(False)
        values = np.asarray(variable[slices])
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def write_netcdf(file: Path, dataset: "xarray.Dataset", chunked: list[str]) -> None:
    """Write a dataset, whose `chunked` variables are computed chunk by chunk."""
    import xarray

    with exclusive(), xarray.backends.NetCDF4DataStore.open(file, "w", lock=False) as store:
        dataset.drop_vars(chunked).dump_to_store(store)
    if chunked:
        from jaxlattice.tiles.schedulers import stream

        with _appending(file, dataset, chunked) as write:
            stream([dataset[name].data for name in chunked], write, "writing")


@contextlib.contextmanager
def _appending(
    file: Path, dataset: "xarray.Dataset", names: list[str]
) -> Iterator[Callable[[int, tuple[slice, ...], np.ndarray], None]]:
    """Add empty variables to a file, and yield the function that writes a chunk of one."""

    def write(number: int, slices: tuple[slice, ...], values: np.ndarray) -> None:
        with exclusive():
            targets[number][slices] = values

    with contextlib.ExitStack() as stack:
        with exclusive():
            store = require("netCDF4", "io", "NetCDF").Dataset(file, "a")
            stack.callback(exclusive()(store.close))
            targets = [_create(store, dataset, name) for name in names]
            if "coordinates" in store.ncattrs():
                store.delncattr("coordinates")
        yield write


def _create(store: "netCDF4.Dataset", dataset: "xarray.Dataset", name: str) -> "netCDF4.Variable":
    variable, is_layer = dataset.variables[name], name in dataset.data_vars
    for dim in variable.sizes.keys() - store.dimensions.keys():
        store.createDimension(dim, variable.sizes[dim])
    sides = fitting_sides(variable.data.chunksize, STORED_CELLS)
    blank = np.nan if is_layer else None
    target = store.createVariable(
        name, variable.dtype, variable.dims, fill_value=blank, chunksizes=sides
    )
    target.set_auto_maskandscale(False)
    others = [key for key in dataset.coords if key not in (*dataset.dims, GRID_MAPPING)]
    links = {"coordinates": " ".join(others), "grid_mapping": variable.encoding.get("grid_mapping")}
    target.setncatts(variable.attrs | {k: v for k, v in links.items() if v and is_layer})
    return target
