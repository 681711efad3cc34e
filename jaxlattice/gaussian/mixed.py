"""The exact likelihood with random factors, whose covariance is Σ + Σ_j σ_j² Z_j Z_j′."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.exact import DensePrecision, ExactGaussian
from jaxlattice.gaussian.problem import Expansion, GaussianProblem, Solution
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params, Real
from jaxlattice.numerics.linalg import dot, inverse_and_log_determinant, invert_positive, safe_sqrt
from jaxlattice.numerics.precision import by_precision
from jaxlattice.optimize.estimate import RawEstimate
from jaxlattice.optimize.loop import Search
from jaxlattice.optimize.parameters import Profile
from jaxlattice.optimize.scoring import LocalQuadratic
from jaxlattice.trends.least_squares import Detrended
from jaxlattice.trends.random_effects import RandomEffects
from jaxlattice.trends.random_factors import RandomFactors

# Each factor's variance over that of a cell under the model. No parameter can have this name.
_RATIOS = "variance ratios"
_FIRST_RATIO = 0.25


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

    def own_places(self, covariances: Array) -> np.ndarray:
        return np.array([math.prod(2 * side - 1 for side in self.shape) // 2])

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


class _ProfileWithRatios(Profile):
    """A model without its scale, whose vectors end with the factors' variance ratios."""

    def __init__(self, model: Model, unit: Array, count: int) -> None:
        super().__init__(model, unit)
        ratios = ((_RATIOS, Real(count)),)
        self.free_layout = Layout(self.free_layout.items + ratios)
        self.layout = Layout(self.profile_layout.items + ratios)

    def _params(self, vector: Array, layout: Layout) -> Params:
        return super()._params(vector, layout.without(_RATIOS))

    def canonical(self, vector: Array) -> Array:
        own, ratios = jnp.split(vector, [self.profile_layout.size])
        return jnp.append(self.model.canonical(own, self.profile_layout), ratios)


class MixedProblem(GaussianProblem):
    """The likelihood as a function of the model's parameters and the variance ratios."""

    gaussian: MixedGaussian

    def __init__(
        self, model: Model, gaussian: MixedGaussian, unit: Array, restricted: bool
    ) -> None:
        self.factors = gaussian.factors
        profile = _ProfileWithRatios(model, unit, len(self.factors.terms))
        self.is_ratio = np.arange(profile.layout.size) >= profile.profile_layout.size
        super().__init__(model, gaussian, unit, restricted, profile)

    def covariances_at(self, vector: Array) -> Array:
        table = super().covariances_at(vector).ravel()
        return jnp.append(table, vector[self.is_ratio] * table[len(table) // 2])

    def maximum(self, starts: Callable[[], Array], search: Search) -> tuple[Array, Array]:
        """Search over the ratios' square roots, of either sign.

        A variance of zero is then an ordinary minimum and no boundary, so the search converges to
        it as to any other, and the implicit derivative holds there.
        """
        squared = lambda roots: jnp.where(self.is_ratio, roots**2, roots)

        def objective(roots: Array) -> LocalQuadratic:
            local, slopes = self.objective(squared(roots)), jnp.where(self.is_ratio, 2 * roots, 1)
            # The information vanishes at zero, where this term of the Hessian takes over.
            bend = jnp.where(self.is_ratio, 2 * jnp.maximum(local.gradient, 0), 0)
            curvature = jnp.outer(slopes, slopes) * local.curvature + jnp.diag(bend)
            return local._replace(gradient=slopes * local.gradient, curvature=curvature)

        def with_roots() -> Array:
            padding = (0, 0), (0, len(self.factors.terms))
            return jnp.pad(jnp.atleast_2d(starts()), padding, constant_values=_FIRST_RATIO**0.5)

        value = lambda roots: self.value(squared(roots))
        roots, status = self._minimize(objective, value, with_roots, search)
        return squared(roots), status

    def final_expansion(self, vector: Array) -> tuple[Array, Expansion]:
        """Take out the derivatives in a variance of zero, which then counts as known."""
        covariances, found = super().final_expansion(vector)
        local = lax.stop_gradient(self._quadratic(found, vector))
        passes_zero = local.gradient > vector * jnp.diagonal(local.curvature)
        is_near = vector * local.gradient * self.gaussian.count < 1e-2
        kept = ~(self.is_ratio & passes_zero & is_near)
        with_level = jnp.append(kept, True)
        return covariances, found._replace(
            traces=jnp.where(kept, found.traces, 0),
            falls=jnp.where(kept, found.falls, 0),
            information=jnp.where(with_level[:, None] & with_level[None], found.information, 0),
        )

    def estimate_with_effects(
        self, data: Detrended, starts: Callable[[], Array], search: Search
    ) -> tuple[RawEstimate, RandomEffects]:
        """Return the estimate of the model's own parameters, and the random effects."""
        solution, own = self.solution(*self.maximum(starts, search)), self.model.layout.size
        is_zero = jnp.diagonal(solution.information)[own:] == 0
        held = jnp.diag(jnp.append(jnp.zeros(own), is_zero))
        identified = invert_positive(solution.information + held)[1]
        cov = invert_positive(solution.information)[0]
        effects, is_absorbed = self._effects(solution, cov, is_zero)
        identified &= ~is_absorbed
        unknown = lambda error: jnp.where(identified, error, jnp.nan)
        effects = dataclasses.replace(effects, stderr=jax.tree.map(unknown, effects.stderr))
        is_unlabelled = (self.factors.codes >= 0).all(0).sum() < self.gaussian.count
        return self.raw_estimate(data, solution, cov, self.restricted)._replace(
            path=solution.params[None, :own],
            cov=cov[:own, :own],
            information=jnp.where(identified, invert_positive(cov[:own, :own])[0], 0),
            status=first_failure(failed_if(is_unlabelled, Status.INVALID_TREND), solution.status),
        ), effects

    def _variances(self, params: Array) -> Array:
        """Return the factors' variances in the field's unit, at a vector of all free parameters."""
        profile, named = self.profile, self.profile.free_layout.unpack(params)
        level = (named[profile.scale] / profile.unit) ** 2 if profile.scale else 1
        return level * self.gaussian.split(self._covariances(profile.layout.pack(named)))[1]

    def _effects(
        self, solution: Solution, cov: Array, is_zero: Array
    ) -> tuple[RandomEffects, Array]:
        """Return the effects, and whether the trend takes all those of some factor.

        With P the precision less the trend's part, the BLUPs are σ² Z′Py, and their errors have
        the covariance σ² I − σ⁴ Z′PZ.
        """
        gaussian, regression, unit = self.gaussian, solution.found.regression, self.profile.unit
        names = self.factors.names
        variances = jnp.where(is_zero, 0, self._variances(solution.params))
        jacobian = jax.jacfwd(self._variances)(solution.params)
        errors = safe_sqrt(jnp.diagonal(dot(jacobian, cov, jacobian.T)))
        precision = gaussian.invert(solution.covariances)[1].inverse
        solved, is_absorbed = dot(precision, gaussian.rows.T), jnp.asarray(False)
        blups, of_errors, heritabilities = {}, {}, {}
        for factor, name in enumerate(names):
            by_level = functools.partial(gaussian.level_sums, factor)
            sums, whole = by_level(solved), by_level(by_level(precision).T)
            projected = whole - dot(sums[:, 1:], regression.cov, sums[:, 1:].T)
            is_absorbed |= jnp.trace(projected) < by_precision(1e-5, 1e-10) * jnp.trace(whole)
            ratio = variances[factor] / solution.level
            explained = ratio * (projected + projected.T) / 2
            blups[name] = unit * ratio * dot(sums, regression.residual)
            of_errors[name] = unit**2 * variances[factor] * (jnp.eye(len(whole)) - explained)
            # A traced mask may leave a level with no cell.
            count = (jnp.diagonal(whole) > 0).sum()
            heritabilities[name] = (jnp.trace(explained) - explained.sum() / count) / (count - 1)
        effects = RandomEffects(
            variances=dict(zip(names, unit**2 * variances, strict=True)),
            stderr=dict(zip(names, jnp.where(is_zero, jnp.nan, unit**2 * errors), strict=True)),
            blups=blups,
            cov=of_errors,
            heritabilities=heritabilities,
            terms=self.factors.terms,
        )
        return effects, is_absorbed
