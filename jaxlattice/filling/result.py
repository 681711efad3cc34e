"""What `fill` returns."""

import dataclasses
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlattice.filling.transforms import Transform
from jaxlattice.inference.result import Fit
from jaxlattice.kriging.result import Prediction
from jaxlattice.kriging.scores import HEADS, Scores
from jaxlattice.labels.grid import Grid
from jaxlattice.lattice.options import normal_quantile
from jaxlattice.lattice.status import Status
from jaxlattice.models.model import describe_params
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.chunks import each_block
from jaxlattice.numerics.precision import in_precision
from jaxlattice.numerics.text import Text, align, format_shape

# A model whose 95% intervals cover less than this of a few hundred hidden cells gets a warning.
_POOR_COVERAGE, _ENOUGH_CELLS = 0.8, 300


class Entry(NamedTuple):
    """A candidate, its mean weight at the hidden cells, and its scores there."""

    name: str
    weight: float
    scores: Scores | None
    fit: Fit | None = None


class Account(NamedTuple):
    """How a field was filled. `scores` are those of the result, on hidden cells.

    Of the gaps, so many were `filled` and so many `left`.
    """

    entries: tuple[Entry, ...] = ()
    scores: Scores | None = None
    is_pooled: bool = False
    remark: str = ""
    cautions: tuple[str, ...] = ()
    filled: int = 0
    left: int = 0


EXACT = Account(remark="The data are constant, or equal to their trend.")


def nothing_to_fill(has_gaps: bool) -> Account:
    return Account(remark="where= picks no gap." if has_gaps else "There is no gap.")


def given_account(source: Fit | Spectrum, scores: Scores | None) -> Account:
    """Return the account of filling by one model."""
    cautions = []
    if scores and scores.cells >= _ENOUGH_CELLS and scores.coverage < _POOR_COVERAGE:
        cautions.append(
            f"this model's 95% intervals cover only {scores.coverage:.0%} of the cells that were "
            "hidden to check it; without a model, fill calibrates them"
        )
    entry = Entry("the given model", 1.0, scores, source if isinstance(source, Fit) else None)
    return Account((entry,), scores, cautions=tuple(cautions))


def lacking_cautions(count: int) -> list[str]:
    return [f"{count:,} cells lack a covariate too, and stay empty"] if count else []


def require_enough(count: int, terms: int) -> None:
    if count <= terms + 2:
        raise ValueError(
            f"the field has {count} observed cell(s), and at least {terms + 3} are needed to "
            "learn how cells depend on each other; to assume that, pass a spectrum as model="
        )


class Normal(NamedTuple):
    """The predictions of the flagged `cells`, on the scale where they are normal.

    With None they are chunked arrays of the field's shape, which have NaN at the other cells.
    """

    mean: np.ndarray
    variance: np.ndarray
    transform: Transform
    cells: np.ndarray | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Filled(Prediction):
    """The result of `fill`: a `Prediction` of NumPy arrays, with the fits that made it.

    An observed cell keeps its value and has variance zero. A gap that was left is NaN. For a
    chunked field the arrays are Dask's.
    """

    normal: Normal
    account: Account

    def __repr__(self) -> str:
        return f"Filled({self.account.filled:,} cells of {format_shape(self.mean.shape)})"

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
        if cells is None:
            ends = (each_block(transform.back, mean + sign * reach) for sign in (-1, 1))
            lower, upper = (np.where(np.isnan(mean), self.mean, end) for end in ends)
            return lower, upper
        lower, upper = np.array(self.mean), np.array(self.mean)
        lower[cells], upper[cells] = transform.back(mean - reach), transform.back(mean + reach)
        return lower, upper

    def summary(self) -> Text:
        """Return the candidates with their weights, their cross-validated scores and parameters."""
        account, count, left = self.account, self.account.filled, self.account.left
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
    account = account._replace(filled=len(normal.mean), left=int(np.isnan(mean).sum()))
    return Filled(mean, variance, jnp.int32(status.value), grid, normal=normal, account=account)


def with_fits_in_precision(filled: Filled) -> Filled:
    entries = tuple(entry._replace(fit=in_precision(entry.fit)) for entry in filled.account.entries)
    return dataclasses.replace(filled, account=filled.account._replace(entries=entries))


def in_chunks(filled: Filled, chunked: Callable[[np.ndarray], Any]) -> Filled:
    """Return the same result with chunked arrays."""
    layers = np.full((2, *filled.mean.shape), np.nan)
    layers[:, filled.normal.cells] = filled.normal[:2]
    mean, variance, *normal = map(
        chunked, (*map(np.asarray, (filled.mean, filled.variance)), *layers)
    )
    lazy = Normal(normal[0], normal[1], filled.normal.transform, None)
    return dataclasses.replace(filled, mean=mean, variance=variance, normal=lazy)


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, 100, subsequent_indent="    ")
