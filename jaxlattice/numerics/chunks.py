"""Telling Dask's arrays from others without importing it, and loading only small ones."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

if TYPE_CHECKING:
    from dask.array import Array as DaskArray
else:
    DaskArray = object

# The methods in memory need ten times a field's size and more.
MOST_LOADED = 2**24
# A field of more cells than this is large, and a tile's core has no more.
TILE_CELLS = 2**22
# The most cells in a chunk of a file that is written.
STORED_CELLS = 2**21


def is_chunked(x: Any) -> bool:
    """Return whether this is a Dask array, or a `DataArray` or a `Grid` that holds one."""
    if hasattr(type(x), "to_xarray") and hasattr(type(x), "crs"):
        return is_chunked(getattr(x, "values", None))
    has = lambda name: hasattr(type(x), name)
    return all(map(has, ("__dask_graph__", "chunks", "shape"))) and x.__dask_graph__() is not None


def bare_chunks(x: Any) -> DaskArray:
    """Return the Dask array of something that `is_chunked`."""
    if hasattr(x, "map_blocks") and not hasattr(x, "dims"):
        return x
    return x.data if hasattr(x, "dims") else x.values


def known_shape(x: DaskArray) -> tuple[int, ...]:
    if any(math.isnan(side) for side in x.shape):
        raise ValueError("the Dask array has an unknown shape; call its compute_chunk_sizes()")
    return x.shape


def load(values: Any) -> Any:
    """Return a field's array in memory, or refuse a chunked one that is too large."""
    if not is_chunked(values):
        return values
    if (cells := math.prod(known_shape(values))) > MOST_LOADED:
        raise ValueError(
            f"this needs the whole field in memory, and a chunked one of {cells:,} cells is too "
            f"large (the limit is {MOST_LOADED:,}). fit, vecchia, likelihood, modified_whittle, "
            "ar_spectrum, autocovariance, variogram, krige and fill work tile by tile. Or take a "
            "part of the field, or if it does fit in memory, call its compute()"
        )
    return values.compute()


def each_block(fn: Callable[[np.ndarray], np.ndarray], array: Any, dtype: DTypeLike = float) -> Any:
    """Return `fn(array)`, or for a chunked array, lazily, `fn` of each chunk."""
    if not is_chunked(array):
        return fn(array)
    return array.map_blocks(fn, meta=np.empty((0,) * array.ndim, dtype))


def is_large(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) > TILE_CELLS


def tile_cells(layers: int = 1) -> int:
    """Return the cells of a tile whose work holds this many times the usual memory."""
    return max(TILE_CELLS // layers, 1)
