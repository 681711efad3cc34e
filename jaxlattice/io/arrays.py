"""NumPy's files: `.npy` and `.npz`."""

import contextlib
import functools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from jaxlattice.io.selection import StoredArray, in_memory, is_coordinate
from jaxlattice.labels.axes import axis_rank
from jaxlattice.labels.grid import require_size
from jaxlattice.labels.labelled import Labelled, with_axes
from jaxlattice.lattice.options import Shape

# How an archive's comment starts if it names the vectors of the axes, one on each line.
_AXES_COMMENT = b"axes:\n"
_NO_PICKLE = "it holds Python objects, and no pickle is ever loaded; save an array of numbers"


def _stored_shape(file: IO[bytes]) -> Shape:
    major, _ = np.lib.format.read_magic(file)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    return read(file)[0]


@contextlib.contextmanager
def _refusing_pickles() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise ValueError(_NO_PICKLE) from None
        raise


def _unlabelled(shape: Shape) -> list[tuple[str, np.ndarray | None]]:
    return [(f"axis{axis}", None) for axis in range(len(shape))]


@contextlib.contextmanager
def open_npy(path: Path) -> Iterator[list[StoredArray]]:
    with path.open("rb") as file:
        shape = _stored_shape(file)
    labels = _unlabelled(shape)
    read = functools.partial(_read_npy, path.resolve())

    def load(slices: tuple[slice, ...], values: np.ndarray | None = None) -> Labelled:
        return with_axes(read(slices) if values is None else values, labels, "value")

    yield [StoredArray("the array", tuple(dict(labels)), shape, lambda dim: None, load, read=read)]


def _read_npy(path: Path, slices: tuple[slice, ...]) -> np.ndarray:
    with _refusing_pickles():
        try:
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        except ValueError as error:
            if "file size" not in str(error):
                raise
            raise EOFError("cut short: it has fewer values than its header promises") from None
    return np.array(mapped[slices])


@contextlib.contextmanager
def open_npz(path: Path) -> Iterator[list[StoredArray]]:
    """Yield the arrays. A vector of coordinates labels an axis that has its length."""
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in filter(lambda name: name.endswith(".npy"), archive.namelist()):
            with archive.open(member) as file:
                shapes[member[:-4]] = _stored_shape(file)

        listed = archive.comment.partition(_AXES_COMMENT)[2].decode(errors="replace")
        declared = listed.split("\n") if listed else []

        @functools.lru_cache(maxsize=8)
        def read(name: str) -> np.ndarray:
            require_size(shapes[name])
            with archive.open(f"{name}.npy") as file, _refusing_pickles():
                return np.lib.format.read_array(file, allow_pickle=False)

        def stored(name: str, labels: list[tuple[str, np.ndarray | None]]) -> StoredArray:
            whole = lambda: with_axes(read(name), labels, name)
            load = lambda slices: in_memory(whole()).load(slices)
            coordinate = with_axes(np.empty(0), labels, name).metadata.coords.get
            array = StoredArray(name, tuple(dict(labels)), shapes[name], coordinate, load)
            return array._replace(is_auxiliary=lambda: name in declared or is_coordinate(array))

        vectors = [name for name, shape in shapes.items() if len(shape) == 1]
        vectors = [name for name in vectors if stored(name, [("axis0", None)]).is_auxiliary()]
        vectors.sort(
            key=lambda name: declared.index(name) if name in declared else axis_rank(name) or 0
        )

        def labels_of(name: str) -> list[tuple[str, np.ndarray | None]]:
            labels, free = _unlabelled(shapes[name]), [v for v in vectors if v != name]
            for axis, side in enumerate(shapes[name]):
                if match := next((v for v in free if shapes[v] == (side,)), None):
                    labels[axis] = match, read(match)
                    free.remove(match)
            return labels

        yield [stored(name, labels_of(name)) for name in shapes]


def write_npz(file: IO[bytes], arrays: dict[str, np.ndarray], axes: list[str]) -> None:
    # `np.savez` takes the names as keywords, and a user's column may be called `file`.
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = _AXES_COMMENT + "\n".join(axes).encode()
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
