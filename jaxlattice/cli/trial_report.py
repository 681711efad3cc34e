"""What `jaxlattice fit` prints of a fit with factors."""

import numpy as np

from jaxlattice.inference.result import summary_text
from jaxlattice.inference.trial_plots import OUTLYING
from jaxlattice.inference.trials import Trial
from jaxlattice.numerics.text import align, format_number, wrapped
from jaxlattice.trends.layout import TrialFactor
from jaxlattice.trends.ranking import Ranking
from jaxlattice.trends.result import overall_weights

# These keep the report to a screen.
_MOST_RANKED, _MOST_MEANS, _MOST_NAMED, _WIDTH = 25, 12, 5, 80


def trial_lines(trial: Trial) -> list[str]:
    ranking = trial.ranking
    findings = [line for factor in trial.factors for line in _describe(trial, factor)]
    if ranking.sed:
        sed, lsd = (format_number(size, ranking.sed) for size in (ranking.sed, ranking.lsd))
        findings.append(f"Average standard error of a difference: {sed}. LSD at 5%: {lsd}.")
    lines = [summary_text(trial.fit, 0.95, without_factors=True), *wrapped(findings, _WIDTH)]
    if ranking.sed:
        lines += ["", _title(trial), *_ranking_lines(ranking, trial.ranks_blups)]
    else:
        lines.append(
            f"The variance of {ranking.factor} is estimated as zero, so nothing is ranked."
        )
    remarks = _describe_outliers(trial)
    if lost := list(map(str, trial.lost)):
        remarks.append(f"Left out, with no observed plot: {_some(lost, ', ')}.")
    return lines + wrapped(remarks, _WIDTH)


def _some(names: list[str], separator: str) -> str:
    more = len(names) - _MOST_NAMED
    return separator.join(names[:_MOST_NAMED] + [f"and {more} more"] * (more > 0))


def _describe(trial: Trial, factor: TrialFactor) -> list[str]:
    fit, name, is_ranked = trial.fit, factor.name, factor.name == trial.ranking.factor
    if fit.random is not None and factor.is_random:
        heritability = f"Heritability of {name}: {float(fit.random.heritability(name)):.3f}."
        return [heritability] if factor.has_heritability else []
    test = fit.trend.test(name)
    lines = [test.summary().splitlines()[0], *(f"Note: {note}." for note in test.notes)]
    if not is_ranked and len(factor.levels) <= _MOST_MEANS:
        table, error = fit.trend.means(name)["estimate"], fit.trend.contrasts(name)["stderr"].mean()
        means = ", ".join(
            f"{level} = {format_number(mean, error)}" for level, mean in table.items()
        )
        lines.append(f"Adjusted means of {name}: {means}.")
    return lines


def _title(trial: Trial) -> str:
    ranking, trend = trial.ranking, trial.fit.trend
    title = f"Ranking of {ranking.factor} by {ranking.measure}"
    mean = overall_weights(trend) @ np.asarray(trend.coefficients)
    return (
        f"{title}, about a mean of {format_number(mean, ranking.sed)}"
        if trial.ranks_blups
        else title
    )


def _ranking_lines(ranking: Ranking, is_random: bool) -> list[str]:
    table, against = ranking.table, ranking.against
    shown = min(len(table), _MOST_RANKED)
    number = lambda value: format_number(value, ranking.sed)
    rows = [["Rank", ranking.factor, "BLUP" if is_random else "mean", "std err"]]
    rows[0] += [] if against is None else ["less check", "p-value"]
    for place, (level, estimate, stderr, *_) in enumerate(table.itertuples(), 1):
        cells = [str(place), str(level), number(estimate), number(stderr)]
        if against is not None and level == ranking.check:
            rows.append([*cells, "check", ""])
        elif place <= shown and against is not None:
            difference, p_value = against.loc[level, ["estimate", "p_value"]]
            rows.append([*cells, number(difference), f"{p_value:.3f}"])
        elif place <= shown:
            rows.append(cells)
    lines = [line.rstrip() for line in align(rows, 2)]
    if shown < len(table):
        lines.append(f"These are the best {shown} of {len(table):,}; --output and --json have all.")
    return lines


def _describe_outliers(trial: Trial) -> list[str]:
    outliers = trial.plots.outliers if trial.plots else []
    named = [
        f"{', '.join(map(' '.join, place.items()))} ({level}, {residual:+.1f})"
        for _, place, level, residual in outliers
    ]
    return [f"Standardised residuals beyond {OUTLYING:g}: {_some(named, '; ')}."] if named else []
