"""Covariances that are functions of a distance."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.aliases import LengthsLike
from jaxlattice.lattice.options import as_integer, per_axis_numbers
from jaxlattice.models.family import Family, Length
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Interval, Layout, Magnitude, Params, Positive, Real
from jaxlattice.numerics.linalg import by_precision, dot, safe_sqrt

# Up to this many lags, all the terms of Matérn's rule are held at once.
_FEW_LAGS = 1024


def exponential(ndim: int, *, anisotropy: str | None = None, spacing: LengthsLike = 1.0) -> Model:
    """Return the covariance σ² exp(−r), where r is the distance over `length`.

    Args:
        anisotropy: None for one `length`. `"axes"` for a vector `length`, one for each axis.
            `"rotated"` for lengths along turned axes, with an `angle` in radians for each pair
            of axes. In two dimensions `angle` turns the first length from axis 0 towards axis 1,
            and a fit reports the longer length first and the angle in (−π/2, π/2].
        spacing: the distance between cells, for all axes or for each, in the units of `length`.

    >>> print(exponential(1, spacing=10)(length=10, sigma=1).autocovariance(1).round(3))
    [0.368 1.    0.368]
    """
    return _model(_exponential, ndim, anisotropy, spacing)


def matern(ndim: int, *, anisotropy: str | None = None, spacing: LengthsLike = 1.0) -> Model:
    """Return Matérn's covariance σ² 2^(1−ν) s^ν K_ν(s) / Γ(ν), with s = √(2ν) distance / `length`.

    `nu` is free, up to 50. At 1/2 this is `exponential`, whose options it shares, and as ν grows
    it tends to `squared_exponential`.
    """
    return _model(_matern, ndim, anisotropy, spacing)


def squared_exponential(
    ndim: int, *, anisotropy: str | None = None, spacing: LengthsLike = 1.0
) -> Model:
    """Return the covariance σ² exp(−r²/2), with the options of `exponential`.

    It is nearly singular on a lattice. Add `white_noise` to it before kriging.
    """
    return _model(_squared_exponential, ndim, anisotropy, spacing)


def _exponential(squared: Array) -> Array:
    return jnp.exp(-safe_sqrt(squared))


def _squared_exponential(squared: Array) -> Array:
    return jnp.exp(-squared / 2)


def _matern(squared: Array, nu: Array) -> Array:
    """Return the mean of exp(−ν r² / 2U) for U of the law Gamma(ν), by the trapezoid rule in log U.

    This is the integral form of K_ν. As a positive mixture of Gaussians it is positive definite
    whatever the error of the rule, and smooth in ν and in r².
    """
    nearest = jnp.where(squared > 0, squared, jnp.inf).min(initial=1.0)
    # Below `low` either the weights or the Gaussians have died out, and above `high` the weights.
    low = jnp.maximum(jnp.log(nu * nearest / 80), jnp.log(nu) - 36 / nu - 9 / jnp.sqrt(nu))
    low, high = lax.stop_gradient((low, jnp.log(nu + 9 * jnp.sqrt(nu) + 36)))
    count = int(by_precision(32, 56))
    nodes = low + (high - low) * jnp.linspace(0, 1, count)
    weights = jnp.exp(nu * nodes - jnp.exp(nodes) - lax.lgamma(nu)) * (high - low) / (count - 1)
    rates = nu / 2 * jnp.exp(-nodes)
    if squared.size <= _FEW_LAGS:
        total = dot(jnp.exp(squared.reshape(-1, 1) * -rates[None]), weights)
        return jnp.where(squared > 0, total.reshape(squared.shape), 1)

    @jax.checkpoint
    def add(total: Array, terms: tuple[Array, Array]) -> tuple[Array, None]:
        for weight, rate in zip(*terms, strict=True):
            total += weight * jnp.exp(-rate * squared)
        return total, None

    total = lax.scan(add, jnp.zeros_like(squared), (weights.reshape(-1, 4), rates.reshape(-1, 4)))[
        0
    ]
    return jnp.where(squared > 0, total, 1)


@dataclasses.dataclass(frozen=True)
class _Covariance:
    correlation: Callable[..., Array]
    spacing: tuple[float, ...]

    def __call__(
        self,
        lags: tuple[Array, ...],
        length: Array,
        sigma: Array,
        angle: Any = None,
        **shape: Array,
    ) -> Array:
        # Dividing by the finest spacing keeps squares in range, whatever the units.
        unit = min(self.spacing)
        steps = [lag * (step / unit) for lag, step in zip(lags, self.spacing, strict=True)]
        length = length / unit
        if not length.ndim:
            squared = sum(step**2 for step in steps)
            if self.correlation is _exponential:
                # The root then does not depend on the parameters, and leaves the loop.
                return sigma**2 * jnp.exp(jnp.sqrt(squared) * (-1 / length))
            return sigma**2 * self.correlation(squared / length**2, **shape)
        pairs = itertools.combinations(range(len(steps)), 2) if angle is not None else ()
        for number, (i, j) in enumerate(pairs):
            cos, sin = jnp.cos(angle.reshape(-1)[number]), jnp.sin(angle.reshape(-1)[number])
            steps[i], steps[j] = cos * steps[i] + sin * steps[j], cos * steps[j] - sin * steps[i]
        squared = sum((step / length[axis]) ** 2 for axis, step in enumerate(steps))
        return sigma**2 * self.correlation(squared, **shape)


def _longer_first(length: Array, angle: Array, **_: Array) -> Params:
    swap = length[0] < length[1]
    turned = jnp.where(swap, angle + np.pi / 2, angle)
    return {
        "length": jnp.where(swap, length[::-1], length),
        "angle": np.pi / 2 - (np.pi / 2 - turned) % np.pi,
    }


def _model(correlation: Callable[..., Array], ndim: int, anisotropy: Any, spacing: Any) -> Model:
    ndim = as_integer(ndim, "ndim", 1)
    if anisotropy not in (None, "axes", "rotated") or (anisotropy == "rotated" and ndim == 1):
        raise ValueError(
            f"anisotropy must be None, 'axes' or (if ndim > 1) 'rotated', not {anisotropy!r}"
        )
    return Model(_family(correlation, anisotropy, per_axis_numbers(spacing, ndim, "spacing")))


@functools.cache
def _family(
    correlation: Callable[..., Array], anisotropy: str | None, spacing: tuple[float, ...]
) -> Family:
    ndim = len(spacing)
    typical = 4 * math.prod(spacing) ** (1 / ndim)
    ranges: dict[str, Interval] = {"length": Magnitude(typical, ndim if anisotropy else ())}
    if anisotropy == "rotated":
        ranges["angle"] = Real(math.comb(ndim, 2) if ndim > 2 else ())
    if correlation is _matern:
        ranges["nu"] = Magnitude(1.0, upper=50.0)
    options = f", anisotropy={anisotropy!r}" if anisotropy else ""
    if set(spacing) != {1}:
        options += f", spacing=({', '.join(f'{step:g}' for step in spacing)})"
    return Family(
        f"{correlation.__name__[1:]}({ndim}{options})",
        ndim,
        Layout((*ranges.items(), ("sigma", Positive()))),
        covariance_fn=_Covariance(correlation, spacing),
        scale="sigma",
        proven=True,
        isotropic=not anisotropy and len(set(spacing)) == 1,
        meanings=(("length", tuple(range(ndim))),) if anisotropy == "axes" else (),
        length=Length("length", spacing, anisotropy == "rotated"),
        canonical_fn=_longer_first if (anisotropy, ndim) == ("rotated", 2) else None,
    )
