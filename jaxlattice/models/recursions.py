"""A one-sided autoregression of a series: its partial autocorrelations and its covariances.

The coefficients are dense, one for each lag from 1 up, in the ARMA sign convention. No loop is
unrolled, so a seasonal lag compiles as fast as a short one. Under `jit` the functions are traced
once for each order, and not for each use.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.stencils import Stencil
from jaxlattice.models.ranges import Interval, Real
from jaxlattice.numerics.linalg import dot

_CORRELATION = Interval(-1, 1)


@jax.jit
def _reversed(coefficients: Array, order: Array) -> Array:
    """Return the first `order` coefficients in reverse, and then zeros."""
    index = jnp.arange(len(coefficients))
    return jnp.where(index < order, coefficients[order - 1 - index], 0)


def _raise_order(coefficients: Array, order: Array, partial: Array) -> Array:
    """Return the coefficients of the next order, by one step of the Durbin–Levinson recursion."""
    return (coefficients - partial * _reversed(coefficients, order)).at[order].set(partial)


@jax.jit
def from_partials(partials: Array) -> Array:
    """Return the coefficients that have these partial autocorrelations (Durbin and Levinson)."""
    if len(partials) == 1:
        return partials
    step = lambda coefficients, term: (_raise_order(coefficients, *term), None)
    return lax.scan(step, jnp.zeros_like(partials), (jnp.arange(len(partials)), partials))[0]


@jax.jit
def to_partials(coefficients: Array) -> Array:
    """Invert `from_partials`. The series is stationary if they all lie between −1 and 1."""
    if len(coefficients) == 1:
        return coefficients

    def lower(coefficients: Array, order: Array) -> tuple[Array, Array]:
        partial = coefficients[order]
        shrinkage = (1 - partial) * (1 + partial)
        return (coefficients + partial * _reversed(coefficients, order)) / shrinkage, partial

    return lax.scan(lower, coefficients, jnp.arange(len(coefficients)), reverse=True)[1]


@dataclasses.dataclass(frozen=True, repr=False)
class Stable(Real):
    """The range of stationary AR, or invertible MA, coefficients at the lags j, 2j, ..., pj.

    The search runs over their partial autocorrelations, each between −1 and 1. Every point of it
    is then stationary or invertible, so no constraint can block it.

    Attributes:
        multiples: for each entry, its lag as a multiple of j.
        sign: 1 for an autoregression, and −1 for a moving average.
    """

    multiples: tuple[int, ...]
    sign: int
    entrywise = False

    def __init__(self, multiples: tuple[int, ...], sign: int) -> None:
        super().__init__(len(multiples))
        object.__setattr__(self, "multiples", multiples)
        object.__setattr__(self, "sign", sign)

    def __repr__(self) -> str:
        return repr(Real(self.shape))

    def box(self) -> Interval:
        return Interval(-1, 1, self.shape) if self.size == 1 else Real(self.shape)

    @jax.jit(static_argnums=0)
    def constrain(self, free: Array) -> Array:
        return self.sign * from_partials(_CORRELATION.constrain(free))[np.array(self.multiples) - 1]

    def unconstrain(self, value: Array) -> Array:
        return _CORRELATION.unconstrain(to_partials(self.sign * value[np.argsort(self.multiples)]))


@jax.jit(static_argnums=1)
def autoregression_covariances(coefficients: Array, max_lag: int) -> Array:
    """Return the covariances at lags 0 to `max_lag`, for innovations of variance one."""
    size = len(coefficients)
    if not size:
        return jnp.zeros(max_lag + 1).at[0].set(1)

    def step(state: tuple[Array, ...], term: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        (weights, correlations, unexplained), (order, partial) = state, term
        correlation = dot(weights, _reversed(correlations, order)) + partial * unexplained
        return (
            _raise_order(weights, order, partial),
            correlations.at[order].set(correlation),
            unexplained * (1 - partial) * (1 + partial),
        ), None

    start: tuple[Array, ...] = jnp.zeros(size), jnp.zeros(size), jnp.ones(())
    terms = jnp.arange(size), to_partials(coefficients)
    _, first, unexplained = lax.scan(step, start, terms)[0]
    later = _extend(coefficients, first[::-1], max(max_lag - size, 0))
    return jnp.concatenate([jnp.ones(1), first, later])[: max_lag + 1] / unexplained


def arma_covariances(autoregression: Stencil, moving_average: Stencil, max_lag: int) -> Array:
    """Return the covariances at lags 0 to `max_lag` of the series with a(B) x = b(B) ε.

    They are those of the pure autoregression a, convolved with the autocovariances of b. The lags
    of a must not be negative, and its weight at lag zero must be one.
    """
    lags, weights = autoregression.untied()
    dense = jnp.zeros(lags.max() + 1).at[lags[:, 0]].add(-weights)[1:]
    lags, weights = moving_average.untied()
    if len(lags) == 1:
        return weights[0] ** 2 * autoregression_covariances(dense, max_lag)
    span = int(np.ptp(lags))
    offsets, pairs = np.unique(lags - lags.T, return_inverse=True)
    products = jnp.zeros(len(offsets)).at[pairs.ravel()].add(jnp.outer(weights, weights).ravel())
    ahead = autoregression_covariances(dense, max_lag + span)
    both = jnp.concatenate([ahead[span:0:-1], ahead])
    shifted = jax.vmap(lambda start: lax.dynamic_slice(both, (start,), (max_lag + 1,)))
    return dot(products, shifted(span + offsets))


def _extend(coefficients: Array, latest: Array, count: int) -> Array:
    """Return the next `count` terms of the recursion, from `latest`, which has the newest first.

    They are made in blocks, so the loops take 2√count steps and not `count`.
    """
    width = math.isqrt(count) + 1

    def further(row: Array, _: None) -> tuple[Array, Array]:
        return row[0] * coefficients + jnp.append(row[1:], 0), row

    # Row j gives the term j + 1 places ahead from the latest ones.
    ahead = lax.scan(further, coefficients, length=width)[1]

    def block(latest: Array, _: None) -> tuple[Array, Array]:
        terms = dot(ahead, latest)
        return jnp.concatenate([terms[::-1], latest])[: len(latest)], terms

    return lax.scan(block, latest, length=width)[1].reshape(-1)[:count]
