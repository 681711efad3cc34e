"""The discrete Whittle estimate, plain or tapered."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.estimation.conclude import Estimate, conclude, report, take_problem
from jaxlattice.estimation.covariance import (
    describe_errors,
    fourth_cumulant,
    trend_covariance,
    whittle_covariance,
)
from jaxlattice.estimation.derivative import compile_estimator, solve_implicitly
from jaxlattice.estimation.fit import Fit
from jaxlattice.estimation.optimize import Search, minimize, take_search
from jaxlattice.estimation.quasi_likelihood import Moments, SampledModel
from jaxlattice.estimation.start import given_values, take_initial, whittle_starts
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.frequencies import HalfSpectrum
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.lattice.tapers import (
    Taper,
    apply_taper,
    take_taper,
    taper_status,
    variance_inflation,
)
from jaxlattice.lattice.trends import Design, detrend
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.spectral.statistics import half_periodogram


def whittle(
    model: Model,
    x: Any,
    *,
    taper: Any = None,
    initial: Mapping[str, Any] | None = None,
    optimizer: Any = None,
    max_iterations: int | None = None,
    trend: Any = "constant",
) -> Fit:
    """Minimise Q_D(θ; I), the mean of log f + I/f over the Fourier frequencies.

    In two or more dimensions its edge bias is as large as its standard error or larger. A taper
    trades most of that bias for variance, and `modified_whittle` removes it.

    Args:
        taper: as in `periodogram`. A tapered fit has no log-likelihood.
        initial: starting values for some or all parameters. The others are searched for.
        optimizer: any optax optimiser, which then works on unconstrained coordinates. The
            default is Fisher scoring.
        max_iterations: the most trial points; 300 for scoring and 10,000 for `optimizer`.
        trend: `"constant"`, `"none"`, `"linear"`, `"quadratic"`, or covariates of shape
            `x.shape + (k,)`, to which a constant is added.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.arma(ar=[1])
    >>> x = jl.simulate(jax.random.key(0), model(ar=[0.6], sigma=1), 20_000)
    >>> print(f"{whittle(model, x).params['ar'][0]:.1f}")
    0.6
    """
    field, design = take_problem(model, x, trend)
    arrays = take_taper(taper, field.shape), take_initial(model, initial)
    return report(
        _whittle(model, field, design, *arrays, options=take_search(optimizer, max_iterations))
    )


@compile_estimator
def _whittle(
    model: Model, field: Field, design: Design, taper: Taper, initial: Params, options: Search
) -> Fit:
    problem = WhittleProblem(model, field, design)
    power = problem.periodogram(taper)
    vector, status = problem.minimize(power, initial, options)
    moments = problem.sampled.moments(vector, power)
    estimate = problem.estimate(vector[None], moments, first_failure(taper_status(taper), status))
    if taper:
        inflation = variance_inflation(taper)
        estimate = estimate._replace(cov=estimate.cov * inflation)
    else:
        constant = (model.ndim + 1) * np.log(2 * np.pi).item() + 2 * jnp.log(field.unit)
        deviance = moments.log_density + moments.ratio + constant
        estimate = estimate._replace(log_likelihood=-field.size / 2 * deviance)
    method = "Tapered Whittle" if taper else "Whittle"
    return conclude(method, (describe_errors(model),), model, design, problem.data, estimate)


class WhittleProblem:
    """A model and a complete field, taken to the frequency domain."""

    def __init__(self, model: Model, field: Field, design: Design) -> None:
        self.model, self.unit = model, field.unit
        self.data = detrend(field, design)
        self.half = HalfSpectrum(field.shape, skip_zero=design.has_constant)
        self.sampled = SampledModel(model, self.half.frequencies(), self.half.weights(), field.unit)
        self.profile = self.sampled.concentrated()

    def periodogram(self, taper: Taper = ()) -> Array:
        return self.half.flatten(half_periodogram(apply_taper(self.data.values, taper)))

    def with_scale(self, vector: Array, power: Array) -> Array:
        """Complete a vector of `profile` with the scale that minimises Q_D."""
        level = (power / self.profile.density(vector) * self.profile.weights).sum()
        return self.profile.complete(vector, level)

    def minimize(self, power: Array, initial: Params, search: Search) -> tuple[Array, Array]:
        """Return the minimiser of Q_D(θ; power), and a status."""
        profile = self.profile
        objective = lambda vector: profile.objective(vector, power)

        def solver() -> tuple[Array, Array]:
            given = given_values(self.model, initial, self.data.values * self.unit)
            start = whittle_starts(profile, power, given)
            return minimize(
                objective, profile.layout, profile.allows, start, search, self.half.count
            )[:2]

        if profile.layout.size:
            vector, status = solve_implicitly(lambda vector: objective(vector).gradient, solver)
        else:
            vector = jnp.zeros(0)
            status = first_failure(
                failed_if(~profile.allows(vector), Status.INVALID_PARAMETERS),
                failed_if(~(profile.density(vector) > 0).all(), Status.INVALID_DENSITY),
            )
        return self.with_scale(vector, power), status

    def estimate(self, path: Array, moments: Moments, status: Array) -> Estimate:
        """Attach covariances to the last iterate, at which `moments` were taken."""
        spectrum, count = self.model._bind(self.model._layout.unpack(path[-1])), self.half.count
        cumulant = fourth_cumulant(spectrum, self.data.values, self.unit, self.half.skip_zero)
        cov = whittle_covariance(moments, cumulant, count)
        information = moments.information * (count / 2)
        return Estimate(path, cov, information, trend_covariance(spectrum, self.data), status)
