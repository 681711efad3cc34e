"""Whittle's objective Q_D and its derivatives, over half of the Fourier frequencies."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.frequencies import Frequencies
from jaxlattice.models.model import Model
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.linalg import dot, gram, weighted_sums
from jaxlattice.numerics.tracing import hoist_invariants
from jaxlattice.optimize.parameters import Profile
from jaxlattice.optimize.scoring import MANY, LocalQuadratic

Evaluate = Callable[[Spectrum, Any], Array]


class Moments(NamedTuple):
    """Means over the frequencies, with ∂ = ∂ log f / ∂θ and a periodogram I."""

    log_density: Array
    ratio: Array  # I/f
    score: Array  # ∂, the Ξ of Robinson & Vidal Sanz
    weighted_score: Array  # ∂ I/f
    information: Array  # ∂∂′, their R

    @property
    def equations(self) -> Array:
        """The mean of ∂ (I/f − 1), their r."""
        return self.weighted_score - self.score


class SampledModel(Profile):
    """A model's density at a list of weighted frequencies.

    `evaluate(spectrum, freq)` gives the density, or what stands for it. If it needs the whole
    lattice, `freq` is None.
    """

    def __init__(
        self,
        model: Model,
        evaluate: Evaluate,
        freq: Frequencies | None,
        weights: Array,
        unit: Array,
    ) -> None:
        super().__init__(model, unit)
        self.evaluate, self.freq, self.weights = evaluate, freq, weights
        profile = lambda vector: evaluate(self.spectrum(vector), freq)
        self._profile = hoist_invariants(profile, jnp.zeros(self.profile_layout.size))

    def with_scale(self, vector: Array, power: Array) -> Array:
        """Return all free parameters, with the scale that minimises Q_D."""
        (ratio,) = weighted_sums([power / self.density(vector)], self.weights)
        return self.complete(vector, ratio)

    def is_positive(self, vector: Array) -> Array:
        return jnp.where(self.density(vector) > 0, 0.0, 1).sum() == 0

    def spread(self, vector: Array) -> Array:
        """Return the mean of f² times that of 1/f², less one."""
        density = self.density(vector)
        squares, reciprocals = weighted_sums([density**2, density**-2], self.weights)
        return squares * reciprocals - 1

    def _profile_part(self, vector: Array) -> Array:
        return self.profile_layout.pack(self.layout.unpack(vector))

    def density(self, vector: Array) -> Array:
        return self._profile(self._profile_part(vector)) * self.factor(vector)

    def moments(self, vector: Array, power: Array) -> Moments:
        part, factor = self._profile_part(vector), self.factor(vector)
        # A profile that needs the whole lattice is too long to compile once for each parameter.
        is_short = 0 < len(part) <= (1 if self.freq is None else 3)
        summed = _in_one_loop if is_short else _by_matrices
        profile, ratio, score, weighted, information = summed(
            part, self._profile, self.weights, power
        )
        log_density = (jnp.log(profile * factor) * self.weights).sum()
        moments = Moments(log_density, ratio / factor, score, weighted / factor, information)
        if self.layout == self.profile_layout:
            return moments
        # The scale's score is the same at every frequency, so it needs no sums of its own.
        constant = jax.jacfwd(lambda vector: jnp.log(self.factor(vector)))(vector)
        place = jax.jacfwd(self._profile_part)(vector)
        mean = dot(moments.score, place)
        cross = jnp.outer(constant, mean + constant / 2)
        return moments._replace(
            score=mean + constant,
            weighted_score=dot(moments.weighted_score, place) + constant * moments.ratio,
            information=dot(place.T, moments.information, place) + cross + cross.T,
        )

    def levels(self, vectors: Array, power: Array) -> tuple[Array, Array]:
        """Return the means of log f and of I/f for many vectors; NaN for those not allowed."""

        def sums(vector: Array) -> tuple[Array, Array]:
            # The profile seldom depends on the data, so in a batch this is one matrix product.
            profile = self._profile(self._profile_part(vector))
            return (jnp.log(profile) * self.weights).sum(), dot(1 / profile, power * self.weights)

        # A profile that needs the whole lattice may take much memory.
        logs, ratios = jax.vmap(sums)(vectors) if self.freq else jax.lax.map(sums, vectors)
        factors = jax.vmap(self.factor)(vectors)
        logs, ratios = logs + jnp.log(factors), ratios / factors
        return jnp.where(jax.vmap(self.allows)(vectors), logs, jnp.nan), ratios

    def rounding(self, vector: Array) -> Array | float:
        """Return the typical relative error of a density that comes from an FFT in float32.

        An FFT spreads the rounding of its largest entries over all of them.
        """
        if self.freq is not None or vector.dtype != np.float32:
            return 0.0
        density = lax.stop_gradient(self._profile(self._profile_part(vector)))
        squares = (density / density.mean()) ** 2
        return jnp.finfo(np.float32).eps / 2 * jnp.sqrt(squares.mean() * (1 / squares).mean())

    def objective(self, vector: Array, power: Array) -> LocalQuadratic:
        """Return Q_D, with the scale concentrated out if it is not in `layout`."""
        m, noise = self.moments(vector, power), self.rounding(vector)
        if not self.is_concentrated:
            return LocalQuadratic(m.log_density + m.ratio, -m.equations, m.information, noise)
        return LocalQuadratic(
            m.log_density + jnp.log(m.ratio),
            m.score - m.weighted_score / m.ratio,
            m.information - jnp.outer(m.score, m.score),
            noise,
        )


def _in_one_loop(
    vector: Array, profile: Callable[[Array], Array], weights: Array, power: Array
) -> tuple[Array, ...]:
    """Return the profile, and its moments after the first. This is faster for few parameters."""
    size = len(vector)
    pairs = [jax.jvp(profile, (vector,), (unit,)) for unit in np.eye(size, dtype=vector.dtype)]
    density, reciprocal = pairs[0][0], 1 / pairs[0][0]
    scores, ratio = [slope * reciprocal for _, slope in pairs], power * reciprocal
    places = list(itertools.combinations_with_replacement(range(size), 2))
    products = [scores[i] * scores[j] for i, j in places]
    total, *sums = weighted_sums(
        [ratio, *scores, *(score * ratio for score in scores), *products], weights
    )
    upper = dict(zip(places, sums[2 * size :], strict=True))
    table = [[upper[min(i, j), max(i, j)] for j in range(size)] for i in range(size)]
    return density, total, *map(jnp.array, (sums[:size], sums[size : 2 * size], table))


def _by_matrices(
    vector: Array, profile: Callable[[Array], Array], weights: Array, power: Array
) -> tuple[Array, ...]:
    """The same, for any number of parameters."""
    density, slopes = value_and_slopes(profile, vector)
    score, ratio = slopes / density[None], power * weights / density
    return density, ratio.sum(), dot(score, weights), dot(score, ratio), gram(score, weights)


def value_and_slopes(fn: Callable[[Array], Array], vector: Array) -> tuple[Array, Array]:
    """Return `fn(vector)` and its derivatives, one row for each entry of `vector`."""
    push = lambda direction: jax.jvp(fn, (vector,), (direction,))
    if len(vector) > MANY:
        # All at once, they would hold every intermediate of `fn` for each parameter.
        return fn(vector), lax.map(lambda row: push(row)[1], jnp.eye(len(vector)), batch_size=16)
    return jax.vmap(push, out_axes=(None, 0))(jnp.eye(len(vector)))
