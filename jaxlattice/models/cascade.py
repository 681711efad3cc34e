"""Filters in series: the model `a * b`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.frequencies import Frequencies
from jaxlattice.lattice.lags import grid_density, shifted_density
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.stencils import Stencil
from jaxlattice.models.composites import (
    Composite,
    Operand,
    Part,
    Starts,
    Sum,
    combine,
    flattened,
)
from jaxlattice.models.family import Family, summed_lags
from jaxlattice.models.kernel import Shifts, sampled_covariances
from jaxlattice.models.ranges import Layout, Params
from jaxlattice.models.recursions import arma_covariances


def _transfer(parts: tuple[Part, ...], params: Params, freq: Frequencies) -> Array:
    return jnp.asarray(math.prod(part.family.transfer(freq, part.params(params)) for part in parts))


def _of_each(parts: tuple[Part, ...], params: Params, role: str) -> list[Any]:
    return [getattr(part.family, role)(**part.params(params)) for part in parts]


def _moving_average(parts: tuple[Part, ...], params: Params) -> Stencil:
    return functools.reduce(Stencil.then, _of_each(parts, params, "moving_average"))


def _autoregression(parts: tuple[Part, ...], params: Params) -> Stencil:
    return functools.reduce(Stencil.then, _of_each(parts, params, "autoregression"))


def _covariances(parts: tuple[Part, ...], params: Params, max_lag: int) -> Array:
    sides = zip(*_of_each(parts, params, "polynomials"), strict=True)
    autoregression, average = (functools.reduce(Stencil.then, side) for side in sides)
    return arma_covariances(autoregression, average, max_lag)


@dataclasses.dataclass(frozen=True)
class _Bound:
    """One of the functions above with its parts. Unlike a partial, it equals its like."""

    fn: Callable[..., Any]
    parts: tuple[Part, ...]

    def __call__(self, /, *arguments: Any, **params: Array) -> Any:
        return self.fn(self.parts, params, *arguments)


@dataclasses.dataclass(frozen=True)
class Cascade(Composite):
    """White noise passed through each stage in turn, so that the stages' gains multiply."""

    @property
    def has_covariance(self) -> bool:
        return self.recursion_fn is not None

    def as_simulated(self) -> Family:
        return dataclasses.replace(self, recursion_fn=None)

    def lags(self) -> tuple[Lag, ...]:
        sums = {(0,) * self.ndim}
        for part in self.parts:
            sums |= {tuple(np.add(a, b).tolist()) for a in sums for b in part.family.lags()}
        return tuple(sorted(filter(any, sums)))

    def _multiplied(self, densities: Iterable[Array]) -> Array:
        return jnp.asarray(math.prod(densities)) * (2 * np.pi) ** (
            self.ndim * (len(self.parts) - 1)
        )

    def density(self, freq: Frequencies, params: Params) -> Array:
        return self._multiplied(family.density(freq, own) for family, own in self._each(params))

    def grid_density(self, shape: Shape, params: Params) -> Array:
        return self._multiplied(f.grid_density(shape, own) for f, own in self._each(params))

    def covariances(self, max_lag: Lag, torus: Shape, shifts: Shifts, params: Params) -> Array:
        if self.has_density:
            return super().covariances(max_lag, torus, shifts, params)
        # A stage that is a sum over lags takes so many that what it leaves out would wrap too.
        reach = -(-max(torus) // summed_lags(self.ndim))

        def stage(family: Family, own: Params, freq: Frequencies) -> Array:
            if family.has_density or self.poles or not family.has_covariance:
                return family.reaching(reach).density(freq, own)
            lagged = family.covariances(tuple(side - 1 for side in torus), torus, shifts, own)
            if shifts is None:
                return grid_density(lagged, torus)
            return shifted_density(lagged, torus, shifts)

        density = lambda freq: self._multiplied(stage(*each, freq) for each in self._each(params))
        return sampled_covariances(density, max_lag, torus, shifts, self.poles)


def _can_scale(family: Family, fixed: dict[str, Any]) -> bool:
    """Return whether the free parameters can multiply the density, as a sum's scales do."""
    if not isinstance(family, Composite):
        return family.scale is not None and family.scale not in fixed
    parts = [_can_scale(*part) for part in flattened([(family, fixed)], Composite, "")]
    return all(parts) if isinstance(family, Sum) else any(parts)


def chain_families(operands: list[Operand]) -> Operand:
    """Return the filters in series. Of the free scales only the first is kept, and comes last."""
    stages = flattened(operands, Cascade, "multiplied")
    free = [i for i, (f, fixed) in enumerate(stages) if f.scale and f.scale not in fixed]
    kept = None if not free or any(not f.scale and _can_scale(f, v) for f, v in stages) else free[0]
    parts, layout, fixed = combine(
        stages, lambda i, name: i in free and i != kept and name == stages[i][0].scale
    )
    scale = None if kept is None else dict(parts[kept].names)[str(stages[kept][0].scale)]
    families = [part.family for part in parts]
    if_all = lambda role, fn: _Bound(fn, parts) if all(getattr(f, role) for f in families) else None
    bracketed = lambda family: f"({family.name})" if isinstance(family, Sum) else family.name
    return Cascade(
        " * ".join(map(bracketed, families)),
        families[0].ndim,
        Layout(tuple(sorted(layout.items, key=lambda item: item[0] == scale))),
        transfer_fn=if_all("transfer_fn", _transfer),
        recursion_fn=if_all("polynomials", _covariances),
        moving_average=if_all("moving_average", _moving_average),
        autoregression=if_all("autoregression", _autoregression),
        scale=scale,
        start=Starts(parts),
        vanishes=any(family.vanishes for family in families),
        has_user_code=any(family.has_user_code for family in families),
        parts=parts,
    ), fixed
