"""The sample variogram, by FFT."""

import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.frequencies import fast_length
from jaxlattice.lattice.lags import central_lags
from jaxlattice.lattice.options import Lag, PerAxis, as_max_lag
from jaxlattice.lattice.trends import Design, detrend, require_usable, take_field_and_trend
from jaxlattice.numerics.linalg import squared_modulus
from jaxlattice.numerics.tracing import local_jit
from jaxlattice.spectral.statistics import per_pair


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
    is half of each side. The sums come from FFTs, so their rounding is that of the
    field's variance: in float32, values below 1e-4 of it lose digits.

    >>> print(variogram([0, 1, float("nan"), 4, 4], 2).round(2))
    [4.5  0.25 0.   0.25 4.5 ]
    """
    field, design = take_field_and_trend(x, trend, gaps=True, mask=mask)
    halves = tuple(side // 2 for side in field.shape)
    lags = halves if max_lag is None else as_max_lag(max_lag, field.shape)
    return require_usable(*_variogram(field, design, lags))


@local_jit(static_argnums=2)
def _variogram(field: Field, design: Design, max_lag: Lag) -> tuple[Array, Array]:
    data = detrend(field, design)
    mask = jnp.ones(field.shape, bool) if data.mask is None else data.mask
    values = data.observed(data.values - data.values.sum() / data.nobs)
    padded = tuple(fast_length(side + lag) for side, lag in zip(field.shape, max_lag, strict=True))
    ones, firsts, squares = (jnp.fft.rfftn(a, padded) for a in (mask * 1.0, values, values**2))
    transform = (ones.conj() * squares).real - squared_modulus(firsts)
    sums = jnp.maximum(central_lags(jnp.fft.irfftn(transform, padded), max_lag), 0)
    return per_pair(sums.at[max_lag].set(0), mask, max_lag) * field.unit**2, data.status
