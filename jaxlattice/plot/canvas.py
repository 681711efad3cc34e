"""The axes to draw on: where a grid's cells go, and what the axes say."""

import datetime
import re
import textwrap
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, Union

import numpy as np

from jaxlattice.labels.axes import direction, in_degrees
from jaxlattice.labels.dates import format_label, is_dates, seconds_since
from jaxlattice.labels.grid import Grid, axis_attrs, axis_unit, map_axes, own_labels
from jaxlattice.labels.projections import Transform
from jaxlattice.numerics.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AxesLike: TypeAlias = Union["Axes", np.ndarray]
"""One matplotlib `Axes`, or an array of them for a picture with several panels."""


def pyplot() -> ModuleType:
    return require("matplotlib.pyplot", "plot", "plotting")


def panels(ax: AxesLike | None, rows: int = 1, columns: int = 1) -> np.ndarray:
    """Return the user's axes, or new ones, as a flat array."""
    if ax is None:
        size = (max(4.4 * columns, 6), max(3.3 * rows, 3.8))
        ax = pyplot().subplots(rows, columns, figsize=size, layout="constrained")[1]
    axes = flat_axes(ax)
    if len(axes) != rows * columns:
        raise ValueError(f"this picture needs {rows * columns} axes, and ax has {len(axes)}")
    return axes


def flat_axes(drawn: AxesLike) -> np.ndarray:
    return np.asarray(drawn).ravel()


def escape_math(text: str) -> str:
    """Return a user's text so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def set_title(ax: "Axes", title: str, details: Sequence[str] = ()) -> None:
    """Set a title that is wrapped to the panel's width, with any details on lines below it."""
    inches = ax.get_position(original=True).width * ax.figure.figure.get_figwidth()
    width = max(int(11 * inches), 20)
    wrap = lambda text: textwrap.wrap(
        text, width, max_lines=3, break_on_hyphens=False, placeholder=" …"
    )
    unbroken = ", ".join(detail.replace(" ", "\u00a0") for detail in details)
    lines = [*wrap(title), *(line.replace("\u00a0", " ") for line in wrap(unbroken))]
    ax.set_title(escape_math("\n".join(lines)), fontsize="medium")


if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


def positions(grid: Grid, axis: int) -> np.ndarray:
    """Return coordinates that matplotlib knows. A model's dates become days."""
    labels = np.asarray(grid.coordinates[axis])
    if labels.dtype.kind == "O":
        return seconds_since(labels, labels.min()) / 86_400
    if labels.dtype.kind == "m":
        return labels / np.timedelta64(1, "D")
    return labels.astype("M8[us]") if labels.dtype.kind == "M" else labels


def label_axis(drawn: "Axis", grid: Grid, axis: int) -> None:
    """Give matplotlib's axis the name, the unit and the ticks of one of the grid's."""
    ticker = require("matplotlib.ticker", "plot", "plotting")
    name = re.sub(r"^axis(\d+)$", r"axis \1", grid.axes[axis])
    labels, written = np.asarray(grid.coordinates[axis]), own_labels(grid, axis)
    # Times that could not be decoded keep their whole unit, such as "months since 2000".
    unit = str(axis_attrs(grid, axis).get("units"))
    if "since" not in unit:
        unit = "" if is_dates(labels) else axis_unit(grid, axis)
    drawn.set_label_text(escape_math(f"{name} ({unit})" if unit not in ("", "degrees") else name))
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
    elif written is not None and written.dtype.kind in "OUS":
        shown = np.unique(np.linspace(0, len(written) - 1, 8).round().astype(int))
        drawn.set_ticks(shown, [escape_math(str(label)[:12]) for label in written[shown]])
    else:
        _number_ticks(drawn, labels, "°" if unit == "degrees" else "")


def _number_ticks(drawn: "Axis", labels: np.ndarray, suffix: str) -> None:
    """Write coordinates in full, since an offset hides where a map is."""
    ticker = require("matplotlib.ticker", "plot", "plotting")
    is_long = drawn is drawn.axes.xaxis and np.abs(labels).max() >= 1e4
    is_whole = labels.dtype.kind != "m" and not (labels % 1).any()
    drawn.set_major_locator(
        ticker.MaxNLocator(3 if is_long else 5, steps=[1, 2, 5, 10], integer=is_whole)
    )
    drawn.set_major_formatter(
        lambda value, _: f"{round(value, 12) + 0:.10g}{suffix}".replace("-", "−")
    )


class View(NamedTuple):
    """Two axes of a grid, the first vertical, with the positions of their cells."""

    grid: Grid
    axes: tuple[int, int]
    up: np.ndarray
    across: np.ndarray

    def label(self, ax: "Axes") -> None:
        """Give a panel the names, the ticks and the proportions of these axes."""
        grid, (vertical, horizontal) = self.grid, self.axes
        if self.up.ndim == 2:
            ax.set(xlabel="x", ylabel="y", aspect="equal")
            _number_ticks(ax.xaxis, self.across, "")
            _number_ticks(ax.yaxis, self.up, "")
            return
        label_axis(ax.yaxis, grid, vertical)
        label_axis(ax.xaxis, grid, horizontal)
        ax.yaxis.set_inverted(_counts_downwards(grid, vertical))
        units = axis_unit(grid, vertical), axis_unit(grid, horizontal)
        if units[0] != units[1] or is_dates(grid.coordinates[vertical]):
            return
        aspect = 1.0
        if in_degrees(grid.axes[vertical], axis_attrs(grid, vertical)):
            aspect = 1 / max(np.cos(np.radians(self.up.mean())), 0.2)
        if np.ptp(self.across) / 4 <= aspect * np.ptp(self.up) <= 4 * np.ptp(self.across):
            ax.set_aspect(aspect)


def choose_view(grid: Grid) -> View:
    """Return a map's two axes wherever they are, and else the last two."""
    vertical, horizontal = map_axes(grid) or (grid.ndim - 2, grid.ndim - 1)
    transform = grid.metadata.transform
    if transform and transform.is_rotated and not map_axes(grid):
        corners = np.indices([side + 1 for side in grid.shape[-2:]]) - 0.5
        return View(grid, (vertical, horizontal), *transform.centres(*corners))
    return View(
        grid, (vertical, horizontal), positions(grid, vertical), positions(grid, horizontal)
    )


def _counts_downwards(grid: Grid, axis: int) -> bool:
    """Rows, depths and pressures count downwards, and so does an image that lies nowhere."""
    name, attrs = grid.axes[axis].casefold(), axis_attrs(grid, axis)
    if direction(name, attrs):
        return grid.metadata.transform == Transform(1, 0, 0, 0, 1, 0)
    if "positive" in attrs:
        return str(attrs["positive"]).casefold() == "down"
    upwards = "z", "height", "altitude", "time", "t", "year"
    return not is_dates(grid.coordinates[axis]) and name not in upwards
