"""Standardised errors of predicting each observed cell from those before it, in row-major order.

They are L⁻¹x, for the Cholesky factor L of the observed cells' covariance matrix. A large field is
cut into overlapping boxes, and a cell is predicted from the earlier cells of its own box.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.ordering import is_series
from jaxlattice.lattice.boxes import fitting_sides
from jaxlattice.lattice.lags import between_cells, lag_numbers
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.linalg import dot, inverse_factor, least_pivot

# A field of up to so many cells is one box, so its errors are exact.
_WHOLE = 2048
_SERIES_BOX, _BOX = 1024, 576


def box_sides(shape: Shape) -> Shape:
    """Return the sides of the boxes, whose lags are all that `one_step_errors` needs."""
    if math.prod(shape) <= _WHOLE:
        return shape
    return fitting_sides(shape, _SERIES_BOX if is_series(shape) else _BOX)


class _Cuts(NamedTuple):
    """Along one axis: where each box starts, and for each cell its box and its place in that."""

    starts: np.ndarray
    boxes: np.ndarray
    places: np.ndarray


def _cuts(length: int, side: int, before: int, after: int) -> _Cuts:
    """Cut an axis so that a cell has `before` and `after` others in its box, if the field has."""
    core = length if side == length else max(side - before - after, 1)
    starts = np.clip(np.arange(0, length, core) - before, 0, length - side)
    boxes = np.arange(length) // core
    return _Cuts(starts, boxes, np.arange(length) - starts[boxes])


def one_step_errors(covariances: Array, columns: Array, mask: Array | None) -> Array:
    """Return the errors of each of the `columns`, which are fields on a leading axis.

    The `covariances` span the lags of a box. The errors are zero in the gaps, and NaN in a box
    whose matrix is singular to rounding.
    """
    count, shape = len(columns), columns.shape[1:]
    sides = box_sides(shape)
    margins = [side // 2 if is_series(shape) else (side + 2) // 5 for side in sides]
    # No earlier cell lies further along the first axis that has several.
    first = int(np.argmax(np.array(shape) > 1))
    cuts = [
        _cuts(length, side, margin, 0 if axis == first else margin)
        for axis, (length, side, margin) in enumerate(zip(shape, sides, margins, strict=True))
    ]
    variance, numbers = covariances.reshape(-1)[covariances.size // 2], lag_numbers(sides)
    correlations = between_cells(covariances / variance, numbers[:, None], numbers[None])

    def whitener(observed: Array) -> Array:
        kept = jnp.where(observed[:, None] & observed[None], correlations, jnp.eye(len(numbers)))
        factor = inverse_factor(kept)
        return factor * jnp.where(jnp.diagonal(factor).max() ** 2 * least_pivot() < 1, 1, jnp.nan)

    shared = whitener(jnp.ones(len(numbers), bool)) if mask is None else None

    # Reverse mode would keep every box's factor.
    @jax.checkpoint
    def in_box(corner: Array) -> Array:
        values = lax.dynamic_slice(columns, jnp.append(0, corner), (count, *sides))
        factor = shared
        if mask is not None:
            factor = whitener(lax.dynamic_slice(mask, corner, sides).reshape(-1))
        assert factor is not None
        return dot(factor, values.reshape(count, -1).T)

    corners = np.stack(np.meshgrid(*(cut.starts for cut in cuts), indexing="ij"), -1)
    errors = lax.map(in_box, jnp.asarray(corners.reshape(-1, len(shape))))
    errors = errors.reshape(*corners.shape[:-1], *sides, count)
    picked = errors[(*np.ix_(*(cut.boxes for cut in cuts)), *np.ix_(*(cut.places for cut in cuts)))]
    return jnp.moveaxis(picked, -1, 0) * lax.rsqrt(variance)
