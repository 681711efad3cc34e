"""Dask arrays that read a file chunk by chunk."""

from collections.abc import Callable, Sequence

import dask.array as da
import numpy as np
from dask.task_spec import Task

from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.chunks import DaskArray
from jaxlattice.tiles.schedulers import new_name

# A chunk of "auto" has about a million cells, which is a quarter of a tile.
_AUTO_BYTES = 2**23


def chunked_part(
    read: Callable[[tuple[slice, ...]], np.ndarray],
    spans: Sequence[range],
    chunks: Sequence[int | str],
    grain: Shape | None,
) -> DaskArray:
    """Return the cells at `spans` of what `read` reads. It is stored in blocks of `grain`."""
    shape = tuple(map(len, spans))
    grain = None if grain is None else tuple(map(min, grain, shape))
    sides = da.core.normalize_chunks(tuple(chunks), shape, _AUTO_BYTES, np.dtype(float), grain)
    name, graph = new_name("read"), {}
    slices = da.core.slices_from_chunks(sides)
    for index, region in zip(np.ndindex(*map(len, sides)), slices, strict=True):
        ranges = (span[part] for span, part in zip(spans, region, strict=True))
        window = tuple(slice(part.start, part[-1] + 1, part.step) for part in ranges)
        graph[name, *index] = Task((name, *index), read, window)
    return da.Array(graph, name, sides, read((slice(0, 1, 1),) * len(shape)).dtype)
