"""`jax.jit` as the library uses it: on a user's functions as they are now, and under any mesh.

JAX keeps a compiled function for as long as its arguments look the same, and so would miss that
a model's function reads a variable which has since changed. A user who never called `jit` does
not expect that. So such functions are traced again in every call, which is quick, and their
traces are part of the key under which compiled code is kept. Such a trace is called a snapshot.

On a mesh with explicit axes an array's sharding is part of its type, and inside `shard_map` so are
the axes along which it varies. Every gather and every loop would have to declare them. So compiled
functions set those types aside on entry, and restore them on their results.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxlattice.numerics.platforms import platform_of
from jaxlattice.numerics.program_cache import BoundedJit
from jaxlattice.numerics.tracing import STATIC
from jaxlattice.numerics.unstable import (
    Program,
    Tracer,
    digest,
    in_plain_call,
    lean_compilation,
    retype,
    trace,
    varying_axes,
)

T = TypeVar("T")
Argument = TypeVar("Argument")


class HasUserCode:
    """An argument that may hold functions which a user wrote."""

    def snapshot(self) -> Hashable:
        """Return a key that changes when those functions would compute something else."""
        return ()


def snapshot_of(fn: Callable[..., object], *examples: object) -> Hashable:
    """Return a key that is equal to an earlier one of `fn` if it still computes the same."""
    # The function is part of the key anyway, so any source will do.
    with _without_explicit_axes():
        program, arrays, _ = trace(fn, *examples, source=snapshot_of)
    return program, tuple(map(digest, arrays))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Closure:
    """A function of one pytree to one array, as it was when it was traced.

    The numbers that it read are leaves, so one compiled program serves for all their values.
    """

    program: Program = dataclasses.field(metadata=STATIC)
    arrays: list[Array | np.ndarray]
    # A custom derivative keeps its own copy of an array, so then a new value has to compile anew.
    digests: tuple[Hashable, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, fn: Callable[[T], Array], example: object, source: object) -> "Closure":
        """Trace `fn` on an argument like `example`. `source` is the user's function behind it."""
        with _without_explicit_axes():
            program, arrays, _ = trace(fn, example, source=source)
        digests = tuple(map(digest, arrays)) if program.has_custom_derivative else ()
        program, constants = program.without_literals()
        return cls(program, constants + arrays, digests)

    def __call__(self, argument: object) -> Array:
        return self.program(*self.arrays, *jax.tree.leaves(argument))[0]


def local_jit(
    static_argnums: int | tuple[int, ...] = (),
    static_argnames: tuple[str, ...] = (),
    runs_long: Callable[..., bool] | None = None,
    is_brief: Callable[..., bool] | None = None,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Return `jax.jit` for a function that users reach, or that takes a model or a spectrum.

    A static argument must be passed as it is declared here, by position or by name.

    A plain call is compiled with the options that need the least memory, which may slow large
    kernels down. `runs_long` takes the arguments of a call, and returns True if the speed of that
    call matters more. `is_brief` returns True if the call takes no time beside its compilation.
    """

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        def keyed(*arguments: object, snapshots: Hashable, **keywords: object) -> T:
            return fn(*arguments, **keywords)

        keyed.__name__ = fn.__name__

        @functools.cache
        def jitted(platform: str | None, brief: bool) -> Callable[..., T]:
            names = (*static_argnames, "snapshots")
            return _on_any_mesh(
                BoundedJit(keyed, static_argnums, names, lean_compilation(platform, brief))
            )

        @functools.wraps(fn)
        def call(*arguments: object, **keywords: object) -> T:
            has_code = lambda node: isinstance(node, HasUserCode)
            nodes = jax.tree.leaves((arguments, keywords), has_code)
            snapshots = tuple(node.snapshot() for node in nodes if has_code(node))
            is_lean = in_plain_call() and not (runs_long and runs_long(*arguments, **keywords))
            brief = is_lean and is_brief is not None and is_brief(*arguments, **keywords)
            compiled = jitted(platform_of(nodes) if is_lean else None, brief)
            return compiled(*arguments, snapshots=snapshots, **keywords)

        return call

    return decorate


def _on_any_mesh(fn: Callable[..., T]) -> Callable[..., T]:
    """Return `fn`, made to work on explicit axes and inside `shard_map`.

    It must not communicate between devices itself.
    """

    def wrapped(*args: object, **kwargs: object) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Array)}
        mesh = _mesh_of(list(arrays.values()))
        if not mesh.explicit_axes and not mesh.manual_axes:
            return fn(*args, **kwargs)

        def of_arrays(arrays: dict[int, Array]) -> T:
            replaced = [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
            args, kwargs = jax.tree.unflatten(structure, replaced)
            return fn(*args, **kwargs)

        work = functools.partial(_as_unvarying, of_arrays) if mesh.manual_axes else of_arrays
        if not mesh.explicit_axes:
            return work(arrays)
        with jax.sharding.use_abstract_mesh(mesh):
            options = {"axes": mesh.explicit_axes, "out_sharding": PartitionSpec()}
            return jax.sharding.auto_axes(work, **options)(arrays)

    return wrapped


def _without_explicit_axes() -> contextlib.AbstractContextManager[object]:
    """Return the context in which `_on_any_mesh` would trace a function."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.explicit_axes:
        return contextlib.nullcontext()
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    return jax.sharding.use_abstract_mesh(automatic)


def _mesh_of(arrays: list[Array]) -> AbstractMesh:
    """Return the mesh that is set, or else the one that the arrays are on."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty or jax.device_count() == 1:
        return mesh
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((found for found in meshes if not found.empty), mesh)


def _as_unvarying(fn: Callable[[Argument], T], arguments: Argument) -> T:
    """Return `fn(arguments)`, traced as if every device had the same arguments."""
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(arguments)))
    if not axes:
        return fn(arguments)

    def enter(array: Array) -> Array:
        if not isinstance(array, Tracer):
            return array
        # In reverse mode this cast sums over the devices what they all share.
        shared = lax.pcast(array, tuple(axes - varying_axes(array)), to="varying")
        return retype(shared, before=axes, after=frozenset())

    leave = lambda array: retype(jnp.asarray(array), before=frozenset(), after=axes)
    arguments = jax.tree.map(enter, arguments)
    program, closed_over, result = trace(fn, arguments)
    found = program(*map(enter, closed_over), *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(result), map(leave, found))
