"""`jax.jit` as the library uses it: under any mesh, and in the way that suits the call."""

import contextlib
import contextvars
import functools
import importlib.util
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxlattice.numerics.first_calls import can_interpret, first_calls_of
from jaxlattice.numerics.memory import collecting_later
from jaxlattice.numerics.meshes import on_any_mesh
from jaxlattice.numerics.traces import Traces
from jaxlattice.numerics.tracing import in_plain_call

T = TypeVar("T")
Option = tuple[str, Any]

# In jaxlib 0.10 the CPU's older code generator compiles a program of many small kernels in half
# the time, and they run as fast. Later releases have no such choice.
_OLDER_GENERATOR = ("xla_cpu_use_fusion_emitters", False)
_HAS_OLDER_GENERATOR = jax.__version_info__[:2] == (0, 10)
# The usual schedule starts each operation as early as it can, and so holds most arrays at once.
_LEAN_SCHEDULE = ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED")
# The compiler uses half the width of a processor's vectors, unless it is asked for more.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# From this size an array's operations use all the cores, and need not run side by side.
LARGE = 2**19
SMALL = 2**12
_TRACES: contextvars.ContextVar[Traces | None] = contextvars.ContextVar("traces", default=None)


def local_jit(**options: Any) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Return `jax.jit` with these options, for a function that users may call under any mesh."""
    return lambda fn: on_any_mesh(jax.jit(fn, **options))


def _never(*_: Any, **__: Any) -> bool:
    return False


def quick_jit(
    unless: Callable[..., bool] = _never,
    brief: Callable[..., bool] = _never,
    suspect: Callable[..., bool] = _never,
    static_argnums: int | tuple[int, ...] = (),
    static_argnames: tuple[str, ...] = (),
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Return `local_jit`, set to answer a plain call sooner and to take less memory for it.

    JAX takes compiler options only at the outermost `jit`. `unless` takes the arguments of a
    call, and says when it will run so long in a few large kernels that the newer code generator
    pays. `brief` says when it is so small that its first calls should be interpreted.
    `suspect` takes such a call's result and then its arguments, and says when to compile it after
    all. A static argument must be passed as it is declared here, by place or by name.
    """
    places = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
    static: dict[str, Any] = {"static_argnums": places, "static_argnames": static_argnames}

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        name = f"{fn.__module__}.{fn.__qualname__}"

        @functools.cache
        def jitted(*chosen: Option) -> Any:
            return jax.jit(fn, compiler_options=dict(chosen) or None, **static)

        def interpreted(chosen: list[Option], arguments: Any, keywords: Any) -> T | None:
            by_place = [value for i, value in enumerate(arguments) if i not in places]
            by_name = {key: value for key, value in keywords.items() if key not in static_argnames}
            if not can_interpret(leaves := jax.tree.leaves((by_place, by_name))):
                return None
            trace = lambda: jitted(*chosen).trace(*arguments, **keywords)
            traces = _TRACES.get()
            kept = traces and traces.first_calls(trace, name, (arguments, keywords))
            found = (kept or first_calls_of(trace())).run(leaves, trace)
            return None if found is None or suspect(found, *arguments, **keywords) else found

        @functools.wraps(fn)
        def call(*arguments: Any, **keywords: Any) -> T:
            if not in_plain_call():
                return on_any_mesh(jitted())(*arguments, **keywords)
            chosen: list[Option] = []
            if _HAS_OLDER_GENERATOR and not unless(*arguments, **keywords):
                chosen.append(_OLDER_GENERATOR)
            if _largest(arguments) >= LARGE and _is_known(_LEAN_SCHEDULE):
                chosen.append(_LEAN_SCHEDULE)
            found = None
            if brief(*arguments, **keywords):
                with collecting_later():
                    found = interpreted(chosen, arguments, keywords)
            if found is None and (traces := _TRACES.get()) is not None:
                traced = lambda given: on_any_mesh(jitted())(*given[0], **given[1])
                found = traces.call(traced, name, (arguments, keywords), dict(chosen) or None)
            return on_any_mesh(jitted(*chosen))(*arguments, **keywords) if found is None else found

        return call

    return decorate


def brief_arithmetic(fn: Callable[..., T]) -> Callable[..., T]:
    """Return `fn` for a result's own arrays, on which JAX would start the compiler for each step.

    NumPy's arrays, as of a saved study, stay NumPy's.
    """
    quick = quick_jit(brief=is_small)(fn)
    return lambda *given: (quick if isinstance(given[0], jax.Array) else fn)(*given)


def in_cache_options() -> dict[str, Any] | None:
    """Return the compiler's options for long runs over small arrays. They slow large ones."""
    wanted = [_WIDE_VECTORS, *([_OLDER_GENERATOR] if _HAS_OLDER_GENERATOR else [])]
    return dict(filter(_is_known, wanted)) or None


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
