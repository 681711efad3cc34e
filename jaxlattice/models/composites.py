"""Families made of other families: sums and separable products."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.frequencies import Frequencies, Poles, whole_spectrum
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.status import first_failure
from jaxlattice.models.family import Family, Length
from jaxlattice.models.ranges import Params, flat
from jaxlattice.models.raw_spectrum import Shifts

T = TypeVar("T")


class Part(NamedTuple):
    """A term or a factor of a composite model.

    `names` pairs the name of each of its parameters with that parameter's name in the whole model.
    A parameter that is not listed is a redundant scale, and is held at one.
    """

    family: Family
    names: tuple[tuple[str, str], ...]

    def params(self, whole: Params) -> Params:
        """Return this part's parameters, given those of the whole model."""
        ones = dict.fromkeys(self.family.layout.ranges, jnp.ones(()))
        return ones | {name: whole[outer] for name, outer in self.names}

    def outer_name(self, name: str) -> str:
        return dict(self.names)[name]

    def with_outer_names(self, values: Mapping[str, T]) -> dict[str, T]:
        return {outer: values[name] for name, outer in self.names if name in values}

    def lengths(self, axes_before: int = 0) -> list[Length]:
        return [
            length._replace(
                name=self.outer_name(length.name), first_axis=length.first_axis + axes_before
            )
            for length in self.family.lengths()
        ]


@dataclasses.dataclass(frozen=True)
class Composite(Family):
    """A family made of parts. Unless a subclass says otherwise, every part spans all the axes."""

    parts: tuple[Part, ...] = ()

    def _each(self, params: Params) -> list[tuple[Family, Params]]:
        return [(part.family, part.params(params)) for part in self.parts]

    def snapshot(self) -> Hashable:
        return tuple(part.family.snapshot() for part in self.parts)

    @property
    def has_density(self) -> bool:
        return all(part.family.has_density for part in self.parts)

    @property
    def has_covariance(self) -> bool:
        return all(part.family.has_covariance for part in self.parts)

    @property
    def takes_traced_lags(self) -> bool:
        return self.has_covariance and all(part.family.takes_traced_lags for part in self.parts)

    @property
    def starts_from_field(self) -> bool:
        return any(part.family.starts_from_field for part in self.parts)

    @property
    def has_constraints(self) -> bool:
        return any(part.family.has_constraints for part in self.parts)

    @property
    def poles(self) -> Poles:
        return tuple(dict.fromkeys(pole for part in self.parts for pole in part.family.poles))

    def lengths(self) -> list[Length]:
        return [length for part in self.parts for length in part.lengths()]

    def captions(self, axes: tuple[str, ...], before: int = 0) -> dict[str, list[str]]:
        named = (part.with_outer_names(part.family.captions(axes, before)) for part in self.parts)
        return functools.reduce(operator.or_, named)

    def is_truncated(self, shape: Shape | None, params: Params) -> Array:
        flags = [family.is_truncated(shape, values) for family, values in self._each(params)]
        return jnp.stack(flags).any()

    def _map_parts(self, change: Callable[[Family], Family]) -> Family:
        parts = tuple(part._replace(family=change(part.family)) for part in self.parts)
        return dataclasses.replace(self, parts=parts)

    def with_lag_factor(self, factor: int) -> Family:
        return self._map_parts(lambda family: family.with_lag_factor(factor))

    def as_simulated(self) -> Family:
        return self._map_parts(lambda family: family.as_simulated())

    def canonical(self, params: Params) -> Params:
        for part in self.parts:
            params = params | part.with_outer_names(part.family.canonical(part.params(params)))
        return params

    def allows(self, params: Params) -> Array:
        return jnp.stack([family.allows(values) for family, values in self._each(params)]).all()

    def check_formula(self, params: Params) -> Array:
        return first_failure(
            *(family.check_formula(values) for family, values in self._each(params))
        )


@dataclasses.dataclass(frozen=True)
class Sum(Composite):
    """The sum of independent fields."""

    def _total(self, params: Params, term: Callable[[Family, Params], T]) -> T:
        terms = (term(family, values) for family, values in self._each(params))
        return functools.reduce(operator.add, terms)

    @property
    def transform_ranks(self) -> tuple[int, ...]:
        return tuple(
            map(max, zip(*(part.family.transform_ranks for part in self.parts), strict=True))
        )

    @property
    def independent_axes(self) -> int:
        return min(part.family.independent_axes for part in self.parts)

    def scales(self) -> tuple[str, ...]:
        if not all(part.family.scales() for part in self.parts):
            return ()
        return tuple(part.outer_name(name) for part in self.parts for name in part.family.scales())

    def terms(self) -> list[Family]:
        return [term for part in self.parts for term in part.family.terms()]

    def allows(self, params: Params) -> Array:
        # White noise alone cannot have a standard deviation of zero, and a nugget can.
        nuggets = {
            name: jnp.where(params[name] == 0, 1, params[name]) for name in self.layout.nuggets
        }
        return super().allows(params | nuggets)

    def nuggets(self) -> tuple[str, ...]:
        white = [part for part in self.parts if part.family.is_white]
        # Where a likelihood has several maxima, long steps of the nugget end at a lower one too
        # often. A step along a constraint does not keep a variance positive.
        has_guesses = any(part.family.guesses for part in self.parts)
        if len(self.parts) - len(white) > 1 or has_guesses or self.has_constraints:
            return ()
        return tuple(part.outer_name(name) for part in white for name in part.family.scales())

    def lags(self) -> tuple[Lag, ...]:
        return tuple(lag for part in self.parts for lag in part.family.lags())

    def captions(self, axes: tuple[str, ...], before: int = 0) -> dict[str, list[str]]:
        """Also label a nugget, and each numbered parameter, with the term that it belongs to."""
        found: dict[str, list[str]] = {}
        for family, names in self.parts:
            captions = family.captions(axes, before)
            term = "nugget" if family.is_white else family.name.partition("(")[0]
            for name, outer in names:
                if name in captions or name != outer or family.is_white:
                    found[outer] = captions.get(name, [term] * family.layout.ranges[name].size)
        return found

    def listed_covariances(
        self, lags: np.ndarray, torus: Shape, shifts: tuple[float, ...], params: Params
    ) -> Array:
        return self._total(
            params, lambda term, values: term.listed_covariances(lags, torus, shifts, values)
        )

    def nugget(self, params: Params) -> Array | float:
        return self._total(params, lambda term, values: term.nugget(values))

    def density(self, freq: Frequencies, params: Params) -> Array:
        return self._total(params, lambda term, values: term.density(freq, values))

    def grid_density(self, shape: Shape, params: Params) -> Array:
        return self._total(params, lambda term, values: term.grid_density(shape, values))

    def embedding(self, torus: Shape, params: Params) -> Array:
        return self._total(params, lambda term, values: term.embedding(torus, values))

    def covariances(self, max_lag: Lag, torus: Shape, shifts: Shifts, params: Params) -> Array:
        return self._total(
            params, lambda term, values: term.covariances(max_lag, torus, shifts, values)
        )


@dataclasses.dataclass(frozen=True)
class Product(Composite):
    """One covariance on the leading axes times another on the rest."""

    def _factors(self, params: Params) -> list[tuple[Family, Params, slice]]:
        """Return each factor with its parameters and its axes."""
        first, second = self._each(params)
        split = self.parts[0].family.ndim
        return [(*first, slice(split)), (*second, slice(split, None))]

    @property
    def transform_ranks(self) -> tuple[int, ...]:
        return tuple(rank for part in self.parts for rank in part.family.transform_ranks)

    @property
    def independent_axes(self) -> int:
        first, second = (part.family for part in self.parts)
        is_white = first.independent_axes == first.ndim
        return first.independent_axes + is_white * second.independent_axes

    @property
    def poles(self) -> Poles:
        first, second = (part.family for part in self.parts)
        leading = [pole.among(0, second.ndim) for pole in first.poles]
        return (*leading, *(pole.among(first.ndim, 0) for pole in second.poles))

    def lags(self) -> tuple[Lag, ...]:
        first, second = (part.family for part in self.parts)
        leading = [lag + (0,) * second.ndim for lag in first.lags()]
        return (*leading, *((0,) * first.ndim + lag for lag in second.lags()))

    def lengths(self) -> list[Length]:
        first, second = self.parts
        return first.lengths() + second.lengths(first.family.ndim)

    def captions(self, axes: tuple[str, ...], before: int = 0) -> dict[str, list[str]]:
        first, second = self.parts
        leading = first.family.captions(axes, before)
        trailing = second.family.captions(axes, before + first.family.ndim)
        return first.with_outer_names(leading) | second.with_outer_names(trailing)

    def listed_covariances(
        self, lags: np.ndarray, torus: Shape, shifts: tuple[float, ...], params: Params
    ) -> Array:
        first, second = (
            family.listed_covariances(lags[axes], torus[axes], shifts[axes], values)
            for family, values, axes in self._factors(params)
        )
        return first * second

    def _outer_spectrum(self, first: Array, second: Array, shape: Shape) -> Array:
        """Multiply two arrays over the frequencies of `rfftn`, which halves only the last axis."""
        return _outer(whole_spectrum(first, shape[: first.ndim]), second)

    def density(self, freq: Frequencies, params: Params) -> Array:
        first, second = (
            family.density(freq[axes], values) for family, values, axes in self._factors(params)
        )
        return first * second

    def grid_density(self, shape: Shape, params: Params) -> Array:
        first, second = (
            family.grid_density(shape[axes], values)
            for family, values, axes in self._factors(params)
        )
        return self._outer_spectrum(first, second, shape)

    def embedding(self, torus: Shape, params: Params) -> Array:
        first, second = (
            family.embedding(torus[axes], values) for family, values, axes in self._factors(params)
        )
        return self._outer_spectrum(first, second, torus)

    def covariances(self, max_lag: Lag, torus: Shape, shifts: Shifts, params: Params) -> Array:
        first, second = (
            family.covariances(max_lag[axes], torus[axes], shifts and shifts[axes], values)
            for family, values, axes in self._factors(params)
        )
        return _outer(first, second)

    def is_truncated(self, shape: Shape | None, params: Params) -> Array:
        flags = [
            family.is_truncated(shape and shape[axes], values)
            for family, values, axes in self._factors(params)
        ]
        return jnp.stack(flags).any()


def _outer(first: Array, second: Array) -> Array:
    leading = first.reshape(first.shape + (1,) * second.ndim)
    return leading * second.reshape((1,) * first.ndim + second.shape)


@dataclasses.dataclass(frozen=True)
class Starts:
    """The `start` of a composite: it gathers the starting values that the parts give."""

    parts: tuple[Part, ...]

    def __call__(self, field: Array) -> Params:
        values: Params = {}
        for part in self.parts:
            if part.family.start:
                values |= part.with_outer_names(flat(part.family.start(field)))
        return values
