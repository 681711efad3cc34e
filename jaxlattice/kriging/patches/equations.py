"""The kriging equations of one patch, in NumPy and LAPACK."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxlattice.kriging.patches.covariances import CovarianceTables, MatrixLookup
from jaxlattice.kriging.patches.layout import Patch
from jaxlattice.kriging.trend import TrendEstimate, trend_correction
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.field import Field
from jaxlattice.trends.design import Design, standard_regressors

# Shares of the variance that are added to the diagonal, in turn, until it can be factorised.
_RIDGES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


class HostField(NamedTuple):
    """A field in NumPy arrays, with its trend's regressors.

    Attributes:
        values: the data less `offset`, with zero in the gaps.
        columns: the regressors but the constant, each divided by its entry in `units`.
    """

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


class Moments(NamedTuple):
    """The predictions of some cells, and their mean squared errors."""

    mean: np.ndarray
    variance: np.ndarray


class PatchSolution(NamedTuple):
    """The targets' predictions, and how well the spectrum explains the neighbours.

    Attributes:
        innovations: each neighbour's standardised error, given the neighbours before it.
        log_variances: the logarithms of the variances by which those errors were standardised.
    """

    mean: np.ndarray
    variance: np.ndarray
    innovations: np.ndarray
    log_variances: np.ndarray


class PatchEquations(NamedTuple):
    """The parts of a patch's equations that all the spectra in some tables share."""

    patch: Patch
    has_constant: bool
    among_neighbours: MatrixLookup
    cross: MatrixLookup
    values: np.ndarray
    regressors: np.ndarray
    target_regressors: np.ndarray

    @classmethod
    def of(cls, data: HostField, tables: CovarianceTables, patch: Patch) -> "PatchEquations":
        return cls(
            patch,
            data.has_constant,
            tables.lookup(patch.neighbours, patch.neighbours),
            tables.lookup(patch.targets, patch.neighbours),
            data.values[*patch.neighbours],
            data.regressors(patch.neighbours),
            data.regressors(patch.targets),
        )

    def solve(
        self,
        number: int,
        trend: TrendEstimate[np.ndarray],
        *,
        nugget: float = 0.0,
        local_mean: bool = False,
    ) -> PatchSolution:
        """Predict the targets, less their `nugget`, by the spectrum of this number.

        With `local_mean` the patch estimates a constant of its own, as in ordinary kriging.
        """
        total_variance = self.among_neighbours.tables[number][0]
        factor = factorize(self.among_neighbours.matrix(number))
        log_variances = 2 * np.log(factor.diagonal())
        cross = self.cross.matrix(number)
        if nugget:
            cross -= nugget * (self.cross.places == 0)
        rows = whiten(factor, np.vstack([self.values, self.regressors, cross]))
        # The first row is the field, and the others are the regressors, the constant first.
        white, cross = np.split(rows, [1 + len(self.regressors)])
        kriged = white @ cross.T
        variance = total_variance - nugget - np.einsum("tn,tn->t", cross, cross)
        if local_mean:
            ones = white[1:2]
            cov = 1 / (ones @ ones.T)
            levels = TrendEstimate(white @ ones.T * cov, cov)
            local = trend_correction(levels, 1 - kriged[1:2])
            kriged, variance = kriged + local.mean, variance + local.variance
            white = white - levels.coefficients * ones
        correction = trend_correction(trend, self.target_regressors - kriged[1:])
        return PatchSolution(
            kriged[0] + correction.mean,
            np.maximum(variance + correction.variance, _RIDGES[0] * total_variance),
            white[0] - trend.coefficients @ white[1:],
            log_variances,
        )


class LeftOut(NamedTuple):
    """The error of kriging each cell from the others, and its standard deviation."""

    errors: np.ndarray
    std: np.ndarray


def leave_each_out(
    data: HostField, tables: CovarianceTables, trend: TrendEstimate[np.ndarray], cells: np.ndarray
) -> LeftOut:
    """Return (P y)_i / P_ii and P_ii^(−1/2), where P is the precision less the trend's part.

    A cell without which some term of the trend cannot be estimated gets NaN.
    """
    factor = factorize(tables.matrix(cells))
    whitener = np.tril(scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0])
    solved = np.vstack([data.values[*cells], data.regressors(cells)]) @ whitener.T @ whitener
    simple_precision = np.einsum("ij,ij->j", whitener, whitener)
    correction = trend_correction(trend, solved[1:])
    precision = simple_precision - correction.variance
    precision[precision < 1e-8 * simple_precision] = np.nan
    return LeftOut((solved[0] - correction.mean) / precision, precision**-0.5)


def factorize(matrix: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of a covariance matrix plus a ridge, in the lower triangle."""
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
