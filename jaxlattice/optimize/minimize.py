"""Minimising an objective from one start or from several."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxlattice.lattice.aliases import Optimizer
from jaxlattice.lattice.options import Shape, as_integer
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Layout
from jaxlattice.numerics.compiling import snapshot_of
from jaxlattice.numerics.linalg import working_dtype
from jaxlattice.optimize.loop import Descent, Endpoint, Minimum, Search, propose
from jaxlattice.optimize.scoring import LocalQuadratic, Objective, fisher_scoring


def take_search(
    model: Model,
    shape: Shape,
    optimizer: Optimizer | None,
    max_iterations: int | None,
    with_scale: bool = False,
) -> Search:
    """Check the `optimizer=` and `max_iterations=` arguments.

    `shape` is that of the residuals which the model's `start` will get. Unless the search is
    `with_scale`, the model's scale is concentrated out of it.
    """
    search = Search(snapshot=model.family.start_snapshot(shape))
    if optimizer is not None and optimizer is not fisher_scoring():
        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                f"optimizer must be an optax optimiser, such as optax.lbfgs(), not {optimizer!r}"
            )
        layout = model.layout if with_scale else model.layout.without(model.scale)
        snapshot = search.snapshot, _optimizer_snapshot(optimizer, layout.size)
        search = Search(optimizer, 10_000, snapshot=snapshot)
    if max_iterations is None:
        return search
    return search._replace(max_iterations=as_integer(max_iterations, "max_iterations", 1))


def _optimizer_snapshot(optimizer: optax.GradientTransformation, size: int) -> Hashable:
    """Trace one step, since a schedule is a user's function too."""

    def first_step(free: Array) -> tuple[Array, optax.OptState]:
        local = LocalQuadratic(free.sum(), free, jnp.diag(free))
        return propose(optimizer, optimizer.init(free), free, local, jnp.sum)

    return snapshot_of(first_step, jax.ShapeDtypeStruct((size,), working_dtype())) if size else ()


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

    `count` is the n of `LocalQuadratic`. A user's optimiser on many parameters gets only the
    value's gradient, in reverse mode. `value` may give that more cheaply than `objective`.
    """
    descent = Descent(objective, layout, jax.jit(allows), search, count, value)
    if start.ndim == 1 or len(start) == 1:
        return descent.run(start.reshape(-1))[0]

    def run(lowest: Endpoint | None, row: Array) -> tuple[Endpoint | None, Minimum]:
        found, endpoint = descent.run(row, lowest)
        if lowest is None:
            return None, found
        lower = functools.partial(jnp.where, endpoint.value < lowest.value)
        return jax.tree.map(lower, endpoint, lowest), found

    nowhere = Endpoint(jnp.zeros_like(start[0]), jnp.full((), jnp.inf, start.dtype))
    # In turn: a batched loop is traced several times, and its lanes wait for the slowest.
    _, found = lax.scan(run, nowhere if descent.stops_early else None, start)
    # Ties go to the first start, so that rounding does not choose between equal minima.
    best = jnp.argmax(found.value <= found.value.min() + 1e-3 / count)
    return jax.tree.map(lambda leaf: leaf[best], found)
