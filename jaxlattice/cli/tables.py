"""A fit's trend and random effects, as JSON and as one table in a file."""

from pathlib import Path
from typing import TYPE_CHECKING

from jaxlattice.cli.output import Record
from jaxlattice.inference.result import Fit, components_of
from jaxlattice.inference.trials import Trial
from jaxlattice.io.writer import escape_formula, write_table
from jaxlattice.trends.result import Trend, factors_of

if TYPE_CHECKING:
    import pandas as pd


def _records(table: "pd.DataFrame") -> list[Record]:
    names = ["level"] if table.index.nlevels == 1 else table.index.names
    return table.rename_axis(index=names).reset_index().to_dict("records")


def factor_records(trend: Trend) -> Record:
    """Return the means and the contrasts of every factor, for JSON."""
    tables = {"means": trend.means, "contrasts": trend.contrasts}
    return {
        part: {factor: _records(table(factor)) for factor in factors_of(trend)}
        for part, table in tables.items()
        if factors_of(trend)
    }


def trial_record(trial: Trial) -> Record:
    """Return what the report says of a fit with factors, for JSON."""
    fit, ranking = trial.fit, trial.ranking
    parts = "statistic", "df", "denominator_df", "p_value", "notes"
    tests = {factor: fit.trend.test(factor) for factor in factors_of(fit.trend)}
    record: Record = {
        "components": [component._asdict() for component in components_of(fit)],
        "tests": {name: {part: getattr(t, part) for part in parts} for name, t in tests.items()},
        "ranking": {
            "factor": ranking.factor,
            "measure": ranking.measure,
            "sed": ranking.sed,
            "lsd": ranking.lsd,
            "levels": _records(ranking.table),
            "unobserved": trial.lost,
            "check": ranking.check,
            "against_check": None if ranking.against is None else _records(ranking.against),
        },
        "outliers": trial.plots and [outlier._asdict() for outlier in trial.plots.outliers],
    }
    if (random := fit.random) is not None:
        record["random"] = {
            "variances": random.variances,
            "stderr": random.stderr,
            "heritability": {name: random.heritability(name) for name in random.names},
            "effects": {name: _records(random.effects(name)) for name in random.names},
        }
    return record


def write_tables(path: Path, fit: Fit, trial: Trial | None) -> None:
    """Write the coefficients, the means, the contrasts and any random effects as one table."""
    import pandas as pd

    def of_levels(table: "pd.DataFrame", kind: str, term: str) -> "pd.DataFrame":
        table = table.rename_axis("first") if table.index.nlevels == 1 else table
        return table.reset_index().assign(kind=kind, term=term)

    trend = fit.trend
    parts = [trend.to_frame().reset_index().assign(kind="coefficient")]
    for factor in factors_of(trend):
        parts.append(of_levels(trend.means(factor), "mean", factor))
        parts.append(of_levels(trend.contrasts(factor), "contrast", factor))
    if trial is not None and (random := fit.random) is not None:
        ranking, names = trial.ranking, [one.name for one in trial.factors if one.has_heritability]
        figures = [
            *(("variance", *component) for component in components_of(fit)),
            *(("heritability", name, float(random.heritability(name)), None) for name in names),
            ("lsd", ranking.factor, ranking.lsd, ranking.sed),
        ]
        parts.append(pd.DataFrame(figures, columns=["kind", "term", "estimate", "stderr"]))
        parts += [of_levels(random.effects(name), "blup", name) for name in random.names]
        parts.append(of_levels(ranking.table, "ranking", ranking.factor))
    if trial is not None and (against := trial.ranking.against) is not None:
        parts.append(
            of_levels(against, "check", trial.ranking.factor).assign(second=trial.ranking.check)
        )
    labels = ["kind", "term", "first", "second"]
    table = pd.concat(
        part.astype({name: object for name in labels if name in part}) for part in parts
    )
    table = table.reindex(columns=[*labels, *trend.to_frame()])
    escape = lambda cell: escape_formula(cell) if isinstance(cell, str) else cell
    table[labels] = table[labels].map(escape)
    write_table(path, table)
