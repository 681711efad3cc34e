"""`fill` with no model: fit the candidates, try them on hidden cells, and pool them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlattice.fitting.result import Fit
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.status import FIRST_ERROR, Status
from jaxlattice.lattice.trends import Design
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.neighbours.rims import Rims, Sizes
from jaxlattice.numerics.progress import Announce
from jaxlattice.numerics.threads import one_blas_thread
from jaxlattice.prediction.calibration import AS_MODELLED, calibrate
from jaxlattice.prediction.candidates import (
    candidates,
    fit_candidates,
    has_many_terms,
    turned_copies,
)
from jaxlattice.prediction.filled import Account, Entry
from jaxlattice.prediction.folds import hide_like
from jaxlattice.prediction.large import sizes_for
from jaxlattice.prediction.mixture import Opinions, choose_weights, consult, pool
from jaxlattice.prediction.patchwise import Canvas, Coefficients, HostField
from jaxlattice.prediction.scores import Scores
from jaxlattice.prediction.tables import Tables

# Cross-validation takes patches until it has this many, a third at most from one set of holes.
_PATCHES, _MOST_FOLDS = 480, 12
_NOT_CALIBRATED = (
    "The trend has many terms, and was fitted to the hidden cells too. So the scores flatter, and "
    "the variances are the models' own."
)


class _Member(NamedTuple):
    """A spectrum in the pool, and the fit that it comes from."""

    name: str
    spectrum: Spectrum
    fit: Fit
    is_copy: bool = False


class _Panel(NamedTuple):
    """All that it takes to ask the members about any cells."""

    data: HostField
    tables: Tables
    trends: list[Coefficients]
    sizes: Sizes


@one_blas_thread()
def fill_automatically(
    field: Field, design: Design, wanted: np.ndarray, time_axis: int | None, announce: Announce
) -> tuple[np.ndarray, np.ndarray, Account]:
    """Return the wanted cells' means and variances, in the field's shape, and the account."""
    members = _fit_members(field, design, time_axis, announce)
    data = HostField.of(field, design)
    tables = Tables([member.spectrum for member in members], field.shape)
    trends = [_slopes(member.fit, data) for member in members]
    panel = _Panel(data, tables, trends, sizes_for(tables)[0])

    announce("cross-validation")
    opinions, truth, patches = _try_on_hidden(panel, wanted)
    # The errors in one patch count as one, and so do those of ten cells, or ten by ten.
    independent = min(patches, field.count / 10 ** min(len(field.shape), 2))
    log_weights = choose_weights(opinions, truth, independent)
    tried = pool(opinions, log_weights)
    is_calibrated = not has_many_terms(field, design)
    calibration = AS_MODELLED
    if is_calibrated:
        calibration = calibrate(tried.signs, truth - tried.mean, independent)

    rims, canvas = Rims(data.observed, wanted, panel.sizes), Canvas(field.shape)
    boxes, farthest = rims.boxes(), 0.0
    for number, box in enumerate(boxes):
        if number % 2000 == 0:
            announce(f"filling, {number / len(boxes):.0%} done")
        patch = rims.patch(box)
        said = consult(data, tables, trends, patch)
        pooled = pool(said, log_weights)
        canvas.add(patch, pooled.mean, calibration.variance(pooled.signs))
        farthest = max(farthest, said.distance.max())
    mean, variance = canvas.finish()
    # Far beyond the data, a candidate that never levels off would give any size.
    widest = np.ptp(np.r_[data.values[data.observed], mean[wanted]]) ** 2
    np.minimum(variance, widest, out=variance)
    mean += data.offset

    account = Account(
        _entries(members, opinions, truth, tried.weights.mean(1)),
        Scores.of(truth - tried.mean, np.sqrt(calibration.variance(tried.signs))),
        is_pooled=True,
        remark="" if is_calibrated else _NOT_CALIBRATED,
        cautions=_extrapolation(farthest, opinions.distance.max()),
    )
    return mean, variance, account


def _fit_members(
    field: Field, design: Design, time_axis: int | None, announce: Announce
) -> list[_Member]:
    announce("choosing candidates")
    listed = candidates(field, design, time_axis)
    fits = list(fit_candidates(listed, field, design, announce))
    # A fit on the boundary, as with no nugget, predicts as well as any. The hidden cells judge.
    members = [
        _Member(candidate.name, fit.spectrum, fit)
        for candidate, fit in zip(listed, fits, strict=True)
        if fit.status < FIRST_ERROR.value and not fit.spectrum.check()
    ]
    if not members:
        raise ValueError(f"no candidate could be fitted: {Status(int(fits[0].status)).message}")
    base = members[-1].fit
    return members + [_Member(*copy, base, True) for copy in turned_copies(base).items()]


def _slopes(fit: Fit, data: HostField) -> Coefficients:
    """Return a fit's trend but its constant, which each patch estimates for itself."""
    units = np.r_[np.zeros(int(data.has_constant)), data.units]
    values, cov = np.asarray(fit.trend.coefficients, float), np.asarray(fit.trend.cov, float)
    return Coefficients(values * units, cov * np.outer(units, units))


def _try_on_hidden(panel: _Panel, gaps: np.ndarray) -> tuple[Opinions, np.ndarray, int]:
    """Return the opinions of cells hidden like the gaps, their values, and how many patches."""
    data, tables, trends, sizes = panel
    rng, truth = np.random.default_rng(0), []
    said: list[Opinions] = []
    # A long season makes for large patches, of which fewer will do.
    most = _PATCHES // max(sizes.neighbours // 320, 1)
    for hidden, left in hide_like(gaps, data.observed, _MOST_FOLDS):
        rims = Rims(left, hidden, sizes._replace(overlap=0))
        boxes = rims.boxes()
        for number in rng.permutation(len(boxes))[: min(most // 3, most - len(said))]:
            patch = rims.patch(boxes[number])
            said.append(consult(data, tables, trends, patch))
            truth.append(data.values[tuple(patch.targets)])
        if len(said) == most:
            break
    return Opinions.joined(said), np.concatenate(truth), len(said)


def _entries(
    members: Sequence[_Member], opinions: Opinions, truth: np.ndarray, weights: np.ndarray
) -> tuple[Entry, ...]:
    columns = zip(members, weights.tolist(), opinions.means, opinions.variances, strict=True)
    return tuple(
        Entry(
            member.name,
            weight,
            Scores.of(truth - mean, np.sqrt(variance)),
            None if member.is_copy else member.fit,
        )
        for member, weight, mean, variance in columns
    )


def _extrapolation(farthest: float, checked: float) -> tuple[str, ...]:
    if farthest <= 2 * checked + 2:
        return ()
    return (
        f"some gaps lie {farthest:.0f} cells from the nearest data, and the standard deviations "
        f"could be checked only up to {checked:.0f}, so there they may be far off; where= "
        "leaves large gaps alone",
    )
