"""Kriging on the host, one patch at a time, so that the work follows the gaps and their rims."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from jaxlattice.kriging.rims import Patch, Rims
from jaxlattice.kriging.tables import Lookup, Tables
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.field import Field
from jaxlattice.trends.design import Design, standard_regressors

# Shares of the variance that are added to the diagonal, in turn, until it can be factorised.
_RIDGES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


class HostField(NamedTuple):
    """A field less its `offset`, and its trend's standardised `columns` but the constant."""

    values: np.ndarray
    offset: float
    observed: np.ndarray
    has_constant: bool
    columns: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, field: Field, design: Design) -> "HostField":
        none = np.zeros((0, *field.shape)), None, np.zeros(0)
        columns, _, units = standard_regressors(design, field.shape) or none
        return cls(
            np.asarray(field.values, float) * float(field.unit),
            float(field.offset),
            np.asarray(field.mask),
            design.has_constant,
            np.asarray(columns),
            np.asarray(units, float),
        )

    def part(self, box: Box) -> "HostField":
        index = box.slices
        return self._replace(
            values=self.values[index],
            observed=self.observed[index],
            columns=self.columns[:, *index],
        )

    def regressors(self, cells: np.ndarray) -> np.ndarray:
        """Return the trend's terms at these cells, a row for each term."""
        ones = np.ones((int(self.has_constant), cells.shape[1]))
        return np.concatenate([ones, self.columns[:, *cells]])


class Coefficients(NamedTuple):
    """An estimate of the trend, for `HostField.regressors`."""

    values: np.ndarray
    cov: np.ndarray


class Equations(NamedTuple):
    """What a patch's equations are, whatever the spectrum."""

    among: Lookup
    cross: Lookup
    values: np.ndarray
    regressors: np.ndarray
    target_regressors: np.ndarray

    @classmethod
    def of(cls, data: HostField, tables: Tables, patch: Patch) -> "Equations":
        neighbours, targets, _ = patch
        return cls(
            tables.lookup(neighbours, neighbours),
            tables.lookup(targets, neighbours),
            data.values[tuple(neighbours)],
            data.regressors(neighbours),
            data.regressors(targets),
        )


class Solution(NamedTuple):
    """The targets' predictions, and each neighbour's standardised error given those before it.

    `log_variances` are those by which the errors were standardised.
    """

    mean: np.ndarray
    variance: np.ndarray
    innovations: np.ndarray
    log_variances: np.ndarray


def factorize(matrix: np.ndarray) -> np.ndarray:
    """Return a covariance matrix's Cholesky factor, in the lower triangle. It gets a ridge."""
    variance = matrix[0, 0]
    for ridge in _RIDGES:
        np.fill_diagonal(matrix, variance * (1 + ridge))
        factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, clean=False)
        if not failed:
            return factor
    raise ValueError("the covariance is not positive definite; check its formula")


def whiten(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return each row times the inverse of the factor. Both may be overwritten."""
    if 2 * len(rows) < len(factor):
        return scipy.linalg.blas.dtrsm(1.0, factor, rows.T, lower=True, overwrite_b=True).T
    # A triangular product runs at three times the speed of a triangular solve.
    inverse = scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return scipy.linalg.blas.dtrmm(1.0, inverse, rows.T, lower=True, overwrite_b=True).T


def solve(
    number: int,
    equations: Equations,
    trend: Coefficients,
    *,
    nugget: float = 0.0,
    own_mean: bool = False,
) -> Solution:
    """Predict the targets, less their `nugget`, by the spectrum of this number.

    With `own_mean` the patch estimates a level too.
    """
    table = equations.among.tables[number]
    factor = factorize(equations.among.matrix(number))
    log_variances = 2 * np.log(factor.diagonal())
    cross = equations.cross.matrix(number)
    if nugget:
        cross -= nugget * (equations.cross.places == 0)
    residuals = equations.values - trend.values @ equations.regressors
    rows = whiten(factor, np.vstack([residuals, equations.regressors, cross]))
    white, cross = np.split(rows, [1 + len(trend.values)])
    variance = table[0] - nugget - np.einsum("tn,tn->t", cross, cross)
    levels = np.zeros(len(white))
    if own_mean:
        ones = white[1].copy()
        levels = white @ ones / (ones @ ones)
        white -= np.outer(levels, ones)
        variance += (1 - cross @ ones) ** 2 / (ones @ ones)
    kriged = white @ cross.T + levels[:, None]
    unexplained = equations.target_regressors - kriged[1:]
    variance += (trend.cov @ unexplained * unexplained).sum(0)
    return Solution(
        kriged[0] + trend.values @ equations.target_regressors,
        np.maximum(variance, _RIDGES[0] * table[0]),
        white[0],
        log_variances,
    )


class Canvas:
    """Where overlapping patches within a box add up their means and variances."""

    def __init__(self, box: Box) -> None:
        self.box, self.sums = box, np.zeros((3, *box.shape))

    def add(self, patch: Patch, mean: np.ndarray, variance: np.ndarray) -> None:
        cells = patch.targets - self.box.low[:, None]
        self.sums[:, *cells] += [patch.blend, patch.blend * mean, patch.blend * variance]

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and variances, and zeros where there are none."""
        weights, mean, variance = self.sums
        np.divide(self.sums[1:], weights, self.sums[1:], where=weights > 0)
        return mean, variance


class Site(NamedTuple):
    """A field, or a window on it, with its patches."""

    data: HostField
    rims: Rims


class Predictor(Protocol):
    @property
    def neighbours(self) -> int: ...

    def predict(
        self, data: HostField, tables: Tables, patch: Patch
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the variances of the targets."""


def paint(
    site: Site, boxes: Iterable[Box], predictor: Predictor, tables: Tables, canvas: Canvas
) -> None:
    for box in boxes:
        patch = site.rims.patch(box, predictor.neighbours)
        canvas.add(patch, *predictor.predict(site.data, tables, patch))
