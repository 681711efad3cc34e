"""Whether a lag polynomial can be inverted, judged on the whole torus.

A polynomial Σ_j c_j e^{−ij·λ} with c_0 = 1 is *stable* if it has no zero for real λ and does not
wind around zero along any axis. For a unilateral polynomial this is the usual condition of
stationarity or invertibility. For a symmetric one it says that the polynomial is positive.
"""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.numerics.linalg import dot, squared_modulus
from jaxlattice.numerics.precision import by_precision


def is_stable(lags: np.ndarray, coefficients: Array, symmetric: bool) -> Array:
    """Return whether 1 + Σ_k coefficients[k] e^{−i lags[k]·λ} is stable."""
    lags = lags[:, lags.any(0)]
    if not lags.size:
        return jnp.asarray(True)
    # Stretching an axis moves no zero on or off the torus, and a seasonal lag gets cheap.
    lags = lags // np.gcd.reduce(lags, axis=0)
    if symmetric:
        return _minimum(lambda freq: 1 + dot(jnp.cos(dot(freq, lags.T)), coefficients), lags) > 0
    for axis, powers in enumerate(lags.T):
        if (powers >= 0).all() or (powers <= 0).all():
            return _one_sided(np.abs(powers), np.delete(lags, axis, 1), coefficients)
    return jnp.stack([_winds_nowhere(lags, coefficients, a) for a in range(lags.shape[1])]).all()


def _along_line(powers: np.ndarray, others: np.ndarray, coefficients: Array, freq: Array) -> Array:
    """Return the coefficients of each power on one axis, at given frequencies of the others."""
    span = np.arange(min(powers.min(), 0), max(powers.max(), 0) + 1)
    terms = coefficients[None]
    if others.size:
        terms = terms * jnp.exp(-1j * dot(freq, others.T))
    return dot(terms, (powers[:, None] == span).astype(float)) + (span == 0)[None].astype(float)


def _one_sided(powers: np.ndarray, others: np.ndarray, coefficients: Array) -> Array:
    """Judge a polynomial whose lags on one axis are the `powers`, none of them negative.

    `others` are its lags on the remaining axes. Its roots along that axis must lie outside the unit
    circle at every frequency of the others, and its terms of power zero must be stable themselves.
    """

    def margin(freq: Array) -> Array:
        """Return a number that is positive if all roots lie outside the circle (Schur–Cohn)."""
        line = _along_line(powers, others, coefficients, freq)
        index = np.arange(line.shape[1])

        def lower(step: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            line, least = state
            degree = powers.max() - step
            line = line / line[:, :1]
            reflection = line[:, degree]
            line -= reflection[:, None] * jnp.conj(line[:, degree - index])
            line = jnp.where((index < degree)[None], line, 0)
            return line, jnp.fmin(least, 1 - squared_modulus(reflection))

        state = line, jnp.ones(len(line))
        # Only a few steps are worth writing out, since each has to be compiled.
        if powers.max() > 3:
            return lax.fori_loop(0, powers.max(), lower, state)[1]
        for step in range(powers.max()):
            state = lower(step, state)
        return state[1]

    leading = np.flatnonzero(powers == 0)
    return (_minimum(margin, others) > 0) & is_stable(others[leading], coefficients[leading], False)


def _winds_nowhere(lags: np.ndarray, coefficients: Array, axis: int) -> Array:
    """Square the roots on each line until the constant term outweighs the rest (Graeffe).

    By Rouché's theorem that happens if and only if no root is on the circle and the winding
    number is zero. Each squaring also doubles rounding errors, which limits their number.
    """
    powers, others = lags[:, axis], np.delete(lags, axis, 1)
    line = _along_line(powers, others, coefficients, jnp.asarray(_grid(others, 128)[0]))
    span = np.arange(powers.min(), powers.max() + 1)
    partner = 2 * span[:, None] - span
    signs = np.where((partner >= span[0]) & (partner <= span[-1]), (-1.0) ** span, 0)
    partner = np.clip(partner - span[0], 0, len(span) - 1)

    def square(_: int, line: Array) -> Array:
        line = (line[:, partner] * line[:, None] * signs[None].astype(line.dtype)).sum(-1)
        return line / jnp.abs(line).max(1, keepdims=True).astype(line.dtype)

    size = jnp.abs(lax.fori_loop(0, int(by_precision(10, 20)), square, line))
    return (2 * size[:, -span[0]] > size.sum(1)).all()


def _grid(lags: np.ndarray, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of frequencies that includes 0 and π, and its spacing on each axis.

    It has about `budget` points if the lags are at most one, and is finer for longer lags.
    """
    ndim = lags.shape[1]
    per_cycle = 4 * max(2, round(budget ** (1 / max(ndim, 1)) / 4))
    sides = np.maximum(per_cycle * np.abs(lags).max(0, initial=0), 1)
    points = np.array(list(itertools.product(*map(range, sides))), float)
    return 2 * np.pi * points / sides, 2 * np.pi / sides


def _minimum(fn: Callable[[Array], Array], lags: np.ndarray) -> Array:
    """Return the least value over the torus: search a grid, then close in on its best points."""
    grid, spacing = _grid(lags, 32)
    values = fn(jnp.asarray(grid))
    if not lags.any():
        return values.min()
    moves = np.array(list(itertools.product((-1, 0, 1), repeat=lags.shape[1]))) * spacing

    def refine(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        points = state[0][:, None] + (moves * 0.6 ** (level + 1.0))[None]
        values = fn(points.reshape(-1, len(spacing))).reshape(points.shape[:2])
        return points[jnp.arange(len(points)), values.argmin(1)], values.min()

    # The function is even, so the best points come in pairs, and three cover two minima.
    centres = jnp.asarray(grid)[jnp.argsort(values)[:3]]
    return lax.fori_loop(0, 14, refine, (centres, values.min()))[1]
