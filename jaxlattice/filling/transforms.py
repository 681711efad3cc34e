"""Filling on another scale, and the way back."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxlattice.kriging.patches.equations import Moments


class Transform(NamedTuple):
    """`back` is increasing. `moments` gives the mean and variance of `back` of a normal law."""

    name: str | None
    forward: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]
    moments: Callable[[np.ndarray, np.ndarray], Moments]


def _require(values: np.ndarray, bad: np.ndarray, needs: str) -> np.ndarray:
    if bad.any():
        first = tuple(map(int, np.argwhere(bad)[0]))
        raise ValueError(
            f"{bad.sum():,} cell(s), the first {values[first]:g} at index {first}, {needs}"
        )
    return values


def _log(values: np.ndarray) -> np.ndarray:
    needs = "are not positive, as transform='log' needs; 'sqrt' takes zeros"
    return np.log(_require(values, values <= 0, needs))


def _sqrt(values: np.ndarray) -> np.ndarray:
    return np.sqrt(_require(values, values < 0, "are negative, and transform='sqrt' takes none"))


def _lognormal(mean: np.ndarray, variance: np.ndarray) -> Moments:
    expected = np.exp(mean + variance / 2)
    return Moments(expected, expected**2 * np.expm1(variance))


def lognormal_cautions(mean: np.ndarray, variance: np.ndarray, highest: float) -> list[str]:
    """Say where the far tail of the law rules its mean. All arguments are on the log scale."""
    if (mean + variance > np.log(np.finfo(float).max) / 2).any():
        raise ValueError(
            "the predictions overflow when they are taken back from the log scale; a given "
            "spectrum must be that of the logarithms"
        )
    ruled = (variance > 2) & (mean + variance / 2 > highest) | (variance > 9)
    if not ruled.any():
        return []
    return [
        f"in {ruled.sum():,} cells the logarithm is so uncertain that the mean and std are "
        "ruled by the law's far tail; the intervals hold better. For data with many values near "
        "zero, use transform='sqrt'"
    ]


def _censored_square(mean: np.ndarray, variance: np.ndarray) -> Moments:
    """Return the moments of max(Z, 0)². A root below zero stands for a zero, as in a dry cell."""
    std = np.sqrt(variance)
    z = np.clip(mean / np.maximum(std, 1e-150), -40, 40)
    above, edge = scipy.special.ndtr(z), mean * std * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    second = (mean**2 + variance) * above + edge
    fourth = (mean**4 + 6 * mean**2 * variance + 3 * variance**2) * above
    fourth += (mean**2 + 5 * variance) * edge
    # Far above zero that difference would be all rounding.
    spread = np.where(z > 8, 4 * mean**2 * variance + 2 * variance**2, fourth - second**2)
    return Moments(np.maximum(second, 0), np.maximum(spread, 0))


def _square(roots: np.ndarray) -> np.ndarray:
    return np.maximum(roots, 0) ** 2


_TRANSFORMS = {
    None: Transform(None, np.asarray, np.asarray, Moments),
    "log": Transform("log", _log, np.exp, _lognormal),
    "sqrt": Transform("sqrt", _sqrt, _square, _censored_square),
}


def take_transform(name: str | None) -> Transform:
    """Check a `transform=` argument."""
    if not isinstance(name, str | None) or name not in _TRANSFORMS:
        raise ValueError(f"transform must be None, 'log' or 'sqrt', not {name!r}")
    return _TRANSFORMS[name]
