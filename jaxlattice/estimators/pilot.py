"""A quick, rough fit that starts a likelihood's search and chooses its neighbours."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlattice.lattice.lags import longest_lags
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.status import Status
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.optimize.loop import Search, minimize, take_search
from jaxlattice.optimize.penalty import penalized
from jaxlattice.quasi_likelihood.problem import short_lag_problem, short_shape
from jaxlattice.quasi_likelihood.start import given_values, whittle_starts
from jaxlattice.spectral.pairs import PairSums
from jaxlattice.statistics.interface import FieldStatistics


def pilot_fit(model: Model, data: FieldStatistics, initial: Params) -> Params:
    """Return all parameters but the scale, by debiased Whittle on the short lags alone.

    Values that are given start that search. If they leave nothing open, they are the result.
    """
    is_open = model.layout.without(model.scale, *initial).size > 0
    products = data.lagged_products(_short_lags(model, data.shape)) if is_open else None
    search = take_search(model, data.sample.values.shape, None, 25)
    search = search._replace(follows_constraints=model.family.has_constraints)
    if data.can_flatten and not model.family.starts_from_field:
        data = data.flattened()
    return _pilot_fit(*lax.stop_gradient((model, data, initial, products)), search)


def _short_lags(model: Model, shape: Shape) -> Lag:
    # A season has to show a few times.
    seasons = 3 * np.abs([(0,) * model.ndim, *model.family.lags()]).max(0)
    return longest_lags(tuple(np.clip(seasons, short_shape(shape), shape).tolist()))


@local_jit(static_argnums=4)
def _pilot_fit(
    model: Model,
    data: FieldStatistics,
    initial: Params,
    products: PairSums | None,
    search: Search,
) -> Params:
    layout, values = model.layout.without(model.scale), data.sample.values
    given = given_values(model, initial, values * data.unit)
    if not layout.without(*given).size:
        return {name: given[name] for name in layout.ranges}
    assert products is not None
    covariances, correlation = products.sums / data.nobs, products.pairs / data.nobs
    problem = short_lag_problem(
        model, covariances, correlation, data.unit, data.design.has_constant
    )
    sampled, power = problem
    starts = whittle_starts(sampled, power, values, given, problem)
    objective = lambda at: penalized(sampled.objective(at, power), sampled, at, data.nobs)
    found = minimize(objective, layout, sampled.allows, starts, search, 100)
    # A point on the boundary is no place to descend from.
    usable = found.status <= Status.NOT_CONVERGED.value
    return layout.unpack(jnp.where(usable, found.vector, starts[0]))
