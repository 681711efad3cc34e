"""`replicate`: running batches, in a compiled loop or from the host."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxlattice.kriging import dense
from jaxlattice.lattice.options import as_flag, as_integer
from jaxlattice.montecarlo.checkpoint import Checkpoint, kriges_densely
from jaxlattice.montecarlo.devices import take_devices
from jaxlattice.montecarlo.runner import HostRunner, is_key, loop_in_trace
from jaxlattice.numerics.unstable import in_plain_call, trace
from jaxlattice.simulation.innovations import take_key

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
    """Return `fn(jax.random.fold_in(key, i))` for each replication i, stacked on a leading axis.

    `fn` is a JAX function from a key to any pytree of arrays. It is compiled, and run in batches.

    Args:
        batch_size: the replications that run at once on one device. The default suits a CPU's
            cache, or an accelerator's memory.
        progress: whether to show a progress bar; by default, once a run has taken two seconds.
        mesh: the devices to share the replications between; by default those of `jax.set_mesh`,
            or that of `jax.default_device`, or else all, on every host.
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
    devices = take_devices(mesh, key)
    notice = None
    if not in_plain_call():
        if checkpoint is not None:
            raise ValueError(
                "checkpoint= writes files, so it cannot be used under jit, vmap or grad"
            )
        program, arrays, result = trace(fn, key)
        leaves = loop_in_trace(program, devices, key, arrays, count, batch_size)
    else:
        # The batches have a mesh of their own, on the same devices as one that is set.
        with jax.set_mesh(None):
            with dense.allowed(checkpoint is None or kriges_densely(checkpoint)):
                program, arrays, result = trace(fn, key)
            runner = HostRunner(program, devices, key, arrays, count, batch_size)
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
