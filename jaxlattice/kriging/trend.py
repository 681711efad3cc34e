"""From simple kriging to universal kriging: the correction for an estimated trend.

Simple kriging predicts a cell by λ′y, as if the mean were zero. With regressors X at the observed
cells and x at the target, it leaves u = x − X′λ of the regressors unexplained. If β is the
generalised least squares estimate and C its covariance, universal kriging adds u′β to the
prediction, and u′Cu to its variance.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxlattice.numerics.linalg import dot, invert_positive

AnyArray = TypeVar("AnyArray", Array, np.ndarray)


class TrendEstimate(NamedTuple, Generic[AnyArray]):
    """The trend's coefficients β, and their covariance C."""

    coefficients: AnyArray
    cov: AnyArray


class TrendCorrection(NamedTuple, Generic[AnyArray]):
    """What is added to the means and the variances of simple kriging."""

    mean: AnyArray
    variance: AnyArray


def solve_normal_equations(information: Array, products: Array) -> TrendEstimate[Array]:
    """Return the estimate from X′Σ⁻¹X and X′Σ⁻¹y."""
    cov, _ = invert_positive(information)
    return TrendEstimate(dot(cov, products), cov)


def trend_correction(
    trend: TrendEstimate[AnyArray], unexplained: AnyArray
) -> TrendCorrection[AnyArray]:
    """Return u′β and u′Cu, where `unexplained` has a column u for each target."""
    # Arrays on the host have to stay there, and in float64.
    multiply = np.matmul if isinstance(unexplained, np.ndarray) else dot
    mean = multiply(trend.coefficients, unexplained)
    variance = (multiply(trend.cov, unexplained) * unexplained).sum(0)
    return TrendCorrection(mean, variance)  # type: ignore[arg-type]
