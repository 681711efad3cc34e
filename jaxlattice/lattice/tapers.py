"""Data tapers."""

import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.labels.alignment import align
from jaxlattice.labels.labelled import Placed
from jaxlattice.lattice.aliases import AnyArray, TaperLike
from jaxlattice.lattice.options import Shape, as_number
from jaxlattice.lattice.status import Status, failed_if
from jaxlattice.numerics.arrays import as_real_array, without_surplus
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.numerics.tracing import is_traced

# A taper is the product of arrays that broadcast to the field's shape; no arrays, no taper.
Taper = tuple[Any, ...]

_FRACTIONS = {"cosine": 1.0, "tukey": 0.2}
_CHOICES = "None, 'cosine', 'tukey', ('tukey', fraction) or an array of the field's shape"


def tukey_window(side: int, fraction: float, cells: np.ndarray | None = None) -> np.ndarray:
    """Return a window whose two cosine ramps together cover `fraction` of the axis, or its `cells`.

    It is sampled at cell centres, so it is symmetric and no cell gets zero weight.
    """
    position = ((np.arange(side) if cells is None else cells) + 0.5) / side
    ramp = np.minimum(2 * np.minimum(position, 1 - position) / fraction, 1)
    return np.sin(np.pi / 2 * ramp) ** 2


def take_taper(taper: TaperLike | None, shape: Shape, labels: Placed | None = None) -> Taper:
    """Check a `taper=` argument and return its factors."""
    if taper is None:
        return ()
    if isinstance(taper, str) or (isinstance(taper, tuple) and taper and isinstance(taper[0], str)):
        windows = [tukey_window(side, _fraction(taper)).astype(working_dtype()) for side in shape]
        return tuple(np.meshgrid(*windows, indexing="ij", sparse=True))
    window = as_real_array(align(taper, labels, "taper"), "taper")
    if (window := without_surplus(window, len(shape))).shape != shape:
        raise ValueError(f"taper has shape {window.shape}, not {shape}; it must be {_CHOICES}")
    if not is_traced(window):
        window = np.asarray(window)
        if not _usable(np, window):
            raise ValueError(Status.INVALID_WEIGHTS.message)
    return ((window / window.max()).astype(working_dtype()),)


def _fraction(taper: str | tuple[Any, ...]) -> float:
    if isinstance(taper, str) and taper in _FRACTIONS:
        return _FRACTIONS[taper]
    if len(taper) == 2 and taper[0] == "tukey":
        return 1.0 if taper[1] == 1 else as_number(taper[1], "the tapered fraction", 0, 1)
    raise ValueError(f"unknown taper {taper!r}; it must be {_CHOICES}")


def _usable(xp: ModuleType, window: AnyArray) -> AnyArray:
    return xp.all(xp.isfinite(window) & (window >= 0)) & xp.any(window > 0)


def taper_status(taper: Taper) -> Array:
    """Return whether the weights are usable, for tapers that were traced."""
    usable = jnp.all(jnp.array([_usable(jnp, factor) for factor in taper], bool))
    return failed_if(~usable, Status.INVALID_WEIGHTS)


def apply_taper(values: Array, taper: Taper) -> Array:
    """Return `values` times the taper, scaled so that its mean square is one."""
    for factor in taper:
        values = values * (factor * jax.lax.rsqrt(jnp.mean(factor**2)))
    return values


def variance_inflation(taper: Taper) -> Array | float:
    """Return n Σh⁴ / (Σh²)², by which a taper h raises variances (Dahlhaus & Künsch 1987)."""
    return math.prod(jnp.mean(factor**4) / jnp.mean(factor**2) ** 2 for factor in taper)
