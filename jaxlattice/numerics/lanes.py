"""Branches that stay branches under `vmap`, which would run both sides for every lane."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.numerics.tracing import linearize_moving, open_closure

T = TypeVar("T")

# A batch is cut into so many groups, if each then has at least so many lanes.
_GROUPS = 8


@jax.custom_batching.custom_vmap
def any_lane(flags: Array) -> Array:
    """Return `flags`, or under `vmap` where any lane has them, so that a `cond` stays a branch."""
    return flags


@any_lane.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(flags.any(0) if batched[0] else flags), False


def where_needed(needed: Array, fn: Callable[[], T], otherwise: T) -> T:
    """Return `fn()` if it is needed. In a batch, the lanes that need it are gathered for it.

    So one lane in a hundred does not make all pay. Derivatives take the batch whole.
    """
    opened, closed_over = open_closure(jax.jit(fn))

    def whole(needed: Array, otherwise: T, arrays: list[Any]) -> T:
        found = lax.cond(any_lane(needed), opened, lambda _: otherwise, arrays)
        return jax.tree.map(functools.partial(jnp.where, needed), found, otherwise)

    gathered = jax.custom_batching.custom_vmap(whole)

    @gathered.def_vmap
    def _(size: int, batched: list[Any], *arguments: Any) -> tuple[T, T]:
        each = jax.vmap(whole, tuple(jax.tree.map(lambda own: 0 if own else None, batched)))
        all_batched = jax.tree.map(lambda _: True, arguments[1])
        if not batched[0] or size < _GROUPS**2:
            return each(*arguments), all_batched
        needed, width = arguments[0], -(-size // _GROUPS)
        queue = jnp.flatnonzero(needed, size=_GROUPS * width, fill_value=size)

        def serve(number: Array, results: T) -> T:
            lanes = lax.dynamic_slice_in_dim(queue, number * width, width)
            take = lambda own, leaf: leaf.at[lanes].get(mode="clip") if own else leaf
            found = each(*jax.tree.map(take, batched, list(arguments)))
            put = lambda old, new: old.at[lanes].set(new, mode="drop")
            return jax.tree.map(put, results, found)

        spread = lambda own, leaf: leaf if own else jnp.broadcast_to(leaf, (size, *leaf.shape))
        results = jax.tree.map(spread, batched[1], arguments[1])
        return lax.fori_loop(0, -(-needed.sum() // width), serve, results), all_batched

    leaves, structure = jax.tree.flatten((needed, otherwise, closed_over))
    branch = jax.custom_jvp(lambda *leaves: gathered(*jax.tree.unflatten(structure, leaves)))

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        of_leaves = lambda leaves: whole(*jax.tree.unflatten(structure, leaves))
        result, linear, moving = linearize_moving(of_leaves, primals, tangents)
        return result, linear(moving)

    branch.defjvp(rule, symbolic_zeros=True)
    return branch(*leaves)
