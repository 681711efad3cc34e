"""The exact expectation of a periodogram on a finite, masked or tapered lattice."""

import math

import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.lags import grid_density, lag_axes, longest_lags
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.tapers import Taper
from jaxlattice.spectral.statistics import lagged_products


def window_correlation(window: Taper, shape: Shape) -> Array:
    """Return Σ_t h_t h_{t+j} / Σ_t h_t² at every lag that the field spans."""
    if not window:
        triangles = zip(lag_axes(longest_lags(shape)), shape, strict=True)
        return jnp.asarray(math.prod(1 - jnp.abs(lags) / side for lags, side in triangles))
    factors = [lagged_products(h, longest_lags(h.shape)) / (h**2).sum() for h in window]
    return jnp.asarray(math.prod(factors))


def expected_periodogram(covariances: Array, correlation: Array) -> Array:
    """Return the transform of the covariances times the window's, at the frequencies of `rfftn`."""
    shape = tuple((side + 1) // 2 for side in covariances.shape)
    return grid_density(covariances * correlation, shape)
