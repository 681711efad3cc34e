"""The grid search of Robinson & Vidal Sanz (2003), Theorem 3."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.aliases import AnyArray, Numbers
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status, failed_if
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Interval, Params
from jaxlattice.numerics.arrays import as_real_array
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.numerics.tracing import is_traced, without_gradient
from jaxlattice.quasi_likelihood.objective import SampledModel
from jaxlattice.quasi_likelihood.start import least

MAX_POINTS = 1_000_000


@jax.tree_util.register_pytree_node_class
class GridSearch:
    """Start `modified_whittle` at the point of a grid where Whittle's objective is least.

    `GridSearch(rho=candidates)` lists a parameter's values along the first axis; for a vector, a
    flat list serves every entry. A parameter that is not named gets about 4 √(shortest side)
    points across its range, the order that Theorem 3 asks for. The scale is concentrated out.
    Theorem 3 needs a bounded range, so an unbounded parameter with no candidates is taken from
    the optimiser.
    """

    def __init__(self, /, **candidates: Numbers) -> None:
        self.candidates = candidates

    def __repr__(self) -> str:
        return f"GridSearch({', '.join(f'{name}=...' for name in self.candidates)})"

    def tree_flatten(self) -> tuple[tuple[dict[str, Numbers]], None]:
        return (self.candidates,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[dict[str, Numbers]]) -> "GridSearch":
        return cls(**children[0])


def take_grid(search: GridSearch, model: Model, shape: Shape) -> Params:
    """Return each searched parameter's candidates, stacked on a leading axis."""
    lists = {}
    for name, given in search.candidates.items():
        range_, values = model.layout.range_of(name), as_real_array(given, name)
        if name == model.scale:
            raise ValueError(f"{name} is concentrated out, so it takes no candidates")
        if not values.size or not values.ndim or values.shape[1:] not in (range_.shape, ()):
            raise ValueError(
                f"the candidates for {name} must be a list of values of shape {range_.shape}, "
                f"not an array of shape {values.shape}"
            )
        if not is_traced(values) and not any(map(range_.contains, np.asarray(values))):
            raise ValueError(f"every candidate for {name} is out of its range, {range_}")
        lists[name] = values
    count = math.ceil(4 * math.sqrt(min(shape)))
    for name, range_ in model.layout.items:
        if name not in lists and range_.bounded:
            lists[name] = np.linspace(range_.lower, range_.upper, count + 2)[1:-1]
    ranges = model.layout.ranges
    points = math.prod(len(v) ** (ranges[n].size if v.ndim == 1 else 1) for n, v in lists.items())
    if points > MAX_POINTS:
        raise ValueError(
            f"the grid has {points:,} points, and the limit is {MAX_POINTS:,}; list fewer "
            "candidates, or use initial=None"
        )
    return {name: _for_every_entry(values, ranges[name]) for name, values in lists.items()}


def _for_every_entry(values: AnyArray, range_: Interval) -> Any:
    values = values.astype(working_dtype())
    if values.shape[1:] == range_.shape:
        return values
    return values[np.indices((len(values),) * range_.size).reshape(range_.size, -1).T].reshape(
        -1, *range_.shape
    )


def search_grid(
    sampled: SampledModel, power: Array, grid: Params, rest: Params
) -> tuple[Array, Array]:
    """Return the best vector of a concentrated model, and a status. `rest` is not searched."""
    sizes = [len(values) for values in grid.values()]

    def point(number: Array) -> Array:
        index = jnp.unravel_index(number, sizes) if sizes else ()
        chosen = {name: values[i] for (name, values), i in zip(grid.items(), index, strict=True)}
        return sampled.layout.pack(rest | chosen)

    def criterion(numbers: Array) -> Array:
        logs, ratios = sampled.levels(jax.vmap(point)(numbers), power)
        return logs + (ratios if sampled.scale is None else jnp.log(ratios))

    total = math.prod(sizes)
    chunk = min(total, max(1, 2**18 // len(power)))
    numbers = np.minimum(np.arange(-(-total // chunk) * chunk), total - 1).reshape(-1, chunk)
    values = without_gradient(lambda: lax.map(criterion, numbers).reshape(-1))
    best = least(values)
    return point(best), failed_if(~jnp.isfinite(values[best]), Status.INVALID_PARAMETERS)
