"""Kriging by patches on a field in tiles.

One pass makes a thinned copy of the field, from which every tile takes its distant neighbours. The
patches themselves are solved lazily, when the result is computed.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlattice.kriging.arguments import NO_COVARIATES, Source
from jaxlattice.kriging.patches.covariances import CovarianceTables
from jaxlattice.kriging.patches.equations import HostField
from jaxlattice.kriging.patches.fields import Excerpt, PatchPlan, Region
from jaxlattice.kriging.patches.layout import (
    MAX_DEPTH,
    PatchSizes,
    ThinnedLevels,
    block_counts,
    gap_depths,
    key_numbers,
    thinned_level,
)
from jaxlattice.kriging.patches.solver import plan_kriging
from jaxlattice.kriging.patches.trend_sample import (
    RUN_LENGTH,
    SAMPLE_SIZE,
    TrendSample,
    sample_box,
    whitening,
)
from jaxlattice.kriging.problem import Options
from jaxlattice.kriging.result import Prediction
from jaxlattice.lattice.aliases import MaskLike
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.platforms import one_blas_thread
from jaxlattice.tiles.field import Tile, TiledField
from jaxlattice.tiles.first_pass import Detrender, take_tiled
from jaxlattice.tiles.statistics import TileStatistics
from jaxlattice.tiles.thinned import as_whole, coarse_levels, halo, window_keys, window_layout
from jaxlattice.tiles.tiling import Cut, Job, Later
from jaxlattice.trends.least_squares import require_usable

if TYPE_CHECKING:
    import dask.array as da


def krige_tiles(
    source: Source, field: TiledField, mask: MaskLike | None, options: Options
) -> Prediction:
    """Return a prediction whose arrays are computed tile by tile."""
    if options.method not in (None, "patches"):
        raise ValueError(
            f"method={options.method!r} solves for all cells at once, and this chunked field is "
            "too large for that; use method='patches', or if the field fits in memory, call its "
            "compute()"
        )
    if options.draws is not None or options.tolerance is not None:
        raise ValueError(
            "draws= and tolerance= solve for all cells at once, and this chunked field is too "
            "large for that; leave them out"
        )
    field = take_tiled(field, source.trend, source.spectrum.ndim, mask)
    statistics = usable_statistics(field)
    source.require_same_terms(statistics.design, statistics.shape)
    patch_field = TiledPatchField(statistics, everywhere=not options.include_nugget)
    plan, status = plan_kriging(source.spectrum, patch_field, options)
    _, mean, variance = patch_field.predict(plan).map_blocks(among_data, dtype=float)
    grid = field.labels.grid if field.labels else None
    return Prediction(mean, variance, jnp.int32(status.value), grid, method="patches")


def usable_statistics(field: TiledField) -> TileStatistics:
    """Make the first pass over a field, and refuse one from which nothing can be predicted."""
    statistics = TileStatistics.of(field, gaps=True)
    require_usable(statistics.unit, statistics.status)
    return statistics


def among_data(layers: np.ndarray) -> np.ndarray:
    """Return the data, means and variances of a tile, with the data where there is no mean."""
    data, mean, variance = layers
    is_kept = np.isnan(mean) & ~np.isnan(data)
    return np.stack([data, np.where(is_kept, data, mean), np.where(is_kept, 0, variance)])


class _TileReader(NamedTuple):
    """Turns a tile into the arrays that patches need. With `everywhere`, all cells are wanted."""

    shape: Shape
    thinned_level: int
    detrender: Detrender
    has_constant: bool
    everywhere: bool

    def data(self, tile: Tile) -> HostField:
        observed, offset = ~np.isnan(tile.values), self.detrender.level
        values = np.where(observed, tile.values - offset, 0)
        columns, units = self.detrender.columns(tile.columns), self.detrender.units
        return HostField(values, offset, observed, self.has_constant, columns, units)

    def chosen(self, tile: Tile) -> np.ndarray:
        """Return the cells that the user asked for."""
        if tile.extra is not None:
            return tile.extra
        inside = np.zeros(tile.window.shape, bool)
        inside[tile.window.widened(0, self.shape).within(tile.window).slices] = True
        return inside if self.everywhere else inside & np.isnan(tile.values)

    def wanted(self, tile: Tile) -> np.ndarray:
        """Return the chosen cells that have their covariates."""
        return self.chosen(tile) & np.isfinite(tile.columns).all(0)


class _Blocks(NamedTuple):
    """For each block of the thinned copy, on the last axes: its representative, and its counts."""

    keys: np.ndarray
    values: np.ndarray
    columns: np.ndarray
    observed: np.ndarray
    chosen: np.ndarray
    wanted: np.ndarray


class _ThinnedCopy(NamedTuple):
    """One observed cell for each block of the field. Every worker gets it."""

    reader: _TileReader
    levels: ThinnedLevels
    values: np.ndarray
    columns: np.ndarray

    def region(self, tile: Tile, sizes: PatchSizes) -> Region:
        """Return the tile's window, with the thinned copy for all beyond it."""
        reader, window = self.reader, tile.window
        data, shape, level = reader.data(tile), reader.shape, reader.thinned_level
        layout = window_layout(
            data.observed, reader.wanted(tile), window, shape, self.levels, sizes
        )
        values = as_whole(data.values, window, shape, beyond=self.values, level=level)
        columns = as_whole(data.columns, window, shape, beyond=self.columns, level=level)
        return Region(data._replace(values=values, columns=columns), layout)


class TiledPatchField:
    """A `PatchField` in tiles. It wants the `chosen` cells, or the gaps, or with `everywhere` all.

    Its predictions are a lazy stack of three layers: the data, the means and the variances. The
    last two are NaN at the cells that are not wanted.
    """

    lean_tables = True

    def __init__(
        self,
        statistics: TileStatistics,
        chosen: "da.Array | None" = None,
        everywhere: bool = False,
    ) -> None:
        self.first_pass, self.shape, self.chosen = statistics.first_pass, statistics.shape, chosen
        self.field, self.extremes = self.first_pass.field, self.first_pass.extremes
        self.level = thinned_level(self.shape)
        detrender, has_constant = self.first_pass.detrender, statistics.design.has_constant
        self.reader = _TileReader(self.shape, self.level, detrender, has_constant, everywhere)
        blocks = self._thin()
        levels = coarse_levels(blocks.keys, self.shape, self.level)
        self.thinned = _ThinnedCopy(self.reader, levels, blocks.values, blocks.columns)
        self.observed_counts, self.wanted_counts = blocks.observed, blocks.wanted
        self.lacking_count = int(blocks.chosen.sum() - blocks.wanted.sum())
        if self.lacking_count and self.lacking_count == statistics.size - statistics.count:
            raise ValueError(NO_COVARIATES)

    def _job(
        self, title: str, work: Callable[..., object], cuts: Sequence[Cut], *shared: object
    ) -> Job:
        return self.field.job(title, work, cuts, *shared, extra=self.chosen)

    def _thin(self) -> _Blocks:
        cuts = self.field.tiling(MAX_DEPTH, MAX_DEPTH, align=2**self.level, layers=2).cuts()
        parts = self.field.runner.collect(self._job("a thinned copy", _thin, cuts, self.reader))
        whole = Box.of(self.shape).thinned(self.level).shape
        blank = lambda part: np.empty((*part.shape[: -len(whole)], *whole), part.dtype)
        blocks = _Blocks(*map(blank, parts[0]))
        for cut, part in zip(cuts, parts, strict=True):
            for array, piece in zip(blocks, part, strict=True):
                array[..., *cut.core.thinned(self.level).slices] = piece  # type: ignore[index]
        return blocks

    def trend_sample(self) -> TrendSample:
        root = self.first_pass.root
        whitener = whitening(root.T @ root, float(np.finfo(float).eps))
        cuts = self.field.tiling(align=RUN_LENGTH, layers=2).cuts()
        job = self.field.job("sampling the trend", _sample, cuts, self.reader, whitener)
        return self.field.runner.reduce(job, TrendSample.merged)

    def regions(self, blocks: list[Box], sizes: PatchSizes, neighbours: int) -> list[Region]:
        side = 2**self.level
        margin = -(-halo(sizes, neighbours, self.shape) // side) * side
        cuts = [Cut(block, block.widened(margin, self.shape)) for block in blocks]
        tiles = self.field.runner.collect(self._job("some patches", _unchanged, cuts))
        return [self.thinned.region(tile, sizes) for tile in tiles]

    def excerpts(self, boxes: list[Box]) -> list[Excerpt]:
        cuts = [Cut(box, box) for box in boxes]
        return self.field.runner.collect(self._job("some windows", _excerpt, cuts, self.reader))

    def predict(self, plan: PatchPlan) -> "da.Array":
        margin = halo(plan.sizes, plan.neighbours, self.shape)
        tiling = self.field.tiling(margin, margin, align=2**self.level, layers=4)
        # The tables are quicker to compute on a worker than to send there.
        spectra, padding = plan.tables.spectra, plan.tables.padding
        tables = Later(functools.partial(CovarianceTables, spectra, self.shape, padding, lean=True))
        plan_with = functools.partial(
            PatchPlan,
            plan.predictor,
            sizes=plan.sizes,
            neighbours=plan.neighbours,
            extremes=plan.extremes,
        )
        job = self._job("kriging", _predict, tiling.cuts(), self.thinned, plan_with, tables)
        return self.field.runner.lazily(job, tiling, float, 3)

    def predict_by_trend(self, level: float) -> "da.Array":
        """Return the trend about this `level` as the mean, with no variance."""
        tiling = self.field.tiling(layers=4)
        detrender = self.first_pass.detrender._replace(level=level)
        job = self._job("filling", _predict_by_trend, tiling.cuts(), self.reader, detrender)
        return self.field.runner.lazily(job, tiling, float, 3)


def _thin(tile: Tile, reader: _TileReader) -> _Blocks:
    data, wanted, level = reader.data(tile), reader.wanted(tile), reader.thinned_level
    keys = window_keys(data.observed, gap_depths(wanted), tile.window, reader.shape, level)[-1]
    keys = keys[tile.core.within(tile.window).thinned(level).slices]
    numbers = key_numbers(keys)
    # A block with no observed cell takes the window's first cell, and nothing reads it.
    indices = zip(
        np.unravel_index(np.maximum(numbers, 0), reader.shape), tile.window.low, strict=True
    )
    cells = tuple((index - low) * (numbers >= 0) for index, low in indices)
    masks = data.observed, reader.chosen(tile), wanted
    counts = (block_counts(mask[tile.in_core], 2**level).astype(np.int32) for mask in masks)
    return _Blocks(keys, data.values[cells], data.columns[:, *cells], *counts)


def _sample(tile: Tile, reader: _TileReader, whitener: np.ndarray) -> TrendSample:
    centres = np.zeros(len(tile.columns))
    return sample_box(reader.data(tile), tile.window, reader.shape, centres, whitener, SAMPLE_SIZE)


def _unchanged(tile: Tile) -> Tile:
    return tile


def _excerpt(tile: Tile, reader: _TileReader) -> Excerpt:
    return Excerpt(reader.data(tile), reader.wanted(tile))


def _layers(
    tile: Tile, wanted: np.ndarray, mean: np.ndarray | float, variance: np.ndarray | float
) -> np.ndarray:
    predictions = (np.where(wanted, layer, np.nan) for layer in (mean, variance))
    return np.stack([tile.data[tile.in_core], *predictions])


def _predict_by_trend(tile: Tile, reader: _TileReader, detrender: Detrender) -> np.ndarray:
    mean = detrender.surface(tile.columns[:, *tile.in_core])
    return _layers(tile, reader.wanted(tile)[tile.in_core], mean, 0.0)


@one_blas_thread()
def _predict(
    tile: Tile,
    thinned: _ThinnedCopy,
    plan_with: Callable[[CovarianceTables], PatchPlan],
    tables: CovarianceTables,
) -> np.ndarray:
    wanted = thinned.reader.wanted(tile)[tile.in_core]
    if not wanted.any():
        return _layers(tile, wanted, np.nan, np.nan)
    # Tables may grow, and other threads have the same.
    plan = plan_with(copy.copy(tables))
    region = thinned.region(tile, plan.sizes)
    # The patches of the tiles around reach into this one too, so there is no seam.
    around = tile.core.widened(plan.sizes.overlap, thinned.reader.shape)
    reaches_in = lambda box: (box.low < around.high).all() and (box.high > around.low).all()
    boxes = filter(reaches_in, region.layout.boxes(around))
    return _layers(tile, wanted, *region.predict(plan, boxes, tile.core))
