"""`fit`: the exact likelihood where that is quick, and else Vecchia's, checked."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.estimators import low_orders, vecchia
from jaxlattice.estimators import maximum_likelihood as exact
from jaxlattice.estimators.mixed_model import fit_mixed_model
from jaxlattice.estimators.pilot import pilot_fit
from jaxlattice.estimators.vecchia import default_neighbours, is_heavy, plan_neighbours
from jaxlattice.gaussian.exact import MAX_CELLS, series_gaps
from jaxlattice.gaussian.exact_plans import ExactPlan, structure_of
from jaxlattice.gaussian.panels import Panel, find_panel
from jaxlattice.gaussian.plans import VecchiaPlan
from jaxlattice.gaussian.problem import GaussianProblem, take_restricted
from jaxlattice.inference.profiling import Plan
from jaxlattice.inference.report import report
from jaxlattice.inference.result import Fit
from jaxlattice.lattice.aliases import (
    MaskLike,
    Optimizer,
    RandomLike,
    TrendLike,
    Values,
    VariablesLike,
)
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status, failed_if, first_failure, is_sound
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params, flat
from jaxlattice.models.torus import likelihood_tori
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot, invert_positive
from jaxlattice.numerics.progress import Announce, part_of
from jaxlattice.numerics.tracing import known_value
from jaxlattice.optimize.penalty import Penalty, with_penalty
from jaxlattice.optimize.search import Search, take_search
from jaxlattice.quasi_likelihood.start import take_initial
from jaxlattice.statistics.intake import take_data
from jaxlattice.statistics.interface import FieldStatistics
from jaxlattice.tiles.intake import accepts_tiles

# In standard errors: a move that is worth a refit, and one that the status reports.
_NOTABLE, _TOO_FAR = 0.5, 1.0
# Patterns times the cube of their length, for one check and for one step of a refit.
_CHECK_WORK, _REFIT_WORK = 2**32, 2**34


@accepts_tiles
def fit(
    model: Model,
    x: VariablesLike,
    *,
    mask: MaskLike | None = None,
    trend: TrendLike = "constant",
    random: RandomLike | None = None,
    restricted: bool | None = None,
    initial: Values | None = None,
    optimizer: Optimizer | None = None,
    max_iterations: int | None = None,
    penalty: Penalty | None = None,
) -> Fit:
    """Estimate a model by its likelihood, for any size and any gaps. This is the one to use.

    It is `maximum_likelihood` for most series and for up to 2,048 cells, or 4,096 if the trend has
    a term for every 20 cells. For a panel it counts the cells of one field. Otherwise it is
    `vecchia`. `Fit.method` and the summary say which.

    Vecchia's estimate is checked by a scoring step with twice the neighbours. If that would move a
    parameter by half a standard error, the neighbours are doubled, at most twice and while that is
    affordable. If it would still move one by a whole standard error, the status is `APPROXIMATE`.
    A torus that is too small is enlarged too. Under `jit` or `vmap` nothing can grow, and only the
    status tells.

    A model with `variables` takes them on a last axis, or as a dict or a Dataset. Each has its own
    gaps, units and coefficients of the trend, and the sizes above count all their values.

    Args:
        mask: True where a cell is observed. In a plain call, NaN and masked cells are gaps too.
            Several variables may share one, or each have its own, in the form of `x`.
        trend: `"constant"`, `"none"`, `"linear"`, `"quadratic"`, covariates of shape
            `x.shape + (k,)`, or a dict of covariates and factors that each have the field's shape.
            It is estimated with the model, by generalised least squares.
        random: a dict of factors whose levels have independent normal effects, with one variance
            for each factor. Numbers are labels here too. A tuple of arrays, such as
            `(replicate, block)`, has a level for each combination. Only cells with a fixed term of
            their own may lack a label. The likelihood is then the exact one, for up to 4,096 cells,
            and `Fit.random` has the results.
        restricted: True is REML, which allows for the trend's terms. None is True if `trend` holds
            covariates, or if there are random factors.
        initial: starting values for some or all parameters.

    `optimizer`, `max_iterations` and `penalty` are as in `whittle`.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.arma(ar=[1])
    >>> x = jl.simulate(jax.random.key(0), model(ar=[0.6], sigma=1), 20_000)
    >>> result = fit(model, x)
    >>> print(result.method, f"{result.params['ar'][0]:.1f}")
    Maximum likelihood 0.6
    """
    data = take_data(model, x, trend, gaps=True, mask=mask, signed=True, several=True)
    restricted = True if restricted is None and random is not None else restricted
    restricted, given = take_restricted(restricted, data.design), take_initial(model, initial)
    model = with_penalty(model, penalty)
    search = take_search(model, data.sample.values.shape, optimizer, max_iterations)
    if random is not None:
        return fit_mixed_model(model, data, random, given, restricted, search)
    result, plan = fit_and_plan(model, data, given, restricted, search)
    return report(result, data, plan=plan)


def fit_and_plan(
    model: Model, data: FieldStatistics, given: Params, restricted: bool, search: Search
) -> tuple[Fit, Plan]:
    """Return the fit, not yet reported, and the plan of the likelihood that it maximises."""
    search = search._replace(stops_early=True)
    method = _exact if exact_is_quick(model, data) else _checked_vecchia
    with vecchia.progress("fit", data.size) as announce:
        for torus in likelihood_tori(model.family, data.shape, method is _exact):
            result, plan = method(model, data, given, torus, restricted, search, announce)
            if known_value(result.status) != Status.LONG_RANGE:
                break
    return result, plan


def exact_is_quick(model: Model, data: FieldStatistics) -> bool:
    """Choose the method: the exact likelihood takes seconds, or is needed for a large trend."""
    if not data.is_in_memory:
        return False
    panel = find_panel(model.family, data.shape, data.detrended.mask)
    if panel and panel.is_quick(data.shape):
        return True
    # Under long memory, Levinson's recursion never stops early.
    longest_series = 2**13 if model.family.poles else 2**16
    if (
        data.size <= longest_series
        and series_gaps(data.detrended.shape, data.detrended.mask, work=2.0**30) is not None
    ):
        return True
    has_large_trend = 20 * data.terms > data.size
    return data.size <= (MAX_CELLS if has_large_trend else 2048)


def _explained(result: Fit, *details: tuple[str, str]) -> Fit:
    return dataclasses.replace(result, details=(*result.details, *details))


def _exact(
    model: Model,
    data: FieldStatistics,
    given: Params,
    torus: Shape,
    restricted: bool,
    search: Search,
    announce: Announce,
) -> tuple[Fit, Plan]:
    announce("maximising the exact likelihood", 0)
    structure = structure_of(model.family, data.detrended)
    gaps = None if isinstance(structure, Panel) else structure
    if (
        data.size > exact.LARGE_DENSE
        and series_gaps(data.detrended.shape, data.detrended.mask) is None
    ):
        given = pilot_fit(model, data, given)
    options = exact.Options(torus, restricted, search)
    if gaps is not None and not given and low_orders.suits(model, data, options):
        result = low_orders.maximize(model, data, np.asarray(gaps), options)
    else:
        result = exact.maximize(model, data, structure, given, options=options)
    reason = "Chosen because", "the exact likelihood is quick at this size"
    return _explained(result, reason), ExactPlan(structure, torus)


def _checked_vecchia(
    model: Model,
    data: FieldStatistics,
    given: Params,
    torus: Shape,
    restricted: bool,
    search: Search,
    announce: Announce,
) -> tuple[Fit, Plan]:
    announce("a pilot fit", 0)
    start = pilot = pilot_fit(model, data, given)
    count = first = default_neighbours(data.shape, model.variables)
    fitting = part_of(announce, 0.1, 0.7)
    plan = vecchia.plan_fit(model, data, pilot, count, torus, fitting)
    while True:
        options = vecchia.Options(restricted, search)
        result = vecchia.maximize(model, data, plan, start, options, fitting)
        if known_value(is_sound(result.status)) is False:
            move, check = jnp.zeros(()), "none, since the status is not OK"
            break
        announce(f"checking against {2 * count} neighbours", 0.7)
        most = _CHECK_WORK // (2 * count + 1) ** 3
        wider = plan_neighbours(model, data, pilot, 2 * count, torus, most)
        check = f"against {2 * count} neighbours"
        if wider.sampled:
            check += ", on a sample of cells"
        arrays = lax.stop_gradient((model, vecchia.data_for(wider, data), wider, result.params))
        move = _move(*arrays, count, restricted, wider.sampled)
        if (known_value(move) or 0) <= _NOTABLE or count == 4 * first:
            break
        # A fit with twice the neighbours takes several times as long as all before it.
        fitting = part_of(announce, 0.2, 0.7)
        doubled = vecchia.plan_fit(model, data, pilot, 2 * count, torus, fitting)
        if not _affordable(doubled):
            break
        plan, count, start = doubled, 2 * count, lax.stop_gradient(flat(result.params))
    if count > first:
        check += f"; {first} were too few"
    too_far = is_sound(result.status) & ~(move <= _TOO_FAR)
    status = first_failure(failed_if(too_far, Status.APPROXIMATE), result.status)
    reason = "Chosen because", "the exact likelihood is slow at this size"
    return _explained(dataclasses.replace(result, status=status), reason, ("Check", check)), plan


def _affordable(plan: VecchiaPlan) -> bool:
    """Return whether a refit is worth its time, and would use all the cells."""
    work = int((plan.sizes > 0).sum()) * (plan.neighbours + 1) ** 3
    return work <= _REFIT_WORK and not plan.sampled


@local_jit(static_argnums=(4, 5), runs_long=is_heavy)
def _move(
    model: Model,
    data: FieldStatistics,
    wider: VecchiaPlan,
    params: Params,
    count: int,
    restricted: bool,
    is_sample: Array | bool,
) -> Array:
    """Return the most that a scoring step on `wider` moves a parameter, in standard errors."""
    gaussian = wider.prepare(data.detrended)

    def score(neighbours: Array) -> tuple[Array, Array]:
        narrowed = gaussian.with_neighbours(neighbours)
        return GaussianProblem(model, narrowed, data.unit, restricted).score(params)

    def add(turn: Array, before: tuple[Array, Array]) -> tuple[Array, Array]:
        gradient, information = score(jnp.where(turn == 0, count, wider.neighbours))
        return gradient - before[0], information

    # A sample's score is not zero even with the fit's own neighbours, so that is taken off.
    size = model.layout.size
    zeros = jnp.zeros(size), jnp.zeros((size, size))
    pull, information = lax.fori_loop(jnp.where(is_sample, 0, 1), 2, add, zeros)
    cov = invert_positive(information)[0]
    return (jnp.abs(dot(cov, pull)) * lax.rsqrt(jnp.diagonal(cov))).max()
