"""The sample variogram, by FFT."""

import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.options import Lag, PerAxis, as_max_lag
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.spectral.pairs import observed_pairs, per_pair, squared_differences
from jaxlattice.tiles.first_pass import take_any_field
from jaxlattice.tiles.intake import accepts_tiles
from jaxlattice.tiles.pairs import affordable_lags, sum_over_pairs
from jaxlattice.trends.design import Design, detrend, require_usable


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

    >>> print(variogram([0, 1, float("nan"), 4, 4], 2).round(2))
    [4.5  0.25 0.   0.25 4.5 ]
    """
    field, design = take_any_field(x, trend, gaps=True, mask=mask)
    halves = tuple(side // 2 for side in field.shape)
    lags = halves if max_lag is None else as_max_lag(max_lag, field.shape)
    if isinstance(field, Field):
        return require_usable(*_variogram(field, design, lags))
    lags = affordable_lags(lags) if max_lag is None else lags
    sums, pairs, _ = sum_over_pairs(field, lags, differences=True)
    return require_usable(_semivariances(sums, pairs, field.unit), field.status)


@local_jit(static_argnums=2)
def _variogram(field: Field, design: Design, max_lag: Lag) -> tuple[Array, Array]:
    data = detrend(field, design)
    mask = jnp.ones(field.shape, bool) if data.mask is None else data.mask
    sums = squared_differences(data.values, mask, max_lag)
    return _semivariances(sums, observed_pairs(mask, max_lag), field.unit), data.status


def _semivariances(sums: Array, pairs: Array, unit: Array) -> Array:
    centre = tuple(side // 2 for side in sums.shape)
    return per_pair(jnp.maximum(sums, 0).at[centre].set(0), pairs) * unit**2
