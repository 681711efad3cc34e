"""Telling plain calls from transformed ones, and taking traced functions apart.

A plain call is one that runs outside `jit`, `vmap` and `grad`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlattice.numerics.platforms import materialize
from jaxlattice.numerics.unstable import Tracer, in_plain_call, trace

T = TypeVar("T")
Tangent = Array | SymbolicZero

# Marks a field of a registered dataclass that is not an array, and is part of the pytree's type.
STATIC = {"static": True}
# Marks a field that is left out of the pytree. A transformation resets it to its default, so its
# value can neither cause a recompilation nor keep results from stacking.
LOOSE = {"loose": True}


def register_with_loose_fields(kind: type[T]) -> type[T]:
    """Register a dataclass with JAX, without its `LOOSE` fields."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    having = lambda metadata: [field.name for field in fields if field.metadata == metadata]
    return jax.tree_util.register_dataclass(kind, having({}), having(STATIC), having(LOOSE))


def is_traced(tree: object) -> bool:
    """Return whether any leaf is under a JAX transformation."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def known_value(value: Array) -> float | None:
    """Return a value that no transformation but differentiation hides."""
    value = lax.stop_gradient(value)
    return None if is_traced(value) else value.item()


def require_plain_call(name: str, instead: str = "fit and krige can") -> None:
    """Refuse to run, under a transformation, a function that works on the host."""
    if not in_plain_call():
        raise TypeError(
            f"{name} runs on the host, so it cannot be used under jit, vmap or grad; {instead}"
        )


def open_closure(fn: Callable[..., T], *examples: Array) -> tuple[Callable[..., T], list[Array]]:
    """Make explicit the arrays that `fn` closes over. Return the new function and those arrays.

    The new function takes the list of arrays first, and then the arguments of `fn`, which must
    have the shapes and types of `examples`.
    """
    program, closed_over, result = trace(fn, *examples)
    structure = jax.tree.structure(result)

    def opened(arrays: list[Array], *arguments: Array) -> T:
        return jax.tree.unflatten(structure, program(*arrays, *arguments))

    return opened, closed_over


def without_gradient(fn: Callable[[], T]) -> T:
    """Return `fn()`, with everything that it closes over hidden from differentiation."""
    opened, arrays = open_closure(fn)
    return opened(lax.stop_gradient(arrays))


def evaluate_now(fn: Callable[[], T]) -> T | None:
    """Return the value of `fn()` as NumPy arrays, even inside `jit`, or None if it is traced."""
    if in_plain_call():
        return jax.device_get(fn())
    opened, arrays = open_closure(fn)
    with jax.ensure_compile_time_eval():
        arrays = [lax.stop_gradient(array) if is_traced(array) else array for array in arrays]
        return None if is_traced(arrays) else jax.device_get(opened(arrays))


def hoist_invariants(fn: Callable[[T], Array], example: T) -> Callable[[T], Array]:
    """Return `fn`, with the work that does not depend on its argument done once, now.

    A density spends most of its time on cosines of the frequencies. XLA would recompute those in
    every iteration, for every element of a batch, and for every entry of the grid to which an axis
    is broadcast.
    """
    program, closed_over, _ = trace(fn, example)
    once, always = program.split(len(closed_over))
    values = materialize(once(*closed_over))
    compiled = jax.jit(lambda *arguments: always(*arguments)[0])
    return lambda argument: compiled(*values, *jax.tree.leaves(argument))


def finite_or_minus_infinity(fn: Callable[..., Array], valid: Array, *arguments: object) -> Array:
    """Return `fn(*arguments)`, or −∞ with zero derivatives if that is not finite or not `valid`.

    Masking the result alone would leave the NaN inside `fn` in the gradient.
    """
    opened, arrays = open_closure(lambda: fn(*arguments))

    @jax.custom_jvp
    def guarded(valid: Array, *arrays: Array) -> Array:
        value = opened(list(arrays))
        return jnp.where(valid & jnp.isfinite(value), value, -jnp.inf)

    def rule(primals: tuple[Array, ...], tangents: tuple[Tangent, ...]) -> tuple[Array, Array]:
        valid, *arrays = primals
        value, linear, moving = linearize_moving(opened, arrays, tangents[1:])
        valid &= jnp.isfinite(value)
        slope = linear({i: jnp.where(valid, t, 0) for i, t in moving.items()})
        return jnp.where(valid, value, -jnp.inf), jnp.where(valid, slope, 0)

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded(valid, *arrays)


def with_first_derivative(value: T, name: str, fn: Callable[..., T], *arguments: object) -> T:
    """Return `value` with the first derivatives of `fn(*arguments)`, which runs only for those.

    Higher derivatives would be wrong, so they raise an error about `name`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    attach, only_once = jax.custom_jvp(lambda value, *_: value), jax.custom_jvp(lambda x: x)

    def refuse(*_: object) -> tuple[Array, Array]:
        raise TypeError(f"{name} have only first derivatives")

    def rule(primals: tuple[T, ...], tangents: tuple[Tangent, ...]) -> tuple[T, T]:
        of_leaves = lambda leaves: fn(*jax.tree.unflatten(structure, leaves))
        arrays = [only_once(leaf) for leaf in primals[1:]]
        _, linear, moving = linearize_moving(of_leaves, arrays, tangents[1:])
        return primals[0], linear(moving)

    only_once.defjvp(refuse)
    attach.defjvp(rule, symbolic_zeros=True)
    return attach(value, *leaves)


def linearize_moving(
    fn: Callable[[list[Array]], T], arrays: Sequence[Array], tangents: Sequence[Tangent]
) -> tuple[T, Callable[[dict[int, Array]], T], dict[int, Array]]:
    """Linearise `fn` in only those arrays whose tangents are not known to be zero.

    Return its value, the linear map, and that map's argument: the tangents by their position.
    """
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
    of_moving = lambda values: fn([values.get(i, array) for i, array in enumerate(arrays)])
    return *jax.linearize(of_moving, {i: arrays[i] for i in moving}), moving
