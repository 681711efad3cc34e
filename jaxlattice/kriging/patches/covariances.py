"""Covariances on the host, in float64, to be looked up by lag."""

import copy
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from jaxlattice.lattice.boxes import fitting_sides
from jaxlattice.lattice.lags import longest_lags, strides
from jaxlattice.lattice.options import Lag, PerAxis, Shape
from jaxlattice.lattice.status import Status, raise_unless_ok
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import TooFarError, autocovariance_from_density
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.precision import in_precision

# A table starts with at most this many entries.
_FIRST_ENTRIES = 2**22
# Beyond this many entries in all tables, a covariance that has a formula is evaluated instead.
_ROOMY_ENTRIES = 2**26
# No table grows beyond this.
_MOST_ENTRIES = 2**29
# Seasons are looked for up to this lag.
_LONGEST_LINE = 2000
# A formula is evaluated at so many lags at a time, so that it compiles once.
_BATCH = 2**12
# A table of so few entries is computed in those batches, which is quicker than compiling for it.
_FEW_ENTRIES = 2**18


class MatrixLookup(NamedTuple):
    """Each spectrum's matrix between two sets of cells. The `far` entries are in no table."""

    tables: list[np.ndarray]
    places: np.ndarray
    far: np.ndarray | None = None
    far_values: Sequence[np.ndarray | float] = ()

    def matrix(self, number: int) -> np.ndarray:
        matrix = self.tables[number].take(self.places)
        if self.far is not None:
            matrix[self.far] = self.far_values[number]
        return matrix


class CovarianceTables:
    """Some spectra's covariances at any lags that a lattice spans.

    `flat` has a table for each spectrum, with the lags up to `reach`. A covariance that has died
    out by then is zero at longer lags. For one that `persists`, either the tables grow or its
    formula is evaluated. With `lean` they grow only if there is no formula.
    """

    def __init__(
        self,
        spectra: Sequence[Spectrum],
        shape: Shape,
        padding: PerAxis | None = None,
        lean: bool = False,
    ) -> None:
        self.shape, self.padding, self.lean = shape, padding, lean
        with jax.enable_x64(True):
            for spectrum in spectra:
                raise_unless_ok(int(spectrum.check()))
            # A JAX array would be rounded when a worker in float32 receives it.
            self.spectra = jax.device_get(in_precision(list(spectra)))
        sides = fitting_sides(tuple(2 * side - 1 for side in shape), _FIRST_ENTRIES)
        self._compute((np.array(sides) - 1) // 2)

    def only(self, kept: list[int]) -> "CovarianceTables":
        """Return the tables of the spectra with these numbers."""
        some = copy.copy(self)
        some.spectra = [self.spectra[k] for k in kept]
        some.flat, some.persists = [self.flat[k] for k in kept], [self.persists[k] for k in kept]
        return some

    def _compute(self, reach: np.ndarray) -> None:
        self.reach: Lag = tuple(reach.tolist())
        self.strides = np.array(strides(tuple(2 * reach + 1)))
        self.flat: list[np.ndarray] = []
        self.persists: list[bool] = []
        with jax.enable_x64(True):
            for spectrum in self.spectra:
                table = self._table(spectrum)
                # A covariance is even, so half of it will do.
                half = table.ravel()[table.size // 2 :].copy()
                if not (np.isfinite(half).all() and half[0] > 0):
                    raise ValueError(Status.INVALID_DENSITY.message)
                self.flat.append(half)
                self.persists.append(self._persists(np.abs(table) > 1e-7 * half[0]))

    def _table(self, spectrum: Spectrum) -> np.ndarray:
        sides = tuple(2 * reach + 1 for reach in self.reach)
        size = math.prod(sides)
        if size > _FEW_ENTRIES or not _has_formula(spectrum):
            return np.asarray(autocovariance_from_density(spectrum, self.reach, 1e-8, self.padding))
        lags = np.unravel_index(np.arange(size // 2, size), sides) - np.c_[list(self.reach)]
        half = _by_formula(spectrum, lags)
        return np.r_[half[:0:-1], half].reshape(sides)

    def _persists(self, notable: np.ndarray) -> bool:
        """Return whether a covariance is notable in the outer half of the lags, if more exist."""
        return any(
            reach < side - 1 and np.moveaxis(notable, axis, 0)[: (reach + 1) // 2].any()
            for axis, (reach, side) in enumerate(zip(self.reach, self.shape, strict=True))
        )

    def _cover(self, span: np.ndarray) -> None:
        while (span > self.reach).any() and any(self.persists):
            reach = np.minimum(np.maximum(3 * span // 2, self.reach), longest_lags(self.shape))
            entries = lambda reach: math.prod((2 * reach + 1).tolist())
            if self.lean or entries(reach) * len(self.flat) > _ROOMY_ENTRIES:
                if all(map(_has_formula, itertools.compress(self.spectra, self.persists))):
                    return
                reach = np.minimum(reach, 2 * np.array(self.reach))
            if entries(reach) > _MOST_ENTRIES:
                raise TooFarError(
                    f"the dependence reaches beyond {self.reach} cells, which is too far for a "
                    "density; a model that is given by its covariance has no such limit"
                )
            self._compute(reach)

    def lookup(self, these: np.ndarray, those: np.ndarray) -> MatrixLookup:
        span = np.maximum(these.max(1) - those.min(1), those.max(1) - these.min(1))
        self._cover(span)
        places = (self.strides @ these)[:, None] - self.strides @ those
        np.abs(places, out=places)
        if (span <= self.reach).all():
            return MatrixLookup(self.flat, places)
        axes = zip(these, those, self.reach, strict=True)
        far = functools.reduce(np.logical_or, (abs(a[:, None] - b) > most for a, b, most in axes))
        places[far] = len(self.flat[0]) - 1
        if not any(self.persists):
            return MatrixLookup(self.flat, places, far, [0.0] * len(self.flat))
        steps = strides(tuple(2 * span + 1))
        numbers = np.abs((steps @ these)[:, None] - steps @ those)[far]
        numbers, which = np.unique(numbers, return_inverse=True)
        lags = np.unravel_index(numbers + steps @ span, 2 * span + 1) - span[:, None]
        values = [
            _by_formula(spectrum, lags)[which] if persists else 0.0
            for spectrum, persists in zip(self.spectra, self.persists, strict=True)
        ]
        return MatrixLookup(self.flat, places, far, values)

    def matrix(self, cells: np.ndarray) -> np.ndarray:
        """Return the first spectrum's matrix among cells that may lie all over the field."""
        return self.lookup(cells, cells).matrix(0)

    def seasons(self) -> list[int]:
        """Return, for each axis, the longest lag that has a notable weight in kriging a line."""
        found = [0] * len(self.shape)
        for table in self.flat:
            for axis, (reach, stride) in enumerate(zip(self.reach, self.strides, strict=True)):
                line = table[stride * np.arange(min(reach, _LONGEST_LINE) + 1)]
                # Without a little noise, a smooth field has large weights at every lag.
                first = np.eye(1, len(line))[0]
                weights = np.abs(scipy.linalg.solve_toeplitz(line * (1 + first / 100), first))
                found[axis] = max(found[axis], int(np.argwhere(weights >= weights[0] / 8).max()))
        return found


@local_jit()
def _formula(spectrum: ParametricSpectrum, lags: np.ndarray) -> Array:
    nowhere = (1,) * len(lags)
    return spectrum.family.listed_covariances(lags, nowhere, nowhere, spectrum.flat_params)


def _has_formula(spectrum: Spectrum) -> bool:
    return isinstance(spectrum, ParametricSpectrum) and spectrum.family.takes_traced_lags


def _by_formula(spectrum: Spectrum, lags: np.ndarray) -> np.ndarray:
    padded = np.pad(lags.astype(float), [(0, 0), (0, -lags.shape[1] % _BATCH)])
    with jax.enable_x64(True):
        parts = np.split(padded, padded.shape[1] // _BATCH, 1)
        return np.concatenate([_formula(spectrum, part) for part in parts])[: lags.shape[1]]
