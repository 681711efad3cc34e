"""The middle of debiased Whittle's sandwich, from random probes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.frequencies import HalfSpectrum
from jaxlattice.lattice.lags import longest_lags, resize_lags
from jaxlattice.lattice.tapers import apply_taper
from jaxlattice.lattice.toeplitz import Toeplitz, banded_toeplitz, toeplitz
from jaxlattice.numerics.lanes import any_lane
from jaxlattice.numerics.linalg import dot, safe_sqrt
from jaxlattice.quasi_likelihood.problem import DebiasedProblem

# Above this many cells the probes stop, once they leave this much noise in every variance.
_MANY_CELLS, _VARIANCE_NOISE, _FEWEST_PROBES = 2**17, 0.04, 6
# What the covariances that are dropped may add up to, over the least expected periodogram.
_NEGLIGIBLE = 1e-3

Probe = Callable[[Array], Array]


def covariance_of_means(
    problem: DebiasedProblem, influence: Array, expected: Array, covariances: Array, probes: int
) -> Array:
    """Return the covariance of the means over the frequencies of `influence` times I / E I."""
    shape, keys = problem.shape, jax.random.split(jax.random.key(0), probes)
    kernels = influence / expected[None]
    if problem.count <= _MANY_CELLS:
        return lax.map(_probe(problem, kernels, toeplitz(covariances)), keys).mean(0)
    mean = lambda matrix: _settled_mean(_probe(problem, kernels, matrix), keys, len(kernels))
    # Dependence that ends within a quarter of each long side needs a much smaller torus.
    near = resize_lags(covariances, tuple(min(side - 1, max(side // 4, 16)) for side in shape))
    dropped = jnp.abs(covariances - resize_lags(near, longest_lags(shape))).sum()
    return lax.cond(
        dropped < _NEGLIGIBLE * expected.min() * (2 * np.pi) ** len(shape),
        lambda: mean(banded_toeplitz(near, shape)),
        lambda: mean(toeplitz(covariances)),
    )


def _probe(problem: DebiasedProblem, kernels: Array, matrix: Toeplitz) -> Probe:
    """Return the function from a key to one unbiased estimate of the covariance.

    Each mean is a quadratic form x′Ax, so the answer is 2 tr(AΣBΣ). With Σ = S D S, where S is the
    root of the circulant embedding's modulus and D its sign, that is the mean of 2 (ASDz)′Σ(BSz)
    over probes z. It holds for a negative embedding too. Probes with a flat spectrum remove the
    noise of the diagonal.
    """
    half, torus = problem.half, HalfSpectrum(matrix.torus, skip_zero=False)
    axes = range(-len(half.shape), 0)
    window = apply_taper(jnp.ones(half.shape), problem.window)[None]
    kernels = jax.vmap(half.unflatten)(kernels) / (half.count * (2 * np.pi) ** len(half.shape))
    root, signs = safe_sqrt(jnp.abs(matrix.eigenvalues)), jnp.sign(matrix.eigenvalues)
    weights = torus.weights() * matrix.eigenvalues.reshape(-1)
    is_negative = any_lane((signs < 0).any())

    def forms(transform: Array) -> Array:
        fields = jnp.fft.rfftn(window * matrix.restore(transform)[None], axes=axes) * kernels
        filtered = window * jnp.fft.irfftn(fields, half.shape, axes)
        return matrix.transform(filtered).reshape(len(kernels), -1)

    @jax.checkpoint
    def estimate(key: Array) -> Array:
        noise = jnp.fft.rfftn(jax.random.uniform(key, matrix.torus, minval=-1))
        probe = noise / jnp.abs(noise) * noise.dtype.type(torus.count**0.5) * root
        right = forms(probe)
        left = lax.cond(is_negative, lambda: forms(probe * signs), lambda: right)
        product = dot(jnp.conj(left) * weights[None], right.T).real
        return product + product.T

    return estimate


def _settled_mean(probe: Probe, keys: Array, size: int) -> Array:
    """Return the mean over as many probes as its diagonal needs. Each averages over the field."""
    tolerance = _VARIANCE_NOISE**2 * 32 / len(keys)

    def add(sums: tuple[Array, ...], key: Array) -> tuple[tuple[Array, ...], None]:
        count, total, squares = sums
        mean = lax.stop_gradient(jnp.diagonal(total)) / jnp.maximum(count, 1)
        spread = squares - count * mean**2
        wanted = (count < _FEWEST_PROBES) | (
            spread > tolerance * count * (count - 1) * mean**2
        ).any()
        found = lax.cond(any_lane(wanted), probe, lambda _: jnp.zeros_like(total), key)
        found = jnp.where(wanted, found, 0)
        squares += lax.stop_gradient(jnp.diagonal(found)) ** 2
        return (count + wanted, total + found, squares), None

    start: tuple[Array, ...] = jnp.zeros(()), jnp.zeros((size, size)), jnp.zeros(size)
    count, total, _ = lax.scan(add, start, keys)[0]
    return total / count
