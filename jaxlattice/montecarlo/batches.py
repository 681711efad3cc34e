"""`replicate`: running batches, in a compiled loop or from the host."""

import collections
import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxlattice.lattice.options import as_flag, as_integer
from jaxlattice.montecarlo.checkpoint import Checkpoint, kriges_densely
from jaxlattice.montecarlo.invariants import in_stages
from jaxlattice.montecarlo.program import (
    Program,
    batch_in_rounds,
    calls_lapack,
    is_key,
    run_batch,
    take_mesh,
    trace,
)
from jaxlattice.numerics.memory import keep_freed_memory
from jaxlattice.numerics.tracing import in_plain_call
from jaxlattice.prediction import dense
from jaxlattice.simulation.innovations import take_key

Result = TypeVar("Result")

_SECONDS_BEFORE_PROGRESS = 2.0
# A batch of small fields takes a few milliseconds on a CPU, and handing it over adds a tenth. So
# the host hands over many rounds at once, each small enough for a core's own cache.
_ROUNDS, _SHRINKING, _FEWEST_LANES = 16, 4, 8


def replicate(
    key: Array,
    fn: Callable[[Array], Result],
    replications: int,
    *,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Return `fn(jax.random.fold_in(key, i))` for each replication i, stacked on a leading axis.

    `fn` is a JAX function from a key to any pytree of arrays. It is compiled, and run in batches.

    Args:
        batch_size: the replications that run at once on one device. The default bounds memory.
        progress: whether to show a progress bar; by default, once a run has taken two seconds.
        mesh: the devices to share the replications between; by default those of `jax.set_mesh`,
            or else all, on every host.
        checkpoint: a folder in which results are saved as they come. The same call then resumes
            an interrupted run, or extends a finished one to more replications. A checkpoint of
            anything else is refused and left as it is.

    >>> import jax
    >>> replicate(jax.random.key(0), lambda key: jax.random.normal(key, (3,)), 1000).shape
    (1000, 3)
    """
    options = batch_size, progress, mesh, checkpoint
    return run_replications(key, fn, replications, *options, design={}, notes={})[0]


def run_replications(
    key: Array,
    fn: Callable[[Array], Any],
    replications: int,
    batch_size: int | None,
    progress: bool | None,
    mesh: Mesh | None,
    checkpoint: str | os.PathLike[str] | None,
    design: dict[str, Any],
    notes: dict[str, str],
) -> tuple[Any, str | None]:
    """Return the results, and the checkpoint's notice if it has one.

    `design` and `notes` describe the study to a checkpoint.
    """
    key, count = take_key(key), as_integer(replications, "replications", 1)
    if not callable(fn):
        raise TypeError(f"fn must be a function of a random key, not {type(fn).__name__}")
    if count > 2**31:
        raise ValueError(f"replications must be at most 2**31, not {count}")
    if progress is not None:
        as_flag(progress, "progress")
    mesh = take_mesh(mesh)
    notice = None
    if not in_plain_call():
        if checkpoint is not None:
            raise ValueError(
                "checkpoint= writes files, so it cannot be used under jit, vmap or grad"
            )
        program, arrays, result = trace(fn, key)
        size = _batch_size(program, batch_size, count, mesh)
        leaves = _loop_in_trace(program, mesh, key, arrays, count, size)
    else:
        # The batches have a mesh of their own, on the same devices as one that is set.
        with jax.set_mesh(None):
            with dense.allowed(checkpoint is None or kriges_densely(checkpoint)):
                program, arrays, result = trace(fn, key)
            lanes = _lanes(program) if batch_size is None else None
            size = _batch_size(program, lanes * _ROUNDS if lanes else batch_size, count, mesh)
            runner = HostRunner(program, mesh, key, arrays, size, lanes)
            store = (
                None if checkpoint is None else Checkpoint(checkpoint, key, result, design, notes)
            )
            leaves = _loop_on_host(runner, count, progress, store)
        if notice := store.notice if store else None:
            warnings.warn(f"in {checkpoint}, {notice}", RuntimeWarning, stacklevel=3)
    shapes, structure = jax.tree.flatten(result)
    return jax.tree.unflatten(structure, map(_restore, leaves, shapes)), notice


def _restore(leaf: Any, shape: Any) -> Array:
    if is_key(shape):
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(jnp.empty((), shape.dtype)))
    return jnp.asarray(leaf)


def _batch_size(program: Program, requested: int | None, count: int, mesh: Mesh | None) -> int:
    """Return the size of a batch over all devices."""
    devices = 1 if mesh is None else mesh.size
    if requested is None:
        requested = program.batch_size(jax.default_backend())
    # Rounding up to a power of two lets studies of similar sizes share compiled code.
    enough = 1 << (-(-count // devices) - 1).bit_length()
    return devices * min(as_integer(requested, "batch_size", 1), enough)


def _lanes(program: Program) -> int | None:
    """Return the replications in a round, if a batch should have rounds."""
    lanes = program.batch_size("cpu") // _SHRINKING
    return lanes if jax.default_backend() == "cpu" and lanes >= _FEWEST_LANES else None


def _numbers(start: int, stop: int, count: int) -> np.ndarray:
    """Pad with copies of the last replication, so that every batch has one shape."""
    return np.minimum(np.arange(start, stop), count - 1).astype(np.uint32)


def _loop_in_trace(
    program: Program, mesh: Mesh | None, key: Array, arrays: list[Any], count: int, size: int
) -> list[Any]:
    numbers = _numbers(0, -(-count // size) * size, count).reshape(-1, size)
    # Reverse mode recomputes each batch, so it stores no fields.
    batch = jax.checkpoint(lambda numbers: run_batch(program, mesh, key, arrays, numbers))
    return [leaf.reshape(numbers.size, *leaf.shape[2:])[:count] for leaf in lax.map(batch, numbers)]


class HostRunner:
    """A compiled batch, with its inputs on the devices."""

    def __init__(
        self,
        program: Program,
        mesh: Mesh | None,
        key: Array,
        arrays: list[Any],
        size: int,
        lanes: int | None,
    ) -> None:
        self.size, self.mesh = size, mesh
        prepare, each = in_stages(program)
        self.inputs = jax.tree.map(self._place, (key, prepare(arrays)))
        numbers = self._place(_numbers(0, size, size))
        batch = batch_in_rounds() if lanes else run_batch
        self.compiled = batch.lower(each, mesh, *self.inputs, numbers, lanes).compile()
        if jax.default_backend() == "cpu":
            keep_freed_memory()
        # XLA runs most of a small batch on one core, so each core gets two of its own.
        on_cpu = mesh is None and jax.default_backend() == "cpu"
        # LAPACK is the exception: its batches wait for XLA's threads, and two can deadlock.
        self.workers = 2 * _cores() if on_cpu and not calls_lapack(program.jaxpr) else 1

    def _place(self, array: Any) -> Array:
        if self.mesh is None:
            return jnp.asarray(array)
        if is_key(array):
            data = self._place(jax.random.key_data(array))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(array))
        host, everywhere = np.asarray(array), NamedSharding(self.mesh, PartitionSpec())
        return jax.make_array_from_callback(host.shape, everywhere, lambda index: host[index])

    def empty(self, count: int) -> list[np.ndarray]:
        return [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in self.compiled.out_info]

    def results(self, numbers: np.ndarray) -> list[np.ndarray]:
        """Return the results of these replications, each run in the lane that it always has."""
        parts = []
        for start in np.unique(numbers - numbers % self.size).tolist():
            lanes = numbers[(numbers >= start) & (numbers < start + self.size)] - start
            ((_, _, results),) = self.batches(start, start + int(lanes[-1]) + 1)
            parts.append([leaf[lanes] for leaf in results])
        return [np.concatenate(leaf) for leaf in zip(*parts, strict=True)]

    def batches(self, first: int, count: int) -> Iterator[tuple[int, int, list[np.ndarray]]]:
        """Yield the start, stop and results of each batch, in order."""

        def run(numbers: Array) -> list[np.ndarray]:
            return [np.asarray(leaf) for leaf in self.compiled(*self.inputs, numbers)]

        def finish() -> tuple[int, int, list[np.ndarray]]:
            start, future = waiting.popleft()
            stop = min(start + self.size, count)
            return start, stop, [leaf[: stop - start] for leaf in future.result()]

        waiting: collections.deque[tuple[int, Future[list[np.ndarray]]]] = collections.deque()
        pool = ThreadPoolExecutor(self.workers)
        try:
            for start in range(first, count, self.size):
                numbers: Any = _numbers(start, start + self.size, count)
                # On one device the call itself places them, which is quicker.
                numbers = numbers if self.mesh is None else self._place(numbers)
                waiting.append((start, pool.submit(run, numbers)))
                if len(waiting) > 2 * self.workers:
                    yield finish()
            while waiting:
                yield finish()
        finally:
            pool.shutdown(cancel_futures=True)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 16)


def _loop_on_host(
    runner: HostRunner, count: int, progress: bool | None, store: Checkpoint | None
) -> list[Any]:
    leaves = runner.empty(count)
    done = 0 if store is None else store.resume(leaves, runner.results)
    # Starting on a whole batch puts each replication in the lane that it would have had.
    first = count if done == count else done - done % runner.size
    try:
        with _progress_bar(count, progress) as show:
            for start, stop, results in runner.batches(first, count):
                for leaf, result in zip(leaves, results, strict=True):
                    leaf[done:stop] = result[done - start :]
                done = stop
                if store is not None and store.is_due():
                    store.save(leaves, done)
                show(done)
    except KeyboardInterrupt:
        if store is not None:
            store.save(leaves, done)
        raise
    if store is not None:
        store.save(leaves, done)
    return leaves


@contextlib.contextmanager
def _progress_bar(total: int, progress: bool | None) -> Iterator[Callable[[int], None]]:
    bar = None
    due = time.monotonic() + (0 if progress else _SECONDS_BEFORE_PROGRESS)
    wanted = progress is not False and jax.process_index() == 0

    def show(done: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif wanted and time.monotonic() >= due:
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, unit=" replications", leave=bool(progress))

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()
