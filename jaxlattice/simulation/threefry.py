"""The same bits as JAX's default random generator gives, computed in one pass over the array.

On a CPU, JAX keeps the generator's rounds in a loop, and each turn reads, writes and copies both
words of every entry. Written out, the rounds take a third of the time and compile sooner.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.platforms import materialize
from jaxlattice.numerics.unstable import threefry_bits, threefry_with

# Threefry-2×32 with 20 rounds, of Salmon, Moraes, Dror & Shaw (2011).
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def _random_bits(key: Array, width: int, shape: Shape) -> Array:
    usual = lambda key: threefry_bits(key, width, shape)
    if width < 32 or math.prod(shape) >= 2**32 or not jax.threefry_partitionable.value:
        return usual(key)
    return lax.platform_dependent(key, cpu=lambda key: _one_pass(key, width, shape), default=usual)


def _one_pass(key: Array, width: int, shape: Shape) -> Array:
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = schedule[0], schedule[1] + lax.iota(np.uint32, math.prod(shape))
    for turn in range(1, 6):
        for places in _ROTATIONS[(turn - 1) % 2]:
            high += low
            low = (low << places | low >> 32 - places) ^ high
        high, low = high + schedule[turn % 3], low + schedule[(turn + 1) % 3] + turn
    if width == 32:
        return materialize(high ^ low).reshape(shape)
    # A loop that wrote wide words would fill half of each vector, and two arrays would take two
    # loops. So the pair is stored as one complex number, on which no arithmetic is done.
    pair = materialize(lax.complex(high.view(np.float32), low.view(np.float32)))
    high, low = (jnp.uint64(part.view(np.uint32)) for part in (pair.real, pair.imag))
    return (high << 32 | low).reshape(shape)


_WRITTEN_OUT = threefry_with(_random_bits, "threefry_written_out")


def quicker(key: Array) -> Array:
    """Return a key that draws the same numbers faster. Its type is ours, so no user may get it."""
    if str(jax.random.key_impl(key)) != "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_WRITTEN_OUT)
