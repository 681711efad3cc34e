"""The settings of a search, and how its optimiser is asked for a step."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxlattice.lattice.aliases import Optimizer
from jaxlattice.lattice.options import Shape, as_integer
from jaxlattice.models.model import Model
from jaxlattice.numerics.compiling import snapshot_of
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.optimize.scoring import (
    REACH,
    LocalQuadratic,
    Nuggets,
    fisher_scoring,
    takes_curvature,
)


class Search(NamedTuple):
    """How to minimise: by Fisher scoring with a longest step `reach`, or by a user's optimiser.

    Attributes:
        repairs_start: a start at which the objective is not finite is replaced by nearby points.
        stops_early: a run stops once it has nothing left to gain, because it is on its way to the
            end of a range, or to the minimum of an earlier start.
        follows_constraints: a run that the edge of the allowed region blocks goes on along it.
        nuggets: the entries in which Fisher scoring steps along a variance.
        enough: a gain in the deviance at which a run stops, if only the value is wanted.
        on_plateau: a gain at which a run stops on its way out along a plateau.
    """

    optimizer: Optimizer | None = None
    max_iterations: int = 300
    reach: float = REACH
    repairs_start: bool = False
    stops_early: bool = False
    follows_constraints: bool = False
    nuggets: Nuggets = ()
    enough: float = 0.0
    on_plateau: float = 0.0
    # What a user's optimiser and `start` compute now, so that a change in them compiles anew.
    snapshot: Hashable = ()


def propose(
    optimizer: Optimizer,
    state: optax.OptState,
    free: Array,
    local: LocalQuadratic,
    value: Callable[[Array], Array],
    nuggets: Nuggets = (),
) -> tuple[Array, optax.OptState]:
    """Return an optimiser's next step and state. `value` is the objective, for a line search."""
    extra: dict[str, object] = {"value": local.value, "grad": local.gradient, "value_fn": value}
    if takes_curvature(state):
        # optax's line searches refuse an extra argument that `value_fn` does not take.
        extra |= {"curvature": local.curvature, "value_fn": lambda free, curvature: value(free)}
    if any(nuggets):
        extra["nuggets"] = nuggets
    return optax.with_extra_args_support(optimizer).update(local.gradient, state, free, **extra)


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
