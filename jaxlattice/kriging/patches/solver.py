"""Kriging by patches, with a check that they lose little beside the best predictor."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlattice.gaussian.ordering import is_series
from jaxlattice.kriging.patches.covariances import CovarianceTables
from jaxlattice.kriging.patches.equations import HostField, Moments, PatchEquations
from jaxlattice.kriging.patches.fields import MemoryPatchField, PatchField, PatchPlan
from jaxlattice.kriging.patches.layout import (
    LONGEST_SEASON,
    PatchSizes,
    thinned_level,
    usual_sizes,
)
from jaxlattice.kriging.patches.trend_sample import SAMPLE_SIZE, CollinearError, estimate_trend
from jaxlattice.kriging.problem import Options
from jaxlattice.kriging.result import Prediction
from jaxlattice.kriging.trend import TrendEstimate
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.status import Status
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.platforms import one_blas_thread
from jaxlattice.trends.design import Design

# By how much the standard deviations may exceed those from many more cells, in root mean square.
_MOST_EXCESS = 0.025
_CHECKED_PATCHES, _MOST_NEIGHBOURS = 6, 1024
# Beyond one dimension, this is the longest lag that a patch's neighbours are sure to cover.
_LONGEST_COVERED_LAG = 4


class PatchKriging(NamedTuple):
    """Predicts a patch, less its `nugget`, by the first spectrum in the tables."""

    trend: TrendEstimate[np.ndarray]
    nugget: float

    def predict(self, equations: PatchEquations) -> Moments:
        found = equations.solve(0, self.trend, nugget=self.nugget)
        return Moments(found.mean, found.variance)


class ChosenSizes(NamedTuple):
    """The patches' sizes, and whether they cover all the lags on which a cell depends."""

    sizes: PatchSizes
    covers_seasons: bool


def choose_sizes(tables: CovarianceTables) -> ChosenSizes:
    season = max(tables.seasons())
    if is_series(tables.shape):
        return ChosenSizes(usual_sizes(tables.shape, season), season <= LONGEST_SEASON)
    return ChosenSizes(usual_sizes(tables.shape), season <= _LONGEST_COVERED_LAG)


class CheckedPlan(NamedTuple):
    """A plan, and `APPROXIMATE` as its status if more cells would predict notably better."""

    plan: PatchPlan
    status: Status


@one_blas_thread()
def plan_kriging(spectrum: Spectrum, field: PatchField, options: Options) -> CheckedPlan:
    """Estimate the trend, and double the neighbours until many more would gain little."""
    tables = CovarianceTables([spectrum], field.shape, options.padding, field.lean_tables)
    trends = estimate_trend(field.trend_sample(), tables)
    nugget = 0.0 if options.include_nugget else float(spectrum.nugget())
    sizes, covers_seasons = choose_sizes(tables)
    plan = PatchPlan(PatchKriging(trends.from_all, nugget), tables, sizes, sizes.neighbours)
    if not field.wanted_counts.any():
        return CheckedPlan(plan, Status.OK)
    if not covers_seasons:
        return CheckedPlan(plan, Status.APPROXIMATE)

    check = _Check(field, sizes)
    variances = check.variances(plan)
    while not _are_close(variances, check.variances(plan._replace(neighbours=3 * plan.neighbours))):
        if 2 * plan.neighbours > _MOST_NEIGHBOURS:
            return CheckedPlan(plan, Status.APPROXIMATE)
        plan = plan._replace(neighbours=2 * plan.neighbours)
        variances = check.variances(plan)
    is_accurate = True
    if field.observed_counts.sum() > SAMPLE_SIZE:
        # If half of the trend's sample does as well as all of it, a larger one would gain little.
        halved = plan._replace(predictor=PatchKriging(trends.from_half, nugget))
        is_accurate = _are_close(check.variances(halved), variances)
    return CheckedPlan(plan, Status.OK if is_accurate else Status.APPROXIMATE)


def _are_close(larger: np.ndarray, smaller: np.ndarray) -> bool:
    return np.mean((np.sqrt(larger / smaller) - 1) ** 2) < _MOST_EXCESS**2


class _Check:
    """A few patches: one where the most cells are wanted, and others all over the field."""

    def __init__(self, field: PatchField, sizes: PatchSizes) -> None:
        counts, level = field.wanted_counts, thinned_level(field.shape)
        totals = np.cumsum(counts)
        shares = (np.arange(_CHECKED_PATCHES - 1) + 0.5) / (_CHECKED_PATCHES - 1)
        chosen = np.unique([np.argmax(counts), *np.searchsorted(totals, shares * totals[-1])])
        corners = np.transpose(np.unravel_index(chosen, counts.shape)) << level
        blocks = [Box(low, np.minimum(low + 2**level, field.shape)) for low in corners]
        self.regions = field.regions(blocks, sizes, 3 * max(sizes.neighbours, _MOST_NEIGHBOURS))
        self.boxes = []
        for region, block in zip(self.regions, blocks, strict=True):
            boxes = region.layout.boxes(block)
            wanted = [region.layout.wanted[box.slices].sum() for box in boxes]
            self.boxes.append(boxes[np.argmax(wanted)])

    def variances(self, plan: PatchPlan) -> np.ndarray:
        found = []
        for (data, layout), box in zip(self.regions, self.boxes, strict=True):
            patch = layout.patch(box, plan.neighbours)._replace(targets=box.cells(layout.wanted))
            found.append(plan.predict(data, patch).variance)
        return np.concatenate(found)


@one_blas_thread()
def krige_by_patches(
    spectrum: Spectrum,
    field: Field,
    design: Design,
    options: Options,
    has_fallback: bool,
    wanted: np.ndarray | None,
) -> Prediction | None:
    """Predict the `wanted` cells of a field in memory, and leave the other gaps NaN.

    The check comes before the work. If it fails and the caller `has_fallback`, the result is None.
    """
    data = HostField.of(field, design)
    if wanted is None:
        wanted = ~data.observed | (not options.include_nugget)
    if design.known is not None:
        wanted = wanted & np.asarray(design.known)
    patch_field = MemoryPatchField(data, wanted)
    try:
        plan, status = plan_kriging(spectrum, patch_field, options)
    except CollinearError:
        nothing = jnp.full(field.shape, jnp.nan)
        return Prediction(nothing, nothing, jnp.int32(Status.INVALID_TREND.value), method="patches")
    if has_fallback and status != Status.OK:
        return None
    mean, variance = patch_field.predict(plan)
    np.add(data.values, data.offset, out=mean, where=~wanted)
    left = ~data.observed & ~wanted
    mean[left] = variance[left] = np.nan
    code = jnp.int32(status.value)
    return Prediction(jnp.asarray(mean), jnp.asarray(variance), code, method="patches")
