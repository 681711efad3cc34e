"""`jax.jit` as the library uses it: under any mesh, and on a user's functions as they are now.

JAX keeps a compiled function for as long as its arguments look the same, and so would miss that
a model's function reads a variable which has since changed. A user who never called `jit` does
not expect that. So such functions are traced again in every call, which is quick, and their
traces are part of the key under which compiled code is kept.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxlattice.numerics.meshes import on_any_mesh, without_explicit_axes
from jaxlattice.numerics.platforms import platform_of
from jaxlattice.numerics.tracing import STATIC
from jaxlattice.numerics.unstable import Program, digest, in_plain_call, lean_compilation, trace

T = TypeVar("T")


class HasUserCode:
    """An argument that may hold functions which a user wrote."""

    def snapshot(self) -> Hashable:
        """Return a key that changes when those functions would compute something else."""
        return ()


def snapshot_of(fn: Callable[..., Any], *examples: Any) -> Hashable:
    """Return a key that is equal to an earlier one of `fn` if it still computes the same."""
    # The function is part of the key anyway, so any source will do.
    with without_explicit_axes():
        program, arrays, _ = trace(fn, *examples, source=snapshot_of)
    return program, tuple(map(digest, arrays))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Closure:
    """A function of one pytree to one array, as it was when it was traced.

    The numbers that it read are leaves, so one compiled program serves for all their values.
    """

    program: Program = dataclasses.field(metadata=STATIC)
    arrays: list[Any]
    # A custom derivative keeps its own copy of an array, so then a new value has to compile anew.
    digests: tuple[Hashable, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, fn: Callable[[Any], Any], example: Any, source: Any) -> "Closure":
        with without_explicit_axes():
            program, arrays, _ = trace(fn, example, source=source)
        digests = tuple(map(digest, arrays)) if program.has_custom_derivative else ()
        program, constants = program.without_literals()
        return cls(program, constants + arrays, digests)

    def __call__(self, argument: Any) -> jax.Array:
        return self.program(*self.arrays, *jax.tree.leaves(argument))[0]


def local_jit(
    static_argnums: int | tuple[int, ...] = (),
    static_argnames: tuple[str, ...] = (),
    runs_long: Callable[..., bool] | None = None,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Return `jax.jit` for a function that users reach, or that takes a model or a spectrum.

    A static argument must be passed as it is declared here, by place or by name. `runs_long` takes
    the arguments of a call, and says when running it matters more than compiling it.
    """

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        def keyed(*arguments: Any, snapshots: Hashable, **keywords: Any) -> T:
            return fn(*arguments, **keywords)

        keyed.__name__ = fn.__name__

        @functools.cache
        def jitted(platform: str | None) -> Callable[..., T]:
            return on_any_mesh(
                jax.jit(
                    keyed,
                    static_argnums=static_argnums,
                    static_argnames=(*static_argnames, "snapshots"),
                    compiler_options=lean_compilation(platform),
                )
            )

        @functools.wraps(fn)
        def call(*arguments: Any, **keywords: Any) -> T:
            has_code = lambda node: isinstance(node, HasUserCode)
            nodes = jax.tree.leaves((arguments, keywords), has_code)
            snapshots = tuple(node.snapshot() for node in nodes if has_code(node))
            is_lean = in_plain_call() and not (runs_long and runs_long(*arguments, **keywords))
            compiled = jitted(platform_of(nodes) if is_lean else None)
            return compiled(*arguments, snapshots=snapshots, **keywords)

        return call

    return decorate
