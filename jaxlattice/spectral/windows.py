"""Moving averages over the Fourier frequencies."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.lattice.options import Lag
from jaxlattice.numerics.platforms import materialize


def box_sums(array: Array, half_width: Lag) -> Array:
    """Return the sums over a periodic box around each entry.

    The sums are built by doubling. That takes a logarithmic number of passes, and unlike an FFT
    or a running sum it never subtracts, so a small ordinate beside a huge one keeps its digits.
    """
    for axis, reach in enumerate(half_width):
        side, width = array.shape[axis], 2 * reach + 1
        run = jnp.pad(array, [(reach * (a == axis),) * 2 for a in range(array.ndim)], mode="wrap")
        array, start, length = jnp.zeros_like(array), 0, 1
        while length <= width:
            if width & length:
                array += lax.slice_in_dim(run, start, start + side, axis=axis)
                start += length
            if 2 * length <= width:
                left = lax.slice_in_dim(run, 0, -length, axis=axis)
                run = materialize(left + lax.slice_in_dim(run, length, None, axis=axis))
            length *= 2
    return array


def box_size(half_width: Lag) -> int:
    """Return the number of entries in that box."""
    return math.prod(2 * reach + 1 for reach in half_width)
