"""What `fill` returns."""

import dataclasses
import textwrap
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxlattice.filling.transforms import Transform
from jaxlattice.inference.result import Fit
from jaxlattice.kriging.result import (
    Prediction,
    PredictionMethod,
    filled_layers,
    values_then_deviations,
)
from jaxlattice.kriging.scores import SCORE_NAMES, Scores
from jaxlattice.labels.grid import Grid, Layer, as_dataset
from jaxlattice.lattice.options import normal_quantile
from jaxlattice.lattice.status import Status
from jaxlattice.models.parametric import describe_params
from jaxlattice.numerics.chunks import each_block
from jaxlattice.numerics.precision import in_precision
from jaxlattice.numerics.text import Text, align, format_shape

if TYPE_CHECKING:
    import xarray

# The means and variances of the wanted cells: two arrays in memory, or a lazy stack of tiles.
Predictions = TypeVar("Predictions")


class CandidateScore(NamedTuple):
    """A candidate, its mean weight at the hidden cells, and its scores there.

    A candidate that was dropped early was scored on fewer cells, as its scores say.
    """

    name: str
    weight: float
    scores: Scores | None
    fit: Fit | None = None


class FillReport(NamedTuple):
    """How a field was filled, as its summary tells it.

    Attributes:
        scores: those of the result, on hidden cells.
        cautions: the warnings that were given.
        filled: the number of cells that were filled.
        left: the number of gaps that were not.
        borrowed: if other variables were used, the scores without them and with them.
    """

    entries: tuple[CandidateScore, ...] = ()
    scores: Scores | None = None
    is_pooled: bool = False
    remark: str = ""
    cautions: tuple[str, ...] = ()
    filled: int = 0
    left: int = 0
    borrowed: tuple[Scores, Scores] | None = None

    def with_remark(self, text: str) -> "FillReport":
        return self._replace(remark=f"{self.remark} {text}".strip())


class NormalPredictions(NamedTuple):
    """The predictions of the flagged `cells`, on the scale where they are normal.

    If `cells` is None, the arrays are chunked, have the field's shape, and are NaN at the cells
    that were not filled.
    """

    mean: np.ndarray
    variance: np.ndarray
    transform: Transform
    cells: np.ndarray | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Filled(Prediction):
    """The result of `fill`: a `Prediction` of NumPy arrays, with the fits that made it.

    An observed cell keeps its value and has variance zero. A gap that was left is NaN. For a
    chunked field the arrays are Dask's. `method` is the solver of `krige` that ran, or None if none
    was needed.
    """

    mean: np.ndarray  # type: ignore[assignment]
    variance: np.ndarray  # type: ignore[assignment]
    normal: NormalPredictions
    report: FillReport

    def __repr__(self) -> str:
        return f"Filled({self.report.filled:,} cells of {format_shape(self.mean.shape)})"

    @property
    def std(self) -> np.ndarray:  # type: ignore[override]
        """The root mean squared error."""
        return np.sqrt(self.variance)

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The candidates' fits, the one with the most weight first."""
        entries = sorted(self.report.entries, key=lambda entry: -entry.weight)
        return tuple(entry.fit for entry in entries if entry.fit is not None)

    def conf_int(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        """Return prediction intervals (lower, upper): normal ones, taken back by the transform."""
        mean, variance, transform, cells = self.normal
        half_width = normal_quantile(level) * np.sqrt(variance)
        if cells is None:
            ends = (each_block(transform.back, mean + sign * half_width) for sign in (-1, 1))
            lower, upper = (np.where(np.isnan(mean), self.mean, end) for end in ends)
            return lower, upper
        lower, upper = np.array(self.mean), np.array(self.mean)
        lower[cells], upper[cells] = (
            transform.back(mean - half_width),
            transform.back(mean + half_width),
        )
        return lower, upper

    def summary(self) -> Text:
        """Return the candidates with their weights, their cross-validated scores and parameters."""
        report = self.report
        heading = f"Filled {report.filled:,} cells of {format_shape(self.mean.shape)}"
        if scale := self.normal.transform.name:
            heading += f", on the {scale} scale"
        if report.left:
            heading += f", and left {report.left:,}"
        lines = [f"{heading}.", *_wrap(report.remark)]
        if report.scores:
            is_early = lambda scores: scores and scores.cells < report.scores.cells
            rows = [
                (
                    entry.name,
                    "dropped" if is_early(entry.scores) else f"{entry.weight:.2f}",
                    entry.scores,
                )
                for entry in report.entries
            ]
            if report.is_pooled:
                rows.append(("pooled", "", report.scores))
            table = [[name, weight, *scores.texts()] for name, weight, scores in rows if scores]
            lines += [
                f"Scores on {report.scores.cells:,} cells, hidden in the shapes of the gaps:",
                *align([["candidate", "weight", *SCORE_NAMES], *table]),
            ]
            if early := [scores.cells for _, _, scores in rows if scores and is_early(scores)]:
                lines.append(f"Those dropped were scored on {early[0]:,} of these cells.")
        if report.borrowed:
            alone, joint = (scores.texts() for scores in report.borrowed)
            lines += [
                f"Borrowing, on {report.borrowed[0].cells:,} hidden cells:",
                *align([["", *SCORE_NAMES], ["alone", *alone], ["with the others", *joint]]),
            ]
        for entry in report.entries:
            if entry.fit is not None:
                values = describe_params(entry.fit.model.fixed | entry.fit.params)
                lines += _wrap(f"{entry.name}: {entry.fit.model.name} with {values}")
        for caution in report.cautions:
            lines += _wrap(f"Warning: {caution}.")
        return Text("\n".join(lines))


def assembled(grid: Grid, normal: NormalPredictions, report: FillReport) -> Filled:
    """Return the data in memory, with the predictions taken back to their scale in the gaps."""
    assert normal.cells is not None
    mean, variance = grid.values.copy(), np.where(np.isnan(grid.values), np.nan, 0.0)
    mean[normal.cells], variance[normal.cells] = normal.transform.moments(*normal[:2])
    count = int(normal.cells.sum())
    report = report._replace(filled=count, left=int(np.isnan(grid.values).sum()) - count)
    return Filled(
        mean=mean, variance=variance, status=jnp.int32(0), source=grid, normal=normal, report=report
    )


class FilledVariables(Mapping[Hashable, Filled]):
    """The result of `fill` for several variables: a mapping from each name to its `Filled`."""

    def __init__(self, parts: Mapping[Hashable, Filled]) -> None:
        self._parts = dict(parts)

    def __repr__(self) -> str:
        return f"FilledVariables({self._parts})"

    def __getitem__(self, name: Hashable) -> Filled:
        return self._parts[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def summary(self) -> Text:
        """Return each variable's summary under its name."""
        return Text("\n\n".join(f"{name}\n{part.summary()}" for name, part in self.items()))

    def to_xarray(self) -> "xarray.Dataset":
        """Return every variable's values, and then the standard deviations, as `name_std`."""
        return as_dataset(*all_layers(self))


def all_layers(filled: FilledVariables) -> tuple[Grid, list[Layer]]:
    grids, pairs = zip(*map(filled_layers, filled.values()), strict=True)
    return grids[0], values_then_deviations(pairs)


class Outcome(NamedTuple, Generic[Predictions]):
    """The predictions on the transformed scale, and how they were made."""

    predictions: Predictions
    report: FillReport
    method: PredictionMethod | None = None
    status: Status = Status.OK


def with_fits_in_precision(filled: Filled) -> Filled:
    """Return the result with its fits in the precision to which JAX is set."""
    entries = tuple(entry._replace(fit=in_precision(entry.fit)) for entry in filled.report.entries)
    return dataclasses.replace(filled, report=filled.report._replace(entries=entries))


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, 100, subsequent_indent="    ")
