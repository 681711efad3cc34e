"""Sums over the pairs of cells at each lag, for a field in tiles.

A pair belongs to the tile that holds the lower of its two indices on every axis. A window has a
halo after its core, so those are all its pairs, less the ones wholly in some axis's halo.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.boxes import fitting_sides
from jaxlattice.lattice.options import Lag
from jaxlattice.lattice.tapers import tukey_window
from jaxlattice.numerics.program_cache import BoundedJit
from jaxlattice.spectral.pairs import (
    PairSums,
    complete_pairs,
    lagged_products,
    observed_pairs,
    squared_differences,
)
from jaxlattice.tiles.field import Tile
from jaxlattice.tiles.first_pass import Detrender, FirstPass
from jaxlattice.tiles.tiling import Tiling

# The entries of an array over lags: by default, and at a user's wish.
_USUAL_LAGS, _MOST_LAGS = 1025**2, 2**25


def affordable_lags(max_lag: Lag) -> Lag:
    """Return a default for a field in memory, cut so that a tile's halo stays small."""
    sides = fitting_sides(tuple(2 * lag + 1 for lag in max_lag), _USUAL_LAGS)
    return tuple((side - 1) // 2 for side in sides)


def sum_over_pairs(
    first_pass: FirstPass, max_lag: Lag, *, differences: bool = False, taper: float | None = None
) -> tuple[PairSums, Array | None]:
    """Return the residuals' lagged products, or their `squared_differences`.

    With `taper`, the second result has the products under Tukey's window of that fraction. They
    are divided by the window's sum of squares.
    """
    if (entries := math.prod(2 * lag + 1 for lag in max_lag)) > _MOST_LAGS:
        raise ValueError(
            f"max_lag={max_lag} makes {entries:,} lags, and for a chunked field the limit is "
            f"{_MOST_LAGS:,}; for long lags, take every tenth cell, say"
        )
    field = first_pass.field
    tiling = field.tiling(0, max_lag, layers=1 + differences)
    work = functools.partial(
        _sums,
        detrender=first_pass.detrender,
        tiling=tiling,
        max_lag=max_lag,
        differences=differences,
        counts=first_pass.has_gaps,
        taper=taper,
    )
    found = field.runner.reduce(field.job("lagged products", work, tiling.cuts()))
    whole = lambda half: jnp.asarray(np.r_[half[:0:-1], half].reshape(np.multiply(max_lag, 2) + 1))
    pairs = whole(found["pairs"]) if first_pass.has_gaps else complete_pairs(field.shape, max_lag)
    tapered = None if taper is None else whole(found["tapered"]) / found["weight"]
    return PairSums(whole(found["sums"]), pairs), tapered


def _sums(
    tile: Tile,
    detrender: Detrender,
    tiling: Tiling,
    max_lag: Lag,
    differences: bool,
    counts: bool,
    taper: float | None,
) -> dict[str, np.ndarray]:
    values, mask = detrender.residuals(tile)
    over_core = lambda fn, *arrays: np.array(_core_pairs(fn, arrays, tiling.after, max_lag), float)
    found = {}
    found["sums"] = (
        over_core(squared_differences, values, mask)
        if differences
        else over_core(lagged_products, values)
    )
    if counts:
        found["pairs"] = over_core(observed_pairs, mask)
        # What is left of the rounding in a difference of counts is no pair.
        found["pairs"] *= found["pairs"] > 4 * np.finfo(values.dtype).eps * mask.sum()
    if taper is not None:
        axes = zip(tiling.shape, tile.window.indices(), tile.core.indices(), strict=True)
        found["weight"] = np.ones(())
        for side, around, inside in axes:
            values = values * tukey_window(side, taper, around).astype(values.dtype)
            found["weight"] *= (tukey_window(side, taper, inside) ** 2).sum()
        found["tapered"] = over_core(lagged_products, values)
    return found


@functools.partial(BoundedJit, static_argnums=(0, 2, 3))
def _core_pairs(
    over_pairs: Callable[..., Array], arrays: tuple[Array, ...], halo: Lag, max_lag: Lag
) -> Array:
    """Return the sums over a tile's own pairs. They are even, so half of the lags will do."""
    total = jnp.zeros(())
    for starts in itertools.product(*((0, -width) if width else (0,) for width in halo)):
        strip = tuple(slice(start, None) for start in starts)
        sign = (-1) ** np.count_nonzero(starts)
        total += sign * over_pairs(*(array[strip] for array in arrays), max_lag)
    return total.reshape(-1)[total.size // 2 :]
