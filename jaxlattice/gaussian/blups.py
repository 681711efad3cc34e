"""Predicting random effects at a likelihood's maximum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.gaussian.mixed import MixedGaussian
from jaxlattice.gaussian.problem import Solution
from jaxlattice.numerics.linalg import dot
from jaxlattice.numerics.precision import by_precision


class Predicted(NamedTuple):
    """One factor's part of `RandomEffects`.

    It `is_absorbed` if the trend takes all of its effects, and `lacks_labels` if some cells have no
    level although the trend has no term for them.
    """

    blups: Array
    cov: Array
    with_trend: Array
    inflation: Array
    heritability: Array
    is_absorbed: Array
    lacks_labels: Array


class EffectPredictor:
    """The solution of Henderson's equations, in the units of the solution's covariances.

    With P the precision less the trend's part, the BLUPs of a factor with the variance σ² are
    σ² Z′Py, and their errors have the covariance σ² I − σ⁴ Z′PZ. Both hold at σ² = 0 too.
    """

    def __init__(self, gaussian: MixedGaussian, solution: Solution, cov: Array) -> None:
        self.gaussian = gaussian
        self.covariances, self.slopes = solution.covariances, solution.slopes
        self.weights = dot(solution.moves, cov, solution.moves.T)[:-1, :-1]
        self.precision = gaussian.invert(solution.covariances)[1].inverse
        regressors = dot(gaussian.rows[1:], self.precision)
        # The weights of the cells in the trend's coefficients.
        self.trend_weights = dot(solution.found.regression.cov, regressors)
        self.projection = self.precision - dot(regressors.T, self.trend_weights)

    def predict(self, factor: int, variance: Array) -> Predicted:
        by_level = lambda columns: self.gaussian.level_sums(factor, columns)
        rows = by_level(self.projection)
        products, whole = by_level(rows.T), jnp.diagonal(by_level(by_level(self.precision).T))
        relative = self._relative_errors(factor, variance, rows, products)
        explained = jnp.eye(len(rows)) - relative
        # A traced mask may leave a level with no cell.
        count = (whole > 0).sum()
        return Predicted(
            blups=jnp.where(variance > 0, variance * dot(rows, self.gaussian.rows[0]), 0),
            cov=variance * relative,
            with_trend=-variance * by_level(self.trend_weights.T).T,
            inflation=self._inflation(factor, variance, rows),
            heritability=(jnp.trace(explained) - explained.sum() / count) / (count - 1),
            is_absorbed=jnp.trace(products) < by_precision(1e-5, 1e-10) * whole.sum(),
            lacks_labels=self._lacks_labels(factor),
        )

    def _relative_errors(self, factor: int, variance: Array, rows: Array, products: Array) -> Array:
        """Return the errors' covariance over σ², given the `rows` Z′P and the `products` Z′PZ.

        The errors are (σ² Z′PZ − I) u plus what the rest of the field adds. Summing their two
        covariances keeps the digits that a large variance would cancel.
        """
        missed = jnp.eye(len(rows)) - variance * products.T
        others = self.covariances.at[factor - len(self.gaussian.factors.terms)].set(0)
        of_rest = variance * dot(self.gaussian.times(others, rows), rows.T)
        return dot(missed, missed.T) + (of_rest + of_rest.T) / 2

    def _lacks_labels(self, factor: int) -> Array:
        unlabelled = (self.gaussian.factors.codes[factor] < 0).astype(float)
        unlabelled *= 1 if self.gaussian.mask is None else self.gaussian.mask
        left, whole = (dot(unlabelled, m, unlabelled) for m in (self.projection, self.precision))
        return left > by_precision(1e-3, 1e-9) * whole

    def _inflation(self, factor: int, variance: Array, rows: Array) -> Array:
        """Return twice the covariance that estimating the parameters adds to the BLUPs.

        It is that of Kenward and Roger's intervals for a trend: once for the BLUPs' own movement,
        and once because the covariance at the estimates is as much too small.
        """
        gaussian = self.gaussian
        members = gaussian.factors.codes[factor][None] == jnp.arange(len(rows))[:, None]

        def change(slope: Array) -> Array:
            """Return the D for which the BLUPs change by DPy."""
            own = jnp.where(members, gaussian.split(slope)[1][factor], 0)
            return own - variance * gaussian.times(slope, rows)

        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + dot(change(pair[0]), self.projection, change(pair[1]).T), None

        pairs = self.slopes, dot(self.weights, self.slopes)
        total = lax.scan(add, jnp.zeros((len(rows), len(rows))), pairs)[0]
        return jnp.where(variance > 0, total + total.T, 0)
