"""Getting axes to draw on."""

from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np

from jaxlattice.numerics.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AxesLike: TypeAlias = Union["Axes", np.ndarray]
"""One matplotlib `Axes`, or an array of them for a picture with several panels."""


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "plotting")


def panels(ax: Any, rows: int = 1, columns: int = 1) -> np.ndarray:
    """Return the user's axes, or new ones, as a flat array."""
    if ax is None:
        size = (max(4.4 * columns, 6), max(3.3 * rows, 3.8))
        ax = pyplot().subplots(rows, columns, figsize=size, layout="constrained")[1]
    if np.size(ax) != rows * columns:
        raise ValueError(f"this picture needs {rows * columns} axes, and ax has {np.size(ax)}")
    return np.ravel(ax)


def plain(text: str) -> str:
    """Return a user's text so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")
