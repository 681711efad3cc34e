"""What the exact likelihood and Vecchia's share: the trend, the scale, REML and the errors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.gaussian.interface import Expansion, Gaussian, regress
from jaxlattice.lattice.options import as_flag
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.models.model import Model
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.linalg import (
    dot,
    invert_positive,
    least_pivot,
)
from jaxlattice.numerics.precision import may_change_search
from jaxlattice.numerics.tracing import hoist_invariants
from jaxlattice.optimize.derivative import solve
from jaxlattice.optimize.estimate import RawEstimate
from jaxlattice.optimize.parameters import Profile
from jaxlattice.optimize.penalty import expand_penalty, penalized, penalty_at
from jaxlattice.optimize.scoring import LocalQuadratic, Objective
from jaxlattice.optimize.search import Search
from jaxlattice.quasi_likelihood.covariance import interior_cumulant
from jaxlattice.quasi_likelihood.joint.kurtosis import interior_excess
from jaxlattice.quasi_likelihood.objective import value_and_slopes
from jaxlattice.trends.adjustment import Adjustment
from jaxlattice.trends.design import Design
from jaxlattice.trends.least_squares import Detrended, Sample


def take_restricted(restricted: bool | None, design: Design) -> bool:
    """Check a `restricted=` argument. With no trend there is nothing to restrict."""
    wanted = bool(design.covariates) if restricted is None else as_flag(restricted, "restricted")
    return wanted and design.has_constant


class Solution(NamedTuple):
    """A likelihood at its maximum.

    `params` are all the free parameters, in which `information` is Fisher's, and `moves` are their
    `coordinates`. The `covariances`, their `slopes` and `found` are to be scaled by `level`.
    """

    params: Array
    spectrum: ParametricSpectrum
    covariances: Array
    slopes: Array
    found: Expansion
    level: Array
    moves: Array
    information: Array
    status: Array


class GaussianProblem:
    """The likelihood as a function of all parameters but the scale."""

    def __init__(
        self,
        model: Model,
        gaussian: Gaussian,
        unit: Array,
        restricted: bool,
        profile: Profile | None = None,
    ) -> None:
        self.model, self.gaussian, self.restricted = model, gaussian, restricted
        self.profile = profile or Profile(model, unit).concentrated()
        self._covariances = hoist_invariants(
            self.covariances_at, jnp.zeros(self.profile.layout.size)
        )

    def covariances_at(self, vector: Array) -> Array:
        spectrum = self.profile.spectrum(vector)
        return self.gaussian.covariances(spectrum) * self.profile.factor(vector)

    def expand(self, vector: Array, final: bool) -> Expansion:
        covariances, slopes = value_and_slopes(self._covariances, vector)
        return self.gaussian.expand(covariances, slopes, self.restricted, final)

    def objective(self, vector: Array) -> LocalQuadratic:
        """Return the deviance for each cell, less a constant."""
        return self._quadratic(self.expand(vector, final=False), vector)

    def _quadratic(self, found: Expansion, vector: Array) -> LocalQuadratic:
        log_determinant, quadratic, count, *_ = found.regression
        level, information = quadratic / count, found.information / count
        if self.profile.is_concentrated:
            value = log_determinant / count + jnp.log(level)
            gradient = (found.traces - found.falls / level) / count
            with_level = information[-1, :-1]
            curvature = information[:-1, :-1] - jnp.outer(with_level, with_level)
        else:
            value = log_determinant / count + level
            gradient = (found.traces - found.falls) / count
            curvature = information[:-1, :-1]
        return penalized(
            LocalQuadratic(value, gradient, curvature, found.noise), self.profile, vector, count
        )

    def with_scale(self, params: Array) -> tuple[LocalQuadratic, Expansion, Array]:
        """Return the objective in all free parameters, its expansion, and the squared scale."""
        profile, named = self.profile, self.model.layout.unpack(params)
        found = self.expand(profile.layout.pack(named), final=False)
        log_determinant, quadratic, count, *_ = found.regression
        level = profile.level(named)
        slopes = jnp.append(found.traces - found.falls / level, count - quadratic / level)
        moves = self.coordinates(params)
        local = LocalQuadratic(
            (log_determinant + quadratic / level) / count + jnp.log(level),
            dot(slopes, moves) / count,
            dot(moves.T, found.information, moves) / count,
            found.noise,
        )
        return local, found, level

    def value(self, vector: Array) -> Array:
        """Return the objective's value alone, with none of the work for each parameter."""
        terms = self.gaussian.terms(self._covariances(vector))
        log_determinant, quadratic, count, *_ = regress(terms, self.gaussian.count, self.restricted)
        misfit = jnp.log(quadratic / count) if self.profile.is_concentrated else quadratic / count
        penalty = penalty_at(self.model, self.profile.layout, vector)
        return (log_determinant + 2 * penalty) / count + misfit

    def coordinates(self, params: Array) -> Array:
        """Return how the rows of `Expansion.information` move with each free parameter."""
        profile, layout = self.profile, self.profile.free_layout

        def place(params: Array) -> Array:
            named = layout.unpack(params)
            log_level = 2 * jnp.log(named[profile.scale]) if profile.scale else 0.0
            return jnp.append(profile.layout.pack(named), log_level)

        return jax.jacfwd(place)(params)

    def score(self, params: Params) -> tuple[Array, Array]:
        """Return the log-likelihood's gradient in all free parameters, and Fisher's information."""
        profile = self.profile
        found = self.expand(profile.layout.pack(params), final=True)
        falls = jnp.append(found.falls, found.regression.quadratic) / profile.level(params)
        vector = self.model.layout.pack(params)
        moves, penalty = (
            self.coordinates(vector),
            expand_penalty(self.model, self.model.layout, vector),
        )
        gradient = dot(falls - found.information[-1], moves) / 2 - penalty.gradient
        return gradient, dot(moves.T, found.information, moves) / 2 + penalty.curvature

    def maximum(self, starts: Callable[[], Array], search: Search) -> tuple[Array, Array]:
        """Return the vector at which the likelihood is greatest, and the search's status."""
        return self._minimize(self.objective, self.value, starts, search)

    def _minimize(
        self,
        objective: Objective,
        value: Callable[[Array], Array],
        starts: Callable[[], Array],
        search: Search,
    ) -> tuple[Array, Array]:
        names = self.model.family.nuggets() if may_change_search() else ()
        nuggets = tuple(label in names for label in self.profile.layout.labels)
        search = search._replace(repairs_start=True, nuggets=nuggets)
        return solve(objective, self.profile, starts, search, self.gaussian.count, value)

    def final_expansion(self, vector: Array) -> tuple[Array, Array, Expansion]:
        """Return the covariances, their slopes, and the expansion with Fisher's information."""
        covariances, slopes = value_and_slopes(self._covariances, vector)
        found = self.gaussian.expand(covariances, slopes, self.restricted, final=True)
        return covariances, slopes, found

    def solution(self, vector: Array, status: Array) -> Solution:
        """Return the likelihood at the end of a search, and judge it."""
        profile, (covariances, slopes, found) = self.profile, self.final_expansion(vector)
        status = first_failure(status, self._still_rises(*lax.stop_gradient((found, vector))))
        regression = found.regression
        level = (
            regression.quadratic / regression.freedom if profile.is_concentrated else jnp.ones(())
        )
        params = profile.complete(vector, level)
        spectrum = self.model.bind(self.model.layout.unpack(params))
        moves = self.coordinates(params)
        information = dot(moves.T, found.information, moves) / 2
        if self.model.penalty:
            information += expand_penalty(self.model, profile.free_layout, params).curvature
        status = self._judge(spectrum, level * covariances, found, status)
        return Solution(
            params, spectrum, covariances, slopes, found, level, moves, information, status
        )

    def estimate(
        self,
        data: Detrended,
        sample: Sample,
        design: Design,
        starts: Callable[[], Array],
        search: Search,
    ) -> RawEstimate:
        """Return the maximum, with the trend's generalised coefficients."""
        solution = self.solution(*self.maximum(starts, search))
        params, found = solution.params, solution.found
        cov = invert_positive(solution.information)[0]
        adjusts = self.restricted and design.has_factor and not data.variables
        estimate = self.raw_estimate(data, solution, cov, adjusts)
        if self.model.family.poles and len(data.weights) and not self.restricted:
            cov = self._errors_under_long_memory(params)
        # Robinson & Vidal Sanz (2003), equation (2.10), with the traces in place of n Ξ.
        if count := data.variables:
            excess = interior_excess(self.model, params, data) * data.nobs / count / 4
            cov += dot(cov, jnp.zeros_like(cov) + excess, cov)
        else:
            lean = dot(cov, solution.moves.T, found.information[-1]) / 2
            cumulant = interior_cumulant(solution.spectrum, sample, self.profile.unit)
            cov += cumulant * jnp.outer(lean, lean) / found.regression.freedom
        return estimate._replace(cov=cov)

    def raw_estimate(
        self, data: Detrended, solution: Solution, cov: Array, adjusts: bool
    ) -> RawEstimate:
        """Put the trend into the user's terms. If it `adjusts`, its tables allow for `cov`."""
        regression, level = solution.found.regression, solution.level
        reported = data.to_coefficients()
        log_likelihood = regression._replace(
            log_determinant=regression.log_determinant + regression.freedom * jnp.log(level),
            quadratic=regression.quadratic / level,
        ).log_likelihood(self.profile.unit)
        return RawEstimate(
            solution.params[None],
            cov,
            solution.information,
            level * dot(reported, regression.cov, reported.T),
            solution.status,
            log_likelihood - (data.log_volume if self.restricted else 0),
            coefficients=data.coefficients + dot(reported, regression.shift),
            adjustment=_adjustment(solution, cov, reported) if adjusts else None,
        )

    def _still_rises(self, found: Expansion, vector: Array) -> Array:
        """Return a status if Fisher's information puts the maximum a standard error further on.

        The search may use a cheaper estimate of the information. That vanishes if the data repeat
        exactly, and the search then takes a steep slope for a maximum.
        """
        local = self._quadratic(found, vector)
        step = -dot(invert_positive(local.curvature)[0], local.gradient)
        rises = -dot(step, local.gradient) > 2 / found.regression.freedom + local.noise**2
        return first_failure(
            failed_if(rises & ~self.profile.allows(vector + step), Status.BOUNDARY),
            failed_if(rises, Status.NOT_CONVERGED),
        )

    def _errors_under_long_memory(self, params: Array) -> Array:
        """Return the mean squared error of an estimate whose trend has taken power from a pole.

        The information there is not in the residuals, and its loss biases the memory downwards by
        up to half a standard error. REML has neither fault, so its step measures the bias.
        """
        restricted = GaussianProblem(self.model, self.gaussian, self.profile.unit, True)
        gradient, information = restricted.score(self.model.layout.unpack(params))
        cov = invert_positive(information)[0]
        bias = dot(cov, gradient)
        return cov + jnp.outer(bias, bias)

    def _judge(
        self, spectrum: ParametricSpectrum, covariances: Array, found: Expansion, status: Array
    ) -> Array:
        """Return the search's status, unless rounding or a short torus explains it or spoils it."""
        # The cells of a pattern share its rounding error, so that does not average out.
        spoiled = found.noise * jnp.maximum(jnp.sqrt(self.gaussian.count), 100) > 1
        spoiled |= self.gaussian.sums_eps * found.amplification * 100 > 1
        stopped = (status != 0) & ~(found.amplification * least_pivot() < 0.1)
        singular = (spoiled | stopped) & (status != Status.INVALID_PARAMETERS.value)
        singular &= jnp.isfinite(covariances).all() | (status != Status.INVALID_DENSITY.value)
        long_range = self.gaussian.range_status(lax.stop_gradient(spectrum))
        cause = first_failure(long_range, jnp.where(singular, Status.SINGULAR.value, 0))
        return jnp.where(
            (cause != 0) & (singular | (status < Status.NONFINITE_FIELD.value)), cause, status
        )


def _adjustment(solution: Solution, cov: Array, reported: Array) -> Adjustment:
    """Return the terms of Kenward and Roger (1997), with Σ taken as linear in its parameters.

    They do not depend on how the model is parametrised then.
    """
    found, trend_cov = solution.found, solution.found.regression.cov
    in_users_terms = lambda matrix: solution.level * dot(reported, matrix, reported.T)
    weights = dot(solution.moves, cov, solution.moves.T)
    slopes = jnp.concatenate([dot(found.shares, trend_cov[None]), trend_cov[None]])
    inflation = None
    if found.pulls is not None:
        lost = jnp.einsum("ab,ain,bjn->ij", weights[:-1, :-1], *found.pulls, precision="highest")
        inflation = in_users_terms(dot(trend_cov, lost + lost.T, trend_cov))
    return Adjustment(jax.vmap(in_users_terms)(slopes), weights, inflation)
