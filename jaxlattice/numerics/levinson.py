"""The inverse of a positive definite Toeplitz matrix, held as its first column."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.numerics.linalg import dot


def _padded_fft(vectors: Array) -> Array:
    """Return the FFT of each row, padded so that a convolution does not wrap around."""
    return jnp.fft.rfft(vectors, 2 << (vectors.shape[-1] - 1).bit_length())


def _inverse_fft(transform: Array, size: int) -> Array:
    return jnp.fft.irfft(transform)[..., :size]


class ToeplitzInverse(NamedTuple):
    """The inverse as AA′ − BB′, where A and B are lower triangular Toeplitz matrices.

    This is the formula of Gohberg and Semencul. It needs only the first `column` of the inverse.
    `log_determinant` is that of the matrix which was inverted.
    """

    column: Array
    log_determinant: Array

    @property
    def generators(self) -> Array:
        """The first columns of A and B."""
        mirrored = jnp.append(0, self.column[:0:-1])
        return jnp.stack([self.column, mirrored]) * lax.rsqrt(self.column[0])

    @jax.jit
    def times(self, vectors: Array) -> Array:
        """Multiply each row of `vectors` by the inverse."""
        size, filters = len(self.column), _padded_fft(self.generators)[:, None]
        inner = _inverse_fft(jnp.conj(filters) * _padded_fft(vectors)[None], size)
        outer = filters * _padded_fft(inner)
        return _inverse_fft(outer[0] - outer[1], size)

    @jax.jit
    def diagonal_sums(self) -> Array:
        """Return the sum of each diagonal of the inverse, from the main one up."""
        size, root = len(self.column), self.generators[0]
        lags = jnp.arange(size, dtype=root.dtype)
        transforms = jnp.conj(_padded_fft(jnp.stack([root, lags * root])))
        plain, weighted = _inverse_fft(transforms * _padded_fft(root)[None], size)
        return (size - lags) * plain - 2 * weighted

    def block(self, index: Array) -> Array:
        """Return the rows and columns `index` of the inverse."""
        size, generators = len(self.column), self.generators
        # The sum over the columns of A and B runs in pieces of about a million entries.
        width = min(size, max(2**20 // len(index), 1))

        @jax.checkpoint
        def add(total: Array, start: Array) -> tuple[Array, None]:
            lags = index[:, None] - (start + jnp.arange(width))[None]
            first, second = jnp.where((lags >= 0)[None], generators[:, jnp.maximum(lags, 0)], 0)
            return total + dot(first, first.T) - dot(second, second.T), None

        return lax.scan(add, jnp.zeros((len(index),) * 2), jnp.arange(0, size, width))[0]


class _Predictor(NamedTuple):
    """The best linear predictors of one order, forwards and backwards in time.

    Row 0 of each is the prediction error's filter, and row 1 its covariances with the series.
    """

    order: Array | int
    forward: Array
    backward: Array
    variance: Array
    log_determinant: Array


@jax.custom_jvp
@jax.jit
def invert_toeplitz(covariances: Array) -> ToeplitzInverse:
    """Invert the matrix with this first column, by the recursion of Durbin and Levinson.

    Schur's form of it carries the covariances of the prediction error with the whole past. Once
    those are only rounding, no higher order changes anything, and the recursion stops. So a series
    with a short memory costs its length times that memory, and any other the square of its length.
    """
    predictor = _best_predictor(covariances, len(covariances) - 1)
    order, forward, _, variance, log_determinant = predictor
    variance = jnp.where(jnp.isfinite(covariances).all(), variance, jnp.nan)
    return ToeplitzInverse(
        forward[0] / variance, log_determinant + (len(covariances) - order) * jnp.log(variance)
    )


def prediction_filter(covariances: Array, order: Array | int) -> Array:
    """Return the weights of the error in predicting a value from `order` earlier ones."""
    return _best_predictor(covariances, order).forward[0]


def _best_predictor(covariances: Array, most: Array | int) -> _Predictor:
    size = len(covariances)
    lags = jnp.arange(size)
    rounding = 4 * jnp.finfo(covariances.dtype).eps * covariances[0]

    def unfinished(state: _Predictor) -> Array:
        weights, error_covariances = state.forward
        largest = jnp.where(lags > state.order, jnp.abs(error_covariances), 0).max()
        is_notable = largest > rounding * jnp.abs(weights).sum()
        return is_notable & (state.variance > 0) & (state.order < most)

    def raise_order(state: _Predictor) -> _Predictor:
        order, forward, backward, variance, log_determinant = state
        partial = forward[1, order + 1] / variance
        shifted = jnp.pad(backward[:, :-1], [(0, 0), (1, 0)])
        return _Predictor(
            order + 1,
            forward - partial * shifted,
            shifted - partial * forward,
            variance * (1 - partial) * (1 + partial),
            log_determinant + jnp.log(variance),
        )

    first = jnp.stack([(lags == 0).astype(covariances.dtype), covariances])
    state = _Predictor(0, first, first, covariances[0], jnp.zeros(()))
    return lax.while_loop(unfinished, raise_order, state)


@invert_toeplitz.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[ToeplitzInverse, ToeplitzInverse]:
    inverse, (change,) = invert_toeplitz(*primals), tangents
    # Half of the main diagonal goes to each triangle.
    half = change * jnp.where(jnp.arange(len(change)) == 0, 0.5, 1)
    product = _inverse_fft(2 * _padded_fft(half).real * _padded_fft(inverse.column), len(change))
    slopes = -inverse.times(product[None])[0], 2 * dot(inverse.diagonal_sums(), half)
    return inverse, ToeplitzInverse(*slopes)
