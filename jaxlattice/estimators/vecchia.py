"""The likelihood of Vecchia (1988), in the order of Guinness (2018), for any number of cells."""

import contextlib
import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.estimators.pilot import pilot_fit
from jaxlattice.gaussian.ordering import choose_window, is_series
from jaxlattice.gaussian.patterns import rank_by_correlation
from jaxlattice.gaussian.plans import VecchiaPlan
from jaxlattice.gaussian.problem import GaussianProblem, take_restricted
from jaxlattice.gaussian.tables import WindowTables, window_tables
from jaxlattice.gaussian.vecchia import listed_covariances
from jaxlattice.inference.report import report
from jaxlattice.inference.result import Estimator, Fit, of_a_sample
from jaxlattice.inference.verdict import make_fit
from jaxlattice.lattice.aliases import MaskLike, Optimizer, TrendLike, Values, VariablesLike
from jaxlattice.lattice.options import PerAxis, Shape, as_integer
from jaxlattice.lattice.status import first_failure
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.models.torus import likelihood_tori
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.hermitian import in_units_of
from jaxlattice.numerics.progress import Announce, is_interactive, part_of, stages
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.numerics.unstable import in_plain_call
from jaxlattice.optimize.derivative import compile_estimator
from jaxlattice.optimize.parameters import Profile
from jaxlattice.optimize.penalty import Penalty, with_penalty
from jaxlattice.optimize.search import Search, take_search
from jaxlattice.quasi_likelihood.covariance import describe_likelihood_errors
from jaxlattice.quasi_likelihood.start import take_initial
from jaxlattice.statistics.intake import take_data
from jaxlattice.statistics.interface import FieldStatistics
from jaxlattice.tiles.intake import accepts_tiles

# The patterns times their lengths that a fit keeps. It bounds the memory.
MOST_WEIGHTS = 31 * 2**18


@accepts_tiles
def vecchia(
    model: Model,
    x: VariablesLike,
    *,
    neighbours: int | None = None,
    restricted: bool | None = None,
    mask: MaskLike | None = None,
    padding: PerAxis | None = None,
    initial: Values | None = None,
    optimizer: Optimizer | None = None,
    max_iterations: int | None = None,
    penalty: Penalty | None = None,
    trend: TrendLike = "constant",
) -> Fit:
    """Maximise the product of each cell's Gaussian density given a few earlier cells.

    The cells run from coarse to fine, and a series in its own order. Cells whose neighbours lie at
    the same offsets share one factorisation, so the search costs little more for a large field
    than for a small one. The trend is estimated by generalised least squares. Standard errors
    come from the summed conditional informations, and allow for non-Gaussian innovations if the
    model has a filter.

    Where scattered gaps make over a quarter of a million patterns, the rarest are sampled. The
    estimate and its errors stay valid, and `log_likelihood` is then None.

    Args:
        neighbours: the earlier cells that each is conditioned on: by default 30 in two dimensions
            (40 up to 10,000 cells), 45 in more, and 60 in a series, and 6 more for each further
            variable. They are the nearest if the model is isotropic, and else those that predict
            best under a pilot fit.
        restricted: True is REML, which allows for the trend's terms. None is True if `trend` holds
            covariates.

    `mask` and `padding` are as in `debiased_whittle`, and the other options as in `whittle`.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.exponential(2)
    >>> x = jl.simulate(jax.random.key(0), model(length=2, sigma=1), (150, 120))
    >>> fit = vecchia(model, x.at[40:60, 30:50].set(float("nan")))
    >>> print(f"{fit.params['length']:.0f}", fit.nobs)
    2 17600
    """
    data = take_data(model, x, trend, gaps=True, mask=mask, signed=True, several=True)
    model = with_penalty(model, penalty)
    count = (
        default_neighbours(data.shape, model.variables)
        if neighbours is None
        else as_integer(neighbours, "neighbours", 1)
    )
    search = take_search(model, data.sample.values.shape, optimizer, max_iterations)._replace(
        stops_early=True
    )
    options = Options(take_restricted(restricted, data.design), search)
    torus = next(likelihood_tori(model.family, data.shape, False, padding))
    given = take_initial(model, initial)
    with progress("vecchia", data.size) as announce:
        announce("a pilot fit", 0)
        pilot, rest = pilot_fit(model, data, given), part_of(announce, 0.15, 1)
        plan = plan_fit(model, data, pilot, count, torus, rest)
        result = maximize(model, data, plan, pilot, options, rest)
    return report(result, data, plan=plan)


class Options(NamedTuple):
    restricted: bool
    search: Search


def progress(title: str, cells: int) -> contextlib.AbstractContextManager[Announce]:
    # A small field spends its first seconds compiling, which is not worth a line in a log.
    delay = 2.0 if cells >= 10_000 or is_interactive() else 30.0
    return stages(title, delay if in_plain_call() else None)


def plan_fit(
    model: Model,
    data: FieldStatistics,
    pilot: Params,
    count: int,
    torus: Shape,
    announce: Announce,
) -> VecchiaPlan:
    announce(f"finding {count} neighbours of each cell", 0)
    return plan_neighbours(model, data, pilot, count, torus, MOST_WEIGHTS // max(count + 1, 31))


def maximize(
    model: Model,
    data: FieldStatistics,
    plan: VecchiaPlan,
    start: Params,
    options: Options,
    announce: Announce | None = None,
) -> Fit:
    if announce:
        announce(f"maximising the likelihood with {plan.neighbours} neighbours", 0.15)
    result = _fit(model, data_for(plan, data), plan, start, options=options)
    if plan.is_padded:
        trend = dataclasses.replace(result.trend, names=data.design.names(data.shape))
        result = dataclasses.replace(result, shape=data.shape, trend=trend)
    if in_plain_call():
        result.status.block_until_ready()
    if not plan.sampled:
        return result
    cells = int(plan.sizes.sum())
    return of_a_sample(result, f"{cells:,} cells, since the gaps make too many patterns")


def data_for(plan: VecchiaPlan, data: FieldStatistics) -> FieldStatistics:
    return data.flattened() if plan.is_padded else data


def is_heavy(
    model: Model, data: FieldStatistics, plan: VecchiaPlan, *_: object, **__: object
) -> bool:
    return plan.is_heavy


@functools.partial(compile_estimator, runs_long=is_heavy)
def _fit(
    model: Model, data: FieldStatistics, plan: VecchiaPlan, start: Params, options: Options
) -> Fit:
    gaussian = plan.prepare(data.detrended)
    problem = GaussianProblem(model, gaussian, data.unit, options.restricted)
    starts = lambda: problem.profile.layout.pack(start)
    estimate = problem.estimate(data.detrended, data.sample, data.design, starts, options.search)
    spectrum = lax.stop_gradient(model.bind(model.layout.unpack(estimate.path[-1])))
    estimate = estimate._replace(
        status=first_failure(estimate.status, gaussian.season_status(spectrum))
    )
    count, restricted = plan.neighbours, options.restricted
    details = [("Neighbours", str(count)), describe_likelihood_errors(model, data.size)]
    return make_fit(
        Estimator.VECCHIA, details, model, data, estimate, restricted=restricted, neighbours=count
    )


def default_neighbours(shape: Shape, variables: int | None = None) -> int:
    """Return more where cells are few, patterns are few, or more cells or variables are near."""
    if variables:
        return default_neighbours(shape) + 6 * (variables - 1)
    if is_series(shape):
        return 60
    if sum(side > 1 for side in shape) > 2:
        return 45
    return 40 if math.prod(shape) <= 10_000 else 30


def needs_pilot(model: Model, shape: Shape) -> bool:
    """Return whether the nearest cells may not be the best. A series has no coarse levels."""
    return not model.family.isotropic or is_series(shape)


def plan_neighbours(
    model: Model,
    data: FieldStatistics,
    pilot: Params,
    count: int,
    torus: Shape,
    most_patterns: float = math.inf,
    may_pad: bool = True,
) -> VecchiaPlan:
    """Rank the candidates by the pilot fit, and group the cells as far as the mask is known."""
    shape, family = data.shape, model.family
    # A filter's residuals, whose kurtosis enters the errors, need the cells in their places.
    padded = may_pad and data.can_flatten and family.takes_traced_lags and not family.transfer_fn
    if padded:
        torus = (1,) * len(shape)
    share = 1.0 if is_traced(data.count) else float(data.count) / data.size
    window = choose_window(shape, count, share, family.lags(), bool(family.poles), family.variables)
    ranking = None
    if needs_pilot(model, shape):
        ranking = _rank(*lax.stop_gradient((model, pilot)), window_tables(window, padded), torus)
    return data.vecchia_plan(window, ranking, torus, most_patterns, padded)


@local_jit(static_argnums=3)
def _rank(model: Model, pilot: Params, window: WindowTables, torus: Shape) -> Array:
    profile = Profile(model, jnp.ones(()))
    spectrum = profile.spectrum(profile.profile_layout.pack(pilot))
    covariances = listed_covariances(spectrum, window.lags, torus)
    return rank_by_correlation(window, in_units_of(covariances, covariances[0]).reshape(-1))
