"""Whittle's objective on a grid that is coarser than the field's own frequencies.

A density that is smooth on the grid sees only a periodogram's short lags. So the means over the
grid, with a periodogram of those lags, are the field's own means.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.fitting.quasi_likelihood import SampledModel
from jaxlattice.lattice.frequencies import Frequencies, HalfSpectrum
from jaxlattice.lattice.lags import grid_density
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.linalg import dot, invert_positive

_STEPS = 10


def without_zero(grid: HalfSpectrum, shape: Shape) -> tuple[Frequencies, Array]:
    """Return the grid's frequencies and weights for a field whose zero frequency is left out."""
    # A density may be infinite at zero.
    freq = tuple(a.at[0].set(np.pi / n) for a, n in zip(grid.frequencies(), shape, strict=True))
    # The grid's zero stands for many of the field's frequencies, of which one is left out.
    return freq, grid.weights().at[0].add(-1 / math.prod(shape))


def refined(
    start: Array,
    covariances: Array,
    half: HalfSpectrum,
    whole: SampledModel,
    thinned: tuple[SampledModel, Array],
) -> Array:
    """Move a start to the minimum on a grid, so that one pass over a huge field may confirm it.

    `covariances` are the short ones on the field's torus. Where the dependence outlasts them they
    can mislead, so the start stays if a sample of the periodogram says that it is better, or if
    the new density is not positive at all of the `whole` field's frequencies.
    """
    sample, sample_power = thinned
    grid = HalfSpectrum(tuple(side + 1 for side in covariances.shape), False)
    freq, weights = grid.frequencies(), grid.weights()
    power = grid.flatten(grid_density(covariances, grid.shape)) * weights
    if half.skip_zero:
        freq, weights = without_zero(grid, half.shape)
    coarse = SampledModel(sample.model, sample.evaluate, freq, weights / weights.sum(), sample.unit)
    coarse.layout, power = sample.layout, power / weights

    def advance(_: int, vector: Array) -> Array:
        local = coarse.objective(vector, power)
        return vector - dot(invert_positive(local.curvature)[0], local.gradient)

    # Bare steps will do for a start that is checked, and compile much sooner than a search.
    found = lax.fori_loop(0, _STEPS, advance, start)
    logs, ratios = sample.levels(jnp.stack([start, found]), sample_power)
    before, after = logs + (jnp.log(ratios) if sample.is_concentrated else ratios)
    by_chance = (len(start) + 10) / len(sample_power)
    return jnp.where((after < before + by_chance) & whole.is_positive(found), found, start)
