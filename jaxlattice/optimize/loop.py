"""The one optimiser loop.

It runs in unconstrained coordinates. An iteration evaluates one trial point, and accepts it or
shortens the step, so the lanes of a batch never wait in a nested loop.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.models.layout import Layout
from jaxlattice.numerics.lanes import any_lane
from jaxlattice.numerics.linalg import dot, invert_positive, least_pivot
from jaxlattice.numerics.precision import by_precision
from jaxlattice.optimize.constraints import step_along_constraint
from jaxlattice.optimize.scoring import (
    MANY,
    LocalQuadratic,
    Objective,
    on_log_scale,
    scoring_with_reach,
    takes_curvature,
)
from jaxlattice.optimize.search import Search, propose

# The steps that may pass without progress, and those of a user's optimiser on many parameters.
_PATIENCE, _LONG_PATIENCE = 4, 300
_SLIDE_EVERY, _MOST_SLIDES = 6, 12
# A gain in the deviance that is not worth another step.
_NEGLIGIBLE = 1e-4


class Minimum(NamedTuple):
    vector: Array
    status: Array
    # The objective at the last point, in the unconstrained coordinates.
    local: LocalQuadratic

    @property
    def value(self) -> Array:
        return self.local.value


class _Point(NamedTuple):
    """The last point accepted, and the step proposed from it."""

    free: Array
    value: Array
    noise: Array
    decrement: Array
    gain: Array
    step: Array
    state: optax.OptState
    local: LocalQuadratic


class _Loop(NamedTuple):
    point: _Point
    shrink: Array
    blocked: Array
    stalled: Array
    iteration: Array
    # The steps along a constraint that are left.
    slides: Array
    # The value at the last step that counted as progress, in a run on gradients alone.
    record: Array


class Endpoint(NamedTuple):
    """Where a run ended. The value is infinite if there may be more to gain nearby."""

    free: Array
    value: Array

    def is_reached_by(self, point: _Point, count: int | Array) -> Array:
        """Return whether a run at `point` has almost reached this one, and is no better."""
        gap, excess = self.free - point.free, (point.value - self.value) * count
        near = (dot(gap, point.local.curvature, gap) * count < 0.1) & (excess >= 0) & (excess < 0.1)
        # The curvature does not see a parameter at the end of its range, which may yet come back.
        far = jnp.abs(gap) > 0.3
        return near & (far.sum() <= 1) & (~far | (gap * point.step > 0)).all()


def _repaired_start(layout: Layout, free: Array, attempt: Array) -> Array:
    """Return the start itself at first, and then points where a covariance may be less singular.

    Magnitudes all shrink, or else grow, since that makes a field rougher, and all else moves to
    the middle of its range.
    """
    shift = jnp.array([0, -0.4, -0.8, -1.5, -3, 1.5, 3], free.dtype).at[attempt].get(mode="clip")
    return jnp.where(layout.on_log_scale, free + shift, free / (1 + shift**2))


class Descent:
    """Runs on one objective. The arguments are those of `minimize`."""

    def __init__(
        self,
        objective: Objective,
        layout: Layout,
        allows: Callable[[Array], Array],
        search: Search,
        count: int | Array,
        value: Callable[[Array], Array] | None,
    ) -> None:
        self.objective, self.layout, self.allows = objective, layout, allows
        self.search, self.count = search, count
        self.value = value or (lambda vector: objective(vector).value)
        self.scoring = search.optimizer is None
        self.stops_early = search.stops_early and self.scoring
        self.nuggets = search.nuggets if self.scoring else ()
        self.optimizer = search.optimizer or scoring_with_reach(search.reach)
        self.has_curvature = self.scoring or takes_curvature(
            jax.eval_shape(self.optimizer.init, jnp.zeros(layout.size))
        )
        # With many parameters the curvature is expensive, so it is left out unless it is used.
        self.gradients_only = not self.has_curvature and layout.size > MANY
        self.tolerance: Array | float = by_precision(1e-11, 1e-16)
        if search.enough:
            self.tolerance += 2 * search.enough / count

    def run(self, start: Array, earlier: Endpoint | None = None) -> tuple[Minimum, Endpoint]:
        """Descend from `start`, but no further than to where an `earlier` run ended."""
        slides = self.search.follows_constraints and self.scoring and len(start) > 1

        def iterate(before: _Loop) -> _Loop:
            loop = self._advance(before, earlier)
            return self._slide(loop, self._unfinished(before)) if slides else loop

        return self._finish(start, lax.while_loop(self._unfinished, iterate, self._begin(start)))

    def _begin(self, start: Array) -> _Loop:
        free = self.layout.unconstrain(start)
        infinite, zeros = jnp.full((), jnp.inf, free.dtype), jnp.zeros_like(free)
        point = _Point(
            free,
            value=infinite,
            noise=jnp.zeros_like(infinite),
            decrement=infinite,
            gain=infinite,
            step=zeros,
            state=self.optimizer.init(free),
            local=LocalQuadratic(
                infinite, zeros, jnp.eye(0 if self.gradients_only else len(free)), jnp.zeros(())
            ),
        )
        return _Loop(
            point,
            shrink=jnp.ones(()),
            blocked=jnp.asarray(False),
            stalled=jnp.int32(0),
            iteration=jnp.int32(0),
            slides=jnp.int32(_MOST_SLIDES),
            record=infinite,
        )

    def _unfinished(self, loop: _Loop) -> Array:
        return (
            (loop.shrink > 1e-7)
            & (loop.stalled < (_LONG_PATIENCE if self.gradients_only else _PATIENCE))
            & (loop.iteration <= self.search.max_iterations)
            & ~jnp.isnan(loop.point.free).any()
            & (jnp.isfinite(loop.point.value) | (loop.iteration == 0) | self.search.repairs_start)
            & (loop.point.decrement > self.tolerance + loop.point.noise**2)
        )

    def _expand(self, free: Array) -> tuple[LocalQuadratic, Array]:
        """Return the objective in the unconstrained coordinates, and whether it is valid there."""
        vector, pull_back = self.layout.linearize(free)
        value, gradient, curvature, noise = self.objective(vector)
        local = LocalQuadratic(value, pull_back(gradient), pull_back(pull_back(curvature).T), noise)
        finite = jnp.isfinite(value + local.gradient.sum() + local.curvature.sum())
        return local, self.allows(vector) & finite

    def _value_or_infinity(self, free: Array) -> Array:
        if not self.gradients_only:
            local, valid = self._expand(free)
            return jnp.where(valid, local.value, jnp.inf)
        vector = self.layout.constrain(free)
        value = self.value(vector)
        return jnp.where(self.allows(vector) & jnp.isfinite(value), value, jnp.inf)

    def _try(self, free: Array, last: _Point) -> tuple[_Point, Array]:
        """Return a trial point with the step that follows it, and whether it is valid."""
        if self.gradients_only:
            value, gradient = jax.value_and_grad(self._value_or_infinity)(free)
            local = LocalQuadratic(value, gradient, jnp.zeros((0, 0)))
            valid = jnp.isfinite(value + gradient.sum())
        else:
            local, valid = self._expand(free)
        step, state = propose(
            self.optimizer, last.state, free, local, self._value_or_infinity, self.nuggets
        )
        point = _Point(
            free,
            value=local.value,
            noise=jnp.asarray(local.noise, free.dtype),
            decrement=last.decrement if self.gradients_only else local.decrement,
            gain=jnp.abs(local.gradient * on_log_scale(step, self.nuggets)).sum(),
            step=step,
            state=state,
            local=local._replace(noise=jnp.zeros(())),
        )
        return point, valid

    def _advance(self, loop: _Loop, earlier: Endpoint | None) -> _Loop:
        last, record = loop.point, loop.record
        free = optax.apply_updates(last.free, on_log_scale(loop.shrink * last.step, self.nuggets))
        begun = jnp.isfinite(last.value)
        if self.search.repairs_start:
            free = jnp.where(begun, free, _repaired_start(self.layout, free, loop.iteration))
        trial, valid = self._try(free, last)
        slack = 16 * (jnp.finfo(free.dtype).eps * (1 + jnp.abs(trial.value)) + trial.noise)
        accepted = valid & self._descends(trial, last, slack)
        if self.gradients_only:
            progress = accepted & (trial.value < record - _NEGLIGIBLE / self.count)
            idle, record = ~progress, jnp.where(progress, trial.value, record)
        else:
            idle = (trial.value > last.value - slack) & (trial.decrement > last.decrement / 2)
            idle &= self.scoring
        stalled = jnp.where(idle, loop.stalled + 1, 0)
        if self.stops_early:
            stalled = jnp.where(self._has_nothing_to_gain(trial, last, earlier), _PATIENCE, stalled)
        longer = jnp.where(begun, jnp.minimum(1, 4 * loop.shrink), 1)
        return loop._replace(
            point=jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, last),
            shrink=jnp.where(accepted, longer, loop.shrink / 4),
            blocked=~valid | (loop.blocked & (loop.shrink < 1)),
            stalled=jnp.where(accepted, stalled, loop.stalled),
            iteration=loop.iteration + 1,
            record=record,
        )

    def _descends(self, trial: _Point, last: _Point, slack: Array) -> Array | bool:
        """Return whether a step is no higher, or need not be: momentum goes uphill on purpose."""
        if not self.has_curvature:
            return True
        is_lower = trial.value <= last.value + slack
        return is_lower if self.scoring else is_lower | (dot(last.local.gradient, last.step) >= 0)

    def _has_nothing_to_gain(self, trial: _Point, last: _Point, earlier: Endpoint | None) -> Array:
        """Return whether there is nothing left to gain from the trial point."""
        # A parameter that leaves the end of its range gains little too, but more at each step.
        dwindles = (trial.gain < last.gain / 2) & (trial.gain * self.count < _NEGLIGIBLE)
        exhausted = jnp.isfinite(last.value) & trial.local.pinned.any() & dwindles
        if self.search.on_plateau:
            exhausted = jnp.isfinite(last.value) & self._recedes(trial, last)
        return (
            exhausted if earlier is None else exhausted | earlier.is_reached_by(trial, self.count)
        )

    def _recedes(self, trial: _Point, last: _Point) -> Array:
        """Return whether long steps gain next to nothing, and lead further out on a plateau.

        The information falls on the way out, and rises on the way back, when much may be gained.
        """

        def variances(point: _Point) -> Array:
            curvature = point.local.curvature
            ridge = 4 * least_pivot() * jnp.diag(jnp.diagonal(curvature))
            return jnp.diagonal(invert_positive(curvature + ridge)[0])

        is_long = jnp.abs(trial.step) > 0.1
        comes_back = is_long & (variances(trial) < 0.95 * variances(last))
        # Along a ridge the entries of a step cancel, so their gains keep their signs.
        gain = -dot(trial.local.gradient, trial.step) * self.count
        return (gain < self.search.on_plateau) & is_long.any() & ~comes_back.any()

    def _slide(self, loop: _Loop, running: Array) -> _Loop:
        """Turn the step along the constraint that blocks it."""

        def turn(point: _Point) -> Array:
            allowed = lambda free: self.allows(self.layout.constrain(free))
            step = step_along_constraint(
                point.local.gradient, point.local.curvature, allowed, point.free
            )
            return step / jnp.maximum(1, jnp.abs(step).max() / (2 * self.search.reach))

        point = loop.point
        stuck = loop.blocked & (loop.shrink < 0.02) & jnp.isfinite(point.value)
        # Locating the active constraint is expensive, so the lanes of a batch do it together.
        due = stuck & (loop.slides > 0) & (loop.iteration % _SLIDE_EVERY == 0) & running
        step = lax.cond(any_lane(due), turn, lambda point: point.step, point)
        turns = due & (-dot(point.local.gradient, step) * self.count > 0.1)
        return loop._replace(
            point=point._replace(step=jnp.where(turns, step, point.step)),
            shrink=jnp.where(turns, 1, loop.shrink),
            stalled=jnp.where(turns, 0, loop.stalled),
            slides=jnp.where(due, turns * (loop.slides - 1), loop.slides),
        )

    def _finish(self, start: Array, end: _Loop) -> tuple[Minimum, Endpoint]:
        layout, count, point = self.layout, self.count, end.point
        local, decrement, noise = point.local, point.decrement, point.noise
        if self.gradients_only:
            local = self._expand(point.free)[0]
            decrement, noise = local.decrement, jnp.asarray(local.noise)
        pinned = (local.pinned & layout.has_boundary).any()
        # Where rounding stops the descent, a thirtieth of a standard error is close enough.
        unconverged = ~(decrement <= jnp.maximum(self.tolerance, 2e-3 / count) + noise**2)
        status = first_failure(
            failed_if(~self.allows(start), Status.INVALID_PARAMETERS),
            failed_if(jnp.isinf(point.value), Status.INVALID_DENSITY),
            failed_if(unconverged & (end.blocked | pinned), Status.BOUNDARY),
            failed_if(unconverged, Status.NOT_CONVERGED),
        )
        # The step from a converged point is too short to need a trial, and gains several digits.
        polish = (decrement <= self.tolerance) & (jnp.abs(point.step).max() < 1e-3) & self.scoring
        if any(self.nuggets):
            # So is that of a run which stopped early, with its nugget on the way to zero.
            is_short = local.pinned | (jnp.abs(point.step) < 1e-2)
            polish |= pinned & (point.gain * count < _NEGLIGIBLE) & is_short.all()
        # A minimum can lie on the boundary, and then that step may cross it.
        polished = optax.apply_updates(point.free, on_log_scale(point.step, self.nuggets))
        polish &= self.allows(layout.constrain(polished))
        vector = layout.constrain(jnp.where(polish, polished, point.free))
        pulls = local.gradient**2 / jnp.diagonal(local.curvature)
        others_converged = (local.pinned | (pulls * count < 1e-7)).all()
        at_end = pinned & others_converged & ~end.blocked & (point.gain * count < _NEGLIGIBLE)
        endpoint = Endpoint(point.free, jnp.where((status == 0) | at_end, point.value, jnp.inf))
        return Minimum(vector, status, local._replace(value=point.value, noise=noise)), endpoint


def minimize(
    objective: Objective,
    layout: Layout,
    allows: Callable[[Array], Array],
    start: Array,
    search: Search,
    count: int | Array,
    value: Callable[[Array], Array] | None = None,
) -> Minimum:
    """Return a local minimum among the allowed vectors; the best, if `start` has several rows.

    `count` is the n of `LocalQuadratic`. A user's optimiser on many parameters gets only the
    value's gradient, in reverse mode. `value` may give that more cheaply than `objective`.
    """
    descent = Descent(objective, layout, jax.jit(allows), search, count, value)
    if start.ndim == 1 or len(start) == 1:
        return descent.run(start.reshape(-1))[0]

    def run(lowest: Endpoint | None, row: Array) -> tuple[Endpoint | None, Minimum]:
        found, endpoint = descent.run(row, lowest)
        if lowest is None:
            return None, found
        lower = functools.partial(jnp.where, endpoint.value < lowest.value)
        return jax.tree.map(lower, endpoint, lowest), found

    nowhere = Endpoint(jnp.zeros_like(start[0]), jnp.full((), jnp.inf, start.dtype))
    # In turn: a batched loop is traced several times, and its lanes wait for the slowest.
    _, found = lax.scan(run, nowhere if descent.stops_early else None, start)
    # Ties go to the first start, so that rounding does not choose between equal minima.
    best = jnp.argmax(found.value <= found.value.min() + 1e-3 / count)
    return jax.tree.map(lambda leaf: leaf[best], found)
