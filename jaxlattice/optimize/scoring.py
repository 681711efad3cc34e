"""An objective with its curvature, and Fisher scoring on it as an optax transformation."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlattice.numerics.linalg import dot, invert_positive

# The step of a parameter that runs to the end of its range, in unconstrained coordinates.
REACH = 2.0
# With more parameters than this, work for each of them is what takes the time and the memory.
MANY = 32
# The longest step down of a nugget. It leaves a fiftieth of the variance, as one of `REACH` does.
_NUGGET_REACH = 0.49

# For each entry of a vector, whether it is the logarithm of a nugget's standard deviation.
Nuggets = tuple[bool, ...]


class LocalQuadratic(NamedTuple):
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


Objective = Callable[[Array], LocalQuadratic]


def fisher_scoring() -> optax.GradientTransformationExtraArgs:
    """Return the default search, as an optax transformation that can be chained with others.

    Its update is −(R + S + D)⁻¹g, cut so that no entry exceeds 4. Here g is the gradient and R is
    Fisher's information, which `update` takes as the extra argument `curvature`. Scoring alone
    converges only linearly, so S learns from successive gradients, by BFGS, what R lacks of the
    Hessian. D = diag |g| / 2 is the damping of Coleman and Li's affine scaling: a parameter that
    runs to the end of its range takes steps of 2, and leaves the others their Newton steps.

    Passing it as `optimizer=` is the same as passing nothing. The estimators give `curvature` to
    any chain that contains it, and shorten a step that points downhill but overshoots. In a loop
    of your own, `curvature` has a row for each entry of `jax.flatten_util.ravel_pytree(params)`.

    >>> import jax, optax, jaxlattice as jl
    >>> model = jl.models.arma(ar=[1])
    >>> x = jl.simulate(jax.random.key(0), model(ar=[0.6], sigma=1), 20_000)
    >>> cautious = optax.chain(fisher_scoring(), optax.scale(0.5))
    >>> print(f"{jl.whittle(model, x, optimizer=cautious).params['ar'][0]:.1f}")
    0.6
    """
    return scoring_with_reach(REACH)


@functools.cache
def scoring_with_reach(reach: float) -> optax.GradientTransformationExtraArgs:
    return optax.chain(_scale_by_curvature(reach), _clip_largest_entry(2 * reach), optax.scale(-1))


class ScoringState(NamedTuple):
    """The last point and gradient, and what the curvature lacked of the Hessian there."""

    params: Array
    gradient: Array
    correction: Array


def takes_curvature(state: optax.OptState) -> bool:
    """Return whether this is the state of an optimiser that has Fisher scoring in it."""
    is_scoring = lambda node: isinstance(node, ScoringState)
    return any(map(is_scoring, jax.tree.leaves(state, is_scoring)))


def _scale_by_curvature(reach: float) -> optax.GradientTransformationExtraArgs:
    def init(params: optax.Params) -> ScoringState:
        vector = ravel_pytree(params)[0]
        correction = jnp.zeros((len(vector), len(vector)), vector.dtype)
        return ScoringState(vector, jnp.zeros_like(vector), correction)

    def update(
        updates: optax.Updates,
        state: ScoringState,
        params: optax.Params = None,
        *,
        curvature: Array | None = None,
        nuggets: Nuggets = (),
        **_: object,
    ) -> tuple[optax.Updates, ScoringState]:
        if params is None or curvature is None or jnp.shape(curvature) != state.correction.shape:
            raise TypeError(
                "fisher_scoring needs update(gradient, state, params, curvature=information), "
                f"with a matrix of shape {state.correction.shape} as the information"
            )
        gradient, unravel = ravel_pytree(updates)
        vector = ravel_pytree(params)[0]
        step, state = _precondition(gradient, state, vector, curvature, reach, nuggets)
        return unravel(step), state

    return optax.GradientTransformationExtraArgs(init, update)


def on_log_scale(step: Array, nuggets: Nuggets) -> Array:
    """Return the update for a step whose `nuggets` are half the relative change of a variance.

    A covariance is linear in a nugget's variance. So the valley in which a nugget trades off with
    other parameters is straight in that variance. On the log scale it bends, and a search creeps.
    """
    if not any(nuggets):
        return step
    return jnp.where(np.array(nuggets), jnp.log1p(2 * step) / 2, step)


@jax.jit(static_argnames=("reach", "nuggets"))
def _precondition(
    gradient: Array,
    state: ScoringState,
    params: Array,
    curvature: Array,
    reach: float,
    nuggets: Nuggets,
) -> tuple[Array, ScoringState]:
    moved, turned = params - state.params, gradient - state.gradient
    flags, reaches = np.array(nuggets), jnp.asarray(reach)
    if any(nuggets):
        # Measure the last step, and the gradient before it, relative to the present variance.
        growth = jnp.exp(2 * moved)
        moved = jnp.where(flags, (1 - 1 / growth) / 2, moved)
        turned = jnp.where(flags, gradient - state.gradient * growth, turned)
        reaches = jnp.where(flags & (gradient > 0), _NUGGET_REACH, reach)
    guess = curvature + state.correction
    pushed = dot(guess, moved)
    expected, found = dot(moved, pushed), dot(moved, turned)
    secant = guess - jnp.outer(pushed, pushed) / expected + jnp.outer(turned, turned) / found
    damping = jnp.diag(jnp.abs(gradient) / reaches)
    corrected, is_positive = invert_positive(secant + damping)
    # A secant says little about this point after a long step, and nothing after a null one.
    trusted = is_positive & (found > 0) & (expected > 0) & (dot(moved, curvature, moved) < 0.1)
    inverse = jnp.where(trusted, corrected, invert_positive(curvature + damping)[0])
    correction = jnp.where(trusted, secant - curvature, 0)
    step = dot(inverse, gradient)
    if any(nuggets):
        step = _keeping_positive(step, inverse, flags)
    return step, ScoringState(params, gradient, correction)


def _keeping_positive(step: Array, inverse: Array, flags: np.ndarray) -> Array:
    """Cut short the fall of a nugget that would pass zero, and let the other parameters follow."""
    excess = jnp.where(flags, step - _NUGGET_REACH, 0)
    worst = jnp.argmax(excess)
    step -= inverse[worst] * jnp.where(excess[worst] > 0, excess[worst] / inverse[worst, worst], 0)
    return jnp.where(flags, jnp.minimum(step, _NUGGET_REACH), step)


def _clip_largest_entry(most: float) -> optax.GradientTransformation:
    """Shorten an update as a whole. `optax.clip` would turn it, perhaps uphill."""

    def clip(updates: optax.Updates, _: optax.Params) -> optax.Updates:
        vector, unravel = ravel_pytree(updates)
        return unravel(vector / jnp.maximum(1, jnp.abs(vector).max() / most))

    return optax.stateless(clip)
