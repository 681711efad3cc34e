"""What a Gaussian likelihood has to give: its terms, the regression in them, and their slopes."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.conditionals import whiteners
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.numerics.linalg import (
    dot,
    inverse_and_log_determinant,
    invert_positive,
)

# Beyond so many terms of a trend, LAPACK inverts their moments far faster than a compiled loop.
_MANY_TERMS = 128


class Terms(NamedTuple):
    """log |Σ| and Z′Σ⁻¹Z, where the columns of Z are the field and then the regressors X."""

    log_determinant: Array
    products: Array


class Regression(NamedTuple):
    """Generalised least squares. REML adds log |X′Σ⁻¹X|, and takes k off `freedom`."""

    log_determinant: Array
    quadratic: Array
    freedom: Array
    shift: Array
    cov: Array

    @property
    def residual(self) -> Array:
        """The weights of the columns of Z in the residual."""
        return jnp.append(1, -self.shift)

    def log_likelihood(self, unit: Array) -> Array:
        constant = np.log(2 * np.pi).item() + 2 * jnp.log(unit)
        return -(self.log_determinant + self.quadratic + self.freedom * constant) / 2


def regress(terms: Terms, count: Array, restricted: bool) -> Regression:
    log_determinant, products = terms
    moments = products[1:, 1:]
    # A user's own constant leaves a regressor that is zero.
    real = jnp.diagonal(moments) > 0
    if len(moments) > _MANY_TERMS:
        cov, log_volume = inverse_and_log_determinant(moments + jnp.diag(~real).astype(float))
        cov = jnp.where(real[:, None] & real[None], cov, 0)
    else:
        cov = invert_positive(moments)[0]
        log_volume = (
            _log_determinant(moments, real) if restricted and len(moments) else jnp.zeros(())
        )
    if restricted:
        log_determinant, count = log_determinant + log_volume, count - real.sum()
    shift = dot(cov, products[0, 1:])
    return Regression(
        log_determinant, products[0, 0] - dot(shift, products[0, 1:]), count, shift, cov
    )


def _log_determinant(moments: Array, real: Array) -> Array:
    scale = lax.rsqrt(jnp.where(real, jnp.diagonal(moments), 1))
    factor = whiteners((moments * jnp.outer(scale, scale))[..., None])[..., 0]
    return -2 * jnp.log(jnp.where(real, jnp.diagonal(factor) * scale, 1)).sum()


class Expansion(NamedTuple):
    """A likelihood and its derivatives along some changes Σ_a of the covariance.

    With P the precision, less the trend's part under REML, `traces` are tr(P Σ_a), `falls` are
    r′Σ⁻¹Σ_aΣ⁻¹r for the residual r, and `information` is tr(P Σ_a P Σ_b). It has one more row
    and column, for the change Σ itself. `amplification` is a cell's `variance` times the mean of
    the precision's diagonal, by which rounding errors grow. `shares` times the covariance of the
    trend's coefficients are the changes of that covariance. The exact likelihood's last expansion
    under REML has `pulls`, which are Σ_aΣ⁻¹X and P times that.
    """

    regression: Regression
    traces: Array
    falls: Array
    information: Array
    variance: Array
    amplification: Array
    shares: Array
    pulls: tuple[Array, Array] | None = None

    @property
    def noise(self) -> Array:
        """The rounding error of the deviance for each cell."""
        return jnp.finfo(self.traces.dtype).eps * self.amplification


def bordered(matrix: Array, border: Array, corner: Array) -> Array:
    return jnp.block([[matrix, border[:, None]], [border[None], corner.reshape(1, 1)]])


class Gaussian(abc.ABC):
    """A field prepared for a Gaussian likelihood. It is a pytree."""

    # The number of cells whose densities make the likelihood.
    count: Array
    # The precision of sums that were made beforehand, over short runs of cells.
    sums_eps: float = 0.0

    @abc.abstractmethod
    def covariances(self, spectrum: ParametricSpectrum) -> Array:
        """Return the covariances at the lags that are needed."""

    @abc.abstractmethod
    def range_status(self, spectrum: ParametricSpectrum) -> Array:
        """Return whether `covariances` are accurate."""

    @abc.abstractmethod
    def terms(self, covariances: Array) -> Terms: ...

    @abc.abstractmethod
    def expand(self, covariances: Array, slopes: Array, restricted: bool, final: bool) -> Expansion:
        """Unless `final`, the information may be any cheaper estimate of it."""
