"""Whether replications that were run again are those that a checkpoint holds.

Another device, or a later release's search, moves an estimate a little, and leaves a flagged one
wherever it happens to stop. So results that have standard errors are compared in those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlattice.inference.result import Fit
from jaxlattice.kriging.result import Prediction
from jaxlattice.montecarlo.study import path_name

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

    def agrees_by(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return whether each of the results that lie on these leading axes agrees."""
        kept = len(shape) if self.old.shape[: len(shape)] == shape else 1
        found = self.agrees.all(tuple(range(kept, self.old.ndim)))
        return np.broadcast_to(np.reshape(found, shape[:kept] + (1,) * (len(shape) - kept)), shape)


def compare(
    saved: Any, fresh: Any, numbers: np.ndarray, is_latest: np.ndarray, exactly: bool
) -> Comparison:
    """Compare two pytrees of the replications `numbers`.

    Errors and statuses count only where `is_latest` says that no known change lies between the
    two. With `exactly`, nothing but rounding may differ.
    """
    has_status = lambda node: isinstance(node, Fit | Prediction) and node.status is not None
    changed: list[str] = []
    arrays, all_were_ok, all_are_ok = [], np.ones_like(is_latest), np.ones_like(is_latest)
    nodes = jax.tree.leaves_with_path(saved, has_status), jax.tree.leaves(fresh, has_status)
    for (path, old), new in zip(*nodes, strict=True):
        if not has_status(old):
            arrays.append(_Leaf(path_name(path), old, new, _agree(old, new, _margin_of_array(old))))
            continue
        estimates, errors, status = _sort_leaves(path, old, new, exactly)
        was_ok, is_ok = status.old == 0, status.new == 0
        if other := _other_estimates(estimates, was_ok, is_ok, numbers):
            return Comparison(other, changed)
        latest = np.broadcast_to(is_latest.reshape(-1, *[1] * (was_ok.ndim - 1)), was_ok.shape)
        compared = was_ok & is_ok & latest
        changed += [
            leaf.name for leaf in errors if not leaf.agrees_by(latest.shape)[compared].all()
        ]
        is_single = any(leaf.old.dtype == np.float32 for leaf in estimates)
        by_chance = _STATUSES_BY_CHANCE if is_single and not exactly else 0
        if (~status.agrees[latest]).sum() > by_chance * latest.sum():
            changed.append(status.name)
        all_were_ok &= was_ok.reshape(len(numbers), -1).all(1)
        all_are_ok &= is_ok.reshape(len(numbers), -1).all(1)
    # An array beside a flagged fit may have been made from it.
    return Comparison(_other_estimates(arrays, all_were_ok, all_are_ok, numbers), changed)


def _sort_leaves(
    path: tuple[Any, ...], old: Any, new: Any, exactly: bool
) -> tuple[list[_Leaf], list[_Leaf], _Leaf]:
    """Return a fit's or a prediction's estimates, its errors and its status."""
    named = [(path_name(inner), inner, leaf) for inner, leaf in jax.tree.leaves_with_path(old)]
    saved = {name: leaf for name, _, leaf in named}
    estimates, errors, statuses = [], [], []
    for (name, inner, this), that in zip(named, jax.tree.leaves(new), strict=True):
        margin = 0 if exactly else _margin(name, saved)
        leaf = _Leaf(path_name((*path, *inner)), this, that, _agree(this, that, margin))
        if name == "status":
            statuses.append(leaf)
        elif _kind(name) in _ERRORS:
            errors.append(leaf)
        # The iterates before the last belong to the search.
        elif _kind(name) != "path" or exactly:
            estimates.append(leaf)
    return estimates, errors, statuses[0]


def _kind(name: str) -> str:
    return name.removeprefix("trend/").partition("/")[0]


def _margin(name: str, saved: dict[str, np.ndarray]) -> Any:
    """Return how far one of the leaves of a fit or a prediction may move."""
    match _kind(name):
        case "params" | "coefficients" as kind:
            return _MOST_MOVE * saved.get(name.replace(kind, "stderr", 1), 0)
        case "mean":
            return _MOST_MOVE * np.sqrt(np.abs(saved.get("variance", 0)))
        case "stderr":
            return _ERROR_CHANGE * saved[name]
        case "variance":
            return 2 * _ERROR_CHANGE * saved[name]
        case "cov":
            stderr = np.sqrt(np.abs(np.diagonal(saved[name], axis1=-2, axis2=-1)))
            return 2 * _ERROR_CHANGE * stderr[..., None] * stderr[..., None, :]
        case "log_likelihood":
            return _MOST_MOVE
    return 0


def _margin_of_array(values: np.ndarray) -> Any:
    """Return how far a bare array may move. In float32 its spread stands for a standard error."""
    if values.dtype != np.float32 or not values.size:
        return 0
    lower, upper = np.quantile(np.where(np.isfinite(values), values, 0), [0.16, 0.84], axis=0)
    return _MOST_MOVE * (upper - lower) / 2


def _agree(old: np.ndarray, new: np.ndarray, margin: Any) -> np.ndarray:
    """Return where two runs differ by no more than the margin, or than rounding."""
    if not jnp.issubdtype(old.dtype, jnp.inexact):
        return old == new
    rounding = 1e-6 if jnp.finfo(old.dtype).bits == 64 else 1e-3
    old, new = old.astype(complex), new.astype(complex)
    # The median replication's, since a flagged estimate may be of any size.
    sizes = np.abs(np.where(np.isfinite(old), old, 0))
    size = np.median(sizes.reshape(len(old), -1).mean(1)) if old.size else 0
    is_rounded = np.isclose(old, new, rtol=rounding, atol=rounding * size, equal_nan=True)
    with np.errstate(invalid="ignore"):
        return is_rounded | (np.abs(old - new) <= margin)


def _other_estimates(
    leaves: list[_Leaf], was_ok: np.ndarray, is_ok: np.ndarray, numbers: np.ndarray
) -> str | None:
    """Return, in words, the first difference that flags do not explain."""
    compared, witnesses = was_ok & is_ok, was_ok if was_ok.any() else ~was_ok
    agrees = np.ones_like(was_ok)
    for leaf in leaves:
        agrees &= leaf.agrees_by(was_ok.shape)
    # Flags must not hide another estimator: half of what was OK, or else of all, has to agree.
    if 2 * agrees[witnesses].sum() < witnesses.sum():
        compared = witnesses
    for leaf in leaves:
        if (wrong := compared & ~leaf.agrees_by(was_ok.shape)).any():
            row = int(np.argwhere(wrong)[0, 0])
            place = (row, *np.argwhere(~leaf.agrees[row : row + 1])[0, 1:])
            return (
                f"in replication {numbers[row]}, {f'result {leaf.name}'.strip()} is "
                f"{leaf.old[place]} there and {leaf.new[place]} here"
            )
    return None
