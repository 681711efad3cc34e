"""A fit with factors, read as a trial: which factor to rank, and with which groups and checks."""

import contextlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxlattice.gaussian.exact import MAX_CELLS
from jaxlattice.inference.result import Fit, random_names
from jaxlattice.inference.trial_plots import Plots, read_plots
from jaxlattice.labels.grid import Grid, UnknownNameError, choose_name
from jaxlattice.lattice.aliases import RandomLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.trends.covariates import Factor
from jaxlattice.trends.design import take_field_and_trend
from jaxlattice.trends.layout import TrialFactor, fixed_codes
from jaxlattice.trends.random_effects import levels_of
from jaxlattice.trends.random_factors import take_random
from jaxlattice.trends.ranking import Ranking, rank_blups, rank_means
from jaxlattice.trends.result import (
    Trend,
    effect_weights,
    factors_of,
)


class Trial(NamedTuple):
    """`plots` is None if the field is too large for a dense matrix, or that is singular.

    `lost` are the ranked factor's levels that have no observed plot.
    """

    fit: Fit
    factors: list[TrialFactor]
    ranking: Ranking
    plots: Plots | None
    lost: list[Hashable]

    @property
    def ranks_blups(self) -> bool:
        return self.ranking.factor in random_names(self.fit)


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
        factors = [_with_checks(one, factors) if one.is_random else one for one in factors]
    entries, place = _choose_entries(factors, check)
    groups = _groups_of(entries, factors, fit.trend)
    if fit.random is not None and entries.is_random:
        ranking = rank_blups(fit.trend, fit.random, entries, place, groups)
    else:
        ranking = rank_means(fit.trend, entries.name, place)
    if not is_small:
        return Trial(fit, factors, ranking, None, [])
    given: Any = random if entries.is_random else trend
    plots = read_plots(fit, field, design, factors, entries, groups)
    return Trial(fit, factors, ranking, plots, _lost_levels(entries, given[entries.name], field))


def _lost_levels(entries: TrialFactor, labels: Any, field: Field) -> list[Hashable]:
    # With no mask, the factor has the levels of the gaps too.
    labels = labels.values if isinstance(labels, Factor) else labels
    every = take_random({entries.name: labels}, field.shape, field.labels, None).terms[0].levels
    return [level for level in every or () if level not in entries.levels]


def _with_checks(lines: TrialFactor, factors: list[TrialFactor]) -> TrialFactor:
    """Give the plots that have no random label the levels of a fixed factor that only they have."""
    own = np.asarray(lines.codes)
    for factor in (factor for factor in factors if not factor.is_random):
        codes = np.asarray(factor.codes)
        is_check = (own < 0) & (codes >= 0)
        checks = np.unique(codes[is_check])
        names = [factor.levels[k] for k in checks]
        if names and not np.isin(codes[own >= 0], checks).any() and not {*names} & {*lines.levels}:
            numbers = np.where(is_check, len(lines.levels) + np.searchsorted(checks, codes), own)
            return lines._replace(levels=lines.levels + names, codes=numbers, fixed=len(names))
    return lines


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
        names = list(map(str, factor.levels))
        is_numbered = check not in names and check.isdecimal()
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
        if factor.is_treatment or (np.bincount(group_of) == 1).any():
            groups[factor.name] = effect_weights(trend, factor.name)[group_of]
    return groups
