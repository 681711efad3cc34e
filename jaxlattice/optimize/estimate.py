"""What an estimator found, before it is judged and packed into a `Fit`."""

from typing import NamedTuple

from jax import Array

from jaxlattice.trends.adjustment import Adjustment


class RawEstimate(NamedTuple):
    """What an estimator found. The last row of `path` is the estimate.

    `information` is the inverse of the covariance that a Gaussian field would give.
    `error_status` says whether the standard errors hold, by the estimator's own checks, to which
    the shared ones are added. With None they are not judged. `coefficients` replace the trend's
    least-squares ones, and `adjustment` goes to their tables.
    """

    path: Array
    cov: Array | None
    information: Array
    trend_cov: Array
    status: Array
    log_likelihood: Array | None = None
    error_status: Array | None = None
    coefficients: Array | None = None
    adjustment: Adjustment | None = None
