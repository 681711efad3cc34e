"""`fit` with random factors: the exact likelihood of a linear mixed model."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.estimators.maximum_likelihood import LARGE_DENSE, Options, dense_starts
from jaxlattice.estimators.pilot import pilot_fit
from jaxlattice.gaussian.exact import MAX_CELLS
from jaxlattice.gaussian.mixed import MixedGaussian
from jaxlattice.gaussian.mixed_problem import MixedProblem
from jaxlattice.inference.diagnostics import Caution
from jaxlattice.inference.report import report
from jaxlattice.inference.result import Estimator, Fit
from jaxlattice.inference.verdict import make_fit
from jaxlattice.lattice.aliases import RandomLike
from jaxlattice.lattice.status import FIRST_ERROR, Status
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.models.torus import likelihood_tori
from jaxlattice.numerics.linalg import scattered_points
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.numerics.tracing import is_traced, known_value
from jaxlattice.optimize.derivative import compile_estimator
from jaxlattice.optimize.search import Search
from jaxlattice.statistics.interface import FieldStatistics
from jaxlattice.trends.layout import reused_labels
from jaxlattice.trends.overlaps import take_overlaps
from jaxlattice.trends.random_factors import RandomFactors, take_random


def fit_mixed_model(
    model: Model,
    data: FieldStatistics,
    random: RandomLike,
    given: Params,
    restricted: bool,
    search: Search,
) -> Fit:
    factors = _take_factors(model, data, random)
    cautions = _check_design(model, factors, data)
    pilot = pilot_fit(model, data, given) if data.size > LARGE_DENSE else given
    for torus in likelihood_tori(model.family, data.shape, True):
        options = Options(torus, restricted, search._replace(stops_early=True))
        result = _maximize(model, data, factors, pilot, given, options=options)
        if known_value(result.status) != Status.LONG_RANGE:
            break
    return report(result, data, whole=False, cautions=cautions)


def _take_factors(model: Model, data: FieldStatistics, random: RandomLike) -> RandomFactors:
    if model.variables:
        raise ValueError("random= takes a model of one variable; fit each variable by itself")
    if data.size > MAX_CELLS or not data.is_in_memory:
        raise ValueError(
            f"random= needs the exact likelihood, which takes at most {MAX_CELLS:,} cells, gaps "
            f"included, and the field has {data.size:,}; fit a part of it, or put the factors "
            "into trend="
        )
    return take_random(random, data.shape, data.labels, data.detrended.mask)


def _check_design(model: Model, factors: RandomFactors, data: FieldStatistics) -> list[Caution]:
    """Refuse variances that cannot be estimated, and return what the summary has to say.

    What depends on traced values is left to the status.
    """
    mask, texts = data.detrended.mask, []
    for name in factors.unreplicated(data.size if is_traced(mask) else int(data.count)):
        if model.layout.nuggets or (model.family.is_white and model.scale):
            raise ValueError(
                f"each level of the random factor {name!r} has one cell, so its variance cannot be "
                "told from that of white_noise; take a spatial model with no nugget, or include "
                "some replicated levels"
            )
        texts.append(
            f"each level of {name} has one cell, so its variance includes any nugget, and its "
            "heritability may be too high"
        )
    if is_traced((mask, data.design)):
        return []
    observed = np.ones(data.shape, bool) if mask is None else np.asarray(mask)
    for name, fixed_levels, unlabelled in take_overlaps(factors, data.design, observed):
        if unlabelled:
            texts.append(
                f"{unlabelled} cells have no label of {name}, and are taken for fixed checks"
            )
        if fixed_levels:
            texts.append(
                f"{len(fixed_levels)} level(s) of {name}, such as {fixed_levels[0]}, have a fixed "
                f"term too. Its error includes the variance of {name}, and the heritability is "
                f"lowered. If they are fixed checks, leave their labels of {name} empty"
            )
    texts += [
        f"the labels of {name} recur in each {outer}, and are taken for the same levels. If they "
        f"are different ones, nest them as {outer}:{name}, or in Python as ({outer}, {name})"
        for name, outer in reused_labels(factors, data.design, data.shape)
    ]
    return [Caution(text, loud=False) for text in texts]


def _starts(model: Model, rows: Array, given: Params, count: int, cells: int) -> Array:
    """Return the model's starts with variance ratios, and more that are scattered about the first.

    Random rows compete with a long range along them, and unreplicated varieties with a short one,
    so even a simple model may have several maxima. A large field seldom has.
    """
    layout = model.layout.without(model.scale)
    usual = jnp.concatenate([rows, jnp.full((len(rows), count), 0.25)], 1)
    more = (8 if cells <= LARGE_DENSE else 2 if cells <= 2048 else 0) if layout.size else 2
    if not more:
        return usual
    points = (2 * scattered_points(more + 1, layout.size + count)[1:] - 1).astype(working_dtype())
    shifts, exponents = np.split(points, [layout.size], 1)
    first = layout.unconstrain(rows[0])
    centre = jnp.where(layout.on_log_scale, first, jnp.clip(first, -1.5, 1.5))
    move = lambda shift: layout.pack(layout.unpack(layout.constrain(centre + 3 * shift)) | given)
    scattered = jnp.concatenate([jax.vmap(move)(shifts), 0.25 * 100**exponents], 1)
    return jnp.concatenate([usual, scattered])


@compile_estimator
def _maximize(
    model: Model,
    data: FieldStatistics,
    factors: RandomFactors,
    pilot: Params,
    given: Params,
    options: Options,
) -> Fit:
    gaussian = MixedGaussian.of_factors(data.detrended, factors, options.torus)
    problem = MixedProblem(model, gaussian, data.unit, options.restricted)
    rows = lambda: dense_starts(model, data, pilot, options.restricted)
    starts = lambda: _starts(model, rows(), given, len(factors.terms), data.size)
    estimate, effects = problem.estimate_with_effects(data.detrended, starts, options.search)
    details = [("Random factors", ", ".join(factors.names))]
    result = make_fit(
        Estimator.EXACT, details, model, data, estimate, restricted=options.restricted
    )
    exists = result.status < FIRST_ERROR.value
    effects = jax.tree.map(lambda leaf: jnp.where(exists, leaf, jnp.nan), effects)
    return dataclasses.replace(result, random=effects)
