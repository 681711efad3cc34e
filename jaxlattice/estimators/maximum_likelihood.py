"""The exact Gaussian likelihood, for small lattices and long series."""

import functools
from typing import NamedTuple

from jax import Array

from jaxlattice.estimators.pilot import pilot_fit
from jaxlattice.gaussian.exact_plans import ExactPlan, Structure, take_structure
from jaxlattice.gaussian.problem import GaussianProblem, take_restricted
from jaxlattice.inference.report import report
from jaxlattice.inference.result import Estimator, Fit
from jaxlattice.inference.verdict import make_fit
from jaxlattice.lattice.aliases import MaskLike, Optimizer, TrendLike, Values, VariablesLike
from jaxlattice.lattice.options import PerAxis, Shape
from jaxlattice.lattice.tapers import take_taper
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.models.torus import torus_around
from jaxlattice.optimize.derivative import compile_estimator
from jaxlattice.optimize.estimate import RawEstimate
from jaxlattice.optimize.penalty import Penalty, with_penalty
from jaxlattice.optimize.search import Search, take_search
from jaxlattice.quasi_likelihood.covariance import describe_likelihood_errors
from jaxlattice.quasi_likelihood.problem import DebiasedProblem
from jaxlattice.quasi_likelihood.start import shortlist, take_initial, widened
from jaxlattice.statistics.intake import take_data
from jaxlattice.statistics.interface import FieldStatistics

_PADDING = {1: 8192, 2: 100, 3: 24}
MOST_STARTS = 6
# Beyond so many cells each step of a dense fit is expensive, and one good start replaces several.
LARGE_DENSE = 600
# Up to this length, a recursion fits a series in some hundredths of a second.
SHORT_SERIES = 1024


def maximum_likelihood(
    model: Model,
    x: VariablesLike,
    *,
    restricted: bool | None = False,
    mask: MaskLike | None = None,
    padding: PerAxis | None = None,
    initial: Values | None = None,
    optimizer: Optimizer | None = None,
    max_iterations: int | None = None,
    penalty: Penalty | None = None,
    trend: TrendLike = "constant",
) -> Fit:
    """Maximise the exact Gaussian likelihood of a series, or of a field of up to 4,096 cells.

    The trend is estimated jointly, by generalised least squares. Standard errors come from
    Fisher's information, and allow for non-Gaussian innovations if the model has a filter. Gaps
    are allowed, and count towards the limit. A longer series may have a few, if they are not
    traced: up to an eighth of its length n, and up to 262,144 / √n.

    For a panel, `separable(white_noise(1), model)`, one field's matrix is factorised for all. The
    limit is then on the cells of one field, and each may have gaps of its own.

    `restricted` is as in `vecchia`, `mask` and `padding` as in `debiased_whittle`, and the other
    options as in `whittle`.

    >>> import jaxlattice as jl
    >>> fit = maximum_likelihood(jl.models.white_noise(1), [1, 7, float("nan"), 1, 7])
    >>> print(f"{fit.params['sigma']:.3f} {fit.trend.coefficients[0]:.3f}")
    3.000 4.000
    """
    data = take_data(model, x, trend, gaps=True, mask=mask, signed=True, several=True)
    model = with_penalty(model, penalty)
    options = Options(
        torus_around(data.shape, padding, _PADDING.get(model.ndim)),
        take_restricted(restricted, data.design),
        take_search(model, data.sample.values.shape, optimizer, max_iterations),
    )
    structure, given = take_structure(model.family, data.detrended), take_initial(model, initial)
    result = maximize(model, data, structure, given, options=options)
    return report(result, data, plan=ExactPlan(structure, options.torus))


class Options(NamedTuple):
    torus: Shape
    restricted: bool
    search: Search


def _is_brief(
    model: Model, data: FieldStatistics, structure: Structure, *_: object, **__: object
) -> bool:
    is_recursive = model.family.recursion_fn is not None and structure is not None
    return is_recursive and data.size <= SHORT_SERIES


@functools.partial(compile_estimator, is_brief=_is_brief)
def maximize(
    model: Model,
    data: FieldStatistics,
    structure: Structure,
    initial: Params,
    options: Options,
) -> Fit:
    gaussian = ExactPlan(structure, options.torus).prepare(data.detrended)
    problem = GaussianProblem(model, gaussian, data.unit, options.restricted)

    starts = lambda: dense_starts(model, data, initial, options.restricted)
    estimate = problem.estimate(data.detrended, data.sample, data.design, starts, options.search)
    return pack(model, data, estimate, options.restricted)


def dense_starts(model: Model, data: FieldStatistics, initial: Params, restricted: bool) -> Array:
    """Return one start or several, for all parameters but the scale."""
    layout = model.layout.without(model.scale)
    if model.variables:
        return layout.pack(pilot_fit(model, data, initial))
    debiased = DebiasedProblem(model, data.detrended, data.design, (), torus_around(data.shape))
    rows = debiased.starts(debiased.periodogram(), initial)
    if restricted and data.size < min(10 * data.terms, LARGE_DENSE):
        # So large a trend leaves residuals whose periodogram is a poor guide.
        rows = widened(model, layout, rows, initial, 8)
    if len(rows) <= MOST_STARTS or model.family.guesses is None:
        return rows
    return best_starts(model, data, rows)


def best_starts(model: Model, data: FieldStatistics, rows: Array) -> Array:
    """Return `MOST_STARTS` starts, one in each of the best valleys of Whittle's objective."""
    # Without a taper, leakage would hide the troughs that tell the valleys apart.
    taper, torus = take_taper("tukey", data.shape), torus_around(data.shape)
    tapered = DebiasedProblem(model, data.detrended, data.design, taper, torus)
    return shortlist(tapered.profile, tapered.periodogram(), rows, MOST_STARTS)


def pack(model: Model, data: FieldStatistics, estimate: RawEstimate, restricted: bool) -> Fit:
    details = [describe_likelihood_errors(model, data.size)]
    return make_fit(Estimator.EXACT, details, model, data, estimate, restricted=restricted)
