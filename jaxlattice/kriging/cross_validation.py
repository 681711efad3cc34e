"""Kriging observed cells as if they were missing."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import scipy

from jaxlattice.gaussian.exact import MAX_CELLS
from jaxlattice.inference.result import Fit
from jaxlattice.kriging.arguments import DEFAULT_TREND, take_arguments, take_cells
from jaxlattice.kriging.methods import krige_cells
from jaxlattice.kriging.patches.covariances import CovarianceTables
from jaxlattice.kriging.patches.equations import HostField, leave_each_out
from jaxlattice.kriging.patches.layout import PatchLayout
from jaxlattice.kriging.patches.solver import choose_sizes
from jaxlattice.kriging.patches.trend_sample import estimate_trend, sample_in_memory
from jaxlattice.kriging.problem import Options
from jaxlattice.kriging.result import report_status
from jaxlattice.kriging.scores import CrossValidation
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.status import Status, is_sound
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.platforms import one_blas_thread
from jaxlattice.numerics.progress import with_progress_bar
from jaxlattice.numerics.tracing import require_plain_call
from jaxlattice.trends.design import Design

_MOST_COPIES, _MOST_HIDDEN = 200, 2**17


class Fold(NamedTuple):
    """The `hidden` cells are to be predicted from those that are `left`."""

    hidden: np.ndarray
    left: np.ndarray


def folds_like_gaps(gaps: np.ndarray, observed: np.ndarray, count: int) -> Iterator[Fold]:
    """Yield so many sets of observed cells that lie under shifted copies of the gaps.

    A set has about a sixth of the observed cells, so the rest of the field looks much as it did.
    A copy of a gap beyond the end of the data would lie between data, so where there is such a gap,
    each set is followed by a forecast. The random stream is fixed.
    """
    rng, cells = np.random.default_rng(0), np.array(gaps.nonzero(), np.int32)
    ends, total = _open_ends(gaps, observed), int(np.count_nonzero(observed))
    for number in range(count):
        hidden = _under_copies(cells, observed, rng)
        hidden = _some_holes(hidden, min(total // 6, _MOST_HIDDEN), max(total // 3, 1), rng)
        yield Fold(hidden, observed & ~hidden)
        if ends:
            yield _forecast_fold(observed, ends[number % len(ends)], rng)


def _under_copies(cells: np.ndarray, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    sides, hidden = np.array(observed.shape, np.int32)[:, None], np.zeros_like(observed)
    copies = min(math.ceil(observed.size / 8 / cells.shape[1]), _MOST_COPIES)
    while not hidden.any():
        for _ in range(copies):
            moved = cells * rng.choice([1, -1]) + rng.integers(sides)
            hidden[tuple(moved % sides)] = True
        hidden &= observed
    return hidden


def _some_holes(hidden: np.ndarray, enough: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Return whole holes, picked at random until they have `enough` cells; cut at `most`."""
    holes, count = scipy.ndimage.label(hidden)
    numbers = np.flatnonzero(hidden)
    priorities = rng.permutation(count)[holes.ravel()[numbers] - 1]
    order = np.argsort(priorities, kind="stable")
    last = priorities[order[min(enough, len(order) - 1)]]
    kept = np.zeros(hidden.size, bool)
    kept[numbers[order[priorities[order] <= last][:most]]] = True
    return kept.reshape(hidden.shape)


class _OpenEnd(NamedTuple):
    """Gaps that reach `steps` beyond the data. `places` has each cell's index towards them."""

    places: np.ndarray
    seen: np.ndarray  # the places that have data, rising
    steps: int


def _open_ends(gaps: np.ndarray, observed: np.ndarray) -> list[_OpenEnd]:
    ends = []
    for axis, index in enumerate(np.ix_(*map(range, gaps.shape))):
        others = tuple(other for other in range(gaps.ndim) if other != axis)
        has_data, has_gaps = (flags.any(others, keepdims=True) for flags in (observed, gaps))
        for places in index, -index:
            seen = np.sort(places[has_data])
            if (steps := places[has_gaps].max() - seen[-1]) > 0 and len(seen) > 2:
                ends.append(_OpenEnd(places, seen, steps))
    return ends


def _forecast_fold(observed: np.ndarray, end: _OpenEnd, rng: np.random.Generator) -> Fold:
    """Cut the data off somewhere in their later half, and hide what follows."""
    places, seen, steps = end
    first = seen[rng.integers(len(seen) // 2, max(len(seen) - steps + 1, len(seen) * 2 // 3 + 1))]
    is_next = (places >= first) & (places < first + steps)
    return Fold(observed & is_next, observed & (places < first))


# Sets of cells are hidden until there have been this many sets, or this many cells.
_MOST_FOLDS, _ENOUGH_CELLS = 6, 10_000


def cross_validate(
    spectrum: Spectrum | Fit,
    x: FieldLike,
    *,
    hide: Literal["one", "gaps"] | MaskLike = "one",
    mask: MaskLike | None = None,
    trend: TrendLike = DEFAULT_TREND,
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
    spectrum, field, design = take_arguments(spectrum, x, mask, trend, fills_gaps=False)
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
        found = validate_like_gaps(spectrum, field, design, ~observed)
    if found is None:
        raise ValueError("without the hidden cells the trend cannot be estimated; hide fewer")
    return found


def validate_like_gaps(
    spectrum: Spectrum, field: Field, design: Design, gaps: np.ndarray
) -> CrossValidation | None:
    """Return the errors under copies of these gaps, or None if the trend needs those cells."""
    folds = folds_like_gaps(gaps, np.asarray(field.mask), _MOST_FOLDS)
    return _krige_hidden(spectrum, field, design, folds, "in the shapes of the gaps")


def _krige_hidden(
    spectrum: Spectrum, field: Field, design: Design, folds: Iterable[Fold], method: str
) -> CrossValidation | None:
    errors, std = np.full((2, *field.shape), np.nan)
    values, reported = np.asarray(field.values), set()
    for hidden, left in folds:
        rest = dataclasses.replace(field.about_zero(), values=np.where(left, values, 0), mask=left)  # type: ignore[arg-type]
        found = krige_cells(spectrum, rest, design, Options(), hidden)
        status = Status(int(found.status))
        if status in (Status.INVALID_TREND, Status.TOO_FEW_CELLS):
            continue
        if status not in reported and not is_sound(status):
            report_status(status)
        reported.add(status)
        errors[hidden] = values[hidden] * field.unit - np.asarray(found.mean)[hidden]
        std[hidden] = np.asarray(found.std)[hidden]
        if np.count_nonzero(~np.isnan(errors)) >= _ENOUGH_CELLS:
            break
    return CrossValidation(errors, std, method) if reported else None


@one_blas_thread()
def _leave_one_out(spectrum: Spectrum, field: Field, design: Design) -> CrossValidation:
    """Leave each cell out of its patch. Up to the direct solver's limit, the field is one patch."""
    data, tables = HostField.of(field, design), CovarianceTables([spectrum], field.shape)
    trend = estimate_trend(sample_in_memory(data, MAX_CELLS), tables).from_all
    errors, std = np.full((2, *field.shape), np.nan)
    if field.count <= MAX_CELLS:
        cells = np.array(data.observed.nonzero())
        errors[*cells], std[*cells] = leave_each_out(data, tables, trend, cells)
        return CrossValidation(errors, std, "leave-one-out")
    sizes, covers_seasons = choose_sizes(tables)
    if not covers_seasons:
        warn(
            "the cells are kriged from those nearby, which leaves the model's long lags out; "
            "hide='gaps' or a mask uses all"
        )
    layout = PatchLayout(data.observed, data.observed, sizes._replace(overlap=0))
    for box in with_progress_bar(layout.boxes(), "cross_validate", "patch"):
        cells = layout.patch(box).neighbours
        found = leave_each_out(data, tables, trend, cells)
        inside = (box.depths(cells) >= 0).all(0)
        errors[*cells[:, inside]] = found.errors[inside]
        std[*cells[:, inside]] = found.std[inside]
    return CrossValidation(errors, std, "leave-one-out")
