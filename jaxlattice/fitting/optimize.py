"""Minimising an objective from one start or from several."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.fitting.descent import Descent, Minimum, Rest, Search
from jaxlattice.fitting.scoring import Objective
from jaxlattice.lattice.options import as_integer
from jaxlattice.models.ranges import Layout


def take_search(optimizer: Any, max_iterations: int | None) -> Search:
    """Check the `optimizer=` and `max_iterations=` arguments."""
    if optimizer is not None:
        # Its import takes a tenth of a second, which a default fit need not wait for.
        import optax

        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                f"optimizer must be an optax optimiser, such as optax.lbfgs(), not {optimizer!r}"
            )
    if max_iterations is None:
        return Search() if optimizer is None else Search(optimizer, 10_000)
    return Search(optimizer, as_integer(max_iterations, "max_iterations", 1))


def minimize(
    objective: Objective,
    layout: Layout,
    allows: Callable[[Array], Array],
    start: Array,
    search: Search,
    count: int | Array,
    value: Callable[[Array], Array] | None = None,
) -> Minimum:
    """Return a local minimum among the allowed vectors; the best, if `start` has several rows.

    `count` is the n of `Local`. A user's optimiser on many parameters gets only the gradient of
    the value, in reverse mode; `value` may give that value more cheaply than `objective`.
    """
    descent = Descent(objective, layout, jax.jit(allows), search, count, value)
    if start.ndim == 1 or len(start) == 1:
        return descent.run(start.reshape(-1))[0]

    def run(lowest: Rest | None, row: Array) -> tuple[Rest | None, Minimum]:
        found, rest = descent.run(row, lowest)
        if lowest is None:
            return None, found
        lower = functools.partial(jnp.where, rest.value < lowest.value)
        return jax.tree.map(lower, rest, lowest), found

    nowhere = Rest(jnp.zeros_like(start[0]), jnp.full((), jnp.inf, start.dtype))
    # In turn: a batched loop is traced several times, and its lanes wait for the slowest.
    _, found = lax.scan(run, nowhere if descent.settles else None, start)
    # Ties go to the first start, so that rounding does not choose between equal minima.
    best = jnp.argmax(found.value <= found.value.min() + 1e-3 / count)
    return jax.tree.map(lambda leaf: leaf[best], found)
