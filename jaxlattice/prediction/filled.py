"""What `fill` returns."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlattice.fitting.result import Fit
from jaxlattice.lattice.grid import Grid
from jaxlattice.lattice.options import format_shape, normal_quantile
from jaxlattice.lattice.status import Status
from jaxlattice.models.model import describe_params
from jaxlattice.numerics.text import Text, align
from jaxlattice.prediction.result import Prediction
from jaxlattice.prediction.scores import HEADS, Scores
from jaxlattice.prediction.transforms import Transform


class Entry(NamedTuple):
    """A candidate, its mean weight at the hidden cells, and its scores there."""

    name: str
    weight: float
    scores: Scores | None
    fit: Fit | None = None


class Account(NamedTuple):
    """How a field was filled. `scores` are those of the result, on hidden cells."""

    entries: tuple[Entry, ...] = ()
    scores: Scores | None = None
    is_pooled: bool = False
    remark: str = ""
    cautions: tuple[str, ...] = ()


class Normal(NamedTuple):
    """The predictions of the flagged `cells`, on the scale where they are normal."""

    mean: np.ndarray
    variance: np.ndarray
    transform: Transform
    cells: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Filled(Prediction):
    """The result of `fill`: a `Prediction` of NumPy arrays, with the fits that made it.

    An observed cell keeps its value and has variance zero. A gap that was left is NaN.
    """

    normal: Normal
    account: Account

    def __repr__(self) -> str:
        return f"Filled({self.normal.cells.sum():,} cells of {format_shape(self.mean.shape)})"

    @property
    def std(self) -> np.ndarray:  # type: ignore[override]
        """The root mean squared error."""
        return np.sqrt(self.variance)

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The candidates' fits, the one with the most weight first."""
        entries = sorted(self.account.entries, key=lambda entry: -entry.weight)
        return tuple(entry.fit for entry in entries if entry.fit is not None)

    def conf_int(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        """Return prediction intervals (lower, upper): normal ones, taken back by the transform."""
        mean, variance, transform, cells = self.normal
        reach = normal_quantile(level) * np.sqrt(variance)
        lower, upper = np.array(self.mean), np.array(self.mean)
        lower[cells], upper[cells] = transform.back(mean - reach), transform.back(mean + reach)
        return lower, upper

    def summary(self) -> Text:
        """Return the candidates with their weights, their cross-validated scores and parameters."""
        account, count, left = self.account, self.normal.cells.sum(), np.isnan(self.mean).sum()
        name = self.normal.transform.name
        lines = [
            f"Filled {count:,} cells of {format_shape(self.mean.shape)}"
            + f", on the {name} scale" * bool(name)
            + f", and left {left:,}" * bool(left)
            + ".",
            *_wrap(account.remark),
        ]
        if account.scores:
            rows = [(entry.name, f"{entry.weight:.2f}", entry.scores) for entry in account.entries]
            if account.is_pooled:
                rows.append(("pooled", "", account.scores))
            table = [[name, weight, *scores.texts()] for name, weight, scores in rows if scores]
            lines += [
                f"Scores on {account.scores.cells:,} cells, hidden in the shapes of the gaps:",
                *align([["candidate", "weight", *HEADS], *table]),
            ]
        for entry in account.entries:
            if entry.fit is not None:
                values = describe_params(entry.fit.model.fixed | entry.fit.params)
                lines += _wrap(f"{entry.name}: {entry.fit.model.name} with {values}")
        for caution in account.cautions:
            lines += _wrap(f"Warning: {caution}.")
        return Text("\n".join(lines))


def assemble(grid: Grid, normal: Normal, account: Account, status: Status) -> Filled:
    """Put the predictions, taken back to the data's scale, among the grid's values."""
    mean: Any = grid.values.copy()
    variance: Any = np.where(np.isnan(mean), np.nan, 0.0)
    cells = normal.cells
    mean[cells], variance[cells] = normal.transform.moments(normal.mean, normal.variance)
    return Filled(mean, variance, jnp.int32(status.value), grid, normal=normal, account=account)


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, 100, subsequent_indent="    ")
