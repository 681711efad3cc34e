"""The likelihood of Vecchia (1988), in the order of Guinness (2018), for any number of cells."""

import contextlib
import dataclasses
import functools
from typing import NamedTuple

from jax import lax

from jaxlattice.gaussian.neighbourhood import (
    MOST_WEIGHTS,
    Plan,
    default_neighbours,
    is_heavy,
    plan_neighbours,
)
from jaxlattice.gaussian.pilot import pilot_fit
from jaxlattice.gaussian.problem import GaussianProblem, take_restricted
from jaxlattice.inference.report import conclude, report, take_any_problem
from jaxlattice.inference.result import Fit
from jaxlattice.lattice.aliases import FieldLike, MaskLike, Optimizer, TrendLike, Values
from jaxlattice.lattice.options import PerAxis, Shape, as_integer
from jaxlattice.lattice.status import first_failure
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.models.torus import likelihood_tori
from jaxlattice.numerics.progress import Announce, stages
from jaxlattice.numerics.unstable import in_plain_call
from jaxlattice.optimize.derivative import compile_estimator
from jaxlattice.optimize.loop import Search
from jaxlattice.optimize.minimize import take_search
from jaxlattice.optimize.penalty import Penalty, with_penalty
from jaxlattice.quasi_likelihood.covariance import describe_likelihood_errors
from jaxlattice.quasi_likelihood.start import take_initial
from jaxlattice.tiles.first_pass import AnyField
from jaxlattice.tiles.intake import accepts_tiles
from jaxlattice.trends.design import Design


@accepts_tiles
def vecchia(
    model: Model,
    x: FieldLike,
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
            (40 up to 10,000 cells), 45 in more, and 60 in a series. They are the nearest if the
            model is isotropic, and else those that predict best under a pilot fit.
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
    field, design = take_any_problem(model, x, trend, gaps=True, mask=mask)
    model = with_penalty(model, penalty)
    count = (
        default_neighbours(field.shape)
        if neighbours is None
        else as_integer(neighbours, "neighbours", 1)
    )
    search = take_search(model, field, optimizer, max_iterations)._replace(settles=True)
    options = Options(take_restricted(restricted, design), search)
    torus = next(likelihood_tori(model.family, field.shape, False, padding))
    given = take_initial(model, initial)
    with progress("vecchia", field) as announce:
        announce("a pilot fit")
        pilot = pilot_fit(model, field, design, given)
        plan = plan_fit(model, field, design, pilot, count, torus, announce)
        result = maximize(model, field, design, plan, pilot, options, announce)
    return report(result, field, design)


class Options(NamedTuple):
    restricted: bool
    search: Search


def progress(title: str, field: AnyField) -> contextlib.AbstractContextManager[Announce]:
    # A small fit spends its first seconds compiling, which is no news.
    delay = 2.0 if field.size >= 100_000 else 30.0
    return stages(title, delay if in_plain_call() else None)


def plan_fit(
    model: Model,
    field: AnyField,
    design: Design,
    pilot: Params,
    count: int,
    torus: Shape,
    announce: Announce,
) -> Plan:
    announce(f"finding {count} neighbours of each cell")
    return plan_neighbours(
        model, field, design, pilot, count, torus, MOST_WEIGHTS // max(count + 1, 31)
    )


def maximize(
    model: Model,
    field: AnyField,
    design: Design,
    plan: Plan,
    start: Params,
    options: Options,
    announce: Announce,
) -> Fit:
    announce(f"maximising the likelihood with {plan.window.neighbours} neighbours")
    result = _fit(model, field, design, plan, start, options=options)
    if in_plain_call():
        result.status.block_until_ready()
    if not plan.sampled:
        return result
    sample = "Sample", f"{int(plan.sizes.sum()):,} cells, since the gaps make too many patterns"
    return dataclasses.replace(result, log_likelihood=None, details=(*result.details, sample))


@functools.partial(compile_estimator, runs_long=is_heavy)
def _fit(
    model: Model, field: AnyField, design: Design, plan: Plan, start: Params, options: Options
) -> Fit:
    data, gaussian = plan.prepare(field, design)
    problem = GaussianProblem(model, gaussian, field.unit, options.restricted)
    estimate = problem.estimate(data, lambda: problem.profile.layout.pack(start), options.search)
    spectrum = lax.stop_gradient(model.bind(model.layout.unpack(estimate.path[-1])))
    estimate = estimate._replace(
        status=first_failure(estimate.status, gaussian.season_status(spectrum))
    )
    details = [
        ("Neighbours", str(plan.window.neighbours)),
        describe_likelihood_errors(model, field.size),
    ]
    method = "Vecchia likelihood" + " (REML)" * options.restricted
    return conclude(method, tuple(details), model, design, data, estimate)
