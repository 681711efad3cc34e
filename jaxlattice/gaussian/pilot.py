"""A quick, rough fit that starts a likelihood's search and chooses its neighbours."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlattice.lattice.field import Field
from jaxlattice.lattice.lags import longest_lags
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.status import Status
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.optimize.loop import Search
from jaxlattice.optimize.minimize import minimize, take_search
from jaxlattice.optimize.penalty import penalized
from jaxlattice.quasi_likelihood.problem import short_covariances, short_lag_problem, short_shape
from jaxlattice.quasi_likelihood.start import given_values, whittle_starts
from jaxlattice.spectral.expectation import window_correlation
from jaxlattice.tiles.first_pass import AnyField, TileStatistics, detrended
from jaxlattice.tiles.pairs import PairSums, sum_over_pairs
from jaxlattice.trends.design import Design


def pilot_fit(model: Model, field: AnyField, design: Design, initial: Params) -> Params:
    """Return all parameters but the scale, by debiased Whittle on the short lags alone.

    Values that are given start that search. If they leave nothing open, they are the result.
    """
    sums = None
    if isinstance(field, TileStatistics) and model.layout.without(model.scale, *initial).size:
        sums = sum_over_pairs(field, _short_lags(model, field.shape))
    search = take_search(model, field, None, 25)._replace(slides=model.family.has_walls)
    return _pilot_fit(*lax.stop_gradient((model, field, design, initial)), sums, search)


def _short_lags(model: Model, shape: Shape) -> Lag:
    # A season has to show a few times.
    seasons = 3 * np.abs([(0,) * model.ndim, *model.family.lags()]).max(0)
    return longest_lags(tuple(np.clip(seasons, short_shape(shape), shape).tolist()))


@local_jit(static_argnums=5)
def _pilot_fit(
    model: Model,
    field: AnyField,
    design: Design,
    initial: Params,
    sums: PairSums | None,
    search: Search,
) -> Params:
    data, layout = detrended(field, design), model.layout.without(model.scale)
    values = data.sample.values
    given = given_values(model, initial, values * field.unit)
    if not layout.without(*given).size:
        return {name: given[name] for name in layout.ranges}
    if isinstance(field, Field):
        lags = _short_lags(model, field.shape)
        covariances = short_covariances(values, field.window, lags)
        correlation = window_correlation(field.window, field.shape, lags)
    else:
        assert sums is not None
        covariances, correlation = sums.sums / field.nobs, sums.pairs / field.nobs
    problem = short_lag_problem(model, covariances, correlation, field.unit, design.has_constant)
    sampled, power = problem
    starts = whittle_starts(sampled, power, values, given, problem)
    objective = lambda at: penalized(sampled.objective(at, power), sampled, at, data.nobs)
    found = minimize(objective, layout, sampled.allows, starts, search, 100)
    # A point on the boundary is no place to descend from.
    usable = found.status <= Status.NOT_CONVERGED.value
    return layout.unpack(jnp.where(usable, found.vector, starts[0]))
