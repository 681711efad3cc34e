"""Removing a mean, a polynomial or covariates by least squares."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.labels.alignment import align
from jaxlattice.lattice.field import (
    Field,
    fill_gaps,
    is_representable,
    standardize,
    take_field,
)
from jaxlattice.lattice.frequencies import along_axes
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.numerics.arrays import as_real_array
from jaxlattice.numerics.linalg import dot, invert_positive, safe_sqrt
from jaxlattice.numerics.tracing import STATIC, is_traced
from jaxlattice.trends.covariates import Term, as_named, take_named
from jaxlattice.trends.result import Trend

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

    def names(self, shape: Shape) -> tuple[str, ...]:
        if self.terms:
            others = [name for term in self.terms for name in term.names]
        elif self.covariates:
            others = [f"x{k}" for k in range(len(self.covariates[0]))]
        else:
            others = [_monomial_name(axes) for axes in _monomials(self.kind, shape)]
        return ("const", *others) if self.has_constant else ()


def make_trend(design: Design, shape: Shape, mask: Any, coefficients: Array, cov: Array) -> Trend:
    trend = Trend(design.names(shape), coefficients, safe_sqrt(jnp.diagonal(cov)), cov)
    if not design.terms:
        return trend
    columns, offsets, units = design.covariates
    weights = (jnp.ones(shape) if mask is None else jnp.asarray(mask, float)).reshape(-1)
    count = weights.sum()
    centres = offsets + units * dot(columns.reshape(len(units), -1), weights) / count
    freedom = count - len(trend.names)
    return dataclasses.replace(trend, terms=design.terms, centres=centres, freedom=freedom)


class Sample(NamedTuple):
    """Residuals that are enough for a kurtosis or a starting value."""

    values: Array
    mask: Array | None
    nobs: Array


class Detrended(NamedTuple):
    """A field less its least-squares trend, in the field's own `unit`, and zero in the gaps.

    `surface` is the trend at every cell, less the field's offset. The regressors are one and the
    centred `columns`. The coefficients in the data's units are `unit * weights` times the means,
    over the observed cells, of the field times each regressor, plus a constant. `log_volume` is
    the log-determinant of the map from these regressors to the user's.
    """

    values: Array
    mask: Array | None
    nobs: Array
    surface: Array
    coefficients: Array
    columns: Array | None
    weights: Array
    log_volume: Array
    status: Array

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def cells(self) -> Array:
        """`nobs` as an integer."""
        return jnp.int32(self.values.size) if self.mask is None else self.mask.sum(dtype=jnp.int32)

    @property
    def sample(self) -> Sample:
        return Sample(self.values, self.mask, self.nobs)

    def squares(self) -> Array:
        return (self.values**2).sum()

    def regressor_products(self) -> Array:
        """Return the sums over the observed cells of each regressor times each."""
        regressors = self.observed(self.regressors).reshape(-1, self.values.size)
        return dot(regressors, regressors.T)

    def trend(self, design: Design, coefficients: Array, cov: Array) -> Trend:
        return make_trend(design, self.shape, self.mask, coefficients, cov)

    def observed(self, array: Array) -> Array:
        """Return `array`, whose last axes are the field's, with zero in the gaps."""
        return array if self.mask is None else _masked(array, self.mask)

    @property
    def regressors(self) -> Array:
        """The regressors at every cell, stacked on a leading axis."""
        ones = jnp.ones((min(len(self.weights), 1), *self.values.shape))
        return ones if self.columns is None else jnp.concatenate([ones, self.columns])


def _masked(array: Array, mask: Array) -> Array:
    return jnp.where(jnp.broadcast_to(mask, array.shape), array, 0)


def take_field_and_trend(
    x: Any, trend: Any, ndim: int | None = None, *, gaps: bool = False, mask: Any = None
) -> tuple[Field, Design]:
    """Check a field and its `trend=` argument. Covariates may be missing where the field is."""
    field = take_field(x, ndim, center=not is_none(trend), gaps=gaps, mask=mask)
    return field, take_trend(trend, field)


def is_none(trend: Any) -> bool:
    return isinstance(trend, str) and trend == "none"


def take_trend(trend: Any, field: Field, elsewhere: bool = False) -> Design:
    """Check a `trend=` argument. Covariates must be finite where the field is observed.

    With `elsewhere` they are kept in the other cells too, as far as they are finite.
    """
    shape, needed = field.shape, field.mask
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
        require_stacked(covariates.shape, shape)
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


def require_stacked(own: Shape, shape: Shape) -> None:
    if own[:-1] != shape or 0 in own:
        raise ValueError(f"trend has shape {own} and the field {shape}; it must be {_CHOICES}")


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
    return standardize(jnp.stack(terms), True, tuple(range(1, len(shape) + 1))) if terms else ()


def detrend(field: Field, design: Design) -> Detrended:
    """Remove the trend, and judge whether a field worth fitting is left."""
    values, mask, columns, usable = field.values, field.mask, None, jnp.asarray(True)
    count = jnp.asarray(field.count, values.dtype)
    observed = lambda array: array if mask is None else _masked(array, mask)
    surface, coefficients, weights = jnp.zeros(field.shape), jnp.zeros(0), jnp.zeros((0, 0))
    log_volume = jnp.zeros(())
    if design.has_constant:
        mean = values.sum() / count
        surface, weights, sums = surface + mean, jnp.ones((1, 1)), mean[None]
        if regressors := standard_regressors(design, field.shape):
            fitted, columns, weights, products, usable = _regress(
                values - mean, observed, count, *regressors
            )
            surface, sums = surface + fitted, jnp.concatenate([sums, products])
            _, offsets, units = regressors
            varies = columns.reshape(len(units), -1).any(1)
            log_volume = jnp.log(jnp.abs(jnp.where(varies, units, offsets))).sum()
        values = observed(values - surface)
        coefficients = field.unit * dot(weights, sums) + field.offset * weights[:, 0]
    left = field.values if columns is None else values
    present = left if mask is None else fill_gaps(left, mask)
    if columns is None:
        # One pass. With a maximum in place of the sum, some releases of XLA store the differences.
        is_constant = jnp.abs(present - present[(0,) * present.ndim]).sum() == 0
    else:
        # What a regression leaves of an exact trend is its own rounding.
        is_constant = present.max() - present.min() <= 32 * jnp.finfo(values.dtype).eps
    status = first_failure(
        failed_if(count < max(len(weights), 1), Status.TOO_FEW_CELLS),
        # One cell that is not finite makes the unit so.
        failed_if(~is_representable(field.unit), Status.NONFINITE_FIELD),
        failed_if(~usable, Status.INVALID_TREND),
        failed_if(is_constant, Status.CONSTANT_FIELD),
    )
    return Detrended(
        values, mask, count, surface, coefficients, columns, weights, log_volume, status
    )


def _regress(
    centred: Array,
    observed: Callable[[Array], Array],
    size: Array,
    columns: Array,
    offset: Array,
    unit: Array,
) -> tuple[Array, ...]:
    count, target = len(columns), observed(centred).reshape(-1)
    whole = columns.reshape(count, -1)
    # A user's own constant column takes over the intercept, whose coefficient is then zero.
    constant = whole.max(1) == whole.min(1)
    means = observed(columns).reshape(count, -1).sum(1) / size
    whole = whole - means[:, None]
    flat = observed(whole.reshape(columns.shape)).reshape(count, -1)
    moments = dot(flat, flat.T) / size + jnp.diag(constant).astype(float)
    inverse, regular = invert_positive(moments)
    regular &= (jnp.diagonal(moments) > (32 * jnp.finfo(flat.dtype).eps) ** 2).all()
    # Rounding in the moments can hide that the others explain a column. Its residual cannot.
    residuals = dot(lax.stop_gradient(inverse), lax.stop_gradient(flat))
    regular &= (constant | (2 * (residuals**2).sum(1) / size > jnp.diagonal(inverse))).all()
    products = dot(flat, target) / size
    fitted = dot(inverse, products)
    # One refinement recovers the digits that the normal equations lose.
    left = dot(flat, target - dot(fitted, flat)) / size
    fitted, products = fitted + dot(inverse, left), products + left

    slopes = jnp.where(constant[:, None], 0, inverse / unit[:, None])
    slopes = jnp.concatenate([jnp.zeros((count, 1)), slopes], axis=1)
    intercept = jnp.eye(1, count + 1)[0] - dot(offset + unit * means, slopes)
    share = jnp.where(constant, 1 / jnp.where(constant, offset, 1), 0)
    weights = jnp.concatenate(
        [jnp.where(constant.any(), 0, intercept)[None], slopes + jnp.outer(share, intercept)]
    )
    usable = regular & (constant.sum() <= 1) & jnp.isfinite(weights).all()
    return (
        dot(fitted, whole).reshape(centred.shape),
        whole.reshape(columns.shape),
        weights,
        products,
        usable,
    )


def require_usable(result: Array, status: Array) -> Array:
    """Return a statistic; bad input raises in a plain call and gives NaN in a transformed one."""
    if not is_traced((result, status)):
        if (cause := Status(int(status))) not in (Status.OK, Status.CONSTANT_FIELD):
            raise ValueError(cause.message)
        return result
    return jnp.where((status == 0) | (status == Status.CONSTANT_FIELD.value), result, jnp.nan)
