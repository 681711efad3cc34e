"""Choosing a torus so large that a spectrum's covariances do not wrap around it.

Sampling a density at the Fourier frequencies of a torus with sides M gives the covariances
Σ_k γ(j + kM). Shifting the frequencies on one axis turns the terms with k ≠ 0 on that axis and
leaves γ(j) alone, so the change that a shift makes measures the wrap-around.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.frequencies import (
    along_axes,
    fast_length,
)
from jaxlattice.lattice.lags import central_lags, longest_lags
from jaxlattice.lattice.options import Lag, PerAxis, Shape, as_number, per_axis
from jaxlattice.lattice.poles import beside_poles
from jaxlattice.lattice.status import Status, failed_if, first_failure, raise_unless_ok
from jaxlattice.models.family import Family
from jaxlattice.models.kernel import Kernel, field_covariances
from jaxlattice.models.pole_quadrature import least_error
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import by_precision
from jaxlattice.numerics.text import format_shape
from jaxlattice.numerics.tracing import evaluate_now

MAX_CELLS = 2**25
# No small multiple of this shift is near an integer, so no image of a lag escapes it.
_SHIFT = (3 - math.sqrt(5)) / 2
_FIRST_PADDING = {1: 320, 2: 40, 3: 16, 4: 8}
# By the dimension of the FFT. A likelihood needs more, to tell a strong dependence from a stronger.
_LIKELIHOOD_PADDING = {1: 8192, 2: 192, 3: 32, 4: 12}


class TooFarError(ValueError):
    """No torus that fits in memory holds the dependence."""


class Torus(NamedTuple):
    """Sides that hold lags up to `max_lag`. Unless `checked`, compiled code has to check them."""

    shape: Shape
    max_lag: Lag
    tolerance: float
    checked: bool
    # Whether fields are drawn on it, which needs eigenvalues that are not negative.
    embeds: bool

    def guard(self, spectrum: Kernel, result: Array) -> Array:
        """Return `result`, or NaN if the spectrum is invalid or wraps around."""
        if self.checked:
            return result
        errors, status = _wrap_errors(
            lax.stop_gradient(spectrum), self.shape, self.max_lag, self.embeds
        )
        # A product, so that the derivative is NaN too.
        return result * jnp.where((status == 0) & (errors.sum() <= self.tolerance), 1, jnp.nan)


def first_padding(ndim: int) -> int:
    return _FIRST_PADDING.get(ndim, 4)


def torus_around(shape: Shape, padding: PerAxis | None = None, least: int | None = None) -> Shape:
    """Return a fixed torus for a field: by default twice its sides, and more for short ones."""
    if padding is None:
        padding = [max(side, least or first_padding(len(shape))) for side in shape]
    pads = per_axis(padding, len(shape), "padding", 1)
    return tuple(fast_length(side + pad) for side, pad in zip(shape, pads, strict=True))


def likelihood_tori(
    family: Family, shape: Shape, every_lag: bool, padding: PerAxis | None = None
) -> Iterator[Shape]:
    """Yield a torus for a model, and then ever larger ones.

    Unless `every_lag` is needed, the torus does not grow with the field.
    """
    ranks = family.transform_ranks
    if family.poles and any(ranks):
        # No covariance dies out, and the coarse levels of an ordering span the field.
        every_lag = True
        jointly = [2 * side for side, rank in zip(shape, ranks, strict=True) if rank > 1]
        if max(math.prod(jointly), 2 * max(shape)) > 2**26:
            raise TooFarError(
                f"{family.name} has a pole and no formula for its covariances, and a field of "
                f"{format_shape(shape)} cells has too many to integrate; fit a part of the field, "
                "or take fractional, or a separable product of models for series"
            )
    usual = [_LIKELIHOOD_PADDING.get(rank, 6) for rank in ranks]
    pads = per_axis(usual if padding is None else padding, len(shape), "padding", 1)
    while True:
        spans = shape if every_lag else tuple(map(min, shape, pads))
        torus = torus_around(spans, [max(pair) for pair in zip(spans, pads, strict=True)])
        yield torus
        pads = tuple(pad * {1: 8, 2: 3}.get(rank, 2) for pad, rank in zip(pads, ranks, strict=True))
        if max((2 * pad) ** rank for pad, rank in zip(pads, ranks, strict=True)) > 2**22 or not any(
            ranks
        ):
            return


def turned_shifts(ndim: int, shift: float) -> list[tuple[float, ...]]:
    """Return `shift` on every axis, changed on each in turn. Changes on two axes could cancel."""
    return [
        tuple(shift - _SHIFT * (axis == other) for other in range(ndim)) for axis in range(ndim)
    ]


def wrap_errors(
    spectrum: Kernel, torus: Shape, max_lag: Lag, found: Array | None = None, shift: float = 0
) -> Array:
    """Return the largest wrap-around along each axis, over the variance.

    `found` are the covariances to judge, by default the spectrum's own on this torus, and
    `shift` is that of the frequencies which gave them.
    """
    shifts = turned_shifts(len(torus), shift)
    found = spectrum.raw_covariances(max_lag, torus) if found is None else found
    changes = [jnp.abs(spectrum.raw_covariances(max_lag, torus, s) - found).max() for s in shifts]
    return jnp.stack(changes) / found[max_lag]


def wrap_status(spectrum: Kernel, shape: Shape, torus: Shape, tolerance: float) -> Array:
    """Return whether a field's covariances from this torus are good to `tolerance`."""
    if spectrum.has_covariance:
        return jnp.int32(0)
    spectrum = lax.stop_gradient(spectrum)
    found = field_covariances(spectrum, shape, torus)
    error = wrap_errors(spectrum, torus, longest_lags(shape), found, 0.5).sum()
    return failed_if(error > _within_reach(spectrum, tolerance), Status.LONG_RANGE)


def _within_reach(spectrum: Kernel, tolerance: float) -> float:
    if spectrum.poles and not spectrum.has_covariance:
        return max(tolerance, least_error(spectrum.poles))
    return tolerance


@local_jit(static_argnums=(1, 2, 3))
def _wrap_errors(spectrum: Kernel, shape: Shape, max_lag: Lag, embeds: bool) -> tuple[Array, Array]:
    spectrum = spectrum.as_simulated()
    density, found = spectrum.embedding(shape), None
    if embeds and (spectrum.poles or not spectrum.has_density):
        # Judge what a draw will really have: the covariances once negative eigenvalues are gone.
        found = central_lags(jnp.fft.irfftn(jnp.maximum(density, 0), shape), max_lag)
        found *= (2 * np.pi) ** len(shape)
    if spectrum.poles and spectrum.has_density:
        found = spectrum.raw_covariances(max_lag, shape) if found is None else found
        # A pole that is not integrable shows only in the covariances.
        density = spectrum.raw_density(along_axes(beside_poles(shape, spectrum.poles)))
        density *= jnp.where(jnp.isfinite(found).all(), 1, jnp.nan)
    usable = (density > 0).any() & jnp.isfinite(density).all()
    if spectrum.has_density:
        usable &= (density >= 0).all()
    status = first_failure(spectrum.check(), failed_if(~usable, Status.INVALID_DENSITY))
    return wrap_errors(spectrum, shape, max_lag, found), status


def choose_torus(
    spectrum: Kernel,
    max_lag: Lag,
    tolerance: float,
    padding: PerAxis | None,
    embeds: bool = False,
) -> Torus:
    """Return the first torus on which covariances up to `max_lag` are right to `tolerance`.

    The padding doubles on the axes that wrap. Traced values cannot size an array, so they get
    the first torus, and a NaN result if it is too small.
    """
    ndim = spectrum.ndim
    tolerance = max(as_number(tolerance, "tolerance", 0, 1), by_precision(1e-4, 1e-14))
    tolerance = _within_reach(spectrum, tolerance)
    if padding is None:
        wide = embeds and not spectrum.has_density
        pads = [max(first_padding(ndim), lag // 8, min(lag, 256) * wide) for lag in max_lag]
        pads = list(map(max, pads, max_lag)) if spectrum.poles else pads
    else:
        pads = list(per_axis(padding, ndim, "padding", 1))
    limit, before = None, math.inf
    while True:
        shape = tuple(fast_length(lag + 1 + pad) for lag, pad in zip(max_lag, pads, strict=True))
        limit = limit or max(MAX_CELLS, 4 * math.prod(shape))
        found = evaluate_now(functools.partial(_wrap_errors, spectrum, shape, max_lag, embeds))
        if found is None:
            return Torus(shape, max_lag, tolerance, checked=False, embeds=embeds)
        errors, status = found
        if status == Status.INVALID_DENSITY:
            raise ValueError(
                "the density is negative or not finite at some frequency, or zero at all; a pole "
                "must be integrable, and lie at a fixed frequency of one axis, or at 0 or π on "
                "several. In float32 rounding can spoil one, so try float64"
            )
        raise_unless_ok(status)
        if errors.sum() <= tolerance:
            return Torus(shape, max_lag, tolerance, checked=True, embeds=embeds)
        if spectrum.poles and before * 0.7 < errors.sum() and before < 0.1:
            raise TooFarError(
                f"near a pole of the density the covariances are off by {errors.sum():.1e} of the "
                f"variance, whatever the torus; turn on float64 if it is off, write 2 sin²(λ/2) in "
                f"place of 1 − cos λ, or pass a tolerance= above {tolerance:g}"
            )
        before = float(errors.sum())
        for axis, error in enumerate(errors):
            if not error <= tolerance / ndim:
                # Far from the tolerance, a larger stride saves compiling the sizes between.
                pads[axis] *= 4 if ndim == 1 else 2
        if math.prod(lag + 1 + pad for lag, pad in zip(max_lag, pads, strict=True)) > limit:
            raise TooFarError(
                f"the dependence reaches too far: on a torus of {format_shape(shape)} cells, "
                f"covariances are still off by {errors.sum():.1e} of the variance, from wrapping "
                f"around or from a negative embedding; pass a tolerance= above {tolerance:g} or a "
                "larger padding=, and check that a covariance is positive definite. No parameter "
                "may move a pole"
            )


def autocovariance_from_density(
    spectrum: Kernel, max_lag: Lag, tolerance: float, padding: PerAxis | None
) -> Array:
    """Return the autocovariances up to `max_lag`, by FFT on a torus that is large enough."""
    return exact_covariances(spectrum, covariance_torus(spectrum, max_lag, tolerance, padding))


def covariance_torus(
    spectrum: Kernel, max_lag: Lag, tolerance: float, padding: PerAxis | None
) -> Torus:
    """Return the torus for `exact_covariances`; a formula needs none."""
    if spectrum.has_covariance:
        return Torus((), max_lag, tolerance, checked=True, embeds=False)
    return choose_torus(spectrum, max_lag, tolerance, padding)


@local_jit(static_argnums=1)
def exact_covariances(spectrum: Kernel, torus: Torus) -> Array:
    """Return the covariances that `torus` was chosen for, or NaN if they cannot be trusted."""
    covariance = spectrum.raw_covariances(torus.max_lag, torus.shape)
    return torus.guard(spectrum, covariance * jnp.where(spectrum.check() == 0, 1, jnp.nan))
