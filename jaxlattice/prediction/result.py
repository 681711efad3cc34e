"""What the predictors return, and what they take."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.field import Field, take_field
from jaxlattice.lattice.options import normal_quantile
from jaxlattice.lattice.status import FIRST_ERROR, Status
from jaxlattice.lattice.trends import Design, Detrended, is_none, take_trend
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.numerics.linalg import safe_sqrt
from jaxlattice.numerics.tracing import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """A filled field.

    Attributes:
        mean: the prediction of every cell.
        variance: its mean squared error.
        status: a `Status` code.
    """

    mean: Array
    variance: Array
    status: Array

    @property
    def std(self) -> Array:
        """The root mean squared error."""
        return safe_sqrt(self.variance)

    @property
    def converged(self) -> Array:
        """Whether `status` is OK."""
        return self.status == Status.OK.value

    def conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return normal prediction intervals (lower, upper)."""
        reach = normal_quantile(level) * self.std
        return self.mean - reach, self.mean + reach


def take_gaps(spectrum: Spectrum, x: Any, mask: Any, trend: Any) -> tuple[Field, Design]:
    """Check the arguments that all predictors share. A gap needs covariates to be predicted."""
    field = take_field(
        x, require_spectrum(spectrum).ndim, center=not is_none(trend), gaps=True, mask=mask
    )
    if field.mask is None:
        field = dataclasses.replace(field, mask=np.ones(field.shape, bool))
    design = take_trend(trend, field.shape, field.mask, elsewhere=True)
    if design.known is not None and not is_traced((design.known, field.mask)):
        gaps = ~np.asarray(field.mask)
        if gaps.any() and not (gaps & design.known).any():
            raise ValueError(
                "the trend's covariates have missing values in every gap, so none can be predicted"
            )
    return field, design


def data_status(data: Detrended) -> Array:
    """Return the status of the data. A constant field is no obstacle to prediction."""
    return jnp.where(data.status == Status.CONSTANT_FIELD.value, 0, data.status)


def finish(field: Field, design: Design, mean: Array, variance: Array, status: Array) -> Prediction:
    """Return a prediction in the data's units, from one in the field's; NaN if there is none."""
    valid = jnp.where(status < FIRST_ERROR.value, 1, jnp.nan)
    if design.known is not None:
        valid = jnp.where(design.known, valid, jnp.nan)
    return Prediction((field.offset + field.unit * mean) * valid, variance * valid, status)
