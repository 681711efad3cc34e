"""A cubic through a few knots that never overshoots them, and the root of a rising function."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_BISECTIONS = 48


def rising_root(fn: Callable[[Array], Array], lower: Array, upper: Array) -> Array:
    """Return where each entry of `fn` is zero, by bisection. The result has derivatives."""

    def solve(fn: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bounds[0] + bounds[1]) / 2
            is_short = fn(middle) < 0
            return jnp.where(is_short, middle, bounds[0]), jnp.where(is_short, bounds[1], middle)

        return lax.fori_loop(0, _BISECTIONS, halve, lax.stop_gradient((lower, upper)))[1]

    divide = lambda linear, change: change / _or_one(linear(jnp.ones_like(change)))
    return lax.custom_root(fn, lax.stop_gradient(lower), solve, divide)


class Cubic(NamedTuple):
    """Hermite's cubic on each piece. `knots` rise, and the first or the last may be repeated."""

    knots: Array
    values: Array
    slopes: Array

    @classmethod
    def through(cls, knots: Array, values: Array) -> "Cubic":
        """Take each slope from the parabola through three knots, cut to keep a piece monotone."""
        widths = jnp.pad(jnp.diff(knots), 2)
        secants = jnp.pad(jnp.diff(values), 2) / jnp.where(widths > 0, widths, 1)
        bend = lambda i, j: (secants[j] - secants[i]) / _or_one(widths[i] + widths[j])
        far_left, left, right, far_right = (slice(k, k + len(knots)) for k in range(4))
        slopes = secants[left] + widths[left] * bend(left, right)
        has_left, has_right = widths[left] > 0, widths[right] > 0
        # At an end, the parabola is that of the two nearest pieces.
        first = secants[right] - widths[right] * bend(right, far_right) * (widths[far_right] > 0)
        last = secants[left] + widths[left] * bend(far_left, left) * (widths[far_left] > 0)
        slopes = jnp.where(has_left, jnp.where(has_right, slopes, last), first)
        before = jnp.where(has_left, secants[left], secants[right])
        after = jnp.where(has_right, secants[right], before)
        most = 3 * jnp.minimum(jnp.abs(before), jnp.abs(after))
        agrees = (before * after > 0) & (slopes * before > 0)
        return cls(knots, values, jnp.where(agrees, jnp.clip(slopes, -most, most), 0))

    def place(self, piece: Array, share: Array) -> Array:
        """Return the point that lies this share of the way along a piece."""
        return self.knots[piece] + share * (self.knots[piece + 1] - self.knots[piece])

    def value(self, piece: Array, share: Array) -> Array:
        width = self.knots[piece + 1] - self.knots[piece]
        rise = self.values[piece + 1] - self.values[piece]
        start, end = (width * self.slopes[k] - rise for k in (piece, piece + 1))
        bulge = (1 - share) * (start * (1 - share) - end * share)
        return self.values[piece] + share * (rise + bulge)

    def crossing(self, piece: Array, height: Array | float) -> Array:
        """Return where a rising piece reaches `height`."""
        share = rising_root(lambda at: self.value(piece, at) - height, jnp.zeros(()), jnp.ones(()))
        return self.place(piece, share)


def _or_one(divisor: Array) -> Array:
    return jnp.where(divisor > 0, divisor, 1)
