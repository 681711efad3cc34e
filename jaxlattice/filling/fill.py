"""`fill`: from a field with gaps to a complete one, with no choices to make."""

import functools
from typing import Literal, cast

import jax
import numpy as np

from jaxlattice.filling.holes import Where
from jaxlattice.filling.memory import MemoryGaps, take_transformed
from jaxlattice.filling.result import (
    Filled,
    FilledVariables,
    with_fits_in_precision,
)
from jaxlattice.filling.several import fill_several, fill_with_gappy_covariates, split_trend
from jaxlattice.filling.steps import fill_gaps
from jaxlattice.filling.transforms import take_transform
from jaxlattice.inference.result import Fit
from jaxlattice.inference.retaking import trend_of_fit
from jaxlattice.kriging.arguments import DEFAULT_TREND
from jaxlattice.kriging.globe import NOT_WRAPPED, find_globe
from jaxlattice.labels.grid import Grid
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike, VariablesLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.variables import are_named
from jaxlattice.models.model import Model
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.chunks import is_chunked, is_large
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.numerics.tracing import require_plain_call
from jaxlattice.tiles.field import TiledField
from jaxlattice.tiles.filling import TiledGaps, in_chunks
from jaxlattice.tiles.intake import accepts_tiles


@functools.partial(accepts_tiles, narrowed=with_fits_in_precision)
def fill(
    x: VariablesLike,
    model: Model | Fit | Spectrum | None = None,
    *,
    mask: MaskLike | None = None,
    trend: TrendLike | None = None,
    where: Literal["inner"] | int | MaskLike | None = None,
    transform: Literal["log", "sqrt"] | None = None,
) -> Filled | FilledVariables:
    """Fill the gaps of a series, a raster or a cube, with standard deviations that hold.

    With no model, a few candidates are fitted. Observed cells are then hidden in the shapes of the
    gaps, and the candidates are weighted by how they predict those. The variances follow the
    roughness near each gap, and are calibrated on the hidden cells. The result is the same at every
    call. It runs on the host; inside `jit` use `fit` and `krige`.

    A dict or a Dataset of several variables is filled together, and gives a mapping from each name
    to its `Filled`. Each variable borrows from the others as much as its hidden cells justify. A
    named covariate with gaps of its own helps in the same way. Longitudes that go right round are
    joined.

    For a chunked field the result holds Dask arrays. The learning is done at once, and the gaps are
    filled tile by tile when those are computed or written.

    Args:
        model: a model to `fit`, or a fit or a spectrum to use as it is. The means and variances
            are then those of `krige`, and the hidden cells only score them.
        mask: True where a cell is observed. NaN and masked cells are gaps too.
        trend: as in `fit`. By default there is a mean, which without a model is a local one.
        where: the gaps to fill, by default all. `"inner"` leaves those that reach an edge, such as
            the sea; in a cube, only places that are never observed. An integer fills the holes of
            at most that many cells, and a mask the gaps where it is True. For several variables,
            this and `mask` may be dicts by name.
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
        trend = trend_of_fit(model, trend)
    trend = DEFAULT_TREND if trend is None else trend
    source = model.model if isinstance(model, Fit) else model
    ndim = None if source is None else source.ndim
    if are_named(x) or (source and source.variables):
        return fill_several(x, model, mask, trend, where, scale)
    if isinstance(x, TiledField):
        if x.labels and find_globe(x.labels.grid):
            warn(NOT_WRAPPED)
        return fill_gaps(TiledGaps(x, ndim, mask, trend, where, scale), model, trend)
    grid, field = take_transformed(cast(FieldLike, x), ndim, mask, trend, scale)
    if model is None and is_large(field.shape) and working_dtype() != np.float64:
        # Millions of cells are more than a search in float32 can resolve. Tiles do the same.
        with jax.enable_x64(True):
            filled = fill(x, mask=mask, trend=trend, where=where, transform=transform)
        return with_fits_in_precision(cast(Filled, filled))

    def fill_one(grid: Grid, field: Field, where: Where) -> Filled:
        return fill_gaps(MemoryGaps(grid, field, ndim, trend, where, scale), model, trend)

    rest, gappy = split_trend(trend, [field])
    if gappy:
        by_model = None if model is None else fill_one
        filled = fill_with_gappy_covariates(grid, field, rest, gappy, where, scale, by_model)
    else:
        filled = fill_one(grid, field, where)
    return in_chunks(filled) if is_chunked(x) else filled
