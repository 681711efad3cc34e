"""Sums over the pairs of cells at each lag, by FFT."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.frequencies import along_axes, fast_length
from jaxlattice.lattice.lags import central_lags
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.numerics.linalg import squared_modulus


class PairSums(NamedTuple):
    """Arrays over lags: sums over the observed pairs of cells, and the numbers of those pairs."""

    sums: Array
    pairs: Array


def lagged_products(values: Array, max_lag: Lag) -> Array:
    """Return Σ_t x_t x_{t+j} for |j| ≤ max_lag, with lag zero at the centre."""
    padded = padded_shape(values.shape, max_lag)
    power = squared_modulus(jnp.fft.rfftn(values, padded))
    if not is_narrow(padded, max_lag):
        return central_lags(jnp.fft.irfftn(power, padded), max_lag)
    # Transform the first axis alone, and the others only at the few lags that are wanted on it.
    ahead = jnp.conj(jnp.fft.rfft(power, axis=0)[: max_lag[0] + 1]) / padded[0]
    rows = jnp.concatenate([ahead, jnp.conj(ahead[:0:-1])])
    return central_lags(jnp.fft.irfftn(rows, padded[1:], range(1, len(padded))), max_lag)


def padded_shape(shape: Shape, max_lag: Lag) -> Shape:
    """Return a torus on which these lags do not wrap."""
    return tuple(fast_length(side + lag) for side, lag in zip(shape, max_lag, strict=True))


def is_narrow(shape: Shape, max_lag: Lag) -> bool:
    return len(shape) > 1 and 4 * max_lag[0] < shape[0]


def complete_pairs(shape: Shape, max_lag: Lag) -> Array:
    """Return the number of pairs of cells at each lag, in a field with no gaps."""
    sides = zip(shape, max_lag, strict=True)
    counts = [side - np.abs(np.arange(-lag, lag + 1.0)) for side, lag in sides]
    return jnp.asarray(math.prod(along_axes(counts)))


def observed_pairs(mask: Array, max_lag: Lag) -> Array:
    """Return the number of pairs of observed cells at each lag."""
    pairs = jnp.round(lagged_products(mask.astype(float), max_lag))
    # In float32, the transform's rounding can pass for a few pairs.
    return jnp.where(pairs > 4 * jnp.finfo(pairs.dtype).eps * pairs.max(), pairs, 0)


def squared_differences(values: Array, mask: Array, max_lag: Lag) -> Array:
    """Return half the sum of (x_t − x_{t+j})² over the observed pairs. Gaps must hold zero."""
    values = jnp.where(mask, values - values.sum() / jnp.maximum(mask.sum(), 1), 0)
    padded = padded_shape(values.shape, max_lag)
    ones, firsts, squares = (jnp.fft.rfftn(a, padded) for a in (mask * 1.0, values, values**2))
    transform = (ones.conj() * squares).real - squared_modulus(firsts)
    return central_lags(jnp.fft.irfftn(transform, padded), max_lag)


def per_pair(sums: Array, pairs: Array) -> Array:
    """Divide sums over lags by the numbers of observed pairs. Where there is none, that is NaN."""
    return jnp.where(pairs > 0, sums / jnp.where(pairs > 0, pairs, 1), jnp.nan)
