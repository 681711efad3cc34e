"""What NetCDF needs beyond xarray: one thread at a time, and writing chunk by chunk."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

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
