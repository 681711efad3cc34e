"""From an estimate to a `Fit`: its status, and what a plain call makes of it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.inference.diagnostics import variance_cautions
from jaxlattice.inference.result import Fit, Notes, cautions_of
from jaxlattice.inference.signatures import covariate_signatures, field_signature
from jaxlattice.inference.units import describe_grid, oblong_cautions
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.status import FIRST_ERROR, Status, failed_if, first_failure, is_sound
from jaxlattice.models.model import Model, require_model
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.linalg import invert_positive, safe_sqrt
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.optimize.penalty import describe_penalty
from jaxlattice.quasi_likelihood.reliability import (
    LARGE_SHARE,
    boundary_probes,
    claims_nothing,
    is_clear,
    is_large_trend,
    mean_share,
    ridge_probes,
    unreliable_if,
)
from jaxlattice.tiles.first_pass import AnyField, TileStatistics, take_any_field
from jaxlattice.trends.design import Design, Detrended, take_field_and_trend


class Estimate(NamedTuple):
    """What an estimator found. The last row of `path` is the estimate.

    `information` is the inverse of the covariance that a Gaussian field would give.
    `doubt` is the estimator's own verdict on its standard errors, to which the shared ones are
    added. With None they are not judged. `coefficients` replace the trend's least-squares ones.
    """

    path: Array
    cov: Array | None
    information: Array
    trend_cov: Array
    status: Array
    log_likelihood: Array | None = None
    doubt: Array | None = None
    coefficients: Array | None = None


def take_problem(
    model: Model, x: Any, trend: Any, *, gaps: bool = False, mask: Any = None
) -> tuple[Field, Design]:
    """Check the arguments that all estimators share."""
    field, design = take_field_and_trend(x, trend, require_model(model).ndim, gaps=gaps, mask=mask)
    _require_enough(model, field, design, gaps)
    return field, design


def take_any_problem(
    model: Model, x: Any, trend: Any, *, gaps: bool = False, mask: Any = None
) -> tuple[AnyField, Design]:
    """The same, for an estimator that can take a field in tiles."""
    field, design = take_any_field(x, trend, require_model(model).ndim, gaps=gaps, mask=mask)
    _require_enough(model, field, design, gaps)
    return field, design


def _require_enough(model: Model, field: AnyField, design: Design, gaps: bool) -> None:
    if not gaps and 1 in field.shape and field.size > 1:
        raise ValueError(
            f"the field has shape {field.shape}, and along an axis of one cell its periodogram "
            "does not estimate the density; drop that axis and lower ndim, or use debiased_whittle"
        )
    terms = len(design.names(field.shape))
    if (
        isinstance(field, TileStatistics) or not is_traced(field.mask)
    ) and field.count <= model.layout.size + terms:
        raise ValueError(
            f"the field has {field.count} observed cell(s), too few for {model.layout.size} "
            f"parameter(s) and {terms} trend term(s)"
        )


def conclude(
    method: str,
    details: tuple[tuple[str, str], ...],
    model: Model,
    design: Design,
    data: Detrended | TileStatistics,
    estimate: Estimate,
) -> Fit:
    """Judge an estimate and pack it. What cannot be trusted at all becomes NaN."""
    layout, shape = model.layout, data.shape
    inverse, identified = invert_positive(lax.stop_gradient(estimate.information))
    error, doubt = _judge(*lax.stop_gradient((model, estimate)), inverse, identified, design, data)
    too_few = failed_if(data.nobs <= layout.size + len(data.weights), Status.TOO_FEW_CELLS)
    error = first_failure(too_few, data.status, error)
    # The estimate depends on `error` alone, so a caller who reads nothing else pays for no more.
    status, exists = first_failure(error, doubt), error == 0
    path = jnp.where(exists, estimate.path, jnp.nan)
    cov = jnp.full_like(estimate.information, jnp.nan) if estimate.cov is None else estimate.cov
    cov = jnp.where(exists & identified, cov, jnp.nan)
    trend_cov = jnp.where(exists, estimate.trend_cov, jnp.nan)
    coefficients = data.coefficients if estimate.coefficients is None else estimate.coefficients
    likelihood = estimate.log_likelihood
    return Fit(
        model=dataclasses.replace(model, penalty=None),
        params=layout.unpack(path[-1]),
        stderr=layout.unpack(safe_sqrt(jnp.diagonal(cov))),
        cov=cov,
        path=layout.unpack(path),
        trend=data.trend(design, jnp.where(exists, coefficients, jnp.nan), trend_cov),
        status=status,
        nobs=data.cells,
        log_likelihood=None if likelihood is None else jnp.where(exists, likelihood, jnp.nan),
        method=method,
        shape=shape,
        details=(("Trend", design.kind), *details, *describe_penalty(model)),
    )


def _doubt_errors(
    model: Model, estimate: Estimate, design: Design, data: Detrended | TileStatistics, clear: Array
) -> Array:
    """Return the doubts that all estimators with a least-squares trend share."""
    assert estimate.doubt is not None and estimate.cov is not None
    vector = estimate.path[-1]
    spectrum = model.bind(model.layout.unpack(vector))
    share = mean_share(spectrum, data.shape, design.kind, estimate.trend_cov)
    too_long = (share > LARGE_SHARE) & ~claims_nothing(model, vector, estimate.cov, share)
    return first_failure(
        failed_if(is_large_trend(len(data.weights) - 1, data.nobs), Status.LARGE_TREND),
        estimate.doubt,
        unreliable_if(too_long | ~clear),
    )


def _judge(
    model: Model,
    estimate: Estimate,
    inverse: Array,
    identified: Array,
    design: Design,
    data: Detrended | TileStatistics,
) -> tuple[Array, Array]:
    """Return a status that leaves no estimate, and one that only casts doubt on it."""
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
    if estimate.doubt is not None and estimate.cov is not None:
        points.append(boundary_probes(model, vector, estimate.cov))
    inside, off_ridge, clear = jnp.split(
        jax.vmap(model.allows)(jnp.concatenate(points)), np.cumsum([len(p) for p in points[:2]])
    )
    probe = model.family.probe(model.fixed | model.layout.unpack(vector))
    finite = jnp.isfinite(estimate.information).all() & jnp.isfinite(vector).all()
    explained = (status == Status.NO_ROOT.value) | (status == Status.SINGULAR.value)
    error = first_failure(
        jnp.where(status >= FIRST_ERROR.value, status, 0),
        jnp.where(probe == Status.INVALID_DENSITY.value, 0, probe),
        failed_if(~finite & ~explained, Status.INVALID_DENSITY),
    )
    doubt = first_failure(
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
        doubt = first_failure(doubt, _doubt_errors(model, estimate, design, data, is_clear(clear)))
    return error, doubt


def report(fit: Fit, field: AnyField, design: Design, whole: bool = True) -> Fit:
    """Return `fit`; in a plain call, first raise or warn as its status and its cautions ask.

    Unless the fit is of the `whole` spectrum, it need not explain the field's variance.
    """
    if is_traced(fit):
        return fit
    status, subject = Status(int(fit.status)), f"{fit.method} of {fit.model.name}"
    if status >= FIRST_ERROR:
        raise ValueError(f"{subject}: {status.message}")
    cautions, facts = [], []
    if whole and is_sound(status):
        cautions = variance_cautions(fit.model, fit.params, field, design)
    if field.labels is not None:
        cautions += oblong_cautions(field.labels.grid, fit.model)
        facts = describe_grid(field.labels.grid, fit.model, fit.params)
    signature = None if fit.log_likelihood is None else field_signature(field)
    covariates = covariate_signatures(field, design) if "REML" in fit.method else ()
    fit = dataclasses.replace(
        fit, notes=Notes(tuple(cautions), tuple(facts), signature, covariates)
    )
    if texts := [caution.text for caution in cautions_of(fit) if caution.loud]:
        warn(f"{subject}: {'. Also, '.join(texts)}")
    return fit
