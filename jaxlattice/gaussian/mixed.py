"""The exact likelihood with random factors, whose covariance is Σ + Σ_j σ_j² Z_j Z_j′."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxlattice.gaussian.exact import DensePrecision, ExactGaussian
from jaxlattice.gaussian.interface import Expansion
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.linalg import inverse_and_log_determinant
from jaxlattice.trends.least_squares import Detrended
from jaxlattice.trends.random_factors import RandomFactors


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MixedGaussian(ExactGaussian):
    """Its covariances are those at each lag, in a flat list, and then the factors' variances."""

    factors: RandomFactors = dataclasses.field(kw_only=True)

    @classmethod
    def of_factors(cls, data: Detrended, factors: RandomFactors, torus: Shape) -> "MixedGaussian":
        plain = ExactGaussian.of(data, None, torus)
        if plain.mask is not None:
            codes = jnp.where(plain.mask[None], factors.codes, -1)
            factors = dataclasses.replace(factors, codes=codes)
        return cls(**vars(plain), factors=factors)

    def split(self, covariances: Array) -> tuple[Array, Array]:
        """Return the covariances over the lags, and the variances."""
        sides = [2 * side - 1 for side in self.shape]
        return covariances[: math.prod(sides)].reshape(sides), covariances[math.prod(sides) :]

    def invert(self, covariances: Array) -> tuple[Array, DensePrecision]:
        table, variances = self.split(covariances)
        matrix = self.matrix(table)
        for codes, variance in zip(self.factors.codes, variances, strict=True):
            matrix += jnp.where((codes[:, None] == codes[None]) & (codes[None] >= 0), variance, 0)
        inverse, log_determinant = inverse_and_log_determinant(matrix)
        return log_determinant, DensePrecision(inverse)

    def level_sums(self, factor: int, columns: Array) -> Array:
        """Return Z′ times the columns."""
        return jax.ops.segment_sum(columns, self.factors.codes[factor], self.factors.sizes[factor])

    def times(self, covariances: Array, rows: Array) -> Array:
        table, variances = self.split(covariances)
        product = super().times(table, rows)
        for factor, codes in enumerate(self.factors.codes):
            spread = self.level_sums(factor, rows.T)[codes].T
            product += variances[factor] * jnp.where(codes[None] >= 0, spread, 0)
        return product

    def expand(self, covariances: Array, slopes: Array, restricted: bool, final: bool) -> Expansion:
        found = super().expand(covariances, slopes, restricted, final)
        growth = 1 + self.split(covariances)[1].sum() / found.variance
        return found._replace(amplification=growth * found.amplification)
