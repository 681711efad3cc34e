"""From an estimate to a `Fit`: judging it, and packing it with its status."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.inference.result import Estimator, Fit, Setup
from jaxlattice.lattice.status import FIRST_ERROR, Status, failed_if, first_failure
from jaxlattice.models.model import Model
from jaxlattice.numerics.linalg import invert_positive, safe_sqrt
from jaxlattice.optimize.estimate import RawEstimate
from jaxlattice.optimize.penalty import describe_penalty
from jaxlattice.quasi_likelihood.reliability import (
    LARGE_SHARE,
    boundary_probes,
    has_vacuous_errors,
    is_far_from_boundary,
    is_large_trend,
    mean_share,
    ridge_probes,
    unreliable_if,
)
from jaxlattice.statistics.interface import FieldStatistics


def make_fit(
    estimator: Estimator,
    details: Sequence[tuple[str, str]],
    model: Model,
    data: FieldStatistics,
    estimate: RawEstimate,
    *,
    restricted: bool = False,
    neighbours: int | None = None,
) -> Fit:
    """Judge an estimate and pack it. What cannot be trusted at all becomes NaN."""
    layout, trend = model.layout, data.design.kind
    inverse, identified = invert_positive(lax.stop_gradient(estimate.information))
    error, warning = _judge(*lax.stop_gradient((model, estimate)), inverse, identified, data)
    too_few = failed_if(data.nobs <= layout.size + data.terms, Status.TOO_FEW_CELLS)
    error = first_failure(too_few, data.status, error)
    # The estimate depends on `error` alone, so a caller who reads nothing else pays for no more.
    status, exists = first_failure(error, warning), error == 0
    path = jnp.where(exists, estimate.path, jnp.nan)
    cov = jnp.full_like(estimate.information, jnp.nan) if estimate.cov is None else estimate.cov
    cov = jnp.where(exists & identified, cov, jnp.nan)
    trend_cov = jnp.where(exists, estimate.trend_cov, jnp.nan)
    coefficients = (
        data.detrended.coefficients if estimate.coefficients is None else estimate.coefficients
    )
    likelihood = estimate.log_likelihood
    fitted = data.trend(jnp.where(exists, coefficients, jnp.nan), trend_cov)
    return Fit(
        model=dataclasses.replace(model, penalty=None),
        params=layout.unpack(path[-1]),
        stderr=layout.unpack(safe_sqrt(jnp.diagonal(cov))),
        cov=cov,
        path=layout.unpack(path),
        trend=dataclasses.replace(fitted, adjustment=estimate.adjustment),
        status=status,
        nobs=jnp.asarray(data.count, jnp.int32 if data.size < 2**31 else int),
        log_likelihood=None if likelihood is None else jnp.where(exists, likelihood, jnp.nan),
        method=estimator.value + (" (REML)" if restricted else ""),
        shape=data.shape,
        details=(("Trend", trend), *details, *describe_penalty(model)),
        setup=Setup(estimator, trend, restricted, model.penalty is not None, neighbours),
    )


def _shared_error_status(
    model: Model, estimate: RawEstimate, data: FieldStatistics, clear: Array
) -> Array:
    """Check the standard errors, as all estimators with a least-squares trend do."""
    assert estimate.error_status is not None and estimate.cov is not None
    vector = estimate.path[-1]
    spectrum = model.bind(model.layout.unpack(vector))
    share = mean_share(spectrum, data.shape, data.design.kind, estimate.trend_cov)
    too_long = (share > LARGE_SHARE) & ~has_vacuous_errors(model, vector, estimate.cov, share)
    return first_failure(
        failed_if(
            is_large_trend(data.terms - (model.variables or 1), data.nobs), Status.LARGE_TREND
        ),
        estimate.error_status,
        unreliable_if(too_long | ~clear),
    )


def _judge(
    model: Model,
    estimate: RawEstimate,
    inverse: Array,
    identified: Array,
    data: FieldStatistics,
) -> tuple[Array, Array]:
    """Return a status that leaves no estimate, and one that is only a warning."""
    vector, precision = estimate.path[-1], jnp.diagonal(estimate.information)
    # A minimum can sit on the boundary with a zero gradient, as a moving average's unit root
    # does. Look a hundredth of a standard error to either side.
    nudges = jnp.diag(0.01 * lax.rsqrt(jnp.where(precision > 0, precision, jnp.inf)))
    status = estimate.status
    # Rounding may stop a run along a ridge a little earlier.
    distance = jnp.where(status == Status.NOT_CONVERGED.value, 0.1, 0.01)
    points = [
        jnp.concatenate([vector[None] + nudges, vector[None] - nudges]),
        ridge_probes(model, vector, inverse, distance),
    ]
    if estimate.error_status is not None and estimate.cov is not None:
        points.append(boundary_probes(model, vector, estimate.cov))
    inside, off_ridge, clear = jnp.split(
        jax.vmap(model.allows)(jnp.concatenate(points)), np.cumsum([len(p) for p in points[:2]])
    )
    probe = model.family.check_formula(model.fixed | model.layout.unpack(vector))
    finite = jnp.isfinite(estimate.information).all() & jnp.isfinite(vector).all()
    explained = (status == Status.NO_ROOT.value) | (status == Status.SINGULAR.value)
    error = first_failure(
        jnp.where(status >= FIRST_ERROR.value, status, 0),
        jnp.where(probe == Status.INVALID_DENSITY.value, 0, probe),
        failed_if(~finite & ~explained, Status.INVALID_DENSITY),
    )
    warning = first_failure(
        jnp.where(status >= Status.NO_ROOT.value, status, 0),
        failed_if((status == Status.BOUNDARY.value) | ~inside.all(), Status.BOUNDARY),
        failed_if(~identified, Status.NOT_IDENTIFIED),
        failed_if(~off_ridge.all(), Status.BOUNDARY),
        status,
        # Negative between the lattice's frequencies: the estimate has crossed an undeclared edge.
        failed_if(probe != 0, Status.BOUNDARY),
        failed_if(
            estimate.cov is not None and ~(jnp.diagonal(estimate.cov) >= 0).all(),
            Status.NOT_IDENTIFIED,
        ),
    )
    if len(points) > 2:
        warning = first_failure(
            warning, _shared_error_status(model, estimate, data, is_far_from_boundary(clear))
        )
    return error, warning
