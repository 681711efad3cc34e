"""The results of a Monte Carlo study, and their statistics."""

import collections
import dataclasses
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.inference.result import Fit
from jaxlattice.lattice.options import Shape, normal_quantile
from jaxlattice.lattice.status import Status
from jaxlattice.models.ranges import Params, flat
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import safe_sqrt
from jaxlattice.numerics.text import Text, align, format_number, format_shape
from jaxlattice.numerics.tracing import STATIC

if TYPE_CHECKING:
    import pandas as pd

Path = tuple[Any, ...]


def is_fit(node: Any) -> bool:
    return isinstance(node, Fit)


def path_name(path: Path) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _statistic(name: str, doc: str) -> Any:
    def get(study: "Study") -> Any:
        def pick(path: Path, node: Any) -> Any:
            table = _statistics_of(study, path, node)
            if not is_fit(node):
                return table[""][name]
            return node.model.layout.nest({key: row[name] for key, row in table.items()})

        return jax.tree.map_with_path(pick, study.results, is_leaf=is_fit)

    return property(get, doc=doc)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What `monte_carlo` returns.

    Each statistic has the structure of the estimator's result, with a dict by parameter in place
    of each `Fit`. It covers every replication that has a finite estimate, converged or not, since
    dropping the hard cases would flatter the estimator.

    A parameter's true value is that of the simulated spectrum's parameter of the same name and
    shape; a plain array takes the name of its key in a dict. Where there is none, `bias`, `rmse`
    and `coverage` are NaN.

    Attributes:
        results: the estimator's results, stacked on a leading axis.
        truth: the true values, by name.
    """

    results: Any
    truth: Params
    replications: int = dataclasses.field(metadata=STATIC)
    shape: Shape = dataclasses.field(metadata=STATIC)
    level: float = dataclasses.field(metadata=STATIC)
    _notice: str | None = dataclasses.field(default=None, metadata=STATIC)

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
    def failures(self) -> Any:
        """For each fit, the replications whose status is not OK; for an array, those not finite."""
        return jax.tree.map(_count_failures, self.results, is_leaf=is_fit)

    def _rows(self) -> Iterator[dict[str, Any]]:
        for path, node in jax.tree.leaves_with_path(self.results, is_leaf=is_fit):
            estimator = path_name(path) or (node.method if is_fit(node) else "result")
            for name, table in jax.device_get(_statistics_of(self, path, node)).items():
                for index in np.ndindex(table["mean"].shape):
                    label = name + (f"[{','.join(map(str, index))}]" if index else "")
                    row = {column: table[column][index].item() for column in _COLUMNS}
                    failures = int(_count_failures(node))
                    yield {"estimator": estimator, "parameter": label, **row, "failures": failures}

    def to_frame(self) -> "pd.DataFrame":
        """Return a pandas table with one row for each estimator and parameter."""
        import pandas as pd

        return pd.DataFrame(self._rows()).set_index(["estimator", "parameter"])

    def summary(self) -> Text:
        """Return a table of the statistics, with their Monte Carlo errors and the failures."""
        rows = [["estimator", "parameter", "truth", "bias", "std", "rmse", "coverage"]]
        for row in self._rows():
            known = np.isfinite(row["truth"])
            cells = [_with_error(row, "bias", known), _with_error(row, "std", True)]
            cells += [_with_error(row, "rmse", known), _with_error(row, "coverage", known)]
            truth = f"{row['truth']:.6g}" if known else f"? (mean {row['mean']:.4g})"
            rows.append([row["estimator"], row["parameter"], truth, *cells])
        header, *table = align(rows, labels=2)
        title = (
            f"Monte Carlo study: {self.replications:,} replications on {format_shape(self.shape)}"
        )
        note = (
            f"Coverage is of {100 * self.level:g}% intervals. Monte Carlo errors are in brackets."
        )
        thick, thin = "=" * len(header), "-" * len(header)
        lines = [title, thick, header, thin, *table, thick, note, *self._failure_notes()]
        if self._notice:
            lines += textwrap.wrap(f"Warning: {self._notice}.", len(header))
        return Text("\n".join(lines))

    def _failure_notes(self) -> list[str]:
        notes = []
        for path, node in jax.tree.leaves_with_path(self.results, is_leaf=is_fit):
            if failures := int(_count_failures(node)):
                causes = "not finite"
                if is_fit(node):
                    counts = collections.Counter(np.asarray(node.status).ravel().tolist())
                    causes = ", ".join(
                        f"{n} {Status(s).name}" for s, n in sorted(counts.items()) if s
                    )
                name = f" of {path_name(path)}" if path else ""
                lost = count_lost(node)
                fate = f"{lost} with no estimate are left out" if lost else "all are included"
                notes.append(f"Failures{name}: {failures} ({causes}); {fate} above.")
        return notes or ["Failures: none."]


def _statistics_of(study: Study, path: Path, node: Any) -> dict[str, dict[str, Array]]:
    def of(name: str, values: Array, stderr: Array | None) -> dict[str, Array]:
        truth = study.truth.get(name)
        if truth is not None and jnp.shape(truth) != values.shape[1:]:
            truth = None
        return _statistics(values, stderr, truth, normal_quantile(study.level))

    if is_fit(node):
        stderr = flat(node.stderr)
        return {name: of(name, values, stderr[name]) for name, values in flat(node.params).items()}
    return {"": of(path_name(path[-1:]), node, None)}


_COLUMNS = (
    *("truth", "mean", "bias", "bias_se", "std", "std_se", "rmse", "rmse_se"),
    *("coverage", "coverage_se", "used"),
)


def _with_error(row: dict[str, Any], name: str, known: bool) -> str:
    value, error = row[name], row[f"{name}_se"]
    if not known or np.isnan(value):
        return "-"
    return f"{format_number(value, 10 * error)} ({format_number(error, 10 * error)})"


def _count_failures(node: Any) -> Array:
    failed = ~(node.converged if is_fit(node) else jnp.isfinite(node))
    return failed.any(tuple(range(1, failed.ndim))).sum()


def count_lost(node: Any) -> int:
    """Return the number of replications that the statistics have to leave out."""
    values = np.asarray(next(iter(flat(node.params).values())) if is_fit(node) else node)
    return int((~np.isfinite(values)).any(tuple(range(1, values.ndim))).sum())


@local_jit()
def _statistics(
    values: Array, stderr: Array | None, truth: Array | None, quantile: float
) -> dict[str, Array]:
    if jnp.iscomplexobj(values):
        raise TypeError("a study has statistics of real results only; read study.results")
    values = values.astype(float)
    used = jnp.isfinite(values)
    count = used.sum(0).astype(float)
    average = lambda terms: jnp.where(used, terms, 0).sum(0) / count
    values = jnp.where(used, values, 0)
    mean = average(values)
    unknown = jnp.full_like(mean, jnp.nan)

    def root_mean_square(errors: Array, divisor: Array) -> tuple[Array, Array]:
        """Return it with its standard error by the delta method, safe from overflow."""
        unit = jax.lax.stop_gradient(jnp.abs(jnp.where(used, errors, 0)).max(0))
        squares = (errors / jnp.where(unit > 0, unit, 1)[None]) ** 2
        second = average(squares)
        spread = average((squares - second[None]) ** 2) / jnp.where(second > 0, 4 * second, 1)
        return unit * safe_sqrt(second * count / divisor), unit * safe_sqrt(spread / (count - 1))

    std, std_se = root_mean_square(values - mean[None], count - 1)
    table = dict.fromkeys(_COLUMNS, unknown) | {"mean": mean, "used": used.sum(0)}
    table |= {"std": std, "std_se": std_se, "bias_se": std / jnp.sqrt(count)}
    if truth is not None:
        errors = values - truth[None]
        rmse, rmse_se = root_mean_square(errors, count)
        table |= {"truth": truth, "bias": mean - truth, "rmse": rmse, "rmse_se": rmse_se}
        if stderr is not None:
            # An estimate with no standard error has no interval, which counts as a miss.
            share = average((jnp.abs(errors) <= quantile * stderr).astype(float))
            share = jnp.where(jnp.isnan(stderr).all(0), jnp.nan, share)
            table |= {"coverage": share, "coverage_se": jnp.sqrt(share * (1 - share) / count)}
    return table
