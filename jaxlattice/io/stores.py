"""What Zarr needs beyond xarray: arrays with unnamed axes, absent chunks, and careful writing."""

import base64
import json
import math
import re
import struct
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlattice.labels.attributes import STD_OF
from jaxlattice.labels.axes import axis_rank
from jaxlattice.lattice.boxes import fitting_sides
from jaxlattice.numerics.chunks import STORED_CELLS
from jaxlattice.numerics.extras import require
from jaxlattice.numerics.signals import uninterrupted

if TYPE_CHECKING:
    import xarray
    import zarr

_MARKS = "zarr.json", ".zgroup", ".zarray"
# Files that only describe a store's arrays, and that Zarr, GDAL or macOS put there.
_DESCRIPTIONS = *_MARKS, ".zattrs", ".zmetadata", "pam.aux.xml", ".DS_Store"


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).exists() for name in _MARKS)


def open_node(path: Path) -> Any:
    """Return the array or the group in a folder."""
    return require("zarr", "io", "Zarr").open(path, mode="r")


def is_array(node: object) -> bool:
    return hasattr(node, "shape")


def arrays_in(folder: Path) -> dict[str, "zarr.Array"]:
    nodes = {path.name: open_node(path) for path in sorted(folder.iterdir()) if is_zarr(path)}
    return {name: node for name, node in nodes.items() if is_array(node)}


def axis_names(array: "zarr.Array") -> tuple[str, ...] | None:
    names: Any = array.attrs.get("_ARRAY_DIMENSIONS")
    names = getattr(array.metadata, "dimension_names", names) or (None,) * array.ndim
    return tuple(names) if all(names) else None


def read_part(array: "zarr.Array | xarray.Variable", slices: tuple[slice, ...]) -> np.ndarray:
    try:
        return np.asarray(array[slices])
    except (RuntimeError, ValueError, EOFError) as error:
        raise ValueError(f"a chunk is damaged or cut short ({error})") from None


def warn_of_absent_chunks(array: "zarr.Array", missing_codes: Collection[float]) -> None:
    """Warn if chunks that are not there will be read as a number, and not as gaps."""
    blank = array.fill_value or 0
    if array.dtype.kind not in "iuf" or math.isnan(blank) or blank in missing_codes:
        return
    # Zarr counts all the chunks of a shard that is there, even those beyond the array's edge.
    files = zip(array.shape, array.shards or array.chunks, array.chunks, strict=True)
    total = math.prod(-(-side // file) * (file // chunk) for side, file, chunk in files)
    if (absent := total - array.nchunks_initialized) > 0:
        warnings.warn(
            f"{absent:,} of the array's {total:,} chunks are not in the store, and are "
            f"read as {blank:g}. Zarr leaves out chunks that hold only that; if the copy was cut "
            "short instead, those cells are wrong",
            RuntimeWarning,
            stacklevel=2,
        )


def describe_array(arrays: dict[str, "zarr.Array"], name: str) -> "xarray.Dataset":
    """Return one of a group's arrays with its coordinates, and with a placeholder for its values.

    As in an `.npz`, a vector with a coordinate's name labels an unnamed axis of its length.
    """
    import xarray

    def variable(key: str, dims: tuple[str, ...], values: np.ndarray) -> "xarray.Variable":
        array = arrays[key]
        attrs: dict[str, Any] = {k: v for k, v in array.attrs.items() if k != "_ARRAY_DIMENSIONS"}
        if "_ARRAY_DIMENSIONS" in array.attrs and array.fill_value is not None:
            # xarray, which wrote those names, keeps its mark for a gap here.
            attrs["_FillValue"] = array.fill_value
        elif isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":
            # In format 3 it writes a float so, since JSON has no NaN.
            (attrs["_FillValue"],) = struct.unpack("<d", base64.b64decode(attrs["_FillValue"]))
        return xarray.Variable(dims, values, attrs, {"chunks": array.chunks})

    array = arrays[name]
    vectors = [key for key in arrays if key != name and arrays[key].ndim == 1]
    if (dims := axis_names(array)) is None:
        free = [key for key in vectors if axis_rank(key) is not None and _runs_one_way(arrays[key])]
        free.sort(key=lambda key: axis_rank(key) or 0)
        dims = ()
        for axis, side in enumerate(array.shape):
            matches = (key for key in free if arrays[key].shape == (side,) and key not in dims)
            dims += (next(matches, f"axis{axis}"),)
    coords = {
        key: variable(key, (key,), read_part(arrays[key], ())) for key in vectors if key in dims
    }
    if (key := str(array.attrs.get("grid_mapping"))) in arrays and not arrays[key].ndim:
        coords[key] = variable(key, (), read_part(arrays[key], ()))
    placeholder = np.broadcast_to(np.zeros((), array.dtype), array.shape)
    return xarray.Dataset({name: variable(name, dims, placeholder)}, coords)


def _runs_one_way(vector: "zarr.Array") -> bool:
    values = read_part(vector, ())
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def require_attributes(path: Path) -> None:
    """Refuse a store of format 2 that has lost an array's attributes, and so perhaps its scale."""
    if (path / ".zmetadata").exists():
        for name, entry in json.loads((path / ".zmetadata").read_bytes())["metadata"].items():
            file = path / name
            if entry and file.name == ".zattrs" and is_zarr(file.parent) and not file.exists():
                raise EOFError(f"{name} is lost")


def require_replaceable(path: Path, names: Collection[str]) -> None:
    """Refuse a store that holds more than these variables, with their axes and their errors."""
    if not path.exists():
        return
    if not is_zarr(path):
        raise ValueError(f"cannot write {path}: it exists and is no Zarr store")
    entries = sorted(entry.name for entry in path.iterdir() if entry.name not in _DESCRIPTIONS)
    arrays = arrays_in(path.resolve())
    replaced = arrays.keys() & names
    for name in [*replaced]:
        array, std = arrays[name], arrays.get(f"{name}_std")
        linked = f"{array.attrs.get('coordinates')} {array.attrs.get('grid_mapping')}".split()
        # A coordinate of one value only says where the old variable was.
        replaced |= {key for key in arrays.keys() & linked if not arrays[key].ndim}
        replaced |= arrays.keys() & (axis_names(array) or ())
        if std is not None and str(std.attrs.get("long_name")).startswith(STD_OF):
            replaced.add(f"{name}_std")
    if is_array(open_node(path.resolve())):
        replaced = {name for name in entries if re.fullmatch(r"c|(c\.)?\d+(\.\d+)*", name)}
    if others := [name for name in entries if name not in replaced]:
        listed = ", ".join(others[:5]) + (", ..." if len(others) > 5 else "")
        raise ValueError(
            f"cannot write {path}: that would erase what else the store holds ({listed}); name a "
            "new store, or remove this one first"
        )


def write_store(folder: Path, dataset: "xarray.Dataset", chunked: list[str]) -> None:
    """Write a store from this process alone, so a worker that dies or lingers spoils nothing.

    Zarr writes on threads of its own, which would go on after an interrupt had removed the folder.
    """
    arrays = [dataset[name].data for name in chunked]
    for name, array in zip(chunked, arrays, strict=True):
        dataset[name].encoding["chunks"] = fitting_sides(array.chunksize, STORED_CELLS)
    options = {"compute": False, "safe_chunks": False} if chunked else {}
    with uninterrupted():
        dataset.to_zarr(folder, mode="w", zarr_format=2, consolidated=True, **options)
    if chunked:
        from jaxlattice.tiles.schedulers import stream

        group = require("zarr", "io", "Zarr").open_group(folder, mode="r+")
        targets = [group[name] for name in chunked]

        @uninterrupted()
        def write(number: int, slices: tuple[slice, ...], values: np.ndarray) -> None:
            targets[number][slices] = values

        stream(arrays, write, "writing")
