"""Models made of other models: sums, separable products, and how their parameters are named."""

import collections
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
from jaxlattice.models.layout import Layout
from jaxlattice.models.ranges import Nugget, Params, Path, flat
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


class Operand(NamedTuple):
    """A model that is being combined with others.

    The `hidden` parameters are redundant scales. They are held at one, and get no name in the
    whole model.
    """

    family: Family
    fixed: Params
    hidden: frozenset[str] = frozenset()

    @property
    def free_scale(self) -> str | None:
        scale = self.family.scale
        return None if scale in self.fixed or scale in self.hidden else scale

    def without_scale(self) -> "Operand":
        """Return the operand with its scale hidden, if that is free."""
        return self._replace(hidden=self.hidden | {self.free_scale}) if self.free_scale else self

    def split(self) -> list["Operand"]:
        """Return the operands from which this composite was made."""
        assert isinstance(self.family, Composite)
        operands = []
        for family, names in self.family.parts:
            shown = {name for name, outer in names if outer not in self.hidden}
            fixed = {name: self.fixed[outer] for name, outer in names if outer in self.fixed}
            operands.append(Operand(family, fixed, frozenset(family.layout.ranges.keys() - shown)))
        return operands


def flattened(operands: list[Operand], kind: type[Composite], verb: str) -> list[Operand]:
    """Check that the operands have one dimension, and take apart those that are of this kind."""
    dimensions = [operand.family.ndim for operand in operands]
    if len(set(dimensions)) > 1:
        raise ValueError(
            f"models of ndim {' and '.join(map(str, dimensions))} cannot be {verb}; "
            "separable joins models of different axes"
        )
    found: list[Operand] = []
    for operand in operands:
        found += operand.split() if type(operand.family) is kind else [operand]
    return found


def _head(name: str) -> str:
    """Return the outermost key of a nested parameter's name, which is what gets a number."""
    return name.partition(".")[0] if isinstance(name, Path) else name


def _numbered(name: str, number: int) -> str:
    return type(name)(f"{_head(name)}_{number}{name.removeprefix(_head(name))}")


def combine(operands: list[Operand]) -> tuple[tuple[Part, ...], Layout, Params]:
    """Name the parameters of the whole model. Return its parts, its layout and its fixed values."""
    shown = [list(operand.family.layout.without(*operand.hidden).ranges) for operand in operands]
    uses = collections.Counter(head for names in shown for head in set(map(_head, names)))
    shared = {head for head, count in uses.items() if count > 1}
    # Numbering `sigma` may give a name that an operand has already. That is then numbered too.
    clashing = shared | {
        f"{head}_{number}"
        for number, names in enumerate(shown, 1)
        for head in shared.intersection(map(_head, names))
    }
    parts = []
    fixed: Params = {}
    for number, (operand, names) in enumerate(zip(operands, shown, strict=True), 1):
        outer = [_numbered(name, number) if _head(name) in clashing else name for name in names]
        parts.append(Part(operand.family, tuple(zip(names, outer, strict=True))))
        fixed |= parts[-1].with_outer_names(operand.fixed)
    items = [item for p in parts for item in p.with_outer_names(p.family.layout.ranges).items()]
    layout = Layout(tuple(items))
    if len(layout.ranges) < sum(map(len, shown)):
        raise ValueError(
            f"numbering the parameters gives a name twice: {list(layout.ranges)}; rename one"
        )
    return tuple(parts), layout, fixed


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


def add_families(operands: list[Operand]) -> Operand:
    """Return the sum. A sum of sums is one flat sum."""
    parts, layout, fixed = combine(flattened(operands, Sum, "added"))
    terms = [part.family for part in parts]
    if not all(term.is_white for term in terms):
        nuggets = {
            outer: Nugget() for part in parts if part.family.is_white for _, outer in part.names
        }
        layout = Layout(tuple((layout.ranges | nuggets).items()))
    family = Sum(
        " + ".join(term.name for term in terms),
        terms[0].ndim,
        layout,
        start=Starts(parts),
        isotropic=all(term.isotropic for term in terms),
        mirrored=all(term.mirrored for term in terms),
        vanishes=all(term.vanishes for term in terms),
        has_user_code=any(term.has_user_code for term in terms),
        variables=terms[0].variables,
        parts=parts,
    )
    return Operand(family, fixed)


def separable_family(operands: list[Operand]) -> Operand:
    """Return the separable product of two operands, which has the scale of the first."""
    parts, layout, fixed = combine([operands[0], operands[1].without_scale()])
    first, second = (part.family for part in parts)
    family = Product(
        f"separable({first.name}, {second.name})",
        first.ndim + second.ndim,
        layout,
        scale=first.scale and parts[0].outer_name(first.scale),
        mirrored=all(factor.mirrored or factor.ndim == 1 for factor in (first, second)),
        vanishes=first.vanishes or second.vanishes,
        has_user_code=first.has_user_code or second.has_user_code,
        parts=parts,
    )
    return Operand(family, fixed)
