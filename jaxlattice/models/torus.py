"""Choosing a torus so large that a spectrum's covariances do not wrap around it.

Sampling a density at the Fourier frequencies of a torus with sides M gives the covariances
Σ_k γ(j + kM). Shifting the frequencies on one axis turns the terms with k ≠ 0 on that axis and
leaves γ(j) alone, so the change that a shift makes measures the wrap-around.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.frequencies import along_axes, fast_length, half_frequencies
from jaxlattice.lattice.options import Lag, PerAxis, Shape, as_number, format_shape, per_axis
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.numerics.linalg import by_precision
from jaxlattice.numerics.tracing import evaluate_now

if TYPE_CHECKING:
    from jaxlattice.models.spectrum import Spectrum

MAX_CELLS = 2**25
# No small multiple of this shift is near an integer, so no image of a lag escapes it.
_SHIFT = (3 - math.sqrt(5)) / 2
_FIRST_PADDING = {1: 320, 2: 40, 3: 16, 4: 8}


class Torus(NamedTuple):
    """Sides that hold lags up to `max_lag`. Unless `checked`, compiled code has to check them."""

    shape: Shape
    max_lag: Lag
    tolerance: float
    checked: bool

    def guard(self, spectrum: Spectrum, result: Array) -> Array:
        """Return `result`, or NaN if the spectrum is invalid or wraps around."""
        if self.checked:
            return result
        errors, status = _wrap_errors(lax.stop_gradient(spectrum), self.shape, self.max_lag)
        # A product, so that the derivative is NaN too.
        return result * jnp.where((status == 0) & (errors.sum() <= self.tolerance), 1, jnp.nan)


def central_lags(periodic: Array, max_lag: Lag) -> Array:
    """Return lags −max_lag to max_lag of an array whose lags are in FFT order."""
    for axis, lag in enumerate(max_lag):
        side = periodic.shape[axis]
        negative = lax.slice_in_dim(periodic, side - lag, side, axis=axis)
        periodic = jnp.concatenate(
            [negative, lax.slice_in_dim(periodic, 0, lag + 1, axis=axis)], axis
        )
    return periodic


def _periodic_covariance(spectrum: Spectrum, shape: Shape) -> Array:
    density = spectrum._density(half_frequencies(shape))
    return jnp.fft.irfftn(density, shape) * (2 * jnp.pi) ** len(shape)


@jax.jit(static_argnums=(1, 2))
def _wrap_errors(spectrum: Spectrum, shape: Shape, max_lag: Lag) -> tuple[Array, Array]:
    """Return the largest wrap-around along each axis over the variance, and a status."""
    lags = along_axes([np.arange(-lag, lag + 1) for lag in max_lag])

    def covariance(shifted_axis: int | None) -> tuple[Array, Array]:
        shifts = [_SHIFT / side * (axis == shifted_axis) for axis, side in enumerate(shape)]
        cycles = [np.fft.fftfreq(side) + shift for side, shift in zip(shape, shifts, strict=True)]
        density = spectrum._density(along_axes([2 * np.pi * axis for axis in cycles]))
        phase = sum(2 * np.pi * shift * lag for shift, lag in zip(shifts, lags, strict=True))
        turned = central_lags(jnp.fft.ifftn(density), max_lag)
        return turned * lax.complex(jnp.cos(phase), jnp.sin(phase)), density

    plain, density = covariance(None)
    changes = [jnp.abs(covariance(axis)[0] - plain).max() for axis in range(len(shape))]
    variance = density.mean()
    usable = (density >= 0).all() & (variance > 0) & jnp.isfinite(variance)
    status = first_failure(spectrum._status(), failed_if(~usable, Status.INVALID_DENSITY))
    return jnp.stack(changes) / variance, status


def choose_torus(
    spectrum: Spectrum, max_lag: Lag, tolerance: float, padding: PerAxis | None
) -> Torus:
    """Return the first torus on which covariances up to `max_lag` are right to `tolerance`.

    The padding doubles on the axes that wrap. Traced values cannot size an array, so they get
    the first torus, and a NaN result if it is too small.
    """
    ndim = spectrum.ndim
    tolerance = max(as_number(tolerance, "tolerance", 0, 1), by_precision(1e-4, 1e-14))
    if padding is None:
        pads = [max(_FIRST_PADDING.get(ndim, 4), lag // 8) for lag in max_lag]
    else:
        pads = list(per_axis(padding, ndim, "padding", 1))
    limit = None
    while True:
        shape = tuple(fast_length(lag + 1 + pad) for lag, pad in zip(max_lag, pads, strict=True))
        limit = limit or max(MAX_CELLS, 4 * math.prod(shape))
        found = evaluate_now(functools.partial(_wrap_errors, spectrum, shape, max_lag))
        if found is None:
            return Torus(shape, max_lag, tolerance, checked=False)
        errors, status = found
        if status == Status.INVALID_DENSITY:
            raise ValueError(
                "the density is negative or not finite at some frequency, or zero at all; it "
                "must be finite at frequency zero too"
            )
        if status != Status.OK:
            raise ValueError(Status(status).message)
        if errors.sum() <= tolerance:
            return Torus(shape, max_lag, tolerance, checked=True)
        for axis, error in enumerate(errors):
            if not error <= tolerance / ndim:
                # Far from the tolerance, a larger stride saves compiling the sizes between.
                pads[axis] *= 4 if ndim == 1 else 2
        if math.prod(lag + 1 + pad for lag, pad in zip(max_lag, pads, strict=True)) > limit:
            raise ValueError(
                f"the dependence reaches too far: on a torus of {format_shape(shape)} cells, "
                f"covariances still wrap around by {errors.sum():.1e} of the variance; pass a "
                f"tolerance= above {tolerance:g}, or a larger padding= if memory allows"
            )


def autocovariance_from_density(
    spectrum: Spectrum, max_lag: Lag, tolerance: float, padding: PerAxis | None
) -> Array:
    """Return the autocovariances up to `max_lag`, by FFT on a torus that is large enough."""
    return _autocovariance(spectrum, choose_torus(spectrum, max_lag, tolerance, padding))


@jax.jit(static_argnums=1)
def _autocovariance(spectrum: Spectrum, torus: Torus) -> Array:
    covariance = central_lags(_periodic_covariance(spectrum, torus.shape), torus.max_lag)
    return torus.guard(spectrum, covariance)
