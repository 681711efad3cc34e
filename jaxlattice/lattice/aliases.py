"""What the public functions accept. docs/api.md lists these names."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Literal, Protocol, TypeAlias

import numpy as np
import optax
from jax import Array


class SupportsArray(Protocol):
    """What NumPy can turn into an array: a masked array, a pandas or xarray object, a `Grid`."""

    def __array__(self) -> np.ndarray: ...


# What the package holds once an argument is checked: NumPy's array on the host, or else JAX's.
AnyArray = Array | np.ndarray

Numbers: TypeAlias = Array | np.ndarray | SupportsArray | Sequence["float | Numbers"]
"""A JAX, NumPy or masked array, a pandas or xarray object, a grid, or nested lists."""

FieldLike: TypeAlias = Numbers
"""`Numbers` whose axis i is lattice dimension i. NaN, masked and skipped cells are gaps."""

VariablesLike: TypeAlias = Numbers | Mapping[Hashable, Numbers]
"""A field, or several variables: on a last axis, or as a dict, a Dataset or a DataFrame's
columns."""

MaskLike: TypeAlias = Numbers
"""Booleans of the field's shape, True where a cell is observed."""

TrendLike: TypeAlias = (
    Literal["constant", "none", "linear", "quadratic"] | Numbers | Mapping[str, Numbers | Sequence]
)
"""`"constant"`, `"none"`, `"linear"`, `"quadratic"`, covariates of shape `x.shape + (k,)`, or a
dict of covariates and factors of the field's shape."""

RandomLike: TypeAlias = Mapping[str, Numbers | Sequence | tuple[Numbers, ...]]
"""A dict of factors, each with a label for every cell. A tuple of such arrays is the factor of
their combinations."""

TaperLike: TypeAlias = Literal["cosine", "tukey"] | tuple[Literal["tukey"], float] | Numbers
"""`"cosine"`, `"tukey"`, `("tukey", fraction)`, or weights of the field's shape."""

WeightsLike: TypeAlias = (
    Literal["iterated", "smoothed", "none"] | Numbers | Callable[[tuple[Array, ...]], Array]
)
"""`"iterated"`, `"smoothed"`, `"none"`, an array over the Fourier frequencies, or a function of
`freq`."""

FrequenciesLike: TypeAlias = tuple[float | Numbers, ...] | float | Numbers
"""One array for each axis, in radians per cell, that broadcast together; for a series, just one."""

OrderLike: TypeAlias = int | Sequence[int | tuple[int, int]]
"""The longest lag: one integer, or for each axis an integer or a pair (lower, upper)."""

LagsLike: TypeAlias = Sequence[int | tuple[int, ...] | list[int] | list[tuple[int, ...]]]
"""A list whose entries are one lag, or a list of lags that share a coefficient."""

LengthsLike: TypeAlias = float | Sequence[float]
"""One positive number for all axes, or one for each."""

InnovationsLike: TypeAlias = str | tuple[str, float] | Callable[[Array, tuple[int, ...]], Array]
"""`"gaussian"`, `"uniform"`, `("chi2", df)`, `("t", df)`, or a function of `(key, shape)`."""

Optimizer: TypeAlias = optax.GradientTransformation
"""An `optax.GradientTransformation`, such as `jl.fisher_scoring()` or `optax.lbfgs()`."""

Value: TypeAlias = float | Numbers | Mapping[str, "Value"]
"""A parameter's value: a number, an array of its shape, or for nested ranges a dict of values."""

Values: TypeAlias = Mapping[str, Value]
"""A dict from names of parameters to their values."""

TruthLike: TypeAlias = Mapping[str, Value | None] | Callable[..., Mapping[str, Value | None]]
"""A dict of true values by name, or a function of the model's parameters that returns one."""

PyTree: TypeAlias = object
"""Arrays or results in any nest of dicts, lists and tuples."""
