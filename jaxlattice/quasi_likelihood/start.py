"""Starting values for a model of which only the ranges are known."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.aliases import Values
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.linalg import dot, scattered_points
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.optimize.loop import minimize
from jaxlattice.optimize.penalty import penalized
from jaxlattice.optimize.scoring import MANY, LocalQuadratic
from jaxlattice.optimize.search import Search
from jaxlattice.quasi_likelihood.objective import SampledModel

MOST_FREQUENCIES, MOST_CANDIDATES = 8192, 128
# A guess that is not allowed is multiplied by each of these in turn, until it is.
SHRINKAGES = (1, 0.998, 0.99, 0.95, 0.8, 0.5, 0)


def take_initial(model: Model, initial: Values | None) -> Params:
    """Check an `initial=` argument that gives some or all parameters."""
    if initial is not None and not isinstance(initial, Mapping):
        raise TypeError(f"initial must be a dict of parameter values, not {initial!r}")
    return model.layout.take_start(initial or {})


def given_values(model: Model, initial: Params, field: Array) -> Params:
    """Return the values that the call and the model's own `start` give."""
    return model.family.starting_values(field) | initial


def _is_network(layout: Layout) -> bool:
    return layout.size > MANY or (layout.is_nested and layout.size > 8)


def candidates(layout: Layout, given: Params) -> Array:
    """Return vectors scattered over the ranges, with the given values in their places."""
    searched = layout.without(*given)
    free = jnp.asarray(scattered_starts(searched), working_dtype())
    return jax.vmap(lambda u: layout.pack(searched.unpack(searched.constrain(u)) | given))(free)


def scattered_starts(searched: Layout) -> np.ndarray:
    """Return at most `MOST_CANDIDATES` points, in unconstrained coordinates."""
    count = min(32 * searched.size, MOST_CANDIDATES) or 1
    points = scattered_points(count, max(searched.size, 1))[:, : searched.size]
    if _is_network(searched):
        # Those points lie near a line, and begin where all units are alike, which is a saddle.
        count = 16
        points = np.random.default_rng(0).uniform(0.02, 0.98, (count, searched.size))
    # With many parameters only points near the centre are likely to be valid.
    radii = np.resize([1, 1, 0.5, 0.1] if searched.size > 1 else [1], count)[:, None]
    return radii * np.log(points / (1 - points))


def least(values: Array) -> Array:
    """Return the index of the least finite value, or zero if there is none."""
    return jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))


def ranked(values: Array) -> Array:
    return jnp.argsort(jnp.where(jnp.isfinite(values), values, jnp.inf))


def _has_one_valley(model: Model, given: Params) -> bool:
    """A line of candidates finds the right valley, but a scatter in several dimensions may not."""
    family = model.family
    shape_size = model.layout.without(family.scale, *given).size - (family.scale is None)
    # A network has countless valleys, and one is about as good as another.
    return (
        family.unimodal or shape_size < 2 or (family.guesses is None and _is_network(model.layout))
    )


def _guesses(profile: SampledModel, field: Array, given: Params) -> Array:
    """Return the model's own guesses as rows, each drawn towards zero until it is allowed."""
    model, layout = profile.model, profile.layout
    if model.family.guesses is None or _has_one_valley(model, given):
        return jnp.zeros((0, layout.size))

    def allowed(guess: Params) -> Array:
        shrunk = lambda share: layout.pack(jax.tree.map(lambda v: share * v, guess) | given)
        vectors = jax.vmap(shrunk)(jnp.array(SHRINKAGES))
        return vectors[jnp.argmax(jax.vmap(profile.allows)(vectors))]

    return jax.vmap(allowed)(jax.tree.map(jnp.nan_to_num, model.family.guesses(field)))


def count_scattered(guesses: int) -> int:
    """Return how many of the scattered candidates become starts, beside a model's own guesses."""
    return 3 - guesses if guesses <= 3 else 3


def whittle_starts(
    sampled: SampledModel,
    power: Array,
    field: Array,
    given: Params,
    smaller: tuple[SampledModel, Array],
) -> Array:
    """Return, as rows, the model's guesses and the candidates that suit the periodogram best.

    They are compared on `smaller`, a cheaper version of the problem or the problem itself.
    """
    if not sampled.layout.size:
        return jnp.zeros((1, 0))
    vectors, guesses = candidates(sampled.layout, given), _guesses(sampled, field, given)
    coarse, coarse_power = smaller
    if coarse is sampled and not sampled.layout.without(*given).size:
        return vectors
    logs, ratios = coarse.levels(vectors, coarse_power)

    def best(values: Array) -> Array:
        if coarse is not sampled:
            values = _drop_invalid_leaders(sampled, vectors, values)
        if _has_one_valley(sampled.model, given):
            return least(values)[None]
        return ranked(values)[: count_scattered(len(guesses))]

    if sampled.scale is not None:
        starts = vectors[best(logs + jnp.log(ratios))]
    elif sampled.model.family.scale is not None or not sampled.layout.without(*given).size:
        starts = vectors[best(logs + ratios)]
    else:
        # A bare model does not say which parameters carry the data's units. Take the best
        # shapes, and move them to the data's level if the parameters allow that.
        shapes, plain = best(logs + jnp.log(ratios)), best(logs + ratios)
        shifts = jnp.log(ratios[shapes])
        moved = lax.map(lambda pair: match_level(coarse, *pair), (vectors[shapes], shifts))
        new_logs, new_ratios = sampled.levels(moved, power)
        better = (jnp.abs(jnp.log(new_ratios)) < 1) & jnp.isfinite(new_logs)
        better &= ~(new_logs + new_ratios > (logs + ratios)[plain])
        starts = jnp.where(better[:, None], moved, vectors[plain])
    starts = jnp.concatenate([guesses, starts])
    if coarse is sampled or (
        len(starts) == 1 and (sampled.freq is not None or sampled.layout.size > MANY)
    ):
        return starts
    objective = lambda vector: coarse.objective(vector, coarse_power)
    search = Search(follows_constraints=sampled.model.family.has_constraints)
    found = minimize(objective, coarse.layout, coarse.allows, starts, search, MOST_FREQUENCIES)
    usable = (found.status == 0) & sampled.is_positive(found.vector)
    return jnp.where(usable, found.vector, starts[0])[None]


def shortlist(sampled: SampledModel, power: Array, starts: Array, most: int) -> Array:
    """Return `most` starts for an expensive objective, in the best distinct valleys here."""
    count, search = 2 * len(power), Search(max_iterations=60, stops_early=True)
    objective = lambda vector: penalized(sampled.objective(vector, power), sampled, vector, count)
    descend = lambda row: minimize(objective, sampled.layout, sampled.allows, row, search, count)
    found = lax.map(descend, starts)
    order = ranked(found.value)
    repeated = jnp.diff(found.value[order], prepend=-jnp.inf) * count < 1e-2
    chosen = order[jnp.argsort(repeated, stable=True)[:most]]
    # A point on the boundary is no place to descend from.
    return jnp.where((found.status == 0)[:, None], found.vector, starts)[chosen]


def widened(model: Model, layout: Layout, starts: Array, given: Params, most: int) -> Array:
    """Return the starts, and up to `most` in all that are scattered about the first."""
    if _has_one_valley(model, given) or given or len(starts) >= most:
        return starts
    points = scattered_points(most - len(starts) + 1, layout.size)[1:]
    shifts = jnp.asarray(5 * (points - 0.5), working_dtype())
    centre = jnp.clip(layout.unconstrain(starts[0]), -1.5, 1.5)
    return jnp.concatenate([starts, jax.vmap(layout.constrain)(centre[None] + shifts)])


def match_level(sampled: SampledModel, vector: Array, shift: Array) -> Array:
    """Return parameters that add `shift` to log f, changing its shape as little as they can."""
    layout, scales = sampled.layout, sampled.model.family.scales()
    if scales and layout.ranges.keys() >= set(scales):
        params = layout.unpack(vector)
        return layout.pack(params | {name: params[name] * jnp.exp(shift / 2) for name in scales})
    target = dot(jnp.log(sampled.density(vector)), sampled.weights) + shift

    def objective(vector: Array) -> LocalQuadratic:
        m = sampled.moments(vector, sampled.weights)
        gap = m.log_density - target
        return LocalQuadratic(gap**2 / 2, gap * m.score, m.information)

    search = Search(max_iterations=100, reach=math.inf)
    return minimize(objective, layout, sampled.allows, vector, search, 1).vector


def thin_frequencies(sampled: SampledModel, power: Array) -> tuple[SampledModel, Array]:
    """Return a large lattice's problem on an even sample of its frequencies."""
    if sampled.freq is None or len(power) <= MOST_FREQUENCIES:
        return sampled, power
    index = np.sort((scattered_points(MOST_FREQUENCIES, 1)[:, 0] * len(power)).astype(int))
    weights = sampled.weights[index]
    freq = tuple(axis[index] for axis in sampled.freq)
    coarse = SampledModel(
        sampled.model, sampled.evaluate, freq, weights / weights.sum(), sampled.unit
    )
    coarse.layout = sampled.layout
    return coarse, power[index]


def _drop_invalid_leaders(sampled: SampledModel, vectors: Array, values: Array) -> Array:
    """Strike out the best candidates until one has a positive density at every frequency."""

    def invalid(values: Array) -> Array:
        best = least(values)
        return jnp.isfinite(values[best]) & ~sampled.is_positive(vectors[best])

    return lax.while_loop(invalid, lambda values: values.at[least(values)].set(jnp.inf), values)
