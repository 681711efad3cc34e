"""The one result type."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlattice.estimation.summary import summarize
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.options import Shape, normal_quantile
from jaxlattice.lattice.status import Status
from jaxlattice.lattice.trends import Design, Trend, take_field_and_trend
from jaxlattice.models.model import Model, ParametricSpectrum, describe_params
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.text import Text
from jaxlattice.numerics.tracing import STATIC


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """What an estimator returns: a pytree that does not hold the data.

    Attributes:
        params: the estimates of the free parameters, by name.
        stderr: their standard errors, in the same structure.
        cov: their covariance matrix, with rows as in `names`.
        path: the iterates, in the structure of `params`, on a leading axis. The last is `params`.
        trend: the trend's `names`, `coefficients`, `stderr` and `cov`.
        status: a `Status` code.
        nobs: the number of cells used.
        log_likelihood: the log-likelihood, or None if the method has none.
    """

    model: Model
    params: Params
    stderr: Params
    cov: Array
    path: Params
    trend: Trend
    status: Array
    nobs: Array
    log_likelihood: Array | None
    method: str = dataclasses.field(metadata=STATIC)
    shape: Shape = dataclasses.field(metadata=STATIC)
    _details: tuple[tuple[str, str], ...] = dataclasses.field(metadata=STATIC)

    def __post_init__(self) -> None:
        # JAX sorts the keys of a dict. Restore the model's order, which `cov` follows.
        for name in ("params", "stderr", "path"):
            values = getattr(self, name)
            if isinstance(values, dict) and isinstance(self.model, Model):
                order = self.model._family.layout.ranges
                object.__setattr__(self, name, {key: values[key] for key in order if key in values})

    def __repr__(self) -> str:
        return f"Fit({self.method} of {self.model.name}: {describe_params(self.params)})"

    @property
    def names(self) -> tuple[str, ...]:
        """One name for each row of `cov`, such as `rho[1]`."""
        return self.model._layout.labels

    @property
    def spectrum(self) -> ParametricSpectrum:
        """The model at the estimates."""
        return self.model._bind(self.params)

    @property
    def converged(self) -> Array:
        """Whether `status` is OK: converged, inside the valid region and identified."""
        return self.status == Status.OK.value

    @property
    def aic(self) -> Array | None:
        """Akaike's criterion, counting the trend's terms; None without a log-likelihood."""
        return self._penalized(2.0)

    @property
    def bic(self) -> Array | None:
        """Schwarz's criterion, counting the trend's terms; None without a log-likelihood."""
        return self._penalized(jnp.log(self.nobs.astype(self.cov.dtype)))

    def _penalized(self, price: Any) -> Array | None:
        if self.log_likelihood is None:
            return None
        return price * (len(self.names) + len(self.trend.names)) - 2 * self.log_likelihood

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Return each parameter's normal confidence interval, as a pair (lower, upper)."""
        quantile = normal_quantile(level)
        return {
            name: (value - quantile * self.stderr[name], value + quantile * self.stderr[name])
            for name, value in self.params.items()
        }

    def summary(self, level: float = 0.95) -> Text:
        """Return a table of the estimates, with standard errors and intervals."""
        return summarize(self, level)


def retake_field(fit: Fit, x: Any, mask: Any, trend: Any) -> tuple[Field, Design]:
    """Check that a field and a trend, by default the fit's own, can be those of this fit."""
    if trend is None and (trend := dict(fit._details)["Trend"]) == "covariates":
        raise ValueError("a fit does not hold its covariates; pass them as trend=")
    field, design = take_field_and_trend(x, trend, fit.model.ndim, gaps=True, mask=mask)
    if (field.shape, design.names(field.shape)) != (fit.shape, fit.trend.names):
        raise ValueError(
            f"the fit is of a field of shape {fit.shape} with the trend {fit.trend.names}, not of "
            f"shape {field.shape} with {design.names(field.shape)}"
        )
    return field, design
