"""Models made of models: what they share, sums, and separable products."""

import collections
import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.frequencies import Frequencies, whole_spectrum
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.poles import Poles
from jaxlattice.lattice.status import first_failure
from jaxlattice.models.family import Family, Length
from jaxlattice.models.kernel import Shifts
from jaxlattice.models.ranges import Layout, Params, Path, flat


class Part(NamedTuple):
    """A term or factor. `names` pairs its parameters with the whole's; any other is one."""

    family: Family
    names: tuple[tuple[str, str], ...]

    def params(self, whole: Params) -> Params:
        ones = dict.fromkeys(self.family.layout.ranges, jnp.ones(()))
        return ones | {own: whole[outer] for own, outer in self.names}

    def lengths(self, first_axis: int = 0) -> list[Length]:
        return [
            own._replace(name=dict(self.names)[own.name], first_axis=own.first_axis + first_axis)
            for own in self.family.lengths()
        ]

    def outward(self, own: dict[str, Any]) -> dict[str, Any]:
        return {outer: own[name] for name, outer in self.names if name in own}


@dataclasses.dataclass(frozen=True)
class Composite(Family):
    """Unless a subclass says otherwise, every part has all the axes."""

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
    def has_walls(self) -> bool:
        return any(part.family.has_walls for part in self.parts)

    @property
    def poles(self) -> Poles:
        return tuple(dict.fromkeys(pole for part in self.parts for pole in part.family.poles))

    def lengths(self) -> list[Length]:
        return [length for part in self.parts for length in part.lengths()]

    def captions(self, before: int = 0, after: int = 0) -> dict[str, list[str]]:
        named = (part.outward(part.family.captions(before, after)) for part in self.parts)
        return functools.reduce(operator.or_, named)

    def is_truncated(self, shape: Shape | None, params: Params) -> Array:
        return jnp.stack([f.is_truncated(shape, own) for f, own in self._each(params)]).any()

    def _changed(self, change: Callable[[Family], Family]) -> Family:
        parts = tuple(part._replace(family=change(part.family)) for part in self.parts)
        return dataclasses.replace(self, parts=parts)

    def reaching(self, factor: int) -> Family:
        return self._changed(lambda family: family.reaching(factor))

    def as_simulated(self) -> Family:
        return self._changed(lambda family: family.as_simulated())

    def canonical(self, params: Params) -> Params:
        for part in self.parts:
            params = params | part.outward(part.family.canonical(part.params(params)))
        return params

    def allows(self, params: Params) -> Array:
        return jnp.stack([family.allows(own) for family, own in self._each(params)]).all()

    def probe(self, params: Params) -> Array:
        return first_failure(*(family.probe(own) for family, own in self._each(params)))


@dataclasses.dataclass(frozen=True)
class Sum(Composite):
    """The sum of independent fields."""

    def _total(self, method: str, params: Params, *arguments: Any) -> Any:
        terms = (getattr(family, method)(*arguments, own) for family, own in self._each(params))
        return functools.reduce(operator.add, terms)

    @property
    def transform_ranks(self) -> tuple[int, ...]:
        return tuple(map(max, *(part.family.transform_ranks for part in self.parts)))

    def scales(self) -> tuple[str, ...]:
        each = [[dict(names)[name] for name in family.scales()] for family, names in self.parts]
        return tuple(name for own in each for name in own) if all(each) else ()

    def lags(self) -> tuple[Lag, ...]:
        return tuple(lag for part in self.parts for lag in part.family.lags())

    def captions(self, before: int = 0, after: int = 0) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for family, names in self.parts:
            own = family.captions(before, after)
            term = "nugget" if family.is_white else family.name.partition("(")[0]
            for name, outer in names:
                if name in own or name != outer or family.is_white:
                    found[outer] = own.get(name, [term] * family.layout.ranges[name].size)
        return found

    def listed_covariances(
        self, lags: np.ndarray, torus: Shape, shifts: tuple[float, ...], params: Params
    ) -> Array:
        return self._total("listed_covariances", params, lags, torus, shifts)

    def nugget(self, params: Params) -> Any:
        return self._total("nugget", params)

    def density(self, freq: Frequencies, params: Params) -> Array:
        return self._total("density", params, freq)

    def grid_density(self, shape: Shape, params: Params) -> Array:
        return self._total("grid_density", params, shape)

    def embedding(self, torus: Shape, params: Params) -> Array:
        return self._total("embedding", params, torus)

    def covariances(self, max_lag: Lag, torus: Shape, shifts: Shifts, params: Params) -> Array:
        return self._total("covariances", params, max_lag, torus, shifts)


@dataclasses.dataclass(frozen=True)
class Product(Composite):
    """One covariance on the leading axes times another on the rest."""

    def _both(self, method: str, params: Params, *per_axis: Any) -> list[Array]:
        split = self.parts[0].family.ndim
        return [
            getattr(family, method)(*(entries and entries[axes] for entries in per_axis), own)
            for (family, own), axes in zip(
                self._each(params), (slice(split), slice(split, None)), strict=True
            )
        ]

    @property
    def transform_ranks(self) -> tuple[int, ...]:
        return tuple(rank for part in self.parts for rank in part.family.transform_ranks)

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

    def captions(self, before: int = 0, after: int = 0) -> dict[str, list[str]]:
        first, second = self.parts
        margins = (before, after + second.family.ndim), (before + first.family.ndim, after)
        return {
            dict(part.names)[name]: words
            for part, around in zip(self.parts, margins, strict=True)
            for name, words in part.family.captions(*around).items()
        }

    def listed_covariances(
        self, lags: np.ndarray, torus: Shape, shifts: tuple[float, ...], params: Params
    ) -> Array:
        (first, these), (second, those) = self._each(params)
        split = first.ndim
        leading = first.listed_covariances(lags[:split], torus[:split], shifts[:split], these)
        return leading * second.listed_covariances(
            lags[split:], torus[split:], shifts[split:], those
        )

    def _outer(self, first: Array, second: Array) -> Array:
        return first.reshape(first.shape + (1,) * second.ndim) * second.reshape(
            (1,) * first.ndim + second.shape
        )

    def _on_grid(self, method: str, shape: Shape, params: Params) -> Array:
        first, second = self._both(method, params, shape)
        return self._outer(whole_spectrum(first, shape[: first.ndim]), second)

    def density(self, freq: Frequencies, params: Params) -> Array:
        return operator.mul(*self._both("density", params, freq))

    def grid_density(self, shape: Shape, params: Params) -> Array:
        return self._on_grid("grid_density", shape, params)

    def embedding(self, torus: Shape, params: Params) -> Array:
        return self._on_grid("embedding", torus, params)

    def covariances(self, max_lag: Lag, torus: Shape, shifts: Shifts, params: Params) -> Array:
        return self._outer(*self._both("covariances", params, max_lag, torus, shifts))

    def is_truncated(self, shape: Shape | None, params: Params) -> Array:
        return jnp.stack(self._both("is_truncated", params, shape)).any()


# A family and its fixed values. None hides a parameter, which is then one.
Operand = tuple[Family, dict[str, Any]]


def flattened(operands: list[Operand], kind: type[Composite], verb: str) -> list[Operand]:
    """Return the operands, with each that is already of this kind taken apart."""
    if len({family.ndim for family, _ in operands}) > 1:
        raise ValueError(
            f"models of ndim {' and '.join(str(f.ndim) for f, _ in operands)} cannot be {verb}; "
            "separable joins models of different axes"
        )
    found: list[Operand] = []
    for family, fixed in operands:
        if not isinstance(family, kind):
            found.append((family, fixed))
            continue
        for own, names in family.parts:
            hidden = dict.fromkeys(own.layout.without(*dict(names)).ranges)
            found.append((own, hidden | {name: fixed[n] for name, n in names if n in fixed}))
    return found


def _head(name: str) -> str:
    return name.partition(".")[0] if isinstance(name, Path) else name


def _numbered(name: str, number: int) -> str:
    return type(name)(f"{_head(name)}_{number}{name.removeprefix(_head(name))}")


def combine(
    operands: Iterable[Operand], hidden: Callable[[int, str], bool]
) -> tuple[tuple[Part, ...], Layout, Params]:
    """Name the parameters of the whole, and carry the fixed values over."""
    operands = list(operands)
    kept = [
        [n for n in family.layout.ranges if not hidden(i, n) and values.get(n, 1) is not None]
        for i, (family, values) in enumerate(operands)
    ]
    uses = collections.Counter(head for names in kept for head in set(map(_head, names)))
    # A number that a name gets may give one that an operand has already.
    taken = {
        f"{_head(n)}_{i}" for i, names in enumerate(kept, 1) for n in names if uses[_head(n)] > 1
    }
    parts = []
    fixed: Params = {}
    for number, ((family, values), names) in enumerate(zip(operands, kept, strict=True), 1):
        clashes = lambda name: uses[_head(name)] > 1 or _head(name) in taken
        outer = [_numbered(name, number) if clashes(name) else name for name in names]
        parts.append(Part(family, tuple(zip(names, outer, strict=True))))
        fixed |= parts[-1].outward(values)
    layout = Layout(
        tuple((outer, p.family.layout.ranges[own]) for p in parts for own, outer in p.names)
    )
    if len(layout.ranges) < len(layout.items):
        raise ValueError(
            f"numbering the parameters gives a name twice: {list(dict(layout.items))}; rename one"
        )
    return tuple(parts), layout, fixed


@dataclasses.dataclass(frozen=True)
class Starts:
    """The starting values that the parts give."""

    parts: tuple[Part, ...]

    def __call__(self, field: Array) -> Params:
        given = (
            part.outward(flat(part.family.start(field))) for part in self.parts if part.family.start
        )
        return functools.reduce(operator.or_, given, {})


def add_families(operands: list[Operand]) -> Operand:
    """Return the sum. A sum of sums is one flat sum."""
    terms = flattened(operands, Sum, "added")
    parts, layout, fixed = combine(terms, lambda *_: False)
    name = " + ".join(part.family.name for part in parts)
    vanishes = all(part.family.vanishes for part in parts)
    isotropic = all(part.family.isotropic for part in parts)
    ndim = terms[0][0].ndim
    return Sum(
        name,
        ndim,
        layout,
        start=Starts(parts),
        isotropic=isotropic,
        mirrored=all(part.family.mirrored for part in parts),
        vanishes=vanishes,
        has_user_code=any(part.family.has_user_code for part in parts),
        parts=parts,
    ), fixed


def multiply_families(first: Operand, second: Operand) -> Operand:
    """Return the separable product."""
    (a, _), (b, held) = first, second
    parts, layout, fixed = combine(
        [first, second], lambda i, name: i == 1 and name == b.scale and name not in held
    )
    scale = dict(parts[0].names).get(a.scale or "")
    name, vanishes = f"separable({a.name}, {b.name})", a.vanishes or b.vanishes
    ndim, mirrored = a.ndim + b.ndim, all(own.mirrored or own.ndim == 1 for own in (a, b))
    return Product(
        name,
        ndim,
        layout,
        scale=scale,
        mirrored=mirrored,
        vanishes=vanishes,
        has_user_code=a.has_user_code or b.has_user_code,
        parts=parts,
    ), fixed
