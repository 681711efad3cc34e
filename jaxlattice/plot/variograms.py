"""The sample variogram beside a model's."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxlattice.filling.result import Filled
from jaxlattice.inference.result import Fit
from jaxlattice.inference.retaking import trend_of_fit
from jaxlattice.labels.alignment import as_grid
from jaxlattice.labels.grid import Grid, map_axes
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.options import PerAxis
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.numerics.arrays import surplus_axes
from jaxlattice.plot.canvas import AxesLike, escape_math, panels, set_title
from jaxlattice.plot.fields import describe_values
from jaxlattice.statistics.covariances import variogram as sample_variogram


def variogram(
    x: FieldLike,
    fit: Fit | Spectrum | None = None,
    *,
    max_lag: PerAxis | None = None,
    mask: MaskLike | None = None,
    trend: TrendLike | None = None,
    ax: AxesLike | None = None,
) -> AxesLike:
    """Draw the sample variogram in each direction as dots, and a fit's or a spectrum's as lines.

    The directions are the axes, and a raster's diagonals. A fit's trend is taken off the field, and
    `trend` then only gives its covariates again. The other options are as in `jl.variogram`.
    """
    if isinstance(x, Fit | Spectrum):
        raise TypeError("the field comes first, and then the fit")
    if isinstance(fit, Filled):
        raise TypeError("pass one of the fits that fill made, such as filled.fits[0]")
    if isinstance(fit, Fit):
        trend = trend_of_fit(fit, trend)
        fit = fit.spectrum
    trend = "constant" if trend is None else trend
    if fit is not None and surplus_axes(getattr(x, "shape", ()), require_spectrum(fit).ndim):
        x = as_grid(x, fit.ndim)
    sample = np.asarray(sample_variogram(x, max_lag, mask=mask, trend=trend))
    grid, centre, expected = as_grid(x), np.array(sample.shape) // 2, None
    if fit is not None:
        if require_spectrum(fit).ndim != grid.ndim:
            raise ValueError(f"the field has {grid.ndim} dimensions, and the fit {fit.ndim}")
        covariances = np.asarray(fit.autocovariance(tuple(centre)))
        expected = covariances[tuple(centre)] - covariances
    ax = panels(ax)[0]
    for name, step in _directions(grid):
        multiples = np.arange(1, centre[step != 0].min() + 1)
        if not len(multiples):
            continue
        lags = tuple(centre[:, None] + np.outer(step, multiples))
        distances = multiples * np.linalg.norm(step)
        (dots,) = ax.plot(distances, sample[lags], "o", markersize=3, label=escape_math(name))
        if expected is not None:
            ax.plot(distances, expected[lags], color=dots.get_color(), linewidth=1)
    ax.set(xlabel="distance (cells)", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    if grid.ndim > 1:
        ax.legend()
    title = " of ".join(filter(None, ["Variogram", describe_values(grid)]))
    set_title(ax, title, [] if fit is None else ["dots: the data", "lines: the model"])
    return ax


def _directions(grid: Grid) -> Iterator[tuple[str, np.ndarray]]:
    steps = np.eye(grid.ndim, dtype=int)
    yield from ((f"along {name}", step) for name, step in zip(grid.axes, steps, strict=True))
    plane = (0, 1) if grid.ndim == 2 else map_axes(grid)
    for (first, second), sign in itertools.product([plane] if plane else [], (1, -1)):
        step = steps[first] + sign * steps[second]
        yield f"diagonal {tuple(step.tolist())}", step
