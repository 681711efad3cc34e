"""Handing a graph to the user's Dask client, or else to Dask's threads."""

import collections
import contextlib
import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import dask.array
import dask.callbacks
import dask.threaded
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import Task, TaskRef

from jaxlattice.numerics.alerts import on_dask_worker
from jaxlattice.numerics.chunks import DaskArray
from jaxlattice.numerics.progress import tile_progress
from jaxlattice.tiles.windows import Graph, Key


def new_name(title: str) -> str:
    return f"{'-'.join(title.split())}-{uuid.uuid4().hex}"


def run(
    graph: Graph,
    keys: Sequence[Key],
    take: Callable[[Key, Any], object],
    watched: Sequence[Key],
    title: str,
) -> None:
    """Call `take(key, result)` as each is ready. The progress is that of the `watched` tasks."""
    name = new_name("done")
    marks = {(name, k): Task((name, k), _nothing, TaskRef(key)) for k, key in enumerate(watched)}
    with tile_progress(title, len(marks)) as count:
        sort_out = lambda key, result: count() if key in marks else take(key, result)
        _consume(graph | marks, [*marks, *keys], sort_out)


def stream(
    arrays: Sequence[DaskArray],
    write: Callable[[int, tuple[slice, ...], np.ndarray], None],
    title: str,
) -> None:
    """Call `write(number of the array, slices, values)` in this thread, for every chunk.

    The arrays are computed together, so work that they share is done once.
    """
    # `dask.optimize` would fuse the shared work into each array's own tasks.
    merged = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
    graph = dict(arrays[0].__dask_optimize__(merged, [array.__dask_keys__() for array in arrays]))
    places: dict[Any, tuple[int, tuple[slice, ...]]] = {}
    name = new_name(title)
    for number, array in enumerate(arrays):
        slices = dask.array.core.slices_from_chunks(array.chunks)
        for index, region in zip(np.ndindex(*array.numblocks), slices, strict=True):
            key = (name, *index, number)
            graph[key] = Task(key, np.asarray, TaskRef((array.name, *index)))
            places[key] = number, region
    with tile_progress(title, len(places)) as count:

        def take(key: Key, values: np.ndarray) -> None:
            write(*places[key], values)
            count()

        _consume(graph, sorted(places), take, per_thread=2 * len(arrays))


def _nothing(result: object) -> None:
    pass


def _consume(
    graph: Graph,
    keys: Sequence[Key],
    take: Callable[[Key, Any], object],
    per_thread: int | None = None,
) -> None:
    """Pass each key and its result to `take` as it is ready, after which Dask may drop it.

    Dask's threads wait for `take`. A cluster does not, so if the results are large it is asked for
    only `per_thread` of them at a time, for each thread that it has.
    """
    get = dask.base.get_scheduler() or dask.threaded.get
    if hasattr(client := getattr(get, "__self__", None), "cancel"):
        with _leaving_the_pool():
            _consume_from_client(client, graph, keys, take, per_thread)
        return
    waiting, name = set(keys), new_name("taken")

    def after_task(key: Key, result: object, *_: object) -> None:
        if key in waiting:
            waiting.remove(key)
            take(key, result)

    ends = {(name, k): Task((name, k), _nothing, TaskRef(key)) for k, key in enumerate(keys)}
    callbacks = [(None, None, None, after_task, None), *dask.callbacks.Callback.active]
    get(graph | ends, list(ends), callbacks=callbacks, optimize_graph=False)
    if waiting:
        raise ValueError("this Dask scheduler takes no callbacks; use one of Dask's own")


@contextlib.contextmanager
def _leaving_the_pool() -> Iterator[None]:
    """Inside a task, free the worker's thread for the tasks that this one will wait for."""
    import distributed

    with distributed.worker_client() if on_dask_worker() else contextlib.nullcontext():
        yield


def _consume_from_client(
    client: Any,
    graph: Graph,
    keys: Sequence[Key],
    take: Callable[[Key, Any], object],
    per_thread: int | None,
) -> None:
    import distributed

    sender = _Sender(client, graph, keys)
    ready = distributed.as_completed(loop=client.loop)
    batch_size = 0
    try:
        for _ in keys:
            # The next batch runs while this one is taken.
            if sender.unsent and len(sender.running) <= batch_size:
                threads = max(sum(client.nthreads().values()), 1)
                batch_size = len(keys) if per_thread is None else per_thread * threads
                ready.update(sender.send(batch_size))
            future = next(ready)
            take(future.key, future.result())
            sender.release(future.key)
    finally:
        sender.cancel()


class _Sender:
    """Sends a graph to a cluster in parts. A task that later parts need too is run once."""

    def __init__(self, client: Any, graph: Graph, keys: Sequence[Key]) -> None:
        self.client, self.unsent = client, list(keys)
        self.graph, self.needs = cull(graph, list(keys))
        self.unsent_readers = collections.Counter(itertools.chain(*self.needs.values()))
        # The futures that later parts will read.
        self.kept: dict[Key, Any] = {}
        # The future of each key that was asked for, and those that its part reads.
        self.running: dict[Key, tuple[Any, list[Any]]] = {}

    def send(self, count: int) -> list[Any]:
        """Start the tasks that the next keys need, and return those keys' futures."""
        keys, self.unsent = self.unsent[:count], self.unsent[count:]
        part, waiting = {}, list(keys)
        while waiting:
            if (key := waiting.pop()) in part:
                continue
            part[key] = self.kept[key] if key in self.kept else self.graph[key]
            if key not in self.kept:
                waiting += self.needs[key]
                self.unsent_readers.subtract(self.needs[key])
        inputs = [self.kept.pop(key) for key in part if key in self.kept]
        later = [key for key in part if self.unsent_readers[key]]
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            futures, kept = self.client.get(part, [keys, later], sync=False)
        self.kept.update(zip(later, kept, strict=True))
        self.running.update((future.key, (future, inputs)) for future in futures)
        return futures

    def release(self, key: Key) -> None:
        self.running.pop(key)[0].release()

    def cancel(self) -> None:
        # What is kept may be a user's persisted chunk, so it is only let go.
        self.client.cancel([future for future, _ in self.running.values()])
        self.running.clear()
        self.kept.clear()
