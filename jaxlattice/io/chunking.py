"""What reading and writing chunk by chunk need, whatever the format."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlattice.labels.grid import choose_name
from jaxlattice.numerics.extras import require


class Chunking(NamedTuple):
    """A checked `chunks=`, which holds for arrays of more cells than `above`."""

    chunks: Any
    above: int = 0

    def applies(self, shape: Sequence[int]) -> bool:
        return math.prod(shape) > self.above

    def by_axis(self, dims: Sequence[str]) -> dict[str, Any]:
        chunks, sides = self.chunks, dict.fromkeys(dims, "auto")
        if isinstance(chunks, Mapping):
            named = (dims[choose_name(str(name), list(dims), "axis")] for name in chunks)
            return sides | dict(zip(named, chunks.values(), strict=True))
        if not isinstance(chunks, tuple | list):
            return dict.fromkeys(dims, chunks)
        if len(chunks) != len(dims):
            raise ValueError(f"chunks has {len(chunks)} sides, for the axes {', '.join(dims)}")
        return dict(zip(dims, chunks, strict=True))


def take_chunks(chunks: Any) -> Chunking | None:
    if chunks is None:
        return None
    sides: Any = chunks.values() if isinstance(chunks, Mapping) else chunks
    for side in sides if isinstance(chunks, Mapping | tuple | list) else [sides]:
        is_integer = isinstance(side, int | np.integer) and not isinstance(side, bool)
        if not (side > 0 or side == -1 if is_integer else isinstance(side, str) and side == "auto"):
            raise ValueError(
                "chunks must be 'auto', a side in cells or -1 for all, or those for each axis in a "
                f"tuple or a dict, not {chunks!r}"
            )
    require("dask.array", "dask", "chunks=")
    return Chunking(chunks)


def write_chunks(
    arrays: Sequence[Any], write: Callable[[int, tuple[slice, ...], np.ndarray], None]
) -> None:
    """Compute Dask arrays, and call `write(number of the array, slices, values)` for each chunk."""
    from jaxlattice.tiles.schedulers import stream

    stream(arrays, write, "writing")
