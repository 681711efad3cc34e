"""Profiles of a Gaussian likelihood: in each parameter, and in the spread of the field's mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.interface import Expansion
from jaxlattice.gaussian.problem import GaussianProblem
from jaxlattice.models.layout import Layout
from jaxlattice.numerics.linalg import dot, invert, invert_positive, least_pivot, scattered_points
from jaxlattice.numerics.precision import by_precision
from jaxlattice.numerics.tracing import without_gradient
from jaxlattice.optimize.curves import MOST_ROUNDING, NOTABLE, Curve, Ending, Knot, follow
from jaxlattice.optimize.loop import Descent, Minimum, minimize
from jaxlattice.optimize.scoring import LocalQuadratic
from jaxlattice.optimize.search import Search

# What a knot's search may leave of the deviance: on a plateau, as a rule, and at most. As a rule
# the quadratic model then accounts for what is left, which saves an evaluation at most knots.
_ON_PLATEAU, _ENOUGH, _UNFINISHED = 5e-3, 0.04, 0.1
_MOST_ATTEMPTS = 3


class Point(NamedTuple):
    """The likelihood at one vector of all free parameters.

    `spread` is the logarithm of the standard error of the field's mean. The covariances in
    `found` are to be multiplied by `level`.
    """

    local: LocalQuadratic
    spread: Array
    spread_gradient: Array
    found: Expansion
    level: Array
    is_spoiled: Array

    @property
    def guarded(self) -> LocalQuadratic:
        """The objective, made infinite where rounding spoils it, so that a search turns back."""
        return self.local._replace(value=jnp.where(self.is_spoiled, jnp.inf, self.local.value))


class Profiler:
    """Finds the minimum of a deviance, and follows its profiles from there.

    A quantity is known by its number: that of a parameter's entry, or the next for the spread. The
    search runs in the coordinates of `layout`, which have to map a held entry by itself.
    """

    def __init__(self, problem: GaussianProblem, layout: Layout) -> None:
        self.problem, self.model, self.layout = problem, problem.model, layout
        self.count = problem.gaussian.count
        self.evaluate = jax.jit(self._evaluate)
        nuggets, ranges = self.model.family.nuggets(), self.model.layout.ranges
        # A range that maps its entries jointly holds a constraint, which a box around it does not.
        is_boxed = any(r != ranges[name] and r.size > 1 for name, r in layout.items)
        self.search = Search(
            max_iterations=20,
            stops_early=True,
            follows_constraints=is_boxed or self.model.family.has_constraints,
            nuggets=tuple(label in nuggets for label in layout.labels),
        )

    def _evaluate(self, vector: Array) -> Point:
        local, found, level = self.problem.with_scale(vector)
        regression = found.regression
        # With REML's smaller count, this keeps `count` times the value a deviance.
        share = regression.freedom / self.count
        is_spoiled = ~(local.noise * self.count < MOST_ROUNDING)
        is_spoiled |= self.problem.gaussian.sums_eps * found.amplification * 100 > 1
        local = LocalQuadratic(
            share * local.value, share * local.gradient, share * local.curvature, local.noise
        )
        if not len(regression.cov):
            return Point(local, jnp.zeros(()), jnp.zeros_like(vector), found, level, is_spoiled)
        variance = regression.cov[0, 0]
        slopes = jnp.append(dot(found.shares[:, 0], regression.cov[:, 0]) / variance, 1) / 2
        gradient = dot(slopes, self.problem.coordinates(vector))
        return Point(local, jnp.log(level * variance) / 2, gradient, found, level, is_spoiled)

    def minimum(self, start: Array) -> Minimum:
        """Return the nearest minimum. It stops short of the far end of a plateau."""
        search = self.search._replace(max_iterations=100, on_plateau=by_precision(0.02, 1e-3))
        objective = lambda vector: self.evaluate(vector).guarded
        return minimize(objective, self.layout, self.model.allows, start, search, self.count)

    def sides(self, estimate: Array, quantities: np.ndarray) -> Curve:
        """Return the lower and the upper side of each quantity's profile, on two leading axes.

        The curves' points are vectors of the parameters themselves.
        """
        origin, best = self.layout.unconstrain(estimate), self.evaluate(estimate)
        pull_back, identity = self.layout.linearize(origin)[1], jnp.eye(len(origin))
        information = self.count / 2 * pull_back(pull_back(best.local.curvature).T)
        # On a plateau there is next to no information. A little more keeps the first step short.
        ridges = 0.05 * identity, 4 * least_pivot() * identity * information + 1e-20 * identity
        damped, cov = (invert_positive(information + ridge)[0] for ridge in ridges)
        normals = jnp.concatenate([identity, pull_back(best.spread_gradient)[None]])
        centres = jnp.append(origin, best.spread)
        # A nugget of zero may have to come back, so it starts a five-hundredth of an error away.
        lifts = jnp.clip(jnp.log(4e-3**2 / jnp.diagonal(information)) / 4, 0, 20)
        lifts = jnp.where(np.isin(self.layout.labels, self.layout.nuggets), lifts, 0)

        def side(job: tuple[Array, Array]) -> Curve:
            quantity, sign = job
            normal = normals[quantity]
            tangent = sign * dot(damped, normal) / dot(normal, damped, normal)
            variance = dot(normal, cov, normal)
            # The spread is no coordinate, so a spring holds it. Wherever that comes to rest is a
            # point of the profile, and it is soft enough to leave the search well conditioned.
            stiffness = jnp.where(quantity == len(origin), 9 / jnp.minimum(variance, 0.25), 0)

            def knot_at(distance: Array, start: Array) -> Knot:
                knot = self._hold(quantity, centres[quantity] + sign * distance, stiffness, start)
                return knot._replace(deviance=(knot.deviance - best.local.value) * self.count)

            lifted = origin + jnp.where(jnp.arange(len(origin)) == quantity, 0, lifts)
            return follow(knot_at, lifted, tangent, jnp.sqrt(variance))

        signs = jnp.tile(jnp.array([-1.0, 1.0]), len(quantities))
        curves = lax.map(side, (jnp.repeat(jnp.asarray(quantities, jnp.int32), 2), signs))
        curves = curves._replace(points=jax.vmap(jax.vmap(self.layout.constrain))(curves.points))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, 2, *leaf.shape[1:]), curves)

    def _hold(self, quantity: Array, target: Array, stiffness: Array, start: Array) -> Knot:
        """Minimise with a quantity at `target`. The knot's deviance is the objective's value."""
        layout, model, count = self.layout, self.model, self.count
        held = jnp.arange(layout.size) == quantity
        start = jnp.where(held, target, start)
        if self.search.follows_constraints:
            start = self._nearest_allowed(start, held)
        begin = layout.constrain(start)
        place = lambda vector: jnp.where(held, begin, vector)

        def objective(vector: Array) -> LocalQuadratic:
            point = self.evaluate(place(vector))
            value, gradient, curvature, noise = point.guarded
            gap, spring, normal = point.spread - target, stiffness / count, point.spread_gradient
            gradient += 2 * spring * gap * normal
            curvature += 2 * spring * jnp.outer(normal, normal)
            return LocalQuadratic(
                value + spring * gap**2,
                jnp.where(held, 0, gradient),
                jnp.where(held[:, None] | held[None], 0, curvature),
                noise,
            )

        search = self.search._replace(enough=_ENOUGH, on_plateau=_ON_PLATEAU)
        allows = jax.jit(lambda vector: model.allows(place(vector)))
        found = Descent(objective, layout, allows, search, count, None).run(begin)[0]
        vector = place(found.vector)
        spectrum = model.bind(model.layout.unpack(vector))
        _, gradient, curvature, _ = found.local
        damped = invert_positive(curvature + jnp.diag(jnp.abs(gradient)))[0]
        step = -dot(damped, gradient)
        gain = -dot(gradient, step) / 2
        is_unfinished = ~(gain * count < _UNFINISHED) & ~self._touches_constraint(vector, step)
        causes = {
            Ending.INVALID: ~model.allows(begin),
            Ending.SHORT_TORUS: self.problem.gaussian.range_status(spectrum) != 0,
            Ending.ROUNDING: ~jnp.isfinite(found.value),
            Ending.NOT_CONVERGED: is_unfinished,
        }
        failure = jnp.select(list(causes.values()), [jnp.int32(cause) for cause in causes])
        free = layout.unconstrain(vector)
        is_near = (gain * count < _ENOUGH) & (jnp.abs(step).max() < 0.1)
        is_near &= model.allows(layout.constrain(free + step))
        return Knot(
            jnp.where(is_near, free + step, free),
            jnp.where(is_near, found.value - gain, found.value),
            count * curvature,
            failure,
        )

    def corrected(
        self, vector: Array, quantity: Array | int, is_held: Array | bool = True
    ) -> Array:
        """Return a knot's point after Newton's step in all but the quantity that is held.

        The step is short, but it gives the point its first derivatives in the data.
        """
        layout, identity = self.layout, jnp.eye(len(vector))

        def pull(free: Array) -> tuple[Array, Array]:
            """Return the gradient along the surface of the quantity, and the projection on it."""
            at, pull_back = layout.linearize(free)
            point = self.evaluate(at)
            normal = jnp.concatenate([identity, pull_back(point.spread_gradient)[None]])[quantity]
            along = identity - is_held * jnp.outer(normal, normal) / dot(normal, normal)
            return self.count * dot(along, pull_back(point.local.gradient)), along

        def newton() -> Array:
            hessian, along = jax.jacfwd(pull, has_aux=True)(free)
            # The last term holds the point still on a plateau.
            inverse = invert(dot(along, hessian, along) + identity - along + 0.01 * identity)[0]
            after = layout.constrain(free - dot(inverse, pull(free)[0]))
            rise = self.evaluate(after).guarded.value - self.evaluate(vector).local.value
            is_safe = self.model.allows(after) & (jnp.abs(rise) * self.count < _UNFINISHED)
            return jnp.where(is_safe, inverse, 0)

        free = layout.unconstrain(vector)
        return layout.constrain(free - dot(without_gradient(newton), pull(free)[0]))

    def _touches_constraint(self, vector: Array, step: Array) -> Array:
        """Return whether a small part of the next step would leave the valid region."""
        free = self.layout.unconstrain(vector) + step / 20
        return ~self.model.allows(self.layout.constrain(free))

    def _nearest_allowed(self, start: Array, held: Array) -> Array:
        """Move the free entries of a start into the valid region, since a path may run along it."""
        directions = np.r_[np.eye(len(held)), 2 * scattered_points(9, len(held))[1:] - 1]
        rays = np.multiply.outer(np.geomspace(1e-4, 1, 14), np.r_[directions, -directions])
        moves = jnp.asarray(np.r_[[np.zeros(len(held))], rays.reshape(-1, len(held))], start.dtype)
        candidates = start[None] + jnp.where(held[None], 0, moves)
        allowed = jax.vmap(lambda free: self.model.allows(self.layout.constrain(free)))(candidates)
        return candidates[jnp.argmax(allowed)]


class Profiles(NamedTuple):
    """The estimate, whether it is a regular minimum, and the sides of each quantity's profile."""

    estimate: Array
    is_regular: Array
    sides: Curve


def follow_profiles(own: Profiler, start: Array, quantities: np.ndarray) -> Profiles:
    """Minimise and profile, and begin again if a profile comes upon a deeper valley.

    `own` searches in the model's own coordinates, in which the spread is easier to follow.
    """
    layout, model = own.layout, own.model
    boxed = Profiler(own.problem, layout.boxed())
    groups = [(boxed, quantities)]
    if boxed.search.follows_constraints and not own.search.follows_constraints:
        groups = [(boxed, quantities[quantities < layout.size])]
        groups += [(own, quantities[quantities == layout.size])]

    @jax.jit
    def attempt(start: Array) -> Profiles:
        found = own.minimum(start)
        estimate = model.canonical(found.vector, layout)
        parts = [profiler.sides(estimate, group) for profiler, group in groups if len(group)]
        sides = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        return Profiles(estimate, found.status == 0, sides)

    def again(state: tuple[Array, Profiles]) -> tuple[Array, Profiles]:
        turn, sides = state[0], state[1].sides
        deepest = lax.collapse(sides.points, 0, 3)[jnp.argmin(sides.deviances)]
        return turn + 1, attempt(jnp.where(turn == 0, start, deepest))

    def unfinished(state: tuple[Array, Profiles]) -> Array:
        turn, lowest = state[0], state[1].sides.deviances.min()
        return (turn == 0) | ((turn < _MOST_ATTEMPTS) & (lowest < -by_precision(NOTABLE, 0.1)))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, start))
    return lax.while_loop(unfinished, again, (jnp.int32(0), blank))[1]
