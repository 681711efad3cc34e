"""`fill` with no model: fit the candidates, try them on hidden cells, and pool them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlattice.filling.calibration import AS_MODELLED, Calibration, calibrate
from jaxlattice.filling.candidates import candidates, fit_candidates, has_many_terms, turned_copies
from jaxlattice.filling.mixture import Opinions, choose_weights, consult, needed_candidates, pool
from jaxlattice.filling.result import Account, Entry
from jaxlattice.filling.trials import Trial, hidden_patches, trials_in_memory
from jaxlattice.inference.result import Fit
from jaxlattice.kriging.large import sizes_for
from jaxlattice.kriging.patchwise import Canvas, Coefficients, HostField
from jaxlattice.kriging.rims import Patch, Rims, Sizes
from jaxlattice.kriging.scores import Scores
from jaxlattice.kriging.tables import Tables
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.status import FIRST_ERROR, Status
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.chunks import is_large
from jaxlattice.numerics.progress import Announce
from jaxlattice.numerics.threads import one_blas_thread
from jaxlattice.statistics.in_memory import MemoryStatistics
from jaxlattice.statistics.interface import FieldStatistics
from jaxlattice.trends.design import Design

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


class Pooler(NamedTuple):
    """Predicts a patch by all the members."""

    trends: list[Coefficients]
    log_weights: np.ndarray
    calibration: Calibration
    neighbours: int

    def conclude(self, opinions: Opinions) -> tuple[np.ndarray, np.ndarray]:
        pooled = pool(opinions, self.log_weights)
        return pooled.mean, self.calibration.variance(pooled.signs)

    def predict(
        self, data: HostField, tables: Tables, patch: Patch
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.conclude(consult(data, tables, self.trends, patch))


class Lesson(NamedTuple):
    """How to fill a field. Hidden cells were `checked` up to this far from the data."""

    pooler: Pooler
    tables: Tables
    sizes: Sizes
    account: Account
    checked: float

    def account_up_to(self, farthest: float) -> Account:
        """Return the account, for gaps that lie so far from the data."""
        if farthest <= 2 * self.checked + 2:
            return self.account
        caution = (
            f"some gaps lie {farthest:.0f} cells from the nearest data, and the standard "
            f"deviations could be checked only up to {self.checked:.0f}, so there they may be far "
            "off; where= leaves large gaps alone"
        )
        return self.account._replace(cautions=(caution,))


@one_blas_thread()
def learn(
    field: FieldStatistics,
    design: Design,
    trials: list[Trial],
    time_axis: int | None,
    announce: Announce,
) -> Lesson:
    """Fit the candidates to the whole field, and weight and calibrate them on the trials."""
    if not trials:
        raise ValueError("the data are too far apart to try candidates on them; pass a model")
    members = _fit_members(field, design, trials, time_axis, announce)
    spectra = [member.spectrum for member in members]
    tables = Tables(spectra, field.shape, lean=not field.is_in_memory)
    trends = [_slopes(member.fit, trials[0].data) for member in members]
    sizes = sizes_for(tables)[0]

    announce("cross-validation")
    said, truths = [], []
    for data, patch in hidden_patches(trials, sizes):
        said.append(consult(data, tables, trends, patch))
        truths.append(data.values[*patch.targets])
    opinions, truth = Opinions.joined(said), np.concatenate(truths)
    # The errors in one patch count as one, and so do those of ten cells, or ten by ten.
    independent = min(len(said), field.count / 10 ** min(len(field.shape), 2))
    kept, weights = list(range(len(members))), np.zeros(len(members))
    if is_large(field.shape):
        # Every member costs as much as a kriging of the field.
        kept = needed_candidates(opinions, truth, independent)
    log_weights = choose_weights(opinions.only(kept), truth, independent)
    tried = pool(opinions.only(kept), log_weights)
    weights[kept] = tried.weights.mean(1)
    is_calibrated = not has_many_terms(field, design)
    calibration = AS_MODELLED
    if is_calibrated:
        calibration = calibrate(tried.signs, truth - tried.mean, independent)
    account = Account(
        _entries(members, opinions, truth, weights),
        Scores.of(truth - tried.mean, np.sqrt(calibration.variance(tried.signs))),
        is_pooled=True,
        remark="" if is_calibrated else _NOT_CALIBRATED,
    )
    pooler = Pooler([trends[k] for k in kept], log_weights, calibration, sizes.neighbours)
    return Lesson(pooler, tables.only(kept), sizes, account, opinions.distance.max())


@one_blas_thread()
def fill_automatically(
    field: Field, design: Design, wanted: np.ndarray, time_axis: int | None, announce: Announce
) -> tuple[np.ndarray, np.ndarray, Account]:
    """Return the wanted cells' means and variances, in the field's shape, and the account."""
    data = HostField.of(field, design)
    lesson = learn(
        MemoryStatistics.of(field, design),
        design,
        trials_in_memory(data, wanted),
        time_axis,
        announce,
    )
    rims, canvas = Rims(data.observed, wanted, lesson.sizes), Canvas(Box.of(field.shape))
    boxes, farthest = rims.boxes(), 0.0
    for number, box in enumerate(boxes):
        if number % 2000 == 0:
            announce(f"filling, {number / len(boxes):.0%} done")
        patch = rims.patch(box)
        said = consult(data, lesson.tables, lesson.pooler.trends, patch)
        canvas.add(patch, *lesson.pooler.conclude(said))
        farthest = max(farthest, said.distance.max())
    mean, variance = canvas.finish()
    # Far beyond the data, a candidate that never levels off would give any size.
    widest = np.ptp(np.r_[data.values[data.observed], mean[wanted]]) ** 2
    np.minimum(variance, widest, out=variance)
    mean += data.offset
    return mean, variance, lesson.account_up_to(farthest)


def _fit_members(
    field: FieldStatistics,
    design: Design,
    trials: list[Trial],
    time_axis: int | None,
    announce: Announce,
) -> list[_Member]:
    announce("choosing candidates")
    windows = [np.where(data.observed, data.values, np.nan) for data, _ in trials]
    listed = candidates(field, design, windows, time_axis)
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
