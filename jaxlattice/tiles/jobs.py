"""What the methods ask of whatever runs their tiles. The folder `tiles` answers with Dask."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxlattice.tiles.tiling import Cut, Tiling


class Later(NamedTuple):
    """A value that is cheaper to `make` once where it is needed than to send there."""

    make: Callable[[], Any]


class Job(NamedTuple):
    """For each cut, `work(cut, parts, *shared)`, where the parts are the arrays in its window.

    A part stops at the lattice's edge. `work` must not change its arguments, and may be run twice.
    What is `shared` is sent once to each worker.
    """

    title: str
    work: Callable[..., Any]
    arrays: Sequence[Any]
    cuts: Sequence[Cut]
    shared: Sequence[Any] = ()


def add(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda this, that: this + that, first, second)


class Runner(abc.ABC):
    """No result depends on the order in which the tiles finish."""

    @abc.abstractmethod
    def chunked(self, array: Any) -> Any:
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
    def lazily(self, job: Job, tiling: Tiling, dtype: Any, layers: int | None = None) -> Any:
        """Return the array whose chunks are the results, which may be stacks of `layers`."""

    @abc.abstractmethod
    def keep(self, flags: Any) -> Any:
        """Compute a chunked array of booleans, and return it as one that is cheap to read."""
