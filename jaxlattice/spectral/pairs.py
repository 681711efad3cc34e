"""Sums over the pairs of cells at each lag, by FFT."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.frequencies import along_axes, fast_length
from jaxlattice.lattice.lags import central_lags
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.numerics.linalg import squared_modulus


class PairSums(NamedTuple):
    """Arrays over lags: sums over the observed pairs of cells, and the numbers of those pairs."""

    sums: Array
    pairs: Array


def lagged_products(values: Array, max_lag: Lag, on_torus: Array | None = None) -> Array:
    """Return Σ_t x_t x_{t+j} for |j| ≤ max_lag, with lag zero at the centre.

    The same sums on the field's own torus, if a caller has them, save an FFT of a padded copy.
    """
    if on_torus is None:
        padded = padded_shape(values.shape, max_lag)
        return torus_products(jnp.fft.rfftn(values, padded), padded, max_lag)
    wrapped = sum(_across_seam(values, max_lag, axis) for axis, lag in enumerate(max_lag) if lag)
    return on_torus - wrapped


def has_thin_seams(shape: Shape, max_lag: Lag) -> bool:
    """Return whether it is quicker to take off the products that wrap than to pad."""
    return sum(lag / side for side, lag in zip(shape, max_lag, strict=True)) <= 1 / 8


def padded_shape(shape: Shape, max_lag: Lag) -> Shape:
    """Return a torus on which these lags do not wrap."""
    return tuple(fast_length(side + lag) for side, lag in zip(shape, max_lag, strict=True))


def _across_seam(values: Array, max_lag: Lag, axis: int) -> Array:
    """Return the products on the field's torus that wrap around this axis and no earlier one."""
    lag, side = max_lag[axis], values.shape[axis]
    earlier = padded_shape(values.shape, max_lag)[:axis]
    torus = (*earlier, fast_length(2 * lag), *values.shape[axis + 1 :])
    tail, head = (
        jnp.fft.rfftn(lax.slice_in_dim(values, first, first + lag, axis=axis), torus)
        for first in (side - lag, 0)
    )
    products = central_lags(jnp.fft.irfftn(tail.conj() * head, torus), max_lag)
    # The head lies `lag` cells beyond the tail, so lags from 1 − lag to 0 there are from 1 to lag.
    ahead = lax.slice_in_dim(products, 1, lag + 1, axis=axis)
    zero = jnp.zeros_like(lax.slice_in_dim(ahead, 0, 1, axis=axis))
    return jnp.concatenate([jnp.flip(ahead), zero, ahead], axis)


def torus_products(transform: Array, padded: Shape, max_lag: Lag) -> Array:
    """Return the lagged products on a torus from `rfftn`, or from its squared modulus."""
    squares = squared_modulus if jnp.iscomplexobj(transform) else lambda real: real
    if not is_narrow(padded, max_lag):
        return central_lags(jnp.fft.irfftn(squares(transform), padded), max_lag)
    # Transform the first axis alone, and the others only at the few lags that are wanted on it.
    ahead = jnp.conj(jnp.fft.rfft(squares(transform), axis=0)[: max_lag[0] + 1]) / padded[0]
    rows = jnp.concatenate([ahead, jnp.conj(ahead[:0:-1])])
    return central_lags(jnp.fft.irfftn(rows, padded[1:], range(1, len(padded))), max_lag)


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
