"""A pass over the tiles, and what can run it. Only the runner itself has to import Dask."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from numpy.typing import DTypeLike

from jaxlattice.lattice.aliases import Numbers
from jaxlattice.numerics.chunks import DaskArray
from jaxlattice.tiles.tiling import Cut, Tiling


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
