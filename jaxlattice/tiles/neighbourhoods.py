"""`Neighbourhoods` for a field in tiles."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.options import Lag
from jaxlattice.numerics.program_cache import BoundedJit
from jaxlattice.spectral.neighbourhoods import Neighbourhoods, excess_kurtosis
from jaxlattice.tiles.field import Tile
from jaxlattice.tiles.first_pass import Detrender, FirstPass


class TiledNeighbourhoods:
    """A tile's halo is the reach of the lags, so the inner cells of its window are its own.

    Each method is a pass over the data.
    """

    def __init__(self, first_pass: FirstPass, lags: tuple[Lag, ...]) -> None:
        self.first_pass, self.lags = first_pass, lags
        steps = np.array([(0,) * len(first_pass.field.shape), *lags])
        self.cuts = self.first_pass.field.tiling(steps.max(0), -steps.min(0), layers=4).cuts()

    def _total(self, title: str, fn: Callable[..., Any], *arguments: Any) -> Any:
        work = functools.partial(_on_tile, fn, self.first_pass.detrender, self.lags, arguments)
        return self.first_pass.field.runner.reduce(
            self.first_pass.field.job(title, work, self.cuts)
        )

    def complete_cells(self) -> int:
        return int(self._total("counting cells", _count))

    @functools.cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        return self._total("moments", _products)

    @property
    def count(self) -> Array:
        return jnp.asarray(self._sums[1])

    def moments(self) -> Array:
        return jnp.asarray(self._sums[0]) / self.count

    def cumulant(self, coefficients: Array) -> Array:
        if not jnp.isfinite(coefficients).all():
            return jnp.full((), jnp.nan)
        powers = self._total("residuals", _powers, np.asarray(coefficients))
        return excess_kurtosis(self.count, *powers)


def _on_tile(
    fn: Callable[..., Any],
    detrender: Detrender,
    lags: tuple[Lag, ...],
    arguments: tuple[np.ndarray, ...],
    tile: Tile,
) -> Any:
    found = _compiled(fn, lags, *detrender.residuals(tile), *arguments)
    return jax.tree.map(lambda sums: np.asarray(sums, float), found)


@functools.partial(BoundedJit, static_argnums=(0, 1))
def _compiled(
    fn: Callable[..., Any], lags: tuple[Lag, ...], values: Array, mask: Array, *arguments: Array
) -> Any:
    return fn(Neighbourhoods(values, mask, lags), *arguments)


def _count(cells: Neighbourhoods) -> Array:
    return cells.count


def _products(cells: Neighbourhoods) -> tuple[Array, Array]:
    return cells.products(), cells.count


def _powers(cells: Neighbourhoods, coefficients: Array) -> tuple[Array, Array]:
    return cells.powers(coefficients)
