"""The trend for kriging by patches: generalised least squares on a sample of the cells.

Whether a cell is taken depends on a hash of its index and on its leverage alone, so a field gives
the same sample whole and in tiles.
"""

from typing import NamedTuple

import numpy as np

from jaxlattice.gaussian.groups import scramble
from jaxlattice.kriging.patches.covariances import CovarianceTables
from jaxlattice.kriging.patches.equations import HostField, factorize, whiten
from jaxlattice.kriging.trend import TrendEstimate
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.lags import strides
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status

SAMPLE_SIZE = 2048
# With covariates the cells come in runs, since their effects show best in nearby cells.
RUN_LENGTH = 4


class CollinearError(ValueError):
    """The observed cells do not tell the trend's terms apart."""


class TrendSample(NamedTuple):
    """Observed cells along the last axis, in the order of their random `keys`.

    The `rows` are the values and then the regressors.
    """

    keys: np.ndarray
    cells: np.ndarray
    rows: np.ndarray

    def first(self, count: int) -> "TrendSample":
        order = np.lexsort([*self.cells[::-1], self.keys])[:count]
        return TrendSample(*(array[..., order] for array in self))

    def merged(self, other: "TrendSample") -> "TrendSample":
        joined = (np.concatenate(pair, -1) for pair in zip(self, other, strict=True))
        return TrendSample(*joined).first(SAMPLE_SIZE)


def whitening(cov: np.ndarray, eps: float) -> np.ndarray:
    """Return rows that make columns of this covariance uncorrelated, with variance one."""
    # A user's own constant is all zeros.
    varies = np.diagonal(cov) > 0
    eigenvalues, directions = np.linalg.eigh(cov[np.ix_(varies, varies)])
    if (eigenvalues <= eps**1.5).any():
        raise CollinearError(Status.INVALID_TREND.message)
    return (directions / np.sqrt(eigenvalues)).T @ np.eye(len(cov))[varies]


def sample_box(
    data: HostField, box: Box, shape: Shape, centres: np.ndarray, whitener: np.ndarray, count: int
) -> TrendSample:
    """Return cells all over a `box` of a lattice, by their leverage, so that no rare level is lost.

    `data` is that of the box, which starts at a multiple of `RUN_LENGTH`.
    """
    run = RUN_LENGTH if len(centres) else 1
    leverage = data.observed.astype(float)
    for row in whitener:
        standard = np.tensordot(row, data.columns, 1) - row @ centres
        leverage += np.where(data.observed, standard, 0) ** 2
    leverage = np.maximum.reduceat(leverage, np.arange(0, box.shape[-1], run), -1)
    numbers = np.asarray(sum(map(np.multiply, box.indices(), strides(shape))))[..., ::run]
    with np.errstate(divide="ignore"):
        keys = ((scramble(numbers.astype(np.uint64)) + 1.0) / leverage).ravel()
    runs = np.argpartition(keys, min(count, len(keys) - 1))[:count]
    cells = np.repeat(np.unravel_index(runs, leverage.shape), run, 1)
    cells[-1] = cells[-1] * run + np.resize(np.arange(run), cells.shape[1])
    is_real = cells[-1] < box.shape[-1]
    is_real[is_real] = data.observed[*cells[:, is_real]]
    cells, keys = cells[:, is_real], np.repeat(keys[runs], run)[is_real]
    rows = np.vstack([data.values[*cells], data.regressors(cells)])
    return TrendSample(keys, cells + box.low[:, None], rows).first(count)


def sample_in_memory(data: HostField, count: int) -> TrendSample:
    """Return at most `count` cells of a whole field."""
    shape = data.observed.shape
    columns = data.columns[:, data.observed].astype(float)
    centres = columns.mean(1)
    columns -= centres[:, None]
    cov = columns @ columns.T / columns.shape[1]
    is_nonzero = data.columns.any(tuple(range(1, len(shape) + 1)))
    if (is_nonzero & (np.diagonal(cov) == 0)).any():
        raise CollinearError(Status.INVALID_TREND.message)
    whitener = whitening(cov, float(np.finfo(data.columns.dtype).eps))
    return sample_box(data, Box.of(shape), shape, centres, whitener, count)


class SampleTrends(NamedTuple):
    """The estimates from all of a sample, and from its first half."""

    from_all: TrendEstimate[np.ndarray]
    from_half: TrendEstimate[np.ndarray]


def estimate_trend(sample: TrendSample, tables: CovarianceTables) -> SampleTrends:
    white = sample.rows
    # With no regressors the factor would be of no use.
    if len(sample.rows) > 1:
        white = whiten(factorize(tables.matrix(sample.cells)), sample.rows.copy())

    def least_squares(rows: np.ndarray) -> TrendEstimate[np.ndarray]:
        inverse = np.linalg.pinv(rows[1:].T)
        return TrendEstimate(inverse @ rows[0], inverse @ inverse.T)

    return SampleTrends(least_squares(white), least_squares(white[:, : white.shape[1] // 2]))
