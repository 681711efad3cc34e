"""Checks of the arguments that fix shapes, and so must be plain Python values."""

import math
import numbers
import operator
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlattice.numerics.tracing import is_traced

Shape = tuple[int, ...]
Lag = tuple[int, ...]
PerAxis = int | Sequence[int]


def as_integer(value: Any, name: str, minimum: int | None = 0) -> int:
    """Return `value` as an int of at least `minimum`."""
    if is_traced(value):
        raise TypeError(f"{name} sets the size of arrays, so it cannot be traced; make it static")
    try:
        if isinstance(value, bool):
            raise TypeError
        integer = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if minimum is not None and integer < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {integer}")
    return integer


def as_number(value: object, name: str, above: float = 0, below: float = math.inf) -> float:
    """Return `value` as a float strictly between two bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a plain number, not {value!r}")
    if not above < float(value) < below:
        limit = f"be above {above}" if below == math.inf else f"lie between {above} and {below}"
        raise ValueError(f"{name} must {limit}, not {value}")
    return float(value)


def as_flag(value: object, name: str) -> bool:
    """Return `value`, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def is_sequence(value: object) -> bool:
    """Return whether `value` is a tuple, list, range or array with at least one axis."""
    return isinstance(value, tuple | list | range) or getattr(value, "ndim", 0) > 0


def per_axis(value: Any, ndim: int, name: str, minimum: int = 0) -> tuple[int, ...]:
    """Return one integer for each axis, from one integer or a sequence of them."""
    if not is_sequence(value):
        return (as_integer(value, name, minimum),) * ndim
    if len(value) != ndim:
        raise ValueError(f"{name} has {len(value)} entries for {ndim} axes; give one, or {ndim}")
    return tuple(as_integer(entry, name, minimum) for entry in value)


def per_long_axis(value: Any, shape: Shape, name: str) -> tuple[int, ...]:
    """Return a reach along each axis of a field. One integer does not apply to axes of one cell."""
    reaches = per_axis(value, len(shape), name)
    if is_sequence(value) or max(shape) == 1:
        return reaches
    return tuple(reach if side > 1 else 0 for reach, side in zip(reaches, shape, strict=True))


def per_axis_numbers(value: Any, ndim: int, name: str) -> tuple[float, ...]:
    """Return one positive number for each axis, from one number or a sequence of them."""
    entries = np.asarray(value).tolist() if is_sequence(value) else [value] * ndim
    if len(entries) != ndim:
        raise ValueError(f"{name} has {len(entries)} entries for {ndim} axes; give one, or {ndim}")
    return tuple(as_number(entry, name) for entry in entries)


def normal_quantile(level: float) -> float:
    """Check a `level=` argument; return the half-width of its interval in standard errors."""
    return statistics.NormalDist().inv_cdf((1 + as_number(level, "level", 0, 1)) / 2)


def as_shape(shape: Any, ndim: int | None = None) -> Shape:
    """Return the shape of a lattice; one integer is the length of a series."""
    sides = tuple(shape) if is_sequence(shape) else (shape,)
    if not sides:
        raise ValueError("shape must have at least one axis")
    if ndim is not None and len(sides) != ndim:
        raise ValueError(f"shape {sides} has {len(sides)} axes, but the spectrum has ndim={ndim}")
    return per_axis(sides, len(sides), "each side of shape", 1)


def as_max_lag(max_lag: PerAxis, shape: Shape) -> Lag:
    """Return the largest lag on each axis, which some pair of cells must span."""
    lags = per_long_axis(max_lag, shape, "max_lag")
    if any(lag >= side for lag, side in zip(lags, shape, strict=True)):
        limit = tuple(side - 1 for side in shape)
        raise ValueError(f"max_lag={lags} is too large for shape {shape}; the most is {limit}")
    return lags
