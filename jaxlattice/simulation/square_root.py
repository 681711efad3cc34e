"""Gaussian fields whose range is too long for any torus.

If z is white noise and U is any invertible matrix, the field Σ U (U′ΣU)^(−1/2) z has the covariance
Σ. If U nearly whitens the field, a short polynomial in U′ΣU approximates the inverse root (Chow and
Saad 2014).

Here U is built from a product basis, whose factors are the principal components along each axis. It
divides each of the field's coefficients in that basis by its standard deviation. For a separable
covariance that whitens the field exactly.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.lags import longest_lags
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.toeplitz import LevelledToeplitz
from jaxlattice.models.raw_spectrum import RawSpectrum, field_covariances
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.precision import by_precision
from jaxlattice.numerics.tracing import evaluate_now

# Each axis needs the eigenvectors of a matrix of its own length.
_LONGEST_SIDE = 4096
_MOST_TERMS = 4000
_LANCZOS_STEPS = 60


class Polynomial(NamedTuple):
    """The Chebyshev approximation to x^(−1/2) between `low` and `high`, of degree `terms`."""

    low: float
    high: float
    terms: int
    # The share of the variance added to Σ inside the root, so that rounding leaves it positive.
    jitter: float

    def apply(self, times: Callable[[Array], Array], vector: Array) -> Array:
        """Return p(A) `vector` by Clenshaw's recurrence, where `times` multiplies by A."""
        centre, radius = (self.high + self.low) / 2, (self.high - self.low) / 2
        root = lambda nodes: (centre + radius * nodes) ** -0.5
        weights = np.polynomial.chebyshev.chebinterpolate(root, self.terms).astype(vector.dtype)
        mapped = lambda vector: (times(vector) - centre * vector) / radius

        @jax.checkpoint
        def add(sums: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
            return (weight * vector + 2 * mapped(sums[0]) - sums[1], sums[0]), None

        zeros = jnp.zeros_like(vector)
        last, before = lax.scan(add, (zeros, zeros), weights[:0:-1])[0]
        return weights[0] * vector + mapped(last) - before


def _along_axes(matrices: list[Array], array: Array) -> Array:
    """Multiply each axis of the array by its own matrix, from the right."""
    for matrix in matrices:
        array = jnp.tensordot(array, matrix, (0, 0), precision="highest")
    return array


class _Whitened:
    """The matrix U′ΣU for a field's correlations, with `jitter` on the diagonal of Σ. Call it."""

    def __init__(self, spectrum: RawSpectrum, shape: Shape, jitter: float) -> None:
        covariances, centre = field_covariances(spectrum, shape, shape), longest_lags(shape)
        self.variance, self.jitter = covariances[centre], jitter
        self.correlations = covariances / self.variance
        self.matrix = LevelledToeplitz.of(self.correlations)
        self.bases, overlaps = [], []
        for axis, side in enumerate(shape):
            line = lax.stop_gradient(self.correlations)[(*centre[:axis], ..., *centre[axis + 1 :])]
            cells = jnp.arange(side)
            self.bases.append(jnp.linalg.eigh(line[cells[:, None] - cells[None] + side - 1])[1])
            # A coefficient's variance is Σ_j γ(j) times its basis vector's lagged product at j.
            power = jnp.abs(jnp.fft.rfft(self.bases[-1], 2 * side, axis=0)) ** 2
            overlaps.append(jnp.fft.irfft(power, axis=0)[np.abs(np.arange(1 - side, side))])
        squared_sums = [basis.sum(0)[None] ** 2 for basis in self.bases]
        totals = _along_axes(squared_sums, jnp.ones((1,) * len(shape)))
        level = self.matrix.level
        variances = _along_axes(overlaps, self.correlations - level) + level * totals
        self.scales = lax.stop_gradient(lax.rsqrt(jnp.abs(variances) + jitter))

    def coefficients(self, field: Array) -> Array:
        return _along_axes(self.bases, field)

    def to_field(self, coefficients: Array) -> Array:
        """Multiply by U."""
        return _along_axes([basis.T for basis in self.bases], self.scales * coefficients)

    def __call__(self, coefficients: Array) -> Array:
        product = self.scales * self.coefficients(self.matrix.times(self.to_field(coefficients)))
        return product + self.jitter * self.scales**2 * coefficients


def apply_root(spectrum: RawSpectrum, noise: Array, root: Polynomial) -> Array:
    """Return the field that white noise of the same shape gives."""
    whitened = _Whitened(spectrum, noise.shape, root.jitter)
    # Taking the noise to the basis and back makes the signs of its vectors cancel.
    coefficients = root.apply(whitened, whitened.coefficients(noise))
    return jnp.sqrt(whitened.variance) * whitened.matrix.times(whitened.to_field(coefficients))


@local_jit(static_argnums=1)
def _lanczos(spectrum: RawSpectrum, shape: Shape, jitter: float) -> tuple[Array, Array]:
    """Return the diagonals of a tridiagonal matrix whose extreme eigenvalues estimate U′ΣU's."""
    whitened = _Whitened(spectrum, shape, jitter)

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        vector, previous, off_diagonal = state
        residual = whitened(vector) - off_diagonal * previous
        diagonal = (residual * vector).sum()
        residual -= diagonal * vector
        off_diagonal = jnp.sqrt((residual**2).sum())
        following = residual / jnp.where(off_diagonal > 0, off_diagonal, 1)
        return (following, vector, off_diagonal), (diagonal, off_diagonal)

    start = jax.random.rademacher(jax.random.key(0), shape, float) / math.sqrt(math.prod(shape))
    state: tuple[Array, ...] = start, jnp.zeros(shape), jnp.zeros(())
    return lax.scan(step, state, length=_LANCZOS_STEPS)[1]


@local_jit(static_argnums=(1, 2))
def _root_error(spectrum: RawSpectrum, shape: Shape, root: Polynomial) -> Array:
    """Return the largest error in a drawn field's correlations with its first cell."""
    whitened = _Whitened(spectrum, shape, root.jitter)
    column = whitened.correlations[tuple(slice(side - 1, None) for side in shape)]
    once = whitened.scales * whitened.coefficients(column)
    twice = lax.fori_loop(0, 2, lambda _, vector: root.apply(whitened, vector), once)
    return jnp.abs(whitened.matrix.times(whitened.to_field(twice)) - column).max()


def choose_root(spectrum: RawSpectrum, shape: Shape, tolerance: float) -> Polynomial | None:
    """Return a polynomial that gives the covariances to `tolerance`, if there is a short one."""
    if not spectrum.has_covariance or max(shape) > _LONGEST_SIDE:
        return None
    for jitter in min(by_precision(4e-6, 2e-9), tolerance / 4), tolerance / 2:
        diagonals = evaluate_now(functools.partial(_lanczos, spectrum, shape, jitter))
        diagonal, off_diagonal = np.array(diagonals)
        tridiagonal = np.diag(diagonal) + np.diag(off_diagonal[:-1], -1)
        smallest, *_, largest = np.linalg.eigvalsh(np.nan_to_num(tridiagonal)).tolist()
        if not smallest > 0:
            continue
        high = 1.2 * largest
        # Lanczos overestimates the smallest eigenvalue, so lower bounds are tried in turn.
        for low in smallest / 2, smallest / 16, smallest / 128:
            terms = math.ceil(math.sqrt(high / low) * math.log(10 / tolerance) / 2)
            if terms > _MOST_TERMS:
                break
            root = Polynomial(low, high, terms, jitter)
            error = evaluate_now(functools.partial(_root_error, spectrum, shape, root))
            if error is not None and 0 <= error <= tolerance:
                return root
    return None
