"""The inverse of a positive definite matrix that is the same with rows and columns reversed.

Such a matrix maps even vectors to even ones, and odd vectors to odd ones (Cantoni and Butler 1976).
So it splits into two matrices of half the side, which take a quarter of the work to invert.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.numerics.linalg import dot, inverse_and_log_determinant


class _Half(NamedTuple):
    matrix: Array
    inverse: Array

    def solve(self, rows: Array) -> Array:
        """Multiply rows by the inverse. The derivative then takes no product of whole matrices."""
        solve = lambda _, rows: dot(rows, lax.stop_gradient(self.inverse))
        return lax.custom_linear_solve(lambda x: dot(x, self.matrix), rows, solve, symmetric=True)


class CentrosymmetricInverse(NamedTuple):
    """The two halves. `log_determinant` is that of the matrix which was inverted."""

    even: _Half
    odd: _Half
    log_determinant: Array

    @property
    def size(self) -> int:
        return len(self.even.matrix) + len(self.odd.matrix)

    def times(self, rows: Array) -> Array:
        """Multiply each row by the inverse."""
        even = self.even.solve((rows + rows[:, ::-1])[:, : len(self.even.matrix)])
        odd = self.odd.solve((rows - rows[:, ::-1])[:, : len(self.odd.matrix)])
        even, odd = (jnp.pad(x, [(0, 0), (0, self.size - x.shape[1])]) for x in (even, odd))
        return (even + odd + (even - odd)[:, ::-1]) / 2

    def block(self, index: Array) -> Array:
        """Return the rows and columns `index` of the inverse; of the identity beyond its end."""
        units = (index[:, None] == jnp.arange(self.size)[None]).astype(self.even.matrix.dtype)
        found = self.times(units).at[:, index].get(mode="fill", fill_value=0)
        return (found + found.T) / 2 + jnp.diag(index >= self.size).astype(found.dtype)


def invert_centrosymmetric(left: Array, right: Array, size: int) -> CentrosymmetricInverse:
    """Invert the matrix with this top left quarter, and this top right one with columns reversed.

    If `size` is odd, both quarters include the middle row and column.
    """
    matrices = left + right, (left - right)[: size // 2, : size // 2]
    inverses, logs = zip(*map(inverse_and_log_determinant, matrices), strict=True)
    even, odd = map(_Half, matrices, inverses)
    # The middle row is its own mirror image, so the even half has it twice.
    return CentrosymmetricInverse(even, odd, logs[0] + logs[1] - size % 2 * math.log(2))
