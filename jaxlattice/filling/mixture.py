"""Several spectra's predictions of a patch, and the weights that pool them.

A candidate's weight at a cell is proportional to exp(a + e). The number a comes from how the pool
predicts hidden cells, and e is the candidate's log-likelihood of the observed cells nearby. So the
weights follow a field whose smoothness or grain changes from place to place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxlattice.kriging.patchwise import Coefficients, Equations, HostField, solve
from jaxlattice.kriging.rims import Patch
from jaxlattice.kriging.tables import Tables

# Real cells are not as independent as a model says, so those nearby count as only so many.
_EVIDENCE_CELLS = 16
# The square of a log-weight costs this much, beside n times the log of the mean squared error.
_PENALTY = 0.5
# The share by which leaving candidates out may raise the pool's root mean squared error.
_NEGLIGIBLE = 0.005


class Opinions(NamedTuple):
    """What the candidates say of some cells, which run along the last axis."""

    means: np.ndarray  # (candidates, cells)
    variances: np.ndarray
    evidence: np.ndarray
    roughness: np.ndarray  # (2, candidates, cells): mean squared innovations, near and wide
    rim_mean: np.ndarray  # (cells,): the mean and variance of the nearest observed cells
    rim_variance: np.ndarray
    distance: np.ndarray  # to the nearest of them

    @classmethod
    def joined(cls, parts: Sequence["Opinions"]) -> "Opinions":
        return cls(*(np.concatenate(arrays, -1) for arrays in zip(*parts, strict=True)))

    def only(self, kept: list[int]) -> "Opinions":
        """Return those of the candidates with these numbers."""
        return Opinions(*(array[..., kept, :] if array.ndim > 1 else array for array in self))


def consult(
    data: HostField, tables: Tables, trends: Sequence[Coefficients], patch: Patch
) -> Opinions:
    """Krige a patch by every candidate, each with its own local level."""
    equations = Equations.of(data, tables, patch)
    solutions = [
        solve(number, equations, trend, own_mean=data.has_constant)
        for number, trend in enumerate(trends)
    ]
    means, variances, innovations, log_variances = map(np.array, zip(*solutions, strict=True))
    squared = scipy.spatial.distance.cdist(patch.neighbours.T, patch.targets.T, "sqeuclidean")
    # Both kernels have a finite sum, so that a rough region further off does not rule them.
    rank = len(patch.targets) / 2
    near, wide = (1 + squared) ** -(rank + 1), (16 + squared) ** -(rank + 0.5)
    near, wide = near / near.sum(0), wide / wide.sum(0)
    roughness = np.array([innovations**2 @ near, innovations**2 @ wide])
    # The floor is for a region that is flat.
    deviance = np.log(roughness[1] + 1e-9) + log_variances @ wide
    residuals = equations.values - trends[0].values @ equations.regressors
    level = residuals @ near
    return Opinions(
        means,
        variances,
        -_EVIDENCE_CELLS / 2 * deviance,
        roughness,
        level + trends[0].values @ equations.target_regressors,
        np.maximum(residuals**2 @ near - level**2, 0),
        np.sqrt(squared.min(0)),
    )


class Pool(NamedTuple):
    """The pooled prediction. `signs` has a row for each sign of how large its error is.

    They are the models' own variance, that times the roughness near and wide, the spread of the
    rim about the prediction, and the candidates' disagreement.
    """

    weights: np.ndarray
    mean: np.ndarray
    signs: np.ndarray


def pool(opinions: Opinions, log_weights: np.ndarray) -> Pool:
    weights = scipy.special.softmax(log_weights[:, None] + opinions.evidence, 0)
    mean = (weights * opinions.means).sum(0)
    variances = weights * opinions.variances
    near, wide = (variances * opinions.roughness).sum(1)
    spread = opinions.rim_variance + (mean - opinions.rim_mean) ** 2
    disagreement = (weights * (opinions.means - mean) ** 2).sum(0)
    return Pool(weights, mean, np.array([variances.sum(0), near, wide, spread, disagreement]))


def choose_weights(opinions: Opinions, truth: np.ndarray, independent: float) -> np.ndarray:
    """Return the log-weights that predict best. The cells count as so many `independent` ones."""
    errors = opinions.means - truth
    errors /= np.abs(errors).max() or 1

    def loss(log_weights: np.ndarray) -> tuple[float, np.ndarray]:
        weights = scipy.special.softmax(log_weights[:, None] + opinions.evidence, 0)
        pooled = (weights * errors).sum(0)
        total = pooled @ pooled + 1e-300
        slopes = 2 * (weights * (errors - pooled)) @ pooled / total
        value = independent * np.log(total) + _PENALTY * log_weights @ log_weights
        return value, independent * slopes + 2 * _PENALTY * log_weights

    return scipy.optimize.minimize(loss, np.zeros(len(errors)), jac=True, method="L-BFGS-B").x


def needed_candidates(opinions: Opinions, truth: np.ndarray, independent: float) -> list[int]:
    """Return the candidates that are left when, the lightest first, those that add nothing go."""

    def tried(kept: list[int]) -> tuple[float, np.ndarray]:
        some = opinions.only(kept)
        pooled = pool(some, choose_weights(some, truth, independent))
        return float(np.linalg.norm(pooled.mean - truth)), pooled.weights.mean(1)

    kept = list(range(len(opinions.means)))
    error, weights = tried(kept)
    for number in np.argsort(weights)[:-1]:
        rest = [other for other in kept if other != number]
        if tried(rest)[0] <= (1 + _NEGLIGIBLE) * error:
            kept = rest
    return kept
