"""The parts into which a fit divides the variance of a cell."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlattice.inference.delta_method import Estimate, derive
from jaxlattice.lattice.options import Shape
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Nested, Params
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.text import align, format_number
from jaxlattice.quasi_likelihood.covariance import field_variance
from jaxlattice.trends.random_effects import RandomEffects


class Component(NamedTuple):
    name: str
    variance: float
    stderr: float


def variance_components(
    model: Model, params: Nested, cov: Array, shape: Shape, random: RandomEffects | None
) -> list[Component]:
    """Return each random factor's variance, the model's less any nugget, and that nugget."""
    rows = [] if random is None else list(random.to_frame().itertuples())
    own = _of_model(model, params, cov, shape)
    rows += [(name, float(own.params[name]), float(own.stderr[name])) for name in own.names]
    return [Component(*row) for row in rows]


@local_jit(static_argnums=3, is_brief=lambda *_: True)
def _of_model(model: Model, params: Nested, cov: Array, shape: Shape) -> Estimate:
    def parts(**values: Array) -> Params:
        spectrum = model.bind(values)
        if not model.family.layout.nuggets:
            return {"residual": field_variance(spectrum, shape)}
        nugget = jnp.asarray(spectrum.nugget())
        return {"residual": field_variance(spectrum, shape) - nugget, "nugget": nugget}

    return derive(parts, model, params, cov)


def component_lines(components: list[Component]) -> list[str]:
    total = sum(component.variance for component in components)
    rows = [
        [name, *(format_number(number, stderr) for number in (variance, stderr))]
        if variance
        else [name, "0", "-"]
        for name, variance, stderr in components
    ]
    shares = [f"{component.variance / total:.0%}" for component in components]
    cells = ([*row, share] for row, share in zip(rows, shares, strict=True))
    return align([["Component", "variance", "std err", "share"], *cells])
