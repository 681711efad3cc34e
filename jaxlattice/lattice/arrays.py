"""From what users pass to an array of real numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlattice.numerics.linalg import working_dtype
from jaxlattice.numerics.tracing import is_traced


def as_real_array(x: Any, name: str) -> Any:
    """Return `x` as a JAX float array if it is one or is traced, and else as host float64.

    Masked entries and the missing values of pandas become NaN.
    """
    if is_traced(x):
        x = jnp.asarray(x)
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


def pandas_values(x: Any) -> np.ndarray:
    """Return the values of a pandas object, with NaN for every kind of missing one."""
    values = x.to_numpy()
    if values.dtype == object and (missing := np.asarray(x.isna())).any():
        return np.where(missing, np.nan, values)
    return values


def _is_real(cell: Any) -> bool:
    return hasattr(cell, "__float__") and not np.iscomplexobj(cell)
