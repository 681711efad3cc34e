"""Dates that leave out some days of every week."""

import calendar
from typing import TYPE_CHECKING

import numpy as np

from jaxlattice.labels.dates import format_label
from jaxlattice.labels.grid import Grid
from jaxlattice.labels.labelled import from_grid, place

if TYPE_CHECKING:
    import pandas as pd


def on_business_days(grid: Grid, days: "bool | pd.offsets.BusinessDay") -> Grid:
    """Return a daily grid with only its business days, which are then consecutive cells."""
    import pandas as pd

    offset = pd.offsets.BusinessDay() if days is True else days
    if not isinstance(offset, pd.offsets.BusinessDay):
        raise TypeError(
            f"business_days must be True, or a pandas CustomBusinessDay with holidays, not {days!r}"
        )
    dated = [axis for axis, labels in enumerate(grid.coordinates) if labels.dtype.kind == "M"]
    if len(dated) != 1:
        raise ValueError(f"business_days= needs one axis of dates, and there are {len(dated)}")
    axis, name = dated[0], grid.axes[dated[0]]
    dates = pd.DatetimeIndex(grid.coordinates[axis])
    index = pd.date_range(dates.min(), dates.max(), freq=offset)
    index = index if dates.is_monotonic_increasing else index[::-1]
    cells = dates.get_indexer(index)
    if (cells < 0).any() or (dates.normalize().duplicated()).any():
        raise ValueError(f"business_days= is for daily data, and {name!r} has another step")
    others = np.setdiff1d(np.arange(len(dates)), cells)
    is_used = _has_values(np.take(grid.values, others, axis), axis) if len(others) else np.array([])
    if is_used.any():
        date = format_label(grid.coordinates[axis][others[is_used.argmax()]])
        raise ValueError(f"{date} has a value, and is no business day")
    kept = from_grid(grid).take(name, cells)
    metadata = kept.metadata._replace(calendars={**kept.metadata.calendars, name: index})
    return place(kept._replace(metadata=metadata)).grid


def describe_days_off(grid: Grid, axis: int) -> str | None:
    """Return a warning if an axis has cells for days of the week that never have a value."""
    dates = np.asarray(grid.coordinates[axis])
    if dates.dtype.kind != "M" or grid.axes[axis] in grid.metadata.calendars:
        return None
    days = dates.astype("M8[D]").astype(np.int64)
    # Day zero was a Thursday.
    by_weekday = lambda days: np.bincount((np.unique(days) + calendar.THURSDAY) % 7, minlength=7)
    present, observed = by_weekday(days), by_weekday(days[_has_values(grid.values, axis)])
    is_off = observed == 0
    if not (present.all() and is_off.any()) or present[is_off].min() < 2:
        return None
    # Gaps that fall at random may miss some days of the week too, with about this chance.
    share = observed.sum() / present[~is_off].sum()
    if (1 - share) ** present[is_off].sum() > 1e-3:
        return None
    names = " or ".join(calendar.day_name[day] for day in np.flatnonzero(is_off).tolist())
    return (
        f"{grid.axes[axis]!r} never has a value on a {names}. Such days are taken as gaps, so the "
        "forecast runs through weekends too. To count business days alone, declare them with "
        "series.asfreq('B') or read_grid(..., business_days=True), and fit again"
    )


def _has_values(values: np.ndarray, axis: int) -> np.ndarray:
    across = tuple(other for other in range(values.ndim) if other != axis)
    return np.asarray((~np.isnan(values)).any(across))
