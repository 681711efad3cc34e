"""`fill` for a field in tiles: it learns at once, and fills when its result is computed."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlattice.estimators.fit import fit
from jaxlattice.estimators.vecchia import progress
from jaxlattice.filling.automatic import learn
from jaxlattice.filling.holes import choose_gaps, cube_time_axis
from jaxlattice.filling.outliers import describe_wild, wild_cells_in_tiles
from jaxlattice.filling.result import (
    EXACT,
    Account,
    Filled,
    Normal,
    given_account,
    lacking_cautions,
    nothing_to_fill,
    require_enough,
)
from jaxlattice.filling.transforms import Transform, lognormal_cautions
from jaxlattice.filling.trials import hidden_patches
from jaxlattice.inference.result import Fit
from jaxlattice.kriging.krige import report
from jaxlattice.kriging.result import Prediction, take_source
from jaxlattice.kriging.scores import Scores
from jaxlattice.labels.grid import Grid, bare_grid
from jaxlattice.lattice.status import Status
from jaxlattice.models.model import Model
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.threads import one_blas_thread
from jaxlattice.tiles.field import TiledField
from jaxlattice.tiles.first_pass import take_tiled
from jaxlattice.tiles.kriging import among_data, plan_kriging, take_scene
from jaxlattice.tiles.scenes import Painter, Scene
from jaxlattice.tiles.statistics import TileStatistics

Source = Model | Fit | Spectrum


def fill_tiles(
    field: TiledField, model: Source | None, mask: Any, trend: Any, where: Any, scale: Transform
) -> Filled:
    ndim = None if model is None else (model.model if isinstance(model, Fit) else model).ndim
    # Some candidates are not identified, and the rounding of float32 would decide where they end.
    recipe = field.recipe._replace(forward=scale.forward, x64=field.recipe.x64 or model is None)
    field = dataclasses.replace(field, recipe=recipe)
    whole = field = take_tiled(field, trend, ndim, mask)
    data = field.data()
    grid = dataclasses.replace(field.labels.grid, values=data) if field.labels else bare_grid(data)
    wanted = None if where is None else choose_gaps(grid, where, field.labels, field.runner)
    if model is None:
        # The candidates have no parameters for an axis of one cell.
        field, wanted = field.squeezed(), None if wanted is None else wanted.squeeze()
    digest, scene = take_scene(field, model if isinstance(model, Fit) else None, wanted)
    cautions = lacking_cautions(scene.lacking)
    if scene.wanted:
        count, wildest = wild_cells_in_tiles(whole.without_trend())
        cautions += [describe_wild(grid, wildest, count)] if count else []
        if isinstance(model, Model | None):
            require_enough(digest.count, digest.terms)

    status, (lowest, highest) = Status.OK, digest.first_pass.extremes
    is_exact = isinstance(model, Model | None) and digest.status == Status.CONSTANT_FIELD.value
    if is_exact or not scene.wanted:
        layers = scene.by_trend(lowest if lowest == highest else digest.first_pass.detrender.level)
        account = EXACT if scene.wanted else nothing_to_fill(digest.has_gaps)
    elif model is None:
        layers, account = _by_candidates(digest, scene, grid)
    else:
        layers, account, status = _by_model(model, digest, scene, trend)
    cautions += account.cautions
    for caution in cautions:
        warn(caution)
    left = digest.size - digest.count - scene.wanted
    account = account._replace(cautions=tuple(cautions), filled=scene.wanted, left=left)

    if model is None:
        layers = layers[:, *(slice(None) if side > 1 else None for side in whole.shape)]
    finished = layers.map_blocks(
        functools.partial(_finish, scale, highest), dtype=float, meta=layers
    )
    normal = Normal(layers[1], layers[2], scale, None)
    return Filled(
        finished[1], finished[2], jnp.int32(status.value), grid, normal=normal, account=account
    )


def _by_candidates(digest: TileStatistics, scene: Scene, grid: Grid) -> tuple[Any, Account]:
    time_axis = cube_time_axis(grid)
    if time_axis is not None:
        time_axis -= grid.shape[:time_axis].count(1)
    with progress("fill", digest.size) as announce:
        lesson = learn(digest, digest.first_pass.design, scene.trials(), time_axis, announce)
    painter = Painter(lesson.pooler, lesson.sizes, digest.first_pass.extremes)
    return scene.painted(painter, lesson.tables), lesson.account_up_to(scene.farthest())


def _by_model(
    model: Source, digest: TileStatistics, scene: Scene, trend: Any
) -> tuple[Any, Account, Status]:
    source = fit(model, digest) if isinstance(model, Model) else model  # type: ignore[arg-type]
    painter, tables, status = plan_kriging(take_source(source, trend)[0], scene)
    report(Prediction(jnp.zeros(()), jnp.zeros(()), jnp.int32(status.value)))
    errors, variances, kriger = [], [], painter.predictor
    with one_blas_thread():
        sizes = painter.sizes._replace(neighbours=kriger.neighbours)
        for data, patch in hidden_patches(scene.trials(), sizes):
            mean, variance = kriger.predict(data, tables, patch)
            errors.append(data.values[*patch.targets] - mean)
            variances.append(variance)
    scores = Scores.of(np.concatenate(errors), np.concatenate(variances) ** 0.5) if errors else None
    return scene.painted(painter, tables), given_account(source, scores), status


def _finish(scale: Transform, highest: float, layers: np.ndarray) -> np.ndarray:
    """Take a tile's predictions back to the data's scale, and put the data among them."""
    layers, cells = layers.copy(), ~np.isnan(layers[1])
    mean, variance = layers[1:, cells]
    if scale.name == "log":
        for caution in lognormal_cautions(mean, variance, highest):
            warn(f"in a tile: {caution}")
    layers[1:, cells] = scale.moments(mean, variance)
    return among_data(layers)
