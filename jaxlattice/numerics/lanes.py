"""Conditionals that still skip work under `vmap`.

A lane is one element of a batch. JAX turns a `cond` on a batched flag into a selection, and so runs
both branches for every lane.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.numerics.tracing import Tangent, linearize_moving, open_closure
from jaxlattice.numerics.unstable import in_plain_call

T = TypeVar("T")

# The lanes that need a branch take it in groups of one part in this many of the batch. A batch
# whose groups would have fewer than this many lanes is not divided.
_GROUPS = 8


@jax.custom_batching.custom_vmap
def any_lane(flags: Array) -> Array:
    """Return `flags`. Under `vmap`, return one value for the batch: whether any lane has each flag.

    A `cond` on the result is not batched, and so runs only one branch.
    """
    return flags


@any_lane.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(flags.any(0) if batched[0] else flags), False


def where_needed(needed: Array, fn: Callable[[], T], otherwise: T) -> T:
    """Return `fn()` if `needed` is true, and `otherwise` if not.

    Under `vmap` the lanes that need `fn` are gathered and run together, so that one lane in a
    hundred does not slow down all the others. Derivatives are computed for the whole batch. In a
    plain call, `fn` is not even traced unless it is needed.
    """
    if in_plain_call():
        return fn() if needed else otherwise
    opened, closed_over = open_closure(jax.jit(fn))

    def whole(needed: Array, otherwise: T, arrays: list[Array]) -> T:
        found = lax.cond(any_lane(needed), opened, lambda _: otherwise, arrays)
        return jax.tree.map(functools.partial(jnp.where, needed), found, otherwise)

    gathered = jax.custom_batching.custom_vmap(whole)

    @gathered.def_vmap
    def _(size: int, batched: list[Any], *arguments: Any) -> tuple[T, T]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
        each = jax.vmap(whole, tuple(axes))
        all_batched = jax.tree.map(lambda _: True, arguments[1])
        if not batched[0] or size < _GROUPS**2:
            return each(*arguments), all_batched
        needed, width = arguments[0], -(-size // _GROUPS)
        queue = jnp.flatnonzero(needed, size=_GROUPS * width, fill_value=size)

        def run_group(number: Array, results: T) -> T:
            lanes = lax.dynamic_slice_in_dim(queue, number * width, width)
            take = lambda is_batched, leaf: leaf.at[lanes].get(mode="clip") if is_batched else leaf
            found = each(*jax.tree.map(take, batched, list(arguments)))
            put = lambda old, new: old.at[lanes].set(new, mode="drop")
            return jax.tree.map(put, results, found)

        def broadcast(is_batched: bool, leaf: Array) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))

        results = jax.tree.map(broadcast, batched[1], arguments[1])
        return lax.fori_loop(0, -(-needed.sum() // width), run_group, results), all_batched

    leaves, structure = jax.tree.flatten((needed, otherwise, closed_over))
    branch = jax.custom_jvp(lambda *leaves: gathered(*jax.tree.unflatten(structure, leaves)))

    def rule(primals: tuple[Array, ...], tangents: tuple[Tangent, ...]) -> tuple[T, T]:
        of_leaves = lambda leaves: whole(*jax.tree.unflatten(structure, leaves))
        result, linear, moving = linearize_moving(of_leaves, primals, tangents)
        return result, linear(moving)

    branch.defjvp(rule, symbolic_zeros=True)
    return branch(*leaves)
