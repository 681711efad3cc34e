"""Checking the arguments that the predictors share."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np

from jaxlattice.inference.result import Fit
from jaxlattice.inference.retaking import trend_of_fit
from jaxlattice.labels.alignment import align
from jaxlattice.labels.labelled import Placed
from jaxlattice.lattice.aliases import MaskLike, TrendLike, VariablesLike
from jaxlattice.lattice.field import Field, with_shape
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.variables import take_any_field
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.trends.design import Design, is_none, take_trend


class _Default(str):
    """A default that can be told from the same word given by the user."""


# A fit's own trend, or for a spectrum a constant.
DEFAULT_TREND = cast(TrendLike, _Default("constant"))

NO_COVARIATES = "the trend's covariates have missing values in every gap, so none can be predicted"


class Source(NamedTuple):
    """The spectrum to predict by, its fit if one was given, and the `trend=` to use."""

    spectrum: Spectrum
    fit: Fit | None
    trend: TrendLike

    def in_order(self, x: VariablesLike) -> VariablesLike:
        """Return named variables in the fit's order, if it was made from named ones."""
        names = self.fit.setup.names if self.fit else ()
        if not hasattr(x, "keys") or names == tuple(map(str, range(len(names)))):
            return x
        keys = {str(key): key for key in x.keys()}  # noqa: SIM118
        if absent := [name for name in names if name not in keys]:
            raise ValueError(f"the fit has the variable {absent[0]!r}, and the field lacks it")
        return {keys[name]: x[keys[name]] for name in names}  # type: ignore[index, misc]

    def take_field(self, x: VariablesLike, mask: MaskLike | None) -> Field:
        ndim, count, center = self.spectrum.ndim, self.spectrum.variables, not is_none(self.trend)
        return take_any_field(self.in_order(x), ndim, count, center=center, gaps=True, mask=mask)

    def require_same_terms(self, design: Design, shape: Shape) -> None:
        """Refuse covariates that are not of the fit's kinds.

        The coefficients are estimated again, so a factor's levels may differ from the fit's.
        """
        if self.fit is None or not design.covariates:
            return
        fitted, names = self.fit.trend, design.names(shape)
        is_factor = lambda terms: [term.levels is not None for term in terms]
        if fitted.terms and design.terms:
            is_same = is_factor(fitted.terms) == is_factor(design.terms)
        else:
            is_same = len(names) * (self.spectrum.variables or 1) == len(fitted.names)
        if not is_same:
            raise ValueError(f"the fit has the trend {fitted.names}, and trend= gives {names}")


def take_source(spectrum: Spectrum | Fit, trend: TrendLike, several: bool = False) -> Source:
    """Check a spectrum or a fit, together with the `trend=` that was passed beside it."""
    if isinstance(spectrum, Fit):
        trend = trend_of_fit(spectrum, None if trend is DEFAULT_TREND else trend)
        return Source(require_spectrum(spectrum.spectrum, several), spectrum, trend)
    if trend is DEFAULT_TREND and getattr(spectrum, "had_covariates", False):
        warn(
            "this spectrum was fitted with covariates, and the prediction has only a mean; pass "
            "the fit and its covariates as trend=, or say trend='constant'"
        )
    return Source(require_spectrum(spectrum, several), None, trend)


def take_arguments(
    spectrum: Spectrum | Fit,
    x: VariablesLike,
    mask: MaskLike | None,
    trend: TrendLike,
    fills_gaps: bool = True,
    several: bool = False,
) -> tuple[Spectrum, Field, Design]:
    """Check a predictor's spectrum, its field and its trend."""
    source = take_source(spectrum, trend, several)
    field, design = take_design(source.take_field(x, mask), source.trend, fills_gaps)
    source.require_same_terms(design, field.lattice)
    return source.spectrum, field, design


def take_design(field: Field, trend: TrendLike, fills_gaps: bool = True) -> tuple[Field, Design]:
    """Give a field its mask, and check its trend. To fill gaps, some must have their covariates."""
    if field.mask is None:
        field = dataclasses.replace(field, mask=np.ones(field.shape, bool))
    design = take_trend(trend, field, elsewhere=True)
    if fills_gaps and design.known is not None and not is_traced((design.known, field.mask)):
        gaps = ~np.asarray(field.mask).reshape(*field.lattice, -1).all(-1)
        if gaps.any() and not (gaps & design.known).any():
            raise ValueError(NO_COVARIATES)
    return field, design


def take_cells(cells: MaskLike, labels: Placed | None, shape: Shape, name: str) -> np.ndarray:
    """Check an argument that is True at some of a field's cells. Cells that it lacks are False."""
    flags = np.asanyarray(align(cells, labels, name))
    return as_flags(name, with_shape(flags, shape, name))


def as_flags(name: str, cells: np.ndarray) -> np.ndarray:
    """Return booleans for zeros and ones. A missing value is False."""
    flags = np.ma.filled(cells, False)
    if flags.dtype != bool and not (np.isin(flags, (0, 1)) | (flags != flags)).all():
        raise TypeError(f"{name} must be True or False in each cell, not {flags.dtype}")
    return flags == 1
