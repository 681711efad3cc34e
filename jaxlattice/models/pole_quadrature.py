"""Covariances of a density that has integrable poles.

Near a pole the density behaves like |λ|^(−α). The plain sum over a torus of M cells then has an
error of order M^(α−1), which no torus makes small. So the quadrature is changed in two ways.

1. On each side of a pole, called a ray, the nodes are graded: the one that would lie at the
   distance z lies at c log(1 + e^(z/c)). Far from the pole that is z, so the FFT still serves. Near
   it the nodes crowd geometrically, and the sum is the trapezoid rule for a smooth function of z,
   which converges exponentially.
2. Closest to the pole a formula loses its digits. There the density is extrapolated as
   a + b |sin(λ/2)|^(−α), fitted through three frequencies called anchors.

In several dimensions the rule is the product of the axes' rules.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.frequencies import (
    Frequencies,
    Pole,
    Poles,
    along_axes,
    axis_poles,
    fast_length,
)
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.numerics.precision import by_precision, working_dtype

# The step in z/c. The rule errs by about exp(−π²/step).
_STEP = 0.5
# A smaller exponent, or a smaller relative rise towards the pole, changes no digit.
_FLAT = 1e-3


def least_error(poles: Poles) -> float:
    """Return the error, as a share of the variance, that remains however large the torus is."""
    if all(pole.is_sharp for pole in poles):
        return by_precision(1e-4, 1e-7)
    return by_precision(3e-3, 1e-5)


class _Rule(NamedTuple):
    """The quadrature rule of one axis.

    Attributes:
        side: the number of evenly spaced nodes.
        shift: the fraction of a step by which those are shifted.
        nodes: the evenly spaced nodes, then the graded ones, then three anchors for each ray.
        weights: the weight of each node.
        anchors: the anchors' positions in `nodes`, with a column for each ray, the nearest first.
        inner: the positions of the nodes at which the density is extrapolated.
        rays: for each of those, its ray.
        depths: for each, the logarithm of how much nearer the pole it is than the first anchor.
        are_tails: for each, whether it stands for all the rest of its ray.
    """

    side: int
    shift: float
    nodes: np.ndarray
    weights: np.ndarray
    anchors: np.ndarray
    inner: np.ndarray
    rays: np.ndarray
    depths: np.ndarray
    are_tails: np.ndarray


def _anchor_sine(poles: Poles, axis: int, place: float, gap: float) -> float:
    """Return sin(x/2) for the distance x from a pole to its first anchor.

    It is a power of two, at which even 1 − cos x is exact. `gap` is the least distance between
    two poles of this axis.
    """

    def sine(pole: Pole) -> float:
        if pole.is_sharp:
            # A series can afford to go so close that, of two powers, only the stronger is left.
            bits = by_precision(24, 150 if len(pole.place) == 1 else 34)
        else:
            # The next pole must hardly affect the density at the anchors.
            bits = max(by_precision(9, 17), math.ceil(by_precision(9, 14) - math.log2(gap)))
        # Around a point, each axis must be resolved well below the anchors of the next.
        return 2.0 ** -(bits + 7 * sum(entry is not None for entry in pole.place[axis + 1 :]))

    return max(sine(pole) for pole in poles if pole.place[axis] == place)


def _rule(poles: Poles, axis: int, lag: int, side: int, shift: float) -> _Rule:
    """Return the rule for lags up to `lag`, with at least `side` evenly spaced nodes."""
    places = axis_poles(poles, axis)
    centres = sorted({*places, *(-place for place in places if 0 < place < np.pi)})
    graded_steps = int(by_precision(26, 38))
    if centres:
        gap = np.diff([*centres, centres[0] + 2 * np.pi]).min()
        least = max(2 * lag + 2, math.ceil(4 * np.pi * (graded_steps + 2) / gap))
        side = max(side, fast_length(least))
    step = 2 * np.pi / side
    plain = step * (np.arange(side) + shift)
    nodes, weights = [plain], [np.full(side, step)]
    anchors, inner, rays, depths, tails = [], [], [], [], []
    count = side
    for ray, (centre, sign) in enumerate((c, s) for c in centres for s in (-1, 1)):
        # The grids that check a result have other anchors too, so that their error shows.
        sine = _anchor_sine(poles, axis, abs(centre), gap) * (2 if shift % 0.5 else 1)
        anchors.append(centre + sign * 2 * np.arcsin(sine * np.array([1, 2, 4])))
        position = sign * (centre / step - shift)
        first = math.ceil(position + graded_steps)
        weights[0][sign * np.arange(math.floor(position), first) % side] = 0
        # The rest of a ray is summed as a geometric series. That holds only far within one step.
        nearest = min(2 * sine, by_precision(1e-5, 1e-8) * step)
        bends = np.arange(_STEP * (first - 1 - position), np.log(nearest * _STEP / step), -_STEP)
        distances = step / _STEP * np.logaddexp(0, bends)
        spacings = step / (1 + np.exp(-bends))
        weights.append(np.append(spacings, spacings[-1] / np.expm1(_STEP)))
        distances = np.append(distances, distances[-1])
        nodes.append(centre + sign * distances)
        # On a very long torus, some plain frequencies are within the anchors too.
        beyond = np.arange(first, math.ceil(position + 2 * sine / step))
        index = np.r_[sign * beyond % side, count + np.arange(len(distances))]
        depth = np.log(sine / np.sin(np.r_[step * (beyond - position), distances] / 2))
        count += len(distances)
        within = (depth > 0) | (index == count - 1)
        inner.append(index[within])
        rays.append(np.full(within.sum(), ray))
        depths.append(depth[within])
        tails.append(index[within] == count - 1)
    joined = lambda parts, kind=float: np.concatenate([np.zeros(0, kind), *parts])
    every = joined([*nodes, *anchors])
    return _Rule(
        side,
        shift,
        np.where(np.abs(every) > np.pi, (every + np.pi) % (2 * np.pi) - np.pi, every),
        joined([*weights, np.zeros(3 * len(anchors))]),
        count + np.arange(3 * len(anchors)).reshape(-1, 3).T,
        joined(inner, int),
        joined(rays, int),
        joined(depths),
        joined(tails, bool),
    )


def _nodes_to_evaluate(rule: _Rule) -> np.ndarray:
    """Return the nodes, with an anchor in place of each whose value is not used."""
    nodes = rule.nodes.copy()
    if rule.anchors.size:
        nodes[np.flatnonzero(rule.weights[: rule.side] == 0)] = nodes[-1]
        nodes[rule.inner] = nodes[rule.anchors[0, rule.rays]]
    return nodes


def _exponents(values: Array, rules: list[_Rule], axis: int) -> Array:
    """Return each ray's α, from the density integrated over the other axes."""
    marginal = jnp.take(values, rules[axis].anchors.ravel(), axis)
    for other in reversed(range(len(rules))):
        if other != axis:
            weights = jnp.asarray(rules[other].weights, values.dtype)
            marginal = jnp.tensordot(marginal, weights, (other, 0), precision="highest")
    near, middle, far = marginal.reshape(3, -1)
    steep = (jnp.abs(near - middle) > _FLAT * jnp.abs(near)) & ((near > middle) == (middle > far))
    exponents = jnp.log2(jnp.where(steep, near - middle, 1) / jnp.where(steep, middle - far, 1))
    return jnp.where(jnp.abs(exponents) < _FLAT, _FLAT, exponents)


def _extrapolated(values: Array, rule: _Rule, exponents: Array) -> Array:
    """Return the values, whose last axis is the rule's, with those within the anchors replaced."""
    alpha = exponents[rule.rays]
    # The sum over the rest of a ray is NaN if the pole is not integrable.
    tail = jnp.log(math.expm1(_STEP) / jnp.expm1(_STEP * (1 - alpha)))
    rise = alpha * rule.depths.astype(working_dtype()) + jnp.where(rule.are_tails, tail, 0)
    growth = -jnp.expm1(rise) / jnp.expm1(-alpha * math.log(2))
    near, middle = (values[..., rule.anchors[k, rule.rays]] for k in (0, 1))
    return values.at[..., rule.inner].set(
        near + (near - middle) * jnp.broadcast_to(growth, near.shape)
    )


def _transform(values: Array, rule: _Rule, lag: int) -> Array:
    """Return Σ weight × value × e^{ijλ} over the last axis, at the lags j up to `lag`."""
    lags, kind = np.arange(-lag, lag + 1), jnp.result_type(working_dtype(), 1j)
    spread = lambda vector, like: jnp.broadcast_to(jnp.asarray(vector, like.dtype), like.shape)
    values = values * spread(rule.weights, values)
    plain = jnp.fft.ifft(values[..., : rule.side], norm="forward")[..., lags % rule.side]
    plain *= spread(np.exp(2j * np.pi * rule.shift / rule.side * lags), plain)
    if not rule.anchors.size:
        return plain
    # Writing a lag as a multiple of a width plus a remainder keeps the tables of waves small.
    width = max(math.isqrt(len(lags)), min(len(lags), 257))
    waves = lambda lags: np.exp(1j * np.outer(lags, rule.nodes[rule.side :])).astype(kind)
    graded = jnp.einsum(
        "...k,qk,rk->...qr",
        values[..., rule.side :].astype(kind),
        waves(lags[::width]),
        waves(np.arange(width)),
        precision="highest",
    )
    return plain + graded.reshape(*plain.shape[:-1], -1)[..., : len(lags)]


def pole_covariances(
    density: Callable[[Frequencies], Array],
    poles: Poles,
    max_lag: Lag,
    torus: Shape,
    shifts: tuple[float, ...],
) -> Array:
    """Return the covariances up to `max_lag`. Only the density's smooth part wraps around."""
    rules = [_rule(poles, axis, lag, torus[axis], shifts[axis]) for axis, lag in enumerate(max_lag)]
    values = density(along_axes([_nodes_to_evaluate(rule) for rule in rules]))
    total = values
    for axis, (rule, lag) in enumerate(zip(rules, max_lag, strict=True)):
        total = jnp.moveaxis(total, 0, -1)
        if rule.anchors.size:
            total = _extrapolated(total, rule, _exponents(values, rules, axis))
        total = _transform(total, rule, lag)
    return total.real
