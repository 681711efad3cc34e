"""Whether replications that were run again are those that a checkpoint holds.

Another device, or a later release's search, moves an estimate a little, and leaves a flagged one
wherever it happens to stop. So results that have standard errors are compared in those.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlattice.fitting.result import Fit
from jaxlattice.montecarlo.study import path_name
from jaxlattice.prediction.result import Prediction

# How far an estimate may move, in standard errors.
_MOST_MOVE = 0.01
# The share by which a standard error may change as its estimate moves so far.
_ERROR_CHANGE = 0.02
# In float32, rounding decides the status of a fit that is near a threshold.
_STATUSES_BY_CHANCE = 1 / 4
_ERRORS = {"stderr", "cov", "variance", "log_likelihood"}


class Comparison(NamedTuple):
    """`other` describes a result that shows another estimator. `changed` names other errors."""

    other: str | None
    changed: list[str]


class _Leaf(NamedTuple):
    """An array in both runs, and where the two agree."""

    name: str
    old: np.ndarray
    new: np.ndarray
    agrees: np.ndarray

    @property
    def rows_agree(self) -> np.ndarray:
        return np.asarray(self.agrees.all(tuple(range(1, self.agrees.ndim))))


def compare(
    saved: Any, fresh: Any, numbers: np.ndarray, is_latest: np.ndarray, exactly: bool
) -> Comparison:
    """Compare two pytrees of the replications `numbers`.

    Errors and statuses count only where `is_latest` says that no known change lies between the
    two. With `exactly`, nothing but rounding may differ.
    """
    has_errors = lambda node: isinstance(node, Fit | Prediction)
    changed: list[str] = []
    nodes = jax.tree.leaves_with_path(saved, has_errors), jax.tree.leaves(fresh, has_errors)
    for (path, old), new in zip(*nodes, strict=True):
        if has_errors(old):
            other, names = _compare_estimates(path, old, new, numbers, is_latest, exactly)
            changed += names
        else:
            leaf = _Leaf(path_name(path), old, new, _agree(old, new, _margin_of_array(old)))
            other = _describe([leaf], np.ones(len(numbers), bool), numbers)
        if other:
            return Comparison(other, changed)
    return Comparison(None, changed)


def _compare_estimates(
    path: tuple[Any, ...],
    old: Fit | Prediction,
    new: Fit | Prediction,
    numbers: np.ndarray,
    is_latest: np.ndarray,
    exactly: bool,
) -> Comparison:
    estimates, errors, statuses = [], [], []
    for inner, leaf in _leaves(path, old, new, exactly):
        attributes = {getattr(entry, "name", None) for entry in inner}
        if "status" in attributes:
            statuses.append(leaf)
        elif attributes & _ERRORS:
            errors.append(leaf)
        # The iterates before the last belong to the search.
        elif "path" not in attributes or exactly:
            estimates.append(leaf)
    (status,) = statuses
    was_ok, is_ok = ((own == 0).reshape(len(own), -1).all(1) for own in (status.old, status.new))
    other = _describe(estimates, was_ok & is_ok, numbers)
    # Flags must not hide another estimator: most of what was sound, or else of all, has to agree.
    witnesses = was_ok if was_ok.any() else ~was_ok
    if np.all([leaf.rows_agree for leaf in estimates], axis=0)[witnesses].mean() < 1 / 2:
        other = other or _describe(estimates, witnesses, numbers)

    changed = [
        leaf.name for leaf in errors if not leaf.rows_agree[was_ok & is_ok & is_latest].all()
    ]
    is_single = errors[0].old.dtype == np.float32
    by_chance = _STATUSES_BY_CHANCE if is_single and not exactly else 0
    if (~status.rows_agree[is_latest]).mean() > by_chance:
        changed.append(status.name)
    return Comparison(other, changed)


def _leaves(
    path: tuple[Any, ...], old: Any, new: Any, exactly: bool
) -> Iterator[tuple[tuple[Any, ...], _Leaf]]:
    margins = jax.tree.map(np.zeros_like, old) if exactly else _margins(old)
    sides = jax.tree.leaves_with_path(old), jax.tree.leaves(new), jax.tree.leaves(margins)
    for (inner, this), that, margin in zip(*sides, strict=True):
        yield inner, _Leaf(path_name((*path, *inner)), this, that, _agree(this, that, margin))


def _margins(result: Fit | Prediction) -> Any:
    """Return, in the result's own structure, how far each number may move."""
    times = lambda factor, tree: jax.tree.map(lambda leaf: factor * leaf, tree)
    margins = jax.tree.map(np.zeros_like, result)
    if isinstance(result, Prediction):
        variance = np.abs(result.variance)
        moves = {"mean": _MOST_MOVE * np.sqrt(variance), "variance": 2 * _ERROR_CHANGE * variance}
        return dataclasses.replace(margins, **moves)

    def of_errors(own: Any) -> dict[str, Any]:
        stderr = np.sqrt(np.abs(np.diagonal(own.cov, axis1=-2, axis2=-1)))
        cov = 2 * _ERROR_CHANGE * stderr[..., None] * stderr[..., None, :]
        return {"stderr": times(_ERROR_CHANGE, own.stderr), "cov": cov}

    coefficients = times(_MOST_MOVE, result.trend.stderr)
    return dataclasses.replace(
        margins,
        params=times(_MOST_MOVE, result.stderr),
        trend=dataclasses.replace(
            margins.trend, coefficients=coefficients, **of_errors(result.trend)
        ),
        log_likelihood=jax.tree.map(lambda zero: zero + _MOST_MOVE, margins.log_likelihood),
        **of_errors(result),
    )


def _margin_of_array(values: np.ndarray) -> Any:
    """Return how far a bare array may move. In float32 its spread stands for a standard error."""
    if values.dtype != np.float32:
        return 0
    lower, upper = np.quantile(np.where(np.isfinite(values), values, 0), [0.16, 0.84], axis=0)
    return _MOST_MOVE * (upper - lower) / 2


def _agree(old: np.ndarray, new: np.ndarray, margin: Any) -> np.ndarray:
    """Return where two runs differ by no more than the margin, or than rounding."""
    if not jnp.issubdtype(old.dtype, jnp.inexact):
        return old == new
    rounding = 1e-6 if jnp.finfo(old.dtype).bits == 64 else 1e-3
    old, new = old.astype(complex), new.astype(complex)
    size = np.abs(old[np.isfinite(old)]).mean() if np.isfinite(old).any() else 0
    is_rounded = np.isclose(old, new, rtol=rounding, atol=rounding * size, equal_nan=True)
    with np.errstate(invalid="ignore"):
        return is_rounded | (np.abs(old - new) <= margin)


def _describe(leaves: list[_Leaf], rows: np.ndarray, numbers: np.ndarray) -> str | None:
    """Return the first difference in these rows, in words."""
    for leaf in leaves:
        if (wrong := rows & ~leaf.rows_agree).any():
            row = int(np.argmax(wrong))
            place = (row, *np.argwhere(~leaf.agrees[row : row + 1])[0, 1:])
            return (
                f"in replication {numbers[row]}, {f'result {leaf.name}'.strip()} is "
                f"{leaf.old[place]} there and {leaf.new[place]} here"
            )
    return None
