"""Intervals and tests that allow for an estimated covariance, by Kenward and Roger (1997)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.aliases import PyTree
from jaxlattice.numerics.linalg import dot, inverse_and_log_determinant


class Adjustment(NamedTuple):
    """How the covariance Φ of a trend's coefficients depends on the estimated parameters.

    `slopes` has the derivative of Φ in each parameter, and `weights` is the covariance W of their
    estimates. `inflation` is the paper's 2Λ, by which Φ falls short on average. Without it the
    intervals are Satterthwaite's.
    """

    slopes: Array
    weights: Array
    inflation: Array | None


def student_freedom(variances: np.ndarray, slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return 2 v² / var(v̂) for estimates with the variances v. `slopes` has a column for each."""
    # No sum of squares has less than one, but the expansion can where a correlation tends to one.
    with np.errstate(all="ignore"):
        relative = slopes / variances
        return np.fmax(2 / np.einsum("ai,ab,bi->i", relative, weights, relative).clip(0), 1)


class FStatistic(NamedTuple):
    """`distortion` is the variance of the relative errors in the covariance, beyond its scale's."""

    value: Array
    freedom: Array
    distortion: Array


def f_statistic(values: Array, cov: Array, adjustment: Adjustment | None) -> FStatistic:
    """Return the statistic of the null that `values` are zero, with its denominator's freedom.

    With no `adjustment` that freedom is infinite.
    """
    count, inverse = len(values), _invert(cov)
    if adjustment is None:
        return FStatistic(dot(values, inverse, values) / count, jnp.asarray(jnp.inf), jnp.zeros(()))
    slopes, weights, inflation = adjustment
    relative = dot(inverse[None], slopes)
    traces = jnp.trace(relative, axis1=1, axis2=2)
    products = jnp.einsum("aij,bji->ab", relative, relative, precision="highest")
    a1, a2 = dot(traces, weights, traces), (weights * products).sum()
    factor, freedom = _scale_and_freedom(a1, a2, count)
    inverse = inverse if inflation is None else _invert(cov + inflation)
    statistic = factor * dot(values, inverse, values) / count
    return FStatistic(statistic, freedom, (a2 - a1 / count) / count)


def _invert(cov: Array) -> Array:
    return inverse_and_log_determinant((cov + cov.T) / 2)[0]


def _scale_and_freedom(a1: Array, a2: Array, count: int) -> tuple[Array, Array]:
    """Return the paper's λ and m, with which the statistic has the mean and variance of an F.

    The paper extrapolates that variance, which fails if the factor has a level for every two cells:
    m is then far too small, or negative. So it is kept near its value to first order. Where the F
    law has hardly any moments, m is that of a ratio of mean squares, and nothing is scaled.
    """
    least, plain = 0.8 * 2 * count * (count + 6) / (a1 + 6 * a2), 2 * count / a2
    has_moments = plain > 5
    holds = has_moments & (
        _matched_freedom(lax.stop_gradient(a1), lax.stop_gradient(a2), count) > least
    )
    matched = _matched_freedom(jnp.where(holds, a1, 0.1), jnp.where(holds, a2, 0.1), count)
    freedom = jnp.where(holds, matched, jnp.maximum(least, 4))
    factor = jnp.where(has_moments, (1 - a2 / count) * freedom / (freedom - 2), 1)
    return factor, jnp.where(has_moments, freedom, jnp.maximum(plain, 1))


def _matched_freedom(a1: Array, a2: Array, count: int) -> Array:
    b = (a1 + 6 * a2) / (2 * count)
    g = ((count + 1) * a1 - (count + 4) * a2) / ((count + 2) * a2)
    c1, c2, c3 = jnp.stack([g, count - g, count + 2 - g]) / (3 * count + 2 * (1 - g))
    # The paper's ℓρ − 1 is tiny in a large field, so it is formed from logarithms.
    excess = jnp.expm1(
        2 * (jnp.log1p(-a2 / count) - jnp.log1p(-c2 * b)) + jnp.log1p(c1 * b) - jnp.log1p(-c3 * b)
    )
    return 4 + (count + 2) / excess


def without_adjustments(results: PyTree) -> PyTree:
    """Return results whose trends take the covariance as known."""
    is_one = lambda node: isinstance(node, Adjustment)
    return jax.tree.map(lambda node: None if is_one(node) else node, results, is_leaf=is_one)
