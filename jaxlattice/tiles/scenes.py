"""A field in tiles, made ready for kriging by patches, and the lazy work on each tile."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxlattice.filling.trials import Trial, trial_windows
from jaxlattice.kriging.patchwise import Canvas, HostField, Predictor, Site, paint
from jaxlattice.kriging.rims import DEEPEST, Levels, Sizes, gap_depths, key_numbers, thinned_level
from jaxlattice.kriging.sampled_trend import RUN, SAMPLED, Picks, pick_cells, whitening
from jaxlattice.kriging.tables import Tables
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.threads import one_blas_thread
from jaxlattice.tiles.field import Tile
from jaxlattice.tiles.first_pass import Detrender
from jaxlattice.tiles.jobs import Job, Later
from jaxlattice.tiles.statistics import TileStatistics
from jaxlattice.tiles.thinned import (
    Flags,
    View,
    block_counts,
    coarse_levels,
    halo,
    window_keys,
    window_rims,
)
from jaxlattice.tiles.tiling import Cut


class _Reading(NamedTuple):
    """How a tile becomes arrays for the host. With `everywhere`, observed cells are wanted too.

    `level` is that of the thinned copy.
    """

    shape: Shape
    level: int
    detrender: Detrender
    has_constant: bool
    everywhere: bool

    def data(self, tile: Tile) -> HostField:
        observed, offset = ~np.isnan(tile.values), self.detrender.level
        values = np.where(observed, tile.values - offset, 0)
        columns, units = self.detrender.columns(tile.columns), self.detrender.units
        return HostField(values, offset, observed, self.has_constant, columns, units)

    def asked(self, tile: Tile) -> np.ndarray:
        if tile.extra is not None:
            return tile.extra
        inside = np.zeros(tile.window.shape, bool)
        inside[tile.window.widened(0, self.shape).within(tile.window).slices] = True
        return inside if self.everywhere else inside & np.isnan(tile.values)

    def wanted(self, tile: Tile) -> np.ndarray:
        """Return the cells that are asked for and have their covariates."""
        return self.asked(tile) & np.isfinite(tile.columns).all(0)


class _Blocks(NamedTuple):
    """For each block of the thinned copy, on the last axes: its representative, and its counts."""

    keys: np.ndarray
    values: np.ndarray
    columns: np.ndarray
    observed: np.ndarray
    asked: np.ndarray
    wanted: np.ndarray


class _Thinned(NamedTuple):
    """The thinned copy, which every worker gets."""

    reading: _Reading
    coarse: Levels
    values: np.ndarray
    columns: np.ndarray

    def site(self, tile: Tile, sizes: Sizes) -> Site:
        data, shape = self.reading.data(tile), self.reading.shape
        flags = Flags(data.observed, self.reading.wanted(tile))
        view: Any = functools.partial(
            View, window=tile.window, shape=shape, level=self.reading.level
        )
        data = data._replace(
            values=view(data.values, beyond=self.values),
            columns=view(data.columns, beyond=self.columns),
        )
        return Site(data, window_rims(flags, tile.window, shape, self.coarse, sizes))


class Painter(NamedTuple):
    """How to predict a tile. With `extremes` of the data, no variance exceeds the range squared."""

    predictor: Predictor
    sizes: Sizes
    extremes: tuple[float, float] | None = None


class Scene:
    """The cells to predict are `wanted`, or the gaps, or with `everywhere` all."""

    def __init__(
        self, digest: TileStatistics, wanted: Any = None, everywhere: bool = False
    ) -> None:
        self.first_pass, self.field, self.shape = (
            digest.first_pass,
            digest.first_pass.field,
            digest.shape,
        )
        self.extra, self.level = wanted, thinned_level(digest.shape)
        self.reading = _Reading(
            self.shape,
            self.level,
            self.first_pass.detrender,
            self.first_pass.design.has_constant,
            everywhere,
        )
        cuts = self.field.tiling(DEEPEST, DEEPEST, align=2**self.level, layers=2).cuts()
        parts = self.field.runner.collect(self._job("a thinned copy", _thin, cuts, self.reading))
        whole = Box.of(self.shape).thinned(self.level).shape
        blank = lambda part: np.empty((*part.shape[: -len(whole)], *whole), part.dtype)
        self.blocks = blocks = _Blocks(*map(blank, parts[0]))
        for cut, part in zip(cuts, parts, strict=True):
            for array, own in zip(blocks, part, strict=True):
                array[..., *cut.core.thinned(self.level).slices] = own
        coarse = coarse_levels(blocks.keys, self.shape, self.level)
        self.thinned = _Thinned(self.reading, coarse, blocks.values, blocks.columns)
        self.wanted = int(blocks.wanted.sum())
        self.lacking = int(blocks.asked.sum()) - self.wanted

    def _job(self, title: str, work: Callable[..., Any], cuts: Sequence[Cut], *shared: Any) -> Job:
        return self.field.job(title, work, cuts, *shared, extra=self.extra)

    def picks(self) -> Picks:
        """Return the sample of cells for the trend."""
        whitener = whitening(
            self.first_pass.root.T @ self.first_pass.root, float(np.finfo(float).eps)
        )
        cuts = self.field.tiling(align=RUN, layers=2).cuts()
        job = self.field.job("sampling the trend", _pick, cuts, self.reading, whitener)
        return self.field.runner.reduce(job, Picks.merged)

    def sites(self, blocks: list[Box], sizes: Sizes, neighbours: int) -> list[Site]:
        """Return all that patches of so many neighbours need around these blocks."""
        margin = -(-halo(sizes, neighbours, self.shape) >> self.level) << self.level
        cuts = [Cut(block, block.widened(margin, self.shape)) for block in blocks]
        tiles = self.field.runner.collect(self._job("some patches", _as_it_is, cuts))
        return [self.thinned.site(tile, sizes) for tile in tiles]

    def trials(self) -> list[Trial]:
        boxes = trial_windows(self.blocks.wanted, self.blocks.observed, self.shape)
        job = self._job("some windows", _trial, [Cut(box, box) for box in boxes], self.reading)
        return self.field.runner.collect(job) if boxes else []

    def farthest(self) -> float:
        """Return, to a block, how far the farthest wanted cell lies from the data."""
        distances = scipy.ndimage.distance_transform_edt(self.blocks.observed == 0)
        return max(distances[self.blocks.wanted > 0].max() - 1, 0) * 2**self.level

    def painted(self, painter: Painter, tables: Tables) -> Any:
        """Return, lazily, the data, the means and the variances. Cells not wanted have NaN."""
        margin = halo(painter.sizes, painter.predictor.neighbours, self.shape)
        tiling = self.field.tiling(margin, margin, align=2**self.level, layers=4)
        again = Later(functools.partial(Tables, tables.spectra, self.shape, tables.padding, True))
        job = self._job("kriging", _paint, tiling.cuts(), self.thinned, painter, again)
        return self.field.runner.lazily(job, tiling, float, 3)

    def by_trend(self, level: float) -> Any:
        """Return the same, with the trend about this `level` as the mean, and no variance."""
        tiling, detrender = (
            self.field.tiling(layers=4),
            self.first_pass.detrender._replace(level=level),
        )
        job = self._job("filling", _paint_trend, tiling.cuts(), self.reading, detrender)
        return self.field.runner.lazily(job, tiling, float, 3)


def _thin(tile: Tile, reading: _Reading) -> _Blocks:
    data, wanted, level = reading.data(tile), reading.wanted(tile), reading.level
    keys = window_keys(data.observed, gap_depths(wanted), tile.window, reading.shape, level)[-1]
    keys = keys[tile.core.within(tile.window).thinned(level).slices]
    numbers = key_numbers(keys)
    cells = np.unravel_index(np.maximum(numbers, 0), reading.shape)
    cells = tuple(
        (own - low) * (numbers >= 0) for own, low in zip(cells, tile.window.low, strict=True)
    )
    flags = data.observed, reading.asked(tile), wanted
    counts = (block_counts(own[tile.own], 2**level).astype(np.int32) for own in flags)
    return _Blocks(keys, data.values[cells], data.columns[:, *cells], *counts)


def _pick(tile: Tile, reading: _Reading, whitener: np.ndarray) -> Picks:
    centres = np.zeros(len(tile.columns))
    return pick_cells(reading.data(tile), tile.window, reading.shape, centres, whitener, SAMPLED)


def _as_it_is(tile: Tile) -> Tile:
    return tile


def _trial(tile: Tile, reading: _Reading) -> Trial:
    return Trial.of(reading.data(tile), reading.wanted(tile))


def _layers(tile: Tile, wanted: np.ndarray, mean: Any, variance: Any) -> np.ndarray:
    predictions = (np.where(wanted, layer, np.nan) for layer in (mean, variance))
    return np.stack([tile.data[tile.own], *predictions])


def _paint_trend(tile: Tile, reading: _Reading, detrender: Detrender) -> np.ndarray:
    mean = detrender.surface(tile.columns[:, *tile.own])
    return _layers(tile, reading.wanted(tile)[tile.own], mean, 0.0)


@one_blas_thread()
def _paint(tile: Tile, thinned: _Thinned, painter: Painter, tables: Tables) -> np.ndarray:
    core, shape, sizes = tile.core, thinned.reading.shape, painter.sizes
    wanted = thinned.reading.wanted(tile)[tile.own]
    if not wanted.any():
        return _layers(tile, wanted, np.nan, np.nan)
    site, around = thinned.site(tile, sizes), core.widened(sizes.overlap, shape)
    # The patches of the tiles around reach into this one too, so there is no seam.
    reaches_in = lambda box: (box.low < around.high).all() and (box.high > around.low).all()
    canvas = Canvas(around.widened(sizes.side + sizes.overlap, shape))
    # Tables may grow, and other threads have the same.
    paint(
        site,
        filter(reaches_in, site.rims.boxes(around)),
        painter.predictor,
        copy.copy(tables),
        canvas,
    )
    mean, variance = (layer[core.within(canvas.box).slices] for layer in canvas.finish())
    mean += site.data.offset
    if painter.extremes:
        np.minimum(variance, np.ptp(np.r_[painter.extremes, mean[wanted]]) ** 2, out=variance)
    return _layers(tile, wanted, mean, variance)
