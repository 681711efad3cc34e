"""Undoing a spectrum's filter."""

import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.aliases import FieldLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.frequencies import HalfSpectrum
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.models.kernel import listed_density
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.tracing import hoist_invariants
from jaxlattice.trends.design import Design, take_field_and_trend
from jaxlattice.trends.least_squares import detrend, require_usable


def residuals(spectrum: Spectrum, x: FieldLike, *, trend: TrendLike = "constant") -> Array:
    """Return the estimated innovations ε, which have variance one if the spectrum is right.

    A finite autoregression is filtered directly, with the trend in place of cells beyond the
    edge. Any other filter is undone by FFT, as in Robinson & Vidal Sanz (2003), equation (2.8),
    which joins opposite edges. Either way the cells near an edge are less accurate. A spectrum
    with only a density is divided out by its square root: the result is uncorrelated, but it
    need not be the innovations.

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

    def filter_of(own: Spectrum) -> Array:
        if own.filter:
            return own.filter.transfer(half.frequencies())
        return jnp.sqrt((2 * jnp.pi) ** values.ndim * listed_density(own, half))

    transfer = hoist_invariants(filter_of, spectrum)(spectrum)
    transform = jnp.fft.rfftn(values) * half.unflatten(unit / transfer)
    return jnp.fft.irfftn(transform, values.shape)
