"""A factor's levels from the highest to the lowest, and how far apart two must be to differ."""

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlattice.trends.layout import TrialFactor
from jaxlattice.trends.random_effects import RandomEffects
from jaxlattice.trends.result import Trend, mean_differences
from jaxlattice.trends.tables import estimate_table, index_of_pairs, of_differences

if TYPE_CHECKING:
    import pandas as pd


class Ranking(NamedTuple):
    """The means of a fixed factor or the BLUPs of a random one, in order.

    `measure` says in words what is ranked. `sed` is the standard error of a difference, and
    `lsd` is half the width of its 95% interval, each averaged over all pairs. `against` has each
    other level's difference from the `check`.
    """

    factor: str
    measure: str
    table: "pd.DataFrame"
    sed: float
    lsd: float
    check: Hashable | None
    against: "pd.DataFrame | None"


def rank_means(trend: Trend, factor: str, check: int | None) -> Ranking:
    """Rank a fixed factor. `check` is the place of a level."""
    differences = functools.partial(mean_differences, trend, factor)
    return _rank(factor, "adjusted mean", trend.means(factor), differences, check)


def rank_blups(
    trend: Trend,
    random: RandomEffects,
    factor: TrialFactor,
    check: int | None,
    groups: dict[str, np.ndarray],
) -> Ranking:
    """Rank a random factor, with the effects of the fixed `groups` that its levels belong to.

    Each of those has, for every level, the weights of the trend's coefficients in that effect.
    Without them a check that is fixed would be ranked by its BLUP, which is zero.
    """
    import pandas as pd

    name, levels, more = factor.name, factor.levels, (0, factor.fixed)
    weights = sum(groups.values(), np.zeros((len(levels), len(trend.names))))
    values = np.pad(random.blups[name], more) + weights @ np.asarray(trend.coefficients)
    crossed = weights @ np.pad(random.with_trend[name], [(0, 0), more])
    cov = np.pad(random.cov[name], more) + crossed + crossed.T
    cov += weights @ np.asarray(trend.cov) @ weights.T
    added = np.pad(random.inflations[name], more)
    if trend.adjustment is not None:
        added = added + weights @ np.asarray(trend.adjustment.inflation) @ weights.T

    def differences(first: np.ndarray, second: np.ndarray) -> "pd.DataFrame":
        variances, wider = of_differences(np.array([cov, added]), first, second)
        index = index_of_pairs(levels, first, second)
        return estimate_table(index, values[first] - values[second], variances, 0.95, np.inf, wider)

    index = pd.Index(levels, name=name)
    table = estimate_table(index, values, np.diagonal(cov), 0.95, np.inf, np.diagonal(added))
    measure = " plus the effect of ".join(["BLUP", *groups])
    return _rank(name, measure, table.drop(columns="p_value"), differences, check)


def _rank(
    factor: str,
    measure: str,
    table: "pd.DataFrame",
    differences: Callable[[np.ndarray, np.ndarray], "pd.DataFrame"],
    check: int | None,
) -> Ranking:
    pairs = differences(*np.triu_indices(len(table), 1))
    order = np.argsort(-table["estimate"].to_numpy(), kind="stable")
    level = against = None
    sed, lsd = pairs["stderr"].mean(), (pairs["upper"] - pairs["estimate"]).mean()
    # With a variance of zero all BLUPs are equal, and there is nothing to compare.
    if check is not None and sed:
        others, level = order[order != check], table.index.tolist()[check]
        against = differences(others, np.full_like(others, check)).droplevel("second")
    return Ranking(factor, measure, table.iloc[order], sed, lsd, level, against)
