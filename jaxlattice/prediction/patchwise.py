"""Kriging on the host, one patch at a time, so that the work follows the gaps and their rims."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxlattice.lattice.field import Field
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status
from jaxlattice.lattice.trends import Design, standard_regressors
from jaxlattice.neighbours.rims import Patch
from jaxlattice.numerics.linalg import scattered_points
from jaxlattice.prediction.tables import Tables

# Shares of the variance that are added to the diagonal, in turn, until it can be factorised.
_RIDGES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


class CollinearError(ValueError):
    """The observed cells do not tell the trend's terms apart."""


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

    def regressors(self, cells: np.ndarray) -> np.ndarray:
        """Return the trend's terms at these cells, a row for each term."""
        ones = np.ones((int(self.has_constant), cells.shape[1]))
        return np.concatenate([ones, self.columns[:, *cells]])


class Coefficients(NamedTuple):
    """An estimate of the trend, for `HostField.regressors`."""

    values: np.ndarray
    cov: np.ndarray


class Equations(NamedTuple):
    """What a patch's equations are, whatever the spectrum. `among` and `cross` index a table."""

    among: np.ndarray
    cross: np.ndarray
    values: np.ndarray
    regressors: np.ndarray
    target_regressors: np.ndarray

    @classmethod
    def of(cls, data: HostField, tables: Tables, patch: Patch) -> "Equations":
        neighbours, targets, _ = patch
        tables.cover(neighbours, targets)
        return cls(
            tables.places(neighbours, neighbours),
            tables.places(targets, neighbours),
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
    table: np.ndarray,
    equations: Equations,
    trend: Coefficients,
    *,
    nugget: float = 0.0,
    own_mean: bool = False,
) -> Solution:
    """Predict the targets, less their `nugget`. With `own_mean` the patch estimates a level too."""
    factor = factorize(table.take(equations.among))
    log_variances = 2 * np.log(factor.diagonal())
    cross = table.take(equations.cross)
    if nugget:
        cross -= nugget * (equations.cross == 0)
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


def estimate_trend(data: HostField, tables: Tables, count: int = 2048) -> list[Coefficients]:
    """Return the trend by generalised least squares on a sample of cells, and on half of that.

    If `count` takes in all the cells, the two are the same.
    """
    if not data.has_constant:
        return [Coefficients(np.zeros(0), np.zeros((0, 0)))] * 2
    cells = _telling_cells(data, count)
    factor = factorize(tables.matrix(cells))
    white = whiten(factor, np.vstack([data.values[tuple(cells)], data.regressors(cells)]))
    is_sample, found = np.count_nonzero(data.observed) > count, []
    for rows in white, white[:, : white.shape[1] // (1 + is_sample)]:
        inverse = np.linalg.pinv(rows[1:].T)
        found.append(Coefficients(inverse @ rows[0], inverse @ inverse.T))
    return found


def _telling_cells(data: HostField, count: int) -> np.ndarray:
    """Return cells all over the field, in proportion to their leverage, so no rare level is lost.

    They come in short runs if there are covariates, whose effects show best in nearby cells.
    """
    numbers, shape = np.flatnonzero(data.observed), data.observed.shape
    leverage = np.ones(len(numbers))
    if len(data.columns):
        columns = data.columns[:, data.observed].astype(float)
        # A user's own constant is all zeros.
        columns = columns[data.columns.any(tuple(range(1, len(shape) + 1)))]
        columns -= columns.mean(1, keepdims=True)
        sizes, directions = np.linalg.eigh(columns @ columns.T / len(numbers))
        if (sizes <= np.finfo(data.columns.dtype).eps ** 1.5).any():
            raise CollinearError(Status.INVALID_TREND.message)
        for size, direction in zip(sizes, directions.T, strict=True):
            leverage += (direction @ columns) ** 2 / size
    if len(numbers) > count:
        run, totals = 4 if len(data.columns) else 1, np.cumsum(leverage)
        firsts = np.searchsorted(totals, totals[-1] * scattered_points(count // run, 1))
        picks = np.minimum(firsts + np.arange(run), len(numbers) - 1).ravel()
        numbers = numbers[picks[np.sort(np.unique(picks, return_index=True)[1])]]
    return np.array(np.unravel_index(numbers, shape))


class Canvas:
    """Where overlapping patches add up their means and variances."""

    def __init__(self, shape: Shape) -> None:
        self.sums = np.zeros((3, *shape))

    def add(self, patch: Patch, mean: np.ndarray, variance: np.ndarray) -> None:
        self.sums[:, *patch.targets] += [patch.blend, patch.blend * mean, patch.blend * variance]

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and variances, and zeros where there are none."""
        weights, mean, variance = self.sums
        np.divide(self.sums[1:], weights, self.sums[1:], where=weights > 0)
        return mean, variance
