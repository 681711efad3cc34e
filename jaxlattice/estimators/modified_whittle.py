"""The modified Whittle estimate of Robinson & Vidal Sanz (2003)."""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.inference.report import report
from jaxlattice.inference.result import Estimator, Fit
from jaxlattice.inference.verdict import make_fit
from jaxlattice.lattice.aliases import Optimizer, TrendLike, Values, VariablesLike
from jaxlattice.lattice.options import Lag, PerAxis, Shape, as_flag, as_integer, per_axis
from jaxlattice.lattice.status import FIRST_ERROR, Status, failed_if, first_failure
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.lanes import where_needed
from jaxlattice.numerics.linalg import dot, invert_positive
from jaxlattice.numerics.tracing import is_traced, without_gradient
from jaxlattice.optimize.derivative import compile_in_stages
from jaxlattice.optimize.estimate import RawEstimate
from jaxlattice.optimize.search import Search, take_search
from jaxlattice.quasi_likelihood.covariance import describe_errors
from jaxlattice.quasi_likelihood.edge_errors import edges_matter, truncated_errors
from jaxlattice.quasi_likelihood.grid_search import GridSearch, search_grid, take_grid
from jaxlattice.quasi_likelihood.objective import SampledModel
from jaxlattice.quasi_likelihood.problem import WhittleProblem
from jaxlattice.quasi_likelihood.start import take_initial
from jaxlattice.statistics.intake import take_data
from jaxlattice.statistics.interface import FieldStatistics
from jaxlattice.tiles.intake import accepts_tiles


@accepts_tiles
def modified_whittle(
    model: Model,
    x: VariablesLike,
    *,
    max_lag: PerAxis | None = None,
    steps: int | None = None,
    update_information: bool = True,
    initial: Values | GridSearch | None = None,
    optimizer: Optimizer | None = None,
    max_iterations: int | None = None,
    trend: TrendLike = "constant",
) -> Fit:
    """Estimate without edge bias, by a few Newton steps θ ← θ + R⁻¹r from a Whittle estimate.

    With ∂ = ∂ log f / ∂θ, r is the mean of ∂ (I_g/f − 1) over the Fourier frequencies and R that
    of ∂∂′. I_g is `truncated_periodogram`. A step that would leave the valid region is halved
    until it stays inside. `fit.path` holds the start and every step. The standard errors are
    the paper's (2.10), unless the edges raise the variance by more than 20%.

    For several variables, with A_i = f⁻¹ ∂_i f, r_i is the mean of tr(A_i (f⁻¹ I_g − 1)) and R_ij
    that of tr(A_i A_j). This extends the paper, which is for one variable.

    Args:
        max_lag: the truncation g, at most three quarters of side − 1. The default is
            (side − 1) // 2, but no more than the larger of 128 and side // 16. For a large
            chunked field it is also cut to a million lags in all, which is g = 512 on a map.
        steps: the number of Newton steps, so that the paper's θ̂[3] is `steps=2`. The default
            is what Theorem 1 asks for this shape and start, and at least 2.
        update_information: False keeps R at the start, recursion (2.1). True is (2.2).
        initial: None starts from `whittle`. A `GridSearch` starts from the best point of a grid.
            A dict gives the start itself; a scale that it leaves out is concentrated out.

    `optimizer`, `max_iterations` and `trend` are as in `whittle`.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.symmetric_ma(2)
    >>> x = jl.simulate(jax.random.key(0), model(rho=0.1, sigma=1), (300, 200))
    >>> print(f"{modified_whittle(model, x).params['rho']:.2f}")
    0.10
    """
    data = take_data(model, x, trend, several=True)
    update = as_flag(update_information, "update_information")
    if isinstance(initial, GridSearch):
        if model.variables:
            raise ValueError("a GridSearch takes one variable; leave initial= out, or pass a dict")
        start, values = _Start.GRID, take_grid(initial, model, data.shape)
    else:
        start = _Start.WHITTLE if initial is None else _Start.GIVEN
        values = take_initial(model, initial)
        if initial is not None and (missing := model.layout.without(model.scale, *values).ranges):
            raise ValueError(f"initial needs a value for {', '.join(missing)}")
    if steps is None:
        steps = default_steps(data.shape, update, coarse_start=initial is not None)
    wanted = take_truncation(max_lag, data.shape)
    lags = data.affordable_lags(wanted) if max_lag is None else wanted
    options = _Options(
        lags,
        as_integer(steps, "steps"),
        update,
        start,
        take_search(model, data.sample.values.shape, optimizer, max_iterations),
    )
    make_problem = data.whittle_problem(lags, is_cut=lags != wanted)
    result = _modified_whittle(model, data, make_problem, values, options=options)
    return report(_with_trend_errors(result, data, lags), data)


class _Start(enum.Enum):
    WHITTLE = "Whittle"
    GIVEN = "given"
    GRID = "grid search"


class _Options(NamedTuple):
    max_lag: Lag
    steps: int
    update_information: bool
    start: _Start
    search: Search


def take_truncation(max_lag: PerAxis | None, shape: Shape) -> Lag:
    """Return g. Assumption A3 keeps it below a fixed share of the side."""
    default = tuple(min(max((side - 1) // 2, 1), max(128, side // 16)) for side in shape)
    if max_lag is None:
        return default
    lags = per_axis(max_lag, len(shape), "max_lag")
    most = tuple(max(3 * (side - 1) // 4, lag) for side, lag in zip(shape, default, strict=True))
    if any(lag > limit for lag, limit in zip(lags, most, strict=True)):
        raise ValueError(
            f"max_lag={lags} is too large for shape {shape}; the most is {most}, because the "
            "noisy long lags alias onto short ones and make the estimate inconsistent"
        )
    if 0 in lags:
        raise ValueError(f"max_lag={lags} would hide all dependence along an axis; use at least 1")
    return lags


def default_steps(shape: Shape, update_information: bool, coarse_start: bool) -> int:
    """Return the steps that Theorem 1 needs from an n^ζ-consistent start, and at least two.

    The shortest side is n^ξ. Whittle's estimate has ζ = ξ, and a grid search ζ = ξ/2.
    """
    inverse_rate = math.log(math.prod(shape)) / math.log(min(shape)) * (1 + coarse_start)
    bound = math.log2(inverse_rate) if update_information else inverse_rate / 2
    return max(2, math.floor(bound + 1e-9))


@compile_in_stages
def _modified_whittle(
    model: Model,
    data: FieldStatistics,
    make_problem: Callable[[Model], WhittleProblem],
    values: Params,
    options: _Options,
) -> Fit:
    estimate, needs_correction = _newton_steps(model, make_problem, values, options)
    if options.steps:
        correct = lambda: _errors_at_edges(model, make_problem, estimate, options)
        usual = estimate.cov, estimate.error_status
        cov, error_status = where_needed(needs_correction, correct, usual)
        estimate = estimate._replace(cov=cov, error_status=error_status)
    return _pack(model, data, estimate, options)


@local_jit(static_argnums=3)
def _newton_steps(
    model: Model, make_problem: Callable[[Model], WhittleProblem], values: Params, options: _Options
) -> tuple[RawEstimate, Array]:
    """Return the estimate with the paper's errors, and whether the edges may spoil those."""
    problem = make_problem(model)
    sampled = problem.sampled
    start, status = _start(problem, values, options)
    power = problem.truncated_periodogram(options.max_lag)

    def newton_step(carry: tuple[Array, Array], first: Array) -> tuple[Any, Any]:
        vector, inverse = carry
        moments = sampled.moments(vector, power)
        # R is a Gram matrix, so unlike the Hessian it cannot turn the step uphill.
        fresh = invert_positive(moments.information)[0]
        inverse = jnp.where(first | options.update_information, fresh, inverse)
        step = dot(inverse, moments.equations)
        share = without_gradient(lambda: _safe_share(sampled, vector, step))
        vector = vector + share * step
        return (vector, inverse), (vector, share)

    blank = jnp.zeros((len(start), len(start)))
    _, (iterates, shares) = lax.scan(newton_step, (start, blank), jnp.arange(options.steps) == 0)
    path = jnp.concatenate([start[None], iterates])
    moments = sampled.moments(path[-1], power)
    if options.steps:
        left = dot(moments.equations, invert_positive(moments.information)[0], moments.equations)
        status = first_failure(
            status,
            failed_if(shares[-1] < 1, Status.BOUNDARY),
            # The theory has the next step vanish beside the standard error; allow it three.
            failed_if(left * problem.count / 2 > 3**2, Status.NOT_CONVERGED),
        )
    return problem.estimate(path, moments, status), edges_matter(problem, path[-1], options.max_lag)


@local_jit(static_argnums=3)
def _errors_at_edges(
    model: Model,
    make_problem: Callable[[Model], WhittleProblem],
    estimate: RawEstimate,
    options: _Options,
) -> tuple[Array | None, Array | None]:
    from_whittle = options.start is _Start.WHITTLE
    return truncated_errors(make_problem(model), estimate, options.max_lag, from_whittle)


@local_jit(static_argnums=3)
def _pack(model: Model, data: FieldStatistics, estimate: RawEstimate, options: _Options) -> Fit:
    recursion = "updating" if options.update_information else "keeping"
    details = (
        ("Max. lag", str(options.max_lag)),
        ("Newton steps", f"{options.steps}, {recursion} the information"),
        ("Start", options.start.value),
        describe_errors(model),
    )
    return make_fit(Estimator.MODIFIED_WHITTLE, details, model, data, estimate)


def _start(problem: WhittleProblem, values: Params, options: _Options) -> tuple[Array, Array]:
    power, profile, layout = problem.periodogram(), problem.profile, problem.model.layout
    if options.start is _Start.WHITTLE:
        return problem.minimize(power, {}, options.search)
    if options.start is _Start.GIVEN:
        vector = profile.with_scale(profile.layout.pack(values), power)
        vector = layout.pack(layout.unpack(vector) | values)
        return vector, first_failure(
            failed_if(~profile.is_positive(profile.layout.pack(values)), Status.INVALID_PARAMETERS),
            failed_if(~problem.model.allows(vector), Status.INVALID_PARAMETERS),
        )
    rest, status = {}, jnp.int32(0)
    if profile.layout.without(*values).size:
        vector, status = problem.minimize(power, {}, options.search)
        rest = layout.unpack(vector)
    vector, found = search_grid(profile, power, values, rest)
    return profile.with_scale(vector, power), first_failure(status, found)


def _safe_share(sampled: SampledModel, vector: Array, step: Array) -> Array:
    """Return the first of 1, 1/2, 1/4, ... times which `step` stays valid, or else zero."""

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = state[0] / 2
        trial = vector + share * step
        return share, sampled.allows(trial) & sampled.is_positive(trial)

    searching = lambda state: ~state[1] & (state[0] > 2.0**-40)
    share, valid = lax.while_loop(searching, halve, (jnp.full((), 2.0), jnp.asarray(False)))
    return jnp.where(valid, share, 0)


def _with_trend_errors(fit: Fit, data: FieldStatistics, max_lag: Lag) -> Fit:
    """Return the fit with its trend's errors, if those take a pass after the estimate."""
    if is_traced(fit) or int(fit.status) >= FIRST_ERROR:
        return fit
    if (found := data.trend_errors(fit.spectrum, max_lag)) is None:
        return fit
    cov, too_large = found
    # As in `make_fit`, a large trend is the better explanation of unreliable errors.
    if int(fit.status) == Status.UNRELIABLE_ERRORS:
        status = first_failure(too_large, fit.status)
    else:
        status = first_failure(fit.status, too_large)
    return dataclasses.replace(fit, trend=data.trend(fit.trend.coefficients, cov), status=status)
