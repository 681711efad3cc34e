"""`jax.jit` as the library uses it: under any mesh, and with options that suit the call."""

import contextlib
import contextvars
import functools
import importlib.util
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxlattice.numerics.meshes import on_any_mesh
from jaxlattice.numerics.traces import Traces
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
# This compiles in half the time, and runs two to ten times slower.
_UNOPTIMIZED = ("xla_backend_optimization_level", 0)
SMALL = 2**12
_TRACES: contextvars.ContextVar[Traces | None] = contextvars.ContextVar("traces", default=None)


def local_jit(**options: Any) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Return `jax.jit` with these options, for a function that users may call under any mesh."""
    return lambda fn: on_any_mesh(jax.jit(fn, **options))


def _never(*_: Any, **__: Any) -> bool:
    return False


def quick_jit(
    unless: Callable[..., bool] = _never, brief: Callable[..., bool] = _never, **options: Any
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Return `local_jit` with these options, set to compile sooner and to take less memory.

    That holds in a plain call, since JAX takes compiler options only at the outermost `jit`.
    `unless` takes the arguments of a call, and says when it will run so long in a few large
    kernels that the newer code generator pays. `brief` says when it will take only milliseconds,
    so that optimising its machine code would pay only after hundreds of calls.
    """

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        @functools.cache
        def compiled(*chosen: Option) -> Callable[..., T]:
            return local_jit(compiler_options=dict(chosen) or None, **options)(fn)

        @functools.wraps(fn)
        def call(*arguments: Any, **keywords: Any) -> T:
            if not in_plain_call():
                return compiled()(*arguments, **keywords)
            chosen: list[Option] = []
            if jax.__version_info__[:2] == (0, 10) and not unless(*arguments, **keywords):
                chosen.append(_OLDER_GENERATOR)
            if _largest(arguments) >= LARGE and _is_known(_LEAN_SCHEDULE):
                chosen.append(_LEAN_SCHEDULE)
            if jax.default_backend() == "cpu" and brief(*arguments, **keywords):
                chosen.append(_UNOPTIMIZED)
            if (traces := _TRACES.get()) is not None:
                traced = lambda given: compiled()(*given[0], **given[1])
                name = f"{fn.__module__}.{fn.__qualname__}"
                found = traces.call(traced, name, (arguments, keywords), dict(chosen) or None)
                if found is not None:
                    return found
            return compiled(*chosen)(*arguments, **keywords)

        return call

    return decorate


def is_small(*arguments: Any, **_: Any) -> bool:
    """Return whether a few passes over these arrays are brief."""
    return _largest(arguments) <= SMALL


def _largest(tree: Any) -> int:
    return max((getattr(leaf, "size", 0) for leaf in jax.tree.leaves(tree)), default=0)


@contextlib.contextmanager
def keeping_traces(folder: Path | None) -> Iterator[None]:
    """Inside this, plain calls keep their traced programs in the folder, if there is one."""
    # JAX writes them with this package. It only saves time, so all works without it.
    can_write = importlib.util.find_spec("flatbuffers") is not None
    token = _TRACES.set(Traces(folder) if folder and can_write else None)
    try:
        yield
    finally:
        _TRACES.reset(token)


@functools.cache
def _is_known(option: Option) -> bool:
    """Return whether this release of XLA takes the option."""
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
