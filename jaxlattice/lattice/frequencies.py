"""Grids of frequencies, whole, halved or folded, and the poles that they must keep clear of."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array, lax

from jaxlattice.lattice.options import PerAxis, Shape, as_shape
from jaxlattice.numerics.precision import working_dtype


class Pole(NamedTuple):
    """The frequencies ±`place`, each in [0, π]. None stands for every frequency of that axis.

    `is_sharp` says that the formula keeps its digits right up to the pole, as sin(λ/2) does at
    zero and 1 − cos λ does not.
    """

    place: tuple[float | None, ...]
    is_sharp: bool = True

    def among(self, before: int, after: int) -> "Pole":
        """Return the same pole with other axes around its own."""
        return self._replace(place=(None,) * before + self.place + (None,) * after)


Poles = tuple[Pole, ...]


def _half_axes(shape: Shape) -> list[np.ndarray]:
    cycles = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    return list(np.meshgrid(*(2 * np.pi * axis for axis in cycles), indexing="ij", sparse=True))


def _is_at(axis: np.ndarray, frequency: float | None) -> np.ndarray:
    if frequency is None:
        return np.ones(axis.shape, bool)
    return np.abs(np.abs(axis) - frequency) < 1e-12


def on_poles(shape: Shape, poles: Poles) -> np.ndarray:
    """Return which frequencies of `rfftn` lie on a pole."""
    axes = _half_axes(shape)
    found = np.zeros(np.broadcast_shapes(*(axis.shape for axis in axes)), bool)
    for pole in poles:
        found |= np.all(np.broadcast_arrays(*map(_is_at, axes, pole.place)), 0)
    return found


def axis_poles(poles: Poles, axis: int) -> list[float]:
    """Return the frequencies of one axis at which some pole lies."""
    return sorted({place for pole in poles if (place := pole.place[axis]) is not None})


def beside_poles(shape: Shape, poles: Poles) -> list[np.ndarray]:
    """Return each axis's frequencies of `rfftn`; those of a pole are moved by half a step."""
    moved = []
    for number, (axis, side) in enumerate(zip(_half_axes(shape), shape, strict=True)):
        hit = sum(_is_at(axis, place) for place in axis_poles(poles, number))
        moved.append((axis - hit * np.where(axis > 0, 1, -1) * np.pi / side).ravel())
    return moved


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


def shifted_frequencies(shape: Shape, shifts: Sequence[float]) -> Frequencies:
    """Return the Fourier frequencies, each axis moved up by a fraction of its step."""
    steps = zip(shape, shifts, strict=True)
    return along_axes([2 * np.pi * (np.fft.fftfreq(side) + shift / side) for side, shift in steps])


def whole_spectrum(half: Array, shape: Shape) -> Array:
    """Extend an even function from the frequencies of `rfftn` to all Fourier frequencies."""
    mirrored = half[..., 1 : (shape[-1] + 1) // 2][..., ::-1]
    for axis in range(len(shape) - 1):
        mirrored = jnp.roll(jnp.flip(mirrored, axis), 1, axis)
    return jnp.concatenate([half, mirrored], axis=-1)


def fast_length(length: int) -> int:
    """Return the first integer from `length` up with no prime factor above 5."""
    return scipy.fft.next_fast_len(length, real=True)


@dataclasses.dataclass(frozen=True)
class HalfSpectrum:
    """The Fourier frequencies of `rfftn` in one flat list, for means of even functions.

    A zero frequency that is left out gets no zero weight, since a density may be infinite there.
    Its place goes to a copy of the next frequency, and the two share that one's weight. The
    frequencies of `poles` are not in the list at all.
    """

    shape: Shape
    skip_zero: bool
    # Keep only the frequencies whose length lies between these bounds.
    band: tuple[float, float] | None = None
    poles: Poles = ()

    @property
    def is_whole(self) -> bool:
        return self.band is None and not self.poles

    @property
    def extent(self) -> Shape:
        """The shape of the array that the list runs through."""
        return (*self.shape[:-1], self.shape[-1] // 2 + 1)

    @property
    def line_copies(self) -> np.ndarray:
        """How many of `rfftn`'s lines along the last axis each line of the list stands for."""
        return np.ones((1,) * len(self.shape))

    @property
    def _copies(self) -> np.ndarray:
        """How many frequencies an entry stands for: two where its mirror image is left out."""
        return _images(self.shape[-1])

    @functools.cached_property
    def _kept(self) -> Any:
        low, high = self.band or (0, math.inf)
        axes = np.meshgrid(*map(np.fft.fftfreq, self.shape), indexing="ij", sparse=True)
        length = 2 * np.pi * np.sqrt(sum(axis**2 for axis in axes))[..., : self.extent[-1]].ravel()
        kept = (length >= low * (1 - 1e-12)) & (length <= high * (1 + 1e-12))
        kept &= ~on_poles(self.shape, self.poles).ravel()
        return np.flatnonzero(kept & ((length > 0) | (not self.skip_zero)))

    @property
    def count(self) -> int:
        """The number of frequencies that the list stands for, mirror images included."""
        if self.is_whole:
            return math.prod(self.shape) - self.skip_zero
        return int(self._copies[self._kept % self.extent[-1]].sum())

    def flatten(self, array: Array) -> Array:
        """Return the list's entries of an array that broadcasts to `rfftn`'s output."""
        flat = jnp.broadcast_to(array, self.extent).reshape(-1)
        if not self.is_whole:
            return flat[self._kept]
        if not self.skip_zero or len(flat) == 1:
            return flat
        return jnp.where(jnp.arange(len(flat)) == 0, flat[1], flat)

    def unflatten(self, entries: Array) -> Array:
        """Invert `flatten`, with zero at the frequencies that are not in the list."""
        if self.is_whole:
            return jnp.where(jnp.arange(len(entries)) < self.skip_zero, 0, entries).reshape(
                self.extent
            )
        blank = jnp.zeros(math.prod(self.extent), entries.dtype)
        return blank.at[self._kept].set(entries).reshape(self.extent)

    def axes(self) -> Frequencies:
        return half_frequencies(self.shape)

    def frequencies(self) -> Frequencies:
        return tuple(map(self.flatten, self.axes()))

    def weights(self) -> Array:
        """Return weights that sum to one."""
        weights = jnp.asarray(self._copies / self.count, working_dtype())
        if self.line_copies.size > 1:
            weights = weights[(None,) * (len(self.shape) - 1)] * self.line_copies.astype(
                weights.dtype
            )
        weights = self.flatten(weights)
        if self.skip_zero and self.is_whole:
            return jnp.where(jnp.arange(len(weights)) < 2, weights / 2, weights)
        return weights


class Quadrant(HalfSpectrum):
    """The frequencies with no negative coordinate, for a density that is even in each of them.

    A mean that is linear in a periodogram then needs only its average over mirror images, which
    `flatten` takes on each axis that still has them. There is no band, and there are no poles.
    """

    @property
    def extent(self) -> Shape:
        return tuple(side // 2 + 1 for side in self.shape)

    @property
    def line_copies(self) -> np.ndarray:
        return functools.reduce(np.multiply.outer, [*map(_images, self.shape[:-1]), np.ones(1)])

    def flatten(self, array: Array) -> Array:
        for axis, kept in enumerate(self.extent):
            if (side := array.shape[axis]) > kept:
                part = functools.partial(lax.slice_in_dim, array, axis=axis)
                images = [part(0, 1), jnp.flip(part(side - kept + 1, side), axis)]
                array = (part(0, kept) + jnp.concatenate(images, axis)) / 2
        return super().flatten(array)

    def axes(self) -> Frequencies:
        return along_axes([2 * np.pi * np.fft.rfftfreq(side) for side in self.shape])


def _images(side: int) -> np.ndarray:
    """Return how many Fourier frequencies of an axis have each absolute value."""
    index = np.arange(side // 2 + 1)
    return np.where((index == 0) | (2 * index == side), 1, 2)
