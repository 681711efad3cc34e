"""Periodograms, plain, tapered and truncated, by FFT."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.aliases import FieldLike, TaperLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.frequencies import along_axes, whole_spectrum
from jaxlattice.lattice.lags import fold_lags, grid_density
from jaxlattice.lattice.options import Lag, PerAxis, as_max_lag
from jaxlattice.lattice.status import first_failure
from jaxlattice.lattice.tapers import Taper, apply_taper, take_taper, taper_status
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import squared_modulus
from jaxlattice.spectral.matrices import suits_matrices, truncated_by_matrices
from jaxlattice.spectral.pairs import is_narrow, lagged_products
from jaxlattice.trends.design import Design, take_field_and_trend
from jaxlattice.trends.least_squares import detrend, require_usable


def periodogram(
    x: FieldLike, *, taper: TaperLike | None = None, trend: TrendLike = "constant"
) -> Array:
    """Return |Σ_t h_t x_t e^{−it·λ}|² / ((2π)^d Σ_t h_t²) at the Fourier frequencies, in FFT order.

    Args:
        taper: the weights h: None, `"cosine"` (the cosine bell), `"tukey"` (cosine ramps on a tenth
            of each axis at either end), `("tukey", fraction)` for ramps that together cover that
            fraction, or an array of the field's shape.
        trend: what least squares removes first, as in `whittle`.

    >>> print((periodogram([1, -1, 1, -1]) * 2 * jnp.pi).round(2))
    [0. 0. 4. 0.]
    """
    field, design = take_field_and_trend(x, trend)
    return require_usable(
        *_periodogram(field, design, take_taper(taper, field.shape, field.labels))
    )


def truncated_periodogram(
    x: FieldLike, max_lag: PerAxis, *, trend: TrendLike = "constant"
) -> Array:
    """Return Σ c*_j e^{−ij·λ} / (2π)^d over |j| ≤ max_lag at the Fourier frequencies, in FFT order.

    This is I_g of Robinson & Vidal Sanz (2003). It has no edge bias, and may be negative.

    Args:
        max_lag: the truncation g, for all axes or for each.
        trend: what least squares removes first, as in `whittle`.
    """
    field, design = take_field_and_trend(x, trend)
    return require_usable(*_truncated(field, design, as_max_lag(max_lag, field.shape)))


@local_jit()
def _periodogram(field: Field, design: Design, taper: Taper) -> tuple[Array, Array]:
    data = detrend(field, design)
    power = half_periodogram(apply_taper(data.values, taper)) * field.unit**2
    return whole_spectrum(power, field.shape), first_failure(data.status, taper_status(taper))


@local_jit(static_argnums=2)
def _truncated(field: Field, design: Design, max_lag: Lag) -> tuple[Array, Array]:
    data = detrend(field, design)
    power = half_truncated_periodogram(data.values, max_lag) * field.unit**2
    return whole_spectrum(power, field.shape), data.status


def half_periodogram(values: Array) -> Array:
    """Return the periodogram at the frequencies of `rfftn`."""
    return squared_modulus(jnp.fft.rfftn(values)) / (values.size * (2 * np.pi) ** values.ndim)


def sample_covariances(values: Array, max_lag: Lag, unbiased: bool) -> Array:
    """Return c* or c of a field whose trend is gone."""
    products = lagged_products(values, max_lag)
    if not unbiased:
        return products / values.size
    sides = zip(values.shape, max_lag, strict=True)
    shares = along_axes([1 / (side - np.abs(np.arange(-lag, lag + 1))) for side, lag in sides])
    return products * math.prod(shares)


def half_truncated_periodogram(values: Array, max_lag: Lag) -> Array:
    """Return I_g at the frequencies of `rfftn`."""
    if suits_matrices(values.shape, max_lag):
        return truncated_by_matrices(values, max_lag)
    covariances, shape = sample_covariances(values, max_lag, True), values.shape
    if not is_narrow(shape, max_lag):
        return grid_density(covariances, shape)
    rows = jax.vmap(lambda row: jnp.fft.rfftn(fold_lags(row, shape[1:])))(covariances[max_lag[0] :])
    return jnp.fft.hfft(rows / (2 * np.pi) ** values.ndim, shape[0], axis=0)
