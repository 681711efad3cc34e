"""A field that drifts, spreads and decays in time."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.frequencies import Frequencies
from jaxlattice.lattice.lags import central_lags
from jaxlattice.lattice.options import as_integer
from jaxlattice.models.family import Family
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Layout, Magnitude, Params, Positive, Real

# In radians: the band about the Nyquist frequency in which a wave blends into its alias.
_BLEND = 0.4
# In cells for each step: the fastest drift that a start looks for.
_FASTEST = 12


def advection_diffusion(ndim: int) -> Model:
    """Return ∂x/∂t = −v·∇x + D ∇²x − ζ x, with new noise at each step. Time is the last axis.

    One step multiplies the wave k by φ = exp(−ζ − D|k|² − i v·k), and adds white noise with the
    standard deviation `sigma`. So the filter is σ / (1 − φ e^{−iω}). `velocity` is v, in cells
    for each step, towards higher indices and with one entry for each axis of space. `diffusion`
    is D, in squared cells for each step, and `damping` is ζ. `ndim` counts time.

    A lattice cannot tell k = π from −π, and a fractional velocity turns them differently. So on
    each axis φ is blended with its alias, by the weight erfc((π − |k|) / 0.4) / 2.

    >>> drifting = advection_diffusion(2)(velocity=[2], diffusion=0.1, damping=0.5, sigma=1)
    >>> print(drifting.autocovariance((3, 1))[:, 2].argmax() - 3)
    2
    """
    return Model(_family(as_integer(ndim, "ndim", 2)))


def _step(axis: Array, velocity: Array, diffusion: Array) -> Array:
    wave = axis - 2 * np.pi * jnp.round(axis / (2 * np.pi))
    alias, share = (
        wave - jnp.where(wave > 0, 2, -2) * np.pi,
        lax.erfc((np.pi - jnp.abs(wave)) / _BLEND) / 2,
    )
    carried = lambda wave: jnp.exp(-diffusion * wave**2 - 1j * velocity * wave)
    return (1 - share) * carried(wave) + share * carried(alias)


def _transfer(
    freq: Frequencies, velocity: Array, diffusion: Array, damping: Array, sigma: Array
) -> Array:
    *space, time = freq
    carried = math.prod(_step(axis, velocity[i], diffusion) for i, axis in enumerate(space))
    return sigma / (1 - carried * jnp.exp(-damping - 1j * time))


def _start(field: Array) -> Params:
    """Return the shift that best matches each frame to the next, since a search could alias."""
    space, axes = field.shape[:-1], range(field.ndim - 1)
    waves = jnp.fft.rfftn(field / jnp.abs(field).max(), axes=axes)
    matches = jnp.fft.irfftn((waves[..., 1:] * jnp.conj(waves[..., :-1])).sum(-1), space)
    reach = tuple(min((side - 1) // 2, _FASTEST) for side in space)
    matches = central_lags(matches, reach)
    best = jnp.stack(jnp.unravel_index(matches.argmax(), matches.shape))
    return {"velocity": (best - np.array(reach)).astype(float)}


@functools.cache
def _family(ndim: int) -> Family:
    ranges = {
        "velocity": Real(ndim - 1),
        "diffusion": Magnitude(0.3),
        "damping": Magnitude(0.3),
        "sigma": Positive(),
    }
    return Family(
        f"advection_diffusion({ndim})",
        ndim,
        Layout(tuple(ranges.items())),
        transfer_fn=_transfer,
        scale="sigma",
        start=_start,
        unimodal=True,
        meanings=(("velocity", tuple(range(ndim - 1))),),
    )
