"""NetCDF and Zarr, through xarray."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from jaxlattice.io.arrays import is_coordinate
from jaxlattice.io.selection import Stored
from jaxlattice.lattice.grid import GRID_MAPPING, Coordinate, Grid, Layer, as_dataset
from jaxlattice.lattice.labelled import Labelled
from jaxlattice.lattice.sources import from_xarray
from jaxlattice.numerics.extras import require
from jaxlattice.numerics.files import replacing_file, replacing_folder

ENGINES = {"netcdf4": ("netCDF4", "NetCDF"), "zarr": ("zarr", "Zarr")}


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def require_engine(engine: str) -> Any:
    """Return xarray, once it is sure to have this engine."""
    module, name = ENGINES[engine]
    require(module, "io", name)
    return require("xarray", "io", name)


@contextlib.contextmanager
def open_dataset(path: Path, engine: str) -> Iterator[list[Stored]]:
    """Yield the variables of all groups, as they are stored."""
    xarray = require_engine(engine)
    # Indexes would load every coordinate before the size is known.
    options = {"decode_times": False, "decode_timedelta": False, "create_default_indexes": False}
    options |= {"consolidated": False} if engine == "zarr" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        groups = xarray.open_groups(path.resolve(), engine=engine, mask_and_scale=False, **options)
    try:
        yield [
            _stored(xarray, groups, PurePosixPath("/", group), str(name), engine)
            for group, dataset in groups.items()
            for name in dataset.data_vars
            if not str(name).endswith(("bnds", "bounds"))
        ]
    finally:
        for dataset in groups.values():
            dataset.close()


def _stored(
    xarray: Any, groups: dict[str, Any], group: PurePosixPath, name: str, engine: str
) -> Stored:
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
    if (
        isinstance(own := attrs.pop("_CRS", None), dict)
        and "wkt" in own
        and "grid_mapping" not in attrs
    ):
        coords[GRID_MAPPING] = xarray.Variable((), 0, {"crs_wkt": own["wkt"]})
    if engine == "netcdf4" and array.dtype.kind in "iuf" and array.dtype.itemsize > 1:
        # A cell that was never written has the library's default.
        defaults = require("netCDF4", "io", "NetCDF").default_fillvals
        attrs.setdefault("_FillValue", defaults[array.dtype.str[1:]])

    def coordinate(dim: str) -> Coordinate | None:
        if dim not in coords or coords[dim].dims != (dim,):
            return None
        own = _decoded(xarray, coords[dim])
        return Coordinate((dim,), own.to_numpy(), own.attrs)

    def load(slices: tuple[slice, ...]) -> Labelled:
        window = dict(zip(array.dims, slices, strict=True))
        part = lambda variable: variable.isel(window, missing_dims="ignore")
        labels = {key: _decoded(xarray, part(variable)) for key, variable in coords.items()}
        values = part(array.variable).to_numpy()
        found = from_xarray(xarray.DataArray(values, labels, array.dims, name, attrs))
        if (transform := found.metadata.transform) and len(slices) > 1:
            spans = (
                range(side)[part] for side, part in zip(array.shape[-2:], slices[-2:], strict=True)
            )
            found = found._replace(
                metadata=found.metadata._replace(transform=transform.window(*spans))
            )
        return found

    full_name = str(group / name).lstrip("/")
    stored = Stored(full_name, tuple(map(str, array.dims)), array.shape, coordinate, load)
    return stored._replace(auxiliary=lambda: is_coordinate(stored))


def _decoded(xarray: Any, variable: Any) -> Any:
    """Return a coordinate unpacked, and as dates unless its units, such as months, have none."""
    dataset = xarray.Dataset({"coordinate of the field": variable.to_base_variable()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        try:
            dataset = xarray.decode_cf(dataset, decode_timedelta=False).load()
        except (ValueError, OverflowError):
            dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    return next(iter(dataset.variables.values()))


def write_dataset(path: Path, grid: Grid, layers: list[Layer], engine: str) -> None:
    xarray, dataset = require_engine(engine), as_dataset(grid, layers)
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
        if engine == "zarr":
            with replacing_folder(path) as folder:
                dataset.to_zarr(folder, mode="w", zarr_format=2, consolidated=True)
        else:
            with replacing_file(path) as file:
                dataset.to_netcdf(file, engine=engine)


def _is_storable(value: Any) -> bool:
    return isinstance(value, str) or (np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iufU")
