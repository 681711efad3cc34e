"""`fill`: from a field with gaps to a complete one, with no choices to make."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxlattice.estimators.fit import fit
from jaxlattice.estimators.vecchia import progress
from jaxlattice.filling.automatic import fill_automatically
from jaxlattice.filling.holes import choose_gaps, cube_time_axis
from jaxlattice.filling.outliers import describe_wild, wild_cells
from jaxlattice.filling.result import (
    EXACT,
    Account,
    Filled,
    Normal,
    assemble,
    given_account,
    in_chunks,
    lacking_cautions,
    nothing_to_fill,
    require_enough,
    with_fits_in_precision,
)
from jaxlattice.filling.transforms import Transform, lognormal_cautions, take_transform
from jaxlattice.inference.result import Fit, own_trend
from jaxlattice.kriging.cross_validation import under_gaps
from jaxlattice.kriging.krige import krige_cells, report
from jaxlattice.kriging.result import OWN_TREND, take_design, take_gaps
from jaxlattice.kriging.scores import scores_of
from jaxlattice.labels.grid import Grid, bare_grid
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field, take_field
from jaxlattice.lattice.status import Status
from jaxlattice.models.model import Model
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.arrays import as_real_array
from jaxlattice.numerics.chunks import is_chunked, is_large
from jaxlattice.numerics.linalg import working_dtype
from jaxlattice.numerics.tracing import require_plain_call
from jaxlattice.tiles.field import TiledField
from jaxlattice.tiles.filling import fill_tiles
from jaxlattice.tiles.intake import accepts_tiles, dask_runner
from jaxlattice.trends.design import Design, is_none
from jaxlattice.trends.least_squares import detrend, require_usable


class _Outcome(NamedTuple):
    """Arrays of the field's shape, which are right at the wanted cells."""

    mean: np.ndarray
    variance: np.ndarray
    account: Account
    status: Status = Status.OK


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
        trend = own_trend(model, trend)
    trend = OWN_TREND if trend is None else trend
    if isinstance(x, TiledField):
        return fill_tiles(x, model, mask, trend, where, scale)
    grid, values, field = _take(x, model, mask, trend, scale)
    if model is None and is_large(field.shape) and working_dtype() != np.float64:
        # Millions of cells are more than a search in float32 can resolve. Tiles do the same.
        with jax.enable_x64(True):
            filled = fill(x, mask=mask, trend=trend, where=where, transform=transform)
        return with_fits_in_precision(filled)
    field, design = take_design(field, trend)
    wanted = choose_gaps(grid, where, field.labels)
    cautions = []
    if design.known is not None:
        cautions += lacking_cautions((wanted & ~design.known).sum())
        wanted = wanted & design.known
    if wanted.any() and (wild := wild_cells(values)).size:
        cautions.append(describe_wild(grid, wild))

    if not wanted.any():
        outcome = _Outcome(values, values, nothing_to_fill(bool(np.isnan(values).any())))
    elif isinstance(model, Model | None) and (exact := _fill_by_trend(field, design)):
        outcome = exact
    elif model is None:
        outcome = _fill_by_candidates(field, design, wanted, cube_time_axis(grid))
    else:
        outcome = _fill_by_model(model, field, trend, wanted)
    normal = Normal(outcome.mean[wanted], outcome.variance[wanted], scale, wanted)
    cautions += outcome.account.cautions
    if scale.name == "log":
        cautions += lognormal_cautions(normal.mean, normal.variance, np.nanmax(values))
    for caution in cautions:
        warn(caution)
    account = outcome.account._replace(cautions=tuple(cautions))
    filled = assemble(grid, normal, account, outcome.status)
    return in_chunks(filled, dask_runner().chunked) if is_chunked(x) else filled


def _take(
    x: Any, model: Any, mask: Any, trend: Any, scale: Transform
) -> tuple[Grid, np.ndarray, Field]:
    """Return the data, the values on the chosen scale, and those as a field. Gaps are NaN."""
    ndim = None if model is None else (model.model if isinstance(model, Fit) else model).ndim
    take = functools.partial(take_field, ndim=ndim, center=not is_none(trend), gaps=True)
    given = take(x, mask=mask)
    grid = given.labels.grid if given.labels else bare_grid(as_real_array(x, "the field"))
    observed = True if given.mask is None else given.mask
    data = np.where(observed, np.asarray(grid.values, float), np.nan)
    values = scale.forward(data)
    field = dataclasses.replace(take(values), labels=given.labels)
    return dataclasses.replace(grid, values=data), values, field


def _fill_by_trend(field: Field, design: Design) -> _Outcome | None:
    """Return the trend itself if it is all that the data show, and else None."""
    require_enough(int(field.count), len(design.names(field.shape)))
    data = jax.jit(detrend)(dataclasses.replace(field, labels=None), design)
    require_usable(data.values, data.status)
    if data.status != Status.CONSTANT_FIELD.value:
        return None
    first = np.asarray(data.values)[field.mask][0]
    mean = float(field.offset) + float(field.unit) * (np.asarray(data.surface, float) + first)
    return _Outcome(mean, np.zeros(field.shape), EXACT)


def _fill_by_candidates(
    field: Field, design: Design, wanted: np.ndarray, time_axis: int | None
) -> _Outcome:
    """The candidates have no parameters for an axis of one cell, so such axes are dropped."""
    shape = tuple(side for side in field.shape if side > 1)
    thin = Field(field.values.reshape(shape), field.offset, field.unit, field.mask.reshape(shape))
    if design.covariates:
        columns, *rest = design.covariates
        design = dataclasses.replace(design, covariates=(columns.reshape(-1, *shape), *rest))
    if time_axis is not None:
        time_axis -= field.shape[:time_axis].count(1)
    with progress("fill", field.size) as announce:
        mean, variance, account = fill_automatically(
            thin,
            dataclasses.replace(design, known=None),
            wanted.reshape(shape),
            time_axis,
            announce,
        )
    return _Outcome(mean.reshape(field.shape), variance.reshape(field.shape), account)


def _fill_by_model(
    model: Model | Fit | Spectrum, field: Field, trend: Any, wanted: np.ndarray
) -> _Outcome:
    source = fit(model, field, trend=trend) if isinstance(model, Model) else model  # type: ignore[arg-type]
    spectrum, field, design = take_gaps(source, field, None, trend)
    found = krige_cells(spectrum, field.about_zero(), design, wanted)
    report(found)
    checked = under_gaps(spectrum, field, design, wanted) if field.count > 1 else None
    return _Outcome(
        np.asarray(found.mean, float) + float(field.offset),
        np.asarray(found.variance, float),
        given_account(source, None if checked is None else scores_of(checked)),
        Status(int(found.status)),
    )
