"""Frequencies at which a density may be infinite, and keeping clear of them."""

from typing import NamedTuple

import numpy as np

from jaxlattice.lattice.options import Shape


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
