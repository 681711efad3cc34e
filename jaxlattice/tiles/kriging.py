"""`krige` for a field in tiles."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlattice.inference.result import Fit
from jaxlattice.kriging.large import Kriger, probe_blocks, settle, sizes_for, widest_check
from jaxlattice.kriging.result import NO_COVARIATES, Prediction, require_same_terms, take_source
from jaxlattice.kriging.sampled_trend import SAMPLED, trend_from
from jaxlattice.kriging.tables import Tables
from jaxlattice.lattice.options import PerAxis
from jaxlattice.lattice.status import Status
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.threads import one_blas_thread
from jaxlattice.tiles.field import TiledField
from jaxlattice.tiles.first_pass import take_tiled
from jaxlattice.tiles.scenes import Painter, Scene
from jaxlattice.tiles.statistics import TileStatistics
from jaxlattice.trends.least_squares import require_usable


def take_scene(
    field: TiledField, fit: Fit | None, wanted: Any = None, everywhere: bool = False
) -> tuple[TileStatistics, Scene]:
    """Check a tiled field for prediction, and make its thinned copy."""
    digest = TileStatistics.of(field, gaps=True)
    require_usable(digest.unit, digest.status)
    if fit is not None and digest.first_pass.design.covariates:
        require_same_terms(fit, digest.first_pass.design, digest.shape)
    scene = Scene(digest, wanted, everywhere)
    if scene.lacking and scene.lacking == digest.size - digest.count:
        raise ValueError(NO_COVARIATES)
    return digest, scene


@one_blas_thread()
def plan_kriging(
    spectrum: Spectrum, scene: Scene, nugget: float = 0.0, padding: PerAxis | None = None
) -> tuple[Painter, Tables, Status]:
    """Do what `Patchwise` does before its work."""
    tables = Tables([spectrum], scene.shape, padding, lean=True)
    trend, rougher = trend_from(scene.picks(), tables, scene.blocks.observed.sum() > SAMPLED)
    sizes, is_accurate = sizes_for(tables)
    kriger = Kriger(trend, nugget, sizes.neighbours)
    if is_accurate and scene.wanted:
        blocks = probe_blocks(scene.blocks.wanted, scene.shape)
        sites = scene.sites(blocks, sizes, widest_check(sizes))
        kriger, is_accurate = settle(kriger, rougher, tables, sites, blocks)
    is_fine = is_accurate or not scene.wanted
    return Painter(kriger, sizes), tables, Status.OK if is_fine else Status.APPROXIMATE


def krige_tiles(
    source: Spectrum | Fit,
    field: TiledField,
    mask: Any,
    trend: Any,
    include_nugget: bool,
    padding: PerAxis | None,
) -> Prediction:
    spectrum, fit, trend = take_source(source, trend)
    field = take_tiled(field, trend, spectrum.ndim, mask)
    _, scene = take_scene(field, fit, everywhere=not include_nugget)
    nugget = 0.0 if include_nugget else float(spectrum.nugget())
    painter, tables, status = plan_kriging(spectrum, scene, nugget, padding)
    layers = scene.painted(painter, tables).map_blocks(among_data, dtype=float)
    grid = field.labels.grid if field.labels else None
    return Prediction(layers[1], layers[2], jnp.int32(status.value), grid)


def among_data(layers: np.ndarray) -> np.ndarray:
    """Return the data, means and variances of a tile, with the data where there is no mean."""
    data, mean, variance = layers
    is_kept = np.isnan(mean) & ~np.isnan(data)
    return np.stack([data, np.where(is_kept, data, mean), np.where(is_kept, 0, variance)])
