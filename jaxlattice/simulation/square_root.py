"""Gaussian fields whose range is too long for any torus.

For any invertible U, the field Σ U (U′ΣU)^(−1/2) z has the covariance Σ. With a U that nearly
whitens the field, the root is a short polynomial (Chow and Saad 2014). Here U divides by the
standard deviations of the field's coefficients in a product basis, whose factors are the principal
components along each axis. For a separable covariance that is exact.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.lags import longest_lags
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.toeplitz import LevelledToeplitz
from jaxlattice.models.kernel import Kernel, field_covariances
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import by_precision
from jaxlattice.numerics.tracing import evaluate_now

_LONGEST_SIDE = 4096
_MOST_TERMS = 4000
_LANCZOS_STEPS = 60


class Polynomial(NamedTuple):
    """Chebyshev's approximation to the inverse root between two bounds."""

    low: float
    high: float
    terms: int
    # The share of the variance added to Σ inside the root, so that rounding leaves it positive.
    noise: float

    def apply(self, times: Callable[[Array], Array], vector: Array) -> Array:
        """Return the polynomial of the matrix `times`, times the vector, by Clenshaw's sum."""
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
    """The correlations of a field, and the matrix U′ΣU, with a trace of noise added to Σ."""

    def __init__(self, spectrum: Kernel, shape: Shape, noise: float) -> None:
        covariances, centre = field_covariances(spectrum, shape, shape), longest_lags(shape)
        self.variance, self.noise = covariances[centre], noise
        self.correlations = covariances / self.variance
        self.matrix = LevelledToeplitz.of(self.correlations)
        self.bases, overlaps = [], []
        for axis, side in enumerate(shape):
            line = lax.stop_gradient(self.correlations)[(*centre[:axis], ..., *centre[axis + 1 :])]
            cells = jnp.arange(side)
            self.bases.append(jnp.linalg.eigh(line[cells[:, None] - cells[None] + side - 1])[1])
            power = jnp.abs(jnp.fft.rfft(self.bases[-1], 2 * side, axis=0)) ** 2
            overlaps.append(jnp.fft.irfft(power, axis=0)[np.abs(np.arange(1 - side, side))])
        totals = _along_axes(
            [basis.sum(0)[None] ** 2 for basis in self.bases], jnp.ones((1,) * len(shape))
        )
        variances = (
            _along_axes(overlaps, self.correlations - self.matrix.level)
            + self.matrix.level * totals
        )
        self.scales = lax.stop_gradient(lax.rsqrt(jnp.abs(variances) + self.noise))

    def coefficients(self, field: Array) -> Array:
        return _along_axes(self.bases, field)

    def spread(self, coefficients: Array) -> Array:
        """Multiply by U."""
        return _along_axes([basis.T for basis in self.bases], self.scales * coefficients)

    def __call__(self, coefficients: Array) -> Array:
        pushed = self.scales * self.coefficients(self.matrix.times(self.spread(coefficients)))
        return pushed + self.noise * self.scales**2 * coefficients


def colour(spectrum: Kernel, noise: Array, root: Polynomial) -> Array:
    """Return the field that white noise of the same shape makes."""
    whitened = _Whitened(spectrum, noise.shape, root.noise)
    # Taking the noise to the basis and back makes the signs of its vectors cancel.
    coefficients = root.apply(whitened, whitened.coefficients(noise))
    return jnp.sqrt(whitened.variance) * whitened.matrix.times(whitened.spread(coefficients))


@local_jit(static_argnums=1)
def _lanczos(spectrum: Kernel, shape: Shape, noise: float) -> tuple[Array, Array]:
    """Return the diagonals of a small matrix whose extreme eigenvalues are near those of U′ΣU."""
    whitened = _Whitened(spectrum, shape, noise)

    def step(state: Any, _: None) -> Any:
        vector, before, coupling = state
        pushed = whitened(vector) - coupling * before
        diagonal = (pushed * vector).sum()
        pushed -= diagonal * vector
        coupling = jnp.sqrt((pushed**2).sum())
        return (pushed / jnp.where(coupling > 0, coupling, 1), vector, coupling), (
            diagonal,
            coupling,
        )

    start = jax.random.rademacher(jax.random.key(0), shape, float) / math.sqrt(math.prod(shape))
    return lax.scan(step, (start, jnp.zeros(shape), jnp.zeros(())), length=_LANCZOS_STEPS)[1]


@local_jit(static_argnums=(1, 2))
def _error(spectrum: Kernel, shape: Shape, root: Polynomial) -> Array:
    """Return the largest error in a drawn field's correlations with its first cell."""
    whitened = _Whitened(spectrum, shape, root.noise)
    column = whitened.correlations[tuple(slice(side - 1, None) for side in shape)]
    once = whitened.scales * whitened.coefficients(column)
    twice = lax.fori_loop(0, 2, lambda _, vector: root.apply(whitened, vector), once)
    return jnp.abs(whitened.matrix.times(whitened.spread(twice)) - column).max()


def choose_root(spectrum: Kernel, shape: Shape, tolerance: float) -> Polynomial | None:
    """Return a polynomial that gives the covariances to `tolerance`, if there is a short one."""
    if not spectrum.has_covariance or max(shape) > _LONGEST_SIDE:
        return None
    for noise in min(by_precision(4e-6, 2e-9), tolerance / 4), tolerance / 2:
        diagonal, coupling = np.array(
            evaluate_now(functools.partial(_lanczos, spectrum, shape, noise))
        )
        ritz = np.linalg.eigvalsh(np.nan_to_num(np.diag(diagonal) + np.diag(coupling[:-1], -1)))
        for low in ritz[0].item() / 2 / 8.0 ** np.arange(3) if ritz[0] > 0 else ():
            high = 1.2 * ritz[-1].item()
            terms = math.ceil(math.sqrt(high / low) * math.log(10 / tolerance) / 2)
            if terms > _MOST_TERMS:
                break
            root = Polynomial(low.item(), high, terms, noise)
            error = evaluate_now(functools.partial(_error, spectrum, shape, root))
            if error is not None and 0 <= error <= tolerance:
                return root
    return None
