"""Covariances of estimates."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.estimation.quasi_likelihood import Moments
from jaxlattice.lattice.frequencies import along_axes
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.trends import Detrended
from jaxlattice.models.model import Model
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.linalg import dot, gram, invert_positive
from jaxlattice.numerics.tracing import hoist_invariants
from jaxlattice.spectral.whitening import whiten


def fourth_cumulant(spectrum: Spectrum, values: Array, unit: Array, skip_zero: bool) -> Any:
    """Return μ₄ − μ₂² − 2 of the residuals, or zero for a spectrum with no filter.

    Unlike μ₄ − 3 it is never below −2, which keeps the covariance positive semidefinite.
    """
    if not spectrum._has_filter:
        return 0.0
    squares = whiten(spectrum, values, unit, skip_zero) ** 2
    return jnp.mean(squares**2) - jnp.mean(squares) ** 2 - 2


def describe_errors(model: Model) -> tuple[str, str]:
    """Return the summary's line on what `fourth_cumulant` does for this model."""
    if model._family.transfer_fn is None:
        return "Standard errors", "Gaussian formula (the model has no filter)"
    return "Standard errors", "allow for non-Gaussian innovations"


def whittle_covariance(moments: Moments, cumulant: Any, count: int) -> Array:
    """Return (2 R⁻¹ + κ R⁻¹Ξ Ξ′R⁻¹) / n, Robinson & Vidal Sanz (2003), equation (2.10)."""
    inverse = invert_positive(moments.information)[0]
    lean = dot(inverse, moments.score)
    return (2 * inverse + cumulant * jnp.outer(lean, lean)) / count


def trend_covariance(spectrum: Spectrum, data: Detrended) -> Array:
    """Return the covariance of the least-squares trend when the field has this spectrum.

    The quadratic forms are sums over a torus of twice the field's sides. Its frequencies are
    shifted by half a step, which avoids zero, where a density may be infinite.
    """
    shape = data.values.shape
    if not len(data.weights):
        return data.weights
    axes = [np.pi * (np.arange(-side, side) + 0.5) / side for side in shape]
    axes[-1] = axes[-1][shape[-1] :]
    freq = along_axes(axes)
    density = hoist_invariants(lambda own: own._density(freq), spectrum)(spectrum)
    cell = 2 * np.pi ** len(shape) / math.prod(shape)
    if data.columns is None:
        fejer = along_axes(
            [0.5 / (n * np.sin(a / 2)) ** 2 for n, a in zip(shape, axes, strict=True)]
        )
        return (density * math.prod(fejer)).sum().reshape(1, 1) * cell
    transforms = _shifted_transform(jnp.concatenate([jnp.ones((1, *shape)), data.columns]), shape)
    weights = density.reshape(-1) * cell
    sums = gram(transforms.real, weights) + gram(transforms.imag, weights)
    return dot(data.weights, sums, data.weights.T)


def _shifted_transform(columns: Array, shape: Shape) -> Array:
    """Return the mean of each column times e^{−it·λ}, at the frequencies of `trend_covariance`."""
    transform = columns.astype(complex)
    for axis in reversed(range(len(shape))):
        side, last = shape[axis], axis == len(shape) - 1
        turn = np.exp(-1j * np.pi * (0.5 if last else 0.5 - side) * np.arange(side) / side) / side
        moved = jnp.moveaxis(transform, axis + 1, -1)
        moved = jnp.fft.fft(moved * jnp.broadcast_to(turn, moved.shape), 2 * side)
        transform = jnp.moveaxis(moved[..., :side] if last else moved, -1, axis + 1)
    return transform.reshape(len(columns), -1)
