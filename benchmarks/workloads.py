"""Models, masks and the floor that several benchmarks share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

import jaxlattice as jl

RING, EXPONENTIAL = jl.models.symmetric_ma(2), jl.models.exponential(2)


@jl.from_density(
    ndim=2, params={"rho": jl.Interval(-1 / 8, 1 / 4), "sigma": jl.Positive()}, scale="sigma"
)
def own_density(freq: Any, rho: jax.Array, sigma: jax.Array) -> jax.Array:
    v = (1 + 2 * jnp.cos(freq[0])) * (1 + 2 * jnp.cos(freq[1])) - 1
    return (sigma * (1 + rho * v)) ** 2 / (2 * jnp.pi) ** 2


def clouds(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """Return a mask with a quarter of its cells hidden in patches some 25 cells across."""
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 8)
    return smooth > np.quantile(smooth, 0.25)


def draws_and_ffts(key: jax.Array, side: int) -> jax.Array:
    """Make the draws and the five FFTs of a replication of modified Whittle, each from the last."""
    padded = (side + side // 2,) * 2
    x = jax.random.normal(key, (side + 2, side + 2))[1:-1, 1:-1]
    x = jnp.fft.irfft2(jnp.fft.rfft2(x), x.shape)
    x = jnp.fft.irfft2(jnp.fft.rfft2(x, padded), padded)[:side, :side]
    return jnp.fft.rfft2(x).real.sum()
