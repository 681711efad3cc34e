"""Arrays over lags: centred on lag zero, or wrapped onto a torus."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.frequencies import along_axes
from jaxlattice.lattice.options import Lag, Shape


def lag_axes(max_lag: Lag) -> tuple[Array, ...]:
    """Return the lags −max_lag to max_lag, as arrays that broadcast together."""
    return along_axes([np.arange(-lag, lag + 1) for lag in max_lag])


def longest_lags(shape: Shape) -> Lag:
    """Return the largest lag that a field of this shape spans."""
    return tuple(side - 1 for side in shape)


def half_plane(lower: Sequence[int], upper: Sequence[int]) -> tuple[Lag, ...]:
    """Return the lags of the box from −lower to upper that come after zero, in that order."""
    box = itertools.product(*(range(-a, b + 1) for a, b in zip(lower, upper, strict=True)))
    return tuple(lag for lag in box if lag > (0,) * len(lower))


def central_lags(periodic: Array, max_lag: Lag) -> Array:
    """Return lags −max_lag to max_lag of an array whose lags are in FFT order."""
    for axis, lag in enumerate(max_lag):
        side = periodic.shape[axis]
        negative = lax.slice_in_dim(periodic, side - lag, side, axis=axis)
        positive = lax.slice_in_dim(periodic, 0, lag + 1, axis=axis)
        periodic = jnp.concatenate([negative, positive], axis)
    return periodic


def fold_lags(centred: Array, shape: Shape) -> Array:
    """Wrap an array over lags onto a torus, adding the lags that meet there."""
    for axis, side in enumerate(shape):
        lag = centred.shape[axis] // 2
        # Pad to whole turns, with lag zero at the start of one.
        before = -lag % side
        after = -(before + 2 * lag + 1) % side
        widths = [(before, after, 0) if a == axis else (0, 0, 0) for a in range(len(shape))]
        padded = lax.pad(centred, centred.dtype.type(0), widths)
        turns = jnp.split(padded, padded.shape[axis] // side, axis)
        centred = sum(turns[1:], turns[0])
    return centred


def between_cells(centred: Array, first: Array, second: Array) -> Array:
    """Return `centred` at the lags from cells `second` to cells `first`, which broadcast.

    The cells are numbered by `lag_numbers`.
    """
    return centred.reshape(-1)[first - second + centred.size // 2]


def lag_numbers(shape: Shape) -> Array:
    """Number the cells so that a difference of numbers indexes an array over all their lags."""
    strides = np.cumprod([1, *(2 * side - 1 for side in shape[:0:-1])])[::-1]
    index = jnp.indices(shape, sparse=True)
    return sum(
        (i * int(stride) for i, stride in zip(index, strides, strict=True)), jnp.zeros(shape, int)
    ).reshape(-1)
