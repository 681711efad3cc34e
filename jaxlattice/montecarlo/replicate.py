"""`replicate`: running batches, in a compiled loop or from the host."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxlattice.kriging import direct
from jaxlattice.lattice.aliases import PyTree
from jaxlattice.lattice.options import as_flag, as_integer
from jaxlattice.montecarlo.checkpoint import (
    Checkpoint,
    Description,
    kriges_densely,
    lacks_adjustments,
)
from jaxlattice.montecarlo.devices import take_devices
from jaxlattice.montecarlo.runner import HostRunner, is_key, loop_in_trace
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.progress import progress_bar
from jaxlattice.numerics.unstable import Traced, in_plain_call, trace
from jaxlattice.simulation.innovations import take_key
from jaxlattice.trends.adjustment import without_adjustments

Result = TypeVar("Result")

_SECONDS_BEFORE_PROGRESS = 2.0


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
    """Call a function with many independent random keys, and stack its results.

    Replication i is `fn(jax.random.fold_in(key, i))`. So it depends only on the key and on i, and
    not on the batch size, the devices or the number of replications. The function is compiled once,
    and run in batches that fit in memory. `replicate` also works under `jit`, `vmap` and `grad`,
    though without a progress bar or a checkpoint.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        fn: a JAX function from a key to any pytree of arrays, such as a `Fit` or a dict.
        replications: the number of calls.
        batch_size: the replications that run at once on one device. The default suits a CPU's
            cache, or an accelerator's memory.
        progress: whether to show a progress bar. By default one appears after two seconds.
        mesh: the devices to share the replications between. The default is the mesh of
            `jax.set_mesh`, or the device of `jax.default_device`, or else all devices of all hosts.
        checkpoint: a folder in which results are saved as they come. The same call then resumes
            an interrupted run, or extends a finished one to more replications. A checkpoint of
            anything else is refused and left as it is. `read_study` opens the folder.

    Returns:
        The pytree that `fn` returns, with the replications on a new first axis of each array.

    >>> import jax
    >>> replicate(jax.random.key(0), lambda key: jax.random.normal(key, (3,)), 1000).shape
    (1000, 3)
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of a random key, not {type(fn).__name__}")
    options = batch_size, progress, mesh, checkpoint
    return run_replications(key, fn, replications, *options, Description({}, {})).results


class Replications(NamedTuple, Generic[Result]):
    """The stacked results, and the warning if some were saved before a correction."""

    results: Result
    notice: str | None


def run_replications(
    key: Array,
    fn: Callable[[Array], Result] | dict[str, Callable[[Array], PyTree]],
    replications: int,
    batch_size: int | None,
    progress: bool | None,
    mesh: Mesh | None,
    checkpoint: str | os.PathLike[str] | None,
    description: Description,
) -> Replications[Result]:
    """Do the work of `replicate`. `description` identifies the study to a checkpoint.

    A dict of functions gives a dict of their results.
    """
    key, count = take_key(key), as_integer(replications, "replications", 1)
    if count > 2**31:
        raise ValueError(f"replications must be at most 2**31, not {count}")
    if progress is not None:
        as_flag(progress, "progress")
    devices = take_devices(mesh, key)
    notice = None
    leaves: Sequence[Array | np.ndarray]
    if not in_plain_call():
        if checkpoint is not None:
            raise ValueError(
                "checkpoint= writes files, so it cannot be used under jit, vmap or grad"
            )
        parts, result = _trace_parts(fn, key)
        leaves = [
            leaf
            for program, arrays, _ in parts
            for leaf in loop_in_trace(program, devices, key, arrays, count, batch_size)
        ]
    else:
        # The batches have a mesh of their own, on the same devices as one that is set.
        with jax.set_mesh(None):
            if checkpoint is not None and lacks_adjustments(checkpoint):
                fn = jax.tree.map(_unadjusted, fn, is_leaf=callable)
            with direct.allowed(checkpoint is None or kriges_densely(checkpoint)):
                parts, result = _trace_parts(fn, key)
            runner = HostRunner(parts, devices, key, count, batch_size)
            store = None if checkpoint is None else Checkpoint(checkpoint, key, result, description)
            with contextlib.closing(store) if store else contextlib.nullcontext():
                leaves = _loop_on_host(runner, count, progress, store)
        if notice := store.notice if store else None:
            warn(f"in {checkpoint}, {notice}")
    shapes, structure = jax.tree.flatten(result)
    return Replications(jax.tree.unflatten(structure, map(_restore, leaves, shapes)), notice)


def _unadjusted(fn: Callable[[Array], PyTree]) -> Callable[[Array], PyTree]:
    return lambda key: without_adjustments(fn(key))


def _trace_parts(
    fn: Callable[[Array], PyTree] | dict[str, Callable[[Array], PyTree]], key: Array
) -> tuple[list[Traced], PyTree]:
    """Return the traces in the order of their results' leaves, and the shapes of those results."""
    if callable(fn):
        whole = trace(fn, key)
        return [whole], whole.result
    parts = {name: trace(fn[name], key) for name in sorted(fn)}
    return list(parts.values()), {name: part.result for name, part in parts.items()}


def _restore(leaf: Array | np.ndarray, shape: jax.ShapeDtypeStruct) -> Array:
    """Return a stacked leaf as a JAX array. Random keys were carried as their data."""
    if is_key(shape):
        generator = jax.random.key_impl(jnp.empty((), shape.dtype))
        return jax.random.wrap_key_data(jnp.asarray(leaf), impl=generator)
    return jnp.asarray(leaf)


def _loop_on_host(
    runner: HostRunner, count: int, progress: bool | None, store: Checkpoint | None
) -> list[np.ndarray]:
    """Run the batches that the checkpoint lacks, and save them as they come."""
    leaves = runner.empty(count)
    done = 0 if store is None else store.resume(leaves, runner.results)
    # Resuming at the start of a batch keeps each replication in the same place within its batch.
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
            bar = progress_bar(
                total=total, initial=done, unit=" replications", leave=bool(progress)
            )

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()
