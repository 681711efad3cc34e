"""Corrections to standard errors and statuses, and the editions of a study that they create.

A study may be resumed by a later release. Running its first replications again reveals a corrected
standard error, but not a status that changes in one fit of a thousand. So every correction is also
declared here, and a checkpoint records those that its replications had.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxlattice.inference.result import Estimator, Fit
from jaxlattice.quasi_likelihood.covariance import allows_for_kurtosis


class Correction(NamedTuple):
    """A change to the standard errors or the statuses of some fits.

    Attributes:
        name: what checkpoints store, and so must never change.
        text: what a warning says about it.
        applies: whether it can affect a given fit.
        cheap: whether those fits are so quick that a small study is run again whole, to see if it
            is affected.
    """

    name: str
    text: str
    applies: Callable[[Fit], bool]
    cheap: bool = False


def _is_unrestricted_exact(fit: Fit) -> bool:
    return fit.setup.estimator is Estimator.EXACT and not fit.setup.restricted


def _has_checked_errors(fit: Fit) -> bool:
    return fit.setup.estimator not in (Estimator.WHITTLE, Estimator.EXACT, Estimator.VECCHIA)


CORRECTIONS: tuple[Correction, ...] = (
    Correction(
        "likelihood-kurtosis",
        "the errors of maximum_likelihood allow for non-Gaussian innovations",
        lambda fit: (
            _is_unrestricted_exact(fit) and allows_for_kurtosis(fit.model, math.prod(fit.shape))
        ),
    ),
    Correction(
        "likelihood-causes",
        "maximum_likelihood names a short torus or a singular matrix as the cause of a failure",
        # In float64, a study that meets a singular matrix meets it often, so the rerun shows it.
        lambda fit: (
            _is_unrestricted_exact(fit)
            and (not fit.model.family.has_covariance or fit.cov.dtype == np.float32)
        ),
    ),
    Correction(
        "finite-size",
        "errors that do not hold at the field's size are corrected, or get a status",
        _has_checked_errors,
        cheap=True,
    ),
    Correction(
        "long-range-at-any-size",
        "a range that is too long gets a status in a large field too, whatever its trend",
        lambda fit: (
            _has_checked_errors(fit)
            and fit.setup.trend != "constant"
            and math.prod(fit.shape) > 2**16
        ),
    ),
)


class Edition(NamedTuple):
    """The replications of a study that were computed with the same corrections.

    Editions are numbered from zero. `change` says in words how one differs from the one before.
    """

    number: int
    corrections: list[str]
    change: str = ""


def corrections_of(fits: Iterable[Fit]) -> list[str]:
    """Return the names of the corrections that this release makes to these fits."""
    return sorted({entry.name for fit in fits for entry in CORRECTIONS if entry.applies(fit)})


def are_cheap(names: Iterable[str]) -> bool:
    return {*names} <= {entry.name for entry in CORRECTIONS if entry.cheap}


def describe_corrections(names: Iterable[str]) -> list[str]:
    texts = {entry.name: entry.text for entry in CORRECTIONS}
    return [texts.get(name, f"this release lacks the correction {name!r}") for name in names]


def describe_ranges(numbers: np.ndarray) -> str:
    """Return rising numbers as text such as `0 to 7, 12 to 15`."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def describe_outdated(numbers: np.ndarray, latest: Edition) -> str:
    """Return the notice that these replications are not of the latest edition."""
    return (
        f"replications {describe_ranges(numbers)} keep the standard errors and statuses that they "
        f"were saved with, and these have since changed ({latest.change}). The estimates are "
        "unchanged; for coverage and failures as they are now, run the study in a new folder"
    )
