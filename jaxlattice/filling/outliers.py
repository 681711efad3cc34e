"""Finding the few cells that are out of keeping with all around them."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxlattice.labels.dates import format_label
from jaxlattice.labels.grid import Grid, own_labels
from jaxlattice.tiles.field import Tile, TiledField

# A wild cell lies this many large steps beyond its neighbours; a large step is the 95% quantile.
_STEPS = 5
_MOST_SAMPLED, _MOST_NAMED = 2**20, 5


class _Limits(NamedTuple):
    """A `large` step between neighbours, and the values beyond which a cell is far from all."""

    large: float
    low: float
    high: float
    median: float


def _limits(seen: np.ndarray, steps: np.ndarray) -> _Limits | None:
    steps = steps[steps > 0]
    if len(steps) < 40 or not len(seen):
        return None
    large = _STEPS * np.quantile(steps, 0.95)
    low, median, high = np.quantile(seen, [0.05, 0.5, 0.95])
    reach = 20 * max(high - low, large)
    return _Limits(large, low - reach, high + reach, median)


def _samples(values: np.ndarray, most: int = _MOST_SAMPLED) -> tuple[np.ndarray, np.ndarray]:
    steps = [sampled_steps(values, axis, most) for axis in range(values.ndim)]
    return _sample(values, most), np.concatenate(steps)


def wild_cells(values: np.ndarray) -> np.ndarray:
    """Return the indices of the wild cells as columns, the wildest first. Gaps are NaN.

    Such a cell lies far beyond all its neighbours but one, measured both by their own range and by
    the steps between cells in the whole field. A clump of them, such as a code for missing values
    makes, is found by its distance from the bulk of the values.
    """
    limits = _limits(*_samples(values))
    return _wild(values, limits) if limits else np.zeros((values.ndim, 0), int)


def wild_cells_in_tiles(field: TiledField) -> tuple[int, np.ndarray]:
    """Return the number of `wild_cells`, and the wildest few."""
    cuts = field.tiling(2, 2, layers=4).cuts()
    job = field.job("sampling values", _sample_tile, cuts, max(_MOST_SAMPLED // len(cuts), 1))
    limits = _limits(*map(np.concatenate, zip(*field.runner.collect(job), strict=True)))
    if limits is None:
        return 0, np.zeros((len(field.shape), 0), int)
    job = field.job("looking for wild cells", _wild_in_tile, cuts, limits)
    counts, cells, sizes = zip(*field.runner.collect(job), strict=True)
    order = np.argsort(-np.concatenate(sizes), kind="stable")
    return sum(counts), np.concatenate(cells, 1)[:, order[:_MOST_NAMED]]


def _sample_tile(tile: Tile, most: int) -> tuple[np.ndarray, np.ndarray]:
    return _samples(tile.values, most)


def _wild_in_tile(tile: Tile, limits: _Limits) -> tuple[int, np.ndarray, np.ndarray]:
    cells = _wild(tile.values, limits)
    cells = cells[:, (tile.core.within(tile.window).depths(cells) >= 0).all(0)]
    first = cells[:, :_MOST_NAMED]
    sizes = np.abs(tile.values[*first] - limits.median)
    return cells.shape[1], first + tile.window.low[:, None], sizes


def _wild(values: np.ndarray, limits: _Limits) -> np.ndarray:
    large, is_far = limits.large, (values < limits.low) | (values > limits.high)
    suspects = is_far.copy()
    for axis in range(values.ndim):
        jumps = np.moveaxis(np.abs(np.diff(values, axis=axis)) > large, axis, 0)
        np.moveaxis(suspects, axis, 0)[1:] |= jumps
        np.moveaxis(suspects, axis, 0)[:-1] |= jumps
    cells = np.array(suspects.nonzero())
    own, (below, above) = values[tuple(cells)], _neighbours_range(values, cells)
    beyond = np.fmax(below - own, own - above)
    is_wild = is_far[tuple(cells)] | (beyond > np.fmax(large, 3 * (above - below)))
    order = np.argsort(-np.abs(own - limits.median)[is_wild], kind="stable")
    return cells[:, is_wild][:, order]


def sampled_steps(values: np.ndarray, axis: int, most: int = _MOST_SAMPLED) -> np.ndarray:
    """Return the sizes of the steps between observed neighbours along an axis, or a sample."""
    return np.abs(_sample(np.diff(values, axis=axis), most))


def _sample(values: np.ndarray, most: int) -> np.ndarray:
    some = values.reshape(-1)[:: values.size // most | 1]
    return some[~np.isnan(some)]


def _neighbours_range(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the second lowest and second highest neighbour; NaN if there are under three."""
    reach = 2 if values.ndim == 1 else 1
    padded = np.pad(values, reach, constant_values=np.nan)
    offsets = itertools.product(range(-reach, reach + 1), repeat=values.ndim)
    around = [padded[tuple(cells + reach + np.c_[list(step)])] for step in offsets if any(step)]
    ordered = np.sort(around, 0)
    count = np.isfinite(ordered).sum(0)
    ends = np.take_along_axis(ordered, np.array([np.ones_like(count), count - 2]), 0)
    return np.where(count >= 3, ends, np.nan)


def describe_wild(grid: Grid, cells: np.ndarray, count: int | None = None) -> str:
    """Return a warning that says where the wild cells are, or the wildest of so many."""

    def one(cell: list[int]) -> str:
        labels = [(name, own_labels(grid, axis)) for axis, name in enumerate(grid.axes)]
        places = [
            f"{name} = {format_label(own[index])}"
            for (name, own), index in zip(labels, cell, strict=True)
            if own is not None
        ]
        where = f" ({', '.join(places)})" if places else ""
        return f"{float(grid.values[tuple(cell)]):g} at index {tuple(cell)}{where}"

    count = count or cells.shape[1]
    named = "; ".join(map(one, cells.T[:_MOST_NAMED].tolist()))
    named += f"; and {count - _MOST_NAMED:,} more" * (count > _MOST_NAMED)
    return (
        f"fill found {count:,} wild cell(s), far from the values around them: {named}. They spoil "
        "the fits and the gaps nearby; if they are errors, set them to NaN"
    )
