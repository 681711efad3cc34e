"""Small tiles and awkward chunks, so that a small field meets all that a large one does."""

import contextlib
import itertools
from unittest import mock

import dask.array as da
import numpy as np

from jaxlattice.kriging import methods
from jaxlattice.kriging.patches import layout
from jaxlattice.numerics import chunks


@contextlib.contextmanager
def tiles_of(cells):
    """A field in memory then counts as large too, and is kriged by patches."""
    with (
        mock.patch.object(chunks, "TILE_CELLS", cells),
        mock.patch.dict(layout._LEVELS, {1: 2, 2: 2, 3: 1}),
        mock.patch.object(methods, "_MOST_ITERATED", 0),
    ):
        yield


def ragged(x, seed=0):
    """Chunks of any size. On each axis one has a single cell, and is thinner than any halo."""
    rng, sizes = np.random.default_rng(seed), []
    for side in x.shape:
        cuts = rng.integers(side, size=3)
        edges = sorted({0, side, *cuts.tolist(), int(cuts[0]) + 1})
        sizes.append(tuple(high - low for low, high in itertools.pairwise(edges)))
    return da.from_array(x, tuple(sizes), asarray=False)


def with_holes(x, scattered=0.002):
    """A hole of a third of each side, which swallows whole tiles, and some single gaps."""
    x = np.where(np.random.default_rng(1).random(x.shape) < scattered, np.nan, x)
    x[tuple(slice(side // 5, side // 5 + side // 3) for side in x.shape)] = np.nan
    return x
