"""The truncated periodogram of a small field, by real matrix products in place of three FFTs.

On each axis, a matrix takes the field to its sums with cosines and with sines, at enough
frequencies that no lag wraps. The squared modulus of the transform then splits into parts that are
even or odd in each frequency, and a second matrix on each axis smooths each part into I_g.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.options import Lag, Shape

_LONGEST, _MOST_AXES = 128, 3


def suits_matrices(shape: Shape, max_lag: Lag) -> bool:
    return len(shape) <= _MOST_AXES and max(np.add(shape, max_lag)) <= _LONGEST


def truncated_by_matrices(values: Array, max_lag: Lag, folded: bool = False) -> Array:
    """Return I_g at the frequencies of `rfftn`, or if `folded` as a `Quadrant` averages it."""
    axes = [_matrices(side, lag) for side, lag in zip(values.shape, max_lag, strict=True)]
    parities = list(itertools.product((0, 1), repeat=values.ndim))

    @functools.cache
    def block(sines: tuple[int, ...]) -> Array:
        matrices = [waves[sine] for (waves, _), sine in zip(axes, sines, strict=True)]
        return _along_axes(matrices, _folded(values, sines))

    def part(odd: tuple[int, ...]) -> Array:
        # The transform is the sum of the blocks, each times −i for every sine in it.
        pairs = [(sines, tuple(np.bitwise_xor(sines, odd).tolist())) for sines in parities]
        terms = [(-1) ** ((sum(a) - sum(b)) // 2 % 2) * block(a) * block(b) for a, b in pairs]
        power = sum(terms[1:], terms[0])
        *others, last = (kernels[parity] for (_, kernels), parity in zip(axes, odd, strict=True))
        halved = lambda kernel: kernel[: len(kernel) // 2 + 1]
        return _along_axes([*(map(halved, others) if folded else others), halved(last)], power)

    if folded:
        return part(parities[0])
    # The whole is even, so no part is odd in an odd number of frequencies.
    first, *others = (part(odd) for odd in parities if sum(odd) % 2 == 0)
    return sum(others, first)


def _folded(values: Array, sines: tuple[int, ...]) -> Array:
    """Return half of the part that is even about the middle of each axis, or odd, for a sine."""
    for axis, sine in enumerate(sines):
        half = (values.shape[axis] + 1) // 2
        first = lax.slice_in_dim(values, 0, half, axis=axis)
        last = lax.slice_in_dim(jnp.flip(values, axis), 0, half, axis=axis)
        values = first - last if sine else first + last
    return values


def _matrices(side: int, lag: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the cosines and the sines, and the kernels that smooth an even and an odd part."""
    count = math.ceil((side + lag) / 2)
    # Moved by half a step, the frequencies of a torus come in pairs, of which these are positive.
    fine = np.pi * (np.arange(count) + 0.5) / count
    coarse, lags = 2 * np.pi * np.fft.fftfreq(side), np.arange(-lag, lag + 1)
    shares = 1 / (2 * np.pi * count * (side - np.abs(lags)))
    places = np.arange((side + 1) // 2) - (side - 1) / 2
    # A cell in the middle is folded onto itself.
    waves = [wave(np.outer(fine, places)) / (1 + (places == 0)) for wave in (np.cos, np.sin)]
    kernel = lambda wave: wave(np.outer(coarse, lags)) * shares @ wave(np.outer(lags, fine))
    return waves, [kernel(np.cos), kernel(np.sin)]


def _along_axes(matrices: list[np.ndarray], array: Array) -> Array:
    """Multiply each axis by its matrix. In this order a batch needs the fewest transposes."""
    *others, last = (matrix.astype(array.dtype) for matrix in matrices)
    array = jnp.tensordot(array, last, (-1, 1), precision=lax.Precision.HIGHEST)
    for matrix in reversed(others):
        array = jnp.tensordot(matrix, array, (1, -2), precision=lax.Precision.HIGHEST)
    return array
