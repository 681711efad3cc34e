"""The one optimiser loop, and Fisher scoring as an optax transformation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxlattice.fitting.walls import step_along_wall
from jaxlattice.lattice.options import as_integer
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.models.ranges import Layout
from jaxlattice.numerics.lanes import any_lane
from jaxlattice.numerics.linalg import by_precision, dot, invert_positive

# The steps that may pass without progress.
_PATIENCE = 4
# With more parameters than this, work for each of them is what takes the time and the memory.
MANY = 32
# The steps without progress that end a run of a user's optimiser on so many.
_LONG_PATIENCE = 300
_SLIDE_EVERY, _MOST_SLIDES = 6, 12


class Local(NamedTuple):
    """An objective at one point. `curvature` is a positive semidefinite stand-in for the Hessian.

    The objective is scaled like −2/n times a log-likelihood, so that n/2 times `decrement` is
    the squared distance to the minimum in standard errors, whatever the parameters' units.
    `noise` is the value's rounding error, where that is known to be more than the usual.
    """

    value: Array
    gradient: Array
    curvature: Array
    noise: Array | float = 0.0

    @property
    def decrement(self) -> Array:
        return dot(self.gradient, invert_positive(self.curvature)[0], self.gradient)

    @property
    def pinned(self) -> Array:
        """Where a Newton step is very long, as it is near the end of a range."""
        return jnp.abs(self.gradient) > 100 * jnp.diagonal(self.curvature)


Objective = Callable[[Array], Local]


class Search(NamedTuple):
    """How to minimise: by Fisher scoring with a longest step `reach`, or by a user's optimiser.

    With `retreats`, a start at which the objective is not finite is given up for nearby points.
    With `settles`, a run stops once it has nothing left to gain: on its way to the end of a range,
    or to the minimum of an earlier start.
    With `slides`, a run that the edge of the allowed region blocks goes on along that edge.
    """

    optimizer: optax.GradientTransformation | None = None
    max_iterations: int = 300
    reach: float = 2.0
    retreats: bool = False
    settles: bool = False
    slides: bool = False


def take_search(optimizer: Any, max_iterations: int | None) -> Search:
    """Check the `optimizer=` and `max_iterations=` arguments."""
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.lbfgs(), not {optimizer!r}"
        )
    if max_iterations is None:
        return Search() if optimizer is None else Search(optimizer, 10_000)
    return Search(optimizer, as_integer(max_iterations, "max_iterations", 1))


def fisher_scoring(reach: float) -> optax.GradientTransformationExtraArgs:
    """Precondition the gradient by the extra argument `curvature`, with a secant correction.

    Scoring alone converges only linearly, at a rate set by the misfit. A BFGS update learns what
    the curvature lacks of the Hessian. Each coordinate is damped by its own gradient, as in
    Coleman and Li's affine scaling, so a parameter that runs to the end of its range takes steps
    of `reach` and leaves the others their Newton steps.
    """

    def init(params: Array) -> tuple[Array, Array, Array]:
        return params, jnp.zeros_like(params), jnp.zeros((len(params), len(params)))

    def update(
        gradient: Array, state: Any, params: Array, *, curvature: Array
    ) -> tuple[Array, Any]:
        moved, turned = params - state[0], gradient - state[1]
        guess = curvature + state[2]
        pushed = dot(guess, moved)
        expected, found = dot(moved, pushed), dot(moved, turned)
        secant = guess - jnp.outer(pushed, pushed) / expected + jnp.outer(turned, turned) / found
        damping = jnp.diag(jnp.abs(gradient) / reach)
        inverses, positive = jax.vmap(invert_positive)(
            jnp.stack([secant, curvature]) + damping[None]
        )
        # A secant says little about this point after a long step, and nothing after a null one.
        trusted = positive[0] & (found > 0) & (expected > 0) & (dot(moved, curvature, moved) < 0.1)
        step = -dot(jnp.where(trusted, inverses[0], inverses[1]), gradient)
        step = step / jnp.maximum(1, jnp.abs(step).max() / (2 * reach))
        return step, (params, gradient, jnp.where(trusted, secant - curvature, 0))

    return optax.GradientTransformationExtraArgs(init, update)


class _Point(NamedTuple):
    """The last point accepted, and the step proposed from it."""

    free: Array
    value: Array
    noise: Array
    decrement: Array
    gain: Array
    step: Array
    state: Any
    local: Local


class _Loop(NamedTuple):
    point: _Point
    shrink: Array
    blocked: Array
    stalled: Array
    iteration: Array
    # The turns along a wall that are left.
    slides: Array
    # The value at the last step that counted as progress, in a run on gradients alone.
    record: Array


def _retreat(layout: Layout, free: Array, attempt: Array) -> Array:
    """Return the start itself at first, and then points where a covariance may be less singular.

    Magnitudes all shrink, or else grow, since that makes a field rougher, and all else moves to
    the middle of its range.
    """
    shift = jnp.array([0, -0.4, -0.8, -1.5, -3, 1.5, 3], free.dtype).at[attempt].get(mode="clip")
    return jnp.where(layout.magnitudes, free + shift, free / (1 + shift**2))


class Minimum(NamedTuple):
    vector: Array
    status: Array
    value: Array


class _Known(NamedTuple):
    """Where a run came to rest. The value is infinite if there may be more to gain nearby."""

    free: Array
    value: Array

    def draws(self, point: _Point, count: Any) -> Array:
        """Return whether a run at `point` is all but here, and no better."""
        gap, excess = self.free - point.free, (point.value - self.value) * count
        near = (dot(gap, point.local.curvature, gap) * count < 0.1) & (excess >= 0) & (excess < 0.1)
        # The curvature does not see a parameter at the end of its range, which may yet come back.
        far = jnp.abs(gap) > 0.3
        return near & (far.sum() <= 1) & (~far | (gap * point.step > 0)).all()


def minimize(
    objective: Objective,
    layout: Layout,
    allows: Callable[[Array], Array],
    start: Array,
    search: Search,
    count: Any,
    value: Callable[[Array], Array] | None = None,
) -> Minimum:
    """Return a local minimum among the allowed vectors; the best, if `start` has several rows.

    The search runs in unconstrained coordinates. An iteration evaluates one trial point, and
    accepts it or shortens the step, so the lanes of a batch never wait in a nested loop.
    `count` is the n of `Local`. A user's optimiser on many parameters gets only the gradient of
    the value, in reverse mode; `value` may give that value more cheaply than `objective`.
    """
    descend = functools.partial(_descend, objective, layout, allows, search, count, value)
    if start.ndim == 1 or len(start) == 1:
        return descend(start.reshape(-1), None)[0]

    def run(known: _Known | None, row: Array) -> tuple[_Known | None, Minimum]:
        found, end = descend(row, known)
        if known is not None:
            known = jax.tree.map(functools.partial(jnp.where, end.value < known.value), end, known)
        return known, found

    nothing = _Known(jnp.zeros_like(start[0]), jnp.full((), jnp.inf, start.dtype))
    # In turn: a batched loop is traced several times, and its lanes wait for the slowest.
    found = lax.scan(run, nothing if search.settles and search.optimizer is None else None, start)[
        1
    ]
    # Ties go to the first start, so that rounding does not choose between equal minima.
    best = jnp.argmax(found.value <= found.value.min() + 1e-3 / count)
    return jax.tree.map(lambda leaf: leaf[best], found)


def _descend(
    objective: Objective,
    layout: Layout,
    allows: Callable[[Array], Array],
    search: Search,
    count: Any,
    value: Callable[[Array], Array] | None,
    start: Array,
    known: _Known | None,
) -> tuple[Minimum, _Known]:
    allows, scoring = jax.jit(allows), search.optimizer is None
    lean = not scoring and len(start) > MANY
    tight = by_precision(1e-11, 1e-16)
    rounding = 16 * jnp.finfo(start.dtype).eps

    def expand(free: Array) -> tuple[Local, Array]:
        vector, pull_back = layout.linearize(free)
        value, gradient, curvature, noise = objective(vector)
        local = Local(value, pull_back(gradient), pull_back(pull_back(curvature).T), noise)
        return local, allows(vector) & jnp.isfinite(
            value + local.gradient.sum() + local.curvature.sum()
        )

    def value_fn(free: Array) -> Array:
        if not lean:
            local, valid = expand(free)
            return jnp.where(valid, local.value, jnp.inf)
        vector = layout.constrain(free)
        found = objective(vector).value if value is None else value(vector)
        return jnp.where(allows(vector) & jnp.isfinite(found), found, jnp.inf)

    def evaluate(free: Array) -> tuple[Local, Array]:
        if not lean:
            return expand(free)
        found, gradient = jax.value_and_grad(value_fn)(free)
        return Local(found, gradient, jnp.zeros((0, 0))), jnp.isfinite(found + gradient.sum())

    if search.optimizer is None:
        optimizer = fisher_scoring(search.reach)
    else:
        optimizer = optax.with_extra_args_support(search.optimizer)

    def advance(loop: _Loop) -> _Loop:
        last = loop.point
        free = last.free + loop.shrink * last.step
        begun = jnp.isfinite(last.value)
        if search.retreats:
            free = jnp.where(begun, free, _retreat(layout, free, loop.iteration))
        local, valid = evaluate(free)
        extra: dict[str, Any] = {"value": local.value, "grad": local.gradient, "value_fn": value_fn}
        step, state = optimizer.update(
            local.gradient,
            last.state,
            free,
            **({"curvature": local.curvature} if scoring else extra),
        )
        slack = rounding * (1 + jnp.abs(local.value)) + 16 * local.noise
        # Optimisers with momentum go uphill on purpose; only scoring is held to descend.
        accepted = valid & (local.value <= last.value + slack) if scoring else valid
        gain = jnp.abs(local.gradient * step).sum()
        trial = _Point(
            free,
            local.value,
            jnp.asarray(local.noise, free.dtype),
            last.decrement if lean else local.decrement,
            gain,
            step,
            state,
            local._replace(noise=jnp.zeros(())),
        )
        idle = (local.value > last.value - slack) & (trial.decrement > last.decrement / 2)
        stalled = jnp.where(idle & scoring, loop.stalled + 1, 0)
        record = loop.record
        if lean:
            progress = accepted & (local.value < record - 1e-4 / count)
            stalled = jnp.where(progress, 0, loop.stalled + 1)
            record = jnp.where(progress, local.value, record)
        if search.settles and scoring:
            # A parameter that leaves the end of its range gains little too, but more at each step.
            spent = begun & local.pinned.any() & (gain < last.gain / 2) & (gain * count < 1e-4)
            if known is not None:
                spent |= known.draws(trial, count)
            stalled = jnp.where(spent, _PATIENCE, stalled)
        return _Loop(
            jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, last),
            jnp.where(
                accepted, jnp.where(begun, jnp.minimum(1, 4 * loop.shrink), 1), loop.shrink / 4
            ),
            ~valid | (loop.blocked & (loop.shrink < 1)),
            jnp.where(accepted, stalled, loop.stalled),
            loop.iteration + 1,
            loop.slides,
            record,
        )

    def turn(point: _Point) -> Array:
        allowed = lambda free: allows(layout.constrain(free))
        step = step_along_wall(point.local.gradient, point.local.curvature, allowed, point.free)
        return step / jnp.maximum(1, jnp.abs(step).max() / (2 * search.reach))

    def advance_and_slide(before: _Loop) -> _Loop:
        loop = advance(before)
        point = loop.point
        stuck = loop.blocked & (loop.shrink < 0.02) & jnp.isfinite(point.value)
        # Finding a wall is dear, so the lanes of a batch that still run do it at the same times.
        due = stuck & (loop.slides > 0) & (loop.iteration % _SLIDE_EVERY == 0) & unfinished(before)
        step = lax.cond(any_lane(due), turn, lambda point: point.step, point)
        turns = due & (-dot(point.local.gradient, step) * count > 0.1)
        return loop._replace(
            point=point._replace(step=jnp.where(turns, step, point.step)),
            shrink=jnp.where(turns, 1, loop.shrink),
            stalled=jnp.where(turns, 0, loop.stalled),
            slides=jnp.where(due, turns * (loop.slides - 1), loop.slides),
        )

    def unfinished(loop: _Loop) -> Array:
        moving = (
            (loop.shrink > 1e-7)
            & (loop.stalled < (_LONG_PATIENCE if lean else _PATIENCE))
            & (loop.iteration <= search.max_iterations)
        )
        return moving & (loop.point.decrement > tight + loop.point.noise**2)

    free = layout.unconstrain(start)
    infinite, no, zero = jnp.full((), jnp.inf, free.dtype), jnp.asarray(False), jnp.int32(0)
    first = _Point(
        free,
        infinite,
        jnp.zeros_like(infinite),
        infinite,
        infinite,
        jnp.zeros_like(free),
        optimizer.init(free),
        Local(infinite, jnp.zeros_like(free), jnp.eye(0 if lean else len(free)), jnp.zeros(())),
    )
    body = advance_and_slide if search.slides and scoring and len(free) > 1 else advance
    end = lax.while_loop(
        unfinished, body, _Loop(first, jnp.ones(()), no, zero, zero, zero + _MOST_SLIDES, infinite)
    )
    point = end.point
    if lean:
        local = expand(point.free)[0]
        point = point._replace(
            local=local, decrement=local.decrement, noise=jnp.asarray(local.noise)
        )
    pinned = (point.local.pinned & layout.ends).any()
    # The step from a converged point is too short to need a trial, and gains several digits.
    polish = (point.decrement <= tight) & (jnp.abs(point.step).max() < 1e-3) & scoring
    # A minimum can lie on the boundary, and then that step may cross it.
    polish &= allows(layout.constrain(point.free + point.step))
    # Where rounding stops the descent, a thirtieth of a standard error is close enough.
    unconverged = ~(point.decrement <= jnp.maximum(tight, 2e-3 / count) + point.noise**2)
    status = first_failure(
        failed_if(~allows(start), Status.INVALID_PARAMETERS),
        failed_if(jnp.isinf(point.value), Status.INVALID_DENSITY),
        failed_if(unconverged & (end.blocked | pinned), Status.BOUNDARY),
        failed_if(unconverged, Status.NOT_CONVERGED),
    )
    vector = layout.constrain(point.free + jnp.where(polish, point.step, 0))
    pulls = point.local.gradient**2 / jnp.diagonal(point.local.curvature)
    others_rest = (point.local.pinned | (pulls * count < 1e-7)).all()
    at_rest = (status == 0) | (pinned & others_rest & ~end.blocked & (point.gain * count < 1e-4))
    known = _Known(point.free, jnp.where(at_rest, point.value, jnp.inf))
    return Minimum(vector, status, point.value), known
