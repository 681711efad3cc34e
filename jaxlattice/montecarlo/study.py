"""The results of a Monte Carlo study, and their statistics."""

import collections
import dataclasses
import functools
import operator
import textwrap
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.inference.profile_likelihood import ProfileLikelihood
from jaxlattice.inference.result import Fit
from jaxlattice.lattice.aliases import PyTree
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status
from jaxlattice.models.ranges import Params, flat
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import safe_sqrt
from jaxlattice.numerics.text import Text, align, format_number, format_shape
from jaxlattice.numerics.tracing import STATIC

if TYPE_CHECKING:
    import pandas as pd

# The keys that lead to a node of a pytree.
KeyPath = tuple[Any, ...]
Scored = Fit | ProfileLikelihood


def is_fit(node: object) -> TypeGuard[Fit]:
    return isinstance(node, Fit)


def has_params(node: object) -> TypeGuard[Scored]:
    """Return whether a result is scored by its parameters, and not as plain arrays."""
    return isinstance(node, Scored)


def path_name(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


class _Statistics(NamedTuple):
    """The statistics of one parameter, in its shape. These are the columns of `Study.to_frame`."""

    truth: Array
    mean: Array
    bias: Array
    bias_se: Array
    std: Array
    std_se: Array
    rmse: Array
    rmse_se: Array
    coverage: Array
    coverage_se: Array
    used: Array


def first_rank(results: PyTree) -> int:
    """Return the number of axes of the first array in the results."""
    return next(map(np.ndim, jax.tree.leaves(results)), 0)


def design_shape(study: "Study") -> Shape:
    """Return the axes that `vmap` has put before the replications."""
    extra = 0 if study.rank is None else first_rank(study.results) - study.rank
    return np.shape(jax.tree.leaves(study.results)[0])[:extra] if extra > 0 else ()


def _for_each_design(fn: Callable[["Study"], PyTree]) -> Callable[["Study"], PyTree]:
    @functools.wraps(fn)
    def mapped(study: "Study") -> PyTree:
        return (jax.vmap(mapped) if design_shape(study) else fn)(study)

    return mapped


def _designs(study: "Study") -> Iterator[tuple[tuple[int, ...], "Study"]]:
    for index in np.ndindex(design_shape(study)):
        yield index, jax.tree.map(operator.itemgetter(index), study)


def _is_unsimulated(study: "Study") -> Array:
    """Return whether no field could be simulated, which `monte_carlo` marks in the true values."""
    return jnp.array([jnp.isnan(value).any() for value in study.truth.values()], bool).any()


def _statistic(name: str, doc: str) -> property:
    """Return the property of `Study` that gives one statistic, in the structure of the results."""

    @_for_each_design
    def get(study: "Study") -> PyTree:
        def pick(path: KeyPath, node: Scored | Array) -> PyTree:
            tables = _statistics_of(study, path, node)
            values = {parameter: getattr(table, name) for parameter, table in tables.items()}
            return node.model.layout.nest(values) if has_params(node) else values[""]

        return jax.tree.map_with_path(pick, study.results, is_leaf=has_params)

    return property(get, doc=doc)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The results of `monte_carlo`, and their statistics.

    For the estimates θ̂_1, ..., θ̂_n of a parameter whose true value is θ, with their mean m:

        bias = m − θ,    std² = Σ (θ̂_i − m)² / (n − 1),    rmse² = Σ (θ̂_i − θ)² / n.

    `coverage` is the share of the intervals θ̂_i ± z stderr_i that hold θ, where z is the normal
    quantile for `level`. For a `profile` it is the share of its own intervals. Each statistic
    has a Monte Carlo standard error, such as `bias_se`.

    A statistic has the structure of the estimator's result, with a dict by parameter in place of
    each `Fit`: `study.bias["rho"]`, or `study.bias["plain"]["rho"]` for a dict of fits. It covers
    every replication that has a finite estimate, converged or not, since dropping the hard cases
    would flatter the estimator.

    A parameter's true value is that of the simulated spectrum's parameter of the same name and
    shape. A plain array takes the name of its key in a dict. Where there is no true value, `bias`,
    `rmse` and `coverage` are NaN.

    A study that came through `vmap` holds several designs, and each statistic has their axes first.
    If traced true values are invalid, or need a larger `padding=`, no field can be simulated. Then
    every replication is a failure, and `truth` and the statistics are NaN.

    Attributes:
        results: the estimator's results, stacked on a leading axis.
        truth: the true values, by name.
        replications: the number of fields that were simulated.
        shape: the shape of each field.
        level: the level of the intervals whose coverage is counted.
    """

    results: Any
    truth: Params
    replications: int = dataclasses.field(metadata=STATIC)
    shape: Shape = dataclasses.field(metadata=STATIC)
    level: float = dataclasses.field(metadata=STATIC)
    _notice: str | None = dataclasses.field(default=None, metadata=STATIC)
    rank: int | None = dataclasses.field(default=None, metadata=STATIC)

    mean = _statistic("mean", "The mean of the estimates.")
    bias = _statistic("bias", "The mean less the true value.")
    std = _statistic("std", "The standard deviation of the estimates.")
    rmse = _statistic("rmse", "The root mean squared error.")
    coverage = _statistic("coverage", "The share of intervals that hold the true value.")
    bias_se = _statistic("bias_se", "The Monte Carlo standard error of `bias` and `mean`.")
    std_se = _statistic("std_se", "The Monte Carlo standard error of `std`.")
    rmse_se = _statistic("rmse_se", "The Monte Carlo standard error of `rmse`.")
    coverage_se = _statistic("coverage_se", "The Monte Carlo standard error of `coverage`.")

    def __repr__(self) -> str:
        return f"Study({self.replications} replications on {format_shape(self.shape)})"

    @property
    @_for_each_design
    def failures(self) -> Any:
        """The number of failed replications of each fit or array in the results.

        A fit has failed if its status is not OK, and an array if it is not finite.
        """
        return jax.tree.map(
            functools.partial(_count_failures, self), self.results, is_leaf=has_params
        )

    def _rows(self) -> Iterator[dict[str, Any]]:
        for path, node in jax.tree.leaves_with_path(self.results, is_leaf=has_params):
            estimator = path_name(path) or (node.method if has_params(node) else "result")
            for name, table in jax.device_get(_statistics_of(self, path, node)).items():
                failures = int(_count_failures(self, node))
                for index in np.ndindex(table.mean.shape):
                    label = name + (f"[{','.join(map(str, index))}]" if index else "")
                    row = {key: column[index].item() for key, column in table._asdict().items()}
                    yield {"estimator": estimator, "parameter": label, **row, "failures": failures}

    def to_frame(self) -> "pd.DataFrame":
        """Return a pandas table with one row for each estimator and parameter.

        Its columns are `truth`, `mean`, `bias`, `std`, `rmse` and `coverage`, the Monte Carlo
        errors of the last four, the number of replications `used`, and the number of `failures`.
        With several designs, the index starts with the place of each.
        """
        import pandas as pd

        if shape := design_shape(self):
            frames = {index: study.to_frame() for index, study in _designs(self)}
            names = ["design"] if len(shape) == 1 else [f"design {k}" for k in range(len(shape))]
            return pd.concat(frames, names=names)
        return pd.DataFrame(self._rows()).set_index(["estimator", "parameter"])

    def summary(self) -> Text:
        """Return a table of the statistics, with their Monte Carlo errors and the failures."""
        if design_shape(self):
            return Text("\n\n".join(study.summary() for _, study in _designs(self)))
        rows = [["estimator", "parameter", "truth", "bias", "std", "rmse", "coverage"]]
        for row in self._rows():
            known = np.isfinite(row["truth"])
            cells = [_with_error(row, "bias", known), _with_error(row, "std", True)]
            cells += [_with_error(row, "rmse", known), _with_error(row, "coverage", known)]
            truth = f"{row['truth']:.6g}" if known else f"? (mean {row['mean']:.4g})"
            rows.append([row["estimator"], row["parameter"], truth, *cells])
        header, *table = align(rows, labels=2)
        shape, percent = format_shape(self.shape), 100 * self.level
        title = f"Monte Carlo study: {self.replications:,} replications on {shape}"
        note = f"Coverage is of {percent:g}% intervals. Monte Carlo errors are in brackets."
        thick, thin = "=" * len(header), "-" * len(header)
        lines = [title, thick, header, thin, *table, thick, note, *self._failure_notes()]
        if self._notice:
            lines += textwrap.wrap(f"Warning: {self._notice}.", len(header))
        return Text("\n".join(lines))

    def _failure_notes(self) -> list[str]:
        if _is_unsimulated(self):
            return ["Failures: all, since the true values are invalid or need a larger padding=."]
        notes = []
        for path, node in jax.tree.leaves_with_path(self.results, is_leaf=has_params):
            if failures := int(_count_failures(self, node)):
                causes = "not finite"
                if has_params(node):
                    counts = collections.Counter(np.asarray(node.status).ravel().tolist())
                    causes = ", ".join(
                        f"{n} {Status(s).name}" for s, n in sorted(counts.items()) if s
                    )
                name = f" of {path_name(path)}" if path else ""
                lost = count_lost(node)
                fate = f"{lost} with no estimate are left out" if lost else "all are included"
                notes.append(f"Failures{name}: {failures} ({causes}); {fate} above.")
        return notes or ["Failures: none."]


def _statistics_of(study: Study, path: KeyPath, node: Scored | Array) -> dict[str, _Statistics]:
    """Return the statistics of each parameter of a fit, or under "" those of a plain array."""

    def of(name: str, values: Array, ends: tuple[Array, Array] | None) -> _Statistics:
        truth = study.truth.get(name)
        if truth is not None and jnp.shape(truth) != values.shape[1:]:
            truth = None
        return _statistics(values, ends, truth, _is_unsimulated(study))

    if isinstance(node, Scored):
        ends, params = flat(node.conf_int(study.level)), flat(node.params)
        return {name: of(name, params[name], ends.get(name)) for name in node.model.layout.ranges}
    return {"": of(path_name(path[-1:]), node, None)}


def _with_error(row: dict[str, Any], name: str, known: bool) -> str:
    value, error = row[name], row[f"{name}_se"]
    if not known or np.isnan(value):
        return "-"
    return f"{format_number(value, 10 * error)} ({format_number(error, 10 * error)})"


def _count_failures(study: Study, node: Scored | Array) -> Array:
    failed = ~(node.converged if isinstance(node, Scored) else jnp.isfinite(node))
    return (failed.any(tuple(range(1, failed.ndim))) | _is_unsimulated(study)).sum()


def count_lost(node: Scored | Array) -> int:
    """Return the number of replications that the statistics have to leave out."""
    values = np.asarray(next(iter(flat(node.params).values())) if has_params(node) else node)
    return int((~np.isfinite(values)).any(tuple(range(1, values.ndim))).sum())


@local_jit()
def _statistics(
    values: Array, ends: tuple[Array, Array] | None, truth: Array | None, is_unsimulated: Array
) -> _Statistics:
    if jnp.iscomplexobj(values):
        raise TypeError("a study has statistics of real results only; read study.results")
    values = values.astype(float)
    used = jnp.isfinite(values) & ~is_unsimulated
    count = used.sum(0).astype(float)
    average = lambda terms: jnp.where(used, terms, 0).sum(0) / count
    values = jnp.where(used, values, 0)
    mean = average(values)
    unknown = jnp.full_like(mean, jnp.nan)

    def root_mean_square(errors: Array, divisor: Array) -> tuple[Array, Array]:
        """Return √(Σ errors² / divisor), and its standard error by the delta method."""
        # Scaling by the largest error keeps the fourth powers from overflowing.
        unit = jax.lax.stop_gradient(jnp.abs(jnp.where(used, errors, 0)).max(0))
        squares = (errors / jnp.where(unit > 0, unit, 1)[None]) ** 2
        second = average(squares)
        spread = average((squares - second[None]) ** 2) / jnp.where(second > 0, 4 * second, 1)
        return unit * safe_sqrt(second * count / divisor), unit * safe_sqrt(spread / (count - 1))

    std, std_se = root_mean_square(values - mean[None], count - 1)
    bias = rmse = rmse_se = coverage = coverage_se = unknown
    if truth is not None:
        errors = values - truth[None]
        bias = mean - truth
        rmse, rmse_se = root_mean_square(errors, count)
        if ends is not None:
            # An estimate with no standard error has no interval, which counts as a miss.
            coverage = average(((ends[0] <= truth[None]) & (truth[None] <= ends[1])).astype(float))
            coverage = jnp.where(jnp.isnan(ends[0]).all(0), jnp.nan, coverage)
            coverage_se = jnp.sqrt(coverage * (1 - coverage) / count)
    truth = unknown if truth is None else truth
    bias_se = std / jnp.sqrt(count)
    return _Statistics(
        truth, mean, bias, bias_se, std, std_se, rmse, rmse_se, coverage, coverage_se, used.sum(0)
    )
