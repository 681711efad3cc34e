"""Finding the few cells that are out of keeping with all around them."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxlattice.labels.dates import format_label
from jaxlattice.labels.grid import Grid, own_labels

# A wild cell lies this many large steps beyond its neighbours; a large step is the 95% quantile.
_STEPS = 5
MOST_SAMPLED, MOST_NAMED = 2**20, 5


class WildCells(NamedTuple):
    """How many cells are wild, and the indices of the wildest few as columns, in that order."""

    total: int
    wildest: np.ndarray


class ValueSample(NamedTuple):
    """Some of a field's values, and the sizes of some of its steps between neighbours."""

    values: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, most: int = MOST_SAMPLED) -> "ValueSample":
        steps = [sampled_steps(values, axis, most) for axis in range(values.ndim)]
        return cls(_sample(values, most), np.concatenate(steps))


class Limits(NamedTuple):
    """A `large` step between neighbours, and the values beyond which a cell is far from all."""

    large: float
    low: float
    high: float
    median: float

    @classmethod
    def of(cls, sample: ValueSample) -> "Limits | None":
        """Return None if the steps are too few to have a 95% quantile."""
        steps = sample.steps[sample.steps > 0]
        if len(steps) < 40 or not len(sample.values):
            return None
        large = _STEPS * np.quantile(steps, 0.95)
        low, median, high = np.quantile(sample.values, [0.05, 0.5, 0.95])
        reach = 20 * max(high - low, large)
        return cls(large, low - reach, high + reach, median)


def wild_cells(values: np.ndarray) -> WildCells:
    """Return the wild cells of a field in memory. Gaps are NaN."""
    limits = Limits.of(ValueSample.of(values))
    cells = beyond_limits(values, limits) if limits else np.zeros((values.ndim, 0), int)
    return WildCells(cells.shape[1], cells[:, :MOST_NAMED])


def beyond_limits(values: np.ndarray, limits: Limits) -> np.ndarray:
    """Return the indices of all wild cells as columns, the wildest first.

    Such a cell lies far beyond all its neighbours but one, measured both by their own range and by
    the steps between cells in the whole field. A clump of them, such as a code for missing values
    makes, is found by its distance from the bulk of the values.
    """
    is_far = (values < limits.low) | (values > limits.high)
    suspects = is_far.copy()
    for axis in range(values.ndim):
        jumps = np.moveaxis(np.abs(np.diff(values, axis=axis)) > limits.large, axis, 0)
        np.moveaxis(suspects, axis, 0)[1:] |= jumps
        np.moveaxis(suspects, axis, 0)[:-1] |= jumps
    cells = np.array(suspects.nonzero())
    suspected = values[*cells]
    below, above = _neighbours_range(values, cells)
    beyond = np.fmax(below - suspected, suspected - above)
    is_wild = is_far[*cells] | (beyond > np.fmax(limits.large, 3 * (above - below)))
    order = np.argsort(-np.abs(suspected - limits.median)[is_wild], kind="stable")
    return cells[:, is_wild][:, order]


def sampled_steps(values: np.ndarray, axis: int, most: int = MOST_SAMPLED) -> np.ndarray:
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


def describe_wild(grid: Grid, wild: WildCells) -> str:
    """Return a warning that says where the wildest cells are."""

    def describe(cell: list[int]) -> str:
        labels = [(name, own_labels(grid, axis)) for axis, name in enumerate(grid.axes)]
        places = [
            f"{name} = {format_label(along[index])}"
            for (name, along), index in zip(labels, cell, strict=True)
            if along is not None
        ]
        where = f" ({', '.join(places)})" if places else ""
        return f"{float(grid.values[tuple(cell)]):g} at index {tuple(cell)}{where}"

    named = "; ".join(map(describe, wild.wildest.T.tolist()))
    if wild.total > MOST_NAMED:
        named += f"; and {wild.total - MOST_NAMED:,} more"
    return (
        f"fill found {wild.total:,} wild cell(s), far from the values around them: {named}. They "
        "spoil the fits and the gaps nearby; if they are errors, set them to NaN"
    )
