"""From a user's array to a checked field of unit size."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.linalg import working_dtype
from jaxlattice.numerics.tracing import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Field:
    """The data `offset + unit * values`, where `values` lies in [−1, 1].

    Every result is equivariant in the offset and the unit, so neither carries a derivative.
    """

    values: Array
    offset: Array
    unit: Array

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def as_real_array(x: Any, name: str) -> Any:
    """Return `x` as a JAX float array if it is one or is traced, and else as host float64.

    Masked entries and the missing values of pandas become NaN.
    """
    if is_traced(x):
        x = jnp.asarray(x)
    elif hasattr(x, "isna") and hasattr(x, "to_numpy"):
        missing = np.asarray(x.isna())
        x = np.where(missing, np.nan, x.to_numpy(dtype=object)) if missing.any() else x.to_numpy()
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


def _is_real(cell: Any) -> bool:
    return hasattr(cell, "__float__") and not np.iscomplexobj(cell)


def standardize(array: Any, center: bool, axis: tuple[int, ...] | None = None) -> tuple[Any, ...]:
    """Return `array` brought into [−1, 1], with its offset and unit, in the working precision.

    Host data is shifted before it is rounded, so float32 keeps the variation about a large mean.
    """
    if isinstance(array, jax.Array):
        return _standardize_on_device(array, center, axis)
    parts = _standardize(np, array, array, center, axis)
    return tuple(np.asarray(part, working_dtype()) for part in parts)


def _standardize(xp: Any, array: Any, frozen: Any, center: bool, axis: Any) -> tuple[Any, ...]:
    low, high = frozen.min(axis, keepdims=True), frozen.max(axis, keepdims=True)
    offset = low / 2 + high / 2 if center else xp.zeros_like(low)
    unit = xp.maximum(high - offset, offset - low)
    unit = xp.where(unit == 0, 1, unit)
    # One bad cell must not put a NaN into the derivative of every other.
    finite = xp.isfinite(unit)
    values = (array - xp.where(finite, offset, 0)) / xp.where(finite, unit, 1)
    return values, offset.squeeze(axis), unit.squeeze(axis)


@jax.jit(static_argnums=(1, 2))
def _standardize_on_device(array: Array, center: bool, axis: Any) -> tuple[Array, ...]:
    return _standardize(jnp, array, lax.stop_gradient(array), center, axis)


def take_field(x: Any, ndim: int | None, *, center: bool) -> Field:
    """Check a complete field and bring it to unit size. Bad cells raise unless `x` is traced."""
    array = as_real_array(x, "the field")
    if array.size == 0:
        raise ValueError(f"the field is empty: its shape is {array.shape}")
    if array.ndim == 0:
        raise ValueError("the field is a single number; it must have at least one axis")
    if ndim is not None and array.ndim != ndim:
        advice = "use jax.vmap for a batch of fields, or " if array.ndim > ndim else ""
        raise ValueError(
            f"the field has {array.ndim} dimensions (shape {array.shape}) but the model has "
            f"ndim={ndim}; {advice}build the model with ndim={array.ndim}"
        )
    with np.errstate(all="ignore"):
        field = Field(*standardize(array, center))
    if not is_traced(field):
        offset, unit = float(field.offset), float(field.unit)
        if not (math.isfinite(offset) and np.finfo(working_dtype()).tiny < unit < math.inf):
            raise ValueError(_describe_bad_cells(np.asarray(array)))
    return field


def _describe_bad_cells(array: np.ndarray) -> str:
    def count(cells: np.ndarray, kind: str) -> str:
        first = tuple(int(i) for i in np.argwhere(cells)[0])
        return f"the field has {cells.sum()} {kind} cell(s), the first at index {first}"

    if np.isinf(array).any():
        return f"{count(np.isinf(array), 'infinite')}; every value must be finite"
    if np.isnan(array).any():
        return (
            f"{count(np.isnan(array), 'missing (NaN or masked)')}, and this method needs a "
            "complete lattice; crop the field to a complete block"
        )
    return f"the field's values are beyond the range of {working_dtype()}; rescale them"
