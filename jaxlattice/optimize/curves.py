"""Following a profile outwards from its minimum, with one short run of the loop at each knot."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.numerics.linalg import dot, invert_positive, safe_sqrt

# The root of the deviance that a curve reaches. It is a little more than a 99.9% interval needs.
HIGHEST_ROOT = 3.3
# Each knot aims at a root, and will do if it lands between two others. The window is narrow where
# a 95% interval ends, so that interpolation adds next to nothing there.
_AIMS, _LEAST, _MOST = np.array(
    [(1.0, 0.6, 1.45), (1.96, 1.84, 2.08), (2.65, 2.3, 2.95), (3.5, HIGHEST_ROOT, 4.6)]
).T
_KNOTS = 16
# A trial outside the valid region is free, and counts as one failure. Any other counts as three.
_MOST_FAILURES = 8
# In unconstrained coordinates: the longest steps, and the widest plateau that a minimum may lie on.
_FIRST_STEP, _LONGEST_STEP, _WIDEST_PLATEAU = 2.0, 4.0, 11.0
# The change of the deviance, over a step of at least one, below which it has levelled off.
_LEVEL = 0.02
# The usual rounding error of the deviance beyond which a point is not used.
MOST_ROUNDING = 0.1
# A change of the deviance that rounding and a search's tolerance do not explain.
NOTABLE = 0.5


class Ending(enum.IntEnum):
    """Why a curve ends where it does. Checkpoints store these numbers."""

    HIGH_ENOUGH = 0
    LEVELS_OFF = 1
    INVALID = 2
    ROUNDING = 3
    SHORT_TORUS = 4
    NOT_CONVERGED = 5
    TURNS = 6


class Knot(NamedTuple):
    """The least deviance with one quantity held, less that at the minimum, and where it is reached.

    `curvature` is that of the deviance in the parameters that were free. `failure` is zero, or the
    `Ending` that says why there is no such point.
    """

    point: Array
    deviance: Array
    curvature: Array
    failure: Array


class Curve(NamedTuple):
    """One side of a profile. The first knot is the minimum, and the last is repeated as padding.

    The deviances are those at `points`, and searches start from between the `anchors`. `obstacle`
    is the distance at which a trial last failed.
    """

    distances: Array
    deviances: Array
    points: Array
    anchors: Array
    ending: Array
    obstacle: Array


class _March(NamedTuple):
    curve: Curve
    last: Array
    # The longest step from a knot. It shrinks after a failure.
    reach: Array
    failures: Array


def follow(
    knot_at: Callable[[Array, Array], Knot], origin: Array, tangent: Array, error: Array
) -> Curve:
    """Place knots along a profile until its root is high enough, or it cannot be followed.

    Args:
        knot_at: takes a distance from the minimum, and a point from which to search there.
        origin: the minimum, in unconstrained coordinates.
        tangent: how the point moves with the distance at first.
        error: the distance at which the deviance should have risen by one.
    """

    def advance(march: _March) -> _March:
        curve = march.curve
        piece, step, _ = _next_trial(march, error)
        # Past the last knot, the path goes on as it came.
        first = jnp.clip(piece, 0, march.last - 1)
        width = curve.distances[first + 1] - curve.distances[first]
        secant = (curve.anchors[first + 1] - curve.anchors[first]) / jnp.where(width > 0, width, 1)
        slope = jnp.where(march.last > 0, secant, tangent)
        step = jnp.minimum(step, _LONGEST_STEP / jnp.abs(slope).max())
        distance, start = curve.distances[piece] + step, curve.anchors[piece] + step * slope
        knot = _judged(knot_at(distance, start), curve.deviances[piece], piece == march.last)

        def insert(rows: Array, row: Array) -> Array:
            index = jnp.arange(_KNOTS).reshape(-1, *[1] * row.ndim)
            is_new = (index == piece + 1) | ((index > piece) & (piece == march.last))
            return jnp.where(
                is_new, row[None], jnp.where(index > piece, jnp.roll(rows, 1, 0), rows)
            )

        longer = curve._replace(
            distances=insert(curve.distances, distance),
            deviances=insert(curve.deviances, knot.deviance),
            points=insert(curve.points, knot.point),
            anchors=insert(curve.anchors, _without_drift(start, knot)),
        )
        succeeded = _March(longer, march.last + 1, 1.5 * march.reach, march.failures)
        blocked = curve._replace(ending=knot.failure, obstacle=distance)
        cost = jnp.where(knot.failure == Ending.INVALID.value, 1, 3)
        failed = _March(blocked, march.last, step / 3, march.failures + cost)
        return jax.tree.map(lambda a, b: jnp.where(knot.failure == 0, a, b), succeeded, failed)

    def unfinished(march: _March) -> Array:
        has_room = (march.last < _KNOTS - 1) & (march.failures < _MOST_FAILURES)
        return has_room & (march.curve.deviances.min() > -NOTABLE) & _next_trial(march, error)[2]

    zeros, rows, none = jnp.zeros(_KNOTS), jnp.tile(origin[None], (_KNOTS, 1)), jnp.int32(0)
    blank = Curve(zeros, zeros, rows, rows, none, jnp.zeros(()))
    end = lax.while_loop(
        unfinished, advance, _March(blank, none, jnp.full((), _LONGEST_STEP), none)
    )
    curve = end.curve
    ending = jnp.select(
        [curve.deviances[-1] >= HIGHEST_ROOT**2, _levels_off(end, error), curve.ending != 0],
        [Ending.HIGH_ENOUGH.value, Ending.LEVELS_OFF.value, curve.ending],
        Ending.NOT_CONVERGED.value,
    )
    return curve._replace(ending=ending.astype(jnp.int32))


def _judged(knot: Knot, before: Array, is_outermost: Array) -> Knot:
    """Return the knot with its failure, in the light of the deviance at the knot `before` it."""
    # A search that did not finish still bounds the profile, which hardly leaves room if it is low.
    is_bounded = (knot.failure == Ending.NOT_CONVERGED.value) & (knot.deviance < before + 0.2)
    failure = jnp.where(is_bounded, 0, knot.failure)
    # Past a summit lies another valley, or for an angle the same one. Only a deeper one counts.
    turns = is_outermost & (knot.deviance > -NOTABLE) & (knot.deviance < before - NOTABLE)
    return knot._replace(failure=jnp.where(turns & (failure == 0), Ending.TURNS.value, failure))


def _without_drift(start: Array, knot: Knot) -> Array:
    """Return the knot's point, less its move in any direction in which the deviance is level.

    A nugget on its way to zero, or a length on its way to infinity, would otherwise go further at
    each knot, until it could not come back when it has to.
    """
    regular = knot.curvature + 1e-3 * jnp.eye(len(start))
    return start + dot(invert_positive(regular)[0], knot.curvature, knot.point - start)


def _levels_off(march: _March, error: Array) -> Array:
    """Return whether the deviance has stopped changing, although the path still moves."""
    distances, deviances, _, anchors, ending, _ = march.curve
    before = jnp.maximum((distances <= distances[-1] - 1).sum() - 1, 0)
    has_moved, change = distances[-1] >= 1, jnp.abs(deviances[-1] - deviances[before])
    # A minimum on a plateau is level on both sides at first. Its error grows exponentially with
    # its distance from the plateau's edge.
    width = jnp.minimum(jnp.log(error), _WIDEST_PLATEAU)
    is_past_edge = jnp.abs(anchors[-1] - anchors[0]).max() > width + 3
    is_past_edge |= (deviances[-1] > 5 * _LEVEL) | (march.failures > 0)
    # The far end of a plateau is nearly singular, which float32 meets early.
    is_rounding = (ending == Ending.ROUNDING.value) & (change < 3 * MOST_ROUNDING)
    return (has_moved & is_past_edge & (change < _LEVEL)) | (
        is_rounding & (has_moved | (error > 2))
    )


def _next_trial(march: _March, error: Array) -> tuple[Array, Array, Array]:
    """Return the knot after which to try next, the step from it, and whether there is need."""
    distances, roots = march.curve.distances, safe_sqrt(jnp.maximum(march.curve.deviances, 0))
    index = jnp.minimum(jnp.arange(_KNOTS), march.last)
    is_met = ((roots[None] >= _LEAST[:, None]) & (roots[None] <= _MOST[:, None])).any(1)
    pieces = jnp.where(roots[None] < _AIMS[:, None], index[None], 0).max(1)
    widths = distances[jnp.minimum(pieces + 1, _KNOTS - 1)] - distances[pieces]
    has_room = widths > 0.02 * jnp.minimum(distances[pieces], 1)
    is_open = ~is_met & jnp.where(pieces == march.last, ~_levels_off(march, error), has_room)
    aim = jnp.argmax(is_open)
    piece, width, root = pieces[aim], widths[aim], jnp.asarray(_AIMS, roots.dtype)[aim]

    # Over a long piece the root grows about exponentially, as it does beside a plateau.
    ends = jnp.stack([roots[piece], root, roots[jnp.minimum(piece + 1, _KNOTS - 1)]])
    low, middle, high = jnp.where(width > 1.5, jnp.log(ends + 0.1), ends)
    inside = width * jnp.clip((middle - low) / (high - low), 0.1, 0.9)

    step = jnp.where(piece == march.last, _onward(distances, roots, piece, root, error), inside)
    return piece, jnp.minimum(step, march.reach), is_open.any()


def _onward(distances: Array, roots: Array, last: Array, root: Array, error: Array) -> Array:
    """Return the step past the last knot that should reach `root`, by an inverse parabola."""
    recent = jnp.maximum(last + jnp.arange(-2, 1), 0)
    strides, rises, left = jnp.diff(distances[recent]), jnp.diff(roots[recent]), root - roots[last]
    # The pace is the distance for each unit of the root. At the minimum it is `error`.
    earlier, pace = jnp.where(strides > 0, strides / rises, error)
    bent = pace + (pace - earlier) / rises.sum() * (left + rises[1])
    step = left * jnp.clip(jnp.nan_to_num(bent), 0.6 * pace, 2 * pace)
    step = jnp.where((rises[1] > 0) & (step < 4 * strides[1]), step, 4 * strides[1])
    return jnp.where(last > 0, jnp.minimum(step, _LONGEST_STEP), jnp.minimum(error, _FIRST_STEP))
