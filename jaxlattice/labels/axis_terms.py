"""Terms that a grid's own axes give: their coordinates, and the parts of their dates."""

import dataclasses
from typing import Any

import numpy as np

from jaxlattice.labels.axes import axis_rank
from jaxlattice.labels.dates import format_label, is_dates
from jaxlattice.labels.grid import Grid, Metadata, own_labels

CALENDAR_PARTS = ("year", "quarter", "month", "weekday", "hour")


def may_be_axis_term(name: str) -> bool:
    """Return whether a name is that of a usual axis, or of a part of a date."""
    return name.casefold() in CALENDAR_PARTS or axis_rank(name) is not None


def axis_term(grid: Grid, name: str) -> Grid | None:
    """Return the term of this name, on its one axis, or None if the grid gives none.

    Months count from 1, and so do weekdays, from Monday.
    """
    word, names = name.casefold(), [axis.casefold() for axis in grid.axes]
    dated = [axis for axis in range(grid.ndim) if is_dates(np.asarray(grid.coordinates[axis]))]
    if word in CALENDAR_PARTS and len(dated) == 1 and word not in {*names} - {names[dated[0]]}:
        return _on_axis(grid, dated[0], _part(np.asarray(grid.coordinates[dated[0]]), word), word)
    if word in names:
        axis = names.index(word)
        labels = own_labels(grid, axis)
        labels = np.arange(grid.shape[axis]) if labels is None else labels
        labels = np.array(list(map(format_label, labels))) if axis in dated else labels
        return _on_axis(grid, axis, labels, grid.axes[axis])
    if word in CALENDAR_PARTS:
        raise ValueError(
            f"there is nothing named {name!r}, and to take it from the dates the field needs one "
            f"axis of them; its axes are {', '.join(grid.axes)}"
        )
    return None


def _part(dates: np.ndarray, word: str) -> np.ndarray:
    import pandas as pd

    # A model's calendar has objects of its own, which name their parts as pandas does.
    stamps: Any = pd.DatetimeIndex(dates) if dates.dtype.kind == "M" else dates
    if word == "weekday":
        return 1 + np.array([date.timetuple().tm_wday for date in stamps])
    if word == "quarter":
        return (_part(dates, "month") + 2) // 3
    return np.array([getattr(date, word) for date in stamps])


def _on_axis(grid: Grid, axis: int, values: np.ndarray, name: str) -> Grid:
    """Return values along one axis as a grid, with that axis's labels."""
    only = slice(axis, axis + 1)
    coords = {key: c for key, c in grid.metadata.coords.items() if key == grid.axes[axis]}
    metadata = Metadata(coords=coords, units=grid.metadata.units, zones=grid.metadata.zones)
    line = Grid(values, grid.axes[only], grid.coordinates[only], grid.spacing[only], name)
    return dataclasses.replace(line, metadata=metadata)
