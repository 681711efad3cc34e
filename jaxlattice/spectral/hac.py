"""Covariances of a regression's coefficients under dependence of unknown form."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.aliases import FieldLike, LengthsLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.lags import lag_axes, longest_lags
from jaxlattice.lattice.options import per_axis_numbers
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.lattice.toeplitz import toeplitz
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot
from jaxlattice.spectral.expectation import window_correlation
from jaxlattice.trends.design import Design, take_field_and_trend
from jaxlattice.trends.least_squares import detrend, make_trend, require_usable
from jaxlattice.trends.result import Trend


def hac_covariance(
    x: FieldLike,
    trend: TrendLike = "constant",
    *,
    bandwidth: LengthsLike | None = None,
    mask: MaskLike | None = None,
) -> Trend:
    """Regress a field on covariates, with standard errors that need no model of the dependence.

    The coefficients are those of ordinary least squares. With the regressors z_t and the residuals
    u_t, their heteroskedasticity and autocorrelation consistent (HAC) covariance is the sandwich

        (Z′Z)⁻¹ [Σ_s Σ_t K(s − t) u_s u_t z_s z_t′] (Z′Z)⁻¹,    K(j) = Π_i k(j_i / b_i),

    where k is the quadratic spectral kernel of Andrews (1991), and b_i is the bandwidth on axis i.
    That kernel is positive definite, so the covariance is never indefinite. The result is scaled up
    for the degrees of freedom that fitting the trend takes from the residuals.

    Args:
        x: the field of responses.
        trend: the regressors: `"constant"`, `"linear"`, `"quadratic"`, covariates of shape
            `x.shape + (k,)`, or a dict of named covariates and factors. A constant is included.
        bandwidth: the kernel's width in cells, for all axes or for each. By default it minimises
            the mean squared error for an AR(1) along each axis, after Andrews (1991), but is at
            most a third of the axis.
        mask: True where a cell is observed.

    Returns:
        A `Trend` with the regression's `names`, `coefficients`, `stderr` and `cov`. The constant
        comes first.

    >>> import jax
    >>> noise, covariate = jax.random.normal(jax.random.key(0), (2, 50, 40))
    >>> regression = hac_covariance(1 + 2 * covariate + noise, covariate[..., None])
    >>> print(regression.names, regression.coefficients.round(), regression.cov.shape)
    ('const', 'x0') [1. 2.] (2, 2)
    """
    field, design = take_field_and_trend(x, trend, gaps=True, mask=mask)
    if not design.has_constant:
        raise ValueError("trend='none' leaves no coefficient to give a covariance for")
    if bandwidth is not None:
        bandwidth = per_axis_numbers(bandwidth, len(field.shape), "bandwidth")
    coefficients, cov, status = _sandwich(field, design, bandwidth)
    coefficients, cov = require_usable(coefficients, status), require_usable(cov, status)
    return make_trend(design, field.shape, field.mask, coefficients, cov)


@local_jit()
def _sandwich(
    field: Field, design: Design, bandwidth: tuple[float, ...] | None
) -> tuple[Array, Array, Array]:
    data = detrend(field, design)
    scores = data.regressors * data.values[None]
    widths: Sequence[Array | float] = bandwidth or _plug_in_bandwidths(scores, data.nobs)
    lags = zip(lag_axes(longest_lags(field.shape)), widths, strict=True)
    kernel = jnp.asarray(math.prod(_quadratic_spectral(axis / width) for axis, width in lags))
    # Residuals sum to zero, which takes this share out of the kernel's sum.
    lost = (kernel * window_correlation(data.window, field.shape)).sum() / data.nobs
    kept = jnp.maximum(1 - lost, 0.5) * (1 - (len(scores) - 1) / data.nobs)

    def influence(fields: Array) -> Array:
        """Return the effect of each cell's score on each coefficient."""
        return dot(data.weights, fields.reshape(len(fields), -1)) * (field.unit / data.nobs)

    cov = dot(influence(scores), influence(toeplitz(kernel).times(scores)).T) / kept
    too_few = failed_if(data.nobs <= len(scores), Status.TOO_FEW_CELLS)
    return data.coefficients, (cov + cov.T) / 2, first_failure(too_few, data.status)


def _quadratic_spectral(ratio: Array) -> Array:
    z = 6 * np.pi / 5 * jnp.abs(ratio)
    # The formula cancels near zero, where its series does not.
    small = z < 0.2
    safe = jnp.where(small, 1, z)
    series = 1 - z**2 / 10 + z**4 / 280 - z**6 / 15120 + z**8 / 1330560
    return jnp.where(small, series, 3 * (jnp.sin(safe) / safe - jnp.cos(safe)) / safe**2)


def _plug_in_bandwidths(scores: Array, count: Array) -> list[Array]:
    """Return the bandwidths b_i with the least mean squared error if the scores are AR(1).

    They balance the relative bias 1.42 Σ s_i / b_i² against the relative variance 2 Π b_i / n. Here
    s_i is −f″/f at frequency zero along axis i, which for an AR(1) is 2ρ / (1 − ρ)².
    """
    ndim, cells = scores.ndim - 1, tuple(range(1, scores.ndim))
    squares = (scores**2).sum(cells)
    roots = []
    for axis in cells:
        later = lax.slice_in_dim(scores, 1, None, axis=axis)
        products = later * lax.slice_in_dim(scores, 0, -1, axis=axis)
        rho = jnp.clip(products.sum(cells) / jnp.where(squares > 0, squares, 1), -0.97, 0.97)
        roots.append(jnp.sqrt(jnp.maximum((2 * jnp.abs(rho) / (1 - rho) ** 2).max(), 0.02)))
    common = (2 * 1.4212**2 * ndim * count / math.prod(roots)) ** (1 / (ndim + 4))
    return [
        jnp.minimum(common * root, side / 3)
        for root, side in zip(roots, scores.shape[1:], strict=True)
    ]
