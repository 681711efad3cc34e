"""The gaps of a field in tiles, as `fill` sees them. They are filled lazily."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxlattice.filling.holdout import score_plan
from jaxlattice.filling.holes import Where, choose_gaps
from jaxlattice.filling.outliers import (
    MOST_NAMED,
    MOST_SAMPLED,
    Limits,
    ValueSample,
    WildCells,
    beyond_limits,
)
from jaxlattice.filling.result import Filled, FillReport, NormalPredictions, Outcome
from jaxlattice.filling.transforms import Transform, lognormal_cautions
from jaxlattice.kriging.patches.fields import PatchPlan
from jaxlattice.kriging.patches.solver import plan_kriging
from jaxlattice.kriging.problem import Options
from jaxlattice.kriging.result import report_status
from jaxlattice.labels.grid import bare_grid
from jaxlattice.lattice.aliases import MaskLike, TrendLike
from jaxlattice.lattice.status import Status
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.progress import Announce
from jaxlattice.tiles.field import Tile, TiledField
from jaxlattice.tiles.first_pass import take_tiled
from jaxlattice.tiles.holes import TiledMasks
from jaxlattice.tiles.intake import dask_runner
from jaxlattice.tiles.kriging import TiledPatchField, among_data, usable_statistics

if TYPE_CHECKING:
    import dask.array as da


class TiledGaps:
    """`Gaps` whose predictions are the lazy layers of a `TiledPatchField`."""

    def __init__(
        self,
        x: TiledField,
        ndim: int | None,
        mask: MaskLike | None,
        trend: TrendLike,
        where: Where,
        scale: Transform,
    ) -> None:
        # Some candidates are not identified, and the rounding of float32 would decide where their
        # fits end.
        recipe = x.recipe._replace(forward=scale.forward, x64=x.recipe.x64 or ndim is None)
        self.tiled = tiled = take_tiled(dataclasses.replace(x, recipe=recipe), trend, ndim, mask)
        self.scale, data = scale, tiled.data()
        labels = tiled.labels
        self.grid = dataclasses.replace(labels.grid, values=data) if labels else bare_grid(data)
        chosen = None
        if where is not None:
            chosen = choose_gaps(self.grid, where, labels, TiledMasks(x.runner))
        if ndim is None:
            tiled, chosen = tiled.squeezed(), None if chosen is None else chosen.squeeze()
        self.statistics = usable_statistics(tiled)
        self.design = self.statistics.design
        self.patch_field = TiledPatchField(self.statistics, chosen)
        self.wanted_count = int(self.patch_field.wanted_counts.sum())
        self.gap_count = self.statistics.size - self.statistics.count
        self.lacking_count = self.patch_field.lacking_count

    def wild_cells(self) -> WildCells:
        return wild_cells_in_tiles(self.tiled.without_trend())

    def unfilled(self) -> "da.Array":
        return self.patch_field.predict_by_trend(0.0)

    def by_trend(self) -> "da.Array | None":
        if self.statistics.status != Status.CONSTANT_FIELD.value:
            return None
        lowest, highest = self.patch_field.extremes
        level = lowest if lowest == highest else self.statistics.first_pass.detrender.level
        return self.patch_field.predict_by_trend(level)

    def by_patches(self, plan: PatchPlan, announce: Announce) -> "da.Array":
        return self.patch_field.predict(plan)

    def by_spectrum(self, spectrum: Spectrum) -> "Outcome[da.Array]":
        plan, status = plan_kriging(spectrum, self.patch_field, Options())
        report_status(status)
        report = FillReport(scores=score_plan(plan, self.patch_field))
        return Outcome(self.patch_field.predict(plan), report, "patches", status)

    def assemble(self, outcome: "Outcome[da.Array]") -> Filled:
        layers = outcome.predictions
        if self.statistics.shape != self.grid.shape:
            layers = layers[:, *(slice(None) if side > 1 else None for side in self.grid.shape)]
        _, highest = self.patch_field.extremes
        take_back = functools.partial(_take_back, self.scale, highest)
        _, mean, variance = layers.map_blocks(take_back, dtype=float, meta=layers)
        return Filled(
            mean=mean,
            variance=variance,
            status=jnp.int32(outcome.status.value),
            source=self.grid,
            method=outcome.method,
            normal=NormalPredictions(layers[1], layers[2], self.scale, None),
            report=outcome.report,
        )


def _take_back(scale: Transform, highest: float, layers: np.ndarray) -> np.ndarray:
    """Take a tile's predictions back to the data's scale, and put the data among them."""
    layers, cells = layers.copy(), ~np.isnan(layers[1])
    mean, variance = layers[1:, cells]
    if scale.name == "log":
        for caution in lognormal_cautions(mean, variance, highest):
            warn(f"in a tile: {caution}")
    layers[1:, cells] = scale.moments(mean, variance)
    return among_data(layers)


def in_chunks(filled: Filled) -> Filled:
    """Return a result with chunked arrays, for a chunked field that was small enough to load."""
    chunked, normal = dask_runner().chunked, filled.normal
    mean, variance = np.full((2, *filled.mean.shape), np.nan)
    mean[normal.cells], variance[normal.cells] = normal.mean, normal.variance
    return dataclasses.replace(
        filled,
        mean=chunked(filled.mean),
        variance=chunked(filled.variance),
        normal=NormalPredictions(chunked(mean), chunked(variance), normal.transform, None),
    )


def wild_cells_in_tiles(field: TiledField) -> WildCells:
    """Set the limits from a sample of every tile, and then find the cells beyond them."""
    cuts = field.tiling(2, 2, layers=4).cuts()
    job = field.job("sampling values", _sample_values, cuts, max(MOST_SAMPLED // len(cuts), 1))
    samples = field.runner.collect(job)
    limits = Limits.of(ValueSample(*map(np.concatenate, zip(*samples, strict=True))))
    if limits is None:
        return WildCells(0, np.zeros((len(field.shape), 0), int))
    job = field.job("looking for wild cells", _wild_in_tile, cuts, limits)
    found, deviations = zip(*field.runner.collect(job), strict=True)
    order = np.argsort(-np.concatenate(deviations), kind="stable")
    wildest = np.concatenate([wild.wildest for wild in found], 1)[:, order[:MOST_NAMED]]
    return WildCells(sum(wild.total for wild in found), wildest)


def _sample_values(tile: Tile, most: int) -> ValueSample:
    return ValueSample.of(tile.values, most)


def _wild_in_tile(tile: Tile, limits: Limits) -> tuple[WildCells, np.ndarray]:
    """Return the wild cells in a tile's core, and how far the wildest lie from the median."""
    cells = beyond_limits(tile.values, limits)
    cells = cells[:, (tile.core.within(tile.window).depths(cells) >= 0).all(0)]
    wildest = cells[:, :MOST_NAMED]
    deviations = np.abs(tile.values[*wildest] - limits.median)
    return WildCells(cells.shape[1], wildest + tile.window.low[:, None]), deviations
