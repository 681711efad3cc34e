"""Deciding whether replications that were run again agree with those that a checkpoint holds.

Another device, or a later release's optimiser, moves an estimate a little. So a result that has
standard errors is compared in units of them. A fit whose status is not OK may have stopped
anywhere, and is left out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey

from jaxlattice.inference.profile_likelihood import ProfileLikelihood
from jaxlattice.inference.result import Fit
from jaxlattice.kriging.result import Prediction
from jaxlattice.lattice.aliases import PyTree
from jaxlattice.models.ranges import flat
from jaxlattice.montecarlo.scores import KeyPath, path_name

WithStatus = Fit | Prediction | ProfileLikelihood

# How far an estimate may move, in standard errors.
_MOST_MOVE = 0.01
# The share by which a standard error may change as its estimate moves so far.
_ERROR_CHANGE = 0.02
# The share of statuses that may differ in float32, where rounding decides those near a threshold.
_STATUSES_BY_CHANCE = 1 / 4
# The fields of a fit or a prediction that may change without making it another estimator's.
_ERRORS = {"stderr", "cov", "variance", "log_likelihood"}
# The iterates depend on the optimiser, and the others follow from what is compared.
_UNCOMPARED = {"path", "adjustment", "with_trend", "inflations", "heritabilities"}


class Comparison(NamedTuple):
    """The outcome of `compare`.

    Attributes:
        mismatch: in words, the first result that shows another estimator, or None.
        changed: the names of the errors and statuses that differ although the estimates agree.
    """

    mismatch: str | None
    changed: list[str]


class _Leaf(NamedTuple):
    """One array of the results, as saved and as run again, and where the two agree."""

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
    saved: PyTree, fresh: PyTree, numbers: np.ndarray, is_latest: np.ndarray, exactly: bool
) -> Comparison:
    """Compare the saved and the fresh results of the replications `numbers`.

    Errors and statuses are compared only where `is_latest` is true, which means that no known
    correction lies between the two runs. With `exactly`, nothing but rounding may differ.
    """
    has_status = lambda node: isinstance(node, WithStatus) and node.status is not None
    changed: list[str] = []
    arrays, all_were_ok, all_are_ok = [], np.ones_like(is_latest), np.ones_like(is_latest)
    nodes = jax.tree.leaves_with_path(saved, has_status), jax.tree.leaves(fresh, has_status)
    for (path, old), new in zip(*nodes, strict=True):
        if not has_status(old):
            arrays.append(_Leaf(path_name(path), old, new, _agree(old, new, _margin_of_array(old))))
            continue
        estimates, errors, status = _sort_leaves(path, old, new, exactly)
        was_ok, is_ok = status.old == 0, status.new == 0
        if mismatch := _first_mismatch(estimates, was_ok, is_ok, numbers):
            return Comparison(mismatch, changed)
        latest = np.broadcast_to(is_latest.reshape(-1, *[1] * (was_ok.ndim - 1)), was_ok.shape)
        compared = was_ok & is_ok & latest
        changed += [
            leaf.name for leaf in errors if not leaf.agrees_by(latest.shape)[compared].all()
        ]
        is_float32 = any(leaf.old.dtype == np.float32 for leaf in estimates)
        by_chance = _STATUSES_BY_CHANCE if is_float32 and not exactly else 0
        if (~status.agrees[latest]).sum() > by_chance * latest.sum():
            changed.append(status.name)
        all_were_ok &= was_ok.reshape(len(numbers), -1).all(1)
        all_are_ok &= is_ok.reshape(len(numbers), -1).all(1)
    # A bare array may have been computed from a fit beside it, so it is left out when that fit is.
    return Comparison(_first_mismatch(arrays, all_were_ok, all_are_ok, numbers), changed)


def _sort_leaves(
    path: KeyPath, old: WithStatus, new: WithStatus, exactly: bool
) -> tuple[list[_Leaf], list[_Leaf], _Leaf]:
    """Return a fit's or a prediction's estimates, its errors and its status."""
    if isinstance(old, ProfileLikelihood) and isinstance(new, ProfileLikelihood):
        return _of_profile(path, old, new, exactly)
    saved = dict(jax.tree.leaves_with_path(old))
    estimates, errors, statuses = [], [], []
    for (inner, before), after in zip(saved.items(), jax.tree.leaves(new), strict=True):
        margin = 0 if exactly else _margin(inner, saved)
        leaf = _Leaf(path_name((*path, *inner)), before, after, _agree(before, after, margin))
        field = inner[_field_depth(inner)].name
        if field == "status":
            statuses.append(leaf)
        elif field in _ERRORS:
            errors.append(leaf)
        elif field not in _UNCOMPARED or exactly:
            estimates.append(leaf)
    return estimates, errors, statuses[0]


def _of_profile(
    path: KeyPath, old: ProfileLikelihood, new: ProfileLikelihood, exactly: bool
) -> tuple[list[_Leaf], list[_Leaf], _Leaf]:
    """Compare the ends of the intervals, since rounding may put the knots anywhere."""

    def leaf(name: str, before: np.ndarray, after: np.ndarray, margin: Any = 0) -> _Leaf:
        agrees = _agree(before, after, 0 if exactly else margin)
        return _Leaf(path_name((*path, GetAttrKey(name))), before, after, agrees)

    def ends(profile: ProfileLikelihood) -> np.ndarray:
        pairs = [*flat(profile.conf_int()).values()] or [profile.trend_conf_int()]
        return np.concatenate([np.reshape(pair, (2, *old.status.shape, -1)) for pair in pairs], -1)

    before, after = ends(old), ends(new)
    # Beside a plateau an upper end is ill determined, so the lower ends tell the estimator.
    width = np.where(np.isfinite(before).all(0), before[1] - before[0], np.abs(before[0]))
    lower = leaf("conf_int", before[0], after[0], _ERROR_CHANGE * width)
    return [lower], [], leaf("status", old.status, new.status)  # type: ignore[arg-type]


def _field_depth(path: KeyPath) -> int:
    """Return where a leaf's path names its field. Two parts of a fit have fields of their own."""
    return 1 if path[0] in (GetAttrKey("trend"), GetAttrKey("random")) else 0


def _margin(path: KeyPath, saved: dict[KeyPath, np.ndarray]) -> np.ndarray | float:
    """Return how far one of the leaves of a fit or a prediction may move."""
    depth = _field_depth(path)
    beside = lambda field: saved.get((*path[:depth], GetAttrKey(field), *path[depth + 1 :]), 0)
    match path[depth].name:
        case "params" | "coefficients":
            return _MOST_MOVE * beside("stderr")
        case "variances":
            return _MOST_MOVE * np.nan_to_num(beside("stderr"))
        case "blups":
            return _MOST_MOVE * np.sqrt(np.abs(np.diagonal(beside("cov"), axis1=-2, axis2=-1)))
        case "mean":
            return _MOST_MOVE * np.sqrt(np.abs(beside("variance")))
        case "stderr":
            return _ERROR_CHANGE * saved[path]
        case "variance":
            return 2 * _ERROR_CHANGE * saved[path]
        case "cov":
            stderr = np.sqrt(np.abs(np.diagonal(saved[path], axis1=-2, axis2=-1)))
            return 2 * _ERROR_CHANGE * stderr[..., None] * stderr[..., None, :]
        case "log_likelihood":
            return _MOST_MOVE
    return 0


def _margin_of_array(values: np.ndarray) -> np.ndarray | float:
    """Return how far a bare array may move. In float32 its spread stands for a standard error."""
    if values.dtype != np.float32 or not values.size:
        return 0
    lower, upper = np.quantile(np.where(np.isfinite(values), values, 0), [0.16, 0.84], axis=0)
    return _MOST_MOVE * (upper - lower) / 2


def _agree(old: np.ndarray, new: np.ndarray, margin: np.ndarray | float) -> np.ndarray:
    """Return where two runs differ by no more than the margin, or than rounding."""
    if not jnp.issubdtype(old.dtype, jnp.inexact):
        return old == new
    rounding = 1e-6 if jnp.finfo(old.dtype).bits == 64 else 1e-3
    old, new = old.astype(complex), new.astype(complex)
    # Rounding is relative to the median replication, since a failed fit may be of any size.
    sizes = np.abs(np.where(np.isfinite(old), old, 0))
    size = np.median(sizes.reshape(len(old), -1).mean(1)) if old.size else 0
    is_rounded = np.isclose(old, new, rtol=rounding, atol=rounding * size, equal_nan=True)
    with np.errstate(invalid="ignore"):
        return is_rounded | (np.abs(old - new) <= margin)


def _first_mismatch(
    leaves: list[_Leaf], was_ok: np.ndarray, is_ok: np.ndarray, numbers: np.ndarray
) -> str | None:
    """Return, in words, the first difference that a failed fit does not explain."""
    compared = was_ok & is_ok
    required = was_ok if was_ok.any() else ~was_ok
    agrees = np.ones_like(was_ok)
    for leaf in leaves:
        agrees &= leaf.agrees_by(was_ok.shape)
    # Failures must not hide another estimator. So half of the fits that were saved as OK have to
    # agree, or half of all if none was.
    if 2 * agrees[required].sum() < required.sum():
        compared = required
    for leaf in leaves:
        if (wrong := compared & ~leaf.agrees_by(was_ok.shape)).any():
            row = int(np.argwhere(wrong)[0, 0])
            place = (row, *np.argwhere(~leaf.agrees[row : row + 1])[0, 1:])
            return (
                f"in replication {numbers[row]}, {f'result {leaf.name}'.strip()} is "
                f"{leaf.old[place]} there and {leaf.new[place]} here"
            )
    return None
