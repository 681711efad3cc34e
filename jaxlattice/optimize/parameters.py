"""A model's parameters as a flat vector, with or without the scale."""

import copy
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.models.ranges import Params


class Profile:
    """A model in the units of a standardised field, as a function of the parameters in `layout`.

    Its spectrum is a profile, in which the scale is one, times a number. So no choice of units can
    overflow the user's function, and in a batch the profile at given parameters is shared by all
    fields.
    """

    def __init__(self, model: Model, unit: Array) -> None:
        self.model, self.unit = model, unit
        self.layout = self.free_layout = model.layout
        self.scale = model.scale
        self.profile_layout = self.layout.without(self.scale)
        self._unit_scale = {self.scale: jnp.ones(())} if self.scale else {}

    def _params(self, vector: Array, layout: Layout) -> Params:
        return self._unit_scale | layout.unpack(vector)

    def concentrated(self) -> Self:
        """Return the same model as a function of all parameters but the scale."""
        other = copy.copy(self)
        other.layout = self.profile_layout
        return other

    @property
    def is_concentrated(self) -> bool:
        return self.layout != self.free_layout

    def spectrum(self, vector: Array) -> ParametricSpectrum:
        """Return the profile, at a vector of all parameters but the scale."""
        return self.model.bind(self._params(vector, self.profile_layout))

    def factor(self, vector: Array) -> Array:
        """Return the number that multiplies the profile."""
        if self.is_concentrated:
            return jnp.ones(())
        return ((self.layout.unpack(vector)[self.scale] if self.scale else 1) / self.unit) ** 2

    def level(self, params: Params) -> Array:
        """Return the squared scale in the field's unit, or one if the model has none."""
        return (params[self.scale] / self.unit) ** 2 if self.scale else jnp.ones(())

    def complete(self, vector: Array, level: Array) -> Array:
        """Return all free parameters, with the scale that multiplies this spectrum by `level`."""
        if self.scale is None or not self.is_concentrated:
            return vector
        scale = {self.scale: self.unit * jnp.sqrt(level)}
        return self.free_layout.pack(self.layout.unpack(vector) | scale)

    def canonical(self, vector: Array) -> Array:
        return self.model.canonical(vector, self.layout)

    def allows(self, vector: Array) -> Array:
        return self.model.family.allows(self.model.fixed | self._params(vector, self.layout))
