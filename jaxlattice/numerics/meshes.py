"""Running code that was written for one device under any of JAX's meshes.

With explicit axes an array's sharding is part of its type, and inside `shard_map` so are the axes
along which it varies. Every gather and every loop would have to declare them. So compiled
functions set those types aside on entry, and restore them on their results.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxlattice.numerics.unstable import Tracer, retype, trace, varying_axes

T = TypeVar("T")


def on_any_mesh(fn: Callable[..., T]) -> Callable[..., T]:
    """Return `fn`, made to work on explicit axes and inside `shard_map`. It must be local."""

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Array)}
        mesh = _mesh_of(list(arrays.values()))
        if not mesh.explicit_axes and not mesh.manual_axes:
            return fn(*args, **kwargs)

        def of_arrays(arrays: dict[int, Array]) -> T:
            args, kwargs = jax.tree.unflatten(
                structure, [arrays.get(*pair) for pair in enumerate(leaves)]
            )
            return fn(*args, **kwargs)

        work = functools.partial(_as_unvarying, of_arrays) if mesh.manual_axes else of_arrays
        if not mesh.explicit_axes:
            return work(arrays)
        with jax.sharding.use_abstract_mesh(mesh):
            options = {"axes": mesh.explicit_axes, "out_sharding": PartitionSpec()}
            return jax.sharding.auto_axes(work, **options)(arrays)

    return wrapped


def without_explicit_axes() -> contextlib.AbstractContextManager[Any]:
    """Return the context in which `on_any_mesh` would trace a function."""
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
    return next((own for own in meshes if not own.empty), mesh)


def _as_unvarying(fn: Callable[[Any], T], arguments: Any) -> T:
    """Return `fn(arguments)`, traced as if every device had the same arguments."""
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(arguments)))
    if not axes:
        return fn(arguments)

    def enter(array: Any) -> Any:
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
