"""The picture of a trial."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlattice.inference.trial_plots import OUTLYING, Outlier
from jaxlattice.inference.trials import Trial
from jaxlattice.labels.grid import Grid
from jaxlattice.lattice.aliases import TrendLike
from jaxlattice.numerics.text import format_number
from jaxlattice.plot.canvas import AxesLike, choose_view, escape_math, positions, pyplot, set_title
from jaxlattice.plot.fields import describe_values, draw
from jaxlattice.plot.results import diagnostics
from jaxlattice.trends.ranking import Ranking

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS, _MOST_NAMED = 80, 8


def plot_trial(trial: Trial, grid: Grid, trend: TrendLike) -> AxesLike:
    """Draw the ranking above maps of the spatial trend and the residuals, with outliers named.

    A field that is too large for those maps gets the diagnostics in their place.
    """
    plots, unit = trial.plots, describe_values(grid)
    rows = [["ranking"] * 2, ["a", "b"]]
    if plots is None:
        rows = [*rows, ["c", "d"]] if trial.fit.random is None else rows[:1]
    size = 9.6, 3.8 * len(rows)
    axes = list(pyplot().subplot_mosaic(rows, figsize=size, layout="constrained")[1].values())
    _draw_ranking(
        axes[0], trial.ranking, f"{unit or 'value'}, less the mean" if trial.ranks_blups else unit
    )
    if plots is not None:
        # Of a cube, the slice with the furthest outlier is shown.
        flat = choose_view(grid).axes if grid.ndim > 1 else (0,)
        rest = lambda cell: tuple(i for axis, i in enumerate(cell) if axis not in flat)
        index = rest(plots.outliers[0].cell) if plots.outliers else None
        draw(axes[1], grid, plots.surface, f"spatial trend of {unit or 'the field'}", index)
        reach = np.nanmax(np.abs(plots.residuals), initial=OUTLYING)
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if grid.ndim > 1 else {}
        draw(axes[2], grid, plots.residuals, "standardised residuals", index, **style)
        for outlier in [o for o in plots.outliers if rest(o.cell) == index][:_MOST_NAMED]:
            _name_outlier(axes[2], grid, outlier)
    elif len(axes) > 1:
        diagnostics(trial.fit, grid, trend=trend, ax=np.array(axes[1:]))
    return np.array(axes)


def _draw_ranking(ax: "Axes", ranking: Ranking, unit: str) -> None:
    """Draw the best levels as dots, and hang a bar of one LSD from the best."""
    estimates = ranking.table["estimate"]
    shown, best = estimates.iloc[:_MOST_LEVELS], estimates.iloc[0]
    places = np.arange(len(shown))
    ax.plot(places, shown, "o", markersize=4)
    names = [escape_math(str(level)[:24]) for level in shown.index]
    crowded: dict[str, Any] = {"rotation": 90, "fontsize": 7} if len("  ".join(names)) > 80 else {}
    ax.set_xticks(places, names, **crowded)
    ax.set(xlabel=escape_math(ranking.factor), ylabel=escape_math(unit), xlim=(-2, len(shown)))
    if not ranking.sed:
        set_title(ax, f"no ranking: the variance of {ranking.factor} is estimated as zero")
        return
    label = f"LSD at 5%: {format_number(ranking.lsd, ranking.sed)}"
    half = ranking.lsd / 2
    ax.errorbar(-1, best - half, half, color="black", capsize=4, label=label)
    ax.axhspan(best - ranking.lsd, best, color="0.92", zorder=0, label="within one LSD of the best")
    if ranking.against is not None:
        label = escape_math(f"check: {ranking.check}")
        ax.axhline(estimates.loc[ranking.check], color="C1", linewidth=1, label=label)
    ax.legend(loc="upper right", fontsize="small")
    cut = [f"the best {len(shown)} of {len(estimates):,}"] * (len(shown) < len(estimates))
    set_title(ax, f"ranking by {ranking.measure}", cut)


def _name_outlier(ax: "Axes", grid: Grid, outlier: Outlier) -> None:
    at = lambda axis: positions(grid, axis)[outlier.cell[axis]]
    if grid.ndim == 1:
        point, is_right = (at(0), outlier.residual), 2 * outlier.cell[0] >= grid.shape[0]
    else:
        up, across = (view := choose_view(grid)).axes
        if view.up.ndim == 2:
            return
        point, is_right = (at(across), at(up)), 2 * outlier.cell[across] >= grid.shape[across]
    ax.plot(*point, "o", color="black", fillstyle="none")
    ax.annotate(
        escape_math(f"{outlier.level} ({', '.join(outlier.place.values())})"),
        point,
        (-7 if is_right else 7, 0),
        textcoords="offset points",
        ha="right" if is_right else "left",
        va="center",
        fontsize=8,
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
    )
