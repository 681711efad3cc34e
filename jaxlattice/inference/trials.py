"""A fit with factors, read as a trial: which factor to rank, and what is left in each plot."""

import contextlib
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlattice.gaussian.exact import MAX_CELLS, places_of
from jaxlattice.inference.result import Fit
from jaxlattice.labels.dates import format_label
from jaxlattice.labels.grid import Grid, UnknownNameError, choose_name, own_labels
from jaxlattice.lattice.aliases import RandomLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.models.raw_spectrum import field_covariances
from jaxlattice.models.torus import torus_around
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.trends.design import Design, take_field_and_trend
from jaxlattice.trends.layout import fixed_codes, is_structural
from jaxlattice.trends.random_effects import levels_of
from jaxlattice.trends.random_factors import take_random, trend_columns
from jaxlattice.trends.ranking import Ranking, rank_blups, rank_means
from jaxlattice.trends.result import Trend, factors_of, mean_weights, overall_weights

# A plot is named if its standardised residual is further than this from zero.
OUTLYING = 3.0


class TrialFactor(NamedTuple):
    """A fixed or a random factor. `codes` are −1 in the gaps, and None for a large field."""

    name: str
    is_random: bool
    levels: list[Hashable]
    codes: np.ndarray | None = None

    @property
    def is_treatment(self) -> bool:
        """Whether its levels are scattered over the field, as those of varieties are."""
        return self.codes is None or not is_structural(self.codes)


class Outlier(NamedTuple):
    """A plot by its index and its coordinates, with its level of the ranked factor."""

    cell: tuple[int, ...]
    place: dict[str, str]
    level: Hashable
    residual: float


class Plots(NamedTuple):
    """The spatial trend and the standardised residuals, and the outliers from the furthest."""

    surface: np.ndarray
    residuals: np.ndarray
    outliers: list[Outlier]


class Trial(NamedTuple):
    """`plots` is None if the field is too large for a dense matrix, or that is singular."""

    fit: Fit
    factors: list[TrialFactor]
    ranking: Ranking
    plots: Plots | None


def take_trial(
    fit: Fit, grid: Grid, trend: TrendLike, random: RandomLike | None, check: str | None
) -> Trial | None:
    """Return the trial of a fit with these arguments, or None if it has no factor."""
    factors = [TrialFactor(name, False, levels) for name, levels in factors_of(fit.trend).items()]
    if fit.random is not None:
        factors += [TrialFactor(n, True, levels_of(fit.random, n)) for n in fit.random.names]
    if not factors:
        return None
    is_small = grid.values.size <= MAX_CELLS
    if is_small:
        field, design = take_field_and_trend(grid, trend, fit.model.ndim, gaps=True)
        codes = list(fixed_codes(design).values())
        if random is not None:
            codes += list(take_random(random, fit.shape, field.labels, field.mask).codes)
        observed = True if field.mask is None else field.mask
        factors = [
            factor._replace(codes=np.where(observed, np.reshape(numbers, fit.shape), -1))
            for factor, numbers in zip(factors, codes, strict=True)
        ]
    entries, place = _choose_entries(factors, check)
    groups = _groups_of(entries, factors, fit.trend)
    if fit.random is not None and entries.is_random:
        ranking = rank_blups(fit.trend, fit.random, entries.name, place, groups)
    else:
        ranking = rank_means(fit.trend, entries.name, place)
    plots = _plots(fit, field, design, factors, entries, groups) if is_small else None
    return Trial(fit, factors, ranking, plots)


def _choose_entries(
    factors: list[TrialFactor], check: str | None
) -> tuple[TrialFactor, int | None]:
    """Return the factor to rank, and the place of the check among its levels."""
    merit = lambda factor: (factor.is_treatment, ":" not in factor.name, len(factor.levels))
    candidates = sorted(factors, key=merit, reverse=True)
    if check is None:
        return candidates[0], None
    for factor in candidates:
        # A column of numbers has lost the zeros of a code such as 007.
        is_numbered = isinstance(factor.levels[0], int) and check.isdecimal()
        names = list(map(str, factor.levels))
        with contextlib.suppress(UnknownNameError):
            return factor, choose_name(str(int(check)) if is_numbered else check, names, "level")
    levels = candidates[0].levels
    some = ", ".join(map(str, [*levels[:12], *["..."] * (len(levels) > 12)]))
    raise ValueError(f"no factor has an observed level {check!r}; {candidates[0].name} has {some}")


def _groups_of(
    entries: TrialFactor, factors: list[TrialFactor], trend: Trend
) -> dict[str, np.ndarray]:
    """Return the fixed factors that classify random entries, as families or checks do.

    Each has, for every entry, the weights of the trend's coefficients in its group's effect.
    """
    groups = {}
    for factor in factors if entries.is_random else ():
        pairs = np.stack([np.asarray(one.codes).ravel() for one in (entries, factor)])
        group_of = np.unique(pairs[:, pairs[0] >= 0], axis=1)[1]
        if factor.is_random or len(group_of) > len(entries.levels):
            continue
        # Blocks classify unreplicated lines too. Checks may lie in strips, but each is a group.
        if factor.is_treatment or np.bincount(group_of).min() == 1:
            groups[factor.name] = _effect_weights(trend, factor.name)[group_of]
    return groups


def _effect_weights(trend: Trend, factor: str) -> np.ndarray:
    return mean_weights(trend, factor) - overall_weights(trend)


@local_jit(is_brief=lambda *_: True)
def _covariances(fit: Fit) -> Array:
    table = field_covariances(fit.spectrum, fit.shape, torus_around(fit.shape))
    return table.ravel()[places_of(fit.shape, None)]


def _plots(
    fit: Fit,
    field: Field,
    design: Design,
    factors: list[TrialFactor],
    entries: TrialFactor,
    groups: Collection[str],
) -> Plots | None:
    """Return what the field shows once the treatments are taken off.

    With P the precision less the trend's part, a plot's residual is (Py)ᵢ / √Pᵢᵢ: the error of
    predicting it from all the others, over its standard deviation. The surface is its value less
    the treatments' effects, and less the part of its own error that its neighbours do not predict.
    """
    from scipy import linalg

    used = np.asarray(entries.codes).ravel() >= 0
    values = float(field.offset) + float(field.unit) * np.ravel(field.values)[used].astype(float)
    own = np.asarray(_covariances(fit), float)[np.ix_(used, used)]
    whole, treatments = own.copy(), np.zeros(len(values))
    for factor in factors:
        codes = np.asarray(factor.codes).ravel()[used]
        if fit.random is not None and factor.is_random:
            whole += float(fit.random.variances[factor.name]) * (codes[:, None] == codes)
            effects = np.asarray(fit.random.blups[factor.name])
        else:
            effects = _effect_weights(fit.trend, factor.name) @ np.asarray(fit.trend.coefficients)
        if factor.is_treatment or factor is entries or factor.name in groups:
            treatments += effects[codes]
    try:
        roots = [linalg.cholesky(matrix, lower=True) for matrix in (whole, own)]
    except (linalg.LinAlgError, ValueError):
        return None
    whitener, of_own = (linalg.lapack.dtrtri(root, lower=True)[0] for root in roots)
    basis = linalg.orth(whitener @ trend_columns(design, fit.shape)[used])
    left = whitener - basis @ (basis.T @ whitener)
    pulls, precisions = left.T @ (left @ values), (left**2).sum(0)
    # The trend fits the only plot of a fixed level exactly.
    is_free = precisions > 1e-10 * (whitener**2).sum(0)
    surface, residuals = np.full((2, *fit.shape), np.nan)
    surface.ravel()[used] = values - treatments - pulls / (of_own**2).sum(0)
    residuals.ravel()[used] = pulls / np.sqrt(np.where(is_free, precisions, np.nan))
    assert field.labels is not None
    return Plots(surface, residuals, _outliers(residuals, field.labels.grid, entries))


def _outliers(residuals: np.ndarray, grid: Grid, entries: TrialFactor) -> list[Outlier]:
    labels = [own_labels(grid, axis) for axis in range(grid.ndim)]
    outliers = []
    for index in map(tuple, np.argwhere(np.abs(residuals) > OUTLYING).tolist()):
        place = {
            name: str(i) if known is None else format_label(known[i])
            for name, known, i in zip(grid.axes, labels, index, strict=True)
        }
        level = entries.levels[np.asarray(entries.codes)[index]]
        outliers.append(Outlier(index, place, level, float(residuals[index])))
    return sorted(outliers, key=lambda outlier: -abs(outlier.residual))
