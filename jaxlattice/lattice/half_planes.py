"""Lexicographic orders of the cells, and the lags that lie in their past."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from jaxlattice.lattice.options import Lag, as_integer, is_sequence

# The lags −lower to upper on each axis.
Box = tuple[tuple[int, int], ...]


class HalfPlane(NamedTuple):
    """The order that compares `axes` in turn, each rising or falling as its sign says."""

    axes: tuple[int, ...]
    signs: tuple[int, ...]

    def __str__(self) -> str:
        return "".join(f"{'+' if s > 0 else '-'}{a}" for a, s in zip(*self, strict=True))

    @classmethod
    def usual(cls, ndim: int) -> "HalfPlane":
        return cls(tuple(range(ndim)), (1,) * ndim)

    def mirrored(self) -> "HalfPlane":
        return HalfPlane(self.axes, tuple(-sign for sign in self.signs))

    def key(self, lag: Lag) -> Lag:
        return tuple(sign * lag[axis] for axis, sign in zip(*self, strict=True))

    def lags(self, box: Box) -> tuple[Lag, ...]:
        """Return the lags of the box that come after zero, in this order."""
        every = itertools.product(*(range(-lower, upper + 1) for lower, upper in box))
        return tuple(
            sorted((lag for lag in every if self.key(lag) > (0,) * len(box)), key=self.key)
        )

    def indicator(self, max_lag: Lag) -> np.ndarray:
        """Return, for an array centred on lag zero, whether each lag comes after zero."""
        lags = np.meshgrid(*(np.arange(-n, n + 1) for n in max_lag), indexing="ij", sparse=True)
        after: Any = False
        for axis, sign in reversed(list(zip(*self, strict=True))):
            after = (sign * lags[axis] > 0) | ((lags[axis] == 0) & after)
        return after

    def walk(self, cells: Any) -> Any:
        """Return the entries of an array in this order."""
        return cells.transpose(self.axes)[tuple(slice(None, None, s) for s in self.signs)].reshape(
            -1
        )


def take_half_plane(half_plane: str | None, ndim: int) -> HalfPlane:
    """Check a `half_plane=` argument."""
    if half_plane is None:
        return HalfPlane.usual(ndim)
    if isinstance(half_plane, str) and re.fullmatch(r"(\s*[+-]\d+)+\s*", half_plane):
        signs, axes = zip(*re.findall(r"([+-])(\d+)", half_plane), strict=True)
        taken = HalfPlane(tuple(map(int, axes)), tuple(int(f"{sign}1") for sign in signs))
        if sorted(taken.axes) == list(range(ndim)):
            return taken
    raise ValueError(
        f"half_plane must name each of the {ndim} axes once, slowest first, with its direction, "
        f"as in '{HalfPlane.usual(ndim)}'; it is {half_plane!r}"
    )


def take_order(order: Any, ndim: int) -> Box:
    """Check an `order=` argument: an integer, or for each axis an integer or (lower, upper)."""
    entries = order if is_sequence(order) else (order,) * ndim
    pairs = [tuple(entry) if is_sequence(entry) else (entry, entry) for entry in entries]
    if len(pairs) != ndim or any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            f"order must be one integer, or for each of the {ndim} axes an integer or a pair "
            f"(lower, upper); it is {order!r}"
        )
    return tuple((as_integer(lower, "order"), as_integer(upper, "order")) for lower, upper in pairs)


def require_lags(half_plane: HalfPlane, box: Box) -> tuple[Lag, ...]:
    """Return the lags of an order, which must have some."""
    if not (lags := half_plane.lags(box)):
        raise ValueError(f"this order has no lag in the half-plane '{half_plane}'; raise it")
    return lags
