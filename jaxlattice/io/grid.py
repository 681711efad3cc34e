"""Values on a lattice together with their coordinates."""

import dataclasses
import math
import unicodedata
from typing import Any

import numpy as np

from jaxlattice.lattice.options import Shape, format_shape

MAX_CELLS = 2**28


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Grid:
    """What `read_grid` and `grid_points` return. It goes wherever a field does.

    Attributes:
        values: the field, with NaN in the missing cells.
        axes: the name of each axis.
        coordinates: for each axis, the coordinates of the cells' centres, rising or falling.
        spacing: for each axis, the distance between cells, which is positive.
        name: the name of the values.
        counts: for `grid_points`, the number of points in each cell; else None.
    """

    values: np.ndarray
    axes: tuple[str, ...]
    coordinates: tuple[np.ndarray, ...]
    spacing: tuple[float, ...]
    name: str = "value"
    counts: np.ndarray | None = None

    def __repr__(self) -> str:
        missing = int(np.isnan(self.values).sum())
        lattice = f"{format_shape(self.shape)} ({', '.join(self.axes)})"
        return f"Grid({self.name} on {lattice}, {missing} missing)"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def ndim(self) -> int:
        return self.values.ndim


def require_size(shape: Shape, advice: str = "") -> None:
    """Refuse a lattice that is too large, before it is allocated."""
    if (cells := math.prod(map(int, shape))) > MAX_CELLS:
        raise ValueError(
            f"a lattice of {format_shape(shape)} has {cells:,} cells, and the limit is "
            f"{MAX_CELLS:,}{advice}"
        )


def choose_name(wanted: str, names: list[str], kind: str) -> int:
    """Return the place of a name: spelled exactly, or else in any letter case."""
    for form in str, lambda name: unicodedata.normalize("NFKC", name).strip().casefold():
        matches = [i for i, name in enumerate(names) if form(name) == form(wanted)]
        if len(matches) > 1:
            raise ValueError(f"there are {len(matches)} {kind}s named {wanted!r}; rename one")
        if matches:
            return matches[0]
    raise ValueError(f"there is no {kind} {wanted!r}; there are {', '.join(names)}")
