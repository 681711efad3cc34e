"""The cells whose neighbours at given lags are all observed, and their moments."""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.lags import strides
from jaxlattice.lattice.options import Lag
from jaxlattice.numerics.linalg import dot, invert_positive

_BLOCK_ENTRIES = 2**18


class LagMoments(Protocol):
    """What the regression of a cell on its neighbours needs of a field."""

    @property
    def count(self) -> Array:
        """The number of cells whose neighbours are all observed."""

    def moments(self) -> Array:
        """Return the mean products of the cell (first) and its neighbours."""

    def cumulant(self, coefficients: Array) -> Array:
        """Return the excess kurtosis of the regression's residuals."""


class Neighbourhoods:
    """The regression of a cell on its neighbours x_{t−j}, without the matrix of all regressors.

    Nothing here holds more than the field and one block of that matrix. If only some lags are
    `needed`, a cell is complete although the others are missing.
    """

    def __init__(
        self, values: Array, mask: Array | None, lags: tuple[Lag, ...], needed: Array | None = None
    ) -> None:
        self.values = values
        self.steps = np.array([(0,) * values.ndim, *lags])
        self.starts = self.steps.max(0) - self.steps
        self.inner = tuple((values.shape - np.ptp(self.steps, axis=0)).tolist())
        self.complete = jnp.ones(self.inner, bool)
        if mask is not None:
            spared = (
                jnp.zeros(len(self.steps), bool) if needed is None else jnp.append(False, ~needed)
            )
            both = lambda complete, lag: (
                complete & (lax.dynamic_slice(mask, lag[0], self.inner) | lag[1]),
                None,
            )
            self.complete = lax.scan(both, self.complete, (self.starts, spared))[0]
        self.count = self.complete.sum().astype(values.dtype)

    def placed(self, inner: Array) -> Array:
        """Return an array over the inner cells in its place in the field, with zeros around."""
        return jnp.pad(inner, np.transpose([self.steps.max(0), -self.steps.min(0)]))

    def moments(self) -> Array:
        return self.products() / self.count

    def products(self) -> Array:
        size, flat = self.values.size, self.values.reshape(-1)
        offsets = self.steps @ strides(self.values.shape)
        block = min(size, max(256, _BLOCK_ENTRIES // len(offsets)))
        blocks = -(-size // block)
        flat = jnp.pad(flat, (offsets.max(), blocks * block - size - offsets.min()))
        used = jnp.pad(self.placed(self.complete).reshape(-1), (0, blocks * block - size))

        @jax.checkpoint
        def add(total: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
            start, used = part
            read = lambda offset: jnp.where(
                used, lax.dynamic_slice(flat, (start + offset,), (block,)), 0
            )
            rows = jax.vmap(read)(jnp.asarray(offsets.max() - offsets))
            return total + dot(rows, rows.T), None

        parts = block * jnp.arange(blocks), used.reshape(blocks, block)
        return lax.scan(add, jnp.zeros((len(offsets),) * 2), parts)[0]

    def residuals(self, coefficients: Array) -> Array:
        """Return the residuals at the inner cells, zero where a neighbour is missing."""

        @jax.checkpoint
        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            return total + term[0] * lax.dynamic_slice(self.values, term[1], self.inner), None

        weights = jnp.concatenate([jnp.ones(1), -coefficients])
        total = lax.scan(add, jnp.zeros(self.inner), (weights, self.starts))[0]
        return jnp.where(self.complete, total, 0)

    def powers(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the sums of the residuals' squares and fourth powers."""
        squares = self.residuals(coefficients) ** 2
        return squares.sum(), (squares**2).sum()

    def cumulant(self, coefficients: Array) -> Array:
        return excess_kurtosis(self.count, *self.powers(coefficients))


def excess_kurtosis(count: Array, squares: Array, fourth_powers: Array) -> Array:
    return count * fourth_powers / squares**2 - 3


def solve_moments(moments: Array) -> tuple[Array, Array, Array, Array]:
    """Return the coefficients, the inverse moments, the residual variance, and if it is regular."""
    inverse, positive = invert_positive(moments[1:, 1:])
    coefficients = dot(inverse, moments[0, 1:])
    return coefficients, inverse, moments[0, 0] - dot(coefficients, moments[0, 1:]), positive
