"""`fill`: from a field with gaps to a complete one, with no choices to make."""

import functools
from typing import Literal, Protocol

import jax
import numpy as np

from jaxlattice.estimators.fit import fit
from jaxlattice.estimators.vecchia import progress
from jaxlattice.filling.ensemble import fit_ensemble
from jaxlattice.filling.holes import cube_time_axis
from jaxlattice.filling.memory import MemoryGaps, take_transformed
from jaxlattice.filling.outliers import WildCells, describe_wild
from jaxlattice.filling.result import (
    CandidateScore,
    Filled,
    FillReport,
    Outcome,
    Predictions,
    with_fits_in_precision,
)
from jaxlattice.filling.transforms import take_transform
from jaxlattice.inference.result import Fit, trend_of_fit
from jaxlattice.kriging.arguments import DEFAULT_TREND, take_source
from jaxlattice.kriging.patches.fields import PatchField, PatchPlan
from jaxlattice.labels.grid import Grid
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.models.model import Model
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.chunks import is_chunked, is_large
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.numerics.progress import Announce, part_of
from jaxlattice.numerics.tracing import require_plain_call
from jaxlattice.statistics.interface import FieldStatistics
from jaxlattice.tiles.field import TiledField
from jaxlattice.tiles.filling import TiledGaps, in_chunks
from jaxlattice.tiles.intake import accepts_tiles
from jaxlattice.trends.design import Design

# A model whose 95% intervals cover less than this of a few hundred hidden cells gets a warning.
_POOR_COVERAGE, _ENOUGH_CELLS = 0.8, 300
# So many cells are filled in the time that it takes to fit and test the candidates.
_LEARNING_CELLS = 60_000


@functools.partial(accepts_tiles, narrowed=with_fits_in_precision)
def fill(
    x: FieldLike,
    model: Model | Fit | Spectrum | None = None,
    *,
    mask: MaskLike | None = None,
    trend: TrendLike | None = None,
    where: Literal["inner"] | int | MaskLike | None = None,
    transform: Literal["log", "sqrt"] | None = None,
) -> Filled:
    """Fill the gaps of a series, a raster or a cube, with standard deviations that hold.

    With no model, a few candidates are fitted. Observed cells are then hidden in the shapes of the
    gaps, and the candidates are weighted by how they predict those. The variances follow the
    roughness near each gap, and are calibrated on the hidden cells. The result is the same at every
    call. It runs on the host; inside `jit` use `fit` and `krige`.

    For a chunked field the result holds Dask arrays. The learning is done at once, and the gaps are
    filled tile by tile when those are computed or written.

    Args:
        model: a model to `fit`, or a fit or a spectrum to use as it is. The means and variances
            are then those of `krige`, and the hidden cells only score them.
        mask: True where a cell is observed. NaN and masked cells are gaps too.
        trend: as in `fit`. By default there is a mean, which without a model is a local one.
        where: the gaps to fill, by default all. `"inner"` leaves those that reach an edge, such as
            the sea; in a cube, only places that are never observed. An integer fills the holes of
            at most that many cells, and a mask the gaps where it is True.
        transform: fills the logarithm or the root of the values, which a given fit or spectrum
            must then describe. Means and intervals are taken back, and are never negative.

    >>> import numpy as np, jaxlattice as jl
    >>> ar1 = jl.models.arma(ar=[1])(ar=[0.5], sigma=1)
    >>> print(fill([np.nan, 1, np.nan, 4], ar1, trend="none", where="inner").mean.round(3))
    [nan  1.  2.  4.]
    """
    require_plain_call("fill")
    if not isinstance(model, Model | Fit | Spectrum | None):
        raise TypeError(
            f"model must be a Model, a Fit or a Spectrum, not {type(model).__name__}; the field "
            "comes first"
        )
    scale = take_transform(transform)
    if isinstance(model, Fit):
        trend = trend_of_fit(model, trend)
    trend = DEFAULT_TREND if trend is None else trend
    ndim = None if model is None else (model.model if isinstance(model, Fit) else model).ndim
    if isinstance(x, TiledField):
        return _fill(TiledGaps(x, ndim, mask, trend, where, scale), model, trend)
    grid, field = take_transformed(x, ndim, mask, trend, scale)
    if model is None and is_large(field.shape) and working_dtype() != np.float64:
        # Millions of cells are more than a search in float32 can resolve. Tiles do the same.
        with jax.enable_x64(True):
            filled = fill(x, mask=mask, trend=trend, where=where, transform=transform)
        return with_fits_in_precision(filled)
    filled = _fill(MemoryGaps(grid, field, ndim, trend, where, scale), model, trend)
    return in_chunks(filled) if is_chunked(x) else filled


class Gaps(Protocol[Predictions]):
    """A checked field and the gaps to fill in it, in memory or in tiles.

    Attributes:
        grid: the data as they were given, with NaN in the gaps.
        statistics: the transformed data less their trend. With no model to give the dimension,
            the axes of one cell are dropped, since the candidates have no parameters for them.
        wanted_count: the number of cells to fill.
        lacking_count: the number of chosen gaps that cannot be filled for lack of a covariate.
    """

    grid: Grid
    design: Design
    gap_count: int
    wanted_count: int
    lacking_count: int

    @property
    def statistics(self) -> FieldStatistics: ...

    @property
    def patch_field(self) -> PatchField: ...

    def wild_cells(self) -> WildCells: ...

    def unfilled(self) -> Predictions:
        """Return the predictions if no cell is wanted."""

    def by_trend(self) -> Predictions | None:
        """Return the trend itself if the data equal it, and else None."""

    def by_patches(self, plan: PatchPlan, announce: Announce) -> Predictions: ...

    def by_spectrum(self, spectrum: Spectrum) -> Outcome[Predictions]:
        """Krige the gaps, and score the spectrum on hidden cells."""

    def assemble(self, outcome: Outcome[Predictions]) -> Filled:
        """Take the predictions back to the data's scale, and put them among the data."""


def _fill(
    gaps: Gaps[Predictions], model: Model | Fit | Spectrum | None, trend: TrendLike
) -> Filled:
    cautions = []
    if gaps.lacking_count:
        cautions.append(f"{gaps.lacking_count:,} cells lack a covariate too, and stay empty")
    if gaps.wanted_count and (wild := gaps.wild_cells()).total:
        cautions.append(describe_wild(gaps.grid, wild))
    outcome = _predict(gaps, model, trend)
    report = outcome.report._replace(
        cautions=(*cautions, *outcome.report.cautions),
        filled=gaps.wanted_count,
        left=gaps.gap_count - gaps.wanted_count,
    )
    filled = gaps.assemble(outcome._replace(report=report))
    for caution in filled.report.cautions:
        warn(caution)
    return filled


def _predict(
    gaps: Gaps[Predictions], model: Model | Fit | Spectrum | None, trend: TrendLike
) -> Outcome[Predictions]:
    if not gaps.wanted_count:
        remark = "where= picks no gap." if gaps.gap_count else "There is no gap."
        return Outcome(gaps.unfilled(), FillReport(remark=remark))
    if isinstance(model, Fit | Spectrum):
        return _by_one_model(gaps, model, trend)
    count, least = int(gaps.statistics.count), gaps.statistics.terms + 3
    if count < least:
        raise ValueError(
            f"the field has {count} observed cell(s), and at least {least} are needed to "
            "learn how cells depend on each other; to assume that, pass a spectrum as model="
        )
    if (exact := gaps.by_trend()) is not None:
        return Outcome(exact, FillReport(remark="The data are constant, or equal to their trend."))
    if model is None:
        return _by_candidates(gaps)
    return _by_one_model(gaps, fit(model, gaps.statistics), trend)  # type: ignore[arg-type]


def _by_candidates(gaps: Gaps[Predictions]) -> Outcome[Predictions]:
    time_axis = cube_time_axis(gaps.grid)
    if time_axis is not None:
        time_axis -= gaps.grid.shape[:time_axis].count(1)
    with progress("fill", gaps.statistics.size) as announce:
        # Learning takes about as long for any field. Tiles are filled later, with their own bar.
        filled = gaps.wanted_count if gaps.statistics.is_in_memory else 0
        share = _LEARNING_CELLS / (_LEARNING_CELLS + filled)
        learning, filling = part_of(announce, 0, share), part_of(announce, share, 1)
        ensemble = fit_ensemble(gaps.statistics, gaps.patch_field, time_axis, learning)
        return Outcome(gaps.by_patches(ensemble.plan, filling), ensemble.report, "patches")


def _by_one_model(
    gaps: Gaps[Predictions], model: Fit | Spectrum, trend: TrendLike
) -> Outcome[Predictions]:
    source = take_source(model, trend)
    source.require_same_terms(gaps.design, gaps.grid.shape)
    outcome = gaps.by_spectrum(source.spectrum)
    scores = outcome.report.scores
    report = FillReport((CandidateScore("the given model", 1.0, scores, source.fit),), scores)
    if scores is None:
        report = report._replace(remark="No cells could be hidden, so the model is not checked.")
    elif scores.cells >= _ENOUGH_CELLS and scores.coverage < _POOR_COVERAGE:
        caution = (
            f"this model's 95% intervals cover only {scores.coverage:.0%} of the cells that were "
            "hidden to check it; without a model, fill calibrates them"
        )
        report = report._replace(cautions=(caution,))
    return outcome._replace(report=report)
