"""Choosing what to read of a file: which array, which part of it, and in what chunks."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxlattice.io.slices import Index, choose_slices
from jaxlattice.labels.axes import (
    axis_rank,
    direction,
)
from jaxlattice.labels.dates import is_dates
from jaxlattice.labels.grid import Coordinate, choose_name, require_size
from jaxlattice.labels.labelled import Labelled
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.extras import require

# The user's `select=`. `choose_slices` checks each entry.
Selection: TypeAlias = Mapping[str, object]
ChunksLike: TypeAlias = Literal["auto"] | int | Sequence[int | str] | Mapping[str, int | str]


class StoredArray(NamedTuple):
    """An array in a file, not yet read.

    Attributes:
        coordinate: gives the coordinate of an axis, if it has one.
        load: `load(slices)` reads a part with its labels. `load(slices, values)` labels a part
            that `read` gives.
        is_auxiliary: tells a coordinate or an alpha band, which is read only if it is named.
        read: gives the values of a part in any process and at any time, if the format allows it.
        stored_chunks: the shape of the blocks in which the file stores the values.
    """

    name: str
    dims: tuple[str, ...]
    shape: Shape
    coordinate: Callable[[str], Coordinate | None]
    load: Callable[..., Labelled]
    is_auxiliary: Callable[[], bool] = lambda: False
    read: Callable[[tuple[slice, ...]], np.ndarray] | None = None
    stored_chunks: Shape | None = None


def changed_since_opened(path: Path) -> ValueError:
    return ValueError(f"{path} has changed since it was opened in chunks; read it again")


class Chunking(NamedTuple):
    """A checked `chunks=`, which holds for arrays of more cells than `above`."""

    chunks: ChunksLike
    above: int = 0

    def by_axis(self, dims: Sequence[str]) -> dict[str, int | str]:
        """Return the side of a chunk on each of these axes."""
        chunks = self.chunks
        if isinstance(chunks, Mapping):
            named = (dims[choose_name(str(name), list(dims), "axis")] for name in chunks)
            return dict.fromkeys(dims, "auto") | dict(zip(named, chunks.values(), strict=True))
        if isinstance(chunks, str | int | np.integer):
            return dict.fromkeys(dims, chunks)
        if len(chunks) != len(dims):
            raise ValueError(f"chunks has {len(chunks)} sides, for the axes {', '.join(dims)}")
        return dict(zip(dims, chunks, strict=True))


def take_chunks(chunks: ChunksLike | None) -> Chunking | None:
    def is_side(side: object) -> bool:
        if isinstance(side, int | np.integer) and not isinstance(side, bool):
            return bool(side > 0 or side == -1)
        return isinstance(side, str) and side == "auto"

    if chunks is None:
        return None
    sides = list(chunks.values()) if isinstance(chunks, Mapping) else chunks
    if not all(map(is_side, sides if isinstance(sides, tuple | list) else [sides])):
        raise ValueError(
            "chunks must be 'auto', a side in cells or -1 for all, or those for each axis in a "
            f"tuple or a dict, not {chunks!r}"
        )
    require("dask.array", "dask", "chunks=")
    return Chunking(chunks)


def main_arrays(arrays: Sequence[StoredArray], kind: str, taken: Collection[int]) -> list[int]:
    """Return the places of the arrays that may be meant when none is named."""
    free = [k for k in range(len(arrays)) if k not in taken]
    if kind == "band" and not _are_all_in_cubes(arrays, taken):
        free = [k for k in free if len(arrays[k].shape) == 2]
    most = max((len(arrays[k].shape) for k in free), default=0)
    fields = [k for k in free if len(arrays[k].shape) == most]
    if len(fields) > 1:
        fields = [k for k in fields if not arrays[k].is_auxiliary()] or fields
    return fields


def choose_array(
    arrays: Sequence[StoredArray], value: str | None, kind: str, taken: Collection[int] = ()
) -> int:
    """Return the place of the array asked for, or of the only field that is not `taken`."""
    names, bands = [array.name for array in arrays], sum(len(a.shape) == 2 for a in arrays)
    if value is None:
        fields = main_arrays(arrays, kind, taken)
        if len(fields) != 1:
            listed = ", ".join(names[k] for k in fields)
            by_number = ", by its number if need be" if kind == "band" else ""
            raise ValueError(
                f"it holds {len(fields)} fields ({listed}); name one with value={by_number}"
            )
        found = fields[0]
    elif kind == "band" and value.isdigit() and 1 <= int(value) <= bands:
        found = int(value) - 1
    elif kind == "band" and names.count(value) > 1:
        raise ValueError(f"there are {names.count(value)} bands named {value!r}; give its number")
    else:
        inside_groups = [name.rpartition("/")[2] for name in names]
        is_unique = value not in names and inside_groups.count(value) == 1
        spelled = value.lstrip("/") if kind == "variable" else value
        found = inside_groups.index(value) if is_unique else choose_name(spelled, names, kind)
    if not arrays[found].shape or not math.prod(arrays[found].shape):
        raise ValueError(f"{names[found]} has shape {arrays[found].shape}, and is no field")
    return found


def _are_all_in_cubes(arrays: Sequence[StoredArray], taken: Collection[int]) -> bool:
    """Return whether a raster's cubes hold all its bands, and no band is taken by itself."""
    bands = [k for k, a in enumerate(arrays) if len(a.shape) == 2 and not a.is_auxiliary()]
    stacked = sum(array.shape[0] for array in arrays if len(array.shape) == 3)
    return stacked == len(bands) and not {*bands} & {*taken}


def is_coordinate(array: StoredArray) -> bool:
    """Return whether an array has a coordinate's name, and runs one way along some axis."""
    name, ndim = array.name.rpartition("/")[2], len(array.shape)
    on_a_map = direction(name, {}) or (direction(name.rpartition("_")[2], {}) and "_l" in name)
    if not (on_a_map or (ndim == 1 and axis_rank(name) is not None)):
        return False
    require_size(array.shape)
    values = array.load((slice(None),) * ndim).values
    if values.dtype.kind not in "iuf":
        return values.dtype.kind in "MUS"
    steps = [np.diff(values.astype(float), axis=axis) for axis in range(ndim)]
    # A longitude jumps once in a row.
    return any(
        abs(np.sign(s).sum()) >= s.size - 2 * (np.abs(s) > 180).sum() * bool(on_a_map)
        for s in steps
    )


def in_memory(array: Labelled) -> StoredArray:
    """Return an array that is read already, or mapped."""

    def load(slices: tuple[slice, ...]) -> Labelled:
        window = dict(zip(array.dims, slices, strict=True))
        part = lambda c: np.asarray(c.values[tuple(window[dim] for dim in c.dims)], c.values.dtype)
        coords = {name: c._replace(values=part(c)) for name, c in array.metadata.coords.items()}
        metadata = array.metadata._replace(coords=coords)
        return array._replace(values=np.array(array.values[slices]), metadata=metadata)

    return StoredArray(array.name, array.dims, array.values.shape, array.metadata.coords.get, load)


def read_selected(
    stored: StoredArray,
    select: Selection,
    lenient: bool = False,
    chunking: Chunking | None = None,
    squeeze: bool = False,
) -> Labelled:
    """Read the slices that are asked for. If `lenient`, the array may lack some of the axes.

    With `squeeze`, an axis that has one cell in the file is dropped.
    """
    chosen: dict[str, Index] = {}
    for name, wanted in select.items():
        if lenient and name.casefold() not in map(str.casefold, stored.dims):
            alike = [dim for dim in stored.dims if _is_same_axis(stored, dim, name, wanted)]
            if len(alike) != 1:
                continue
            name = alike[0]
        axis = choose_name(name, list(stored.dims), "axis")
        dim, side = stored.dims[axis], stored.shape[axis]
        require_size((side,))
        chosen[dim] = choose_slices(dim, stored.coordinate(dim), side, wanted)
    if not lenient and all(isinstance(chosen.get(dim), int) for dim in stored.dims):
        raise ValueError("select= leaves one cell, which is no field; keep an axis or a range")
    if squeeze:
        chosen |= {dim: 0 for dim, side in zip(stored.dims, stored.shape, strict=True) if side == 1}
    spans = [
        _span(chosen[dim]) if dim in chosen else range(side)
        for dim, side in zip(stored.dims, stored.shape, strict=True)
    ]
    shape, slices = tuple(map(len, spans)), tuple(slice(s.start, s.stop, s.step) for s in spans)
    if chunking and stored.read and math.prod(shape) > chunking.above:
        from jaxlattice.tiles.sources import chunked_part

        sides = chunking.by_axis([d for d in stored.dims if not isinstance(chosen.get(d), int)])
        chunks = [sides.get(dim, 1) for dim in stored.dims]
        array = stored.load(slices, chunked_part(stored.read, spans, chunks, stored.stored_chunks))
    else:
        lazily = ", and with the dask extra it is read in chunks" if stored.read else ""
        require_size(shape, f"; select= reads a part of it{lazily}")
        array = stored.load(slices)
    for dim, span in zip(stored.dims, spans, strict=True):
        index = chosen.get(dim)
        if isinstance(index, int):
            array = array.take(dim, 0)
        elif index is not None and len(index) < len(span):
            array = array.take(dim, index - span.start)
    return array


def _is_same_axis(stored: StoredArray, dim: str, name: str, wanted: object) -> bool:
    """Return whether a coordinate of another file's axis `name` is meant for this axis."""
    coordinate, end = stored.coordinate(dim), getattr(wanted, "start", wanted)
    if coordinate is None or isinstance(end, int):
        return False
    if is_dates(coordinate.values):
        return is_dates(np.array([end]))
    towards = direction(name, {})
    return towards is not None and towards == direction(dim, coordinate.attrs)


def _span(index: Index) -> range:
    some = np.atleast_1d(index)
    steps = np.unique(np.diff(some))
    return range(int(some[0]), int(some[-1]) + 1, int(steps[0]) if len(steps) == 1 else 1)
