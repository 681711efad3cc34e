"""The exact expectation of a periodogram on a finite, masked or tapered lattice."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.lags import grid_density, lag_axes, longest_lags, resize_lags
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.tapers import Taper
from jaxlattice.lattice.toeplitz import toeplitz
from jaxlattice.models.raw_spectrum import RawSpectrum, field_covariances
from jaxlattice.numerics.lanes import any_lane
from jaxlattice.numerics.linalg import dot, invert_positive
from jaxlattice.spectral.pairs import lagged_products

_MANY_CELLS = 2**17


def window_correlation(window: Taper, shape: Shape, max_lag: Lag | None = None) -> Array:
    """Return Σ_t h_t h_{t+j} / Σ_t h_t² up to `max_lag`, or at every lag that the field spans."""
    max_lag = max_lag or longest_lags(shape)
    if not window:
        triangles = zip(lag_axes(max_lag), shape, strict=True)
        return jnp.asarray(math.prod(1 - jnp.abs(lags) / side for lags, side in triangles))
    within = lambda h: tuple(map(min, longest_lags(h.shape), max_lag))
    factors = [lagged_products(h, within(h)) / (h**2).sum() for h in window]
    return jnp.asarray(math.prod(factors))


def expected_periodogram(covariances: Array, correlation: Array) -> Array:
    """Return the transform of the covariances times the window's, at the frequencies of `rfftn`."""
    shape = tuple((side + 1) // 2 for side in covariances.shape)
    return grid_density(covariances * correlation, shape)


def complete_expectation(spectrum: RawSpectrum, shape: Shape, taper: Taper) -> Array:
    """Return the expected periodogram of a complete field, at the frequencies of `rfftn`."""

    def from_all_lags() -> Array:
        covariances = field_covariances(spectrum, shape, tuple(2 * side for side in shape))
        return expected_periodogram(covariances, window_correlation(taper, shape))

    if math.prod(shape) < _MANY_CELLS or spectrum.has_covariance or spectrum.poles:
        return from_all_lags()
    # Where all but the short lags are rounding, the lattice itself is a large enough torus.
    reach, half = (tuple(side // part for side in shape) for part in (4, 2))
    wrapped = spectrum.raw_covariances(half, shape, (0.5,) * len(shape)).real
    near = resize_lags(wrapped, reach)
    beyond = wrapped - resize_lags(near, half)
    is_short = jnp.abs(beyond).max() < 4 * jnp.finfo(near.dtype).eps * near.max()
    from_short_lags = lambda: grid_density(near * window_correlation(taper, shape, reach), shape)
    return lax.cond(any_lane(~is_short), from_all_lags, from_short_lags)


def regression_effect(
    covariances: Array, regressors: Array, observed: Callable[[Array], Array], count: Array
) -> Array:
    """Return what taking least-squares residuals adds to the expected periodogram.

    With H the hat matrix, the residuals have the covariance Σ − HΣ − ΣH + HΣH.
    """
    flat = lambda fields: fields.reshape(len(fields), -1)
    transform = lambda fields: jnp.fft.rfftn(fields, axes=range(1, fields.ndim))
    duals = dot(invert_positive(dot(flat(regressors), flat(regressors).T))[0], flat(regressors))
    spread = observed(toeplitz(covariances).times(duals.reshape(regressors.shape)))
    fitted = dot(dot(duals, flat(spread).T), flat(regressors)).reshape(regressors.shape)
    products = (jnp.conj(transform(regressors)) * transform(fitted - 2 * spread)).real
    return products.sum(0) / (count * (2 * np.pi) ** covariances.ndim)
