"""What `sweep` returns."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from jaxlattice.lattice.options import Shape
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.montecarlo.latex import latex_tables
from jaxlattice.montecarlo.scores import Statistics
from jaxlattice.montecarlo.study import Study, failure_notes, rows_of
from jaxlattice.montecarlo.tables import Row, format_label, text_table
from jaxlattice.numerics.text import Text, format_shape

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = {
    *Statistics.__annotations__,
    "failures",
    "rejection",
    "rejection_se",
    "estimator",
    "parameter",
}
_COLUMNS |= {"shape", "cells", "innovations"}


class Design(NamedTuple):
    """The labels of one study. `values` has each entry of the simulated parameters."""

    values: dict[str, float]
    shape: Shape
    law: str

    @classmethod
    def of(cls, spectrum: ParametricSpectrum, shape: Shape, law: str) -> Self:
        layout, params = spectrum.family.layout, spectrum.flat_params
        entries = [np.asarray(params[name])[at] for name, r in layout.items for at in r.indices]
        names = [f"true {name}" if name in _COLUMNS else name for name in layout.labels]
        # The shortest digits, so that in float32 a table still finds the 0.1 that was typed.
        return cls(
            {name: float(str(v)) for name, v in zip(names, entries, strict=True)}, shape, law
        )

    @property
    def labels(self) -> Row:
        sizes = {"shape": format_shape(self.shape), "cells": math.prod(self.shape)}
        return {**self.values, **sizes, "innovations": self.law}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The results of `sweep`, as studies and as tables. `jl.plot.sweep` draws them.

    Attributes:
        studies: a `Study` for each design. The values change slowest, then the shapes, and the
            laws of the innovations fastest.
    """

    studies: list[Study]
    designs: list[Design]
    order_of_keys: list[str]
    notice: str | None

    def __repr__(self) -> str:
        return f"Sweep({len(self.studies)} designs, {self.studies[0].replications} replications)"

    def to_frame(self) -> "pd.DataFrame":
        """Return a tidy pandas table, with a row for each design, estimator and parameter.

        The first columns are the simulated values, `shape`, `cells` and `innovations`. Then come
        `estimator`, `parameter` and the columns of `Study.to_frame`. A plain array is a parameter
        of the dict that holds it. A value that has the name of another column gets `true` before
        it.
        """
        import pandas as pd

        return pd.DataFrame(sweep_rows(self))

    def summary(self) -> Text:
        """Return a table of the statistics, with their Monte Carlo errors and the failures."""
        first, labels = self.studies[0], design_labels(self)
        title = f"Monte Carlo sweep: {first.replications:,} replications of each design"
        rows = sweep_rows(self)
        # Of a test, the rejection rate is enough.
        tests = {row["estimator"] for row in rows if "rejection" in row}
        rows = [row for row in rows if _is_scored(row) or row["estimator"] not in tests]
        parameters = list(dict.fromkeys(row["parameter"] for row in rows))
        rows.sort(key=lambda row: parameters.index(row["parameter"]))
        notes = [
            f"{', '.join(f'{k} {format_label(design.labels[k])}' for k in labels)}. {note}"
            for design, study in zip(self.designs, self.studies, strict=True)
            for note in failure_notes(study)
        ]
        return text_table(
            title, labels, rows, first.level, notes or ["Failures: none."], self.notice
        )

    def to_latex(
        self,
        *,
        statistics: Sequence[str] = ("bias", "rmse", "coverage"),
        parameters: Sequence[str] | None = None,
        caption: str | None = None,
        label: str | None = None,
    ) -> Text:
        """Return tables for a journal. The document needs `\\usepackage{booktabs}`.

        Designs are rows, estimators are groups of columns, and each parameter and law has a panel.
        Tests have a table of their rejection rates. What would not fit a page goes on in another
        table. A note gives the largest Monte Carlo errors, and a dagger marks many failures. All
        names are escaped, so they print as they were typed.

        Args:
            statistics: any of `"mean"`, `"bias"`, `"std"`, `"rmse"` and `"coverage"`.
            parameters: the parameters to show. The default is all that have a true value.
            caption: the caption, as LaTeX.
            label: the key for `\\ref`.
        """
        first = self.studies[0]
        return latex_tables(
            chosen_rows(self, parameters),
            design_labels(self),
            statistics,
            first.replications,
            first.level,
            caption,
            label,
        )


def sweep_rows(sweep: Sweep) -> list[Row]:
    blank = dict.fromkeys((name for design in sweep.designs for name in design.values), math.nan)
    return [
        blank | design.labels | row
        for design, study in zip(sweep.designs, sweep.studies, strict=True)
        for row in rows_of(study, order=sweep.order_of_keys)
    ]


def design_labels(sweep: Sweep) -> list[str]:
    """Return the names of the labels that tell the designs apart. The shape is always one."""
    labels = [design.labels for design in sweep.designs]
    varies = lambda name: len({row.get(name) for row in labels}) > 1
    shared = [name for name in labels[0] if all(name in row for row in labels) and name != "cells"]
    return [name for name in shared if name == "shape" or varies(name)]


def _is_scored(row: Row) -> bool:
    return math.isfinite(row["truth"]) or "rejection" in row


def chosen_rows(sweep: Sweep, parameters: Sequence[str] | None) -> list[Row]:
    """Return the rows of these parameters, or by default of the tests and all with a true value."""
    rows = sweep_rows(sweep)
    if parameters is None:
        return [row for row in rows if _is_scored(row)] or rows
    known = dict.fromkeys(row["parameter"] for row in rows)
    # A name takes in all the entries of an array.
    covers = lambda name, label: label == name or label.startswith(f"{name}[")
    names = [parameters] if isinstance(parameters, str) else parameters
    for name in names:
        if not any(covers(name, label) for label in known):
            raise ValueError(f"there is no parameter {name!r}; there are {', '.join(known)}")
    return [row for name in names for row in rows if covers(name, row["parameter"])]
