"""The discrete Whittle estimate, plain or tapered."""

import jax.numpy as jnp
import numpy as np

from jaxlattice.inference.report import report
from jaxlattice.inference.result import Estimator, Fit
from jaxlattice.inference.verdict import make_fit
from jaxlattice.lattice.aliases import Optimizer, TaperLike, TrendLike, Values, VariablesLike
from jaxlattice.lattice.status import first_failure
from jaxlattice.lattice.tapers import (
    Taper,
    take_taper,
    taper_status,
)
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.optimize.derivative import compile_estimator
from jaxlattice.optimize.penalty import Penalty, with_penalty
from jaxlattice.optimize.search import Search, take_search
from jaxlattice.quasi_likelihood.covariance import describe_errors
from jaxlattice.quasi_likelihood.joint.finite_size import forms_of
from jaxlattice.quasi_likelihood.joint.problem import problem_of
from jaxlattice.quasi_likelihood.reliability import LARGE_BIAS, in_errors, unreliable_if
from jaxlattice.quasi_likelihood.start import take_initial
from jaxlattice.statistics.intake import take_data
from jaxlattice.statistics.interface import FieldStatistics


def whittle(
    model: Model,
    x: VariablesLike,
    *,
    taper: TaperLike | None = None,
    initial: Values | None = None,
    optimizer: Optimizer | None = None,
    max_iterations: int | None = None,
    penalty: Penalty | None = None,
    trend: TrendLike = "constant",
) -> Fit:
    """Minimise Q_D(θ; I), the mean of log f + I/f over the Fourier frequencies.

    In two or more dimensions its edge bias is as large as its standard error or larger. A taper
    trades most of that bias for variance, and `modified_whittle` removes it. Without a taper the
    status ignores the bias; the summary and a plain call say when it exceeds a standard error.

    For several variables the objective is the mean of log det f + tr(f⁻¹ I).

    Args:
        taper: as in `periodogram`. A tapered fit has no log-likelihood.
        initial: starting values for some or all parameters. The others are searched for.
        optimizer: any optax optimiser, which then works on unconstrained coordinates. The
            default is `fisher_scoring()`.
        max_iterations: the most trial points; 300 for scoring and 10,000 for `optimizer`.
        penalty: a JAX function of one dict, the free parameters without the scale, whose value is
            taken off the log-likelihood. The errors are then those of a posterior, with the
            penalty as minus the logarithm of the prior.
        trend: `"constant"`, `"none"`, `"linear"`, `"quadratic"`, covariates of shape
            `x.shape + (k,)`, or a dict of covariates and factors that each have the field's shape.
            A constant is added to covariates.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.arma(ar=[1])
    >>> x = jl.simulate(jax.random.key(0), model(ar=[0.6], sigma=1), 20_000)
    >>> print(f"{whittle(model, x).params['ar'][0]:.1f}")
    0.6
    """
    data = take_data(model, x, trend, signed=taper is None, several=True)
    model = with_penalty(model, penalty)
    arrays = take_taper(taper, data.shape, data.labels), take_initial(model, initial)
    search = take_search(model, data.sample.values.shape, optimizer, max_iterations)
    return report(_whittle(model, data, *arrays, options=search), data)


@compile_estimator
def _whittle(
    model: Model, data: FieldStatistics, taper: Taper, initial: Params, options: Search
) -> Fit:
    problem = problem_of(model, data.detrended, data.design)
    power = problem.periodogram(taper)
    vector, status = problem.minimize(power, initial, options)
    moments = problem.sampled.moments(vector, power)
    estimate = problem.estimate(
        vector[None], moments, first_failure(taper_status(taper), status), taper
    )
    if taper:
        assert estimate.cov is not None and estimate.error_status is not None
        held = estimate.cov if model.penalty else None
        forms = forms_of(model, vector, data.shape, data.design.has_constant, held)
        biased = unreliable_if(in_errors(forms.periodogram_bias(taper), estimate.cov) > LARGE_BIAS)
        estimate = estimate._replace(error_status=first_failure(estimate.error_status, biased))
    else:
        constant = (model.ndim + 1) * np.log(2 * np.pi).item() + 2 * jnp.log(data.unit)
        deviance = moments.log_density + moments.ratio + constant
        estimate = estimate._replace(log_likelihood=-data.size / 2 * deviance, error_status=None)
    estimator = Estimator.TAPERED_WHITTLE if taper else Estimator.WHITTLE
    return make_fit(estimator, [describe_errors(model)], model, data, estimate)
