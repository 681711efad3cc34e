"""The innovations that are left when a spectrum's filter is undone."""

import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.frequencies import HalfSpectrum
from jaxlattice.models.raw_spectrum import listed_density
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.tracing import hoist_invariants


def whiten(spectrum: Spectrum, values: Array, unit: Array, skip_zero: bool) -> Array:
    """Return the innovations of the detrended field `unit * values`."""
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
