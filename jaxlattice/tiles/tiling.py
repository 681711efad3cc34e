"""Cutting a lattice into tiles of one shape, and the jobs that are run on them."""

import abc
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxlattice.lattice.aliases import Numbers
from jaxlattice.lattice.boxes import Box
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.numerics.chunks import DaskArray


class Cut(NamedTuple):
    """A tile's own cells, and its `window`, which has a halo and may reach beyond the lattice."""

    core: Box
    window: Box


class Tiling(NamedTuple):
    """Cores of these `sides`, which cover a lattice, with halos `before` and `after` them."""

    shape: Shape
    sides: Shape
    before: Lag
    after: Lag

    @property
    def counts(self) -> Shape:
        """The number of tiles along each axis."""
        return tuple(-(-n // side) for n, side in zip(self.shape, self.sides, strict=True))

    def cuts(self) -> list[Cut]:
        corners = np.array(list(itertools.product(*map(range, self.counts)))) * self.sides
        return [
            Cut(
                Box(low, np.minimum(low + self.sides, self.shape)),
                Box(low - self.before, low + self.sides + self.after),
            )
            for low in corners
        ]


def choose_tiling(
    shape: Shape,
    cells: int,
    before: ArrayLike = 0,
    after: ArrayLike = 0,
    *,
    align: int = 1,
    grain: Shape | None = None,
) -> Tiling:
    """Return tiles of at most so many cells, unless their halos would then outweigh them.

    An axis that is not cut gets no halo. Along any other, sides and halos are multiples of `align`.
    `grain` is the shape in which the data are stored, and the tiles lean towards it.
    """
    aligned = lambda lengths: -(-np.broadcast_to(lengths, len(shape)) // align) * align
    halos = np.array([aligned(before), aligned(after)])
    least = np.maximum(halos.max(0), align)
    unit = np.maximum(4 * least, grain or 1)
    sides, counts = np.array(shape), np.ones(len(shape), int)
    while math.prod(sides.tolist()) > cells:
        halved = aligned(-(-np.array(shape) // (2 * counts)))
        pays = (halved >= least) & (halved < sides) & (halved + halos.sum(0) < shape)
        if not pays.any():
            break
        axis = np.argmax(np.where(pays, sides / unit, 0))
        sides[axis], counts[axis] = halved[axis], 2 * counts[axis]
    return Tiling(shape, *map(tuple, np.vstack([sides, halos * (counts > 1)]).tolist()))


class Later(NamedTuple):
    """A value that is cheaper to `make` once where it is needed than to send there."""

    make: Callable[[], object]


class Job(NamedTuple):
    """For each cut, `work(cut, parts, *shared)`, where the parts are the arrays in its window.

    A part stops at the lattice's edge. `work` must not change its arguments, and may be run twice.
    What is `shared` is sent once to each worker.
    """

    title: str
    work: Callable[..., Any]
    arrays: Sequence[DaskArray]
    cuts: Sequence[Cut]
    shared: Sequence[object] = ()


T = TypeVar("T")


def add(first: T, second: T) -> T:
    return jax.tree.map(lambda this, that: this + that, first, second)


class Runner(abc.ABC):
    """No result depends on the order in which the tiles finish."""

    @abc.abstractmethod
    def chunked(self, array: Numbers) -> DaskArray:
        """Return any array as a chunked one."""

    @abc.abstractmethod
    def collect(self, job: Job) -> list[Any]:
        """Return the result of each tile."""

    @abc.abstractmethod
    def reduce(self, job: Job, merge: Callable[[Any, Any], Any] = add) -> Any:
        """Return the tiles' results, merged in their order."""

    @abc.abstractmethod
    def reduce_and_collect(
        self, job: Job, merge: Callable[[Any, Any], Any]
    ) -> tuple[Any, list[Any]]:
        """For work that gives a pair, merge the first entries and list the second."""

    @abc.abstractmethod
    def lazily(
        self, job: Job, tiling: Tiling, dtype: DTypeLike, layers: int | None = None
    ) -> DaskArray:
        """Return the array whose chunks are the results, which may be stacks of `layers`."""

    @abc.abstractmethod
    def keep(self, flags: DaskArray) -> DaskArray:
        """Compute a chunked array of booleans, and return it as one that is cheap to read."""
