"""The trend for kriging by patches: generalised least squares on a sample of the cells.

Whether a cell is taken depends on a hash of its index and on its leverage alone, so a field gives
the same sample whole and in tiles.
"""

from typing import NamedTuple

import numpy as np

from jaxlattice.gaussian.groups import scramble
from jaxlattice.kriging.patchwise import Coefficients, HostField, factorize, whiten
from jaxlattice.kriging.tables import Tables
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.lags import strides
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status

SAMPLED = 2048
# With covariates the cells come in runs, since their effects show best in nearby cells.
RUN = 4


class CollinearError(ValueError):
    """The observed cells do not tell the trend's terms apart."""


class Picks(NamedTuple):
    """Observed cells along the last axis, in the order of their `turns`.

    The `rows` are the values and then the regressors.
    """

    turns: np.ndarray
    cells: np.ndarray
    rows: np.ndarray

    def first(self, count: int) -> "Picks":
        order = np.lexsort([*self.cells[::-1], self.turns])[:count]
        return Picks(*(array[..., order] for array in self))

    def merged(self, other: "Picks") -> "Picks":
        joined = (np.concatenate(pair, -1) for pair in zip(self, other, strict=True))
        return Picks(*joined).first(SAMPLED)


def whitening(cov: np.ndarray, eps: float) -> np.ndarray:
    """Return rows that make columns of this covariance uncorrelated, with variance one."""
    # A user's own constant is all zeros.
    varies = np.diagonal(cov) > 0
    sizes, directions = np.linalg.eigh(cov[np.ix_(varies, varies)])
    if (sizes <= eps**1.5).any():
        raise CollinearError(Status.INVALID_TREND.message)
    return (directions / np.sqrt(sizes)).T @ np.eye(len(cov))[varies]


def pick_cells(
    data: HostField, box: Box, shape: Shape, centres: np.ndarray, whitener: np.ndarray, count: int
) -> Picks:
    """Return cells all over a `box` of a lattice, by their leverage, so that no rare level is lost.

    `data` is that of the box, which starts at a multiple of `RUN`.
    """
    run, leverage = RUN if len(centres) else 1, data.observed.astype(float)
    for row in whitener:
        standard = np.tensordot(row, data.columns, 1) - row @ centres
        leverage += np.where(data.observed, standard, 0) ** 2
    leverage = np.maximum.reduceat(leverage, np.arange(0, box.shape[-1], run), -1)
    numbers = np.asarray(sum(map(np.multiply, box.indices(), strides(shape))))[..., ::run]
    with np.errstate(divide="ignore"):
        turns = ((scramble(numbers.astype(np.uint64)) + 1.0) / leverage).ravel()
    runs = np.argpartition(turns, min(count, len(turns) - 1))[:count]
    cells = np.repeat(np.unravel_index(runs, leverage.shape), run, 1)
    cells[-1] = cells[-1] * run + np.resize(np.arange(run), cells.shape[1])
    is_real = cells[-1] < box.shape[-1]
    is_real[is_real] = data.observed[*cells[:, is_real]]
    cells, turns = cells[:, is_real], np.repeat(turns[runs], run)[is_real]
    rows = np.vstack([data.values[*cells], data.regressors(cells)])
    return Picks(turns, cells + box.low[:, None], rows).first(count)


def trend_from(picks: Picks, tables: Tables, is_sample: bool) -> list[Coefficients]:
    """Return the trend from these cells, and from half of them if they are a sample."""
    if len(picks.rows) == 1:
        return [Coefficients(np.zeros(0), np.zeros((0, 0)))] * 2
    white, found = whiten(factorize(tables.matrix(picks.cells)), picks.rows.copy()), []
    for rows in white, white[:, : white.shape[1] // (1 + is_sample)]:
        inverse = np.linalg.pinv(rows[1:].T)
        found.append(Coefficients(inverse @ rows[0], inverse @ inverse.T))
    return found


def estimate_trend(data: HostField, tables: Tables, count: int = SAMPLED) -> list[Coefficients]:
    """Return `trend_from` a sample of a field in memory."""
    columns, shape = data.columns[:, data.observed].astype(float), data.observed.shape
    centres = columns.mean(1)
    columns -= centres[:, None]
    cov = columns @ columns.T / columns.shape[1]
    if (np.diagonal(cov) == 0)[data.columns.any(tuple(range(1, len(shape) + 1)))].any():
        raise CollinearError(Status.INVALID_TREND.message)
    whitener = whitening(cov, float(np.finfo(data.columns.dtype).eps))
    picks = pick_cells(data, Box.of(shape), shape, centres, whitener, count)
    return trend_from(picks, tables, columns.shape[1] > count)
