"""Bringing results that were made in one precision into another."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def in_precision(tree: T) -> T:
    """Return a pytree with its arrays in the precision to which JAX is set."""
    return jax.tree.map(_cast, tree)


def _cast(leaf: object) -> object:
    dtype = getattr(leaf, "dtype", None)
    if dtype == np.int64:
        # A number of cells may be beyond 32 bits.
        counts = np.asarray(leaf)
        return jnp.asarray(counts) if (np.abs(counts) < 2**31).all() else counts
    if dtype is None or dtype not in (np.float32, np.float64):
        return leaf
    values, limits = np.asarray(leaf, float), np.finfo(working_dtype())
    # A tiny positive parameter must not round to zero, which is outside its range.
    sizes = np.clip(np.abs(values), limits.tiny, limits.max)
    kept = np.where(np.isfinite(values), np.sign(values) * sizes, values)
    return jnp.asarray(kept.astype(working_dtype()))


def working_dtype() -> np.dtype:
    """Return float32 or float64, as JAX is set."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def may_change_search() -> bool:
    """Return whether a quicker route to a likelihood's maximum is sure to give the same estimate.

    In float32, rounding ends a search up to a thirtieth of a standard error from the maximum. On
    another route it would end elsewhere, and a saved study would be refused as another estimator's.
    """
    return working_dtype() == np.float64


def by_precision(single: float, double: float) -> float:
    """Return `single` if JAX is set to float32, and `double` if it is set to float64."""
    return double if working_dtype() == np.float64 else single
