"""What the predictors return, and what they take."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.inference.result import Fit, own_trend
from jaxlattice.labels.grid import Grid, Layer, as_dataset, bare_grid
from jaxlattice.lattice.field import Field, take_field
from jaxlattice.lattice.options import Shape, normal_quantile
from jaxlattice.lattice.status import FIRST_ERROR, Status, failed_if, first_failure
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.chunks import is_chunked
from jaxlattice.numerics.linalg import safe_sqrt
from jaxlattice.numerics.tracing import LOOSE, is_traced, register_with_loose_fields
from jaxlattice.trends.design import Design, is_none, take_trend
from jaxlattice.trends.least_squares import Detrended

if TYPE_CHECKING:
    import xarray


@register_with_loose_fields
@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """A filled field, or a forecast.

    Attributes:
        mean: the prediction of every cell.
        variance: its mean squared error.
        status: a `Status` code.
    """

    mean: Array
    variance: Array
    status: Array
    source: Grid | None = dataclasses.field(default=None, repr=False, metadata=LOOSE)
    is_forecast: bool = dataclasses.field(default=False, repr=False, metadata=LOOSE)

    @property
    def std(self) -> Array:
        """The root mean squared error."""
        return self.variance**0.5 if is_chunked(self.variance) else safe_sqrt(self.variance)

    @property
    def converged(self) -> Array:
        """Whether `status` is OK."""
        return self.status == Status.OK.value

    def conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return normal prediction intervals (lower, upper)."""
        reach = normal_quantile(level) * self.std
        return self.mean - reach, self.mean + reach

    def to_xarray(self) -> "xarray.Dataset":
        """Return the mean and the standard deviation, as `name` and `name_std`, with the labels."""
        return as_dataset(*filled_layers(self))


class _Default(str):
    """A default that can be told from the same word given by the user."""


OWN_TREND: Any = _Default("constant")


NO_COVARIATES = "the trend's covariates have missing values in every gap, so none can be predicted"


def take_source(spectrum: Spectrum | Fit, trend: Any) -> tuple[Spectrum, Fit | None, Any]:
    """Return the spectrum to predict by, its fit if one was given, and the `trend=` to use."""
    fit = spectrum if isinstance(spectrum, Fit) else None
    if fit is not None:
        trend = own_trend(fit, None if trend is OWN_TREND else trend)
    elif trend is OWN_TREND and getattr(spectrum, "had_covariates", False):
        warn(
            "this spectrum was fitted with covariates, and the prediction has only a mean; pass "
            "the fit and its covariates as trend=, or say trend='constant'"
        )
    return require_spectrum(spectrum if fit is None else fit.spectrum), fit, trend


def take_gaps(
    spectrum: Spectrum | Fit, x: Any, mask: Any, trend: Any, predicts: bool = True
) -> tuple[Spectrum, Field, Design]:
    """Check the arguments that all predictors share."""
    spectrum, fit, trend = take_source(spectrum, trend)
    field = take_field(x, spectrum.ndim, center=not is_none(trend), gaps=True, mask=mask)
    field, design = take_design(field, trend, predicts)
    if fit is not None and design.covariates:
        require_same_terms(fit, design, field.shape)
    return spectrum, field, design


def take_design(field: Field, trend: Any, predicts: bool = True) -> tuple[Field, Design]:
    """Give a field its mask, and check its trend. If one `predicts`, gaps need covariates."""
    if field.mask is None:
        field = dataclasses.replace(field, mask=np.ones(field.shape, bool))
    design = take_trend(trend, field, elsewhere=True)
    if predicts and design.known is not None and not is_traced((design.known, field.mask)):
        gaps = ~np.asarray(field.mask)
        if gaps.any() and not (gaps & design.known).any():
            raise ValueError(NO_COVARIATES)
    return field, design


def require_same_terms(fit: Fit, design: Design, shape: Shape) -> None:
    """The coefficients are estimated again, so a factor's levels may differ from the fit's."""
    kinds = lambda terms: [term.levels is None for term in terms]
    names = design.names(shape)
    if fit.trend.terms and design.terms:
        same = kinds(fit.trend.terms) == kinds(design.terms)
    else:
        same = len(names) == len(fit.trend.names)
    if not same:
        raise ValueError(f"the fit has the trend {fit.trend.names}, and trend= gives {names}")


def with_labels(prediction: Prediction, field: Field) -> Prediction:
    return dataclasses.replace(prediction, source=field.labels.grid if field.labels else None)


def filled_layers(prediction: Prediction) -> tuple[Grid, list[Layer]]:
    """Return a prediction's lattice, and its values and standard deviations."""
    if is_traced(prediction) or np.ndim(prediction.status):
        raise ValueError("this takes one finished prediction, outside jit and vmap")
    mean: Any = prediction.mean
    std: Any = prediction.std
    grid = prediction.source or bare_grid(np.broadcast_to(np.nan, mean.shape))
    if not is_chunked(mean):
        mean, std = np.asarray(mean, float), np.asarray(std, float)
        # The data keep their own digits, whatever the precision.
        mean = np.where(~np.isnan(grid.values) & (std == 0), grid.values, mean)
    attrs = grid.metadata.attrs
    of_errors = {key: attrs[key] for key in ("units", "scale_factor") if key in attrs}
    of_errors["long_name"] = f"standard deviation of the prediction of {grid.name}"
    return grid, [
        Layer(grid.name, mean, attrs),
        Layer(f"{grid.name}_std", std, of_errors),
    ]


def data_status(data: Detrended) -> Array:
    """Return the status of the data. A constant field is no obstacle to prediction."""
    return jnp.where(data.status == Status.CONSTANT_FIELD.value, 0, data.status)


def kriging_status(data: Detrended, spectrum: Spectrum, correlations: Array) -> Array:
    """Return what is wrong with the data or the spectrum before anything is solved."""
    finite = jnp.isfinite(correlations).all()
    return first_failure(
        data_status(data), spectrum.check(), failed_if(~finite, Status.INVALID_DENSITY)
    )


def finish(field: Field, design: Design, mean: Array, variance: Array, status: Array) -> Prediction:
    """Return a prediction in the data's units, from one in the field's; NaN if there is none."""
    valid = jnp.where(status < FIRST_ERROR.value, 1, jnp.nan)
    if design.known is not None:
        valid = jnp.where(design.known, valid, jnp.nan)
    return Prediction((field.offset + field.unit * mean) * valid, variance * valid, status)
