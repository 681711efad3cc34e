"""Converting what users pass to arrays of real numbers, and reordering the slices of an axis."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlattice.numerics.chunks import bare_chunks, is_chunked
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.numerics.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


def as_real_array(x: Any, name: str) -> Any:
    """Return a JAX array in the working precision, or a NumPy array in float64.

    Traced values and JAX's floats give the first, and everything else the second. Masked entries
    and the missing values of pandas become NaN. `name` is the argument's name in error messages.
    """
    if is_traced(x):
        x = jnp.asarray(x)
    elif is_chunked(x):
        x = bare_chunks(x).compute()
    elif hasattr(x, "isna") and hasattr(x, "to_numpy"):
        x = pandas_values(x)
    if isinstance(x, jax.Array):
        if jnp.issubdtype(x.dtype, jnp.floating):
            return x if x.dtype == working_dtype() else x.astype(working_dtype())
        if is_traced(x) and (jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == bool):
            return x.astype(working_dtype())
        if is_traced(x) or jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            raise TypeError(f"{name} must hold real numbers, not {x.dtype}")
    try:
        array = np.ma.asanyarray(x)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows must all have one length") from None
    if array.dtype == object:
        for cell in array.compressed():
            if cell is not None and (isinstance(cell, str | bytes) or not _is_real(cell)):
                raise TypeError(f"{name} must hold real numbers, but it holds {cell!r}")
    elif array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return np.asarray(array.astype(np.float64, copy=False).filled(np.nan))


def pandas_values(x: "pd.DataFrame | pd.Series | pd.Index") -> np.ndarray:
    """Return the values of a pandas object, with NaN for every kind of missing one."""
    values = x.to_numpy()
    if values.dtype == object and (missing := np.asarray(x.isna())).any():
        return np.where(missing, np.nan, values)
    return values


def _is_real(cell: object) -> bool:
    return hasattr(cell, "__float__") and not np.iscomplexobj(np.asarray(cell))


def surplus_axes(shape: tuple[int, ...], ndim: int | None) -> tuple[int, ...]:
    """Return the first axes of one cell, if without them an array would have `ndim` axes."""
    single = tuple(axis for axis, side in enumerate(shape) if side == 1)
    count = 0 if ndim is None else len(shape) - ndim
    return single[:count] if 0 < count <= len(single) else ()


def without_surplus(array: Any, ndim: int | None) -> Any:
    """Drop the axes of one cell, such as a raster's only band, that an array has beyond `ndim`."""
    axes = surplus_axes(array.shape, ndim)
    return array.squeeze(axes) if axes else array


def inverse(cells: np.ndarray, side: int) -> np.ndarray:
    """Invert a placement: slice i went to `cells[i]`. Return each cell's slice, or −1 for none."""
    index = np.full(side, -1)
    index[cells] = np.arange(len(cells))
    return index


def gather(values: Any, index: np.ndarray, axis: int) -> Any:
    """Return the slices at `index` along an axis, with NaN where the index is −1."""
    if np.array_equal(index, np.arange(values.shape[axis])):
        return values
    if np.array_equal(index, np.arange(values.shape[axis])[::-1]) and is_chunked(values):
        return np.flip(values, axis)
    xp = jnp if isinstance(values, jax.Array) else np
    taken = xp.take(values, np.maximum(index, 0), axis)
    if index.min() >= 0:
        return taken
    present = (index >= 0).reshape((1,) * axis + index.shape + (1,) * (values.ndim - axis - 1))
    if is_traced(values) and values.dtype == bool:
        return taken & present
    return xp.where(present, taken.astype(object) if taken.dtype.kind in "OUST" else taken, np.nan)
