"""A quick, rough fit that starts a likelihood's search and chooses its neighbours."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.lattice.status import Status
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.optimize.loop import minimize
from jaxlattice.optimize.penalty import penalized
from jaxlattice.optimize.search import Search, take_search
from jaxlattice.quasi_likelihood.joint.start import joint_start, short_lag_matrices
from jaxlattice.quasi_likelihood.objective import SampledModel
from jaxlattice.quasi_likelihood.problem import short_lag_problem, short_lags
from jaxlattice.quasi_likelihood.start import given_values, whittle_starts
from jaxlattice.spectral.pairs import PairSums
from jaxlattice.statistics.interface import FieldStatistics


def pilot_fit(model: Model, data: FieldStatistics, initial: Params) -> Params:
    """Return all parameters but the scale, by debiased Whittle on the short lags alone.

    Values that are given start that search. If they leave nothing open, they are the result.
    """
    search = take_search(model, data.sample.values.shape, None, 25)
    search = search._replace(follows_constraints=model.family.has_constraints)
    if model.variables:
        return _joint_pilot(*lax.stop_gradient((model, data, initial)), search)
    is_open = model.layout.without(model.scale, *initial).size > 0
    products = data.lagged_products(short_lags(model, data.shape)) if is_open else None
    if data.can_flatten and not model.family.starts_from_field:
        data = data.flattened()
    return _pilot_fit(*lax.stop_gradient((model, data, initial, products)), search)


@local_jit(static_argnums=3)
def _joint_pilot(model: Model, data: FieldStatistics, initial: Params, search: Search) -> Params:
    layout = model.layout.without(model.scale)
    if not layout.without(*initial).size:
        return {name: initial[name] for name in layout.ranges}
    sampled, power = short_lag_matrices(model, data.detrended, short_lags(model, data.shape))
    start = joint_start(sampled, power, data.detrended, initial)
    return _descend(sampled, power, start[None], data, search)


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
    return _descend(sampled, power, starts, data, search)


def _descend(
    sampled: SampledModel, power: Array, starts: Array, data: FieldStatistics, search: Search
) -> Params:
    layout = sampled.layout
    objective = lambda at: penalized(sampled.objective(at, power), sampled, at, data.nobs)
    found = minimize(objective, layout, sampled.allows, starts, search, 100)
    # A point on the boundary is no place to descend from.
    usable = found.status <= Status.NOT_CONVERGED.value
    return layout.unpack(jnp.where(usable, found.vector, starts[0]))
