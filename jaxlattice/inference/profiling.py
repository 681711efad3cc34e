"""From a fit of a Gaussian likelihood to its profiles."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.exact_plans import ExactPlan
from jaxlattice.gaussian.interface import Gaussian
from jaxlattice.gaussian.plans import VecchiaPlan
from jaxlattice.gaussian.problem import GaussianProblem
from jaxlattice.gaussian.profiles import Profiler, Profiles, follow_profiles
from jaxlattice.gaussian.trend_mixture import TrendMixture, mixture_along
from jaxlattice.inference.profile_likelihood import Curves, ProfileLikelihood
from jaxlattice.lattice.options import normal_quantile
from jaxlattice.lattice.status import FIRST_ERROR, Status, failed_if, first_failure
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Nested
from jaxlattice.models.torus import likelihood_tori
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot
from jaxlattice.numerics.tracing import is_traced, with_first_derivative, without_gradient
from jaxlattice.optimize.curves import NOTABLE, Curve, Ending
from jaxlattice.optimize.derivative import solve_implicitly
from jaxlattice.statistics.interface import FieldStatistics
from jaxlattice.trends.least_squares import Detrended

Plan = ExactPlan | VecchiaPlan

_STATUSES = {
    Ending.SHORT_TORUS: Status.LONG_RANGE,
    Ending.ROUNDING: Status.SINGULAR,
    Ending.NOT_CONVERGED: Status.NOT_CONVERGED,
}


class Request(NamedTuple):
    """Which likelihood to profile, in which parameters, and for which terms: all or none."""

    restricted: bool
    names: tuple[str, ...]
    trend_names: tuple[str, ...]


def profile_from(
    model: Model, data: FieldStatistics, plan: Plan, start: Nested, status: Array, request: Request
) -> ProfileLikelihood:
    """Profile the likelihood that a fit has used. `start` and `status` are that fit's."""
    is_exact = isinstance(plan, ExactPlan)
    seen = data.flattened() if isinstance(plan, VecchiaPlan) and plan.is_padded else data
    run = lambda plan: _profile(model, seen, plan, lax.stop_gradient(start), status, request)
    found = run(plan)
    if is_traced(found.status) or found.status != Status.LONG_RANGE:
        return found
    # The intervals reach further than the estimate, so they may need the next torus.
    tori = likelihood_tori(model.family, data.shape, is_exact)
    larger = next((torus for torus in tori if math.prod(torus) > math.prod(plan.torus)), None)
    return found if larger is None else run(plan.on_torus(larger))


def _runs_long(model: Model, data: FieldStatistics, plan: Plan, *_: object) -> bool:
    return isinstance(plan, VecchiaPlan) and plan.is_heavy


@local_jit(static_argnums=5, runs_long=_runs_long)
def _profile(
    model: Model, data: FieldStatistics, plan: Plan, start: Nested, status: Array, request: Request
) -> ProfileLikelihood:
    gaussian, detrended, boxed = plan.prepare(data.detrended), data.detrended, model.layout.boxed()
    profiler = Profiler(
        GaussianProblem(model, gaussian, data.unit, request.restricted), model.layout
    )
    layout = Layout(tuple(item for item in boxed.items if item[0] in request.names))
    entries = np.flatnonzero(np.isin(boxed.labels, layout.labels))
    quantities = np.r_[entries, [boxed.size] * bool(request.trend_names)].astype(int)
    found = without_gradient(lambda: follow_profiles(profiler, boxed.pack(start), quantities))
    estimate = _with_derivatives(profiler, found)
    best = profiler.evaluate(estimate)

    sides = jax.tree.map(lambda leaf: leaf[: len(entries)], found.sides)
    of_spread, mixture, coefficients = None, None, jnp.zeros(0)
    if request.trend_names:
        of_spread = jax.tree.map(lambda leaf: leaf[-1], found.sides)
        mixture = without_gradient(lambda: mixture_along(profiler, of_spread, detrended))
        shift = dot(detrended.to_coefficients(), best.found.regression.shift)
        coefficients = detrended.coefficients + shift
    deviances, mixture = with_first_derivative(
        (sides.deviances, mixture),
        "a profile's intervals",
        functools.partial(_evaluate_again, request.restricted, entries),
        *(model, gaussian, detrended, sides, of_spread),
    )

    # The knots stay where they are as the estimate moves.
    centres = boxed.unconstrain(estimate)[entries]
    drift = jnp.outer(centres - lax.stop_gradient(centres), jnp.array([1, -1]))[..., None]
    distances = sides.distances + jnp.where(sides.distances > 0, drift, 0)
    limits = _limits(layout, lax.stop_gradient(centres), sides)
    curves = Curves(centres, distances, deviances, sides.ending, limits)

    error = jnp.where(status >= FIRST_ERROR.value, status, 0)
    exists = (error == 0) & jnp.isfinite(best.guarded.value)
    or_nan = lambda leaf: jnp.where(exists, leaf, jnp.nan) if leaf.dtype.kind == "f" else leaf
    kind = "exact" if isinstance(plan, ExactPlan) else "Vecchia"
    return ProfileLikelihood(
        model,
        model.layout.nest(model.layout.unpack(or_nan(estimate))),
        or_nan(coefficients),
        first_failure(error, failed_if(~exists, Status.SINGULAR), _status(found.sides, status)),
        jax.tree.map(or_nan, curves),
        jax.tree.map(or_nan, mixture),
        method=f"Profile of the {'restricted ' * request.restricted}likelihood ({kind})",
        trend_names=request.trend_names,
        profiled=layout,
    )


def _evaluate_again(
    restricted: bool,
    entries: np.ndarray,
    model: Model,
    gaussian: Gaussian,
    data: Detrended,
    sides: Curve,
    of_spread: Curve | None,
) -> tuple[Array, TrendMixture | None]:
    """Return the knots' deviances and the trend's mixture as differentiable functions."""
    problem = GaussianProblem(model, gaussian, data.unit, restricted)
    boxed, own = Profiler(problem, model.layout.boxed()), Profiler(problem, model.layout)
    value = jax.checkpoint(lambda knot: boxed.evaluate(boxed.corrected(*knot)).local.value)
    held = jnp.broadcast_to(jnp.asarray(entries)[:, None, None], sides.deviances.shape)
    # Nothing is held at the first knot, but the gradient is zero there.
    values = lax.map(value, (lax.collapse(sides.points, 0, 3), held.ravel())).reshape(held.shape)
    mixture = of_spread and mixture_along(own, of_spread, data, corrects=True)
    return (values - values[..., :1]) * gaussian.count, mixture


def _with_derivatives(profiler: Profiler, found: Profiles) -> Array:
    """Return the estimate, with its implicit derivatives. On a plateau it is held still."""

    def equations(vector: Array) -> Array:
        gradient = profiler.evaluate(vector).local.gradient
        return jnp.where(found.is_regular, gradient, vector - found.estimate)

    return solve_implicitly(equations, lambda: found[:2])[0]


def _limits(layout: Layout, centres: Array, sides: Curve) -> Array:
    """Return the ends of the ranges, or where a curve has met the edge of the valid values."""
    ends = np.reshape([(r.lower, r.upper) for _, r in layout.items for _ in range(r.size)], (-1, 2))
    free = centres[:, None] + jnp.array([[-1, 1]]) * sides.obstacle
    edges = jax.vmap(layout.constrain, 1, 1)(free) if layout.size else free
    return jnp.where(sides.ending == Ending.INVALID.value, edges, ends.astype(free.dtype))


def _status(sides: Curve, of_fit: Array) -> Array:
    """Return why an end of a 95% interval is in doubt."""
    is_short = sides.deviances[..., -1] < normal_quantile(0.95) ** 2
    stops = lambda ending: (is_short & (sides.ending == ending.value)).any()
    return first_failure(
        *(failed_if(stops(ending), status) for ending, status in _STATUSES.items()),
        # A profile that falls below its start has found a higher maximum.
        failed_if(sides.deviances.min() < -NOTABLE, Status.NOT_CONVERGED),
        failed_if(of_fit == Status.APPROXIMATE.value, Status.APPROXIMATE),
    )


class DeferredProfile:
    """A fit's profile, computed when it is first wanted. Until then this keeps the data."""

    def __init__(self, source: Callable[[], ProfileLikelihood] | ProfileLikelihood) -> None:
        self._source, self._is_double = source, bool(jax.config.read("jax_enable_x64"))

    def __call__(self) -> ProfileLikelihood:
        if isinstance(self._source, ProfileLikelihood):
            return self._source
        # A field in tiles is fitted in float64 whatever the caller's precision is.
        with jax.enable_x64(self._is_double):
            self._source = found = jax.device_get(self._source())
        return found

    def __reduce__(self) -> tuple[type, tuple[ProfileLikelihood]]:
        return DeferredProfile, (self(),)
