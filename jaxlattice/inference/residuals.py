"""`residuals`: what is left of a field once its trend and its dependence are removed."""

import jax.numpy as jnp
from jax import Array

from jaxlattice.gaussian.one_step import box_sides, one_step_errors
from jaxlattice.inference.result import Estimator, Fit
from jaxlattice.inference.retaking import retake_field
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.lags import longest_lags
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.lattice.stencils import Stencil
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot, invert_positive
from jaxlattice.spectral.whitening import whiten
from jaxlattice.trends.design import Design, take_field_and_trend
from jaxlattice.trends.least_squares import detrend, require_usable


def residuals(
    spectrum: Fit | Spectrum,
    x: FieldLike,
    *,
    mask: MaskLike | None = None,
    trend: TrendLike = "constant",
) -> Array:
    """Return the residuals: uncorrelated and of variance one, if the model is right.

    They are the standardised errors of predicting each observed cell from those before it, in
    row-major order, so they hold at edges and beside gaps too. Above 2,048 cells the prediction
    uses the nearby ones: at least 512 in a series, and at least five rows and columns on a map.

    A complete field and a `Spectrum` with a two-sided filter, such as `sar`'s, give that filter's
    innovations instead. The field's transform is then divided by the transfer function Ψ(λ), as in
    equation (2.8) of Robinson & Vidal Sanz (2003), or a finite autoregression is applied with the
    trend beyond the edge. The same is done if the covariances have no formula, with √((2π)^d f(λ))
    for Ψ if there is no filter. Those residuals are poor near an edge.

    Args:
        spectrum: a `Fit` of this field, or any spectrum.
        x: the field.
        mask: True where a cell is observed. In a plain call, NaN and masked cells are gaps too.
        trend: what is removed first, by least squares: `"constant"`, `"none"`, `"linear"`,
            `"quadratic"`, or covariates. A fit removes its own trend as it estimated it, and needs
            only its covariates again.

    Returns:
        An array of the field's shape, which is NaN in the gaps.

    >>> import jaxlattice as jl
    >>> ar1 = jl.models.arma(ar=[1])(ar=[0.6], sigma=2.0)
    >>> print(residuals(ar1, [5, 3, 1], trend="none").round(2) + 0)
    [ 2.   0.  -0.4]
    """
    if isinstance(spectrum, Fit):
        is_default = isinstance(trend, str) and trend == "constant"
        field, design = retake_field(spectrum, x, mask, None if is_default else trend)
        is_joint = spectrum.setup.estimator in (Estimator.EXACT, Estimator.VECCHIA)
        spectrum, is_filtered = spectrum.spectrum, False
    else:
        ndim, is_joint = require_spectrum(spectrum).ndim, False
        field, design = take_field_and_trend(x, trend, ndim, gaps=True, mask=mask)
        is_filtered = field.mask is None and spectrum.filter is not None
        if field.mask is None and not (spectrum.has_covariance and _is_one_sided(spectrum)):
            return require_usable(*_innovations(spectrum.resolved(), field, design))
    covariances = spectrum.autocovariance(longest_lags(box_sides(field.shape)))
    errors, status = _errors(covariances, field, design, is_joint)
    if is_filtered:
        errors, status = _prefer_filter(spectrum, field, design, errors)
    return require_usable(errors, status)


def _is_one_sided(spectrum: Spectrum) -> bool:
    """Return whether the filter, if there is one, is known to read only earlier cells."""
    if spectrum.filter is None:
        return True
    if spectrum.filter.autoregression:
        lags = [lag for group in spectrum.filter.autoregression().groups for lag in group]
    else:
        lags = list(spectrum.family.lags()) if isinstance(spectrum, ParametricSpectrum) else []
    return bool(lags) and min(lags) >= (0,) * spectrum.ndim


@local_jit(static_argnums=3)
def _errors(
    covariances: Array, field: Field, design: Design, is_joint: bool
) -> tuple[Array, Array]:
    """With `is_joint`, the trend is that of generalised least squares."""
    data = detrend(field, design)
    columns = data.values[None]
    if is_joint:
        columns = jnp.concatenate([columns, data.observed(data.regressors)])
    whitened = one_step_errors(covariances / field.unit**2, columns, field.mask)
    errors, regressors = whitened[0].reshape(-1), whitened[1:].reshape(-1, field.size)
    shift = dot(invert_positive(dot(regressors, regressors.T))[0], dot(regressors, errors))
    errors = (errors - dot(shift, regressors)).reshape(field.shape)
    status = first_failure(data.status, failed_if(~jnp.isfinite(errors).all(), Status.SINGULAR))
    return errors if field.mask is None else jnp.where(field.mask, errors, jnp.nan), status


@local_jit()
def _prefer_filter(
    spectrum: Spectrum, field: Field, design: Design, errors: Array
) -> tuple[Array, Array]:
    """Use a one-sided filter where it gives the same errors, or where a matrix was singular.

    Near a unit root the filter keeps the digits that a Cholesky factor loses.
    """
    innovations, status = _innovations(spectrum, field, design)
    keeps_error = jnp.isfinite(errors)
    if spectrum.filter and spectrum.filter.autoregression:
        stencil = spectrum.filter.autoregression()
        outside = jnp.pad(jnp.zeros(field.shape), stencil.margins, constant_values=1)
        reads = Stencil(stencil.groups, jnp.ones_like(stencil.weights))
        keeps_error &= reads.apply(outside) > 0
    return jnp.where(keeps_error, errors, innovations), status


@local_jit()
def _innovations(spectrum: Spectrum, field: Field, design: Design) -> tuple[Array, Array]:
    data = detrend(field, design)
    result = whiten(spectrum, data.values, field.unit, design.has_constant)
    status = first_failure(
        spectrum.check(),
        data.status,
        failed_if(spectrum.is_truncated(field.shape), Status.LONG_RANGE),
        failed_if(~jnp.isfinite(result).all(), Status.INVALID_DENSITY),
    )
    return result, status
