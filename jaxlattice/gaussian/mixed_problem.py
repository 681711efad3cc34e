"""Maximising a likelihood with random factors, whose variances may be zero."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.blups import EffectPredictor, Predicted
from jaxlattice.gaussian.interface import Expansion
from jaxlattice.gaussian.mixed import MixedGaussian
from jaxlattice.gaussian.problem import GaussianProblem, Solution
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Real
from jaxlattice.numerics.linalg import dot, invert_positive, safe_sqrt
from jaxlattice.optimize.estimate import RawEstimate
from jaxlattice.optimize.parameters import Profile
from jaxlattice.optimize.scoring import LocalQuadratic
from jaxlattice.optimize.search import Search
from jaxlattice.trends.least_squares import Detrended
from jaxlattice.trends.random_effects import RandomEffects

# Each factor's variance over that of a cell under the model. No parameter can have this name.
_RATIOS = "variance ratios"


class _ProfileWithRatios(Profile):
    """A model without its scale, whose vectors end with the factors' variance ratios."""

    def __init__(self, model: Model, unit: Array, count: int) -> None:
        super().__init__(model, unit)
        ratios = ((_RATIOS, Real(count)),)
        self.free_layout = Layout(self.free_layout.items + ratios)
        self.layout = Layout(self.profile_layout.items + ratios)

    def allows(self, vector: Array) -> Array:
        return self.model.family.allows(
            self.model.fixed | self._params(vector, self.profile_layout)
        )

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
            rows = starts()
            return jnp.where(self.is_ratio[None], jnp.sqrt(jnp.abs(rows)), rows)

        value = lambda roots: self.value(squared(roots))
        roots, status = self._minimize(objective, value, with_roots, search)
        return squared(roots), status

    def final_expansion(self, vector: Array) -> tuple[Array, Array, Expansion]:
        """Take out the derivatives in a variance of zero, which then counts as known."""
        covariances, slopes, found = super().final_expansion(vector)
        local = lax.stop_gradient(self._quadratic(found, vector))
        passes_zero = local.gradient > vector * jnp.diagonal(local.curvature)
        is_near = vector * local.gradient * self.gaussian.count < 1e-2
        kept = ~(self.is_ratio & passes_zero & is_near)
        with_level = jnp.append(kept, True)
        found = found._replace(
            traces=jnp.where(kept, found.traces, 0),
            falls=jnp.where(kept, found.falls, 0),
            information=jnp.where(with_level[:, None] & with_level[None], found.information, 0),
        )
        return covariances, slopes, found

    def estimate_with_effects(
        self, data: Detrended, starts: Callable[[], Array], search: Search
    ) -> tuple[RawEstimate, RandomEffects]:
        """Return the estimate of the model's own parameters, and the random effects."""
        solution, own = self.solution(*self.maximum(starts, search)), self.model.layout.size
        is_zero = jnp.diagonal(solution.information)[own:] == 0
        held = jnp.diag(jnp.append(jnp.zeros(own), is_zero))
        identified = invert_positive(solution.information + held)[1]
        cov = invert_positive(solution.information)[0]
        effects, predicted = self._effects(data, solution, cov, is_zero)
        identified &= ~jnp.stack([one.is_absorbed for one in predicted]).any()
        is_unlabelled = jnp.stack([one.lacks_labels for one in predicted]).any()
        estimate = self.raw_estimate(data, solution, cov, self.restricted)._replace(
            path=solution.params[None, :own],
            cov=cov[:own, :own],
            information=jnp.where(identified, invert_positive(cov[:own, :own])[0], 0),
            status=first_failure(failed_if(is_unlabelled, Status.INVALID_TREND), solution.status),
        )
        return estimate, effects

    def _variances(self, params: Array) -> Array:
        """Return the factors' variances in the field's unit, at a vector of all free parameters."""
        profile, named = self.profile, self.profile.free_layout.unpack(params)
        covariances = self._covariances(profile.layout.pack(named))
        return profile.level(named) * self.gaussian.split(covariances)[1]

    def _effects(
        self, data: Detrended, solution: Solution, cov: Array, is_zero: Array
    ) -> tuple[RandomEffects, list[Predicted]]:
        """Return the effects in the data's units, and each factor's own prediction."""
        names, unit = self.factors.names, self.profile.unit
        variances = jnp.where(is_zero, 0, self._variances(solution.params))
        jacobian = jax.jacfwd(self._variances)(solution.params)
        errors = safe_sqrt(jnp.diagonal(dot(jacobian, cov, jacobian.T)))
        has_error = ~is_zero & _is_estimable(
            *lax.stop_gradient((jacobian, solution.information, cov))
        )
        predictor = EffectPredictor(self.gaussian, solution, cov)
        found = {
            name: predictor.predict(factor, variances[factor] / solution.level)
            for factor, name in enumerate(names)
        }
        square, to_users = unit**2 * solution.level, data.to_coefficients() / unit
        is_absorbed = jnp.stack([one.is_absorbed for one in found.values()])
        errors = jnp.where(has_error & ~is_absorbed, unit**2 * errors, jnp.nan)
        effects = RandomEffects(
            variances=dict(zip(names, unit**2 * variances, strict=True)),
            stderr=dict(zip(names, errors, strict=True)),
            blups={name: unit * one.blups for name, one in found.items()},
            cov={name: square * one.cov for name, one in found.items()},
            with_trend={
                name: square * dot(to_users, one.with_trend) for name, one in found.items()
            },
            inflations={name: square * one.inflation for name, one in found.items()},
            heritabilities={name: one.heritability for name, one in found.items()},
            terms=self.factors.terms,
        )
        return effects, list(found.values())


def _is_estimable(jacobian: Array, information: Array, cov: Array) -> Array:
    """Return which quantities stay as they are along every change that the data cannot see.

    So a variance keeps its error if only a parameter of the model is not identified.
    """
    precisions = jnp.diagonal(information)[None]
    units = jnp.where(precisions > 0, lax.rsqrt(precisions), 0)
    size = lambda rows: jnp.abs(rows * units).max(1)
    return size(jacobian - dot(jacobian, cov, information)) < 1e-2 * size(jacobian)
