"""Finding the few cells that are out of keeping with all around them."""

import itertools

import numpy as np

from jaxlattice.lattice.dates import format_label
from jaxlattice.lattice.grid import Grid, own_labels

# A wild cell lies this many large steps beyond its neighbours; a large step is the 95% quantile.
_STEPS = 5
_MOST_SAMPLED, _MOST_NAMED = 2**20, 5


def wild_cells(values: np.ndarray) -> np.ndarray:
    """Return the indices of the wild cells as columns, the wildest first. Gaps are NaN.

    Such a cell lies far beyond all its neighbours but one, measured both by their own range and by
    the steps between cells in the whole field. A clump of them, such as a code for missing values
    makes, is found by its distance from the bulk of the values.
    """
    seen = _sample(values)
    steps = np.concatenate([sampled_steps(values, axis) for axis in range(values.ndim)])
    steps = steps[steps > 0]
    if len(steps) < 40:
        return np.zeros((values.ndim, 0), int)
    large = _STEPS * np.quantile(steps, 0.95)
    low, high = np.quantile(seen, [0.05, 0.95])
    reach = 20 * max(high - low, large)
    is_far = (values < low - reach) | (values > high + reach)
    suspects = is_far.copy()
    for axis in range(values.ndim):
        jumps = np.moveaxis(np.abs(np.diff(values, axis=axis)) > large, axis, 0)
        np.moveaxis(suspects, axis, 0)[1:] |= jumps
        np.moveaxis(suspects, axis, 0)[:-1] |= jumps
    cells = np.array(suspects.nonzero())
    own, (below, above) = values[tuple(cells)], _neighbours_range(values, cells)
    beyond = np.fmax(below - own, own - above)
    is_wild = is_far[tuple(cells)] | (beyond > np.fmax(large, 3 * (above - below)))
    order = np.argsort(-np.abs(own - np.median(seen))[is_wild], kind="stable")
    return cells[:, is_wild][:, order]


def sampled_steps(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the sizes of the steps between observed neighbours along an axis, or a sample."""
    return np.abs(_sample(np.diff(values, axis=axis)))


def _sample(values: np.ndarray) -> np.ndarray:
    some = values.reshape(-1)[:: values.size // _MOST_SAMPLED | 1]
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


def describe_wild(grid: Grid, cells: np.ndarray) -> str:
    """Return a warning that says where the wild cells are."""

    def one(cell: list[int]) -> str:
        labels = [(name, own_labels(grid, axis)) for axis, name in enumerate(grid.axes)]
        places = [
            f"{name} = {format_label(own[index])}"
            for (name, own), index in zip(labels, cell, strict=True)
            if own is not None
        ]
        where = f" ({', '.join(places)})" if places else ""
        return f"{grid.values[tuple(cell)]:g} at index {tuple(cell)}{where}"

    count = cells.shape[1]
    named = "; ".join(map(one, cells.T[:_MOST_NAMED].tolist()))
    named += f"; and {count - _MOST_NAMED:,} more" * (count > _MOST_NAMED)
    return (
        f"fill found {count:,} wild cell(s), far from the values around them: {named}. They spoil "
        "the fits and the gaps nearby; if they are errors, set them to NaN"
    )
