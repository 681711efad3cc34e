"""Decorators that turn a plain function into a model."""

import dataclasses
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from jaxlattice.lattice.aliases import Values
from jaxlattice.lattice.options import as_integer
from jaxlattice.models.family import Family
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Interval, Layout, Positive, flat

Decorator = Callable[[Callable[..., Array]], Model]
Start = Callable[[Array], Values]
Ranges = Mapping[str, "Interval | Ranges"]


def from_density(
    *,
    ndim: int,
    params: Ranges,
    scale: str | None = None,
    start: Start | None = None,
    valid: Callable[..., Array | bool] | None = None,
) -> Decorator:
    """Make a model of a pure JAX function `density(freq, **params)`.

    `freq` is a tuple of `ndim` arrays that broadcast together, in radians per cell. The density
    must be even, and integrates to the variance over (−π, π]^d. It may have integrable poles, at
    frequencies that do not depend on the parameters.

    Args:
        ndim: the number of lattice dimensions.
        params: each parameter's range: `Real()`, `Positive()` or `Interval(lower, upper)`. A dict
            of ranges, to any depth, makes a parameter a dict of arrays, as a network's are.
        scale: the `Positive()` parameter whose square multiplies the density, if there is one.
            Naming it makes fits faster.
        start: a JAX function from the detrended field to starting values for some or all
            parameters, as a dict. The others are searched for.
        valid: a JAX predicate `valid(**params)` for a constraint that is no box. It should
            hold the density positive at every frequency, not only at those of one lattice.

    >>> import jax.numpy as jnp, jaxlattice as jl
    >>> @jl.from_density(ndim=1, params={"a": jl.Interval(-1, 1), "s": jl.Positive()}, scale="s")
    ... def ar1(freq, a, s):
    ...     return s**2 / (2 * jnp.pi * (1 - 2 * a * jnp.cos(freq[0]) + a**2))
    >>> print(ar1(a=0.6, s=0.8).autocovariance(1).round(3))
    [0.6 1.  0.6]
    """
    return _decorator("density_fn", ndim, params, scale, start, valid)


def from_transfer(
    *,
    ndim: int,
    params: Ranges,
    scale: str | None = None,
    start: Start | None = None,
    valid: Callable[..., Array | bool] | None = None,
) -> Decorator:
    """Make a model of a pure JAX function `transfer(freq, **params)`, the complex filter b/a.

    The field Σ_j ψ_j ε_{t−j}, with innovations of variance one, has the filter Σ_j ψ_j e^{−ij·λ}
    and the density |filter|² / (2π)^d. Knowing the filter gives residuals, standard errors that
    allow for non-Gaussian innovations, and non-Gaussian simulation. The arguments are those of
    `from_density`.

    >>> import jax.numpy as jnp, jaxlattice as jl
    >>> @jl.from_transfer(ndim=1, params={"b": jl.Interval(-1, 1)})
    ... def ma1(freq, b):
    ...     return 1 + b * jnp.exp(-1j * freq[0])
    >>> print(ma1(b=0.5).autocovariance(1).round(3))
    [0.5  1.25 0.5 ]
    """
    return _decorator("transfer_fn", ndim, params, scale, start, valid)


def from_covariance(
    *,
    ndim: int,
    params: Ranges,
    scale: str | None = None,
    start: Start | None = None,
    valid: Callable[..., Array | bool] | None = None,
) -> Decorator:
    """Make a model of a pure JAX function `covariance(lags, **params)`.

    `lags` is a tuple of `ndim` float arrays of whole cells that broadcast together. The function
    must be even and positive definite. The density is its Fourier series on the lattice, so it
    includes aliasing. The arguments are those of `from_density`.

    A square root of something that depends on a parameter has no derivative at lag zero. Take
    the distance first and divide it by the length afterwards.

    >>> import jax.numpy as jnp, jaxlattice as jl
    >>> @jl.from_covariance(ndim=2, params={"length": jl.Positive()})
    ... def cauchy(lags, length):
    ...     return (1 + (jnp.hypot(*lags) / length) ** 2) ** -3
    >>> print(cauchy(length=1).autocovariance((0, 1)).round(3))
    [[0.125 1.    0.125]]
    """
    return _decorator("covariance_fn", ndim, params, scale, start, valid)


def _decorator(role: str, ndim: int, params: Any, scale: Any, start: Any, valid: Any) -> Decorator:
    ndim = as_integer(ndim, "ndim", 1)
    if not isinstance(params, Mapping):
        raise TypeError("params must be a dict from each parameter's name to its range")
    layout = _take_layout(params)
    if scale is not None and scale not in params:
        raise ValueError(f"scale={scale!r} is not one of the parameters {list(params)}")
    if scale is not None and getattr(params[scale], "__dict__", None) != vars(Positive()):
        raise ValueError(f"the scale {scale!r} must have the range Positive(), not {params[scale]}")
    if start is not None:
        _require_call("start", start, ["x"], [])
    if valid is not None:
        _require_call("valid", valid, [], list(params))
    nested = lambda fn: _Nested(fn, layout) if fn and layout.is_nested else fn

    def decorate(fn: Callable[..., Any]) -> Model:
        name = getattr(fn, "__name__", "model")
        _require_call(name, fn, ["lags" if role == "covariance_fn" else "freq"], list(params))
        functions: dict[str, Any] = {role: nested(fn), "start": start, "valid": nested(valid)}
        functions = {field: _importable(own, fn, field) for field, own in functions.items()}
        poles = () if role == "covariance_fn" else None
        facts: dict[str, Any] = {"scale": scale, "known_poles": poles, "has_user_code": True}
        return Model(Family(name, ndim, layout, **facts, **functions))

    return decorate


def _importable(fn: Any, decorated: Callable[..., Any], field: str) -> Any:
    """Return `fn` under a name by which `pickle` can find it.

    A decorator binds the name of the `decorated` function to the model, so the model's functions
    have to be looked up through that. This also serves for a lambda as `start` or `valid`.
    """
    name = getattr(decorated, "__qualname__", "<unnamed>")
    module = sys.modules.get(getattr(decorated, "__module__", ""))
    if fn is None or "<" in name or module is None or inspect.ismethod(decorated):
        return fn
    found: Any = module
    for part in name.split("."):
        found = getattr(found, part, None)
    # A function that its name already leads to was passed in a call, and keeps that name.
    if found is decorated:
        return fn

    def function(*arguments: Any, **params: Any) -> Any:
        return fn(*arguments, **params)

    function.__module__, function.__qualname__ = module.__name__, f"{name}.family.{field}"
    return function


def _take_layout(params: Mapping[Any, Any]) -> Layout:
    def check(node: Mapping[Any, Any], above: str) -> None:
        for name, entry in node.items():
            is_group = isinstance(entry, Mapping) and len(entry) > 0
            if not isinstance(name, str) or ("." in name and (above or is_group)):
                raise TypeError(f"the key {name!r} in params must be text, without a dot if nested")
            if is_group:
                check(entry, f"{above}{name}.")
            elif not isinstance(entry, Interval):
                raise TypeError(
                    f"the range of {above + name!r} must be jl.Real(), jl.Positive() or "
                    f"jl.Interval(lower, upper), or a dict of those, not {entry!r}"
                )

    check(params, "")
    return Layout(tuple(flat(params).items()))


@dataclasses.dataclass(frozen=True)
class _Nested:
    """A user's function, which takes its parameters in the dicts that their ranges came in."""

    fn: Callable[..., Any]
    layout: Layout

    def __call__(self, /, *arguments: Any, **params: Array) -> Any:
        return self.fn(*arguments, **self.layout.nest(params))


def _require_call(name: str, fn: Any, positional: list[str], keywords: list[str]) -> None:
    wanted = f"{name} must be a function of ({', '.join(positional + keywords)})"
    if not callable(fn):
        raise TypeError(f"{wanted}, not {fn!r}")
    try:
        inspect.signature(fn).bind(*positional, **dict.fromkeys(keywords))
    except TypeError as error:
        raise TypeError(f"{wanted}: {error}") from None
