"""Keeping a tuning to the platform that it is for.

Traced code does not know where it will run, so it asks `lax.platform_dependent`, and only that
platform's branch is compiled. Code on the host asks its arguments.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlattice.numerics.unstable import Tracer

T = TypeVar("T")


def default_device() -> jax.Device | None:
    """Return the device that `jax.default_device` names, if it names one."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def platform_of(tree: object) -> str:
    """Return the platform on which JAX would run a call with these arguments."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform
    return (default_device() or jax.local_devices()[0]).platform


def with_size(fn: Callable[[int], T], *, cpu: int, default: int) -> T:
    """Return `fn(cpu)` on a CPU and `fn(default)` elsewhere. The size must not change the result.

    A CPU is fastest with steps that fit its cache. An accelerator is fastest with few large ones,
    since each `cond` and each turn of a `while_loop` makes the host wait for it.
    """
    if cpu == default:
        return fn(cpu)
    return lax.platform_dependent(cpu=lambda: fn(cpu), default=lambda: fn(default))


def one_by_one_on_cpu(fn: Callable[..., T]) -> Callable[..., T]:
    """Return `fn`, changed so that `vmap` on a CPU runs the elements of a batch one at a time.

    There jaxlib's batched LAPACK calls wait for the thread pool from inside it, so two of them at
    once can deadlock a two-core machine.
    """
    fn = jax.jit(fn)
    in_turn = jax.custom_batching.sequential_vmap(fn)
    return functools.partial(lax.platform_dependent, cpu=in_turn, default=fn)


def materialize(tree: T) -> T:
    """Return `tree`, stored in memory, so that XLA does not recompute it for each reader.

    The CPU compiler drops an optimisation barrier before it fuses operations, but it does not
    fuse across a conditional, and the barrier hides that this one always takes the same branch.
    """

    def through_conditional(tree: T) -> T:
        never = lambda tree: jax.tree.map(jnp.zeros_like, tree)
        return lax.cond(lax.optimization_barrier(np.True_), lambda tree: tree, never, tree)

    return lax.platform_dependent(tree, cpu=through_conditional, default=lambda tree: tree)


_LOCK = threading.Lock()
# The limit is the whole process's, so the first user sets it and the last one lifts it.
_USERS: list[None] = []
_LIMIT = contextlib.ExitStack()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread during a long run of small matrices.

    More threads gain little on those. They also wait by spinning, so when another process wants a
    core they cost many times the work itself.
    """
    # SciPy loads a module at its first use, and only a BLAS that is loaded can be limited.
    importlib.import_module("scipy.linalg")
    with _LOCK:
        # The limit only saves time, so the work goes on if threadpoolctl is not installed.
        with contextlib.suppress(ImportError):
            from threadpoolctl import threadpool_limits

            if not _USERS:
                _LIMIT.enter_context(threadpool_limits(1, "blas"))
        _USERS.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _USERS.pop()
            if not _USERS:
                _LIMIT.close()
