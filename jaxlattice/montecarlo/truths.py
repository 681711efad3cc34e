"""The true values with which a study compares its estimates."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxlattice.inference.delta_method import call_by_name
from jaxlattice.lattice.aliases import PyTree, TruthLike
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.models.ranges import Params, flat
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.montecarlo.scores import nodes, quantities
from jaxlattice.numerics.arrays import as_real_array
from jaxlattice.numerics.tracing import is_traced


class Truth:
    """A spectrum's `own` parameters, and the values that a `truth=` argument adds or withdraws."""

    def __init__(self, spectrum: Spectrum, truth: TruthLike | None) -> None:
        self.own: Params = {}
        given: object = {} if truth is None else truth
        if isinstance(spectrum, ParametricSpectrum):
            self.own = spectrum.family.canonical(spectrum.flat_params)
            if callable(truth):
                given = call_by_name(truth, spectrum.family.layout.nest(self.own), "truth")
        if not isinstance(given, Mapping):
            raise TypeError(
                "truth must be a dict of true values by name, or for a model's spectrum a function "
                f"of its parameters that returns one, not {given!r}"
            )
        self.withdrawn = {name for name, value in flat(given).items() if value is None}
        self.given: Params = {}
        for name, value in flat(given).items():
            if value is None:
                continue
            array = jnp.asarray(value) if is_traced(value) else as_real_array(value, name)
            if not is_traced(array) and not np.isfinite(array).all():
                raise ValueError(f"the true value of {name} is {array}; if it has none, give None")
            self.given[name] = array

    def of(self, results: PyTree, leading: int) -> Params:
        """Return the true values for results that have so many `leading` axes."""
        shapes: dict[str, set[tuple[int, ...]]] = {}
        for path, node in nodes(results):
            for name, values in quantities(path, node).items():
                shapes.setdefault(name, set()).add(jnp.shape(values)[leading:])
        if unknown := [name for name in (*self.given, *self.withdrawn) if name not in shapes]:
            raise ValueError(
                f"truth has {unknown[0]!r}, and the estimator returns nothing of that name; it has "
                f"{', '.join(filter(None, shapes)) or 'only an array, so put that in a dict'}"
            )
        found = {name: value for name, value in self.own.items() if name not in self.withdrawn}
        for name, value in self.given.items():
            shape = value.shape if value.shape in shapes[name] else min(shapes[name])
            if shape != value.shape and not math.prod(shape) == value.size == 1:
                raise ValueError(f"the true {name} must have shape {shape}, not {value.shape}")
            found[name] = jnp.asarray(value, float).reshape(shape)
        return found
