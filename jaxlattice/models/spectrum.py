"""What every spectrum offers, whether assumed, fitted or nonparametric."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.field import as_real_array
from jaxlattice.lattice.frequencies import Frequencies, HalfSpectrum, half_frequencies
from jaxlattice.lattice.lags import longest_lags
from jaxlattice.lattice.options import Lag, PerAxis, Shape, per_axis
from jaxlattice.lattice.stencils import Stencil
from jaxlattice.models.torus import Shifts, autocovariance_from_density, sampled_covariances


class Spectrum(abc.ABC):
    """The second-order structure of a stationary field. Call a `Model` to get one."""

    @property
    @abc.abstractmethod
    def ndim(self) -> int:
        """The number of lattice dimensions."""

    def density(self, freq: Any) -> Array:
        """Return the spectral density, which integrates to the variance over (−π, π]^d.

        `freq` is a tuple of `ndim` arrays that broadcast together, in radians per cell. In one
        dimension a bare array will do.
        """
        return _checked_density(self._resolved(), take_frequencies(freq, self.ndim))

    def autocovariance(
        self, max_lag: PerAxis, *, tolerance: float = 1e-6, padding: PerAxis | None = None
    ) -> Array:
        """Return cov(x_t, x_{t+j}) as an array of shape `2 * max_lag + 1`, lag zero at the centre.

        A covariance with no formula comes from the density on a torus, which `tolerance` and
        `padding` size as in `simulate`.
        """
        lags = per_axis(max_lag, self.ndim, "max_lag")
        return autocovariance_from_density(self, lags, tolerance, padding)

    # The rest is the package's own protocol: unchecked, and meant for compiled code.

    @abc.abstractmethod
    def _density(self, freq: Frequencies) -> Array:
        """Return the density, in the shape to which `freq` broadcasts."""

    def _is_own_mirror(self, freq: Any) -> Array:
        """Return where a user's frequencies are 0 or ±π on every axis."""
        sines = [jnp.abs(jnp.sin(axis)) for axis in take_frequencies(freq, self.ndim)]
        return jnp.asarray(sum(sines)) < 1e-6

    def _listed_density(self, half: HalfSpectrum) -> Array:
        """Return the density at a list of Fourier frequencies, in the cheaper way."""
        if self._has_density:
            return self._density(half.frequencies())
        return half.flatten(self._grid_density(half.shape))

    def _grid_density(self, shape: Shape) -> Array:
        """Return the density at the frequencies of `rfftn` for this shape."""
        return self._density(half_frequencies(shape))

    def _embedding(self, torus: Shape) -> Array:
        """Return, as a density, the eigenvalues of a circulant covariance. Some may be negative."""
        return self._grid_density(torus)

    def _nugget(self) -> Any:
        """Return the variance of the parts that are white noise."""
        return 0.0

    def _resolved(self) -> "Spectrum":
        """Return the same spectrum, set to sum its density over enough lags, if that is known."""
        return self

    def _is_truncated(self, shape: Shape | None = None) -> Array:
        """Return whether `_density`, or `_grid_density` for a shape, sums too few lags."""
        return jnp.asarray(False)

    def _covariances(self, max_lag: Lag, torus: Shape, shifts: Shifts = None) -> Array:
        """Return the covariances up to `max_lag`, from a torus if they have no formula."""
        return sampled_covariances(self._density, max_lag, torus, shifts)

    def _field_covariances(self, shape: Shape, torus: Shape) -> Array:
        """Return the covariances that a field spans, never asking for the density at zero."""
        return self._covariances(longest_lags(shape), torus, (0.5,) * self.ndim).real

    @property
    def _has_covariance(self) -> bool:
        """Whether the covariances have a formula, so that `_covariances` ignores its torus."""
        return False

    @property
    def _has_density(self) -> bool:
        """Whether the density has a formula, and is cheap at any frequency."""
        return True

    def _status(self) -> Array:
        """Return the `Status` of values that could not be checked because they were traced."""
        return jnp.int32(0)

    @property
    def _has_filter(self) -> bool:
        """Whether the field is a known filter of independent innovations."""
        return False

    def _transfer(self, freq: Frequencies) -> Array:
        """Return the filter b/a of a spectrum that has one."""
        raise NotImplementedError

    def _moving_average(self) -> Stencil | None:
        """Return the finite filter from unit innovations to the field, if there is one."""
        return None

    def _autoregression(self) -> Stencil | None:
        """Return the finite filter from the field to unit innovations, if there is one."""
        return None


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


@jax.jit
def _checked_density(spectrum: Spectrum, freq: Frequencies) -> Array:
    usable = (spectrum._status() == 0) & ~spectrum._is_truncated()
    return spectrum._density(freq) * jnp.where(usable, 1, jnp.nan)


def require_spectrum(spectrum: Any) -> Spectrum:
    """Return `spectrum`, or say how to get one from what was passed."""
    if isinstance(spectrum, Spectrum):
        return spectrum
    raise TypeError(
        f"expected a Spectrum, not {type(spectrum).__name__}: bind a model's parameters with "
        "model(**params), or take fit.spectrum"
    )
