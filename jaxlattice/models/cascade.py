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
from jaxlattice.models.combining import Operand, combine, flattened
from jaxlattice.models.composites import Composite, Part, Starts, Sum
from jaxlattice.models.family import Family, summed_lags
from jaxlattice.models.layout import Layout
from jaxlattice.models.ranges import Params
from jaxlattice.models.raw_spectrum import Shifts, sampled_covariances
from jaxlattice.models.recursions import arma_covariances


def _transfer(parts: tuple[Part, ...], params: Params, freq: Frequencies) -> Array:
    return jnp.asarray(math.prod(part.family.transfer(freq, part.params(params)) for part in parts))


def _moving_average(parts: tuple[Part, ...], params: Params) -> Stencil:
    stencils = [
        build(**part.params(params)) for part in parts if (build := part.family.moving_average)
    ]
    return functools.reduce(Stencil.then, stencils)


def _autoregression(parts: tuple[Part, ...], params: Params) -> Stencil:
    stencils = [
        build(**part.params(params)) for part in parts if (build := part.family.autoregression)
    ]
    return functools.reduce(Stencil.then, stencils)


def _covariances(parts: tuple[Part, ...], params: Params, max_lag: int) -> Array:
    """Return the exact covariances of ARMA series in cascade, whose polynomials multiply."""
    pairs = [build(**part.params(params)) for part in parts if (build := part.family.polynomials)]
    autoregression = functools.reduce(Stencil.then, [ar for ar, _ in pairs])
    moving_average = functools.reduce(Stencil.then, [ma for _, ma in pairs])
    return arma_covariances(autoregression, moving_average, max_lag)


@dataclasses.dataclass(frozen=True)
class _Bound:
    """One of the functions above, applied to `parts`.

    Unlike `functools.partial` it is compared by value, so equal models share compiled code.
    """

    fn: Callable[..., Array | Stencil]
    parts: tuple[Part, ...]

    def __call__(self, /, *arguments: object, **params: Array) -> Any:
        return self.fn(self.parts, params, *arguments)


@dataclasses.dataclass(frozen=True)
class Cascade(Composite):
    """White noise passed through each stage in turn, so that the stages' gains multiply."""

    @property
    def has_covariance(self) -> bool:
        return self.recursion_fn is not None

    @property
    def takes_traced_lags(self) -> bool:
        return False

    def as_simulated(self) -> Family:
        return dataclasses.replace(self, recursion_fn=None)

    def lags(self) -> tuple[Lag, ...]:
        sums = {(0,) * self.ndim}
        for part in self.parts:
            sums |= {tuple(np.add(a, b).tolist()) for a in sums for b in part.family.lags()}
        return tuple(sorted(filter(any, sums)))

    def _multiplied(self, densities: Iterable[Array]) -> Array:
        volume = (2 * np.pi) ** (self.ndim * (len(self.parts) - 1))
        return jnp.asarray(math.prod(densities)) * volume

    def density(self, freq: Frequencies, params: Params) -> Array:
        return self._multiplied(
            family.density(freq, values) for family, values in self._each(params)
        )

    def grid_density(self, shape: Shape, params: Params) -> Array:
        return self._multiplied(f.grid_density(shape, values) for f, values in self._each(params))

    def covariances(self, max_lag: Lag, torus: Shape, shifts: Shifts, params: Params) -> Array:
        if self.has_density:
            return super().covariances(max_lag, torus, shifts, params)
        # A density that is a Fourier series takes enough lags to span the torus. What it leaves out
        # would wrap around too, and so shows in the check of the torus.
        factor = -(-max(torus) // summed_lags(self.ndim))

        def stage(family: Family, values: Params, freq: Frequencies) -> Array:
            if family.has_density or self.poles or not family.has_covariance:
                return family.with_lag_factor(factor).density(freq, values)
            lagged = family.covariances(tuple(side - 1 for side in torus), torus, shifts, values)
            if shifts is None:
                return grid_density(lagged, torus)
            return shifted_density(lagged, torus, shifts)

        density = lambda freq: self._multiplied(stage(*each, freq) for each in self._each(params))
        return sampled_covariances(density, max_lag, torus, shifts, self.poles)


def _can_scale(operand: Operand) -> bool:
    """Return whether the free parameters can multiply the density, as a sum's scales do."""
    if not isinstance(operand.family, Composite):
        return operand.free_scale is not None
    parts = map(_can_scale, operand.split())
    return all(parts) if isinstance(operand.family, Sum) else any(parts)


def chain_families(operands: list[Operand]) -> Operand:
    """Return the filters in series.

    Of the stages' free scales only the first is kept, and it becomes the last parameter. None is
    kept if a stage can already scale the density by other means, as a sum can.
    """
    stages = flattened(operands, Cascade, "multiplied")
    has_other_means = any(not stage.family.scale and _can_scale(stage) for stage in stages)
    with_scale = [i for i, stage in enumerate(stages) if stage.free_scale]
    kept = with_scale[0] if with_scale and not has_other_means else None
    stages = [stage if i == kept else stage.without_scale() for i, stage in enumerate(stages)]
    parts, layout, fixed = combine(stages)
    scale = None if kept is None else parts[kept].outer_name(str(stages[kept].free_scale))
    families = [part.family for part in parts]
    if_all = lambda functions, fn: _Bound(fn, parts) if all(functions) else None
    bracketed = lambda family: f"({family.name})" if isinstance(family, Sum) else family.name
    cascade = Cascade(
        " * ".join(map(bracketed, families)),
        families[0].ndim,
        Layout(tuple(sorted(layout.items, key=lambda item: item[0] == scale))),
        transfer_fn=if_all([family.transfer_fn for family in families], _transfer),
        recursion_fn=if_all([family.polynomials for family in families], _covariances),
        moving_average=if_all([family.moving_average for family in families], _moving_average),
        autoregression=if_all([family.autoregression for family in families], _autoregression),
        scale=scale,
        start=Starts(parts),
        vanishes=any(family.vanishes for family in families),
        has_user_code=any(family.has_user_code for family in families),
        parts=parts,
    )
    return Operand(cascade, fixed)
