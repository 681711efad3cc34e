"""The linear model of coregionalisation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.options import as_integer, is_sequence
from jaxlattice.models.combining import Operand, add_families
from jaxlattice.models.composites import Part, Sum
from jaxlattice.models.family import Family
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Covariance, Params, flat


def coregional(models: Sequence[Model], *, variables: int) -> Model:
    """Return a sum of independent fields, each with one model's dependence in all the variables.

        C(h) = Σ_k cov_k γ_k(h),

    where γ_k is the covariance of the k-th model at a scale of one, and `cov_k` is a positive
    definite matrix that takes the place of that scale. The matrices are `cov_1`, `cov_2` and so on,
    or `cov` if there is one model. Other names are numbered as in a sum. Every cross-covariance is
    even, so no variable leads another.

    Args:
        models: a list of models of one variable. `white_noise` gives a nugget.
        variables: the number of variables.

    >>> import jaxlattice as jl
    >>> coregional([jl.models.exponential(2), jl.models.white_noise(2)], variables=3).variables
    3
    """
    count = as_integer(variables, "variables", 1)
    listed = [models] if isinstance(models, Model) else models
    if not is_sequence(listed) or not listed or not all(isinstance(m, Model) for m in listed):
        raise TypeError(f"coregional takes a list of models with no values bound, not {models!r}")
    terms = [Operand(_with_matrix(model, count), model.fixed) for model in listed]
    whole = terms[0] if len(terms) == 1 else add_families(terms)
    name = f"coregional([{', '.join(model.name for model in listed)}], variables={count})"
    return Model(dataclasses.replace(whole.family, name=name), whole.fixed)


@dataclasses.dataclass(frozen=True)
class _Scaled(Sum):
    """One term: the dependence of its only part, times the matrix `cov`."""

    def _total(self, params: Params, term: Callable[[Family, Params], Any]) -> Any:
        found = jnp.asarray(term(*self._each(params)[0]))
        return found[..., None, None] * params["cov"].reshape((1,) * found.ndim + self._pair)

    @property
    def _pair(self) -> tuple[int, ...]:
        return self.layout.ranges["cov"].shape

    def allows(self, params: Params) -> Array:
        return super().allows(params) & self.layout.ranges["cov"].contains(params["cov"])

    def scales(self) -> tuple[str, ...]:
        return ()

    def terms(self) -> list[Family]:
        return [self]

    def nugget(self, params: Params) -> float:
        return 0.0

    def nuggets(self) -> tuple[str, ...]:
        return ()

    def captions(self, axes: tuple[str, ...], before: int = 0) -> dict[str, list[str]]:
        family = self.parts[0].family
        term = "nugget" if family.is_white else family.name.partition("(")[0]
        return family.captions(axes, before) | {"cov": [term] * self.layout.ranges["cov"].size}


@dataclasses.dataclass(frozen=True)
class _Start:
    """A model's own starting values, from the first variable."""

    family: Family

    def __call__(self, field: Array) -> Params:
        values = flat(self.family.starting_values(field[..., 0]))
        return {name: value for name, value in values.items() if name != self.family.scale}


def _with_matrix(model: Model, count: int) -> Family:
    family = model.family
    if family.variables or len(family.terms()) > 1:
        raise ValueError(
            f"coregional takes a list of single models of one variable, and {model.name} is not "
            "one; list the terms of a sum"
        )
    if "cov" in family.layout.ranges:
        raise ValueError(f"{model.name} has a parameter named cov, which the matrix needs")
    layout = family.layout.without(model.scale)
    return _Scaled(
        f"coregional([{model.name}], variables={count})",
        family.ndim,
        Layout((*layout.items, ("cov", Covariance(count)))),
        start=_Start(family) if family.start else None,
        isotropic=family.isotropic and count == 1,
        vanishes=family.vanishes,
        has_user_code=family.has_user_code,
        variables=count,
        parts=(Part(family, tuple((name, name) for name in layout.ranges)),),
    )
