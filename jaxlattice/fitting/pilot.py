"""A quick, rough fit that starts a likelihood's search and chooses its neighbours."""

import jax.numpy as jnp
import numpy as np

from jaxlattice.fitting.optimize import Search, minimize
from jaxlattice.fitting.start import given_values, whittle_starts
from jaxlattice.fitting.whittle_problem import short_lag_problem, short_shape
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.lags import longest_lags
from jaxlattice.lattice.status import Status
from jaxlattice.lattice.trends import Design, detrend
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.tracing import quick_jit
from jaxlattice.spectral.expectation import window_correlation


@quick_jit()
def pilot_fit(model: Model, field: Field, design: Design, initial: Params) -> Params:
    """Return all parameters but the scale, by debiased Whittle on the short lags alone.

    Values that are given start that search. If they leave nothing open, they are the result.
    """
    data, layout = detrend(field, design), model.layout.without(model.scale)
    given = given_values(model, initial, data.values * field.unit)
    if not layout.without(*given).size:
        return {name: given[name] for name in layout.ranges}
    # A season has to show a few times.
    seasons = 3 * np.abs([(0,) * model.ndim, *model.family.lags()]).max(0)
    short = tuple(np.clip(seasons, short_shape(field.shape), field.shape).tolist())
    correlation = window_correlation(field.window, field.shape, longest_lags(short))
    problem = short_lag_problem(
        model, data.values, field.window, correlation, field.unit, design.has_constant
    )
    sampled, power = problem
    starts = whittle_starts(sampled, power, data.values, given, problem)
    objective = lambda vector: sampled.objective(vector, power)
    search = Search(max_iterations=25, slides=model.family.has_walls)
    found = minimize(objective, layout, sampled.allows, starts, search, 100)
    # A point on the boundary is no place to descend from.
    usable = found.status <= Status.NOT_CONVERGED.value
    return layout.unpack(jnp.where(usable, found.vector, starts[0]))
