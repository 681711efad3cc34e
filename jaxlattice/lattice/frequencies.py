"""Grids of frequencies, whole and halved."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.options import PerAxis, Shape, as_shape
from jaxlattice.numerics.linalg import working_dtype

Frequencies = tuple[Array, ...]


def along_axes(vectors: Sequence[Any]) -> tuple[Array, ...]:
    """Return the vectors as arrays that broadcast together, vector i along axis i."""
    arrays = [np.asarray(vector, working_dtype()) for vector in vectors]
    return tuple(jnp.asarray(axis) for axis in np.meshgrid(*arrays, indexing="ij", sparse=True))


def fourier_frequencies(shape: PerAxis) -> Frequencies:
    """Return the Fourier frequencies of a lattice, in radians per cell and in FFT order.

    The arrays, one for each axis, broadcast together to `shape`. As in `numpy.fft.fftfreq`,
    the Nyquist frequency of an even side is −π.

    >>> [axis.shape for axis in fourier_frequencies((4, 3))]
    [(4, 1), (1, 3)]
    """
    return along_axes([2 * np.pi * np.fft.fftfreq(side) for side in as_shape(shape)])


def half_frequencies(shape: Shape) -> Frequencies:
    """Return the frequencies of `rfftn`'s output."""
    cycles = [*(np.fft.fftfreq(side) for side in shape[:-1]), np.fft.rfftfreq(shape[-1])]
    return along_axes([2 * np.pi * axis for axis in cycles])


def fast_length(length: int) -> int:
    """Return the first integer from `length` up with no prime factor above 5."""
    # SciPy has this too, but importing scipy.fft would add a third to the time of a first fit.
    odd = (3**i * 5**j for i in range(length.bit_length()) for j in range(length.bit_length()))
    return min(factor << (-(-length // factor) - 1).bit_length() for factor in odd)


@dataclasses.dataclass(frozen=True)
class HalfSpectrum:
    """The Fourier frequencies of `rfftn` in one flat list, for means of even functions.

    The zero frequency is dropped, not given zero weight, so a density may be infinite there.
    """

    shape: Shape
    skip_zero: bool

    @property
    def count(self) -> int:
        """The number of frequencies that the list stands for, mirror images included."""
        return math.prod(self.shape) - self.skip_zero

    def flatten(self, array: Array) -> Array:
        """Return the list's entries of an array that broadcasts to `rfftn`'s output."""
        half = (*self.shape[:-1], self.shape[-1] // 2 + 1)
        return jnp.broadcast_to(array, half).reshape(-1)[int(self.skip_zero) :]

    def frequencies(self) -> Frequencies:
        return tuple(self.flatten(axis) for axis in half_frequencies(self.shape))

    def weights(self) -> Array:
        """Return weights that sum to one, doubled where the mirror image is not in the list."""
        index = np.arange(self.shape[-1] // 2 + 1)
        copies = np.where((index == 0) | (2 * index == self.shape[-1]), 1, 2)
        return self.flatten(jnp.asarray(copies / self.count, working_dtype()))
