"""Going through a large spectrum a strip at a time, so that what is made on the way stays small.

On a CPU, writing to fresh memory takes longer than an FFT or a density that fills it.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.frequencies import Frequencies, HalfSpectrum
from jaxlattice.numerics.tracing import hoist_invariants, materialize

T = TypeVar("T")

# The entries of a strip, and the fewest strips that are worth a loop.
_STRIP, _FEWEST = 2**18, 8
# On shorter lines, what depends on the other axes alone is no longer a small part of the work.
_SHORTEST = 32
_ARITHMETIC = {
    *("add", "sub", "mul", "div", "neg", "abs", "square", "integer_pow"),
    *("real", "imag", "complex", "conj", "broadcast_in_dim", "convert_element_type"),
}


def by_columns(fn: Callable[[Array], Array], array: Array) -> Array:
    """Return `fn(array)`, for a function that works on each place of the last axis alone."""
    count = array.shape[-1]
    width = max(_STRIP * count // array.size, 8)
    if count < _FEWEST * width:
        return fn(array)
    like = jax.eval_shape(fn, jax.ShapeDtypeStruct((*array.shape[:-1], width), array.dtype))

    def fill(number: Array, result: Array) -> Array:
        first = jnp.minimum(number * width, count - width)
        # Fused with a transpose, the slice would touch another page for each entry.
        strip = fn(materialize(lax.dynamic_slice_in_dim(array, first, width, axis=-1)))
        return lax.dynamic_update_slice_in_dim(result, strip, first, axis=-1)

    blank = jnp.zeros((*like.shape[:-1], count), like.dtype)
    return lax.fori_loop(0, -(-count // width), fill, blank)


def on_grid(fn: Callable[[Frequencies], Array], freq: Frequencies) -> Array:
    """Return `fn(freq)`, with what depends on one axis alone computed first."""
    size = math.prod(jnp.broadcast_shapes(*(axis.shape for axis in freq)))
    return hoist_invariants(lambda _: fn(freq), None, size)(None)


class Strips:
    """The list of a whole `HalfSpectrum` or `Quadrant`, as lines along the last axis.

    The frequencies of a strip broadcast together, so a cosine is taken once for a row or a column.
    The first line, whose zero frequency may be replaced, has a strip to itself.
    """

    def __init__(self, half: HalfSpectrum) -> None:
        self.half, self.length = half, half.extent[-1]
        self.lines = math.prod(half.extent[:-1])
        self.height = max(_STRIP // self.length, 1)

    @property
    def are_worthwhile(self) -> bool:
        many = self.lines >= _FEWEST * self.height
        return self.half.is_whole and many and self.length >= _SHORTEST

    def suit(self, fn: Callable[[Frequencies], Array]) -> bool:
        """Return whether `fn` does only arithmetic for each entry, which is cheap to do again."""
        steps = jax.make_jaxpr(fn)(self._frequencies(1, self.height)).jaxpr.eqns
        others = (step for step in steps if step.primitive.name not in _ARITHMETIC)
        values: list[Any] = [value for step in others for value in (*step.invars, *step.outvars)]
        return all(value.aval.size < self.height * self.length for value in values)

    def _on_lines(self, array: Any, first: Any, height: int) -> Array:
        """Return some lines' values of an array that does not vary along the last axis."""
        column = jnp.broadcast_to(array, (*self.half.extent[:-1], 1)).reshape(-1, 1)
        return lax.dynamic_slice_in_dim(column, first, height)

    def _frequencies(self, first: Any, height: int) -> Frequencies:
        *others, last = self.half.axes()
        rows = [self._on_lines(axis, first, height) for axis in others]
        last = last.reshape(1, -1)
        replaced = (np.arange(self.length)[None] < self.half.skip_zero) & (first == 0)
        return (*rows, jnp.where(replaced, last[0, 1], last))

    def listed(self, fn: Callable[[Frequencies], Array]) -> Array:
        """Return `fn(half.frequencies())`, for a function that works entry by entry."""
        if not self.are_worthwhile:
            return fn(self.half.frequencies())
        parts = fn(self._frequencies(0, 1)), on_grid(fn, self._frequencies(1, self.lines - 1))
        return jnp.concatenate(parts).reshape(-1)

    def sum(self, fn: Callable[..., T], *lists: Array) -> T:
        """Return the sum over the strips of `fn(freq, weights, *lists)`, which get two axes."""
        opening, usual = materialize(self.half.weights()[: 2 * self.length].reshape(2, 1, -1))
        copies = np.broadcast_to(self.half.line_copies, (*self.half.extent[:-1], 1))
        over_usual = (copies / copies.flat[1]).astype(usual.dtype)

        def part(start: Array) -> T:
            first = jnp.minimum(start, self.lines - self.height)
            lines = first + jnp.arange(self.height)[:, None]
            counted = jnp.where(start == 0, lines == 0, lines >= start)
            share = jnp.where(start == 0, 1, self._on_lines(over_usual, first, self.height))
            weights = counted * share * jnp.where(start == 0, opening, usual)
            take = lambda flat: lax.dynamic_slice_in_dim(
                flat.reshape(self.lines, -1), first, self.height
            )
            return fn(self._frequencies(first, self.height), weights, *map(take, lists))

        parts = lax.map(part, jnp.array([0, *range(1, self.lines, self.height)]))
        return jax.tree.map(lambda part: part.sum(0), parts)
