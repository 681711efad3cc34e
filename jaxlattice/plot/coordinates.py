"""Where a grid's cells go in a picture, and what its axes say."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from jaxlattice.labels.axes import direction, in_degrees
from jaxlattice.labels.dates import format_label, is_dates, seconds_since
from jaxlattice.labels.grid import Grid, axis_attrs, axis_unit, map_axes, own_labels
from jaxlattice.labels.projections import Transform
from jaxlattice.numerics.extras import require
from jaxlattice.plot.canvas import plain


def positions(grid: Grid, axis: int) -> np.ndarray:
    """Return coordinates that matplotlib knows. A model's dates become days."""
    labels = np.asarray(grid.coordinates[axis])
    if labels.dtype.kind == "O":
        return seconds_since(labels, labels.min()) / 86_400
    if labels.dtype.kind == "m":
        return labels / np.timedelta64(1, "D")
    return labels.astype("M8[us]") if labels.dtype.kind == "M" else labels


def label_axis(drawn: Any, grid: Grid, axis: int) -> None:
    """Give matplotlib's axis the name, the unit and the ticks of one of the grid's."""
    ticker = require("matplotlib.ticker", "plot", "plotting")
    name = re.sub(r"^axis(\d+)$", r"axis \1", grid.axes[axis])
    labels, own = np.asarray(grid.coordinates[axis]), own_labels(grid, axis)
    unit = "" if is_dates(labels) else axis_unit(grid, axis)
    unit = (
        str(axis_attrs(grid, axis)["units"])
        if "since" in str(axis_attrs(grid, axis).get("units"))
        else unit
    )
    drawn.set_label_text(plain(f"{name} ({unit})" if unit not in ("", "degrees") else name))
    if labels.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot", "plotting")
        drawn.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
        formatter = dates.ConciseDateFormatter(locator)
        # Months alone would leave the year to be guessed.
        formatter.formats[1] = formatter.zero_formats[1] = "%Y-%m"
        formatter.offset_formats[1] = ""
        drawn.set_major_formatter(formatter)
    elif labels.dtype.kind == "O":
        date = lambda days: labels.min() + datetime.timedelta(days=float(days))
        length = 10 if np.ptp(positions(grid, axis)) > 3 else 16
        drawn.set_major_locator(ticker.MaxNLocator(4))
        drawn.set_major_formatter(lambda days, _: format_label(date(days))[:length])
    elif own is not None and own.dtype.kind in "OUS":
        shown = np.unique(np.linspace(0, len(own) - 1, 8).round().astype(int))
        drawn.set_ticks(shown, [plain(str(label)[:12]) for label in own[shown]])
    else:
        _number_ticks(drawn, labels, "°" * (unit == "degrees"))


def _number_ticks(drawn: Any, labels: np.ndarray, suffix: str) -> None:
    """Write coordinates in full, since an offset hides where a map is."""
    ticker = require("matplotlib.ticker", "plot", "plotting")
    is_long = drawn.axis_name == "x" and np.abs(labels).max() >= 1e4
    is_whole = labels.dtype.kind != "m" and not (labels % 1).any()
    drawn.set_major_locator(
        ticker.MaxNLocator(3 if is_long else 5, steps=[1, 2, 5, 10], integer=is_whole)
    )
    drawn.set_major_formatter(
        lambda value, _: f"{round(value, 12) + 0:.10g}{suffix}".replace("-", "−")
    )


class View(NamedTuple):
    """Two axes of a grid, the first upright, with the positions of their cells."""

    grid: Grid
    axes: tuple[int, int]
    up: np.ndarray
    across: np.ndarray

    def dress(self, ax: Any) -> None:
        grid, (upright, level) = self.grid, self.axes
        if self.up.ndim == 2:
            ax.set(xlabel="x", ylabel="y", aspect="equal")
            _number_ticks(ax.xaxis, self.across, "")
            _number_ticks(ax.yaxis, self.up, "")
            return
        label_axis(ax.yaxis, grid, upright)
        label_axis(ax.xaxis, grid, level)
        ax.yaxis.set_inverted(_counts_downwards(grid, upright))
        units = axis_unit(grid, upright), axis_unit(grid, level)
        if units[0] != units[1] or is_dates(grid.coordinates[upright]):
            return
        aspect = 1.0
        if in_degrees(grid.axes[upright], axis_attrs(grid, upright)):
            aspect = 1 / max(np.cos(np.radians(self.up.mean())), 0.2)
        if np.ptp(self.across) / 4 <= aspect * np.ptp(self.up) <= 4 * np.ptp(self.across):
            ax.set_aspect(aspect)


def lay_out(grid: Grid) -> View:
    """Return a map's two axes wherever they are, and else the last two."""
    upright, level = map_axes(grid) or (grid.ndim - 2, grid.ndim - 1)
    transform = grid.metadata.transform
    if transform and transform.is_rotated and not map_axes(grid):
        corners = np.indices([side + 1 for side in grid.shape[-2:]]) - 0.5
        return View(grid, (upright, level), *transform.centres(*corners))
    return View(grid, (upright, level), positions(grid, upright), positions(grid, level))


def _counts_downwards(grid: Grid, axis: int) -> bool:
    """Rows, depths and pressures count downwards, and so does an image that lies nowhere."""
    name, attrs = grid.axes[axis].casefold(), axis_attrs(grid, axis)
    if direction(name, attrs):
        return grid.metadata.transform == Transform(1, 0, 0, 0, 1, 0)
    if "positive" in attrs:
        return str(attrs["positive"]).casefold() == "down"
    return not is_dates(grid.coordinates[axis]) and name not in (
        "z",
        "height",
        "altitude",
        "time",
        "t",
        "year",
    )
