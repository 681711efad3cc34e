"""A user's penalty: what it adds to an objective, and what it does to the errors."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.aliases import PyTree
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.compiling import Closure
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.optimize.parameters import Profile
from jaxlattice.optimize.scoring import LocalQuadratic

Penalty = Callable[[PyTree], Array]


def with_penalty(model: Model, penalty: Penalty | None) -> Model:
    """Check a `penalty=` argument, and return the model that carries it through a fit."""
    if penalty is None:
        return model
    if not callable(penalty):
        raise TypeError(
            "penalty must be a function of the dict of parameters, such as "
            f"lambda params: (params['weights'] ** 2).sum(), not {penalty!r}"
        )
    layout = model.layout.without(model.scale)

    def checked(params: Params) -> Array:
        try:
            value = penalty(layout.nest({name: params[name] for name in layout.ranges}))
        except KeyError as error:
            raise ValueError(
                f"the penalty asks for {error}, and it gets only {', '.join(layout.nest(params))}: "
                "neither fixed parameters nor the scale, which is concentrated out"
            ) from None
        if value is None or jnp.shape(value):
            raise TypeError("the penalty must return one number; sum over the entries")
        return jnp.asarray(value, float)

    example = {
        name: jax.ShapeDtypeStruct(range_.shape, working_dtype()) for name, range_ in layout.items
    }
    return dataclasses.replace(model, penalty=Closure.of(checked, example, source=penalty))


def describe_penalty(model: Model) -> list[tuple[str, str]]:
    """Return the summary's line, if there is a penalty."""
    return [("Penalty", "taken as a prior; not in the log-likelihood")] if model.penalty else []


def penalty_at(model: Model, layout: Layout, vector: Array) -> Array:
    if model.penalty is None:
        return jnp.zeros(())
    params = layout.unpack(vector)
    return model.penalty({name: params[name] for name in model.layout.without(model.scale).ranges})


def expand_penalty(model: Model, layout: Layout, vector: Array) -> LocalQuadratic:
    penalty = lambda vector: penalty_at(model, layout, vector)
    return LocalQuadratic(*jax.value_and_grad(penalty)(vector), jax.hessian(penalty)(vector))


def penalized(
    deviance: LocalQuadratic, profile: Profile, vector: Array, count: Array | int
) -> LocalQuadratic:
    """Return a deviance for each of `count` cells, with the model's penalty added."""
    if profile.model.penalty is None:
        return deviance
    penalty = expand_penalty(profile.model, profile.layout, vector)
    return deviance._replace(
        value=deviance.value + 2 / count * penalty.value,
        gradient=deviance.gradient + 2 / count * penalty.gradient,
        curvature=deviance.curvature + 2 / count * penalty.curvature,
    )


def penalty_information(model: Model, vector: Array) -> Array | float:
    """Return what the penalty, as a prior, adds to the information on all free parameters."""
    return 0.0 if model.penalty is None else expand_penalty(model, model.layout, vector).curvature
