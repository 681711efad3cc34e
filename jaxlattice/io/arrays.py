"""NumPy's files, and choosing among the arrays that a file holds."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxlattice.io.selection import Stored, in_memory
from jaxlattice.labels.axes import axis_rank, direction
from jaxlattice.labels.grid import choose_name, require_size
from jaxlattice.labels.labelled import Labelled, simply_labelled
from jaxlattice.lattice.options import Shape

# How an archive's comment starts if it names the vectors of the axes, one on each line.
AXES_COMMENT = b"axes:\n"
_NO_PICKLE = "it holds Python objects, and no pickle is ever loaded; save an array of numbers"


def choose_array(
    arrays: Sequence[Stored], value: str | None, kind: str, taken: Collection[int] = ()
) -> int:
    """Return the place of the array asked for, or of the only field that is not `taken`."""
    names = [array.name for array in arrays]
    if value is None:
        free = [k for k in range(len(arrays)) if k not in taken]
        most = max((len(arrays[k].shape) for k in free), default=0)
        fields = [k for k in free if len(arrays[k].shape) == most]
        if len(fields) > 1:
            fields = [k for k in fields if not arrays[k].auxiliary()] or fields
        if len(fields) != 1:
            listed = ", ".join(names[k] for k in fields)
            by_number = ", by its number if need be" * (kind == "band")
            raise ValueError(
                f"it holds {len(fields)} fields ({listed}); name one with value={by_number}"
            )
        found = fields[0]
    elif kind == "band" and value.isdigit() and 1 <= int(value) <= len(arrays):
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


def is_coordinate(array: Stored) -> bool:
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


def _header(file: IO[bytes]) -> Shape:
    major, _ = np.lib.format.read_magic(file)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    return read(file)[0]


@contextlib.contextmanager
def _no_pickle() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise ValueError(_NO_PICKLE) from None
        raise


def _unlabelled(shape: Shape) -> list[tuple[str, Any]]:
    return [(f"axis{axis}", None) for axis in range(len(shape))]


@contextlib.contextmanager
def open_npy(path: Path) -> Iterator[list[Stored]]:
    with path.open("rb") as file:
        shape = _header(file)
    labels = _unlabelled(shape)

    read = functools.partial(_read_npy, path.resolve())

    def load(slices: tuple[slice, ...], values: Any = None) -> Labelled:
        return simply_labelled(read(slices) if values is None else values, labels, "value")

    yield [Stored("the array", tuple(dict(labels)), shape, lambda dim: None, load, read=read)]


def _read_npy(path: Path, slices: tuple[slice, ...]) -> np.ndarray:
    with _no_pickle():
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[slices])


@contextlib.contextmanager
def open_npz(path: Path) -> Iterator[list[Stored]]:
    """A vector that is a coordinate and has the length of an axis labels that axis."""
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in filter(lambda name: name.endswith(".npy"), archive.namelist()):
            with archive.open(member) as file:
                shapes[member[:-4]] = _header(file)

        listed = archive.comment.partition(AXES_COMMENT)[2].decode(errors="replace")
        declared = listed.split("\n") if listed else []

        @functools.lru_cache(maxsize=8)
        def read(name: str) -> np.ndarray:
            require_size(shapes[name])
            with archive.open(f"{name}.npy") as file, _no_pickle():
                return np.lib.format.read_array(file, allow_pickle=False)

        def stored(name: str, labels: list[tuple[str, Any]]) -> Stored:
            whole = lambda: simply_labelled(read(name), labels, name)
            load = lambda slices: in_memory(whole()).load(slices)
            coordinate = simply_labelled(np.empty(0), labels, name).metadata.coords.get
            array = Stored(name, tuple(dict(labels)), shapes[name], coordinate, load)
            return array._replace(auxiliary=lambda: name in declared or is_coordinate(array))

        vectors = [name for name, shape in shapes.items() if len(shape) == 1]
        vectors = [name for name in vectors if stored(name, [("axis0", None)]).auxiliary()]
        vectors.sort(
            key=lambda name: declared.index(name) if name in declared else axis_rank(name) or 0
        )

        def labels_of(name: str) -> list[tuple[str, Any]]:
            labels, free = _unlabelled(shapes[name]), [v for v in vectors if v != name]
            for axis, side in enumerate(shapes[name]):
                if match := next((v for v in free if shapes[v] == (side,)), None):
                    labels[axis] = match, read(match)
                    free.remove(match)
            return labels

        yield [stored(name, labels_of(name)) for name in shapes]
