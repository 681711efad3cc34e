"""Covariances on the host, in float64, to be looked up by lag."""

from collections.abc import Sequence

import jax
import numpy as np
import scipy

from jaxlattice.lattice.lags import longest_lags, strides
from jaxlattice.lattice.options import Lag, PerAxis, Shape
from jaxlattice.lattice.status import Status, raise_unless_ok
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import autocovariance_from_density

_FIRST_ENTRIES = 2**22
_LONGEST_LINE = 2000


class Tables:
    """Some spectra's covariances, at as long lags as have been asked for.

    `flat[k].take(places(these, those))` is the k-th spectrum's matrix between two sets of cells.
    """

    def __init__(
        self,
        spectra: Sequence[Spectrum],
        shape: Shape,
        padding: PerAxis | None = None,
    ) -> None:
        self.spectra, self.shape, self.padding = spectra, shape, padding
        self._compute(np.minimum(longest_lags(shape), int(_FIRST_ENTRIES ** (1 / len(shape)) / 2)))

    def _compute(self, reach: np.ndarray) -> None:
        self.reach: Lag = tuple(reach.tolist())
        self.strides = np.array(strides(tuple(2 * reach + 1)))
        self.flat: list[np.ndarray] = []
        with jax.enable_x64(True):
            for spectrum in self.spectra:
                raise_unless_ok(int(spectrum.check()))
                wide = jax.tree.map(_widened, spectrum)
                table = np.ravel(autocovariance_from_density(wide, self.reach, 1e-8, self.padding))
                # A covariance is even, so half of it will do.
                half = table[len(table) // 2 :].copy()
                if not (np.isfinite(half).all() and half[0] > 0):
                    raise ValueError(Status.INVALID_DENSITY.message)
                self.flat.append(half)

    def cover(self, *sets: np.ndarray) -> None:
        """Make sure of the lags among these cells. Places found earlier may no longer hold."""
        span = np.ptp(np.concatenate(sets, 1), axis=1)
        if (span > self.reach).any():
            self._compute(
                np.minimum(np.maximum(3 * span // 2, self.reach), longest_lags(self.shape))
            )

    def places(self, these: np.ndarray, those: np.ndarray) -> np.ndarray:
        places = (self.strides @ these)[:, None] - self.strides @ those
        return np.abs(places, out=places)

    def matrix(self, cells: np.ndarray) -> np.ndarray:
        """Return the first spectrum's matrix among cells that may lie all over the field."""
        if (np.ptp(cells, axis=1) <= self.reach).all() or not self._has_died_out():
            self.cover(cells)
            return self.flat[0].take(self.places(cells, cells))
        matrix = self.flat[0].take(self.places(cells, cells), mode="clip")
        for places, reach in zip(cells, self.reach, strict=True):
            matrix[np.abs(places[:, None] - places) > reach] = 0
        return matrix

    def _has_died_out(self) -> bool:
        """Return whether the first spectrum is negligible in the outer half of the lags at hand."""
        sides = tuple(2 * reach + 1 for reach in self.reach)
        table = self.flat[0]
        notable = np.flatnonzero(np.abs(table) > 1e-7 * table[0]) + len(table) - 1
        axes = zip(np.unravel_index(notable, sides), self.reach, self.shape, strict=True)
        return all(
            reach == side - 1 or np.abs(index - reach).max() <= reach / 2
            for index, reach, side in axes
        )

    def seasons(self) -> list[int]:
        """Return, for each axis, the longest lag on which a cell leans notably, along a line."""
        found = [0] * len(self.shape)
        for table in self.flat:
            for axis, (reach, stride) in enumerate(zip(self.reach, self.strides, strict=True)):
                line = table[stride * np.arange(min(reach, _LONGEST_LINE) + 1)]
                # Without a little noise, a smooth field has large weights at every lag.
                first = np.eye(1, len(line))[0]
                weights = np.abs(scipy.linalg.solve_toeplitz(line * (1 + first / 100), first))
                found[axis] = max(found[axis], int(np.argwhere(weights >= weights[0] / 8).max()))
        return found


def _widened(leaf: np.ndarray) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind == "f" else array
