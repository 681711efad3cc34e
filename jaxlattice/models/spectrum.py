"""What every spectrum offers, whether assumed, fitted or nonparametric."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.aliases import FrequenciesLike
from jaxlattice.lattice.frequencies import Frequencies
from jaxlattice.lattice.options import PerAxis, per_axis
from jaxlattice.models.kernel import Kernel
from jaxlattice.models.torus import autocovariance_from_density
from jaxlattice.numerics.arrays import as_real_array
from jaxlattice.numerics.compiling import local_jit


class Spectrum(Kernel):
    """The second-order structure of a stationary field. Call a `Model` to get one."""

    def density(self, freq: FrequenciesLike) -> Array:
        """Return the spectral density, which integrates to the variance over (−π, π]^d.

        `freq` is a tuple of `ndim` arrays that broadcast together, in radians per cell. In one
        dimension a bare array will do.
        """
        return _checked_density(self.resolved(), take_frequencies(freq, self.ndim))

    def autocovariance(
        self, max_lag: PerAxis, *, tolerance: float = 1e-6, padding: PerAxis | None = None
    ) -> Array:
        """Return cov(x_t, x_{t+j}) as an array of shape `2 * max_lag + 1`, lag zero at the centre.

        A covariance with no formula comes from the density on a torus, which `tolerance` and
        `padding` size as in `simulate`.
        """
        lags = per_axis(max_lag, self.ndim, "max_lag")
        return autocovariance_from_density(self, lags, tolerance, padding)


def take_frequencies(freq: Any, ndim: int) -> Frequencies:
    """Check a `freq` argument, and give all its arrays one number of axes."""
    if ndim == 1 and not isinstance(freq, tuple):
        nested = isinstance(freq, list) and len(freq) == 1
        freq = (freq[0] if nested else freq,)
    if not isinstance(freq, tuple | list) or len(freq) != ndim:
        raise ValueError(f"freq must be a tuple of {ndim} array(s), one for each axis")
    axes = [jnp.asarray(as_real_array(axis, "freq")) for axis in freq]
    rank = len(jnp.broadcast_shapes(*(axis.shape for axis in axes)))
    return tuple(axis.reshape((1,) * (rank - axis.ndim) + axis.shape) for axis in axes)


def is_own_mirror(freq: Any, ndim: int) -> Array:
    """Return where a user's frequencies are 0 or ±π on every axis."""
    sines = [jnp.abs(jnp.sin(axis)) for axis in take_frequencies(freq, ndim)]
    return jnp.asarray(sum(sines)) < 1e-6


@local_jit()
def _checked_density(spectrum: Spectrum, freq: Frequencies) -> Array:
    usable = (spectrum.check() == 0) & ~spectrum.is_truncated()
    return spectrum.raw_density(freq) * jnp.where(usable, 1, jnp.nan)


def require_spectrum(spectrum: Any) -> Spectrum:
    """Return `spectrum`, or say how to get one from what was passed."""
    if isinstance(spectrum, Spectrum):
        return spectrum
    raise TypeError(
        f"expected a Spectrum, not {type(spectrum).__name__}: bind a model's parameters with "
        "model(**params), or take fit.spectrum"
    )
