"""Residuals: the innovations that are left when a spectrum's filter is undone."""

import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.aliases import FieldLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.frequencies import HalfSpectrum
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.models.raw_spectrum import listed_density
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.tracing import hoist_invariants
from jaxlattice.trends.design import Design, take_field_and_trend
from jaxlattice.trends.least_squares import detrend, require_usable


def residuals(spectrum: Spectrum, x: FieldLike, *, trend: TrendLike = "constant") -> Array:
    """Return the estimated innovations: white noise of variance one, if the spectrum is right.

    For a spectrum with the transfer function Ψ, they are the inverse Fourier transform of the
    field's transform divided by Ψ(λ). That is equation (2.8) of Robinson & Vidal Sanz (2003), and
    it joins opposite edges of the field. A finite autoregression is filtered directly instead, with
    the trend in place of the cells beyond the edge. Either way, the cells near an edge are less
    accurate.

    A spectrum with no filter uses √((2π)^d f(λ)) for Ψ. The result is then uncorrelated, but it
    need not be the innovations.

    Args:
        spectrum: any spectrum, such as `fit.spectrum`.
        x: the field, which may have no gaps.
        trend: what is removed first, by least squares: `"constant"`, `"none"`, `"linear"`,
            `"quadratic"`, or covariates.

    Returns:
        An array of the field's shape.

    >>> import jaxlattice as jl
    >>> ar1 = jl.models.arma(ar=[1])(ar=[0.5], sigma=2.0)
    >>> print(residuals(ar1, [2, 3, 1], trend="none").round(2))
    [ 1.    1.   -0.25]
    """
    field, design = take_field_and_trend(x, trend, require_spectrum(spectrum).ndim)
    return require_usable(*_residuals(spectrum.resolved(), field, design))


@local_jit()
def _residuals(spectrum: Spectrum, field: Field, design: Design) -> tuple[Array, Array]:
    data = detrend(field, design)
    result = whiten(spectrum, data.values, field.unit, design.has_constant)
    status = first_failure(
        spectrum.check(),
        data.status,
        failed_if(spectrum.is_truncated(field.shape), Status.LONG_RANGE),
        failed_if(~jnp.isfinite(result).all(), Status.INVALID_DENSITY),
    )
    return result, status


def whiten(spectrum: Spectrum, values: Array, unit: Array, skip_zero: bool) -> Array:
    """Return the residuals of the detrended field `unit * values`."""
    if spectrum.filter and spectrum.filter.autoregression:
        stencil = spectrum.filter.autoregression()
        return stencil.apply(jnp.pad(values, stencil.margins)) * unit
    half = HalfSpectrum(values.shape, skip_zero, poles=spectrum.poles)

    def transfer_of(spectrum: Spectrum) -> Array:
        if spectrum.filter:
            return spectrum.filter.transfer(half.frequencies())
        return jnp.sqrt((2 * jnp.pi) ** values.ndim * listed_density(spectrum, half))

    transfer = hoist_invariants(transfer_of, spectrum)(spectrum)
    transform = jnp.fft.rfftn(values) * half.unflatten(unit / transfer)
    return jnp.fft.irfftn(transform, values.shape)
