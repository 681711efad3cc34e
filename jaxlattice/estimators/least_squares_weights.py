"""The weights of frequency-domain least squares: given, smoothed, floored and robust."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.aliases import AnyArray, WeightsLike
from jaxlattice.lattice.frequencies import HalfSpectrum, fourier_frequencies, whole_spectrum
from jaxlattice.lattice.options import Shape, is_sequence
from jaxlattice.numerics.arrays import as_real_array
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.spectral.smoothing import box_size, box_sums

Band = tuple[float, float]

# A periodogram ordinate this many times the density gets no weight from the robust loss.
CUTOFF = 8.0
_CHOICES = (
    "'iterated', 'smoothed', None, an array over the Fourier frequencies or a function of freq"
)


def take_weights(weights: WeightsLike | None, shape: Shape) -> tuple[str, AnyArray | None]:
    """Check a `weights=` argument; return its kind and, if it is given, its array."""
    if weights is None or isinstance(weights, str):
        if weights not in (None, "none", "iterated", "smoothed"):
            raise ValueError(f"unknown weights {weights!r}; they must be {_CHOICES}")
        return weights or "none", None
    if callable(weights):
        weights = jnp.broadcast_to(weights(fourier_frequencies(shape)), shape)
    array = as_real_array(weights, "weights")
    if array.shape != shape:
        raise ValueError(f"weights has shape {array.shape}, not {shape}; they must be {_CHOICES}")
    if not is_traced(array):
        array = np.asarray(array)
        array = array / np.abs(array[np.isfinite(array)]).max(initial=np.finfo(float).tiny)
    return "given", array.astype(working_dtype())


def fold_weights(weights: Array, half: HalfSpectrum) -> Array:
    """Return the mean of each weight and its mirror image, or NaN if either is negative."""
    weights = jnp.where(weights >= 0, weights, jnp.nan)
    mirrored = jnp.roll(jnp.flip(weights), 1, tuple(range(weights.ndim)))
    return half.flatten(((weights + mirrored) / 2)[..., : half.shape[-1] // 2 + 1])


def take_band(band: Band | None) -> Band | None:
    """Check a `band=` argument."""
    if band is None:
        return None
    if not is_sequence(band) or len(band) != 2 or not 0 <= float(band[0]) < float(band[1]):
        raise ValueError(
            f"band must be (low, high) in radians per cell, 0 <= low < high, not {band}"
        )
    return float(band[0]), float(band[1])


def neighbour_mean(half_array: Array, half: HalfSpectrum) -> Array:
    """Return the mean of about 2√n nearby ordinates, without the ordinate itself.

    A weight that depended on its own ordinate would pull the fit towards the small ones.
    """
    shape = half.shape
    share = (2 / math.sqrt(math.prod(shape))) ** (1 / len(shape))
    reach = tuple(min(max(1, round(share * side / 2)), (side - 1) // 2) for side in shape)
    used = jnp.ones(shape).at[(0,) * len(shape)].set(float(not half.skip_zero))
    whole = whole_spectrum(half_array, shape) * used
    mean = (
        (box_sums(whole, reach) - whole) / (box_sums(used, reach) - used)
        if box_size(reach) > 2
        else whole
    )
    return half.flatten(mean[..., : shape[-1] // 2 + 1])


def resistant_mean(half_power: Array, half: HalfSpectrum) -> Array:
    """Return a smooth that a peak hardly moves: the geometric mean, less its known bias."""
    logs = jnp.log(half_power + jnp.finfo(half_power.dtype).eps ** 2 * half_power.mean())
    return jnp.exp(neighbour_mean(logs, half) + np.euler_gamma)


def bisquare(ratio: AnyArray) -> AnyArray:
    """Return Tukey's weight for a ratio I/f."""
    return (1 - (ratio.clip(max=CUTOFF) / CUTOFF) ** 2) ** 2


@functools.cache
def bisquare_constants() -> tuple[float, float]:
    """Return the weighted mean of an exponential ratio, and the variance that the weights cost.

    Dividing the periodogram by the first keeps the fit consistent. The second is Eψ² / (E uψ′)²
    for ψ(u) = W(u) (u / mean − 1), where E uψ′ = E (u − 1) ψ by parts.
    """
    nodes, weights = np.polynomial.legendre.leggauss(64)
    u = (nodes + 1) * CUTOFF / 2
    mass = weights * CUTOFF / 2 * np.exp(-u)
    mean = mass @ (bisquare(u) * u) / (mass @ bisquare(u))
    psi = bisquare(u) * (u / mean - 1)
    return float(mean), float(mass @ psi**2 / (mass @ ((u - 1) * psi)) ** 2)
