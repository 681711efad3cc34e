"""A factor's levels from the highest to the lowest, and how far apart two must be to differ."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlattice.trends.random_effects import RandomEffects, blup_differences
from jaxlattice.trends.result import Trend, mean_differences

if TYPE_CHECKING:
    import pandas as pd


class Ranking(NamedTuple):
    """The means of a fixed factor or the BLUPs of a random one, in order.

    `sed` is the standard error of a difference, and `lsd` is half the width of its 95% interval,
    each averaged over all pairs. `against` has each other level's difference from the `check`.
    """

    factor: str
    is_random: bool
    table: "pd.DataFrame"
    sed: float
    lsd: float
    check: Hashable | None
    against: "pd.DataFrame | None"


def rank(trend: Trend, random: RandomEffects | None, factor: str, check: int | None) -> Ranking:
    """Rank a factor, which is fixed unless `random` is given. `check` is the place of a level."""

    def differences(first: np.ndarray, second: np.ndarray) -> "pd.DataFrame":
        if random is None:
            return mean_differences(trend, factor, first, second)
        return blup_differences(random, factor, first, second)

    table = trend.means(factor) if random is None else random.effects(factor)
    pairs = differences(*np.triu_indices(len(table), 1))
    order = np.argsort(-table["estimate"].to_numpy(), kind="stable")
    level = against = None
    if check is not None:
        others, level = order[order != check], table.index.tolist()[check]
        against = differences(others, np.full_like(others, check)).droplevel("second")
    sed, lsd = pairs["stderr"].mean(), (pairs["upper"] - pairs["estimate"]).mean()
    return Ranking(factor, random is not None, table.iloc[order], sed, lsd, level, against)
