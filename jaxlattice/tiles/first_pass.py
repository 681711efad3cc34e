"""The first pass over a tiled field: its checks, and its trend by least squares.

The tiles give the means and a triangular root of the sums of products. A few made-up cells with
those same moments then go through `detrend`, so the trend is judged just as in memory.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlattice.labels.alignment import align
from jaxlattice.lattice.aliases import MaskLike, TrendLike
from jaxlattice.lattice.boxes import Box, middle_box
from jaxlattice.lattice.field import (
    NOTHING_OBSERVED,
    describe_bad_cells,
    is_representable,
    require_ndim,
    with_shape,
)
from jaxlattice.numerics.chunks import DaskArray, tile_cells
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.tiles.field import Tile, TiledField
from jaxlattice.tiles.tiling import Cut
from jaxlattice.trends.covariates import (
    Term,
    as_named,
    factor_term,
    require_distinct,
    require_present,
    seen_levels,
    take_values,
)
from jaxlattice.trends.design import Design, named_design, take_field_and_trend, take_stacked
from jaxlattice.trends.least_squares import Detrended, Sample, detrend

_MOST_LEVELS = 64


class Detrender(NamedTuple):
    """The trend is `level` plus `slopes` times the columns less their `centres`."""

    level: float
    unit: float
    slopes: np.ndarray
    centres: np.ndarray
    units: np.ndarray

    def columns(self, columns: np.ndarray) -> np.ndarray:
        """Return the columns centred and scaled, as `Detrended` has them."""
        return ((columns.T - self.centres) / self.units).T

    def surface(self, columns: np.ndarray) -> np.ndarray | float:
        if not len(columns):
            return self.level
        return self.level + np.tensordot(self.slopes * self.units, self.columns(columns), 1)

    def residuals(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals in the working precision, zero in the gaps, and the mask."""
        gaps, values = np.isnan(tile.values), np.empty(tile.values.shape, working_dtype())
        np.divide(tile.values - self.surface(tile.columns), self.unit, values)
        values[gaps] = 0
        return values, ~gaps


class FirstPass(NamedTuple):
    """What the first pass finds. `extremes` are the lowest value and the highest.

    `proxy` is the least-squares fit of the made-up cells, and `sample` a block of the residuals.
    `root` is R in R′R, the covariance matrix of the columns as `Detrender.columns` gives them.
    """

    field: TiledField
    design: Design
    detrender: Detrender
    cells: int
    extremes: tuple[float, float]
    root: np.ndarray
    proxy: Detrended
    sample: Sample

    @property
    def has_gaps(self) -> bool:
        return self.cells < math.prod(self.field.shape)


def take_tiled(
    field: TiledField, trend: TrendLike | None, ndim: int | None, mask: MaskLike | None
) -> TiledField:
    """Give a tiled field its mask and its trend. Only a factor's levels are read yet."""
    field = field.without_surplus(ndim)
    require_ndim(field.shape, ndim)
    runner, labels, shape = field.runner, field.labels, field.shape
    if mask is not None:
        observed = with_shape(runner.chunked(align(mask, labels, "mask")), shape, "mask")
        recipe = field.recipe._replace(has_mask=True)
        field = dataclasses.replace(field, arrays=(*field.arrays, observed), recipe=recipe)
    if trend is None or isinstance(trend, str):
        recipe = field.recipe._replace(kind=named_design(trend).kind)
        return dataclasses.replace(field, recipe=recipe)
    if (named := as_named(trend, labels)) is None:
        stacked = runner.chunked(align(trend, labels, "trend", True))
        stacked = take_stacked(stacked, shape)
        arrays = [stacked[..., k] for k in range(stacked.shape[-1])]
        kind, terms = "covariates", [Term(f"x{k}") for k in range(len(arrays))]
    else:
        kind, terms, arrays = "named", [], []
        for name, given in named.items():
            values, is_factor, order = take_values(str(name), given, shape, labels)
            arrays.append(runner.chunked(values))
            terms.append(
                _factor(field, str(name), arrays[-1], order) if is_factor else Term(str(name))
            )
        require_distinct(terms)
    recipe = field.recipe._replace(kind=kind, terms=tuple(terms))
    return dataclasses.replace(field, arrays=(*field.arrays, *arrays), recipe=recipe)


def _factor(field: TiledField, name: str, values: DaskArray, order: list[Hashable] | None) -> Term:
    cuts = [Cut(cut.core, cut.core) for cut in field.tiling().cuts()]
    job = field.job(f"the levels of {name}", _levels, cuts, name, extra=values)
    levels = field.runner.reduce(job, operator.or_)
    return factor_term(name, _few(levels, name), order)


def _levels(tile: Tile, name: str) -> set[Hashable]:
    assert tile.extra is not None
    return _few(seen_levels(tile.extra, ~np.isnan(tile.values)), name)


def _few(levels: set[Hashable], name: str) -> set[Hashable]:
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"the factor {name!r} has over {_MOST_LEVELS} levels, too many for a chunked field; if "
            "its values are measurements, pass them as numbers"
        )
    return levels


class _Moments(NamedTuple):
    """Of the columns and then the values. `fullest` is the tile with the `most` observed cells."""

    cells: int
    means: np.ndarray
    root: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    most: int
    fullest: Box


def _triangle(rows: np.ndarray) -> np.ndarray:
    """Return a triangular matrix whose columns have the same sums of products."""
    return np.asarray(np.linalg.qr(rows, "r"))


def _moments(tile: Tile, terms: tuple[Term, ...], gaps: bool) -> _Moments | None:
    values, columns = tile.values[tile.in_core], tile.columns[:, *tile.in_core]
    observed = ~np.isnan(values)
    if np.isinf(values).any() or not (gaps or observed.all()):
        raise ValueError(describe_bad_cells(values))
    if not observed.any():
        return None
    ends = np.cumsum([len(term.names) for term in terms], dtype=int)
    for term, block in zip(terms, np.split(columns, ends), strict=False):
        require_present(f"the covariate {term.name!r}", np.isfinite(block).all(0), observed)
    rows = np.stack([layer[observed] for layer in (*columns, values)])
    count, lows, highs, means = rows.shape[1], rows.min(1), rows.max(1), rows.mean(1)
    rows -= means[:, None]
    return _Moments(count, means, _triangle(rows.T), lows, highs, count, tile.core)


def _merge(first: _Moments | None, second: _Moments | None) -> _Moments | None:
    if first is None or second is None:
        return first or second
    count, step = first.cells + second.cells, second.means - first.means
    between = math.sqrt(first.cells * second.cells / count) * step
    return max(first, second, key=lambda part: part.most)._replace(
        cells=count,
        means=first.means + step * (second.cells / count),
        root=_triangle(np.vstack([first.root, second.root, between])),
        lows=np.minimum(first.lows, second.lows),
        highs=np.maximum(first.highs, second.highs),
    )


def make_first_pass(field: TiledField, gaps: bool) -> FirstPass:
    """Check a tiled field and regress it on its trend. This needs float64 to be on."""
    recipe = field.recipe
    work = functools.partial(_moments, terms=recipe.terms, gaps=gaps)
    found = field.runner.reduce(field.job("checking", work, field.tiling().cuts()), _merge)
    if found is None:
        raise ValueError(NOTHING_OBSERVED)
    varies, size = found.highs > found.lows, len(found.means)
    means = np.where(varies, found.means, found.lows)
    root = np.pad(found.root * varies, [(0, size - len(found.root)), (0, 0)]) / found.cells**0.5
    made_up = means + math.sqrt(size) * np.vstack([root, -root])
    with jax.enable_x64(recipe.x64):
        if not is_representable(float(np.ptp(made_up[:, -1])) or 1):
            raise ValueError(describe_bad_cells(made_up))

    is_plain = size == 1
    trend = ("none" if recipe.kind == "none" else "constant") if is_plain else made_up[:, :-1]
    stand_in, design = take_field_and_trend(made_up[:, -1], trend)
    proxy = jax.jit(detrend)(stand_in, design)
    detrender = Detrender(
        means[-1] * design.has_constant,
        float(stand_in.unit),
        np.asarray(proxy.coefficients[1:]),
        means[:-1],
        np.zeros(0) if is_plain else np.asarray(design.covariates[2]),
    )
    if not recipe.terms:
        design = Design(recipe.kind)
    elif recipe.kind == "named":
        design = dataclasses.replace(design, terms=recipe.terms)
    return FirstPass(
        field=field,
        design=design,
        detrender=detrender,
        cells=found.cells,
        extremes=(found.lows[-1].item(), found.highs[-1].item()),
        root=root[:-1, :-1] / detrender.units,
        proxy=proxy,
        sample=_sample(field, detrender, found.fullest),
    )


def _sample(field: TiledField, detrender: Detrender, fullest: Box) -> Sample:
    """Return the middle of the field, or if little of that is observed, the fullest tile."""
    for box in middle_box(field.shape, tile_cells(1 + field.width // 2)), fullest:
        job = field.job("a sample", detrender.residuals, [Cut(box, box)])
        values, mask = field.runner.collect(job)[0]
        if mask.mean() > 0.1:
            break
    return Sample(jnp.asarray(values, float), jnp.asarray(mask), jnp.asarray(mask.sum(), float))
