"""From a `trend=` argument to the design of a regression: a mean, a polynomial or covariates."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.labels.alignment import align
from jaxlattice.lattice.aliases import MaskLike, TrendLike, VariablesLike
from jaxlattice.lattice.field import (
    Field,
    fill_gaps,
    standardize,
)
from jaxlattice.lattice.frequencies import along_axes
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.variables import take_any_field
from jaxlattice.numerics.arrays import as_real_array, without_surplus
from jaxlattice.numerics.tracing import STATIC, is_traced
from jaxlattice.trends.covariates import Term, as_named, take_named

_DEGREES = {"none": 0, "constant": 0, "linear": 1, "quadratic": 2}
_CHOICES = (
    "'constant', 'none', 'linear', 'quadratic', covariates of shape x.shape + (k,), or a dict of "
    "covariates and factors"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Design:
    """A checked `trend=` argument. `covariates` is what `standardize` gives for them.

    For a predictor, `known` is where the covariates are all there. `terms` has their names, if the
    user gave any.
    """

    kind: str = dataclasses.field(metadata=STATIC)
    covariates: tuple[Array, ...] = ()
    known: Any = None
    terms: tuple[Term, ...] = dataclasses.field(default=(), metadata=STATIC)

    @property
    def has_constant(self) -> bool:
        return self.kind != "none"

    @property
    def has_factor(self) -> bool:
        return any(term.levels for term in self.terms)

    def names(self, shape: Shape) -> tuple[str, ...]:
        if self.terms:
            others = [name for term in self.terms for name in term.names]
        elif self.covariates:
            others = [f"x{k}" for k in range(len(self.covariates[0]))]
        else:
            others = [_monomial_name(axes) for axes in _monomials(self.kind, shape)]
        return ("const", *others) if self.has_constant else ()


def take_field_and_trend(
    x: VariablesLike,
    trend: TrendLike,
    ndim: int | None = None,
    *,
    gaps: bool = False,
    mask: MaskLike | None = None,
    variables: int | None = None,
) -> tuple[Field, Design]:
    """Check a field and its `trend=` argument. Covariates may be missing where the field is."""
    field = take_any_field(x, ndim, variables, center=not is_none(trend), gaps=gaps, mask=mask)
    return field, take_trend(trend, field)


def is_none(trend: TrendLike | None) -> bool:
    return isinstance(trend, str) and trend == "none"


def take_trend(trend: TrendLike | None, field: Field, elsewhere: bool = False) -> Design:
    """Check a `trend=` argument. Covariates must be finite where the field is observed.

    With `elsewhere` they are kept in the other cells too, as far as they are finite.
    """
    shape, needed = field.lattice, field.mask
    if field.variables and needed is not None:
        needed = needed.any(-1)
    if trend is None or isinstance(trend, str):
        design = named_design(trend)
    else:
        if (named := as_named(trend, field.labels)) is not None:
            terms, covariates = take_named(named, shape, field.labels, needed)
        else:
            terms, covariates = (
                (),
                as_real_array(align(trend, field.labels, "trend", True), "trend"),
            )
        covariates = take_stacked(covariates, shape)
        columns = covariates.transpose(len(shape), *range(len(shape)))
        known = None
        if elsewhere:
            known = needed = (abs(columns) < np.inf).all(0) | needed
        columns = columns if needed is None else fill_gaps(columns, needed)
        if not is_traced(columns) and not np.isfinite(columns).all():
            raise ValueError("the trend's covariates have missing or infinite values")
        standardized = standardize(columns, True, tuple(range(1, columns.ndim)))
        design = Design("covariates", standardized, known, terms)
    if len(design.names(shape)) > np.prod(shape):
        raise ValueError(f"the trend has more terms than a field of shape {shape} has cells")
    return design


def named_design(trend: str | None) -> Design:
    if trend not in _DEGREES:
        raise ValueError(f"unknown trend {trend!r}; it must be {_CHOICES}")
    return Design(str(trend))


def take_stacked(covariates: Any, shape: Shape) -> Any:
    """Check covariates that lie along a last axis."""
    given, covariates = covariates.shape, without_surplus(covariates, len(shape) + 1)
    if covariates.shape[:-1] != shape or 0 in given:
        raise ValueError(f"trend has shape {given} and the field {shape}; it must be {_CHOICES}")
    return covariates


def _monomials(kind: str, shape: Shape) -> list[tuple[int, ...]]:
    """Return the axes that each term multiplies, but for powers that a short side cannot show."""
    return [
        axes
        for degree in range(1, _DEGREES.get(kind, 0) + 1)
        for axes in itertools.combinations_with_replacement(range(len(shape)), degree)
        if all(axes.count(axis) < shape[axis] for axis in axes)
    ]


def _monomial_name(axes: tuple[int, ...]) -> str:
    if len(set(axes)) < len(axes):
        return f"axis{axes[0]}^2"
    return "*".join(f"axis{axis}" for axis in axes)


def in_axes(name: str, axes: tuple[str, ...]) -> str:
    """Return a polynomial's term in the names of the axes, and nothing for any other term."""
    places = {f"axis{k}": axis for k, axis in enumerate(axes)}
    factors = [factor.partition("^") for factor in name.split("*")]
    if not all(base in places for base, _, _ in factors):
        return ""
    named = "*".join(places[base] + sign + power for base, sign, power in factors)
    return "" if named == name else named


def monomials(kind: str, shape: Shape, indices: Iterable[Any]) -> dict[str, Any]:
    """Return the terms of a polynomial trend but its constant, by name, at these indices."""
    centred = [index - (side - 1) / 2 for index, side in zip(indices, shape, strict=True)]
    return {
        _monomial_name(axes): math.prod(centred[axis] for axis in axes)
        for axes in _monomials(kind, shape)
    }


def polynomial_terms(kind: str, shape: Shape) -> dict[str, Array]:
    """Return `monomials` at every cell."""
    terms = monomials(kind, shape, along_axes([np.arange(side) for side in shape]))
    return {name: jnp.broadcast_to(term, shape) for name, term in terms.items()}


def standard_regressors(design: Design, shape: Shape) -> tuple[Array, ...]:
    """Return standardised columns with their offsets and units; nothing for a constant alone."""
    if design.covariates:
        return design.covariates
    terms = list(polynomial_terms(design.kind, shape).values())
    if not terms:
        return ()
    # Otherwise the compiler would evaluate all that follows from them, a cell at a time.
    columns = lax.optimization_barrier(jnp.stack(terms))
    return standardize(columns, True, tuple(range(1, len(shape) + 1)))
