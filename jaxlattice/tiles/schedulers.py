"""Handing a graph to the user's Dask client, or else to Dask's threads."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array
import dask.callbacks
import dask.threaded
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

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

        _consume(graph, sorted(places), take)


def _nothing(result: object) -> None:
    pass


def _consume(graph: Graph, keys: Sequence[Key], take: Callable[[Key, Any], object]) -> None:
    """Pass each key and its result to `take` as it is ready, after which Dask may drop it."""
    get = dask.base.get_scheduler() or dask.threaded.get
    if hasattr(client := getattr(get, "__self__", None), "cancel"):
        _consume_from_client(client, graph, keys, take)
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


def _consume_from_client(
    client: Any, graph: Graph, keys: Sequence[Key], take: Callable[[Key, Any], object]
) -> None:
    import distributed

    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
        futures = dict(zip(keys, client.get(graph, keys, sync=False), strict=True))
    try:
        for future in distributed.as_completed(futures.values(), loop=client.loop):
            take(future.key, future.result())
            futures.pop(future.key).release()
    finally:
        client.cancel(list(futures.values()))
