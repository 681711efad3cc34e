"""`jax.jit` as the library uses it: under any mesh, and with options that suit the call."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxlattice.numerics.meshes import on_any_mesh
from jaxlattice.numerics.tracing import in_plain_call

T = TypeVar("T")
Option = tuple[str, Any]

# In jaxlib 0.10 the CPU's older code generator compiles a program of many small kernels in half
# the time, and they run as fast. Later releases have no such choice.
_OLDER_GENERATOR = ("xla_cpu_use_fusion_emitters", False)
# The usual schedule starts each operation as early as it can, and so holds most arrays at once.
_LEAN_SCHEDULE = ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED")
# From this size an array's operations use all the cores, and need not run side by side.
LARGE = 2**19


def local_jit(**options: Any) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Return `jax.jit` with these options, for a function that users may call under any mesh."""
    return lambda fn: on_any_mesh(jax.jit(fn, **options))


def quick_jit(
    unless: Callable[..., bool] = lambda *_, **__: False, **options: Any
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Return `local_jit` with these options, set to compile sooner and to take less memory.

    That holds in a plain call, since JAX takes compiler options only at the outermost `jit`.
    `unless` takes the arguments of a call, and says when it will run so long in a few large
    kernels that the newer code generator pays.
    """

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        @functools.cache
        def compiled(*chosen: Option) -> Callable[..., T]:
            return local_jit(compiler_options=dict(chosen) or None, **options)(fn)

        @functools.wraps(fn)
        def call(*arguments: Any, **keywords: Any) -> T:
            chosen: list[Option] = []
            if in_plain_call():
                if jax.__version_info__[:2] == (0, 10) and not unless(*arguments, **keywords):
                    chosen.append(_OLDER_GENERATOR)
                if _has_large_array(arguments) and _is_known(_LEAN_SCHEDULE):
                    chosen.append(_LEAN_SCHEDULE)
            return compiled(*chosen)(*arguments, **keywords)

        return call

    return decorate


def _has_large_array(tree: Any) -> bool:
    return any(getattr(leaf, "size", 0) >= LARGE for leaf in jax.tree.leaves(tree))


@functools.cache
def _is_known(option: Option) -> bool:
    """Return whether this release of XLA takes the option."""
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
