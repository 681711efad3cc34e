"""Several spectra's predictions of a patch, and the weights that pool them.

A candidate's weight at a cell is proportional to exp(a + e). The number a comes from how the pool
predicts hidden cells, and e is the candidate's log-likelihood of the observed cells nearby. So the
weights follow a field whose smoothness or grain changes from place to place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxlattice.kriging.patches.equations import PatchEquations
from jaxlattice.kriging.trend import TrendEstimate

# Real cells are not as independent as a model says, so those nearby count as only so many.
_EVIDENCE_CELLS = 16
# The square of a log-weight costs this much, beside n times the log of the mean squared error.
_PENALTY = 0.5
# The share by which leaving candidates out may raise the pool's root mean squared error.
_NEGLIGIBLE = 0.005


class CandidatePredictions(NamedTuple):
    """Each candidate's predictions of some cells, which run along the last axis.

    Attributes:
        means, variances: a row for each candidate.
        evidence: likewise, its log-likelihood of the observed cells nearby.
        roughness: its mean squared innovations at those cells, under a narrow kernel and then
            under a wide one. The shape is (2, candidates, cells).
        rim_mean, rim_variance: the mean and the variance of the nearest observed cells.
        distance: to the nearest observed cell.
    """

    means: np.ndarray
    variances: np.ndarray
    evidence: np.ndarray
    roughness: np.ndarray
    rim_mean: np.ndarray
    rim_variance: np.ndarray
    distance: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["CandidatePredictions"]) -> "CandidatePredictions":
        return cls(*(np.concatenate(arrays, -1) for arrays in zip(*parts, strict=True)))

    def only(self, kept: list[int]) -> "CandidatePredictions":
        """Return those of the candidates with these numbers."""
        return CandidatePredictions(
            *(array[..., kept, :] if array.ndim > 1 else array for array in self)
        )


def predict_by_each(
    equations: PatchEquations, trends: Sequence[TrendEstimate[np.ndarray]]
) -> CandidatePredictions:
    """Krige a patch by every candidate, each with its own local level."""
    patch = equations.patch
    solutions = [
        equations.solve(number, trend, local_mean=equations.has_constant)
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
    residuals = equations.values - trends[0].coefficients @ equations.regressors
    level = residuals @ near
    return CandidatePredictions(
        means,
        variances,
        -_EVIDENCE_CELLS / 2 * deviance,
        roughness,
        level + trends[0].coefficients @ equations.target_regressors,
        np.maximum(residuals**2 @ near - level**2, 0),
        np.sqrt(squared.min(0)),
    )


class PooledPrediction(NamedTuple):
    """The pooled prediction. Its variance will be a weighted sum of the rows of `components`.

    They are the models' own variance, that variance times each of the two measures of roughness,
    the spread of the rim about the prediction, and the candidates' disagreement.
    """

    weights: np.ndarray
    mean: np.ndarray
    components: np.ndarray


def pool(predictions: CandidatePredictions, log_weights: np.ndarray) -> PooledPrediction:
    weights = scipy.special.softmax(log_weights[:, None] + predictions.evidence, 0)
    mean = (weights * predictions.means).sum(0)
    variances = weights * predictions.variances
    near, wide = (variances * predictions.roughness).sum(1)
    spread = predictions.rim_variance + (mean - predictions.rim_mean) ** 2
    disagreement = (weights * (predictions.means - mean) ** 2).sum(0)
    components = np.array([variances.sum(0), near, wide, spread, disagreement])
    return PooledPrediction(weights, mean, components)


def choose_weights(
    predictions: CandidatePredictions, truth: np.ndarray, effective_size: float
) -> np.ndarray:
    """Return the log-weights that predict the `truth` best, shrunk towards equal ones."""
    errors = predictions.means - truth
    errors /= np.abs(errors).max() or 1

    def loss(log_weights: np.ndarray) -> tuple[float, np.ndarray]:
        weights = scipy.special.softmax(log_weights[:, None] + predictions.evidence, 0)
        pooled = (weights * errors).sum(0)
        total = pooled @ pooled + 1e-300
        slopes = 2 * (weights * (errors - pooled)) @ pooled / total
        value = effective_size * np.log(total) + _PENALTY * log_weights @ log_weights
        return value, effective_size * slopes + 2 * _PENALTY * log_weights

    return scipy.optimize.minimize(loss, np.zeros(len(errors)), jac=True, method="L-BFGS-B").x


def weighty_candidates(
    predictions: CandidatePredictions, truth: np.ndarray, effective_size: float, least: float
) -> list[int]:
    """Return the numbers of the candidates whose mean weight in the pool is at least `least`."""
    pooled = pool(predictions, choose_weights(predictions, truth, effective_size))
    return np.flatnonzero(pooled.weights.mean(1) >= least).tolist()


def needed_candidates(
    predictions: CandidatePredictions, truth: np.ndarray, effective_size: float
) -> list[int]:
    """Drop the candidates that add nothing, the lightest first, and return the others' numbers."""

    def error_and_weights(kept: list[int]) -> tuple[float, np.ndarray]:
        some = predictions.only(kept)
        pooled = pool(some, choose_weights(some, truth, effective_size))
        return float(np.linalg.norm(pooled.mean - truth)), pooled.weights.mean(1)

    kept = list(range(len(predictions.means)))
    error, weights = error_and_weights(kept)
    for number in np.argsort(weights)[:-1]:
        rest = [other for other in kept if other != number]
        if error_and_weights(rest)[0] <= (1 + _NEGLIGIBLE) * error:
            kept = rest
    return kept
