"""Jobs as Dask graphs."""

import contextlib
import functools
import operator
import os
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import jax
import numpy as np
from dask.optimization import cull
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from jaxlattice.lattice.aliases import Numbers
from jaxlattice.lattice.options import Shape
from jaxlattice.numerics.alerts import on_dask_worker
from jaxlattice.numerics.chunks import DaskArray, bare_chunks, is_chunked, tile_cells
from jaxlattice.tiles.schedulers import new_name, run
from jaxlattice.tiles.tiling import Cut, Job, Later, Runner, Tiling, add, choose_tiling
from jaxlattice.tiles.windows import Graph, Key, Windows

_LEVELS_ON_WORKERS = 3
_MEMORY_SETTINGS = "PREALLOCATE", "MEM_FRACTION", "ALLOCATOR"


class DaskRunner(Runner):
    def chunked(self, array: Numbers) -> DaskArray:
        if is_chunked(array):
            return bare_chunks(array)
        array = np.asanyarray(array)
        if not array.size or not array.ndim:
            return da.from_array(array)
        # What was repeated along an axis is not copied out.
        repeats = np.array(array.strides) == 0
        once = array[tuple(slice(1 if repeated else None) for repeated in repeats)]
        sides = choose_tiling(array.shape, tile_cells(4)).sides
        chunked = da.from_array(once, tuple(map(min, sides, once.shape)), name=False, asarray=False)
        return da.broadcast_to(chunked, array.shape, sides) if repeats.any() else chunked

    def collect(self, job: Job) -> list[Any]:
        graph, keys = _tasks(job)
        results: dict[Key, object] = {}
        run(graph, keys, results.__setitem__, keys, job.title)
        return [results[key] for key in keys]

    def reduce(self, job: Job, merge: Callable[[Any, Any], Any] = add) -> Any:
        graph, keys = _tasks(job)
        total = _Total(graph, keys, merge)
        run(graph, total.keys, total.take, keys, job.title)
        return total.value

    def reduce_and_collect(
        self, job: Job, merge: Callable[[Any, Any], Any]
    ) -> tuple[Any, list[Any]]:
        graph, keys = _tasks(job)
        name = new_name("entry")
        firsts, seconds = ([(name, k, entry) for k in range(len(keys))] for entry in (0, 1))
        for key in *firsts, *seconds:
            graph[key] = Task(key, operator.getitem, TaskRef(keys[key[1]]), key[2])
        total, rest = _Total(graph, firsts, merge), dict.fromkeys(seconds)
        take = lambda key, result: (rest.__setitem__ if key in rest else total.take)(key, result)
        run(graph, [*total.keys, *seconds], take, keys, job.title)
        return total.value, list(rest.values())

    def lazily(
        self, job: Job, tiling: Tiling, dtype: DTypeLike, layers: int | None = None
    ) -> DaskArray:
        chunks = da.core.normalize_chunks(tiling.sides, tiling.shape)
        chunks, name = chunks if layers is None else ((layers,), *chunks), new_name(job.title)
        keys = [(name, *index) for index in np.ndindex(*map(len, chunks))]
        return da.Array(cull(_tasks(job, keys)[0], keys)[0], name, chunks, dtype)

    def keep(self, flags: DaskArray) -> DaskArray:
        if flags.name.startswith("kept-"):
            return flags
        tiling = choose_tiling(flags.shape, tile_cells(), grain=flags.chunksize)
        cuts = tiling.cuts()
        packed = self.collect(Job("choosing gaps", _pack, [flags], cuts))
        name = new_name("kept")
        keys = [(name, *index) for index in np.ndindex(*tiling.counts)]
        graph = {
            key: Task(key, _unpack, bits, cut.core.shape)
            for key, bits, cut in zip(keys, packed, cuts, strict=True)
        }
        return da.Array(graph, name, da.core.normalize_chunks(tiling.sides, tiling.shape), bool)


def _tasks(job: Job, keys: Sequence[Key] | None = None) -> tuple[Graph, Sequence[Key]]:
    """Return a graph with a task for each tile, and the keys of those."""
    graph: Graph = {}
    name, shared = new_name(job.title), []
    for value in job.shared:
        key: Key = new_name("shared")
        is_later = isinstance(value, Later)
        graph[key] = Task(key, _make, _Held(value)) if is_later else DataNode(key, _Held(value))
        shared.append(TaskRef(key))
    boxes = lambda array: [cut.window.widened(0, array.shape) for cut in job.cuts]
    readers = [Windows(array, boxes(array), graph, new_name("piece")) for array in job.arrays]
    keys = keys or [(name, number) for number in range(len(job.cuts))]
    for number, (key, cut) in enumerate(zip(keys, job.cuts, strict=True)):
        parts = [
            reader.task(cut.window.widened(0, reader.array.shape), number) for reader in readers
        ]
        graph[key] = Task(key, _work, _Held(job.work), _Held(cut), List(*parts), *shared)
    return graph, keys


class _Held:
    """A value that Dask must not look into, as it would into a tuple."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _work(work: _Held, cut: _Held, parts: list[np.ndarray], *shared: object) -> object:
    values = (value.value if isinstance(value, _Held) else value for value in shared)
    with _sparing_the_card():
        return work.value(cut.value, parts, *values)


def _make(later: _Held) -> object:
    with _sparing_the_card():
        return later.value.make()


def _sparing_the_card() -> contextlib.AbstractContextManager[object]:
    """Keep a cluster's worker on its CPU, unless it has been told how much of a GPU to take.

    By default each process that touches a GPU takes three quarters of its memory.
    """
    is_told = any(f"XLA_PYTHON_CLIENT_{name}" in os.environ for name in _MEMORY_SETTINGS)
    has_cpu = "cpu" in (jax.config.values["jax_platforms"] or "cpu")
    is_spared = on_dask_worker() and has_cpu and not is_told
    return jax.default_device("cpu") if is_spared else contextlib.nullcontext()


class _Total:
    """A tree of merges in pairs, whose lowest levels the workers do, and the rest this process.

    If the workers did all, their partial sums would grow with the field.
    """

    def __init__(self, graph: Graph, keys: Sequence[Key], merge: Callable[[Any, Any], Any]) -> None:
        for _ in range(_LEVELS_ON_WORKERS):
            name = new_name("merge")
            pairs = [keys[first : first + 2] for first in range(0, len(keys), 2)]
            keys = [(name, number) for number in range(len(pairs))]
            for key, pair in zip(keys, pairs, strict=True):
                graph[key] = Task(key, functools.reduce, merge, List(*map(TaskRef, pair)))
        self.keys, self.merge = keys, merge
        self.waiting: dict[tuple[int, int], Any] = {}

    def take(self, key: Any, result: Any) -> None:
        number, count = key[1], len(self.keys)
        while count > 1:
            if (count, number ^ 1) in self.waiting:
                other = self.waiting.pop((count, number ^ 1))
                result = self.merge(other, result) if number % 2 else self.merge(result, other)
            elif number ^ 1 < count:
                break
            number, count = number // 2, (count + 1) // 2
        self.waiting[count, number] = result

    @property
    def value(self) -> Any:
        return self.waiting[1, 0]


def _pack(cut: Cut, parts: list[np.ndarray]) -> bytes:
    return zlib.compress(np.packbits(parts[0]).tobytes(), 1)


def _unpack(packed: bytes, shape: Shape) -> np.ndarray:
    bits = np.frombuffer(zlib.decompress(packed), np.uint8)
    return np.unpackbits(bits, count=np.prod(shape)).view(bool).reshape(shape)
