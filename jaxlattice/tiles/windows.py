"""The tasks that cut a tile's window out of a Dask array, however that is chunked."""

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np
from dask.task_spec import Alias, GraphNode, Task, TaskRef

from jaxlattice.lattice.boxes import Box
from jaxlattice.numerics.chunks import DaskArray

Key = Hashable
Graph = dict[Key, GraphNode]

# Chunks are read again for each window, unless that reads the data this many times over.
_MOST_READS = 16
# The pieces that one task reads by itself.
_MOST_PIECES = 128


class Windows:
    """Adds to a `graph` the tasks for some boxes of an array.

    A chunk that several windows share would stay in memory until the last of them is done, and the
    number of such chunks grows with the field. So each window has its own copy of a chunk's task.
    """

    def __init__(self, array: DaskArray, boxes: Sequence[Box], graph: Graph, name: str) -> None:
        self.array, self.graph, self.name = array, graph, name
        self.edges = [np.cumsum([0, *chunks]) for chunks in array.chunks]
        graph.update(array.__dask_optimize__(array.__dask_graph__(), array.__dask_keys__()))
        touched = (
            math.prod(sum(n for *_, n in along) for along in self._spans(box)) for box in boxes
        )
        self.reads_again = sum(touched) <= _MOST_READS * array.size

    def _spans(self, box: Box) -> list[list[tuple[int, slice, int]]]:
        """Return for each axis the chunks in a box, each as its number, a slice and its side."""
        found = []
        for edges, low, high in zip(self.edges, *box, strict=True):
            first, last = np.searchsorted(edges, [low, high - 1], "right") - 1
            chunks = zip(
                itertools.count(first), edges[first : last + 1], np.diff(edges[first : last + 2])
            )
            found.append(
                [
                    (int(k), slice(int(max(low - start, 0)), int(min(high - start, n))), int(n))
                    for k, start, n in chunks
                    if n
                ]
            )
        return found

    def _chunk(self, index: Sequence[int]) -> Task | TaskRef:
        key = (self.array.name, *index)
        task = self.graph.get(key)
        while isinstance(task, Alias) and task.target != task.key:
            task = self.graph.get(task.target)
        return task if self.reads_again and isinstance(task, Task) else TaskRef(key)

    def task(self, box: Box, number: int) -> Task:
        """Return the task, with no key, whose result is the array in this box."""
        spans, pieces = self._spans(box), []
        is_apart = not self.reads_again or math.prod(map(len, spans)) > _MOST_PIECES
        for count, along in enumerate(itertools.product(*spans)):
            index, slices, sides = zip(*along, strict=True)
            key = (self.name, number, count) if is_apart else None
            piece = Task(key, _piece, self._chunk(index), slices, sides)
            if is_apart:
                self.graph[key] = piece
            pieces.append(TaskRef(key) if is_apart else piece)
        return Task(None, _join, tuple(map(len, spans)), *pieces)


def _piece(chunk: np.ndarray, slices: tuple[slice, ...], sides: tuple[int, ...]) -> np.ndarray:
    chunk = np.asanyarray(chunk)
    if chunk.shape != sides:
        raise ValueError(f"a chunk has shape {chunk.shape}, and its Dask array promises {sides}")
    piece = chunk[slices]
    # A view would keep its whole chunk alive.
    return piece if piece.shape == sides and chunk.base is None else piece.copy()


def _join(counts: tuple[int, ...], *pieces: np.ndarray) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0]
    nested = np.empty(len(pieces), object)
    for number, piece in enumerate(pieces):
        nested[number] = piece
    block = lambda fn: np.block(np.frompyfunc(fn, 1, 1)(nested).reshape(counts).tolist())
    values = block(np.ma.getdata)
    is_masked = any(map(np.ma.isMaskedArray, pieces))
    return np.ma.masked_array(values, block(np.ma.getmaskarray)) if is_masked else values
