"""A field that is too large to load, and its tiles."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlattice.labels.labelled import Placed
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.field import take_mask, without_lacking
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.arrays import as_real_array, without_surplus
from jaxlattice.numerics.chunks import DaskArray, tile_cells
from jaxlattice.tiles.tiling import Cut, Job, Runner, Tiling, choose_tiling
from jaxlattice.trends.covariates import Term, term_columns
from jaxlattice.trends.design import monomials


class Tile(NamedTuple):
    """Arrays over a window, in float64, with NaN in the gaps and beyond the lattice.

    `values` are the `data` on the scale that is modelled, and `columns` are the trend's terms but
    the constant. `extra` is the job's own array, if it has one, with False beyond the lattice.
    """

    core: Box
    window: Box
    data: np.ndarray
    values: np.ndarray
    columns: np.ndarray
    extra: np.ndarray | None

    @property
    def in_core(self) -> tuple[slice, ...]:
        """The slices of the core."""
        return self.core.within(self.window).slices


class Recipe(NamedTuple):
    """How the parts of a field's arrays become a tile.

    Cells lie `step` apart on the lattice of `shape`. A polynomial trend is named by `kind`.
    """

    shape: Shape
    x64: bool
    has_mask: bool = False
    kind: str = "none"
    terms: tuple[Term, ...] = ()
    forward: Callable[[np.ndarray], np.ndarray] = np.asarray
    step: int = 1

    def tile(self, cut: Cut, parts: Sequence[np.ndarray]) -> Tile:
        rest = iter(parts)
        data = as_real_array(next(rest), "the field")
        if self.has_mask:
            observed = take_mask(without_lacking(next(rest), data), data.shape)
            data = np.where(observed, data, np.nan)
        first = np.maximum(cut.window.low, 0)
        inside = Box(first, first + data.shape)
        index = [axis * float(self.step) for axis in inside.indices()]
        powers = monomials(self.kind, self.shape, index).values()
        columns = np.concatenate(
            [
                np.zeros((0, *data.shape)),
                *(np.broadcast_to(power, (1, *data.shape)) for power in powers),
                *(np.moveaxis(term_columns(term, next(rest)), -1, 0) for term in self.terms),
            ]
        )
        widths = np.transpose([inside.low - cut.window.low, cut.window.high - inside.high])
        values, extra = self.forward(data), next(rest, None)
        data, is_same = _padded(data, widths, np.nan), values is data
        return Tile(
            *cut,
            data,
            data if is_same else _padded(values, widths, np.nan),
            _padded(columns, np.vstack([(0, 0), widths]), np.nan),
            None if extra is None else _padded(extra, widths, False),
        )


def _padded(array: np.ndarray, widths: np.ndarray, blank: float) -> np.ndarray:
    return np.pad(array, widths, constant_values=blank) if widths.any() else array


def _on_tile(
    recipe: Recipe, work: Callable[..., Any], cut: Cut, parts: list[np.ndarray], *shared: object
) -> Any:
    with jax.enable_x64(recipe.x64):
        try:
            return work(recipe.tile(cut, parts), *shared)
        except ValueError as error:
            first = tuple((np.maximum(cut.window.low, 0) * recipe.step).tolist())
            raise ValueError(
                f"counting from index {first}, where a tile starts: {error}"
            ) from error


@dataclasses.dataclass(frozen=True, eq=False)
class TiledField:
    """The chunked `arrays` are the values, the mask if there is one, and the trend's terms."""

    runner: Runner
    arrays: tuple[DaskArray, ...]
    recipe: Recipe
    labels: Placed | None = None

    @property
    def shape(self) -> Shape:
        return self.arrays[0].shape

    @property
    def width(self) -> int:
        """The number of a tile's columns."""
        recipe = self.recipe
        powers = monomials(recipe.kind, recipe.shape, np.zeros(len(self.shape)))
        return len(powers) + sum(len(term.names) for term in recipe.terms)

    def thinned(self, level: int) -> "TiledField":
        """Return the cells whose indices are multiples of 2**level."""
        index = (slice(None, None, 2**level),) * len(self.shape)
        arrays = tuple(array[index] for array in self.arrays)
        recipe = self.recipe._replace(step=self.recipe.step << level)
        return TiledField(self.runner, arrays, recipe)

    def squeezed(self) -> "TiledField":
        """Return the field without its axes of one cell."""
        arrays = tuple(array.squeeze() for array in self.arrays)
        return dataclasses.replace(
            self, arrays=arrays, recipe=self.recipe._replace(shape=arrays[0].shape)
        )

    def without_surplus(self, ndim: int | None) -> "TiledField":
        """Drop the axes of one cell that a labelled field has beyond `ndim`."""
        if self.labels is None:
            return self
        arrays = tuple(without_surplus(array, ndim) for array in self.arrays)
        labels = self.labels.without_surplus(ndim)
        return TiledField(self.runner, arrays, self.recipe._replace(shape=arrays[0].shape), labels)

    def without_trend(self) -> "TiledField":
        recipe = self.recipe._replace(kind="none", terms=())
        return dataclasses.replace(self, arrays=self.arrays[: 1 + recipe.has_mask], recipe=recipe)

    def tiling(
        self,
        before: ArrayLike = 0,
        after: ArrayLike = 0,
        *,
        align: int = 1,
        layers: int = 1,
    ) -> Tiling:
        """Return tiles with these halos, which are smaller for work with many `layers`."""
        cells, grain = tile_cells(layers * (1 + self.width // 2)), self.arrays[0].chunksize
        return choose_tiling(self.shape, cells, before, after, align=align, grain=grain)

    def job(
        self,
        title: str,
        work: Callable[..., Any],
        cuts: Sequence[Cut],
        *shared: object,
        extra: DaskArray | None = None,
    ) -> Job:
        """Return the job of `work(tile, *shared)`, which runs in the caller's precision."""
        arrays = self.arrays if extra is None else (*self.arrays, extra)
        return Job(title, functools.partial(_on_tile, self.recipe, work), arrays, cuts, shared)

    def data(self) -> DaskArray:
        """Return the chunked data as floats, with NaN in the gaps."""
        bare = self.without_trend()
        tiling = bare.tiling()
        return self.runner.lazily(bare.job("reading", _core_data, tiling.cuts()), tiling, float)


def _core_data(tile: Tile) -> np.ndarray:
    return tile.data[tile.in_core]
