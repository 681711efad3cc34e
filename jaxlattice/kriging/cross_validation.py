"""Kriging observed cells as if they were missing."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Literal

import numpy as np
import scipy

from jaxlattice.filling.holes import take_cells
from jaxlattice.inference.result import Fit
from jaxlattice.kriging.folds import Fold, hide_like
from jaxlattice.kriging.krige import krige_cells, report
from jaxlattice.kriging.large import sizes_for
from jaxlattice.kriging.patchwise import Coefficients, HostField, factorize
from jaxlattice.kriging.result import OWN_TREND, take_gaps
from jaxlattice.kriging.rims import Rims
from jaxlattice.kriging.sampled_trend import estimate_trend
from jaxlattice.kriging.scores import CrossValidation
from jaxlattice.kriging.tables import Tables
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.status import Status, is_sound
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.progress import counted
from jaxlattice.numerics.threads import one_blas_thread
from jaxlattice.numerics.tracing import require_plain_call
from jaxlattice.trends.design import Design

_MOST_EXACT = 4096
_MOST_FOLDS, _ENOUGH_CELLS = 6, 10_000


def cross_validate(
    spectrum: Spectrum | Fit,
    x: FieldLike,
    *,
    hide: Literal["one", "gaps"] | MaskLike = "one",
    mask: MaskLike | None = None,
    trend: TrendLike = OWN_TREND,
) -> CrossValidation:
    """Krige observed cells from the others, and score the predictions.

    The spectrum is not fitted again, and the trend is. It runs on the host, and is not for `jit`.

    Args:
        hide: `"one"` leaves each cell out in turn, which tests only the shortest lags. That is
            exact for up to 4,096 observed cells; beyond, each is kriged from a few hundred.
            `"gaps"` hides cells under shifted copies of the field's own gaps, up to six times, and
            tells how well those are filled. A mask hides the cells where it is True, at once.

    `mask` and `trend` are as in `krige`.

    >>> import jaxlattice as jl
    >>> ar1 = jl.models.arma(ar=[1])(ar=[0.5], sigma=1)
    >>> print(cross_validate(ar1, [1, 3, 4], trend="none").errors.round(3))
    [-0.5  1.   2.5]
    """
    require_plain_call("cross_validate")
    if isinstance(x, Spectrum | Fit):
        raise TypeError("the spectrum or fit comes first, and then the field")
    spectrum, field, design = take_gaps(spectrum, x, mask, trend, predicts=False)
    observed = np.asarray(field.mask)
    if field.count <= max(len(design.names(field.shape)), 1):
        raise ValueError(f"{field.count} observed cell(s) are too few to leave one out")
    if not isinstance(hide, str):
        hidden = take_cells(hide, field.labels, field.shape, "hide") & observed
        if not 0 < hidden.sum() < field.count:
            raise ValueError("hide must be True at some of the observed cells, but not at all")
        folds = [Fold(hidden, observed & ~hidden)]
        found = _krige_hidden(spectrum, field, design, folds, "the given cells hidden")
    elif hide == "one":
        return _leave_one_out(spectrum, field, design)
    elif hide != "gaps":
        raise ValueError(f"hide must be 'one', 'gaps' or a mask, not {hide!r}")
    elif observed.all():
        raise ValueError("the field has no gaps to copy; pass the cells to hide, as a mask")
    else:
        found = under_gaps(spectrum, field, design, ~observed)
    if found is None:
        raise ValueError("without the hidden cells the trend cannot be estimated; hide fewer")
    return found


def under_gaps(
    spectrum: Spectrum, field: Field, design: Design, gaps: np.ndarray
) -> CrossValidation | None:
    """Return the errors under copies of these gaps, or None if the trend needs those cells."""
    folds = hide_like(gaps, np.asarray(field.mask), _MOST_FOLDS)
    return _krige_hidden(spectrum, field, design, folds, "in the shapes of the gaps")


def _krige_hidden(
    spectrum: Spectrum, field: Field, design: Design, folds: Iterable[Fold], method: str
) -> CrossValidation | None:
    errors, std = np.full((2, *field.shape), np.nan)
    values, reported = np.asarray(field.values), set()
    for hidden, left in folds:
        rest = dataclasses.replace(field.about_zero(), values=np.where(left, values, 0), mask=left)  # type: ignore[arg-type]
        found = krige_cells(spectrum, rest, design, hidden)
        status = Status(int(found.status))
        if status in (Status.INVALID_TREND, Status.TOO_FEW_CELLS):
            continue
        if status not in reported and not is_sound(status):
            report(found)
        reported.add(status)
        errors[hidden] = values[hidden] * field.unit - np.asarray(found.mean)[hidden]
        std[hidden] = np.asarray(found.std)[hidden]
        if np.count_nonzero(~np.isnan(errors)) >= _ENOUGH_CELLS:
            break
    return CrossValidation(errors, std, method) if reported else None


@one_blas_thread()
def _leave_one_out(spectrum: Spectrum, field: Field, design: Design) -> CrossValidation:
    data, tables = HostField.of(field, design), Tables([spectrum], field.shape)
    trend = estimate_trend(data, tables, _MOST_EXACT)[0]
    errors, std = np.full((2, *field.shape), np.nan)
    if field.count <= _MOST_EXACT:
        cells = np.array(data.observed.nonzero())
        errors[data.observed], std[data.observed] = _each_from_the_rest(data, tables, trend, cells)
        return CrossValidation(errors, std, "leave-one-out")
    sizes, reaches = sizes_for(tables)
    if not reaches:
        message = "the cells are kriged from those nearby, which leaves the model's long lags out"
        warnings.warn(f"{message}; hide='gaps' or a mask uses all", RuntimeWarning, stacklevel=4)
    rims = Rims(data.observed, data.observed, sizes._replace(overlap=0))
    for box in counted(rims.boxes(), "cross_validate", "patch"):
        cells = rims.patch(box).neighbours
        is_own = (box.depths(cells) >= 0).all(0)
        own = tuple(cells[:, is_own])
        errors[own], std[own] = _each_from_the_rest(data, tables, trend, cells)[:, is_own]
    return CrossValidation(errors, std, "leave-one-out")


def _each_from_the_rest(
    data: HostField, tables: Tables, trend: Coefficients, cells: np.ndarray
) -> np.ndarray:
    """Return the errors and their deviations: (P y)_i / P_ii and P_ii^(−1/2).

    P is the precision matrix less the trend's part. A cell that alone tells of a term gets NaN.
    """
    factor = factorize(tables.matrix(cells))
    whitener = np.tril(scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0])
    regressors = data.regressors(cells)
    rows = np.vstack([data.values[tuple(cells)] - trend.values @ regressors, regressors])
    solved = rows @ whitener.T @ whitener
    whole = np.einsum("ij,ij->j", whitener, whitener)
    precision = whole - (trend.cov @ solved[1:] * solved[1:]).sum(0)
    precision[precision < 1e-8 * whole] = np.nan
    return np.array([solved[0] / precision, precision**-0.5])
