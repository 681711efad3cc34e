"""The sample autocovariances and the sample variogram, by FFT."""

import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.options import Lag, PerAxis, as_flag, as_max_lag
from jaxlattice.spectral.pairs import per_pair
from jaxlattice.statistics.intake import take_statistics
from jaxlattice.statistics.interface import FieldStatistics, compiled_in_memory
from jaxlattice.tiles.intake import accepts_tiles
from jaxlattice.trends.least_squares import require_usable


@accepts_tiles
def autocovariance(
    x: FieldLike,
    max_lag: PerAxis,
    *,
    unbiased: bool = True,
    mask: MaskLike | None = None,
    trend: TrendLike = "constant",
) -> Array:
    """Return the sample autocovariances, with shape `2 * max_lag + 1` and lag zero at the centre.

    The sum of x_t x_{t+j} over the observed pairs is divided by their number, which gives Guyon's
    c*. It is NaN at a lag that no pair spans.

    Args:
        unbiased: False divides by the number of observed cells instead, which shrinks the long
            lags towards zero.
        mask: True where a cell is observed. In a plain call, NaN and masked cells are gaps too.
        trend: what least squares removes first, as in `whittle`.

    >>> print(autocovariance([1, -1, 1, -1], 1, unbiased=False).round(2))
    [-0.75  1.   -0.75]
    """
    data = take_statistics(x, trend, gaps=True, mask=mask)
    lags, unbiased = as_max_lag(max_lag, data.shape), as_flag(unbiased, "unbiased")
    return require_usable(_autocovariance(data, lags, unbiased), data.status)


@compiled_in_memory(1, 2)
def _autocovariance(data: FieldStatistics, max_lag: Lag, unbiased: bool) -> Array:
    sums, pairs = data.lagged_products(max_lag)
    return per_pair(sums, pairs if unbiased else data.nobs) * data.unit**2


@accepts_tiles
def variogram(
    x: FieldLike,
    max_lag: PerAxis | None = None,
    *,
    mask: MaskLike | None = None,
    trend: TrendLike = "constant",
) -> Array:
    """Return half the mean of (x_t − x_{t+j})² over the observed pairs, for each lag j.

    The result has shape `2 * max_lag + 1`, with lag zero at the centre, so a line from the centre
    is the variogram in that direction. It is NaN at a lag that no pair spans. By default `max_lag`
    is half of each side, or for a large chunked field as much as makes a million lags. The sums
    come from FFTs, so their rounding is that of the field's variance: in float32, values below 1e-4
    of it lose digits.

    Args:
        mask: True where a cell is observed. In a plain call, NaN and masked cells are gaps too.
        trend: what least squares removes first, as in `whittle`.

    >>> print(variogram([0, 1, float("nan"), 4, 4], 2).round(2))
    [4.5  0.25 0.   0.25 4.5 ]
    """
    data = take_statistics(x, trend, gaps=True, mask=mask)
    if max_lag is None:
        lags = data.affordable_lags(tuple(side // 2 for side in data.shape))
    else:
        lags = as_max_lag(max_lag, data.shape)
    return require_usable(_variogram(data, lags), data.status)


@compiled_in_memory(1)
def _variogram(data: FieldStatistics, max_lag: Lag) -> Array:
    sums, pairs = data.squared_differences(max_lag)
    return per_pair(jnp.maximum(sums, 0).at[max_lag].set(0), pairs) * data.unit**2
