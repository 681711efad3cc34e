"""Pictures of fields."""

from typing import Any

import numpy as np

from jaxlattice.io.coordinates import axis_rank
from jaxlattice.io.grid import Grid
from jaxlattice.lattice.aliases import FieldLike
from jaxlattice.lattice.field import as_real_array
from jaxlattice.plot.canvas import AxesLike, panels, plain, pyplot
from jaxlattice.prediction.result import Prediction


def as_grid(x: Any) -> Grid:
    if isinstance(x, Grid):
        return x
    values = np.asarray(as_real_array(x, "the field"))
    if not values.ndim or not values.size:
        raise ValueError(f"there is nothing to draw in an array of shape {values.shape}")
    names = tuple(f"axis {axis}" for axis in range(values.ndim))
    return Grid(values, names, tuple(map(np.arange, values.shape)), (1.0,) * values.ndim, "")


def field(
    x: FieldLike,
    *,
    index: tuple[int, ...] | None = None,
    ax: AxesLike | None = None,
    **style: object,
) -> AxesLike:
    """Draw a series as a line, or a field as an image with its gaps in grey.

    Above two dimensions, `index` picks the slice on the leading axes; by default the middle one.
    `style` goes to matplotlib's `plot` or `pcolormesh`.
    """
    grid = as_grid(x)
    return draw(panels(ax)[0], grid, grid.values, grid.name, index, **style)


def draw(ax: Any, grid: Grid, values: Any, title: str, index: Any = None, **style: Any) -> Any:
    """Draw values on the lattice of `grid`."""
    if grid.ndim == 1:
        ax.plot(grid.coordinates[0], values, **({"linewidth": 0.9} | style))
        ax.set(xlabel=plain(grid.axes[0]), title=plain(title))
        return ax
    index = (
        tuple(side // 2 for side in grid.shape[:-2])
        if index is None
        else tuple(np.ravel(index).astype(int))
    )
    if len(index) != grid.ndim - 2:
        raise ValueError(f"index must have one entry for each of the {grid.ndim - 2} leading axes")
    where = [
        f"{name} = {str(labels[i])[:10]}"
        for name, labels, i in zip(grid.axes, grid.coordinates, index, strict=False)
    ]
    rows, columns = grid.coordinates[-2:]
    colours = pyplot().get_cmap(style.pop("cmap", None)).with_extremes(bad="0.85")
    mesh = ax.pcolormesh(
        columns, rows, np.asarray(values)[index], cmap=colours, rasterized=True, **style
    )
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    # Rows count downwards, as in a matrix; a map's coordinate rises upwards.
    if (
        axis_rank(grid.axes[-2]) is None or grid.axes[-2].casefold().startswith("row")
    ) and not ax.yaxis_inverted():
        ax.invert_yaxis()
    if "M" not in (rows.dtype.kind, columns.dtype.kind):
        ax.locator_params(nbins=5 if np.abs(columns).max() < 1e4 else 3)
        if np.ptp(columns) / 4 <= np.ptp(rows) <= 4 * np.ptp(columns):
            ax.set_aspect("equal")
    ax.set(
        xlabel=plain(grid.axes[-1]),
        ylabel=plain(grid.axes[-2]),
        title=plain(", ".join(filter(None, [title, *where]))),
    )
    return ax


def prediction(
    result: Prediction,
    x: FieldLike | None = None,
    *,
    level: float = 0.95,
    index: tuple[int, ...] | None = None,
    ax: AxesLike | None = None,
) -> AxesLike:
    """Draw a prediction: a series with its interval, or a field beside its standard deviation.

    `x` is the field that was filled. It is drawn too, and gives its coordinates.
    """
    if not isinstance(result, Prediction):
        raise TypeError(f"expected the result of krige or predict, not {type(result).__name__}")
    grid = as_grid(result.mean if x is None else x)
    if grid.shape != result.mean.shape:
        raise ValueError(f"x has shape {grid.shape}, and the prediction {result.mean.shape}")
    if grid.ndim == 1:
        ax = panels(ax)[0]
        ax.fill_between(
            grid.coordinates[0],
            *result.conf_int(level),
            color="C1",
            alpha=0.3,
            linewidth=0,
            label=f"{100 * level:g}% interval",
        )
        draw(ax, grid, result.mean, grid.name, color="C1", label="prediction")
        if x is not None:
            draw(ax, grid, grid.values, grid.name, color="C0", label="observed")
        ax.legend()
        return ax
    axes, limits = (
        panels(ax, 1, 2 + (x is not None)),
        np.array([np.nanmin(result.mean), np.nanmax(result.mean)]),
    )
    if x is not None:
        draw(axes[0], grid, grid.values, "observed", index, vmin=limits[0], vmax=limits[1])
    draw(axes[-2], grid, result.mean, "prediction", index, vmin=limits[0], vmax=limits[1])
    draw(axes[-1], grid, result.std, "standard deviation", index, cmap="magma", vmin=0)
    return axes
