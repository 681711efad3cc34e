"""What the package asks of a spectrum. docs/architecture.md shows this interface."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.frequencies import (
    Frequencies,
    HalfSpectrum,
    half_frequencies,
    shifted_frequencies,
)
from jaxlattice.lattice.lags import central_lags, lag_axes, longest_lags
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.poles import Poles
from jaxlattice.lattice.stencils import Stencil
from jaxlattice.models.pole_quadrature import pole_covariances
from jaxlattice.numerics.compiling import HasUserCode

Shifts = tuple[float, ...] | None


class Filter(NamedTuple):
    """How independent innovations of variance one become the field.

    `transfer` is b/a. Where b or a is all there is, `moving_average` builds the finite filter
    from the innovations to the field, or `autoregression` the one back.
    """

    transfer: Callable[[Frequencies], Array]
    moving_average: Callable[[], Stencil] | None = None
    autoregression: Callable[[], Stencil] | None = None


class Kernel(HasUserCode, abc.ABC):
    """The side of a spectrum that compiled code sees: its arguments are not checked.

    A new kind of spectrum is a pytree with `ndim` and `raw_density`. It overrides the rest only
    where it knows better than the default.
    """

    @property
    @abc.abstractmethod
    def ndim(self) -> int:
        """The number of lattice dimensions."""

    @abc.abstractmethod
    def raw_density(self, freq: Frequencies) -> Array:
        """Return the density, in the shape to which `freq` broadcasts."""

    def raw_covariances(self, max_lag: Lag, torus: Shape, shifts: Shifts = None) -> Array:
        """Return the covariances up to `max_lag`, from a torus if they have no formula."""
        return sampled_covariances(self.raw_density, max_lag, torus, shifts, self.poles)

    @property
    def poles(self) -> Poles:
        """Where the density may be infinite. Sums over frequencies leave those out."""
        return ()

    @property
    def has_covariance(self) -> bool:
        """Whether the covariances have a formula, so that `raw_covariances` ignores its torus."""
        return False

    def as_simulated(self) -> Self:
        """Return the same spectrum, with the covariances of a density taken from the torus."""
        return self

    @property
    def filter(self) -> Filter | None:
        """The filter, if the field is known to be one of independent innovations."""
        return None

    def nugget(self) -> Array | float:
        """Return the variance of the parts that are white noise."""
        return 0.0

    def check(self) -> Array:
        """Return the `Status` of values that could not be checked because they were traced."""
        return jnp.int32(0)

    @property
    def has_density(self) -> bool:
        """Whether the density has a formula. The members below are for one that is a lag sum."""
        return True

    def grid_density(self, shape: Shape) -> Array:
        """Return the density at the frequencies of `rfftn` for this shape."""
        return self.raw_density(half_frequencies(shape))

    def embedding(self, torus: Shape) -> Array:
        """Return, as a density, the eigenvalues of a circulant covariance. Some may be negative."""
        return self.grid_density(torus)

    def is_truncated(self, shape: Shape | None = None) -> Array:
        """Return whether `raw_density`, or `grid_density` for a shape, sums too few lags."""
        return jnp.asarray(False)

    def resolved(self) -> Self:
        """Return the same spectrum, set to sum its density over enough lags, if that is known."""
        return self


def listed_density(spectrum: Kernel, half: HalfSpectrum) -> Array:
    """Return the density at a list of Fourier frequencies, in the cheaper way."""
    if spectrum.has_density:
        return spectrum.raw_density(half.frequencies())
    return half.flatten(spectrum.grid_density(half.shape))


def field_covariances(spectrum: Kernel, shape: Shape, torus: Shape) -> Array:
    """Return the covariances that a field spans, never asking for the density at zero."""
    return spectrum.raw_covariances(longest_lags(shape), torus, (0.5,) * spectrum.ndim).real


def sampled_covariances(
    density: Callable[[Frequencies], Array],
    max_lag: Lag,
    torus: Shape,
    shifts: Shifts,
    poles: Poles,
) -> Array:
    """Return the covariances that a density gives on a torus; complex ones if it is shifted."""
    if poles:
        return pole_covariances(density, poles, max_lag, torus, shifts or (0.0,) * len(torus))
    volume = (2 * np.pi) ** len(torus)
    if shifts is None:
        return (
            central_lags(jnp.fft.irfftn(density(half_frequencies(torus)), torus), max_lag) * volume
        )
    turned = central_lags(jnp.fft.ifftn(density(shifted_frequencies(torus, shifts))), max_lag)
    for lags, shift, side in zip(lag_axes(max_lag), shifts, torus, strict=True):
        turned *= jnp.exp(2j * np.pi * shift / side * lags)
    return turned * volume
