"""The inverse of a positive definite matrix that is the same with rows and columns reversed.

Such a matrix maps even vectors to even ones, and odd vectors to odd ones. So it splits into two
matrices of half the side, which take a quarter of the work to invert.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlattice.numerics.linalg import dot, inverse_and_log_determinant


class _Half(NamedTuple):
    matrix: Array
    inverse: Array


@jax.custom_jvp
def _block_of_inverse(half: _Half, index: Array) -> Array:
    return half.inverse[index][:, index]


@_block_of_inverse.defjvp
def _(primals: tuple[_Half, Array], tangents: tuple[_Half, Array]) -> tuple[Array, Array]:
    # The derivative of the whole inverse would take two products of whole matrices.
    half, index = primals
    rows = half.inverse[index]
    return _block_of_inverse(half, index), -dot(rows, dot(tangents[0].matrix, rows.T))


class CentrosymmetricInverse(NamedTuple):
    """The two halves. `log_determinant` is that of the matrix which was inverted."""

    even: _Half
    odd: _Half
    log_determinant: Array

    @property
    def size(self) -> int:
        return len(self.even.matrix) + len(self.odd.matrix)

    @jax.jit
    def times(self, rows: Array) -> Array:
        """Multiply each row by the inverse."""
        even = dot((rows + rows[:, ::-1])[:, : len(self.even.matrix)], self.even.inverse)
        odd = dot((rows - rows[:, ::-1])[:, : len(self.odd.matrix)], self.odd.inverse)
        even, odd = (jnp.pad(x, [(0, 0), (0, self.size - x.shape[1])]) for x in (even, odd))
        return (even + odd + (even - odd)[:, ::-1]) / 2

    def block(self, index: Array) -> Array:
        """Return the rows and columns `index` of the inverse; of the identity beyond its end."""
        mirrored, dtype = self.size - 1 - index, self.even.matrix.dtype
        is_inside, sides = mirrored >= 0, jnp.sign(mirrored - index).astype(dtype)
        found = jnp.diag(~is_inside).astype(dtype)
        for half, weights in (self.even, 2 - jnp.abs(sides)), (self.odd, sides):
            places = jnp.clip(jnp.minimum(index, mirrored), 0, len(half.matrix) - 1)
            weights = jnp.where(is_inside, weights, 0)
            found += jnp.outer(weights, weights) / 2 * _block_of_inverse(half, places)
        return (found + found.T) / 2


def invert_centrosymmetric(left: Array, right: Array, size: int) -> CentrosymmetricInverse:
    """Invert the matrix with this top left quarter, and this top right one with columns reversed.

    If `size` is odd, both quarters include the middle row and column.
    """
    matrices = left + right, (left - right)[: size // 2, : size // 2]
    inverses, logs = zip(*map(inverse_and_log_determinant, matrices), strict=True)
    even, odd = map(_Half, matrices, inverses)
    # The middle row is its own mirror image, so the even half has it twice.
    return CentrosymmetricInverse(even, odd, logs[0] + logs[1] - size % 2 * math.log(2))
