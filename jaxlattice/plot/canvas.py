"""Getting axes to draw on."""

import textwrap
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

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
