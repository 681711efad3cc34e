"""Models, and the spectra that they give once their parameters are bound."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.frequencies import Frequencies, along_axes
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.lattice.stencils import Stencil
from jaxlattice.models.family import Family
from jaxlattice.models.ranges import Layout, Params
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.tracing import evaluate_now, is_traced, static


def describe_params(params: Params) -> str:
    """Return `name=value, ...`, for messages."""

    def text(value: Any) -> str:
        if is_traced(value) or not hasattr(value, "shape"):
            return repr(value)
        plain = {"float_kind": lambda number: f"{number:.6g}"}
        return np.array2string(np.asarray(value), separator=", ", threshold=12, formatter=plain)  # type: ignore[arg-type]

    return ", ".join(f"{name}={text(value)}" for name, value in params.items())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ParametricSpectrum(Spectrum):
    """A model with values bound. `params` holds them all, the fixed ones too."""

    _family: Family = static()
    params: Params

    def __repr__(self) -> str:
        return f"Spectrum({self._family.name}: {describe_params(self.params)})"

    @property
    def ndim(self) -> int:
        return self._family.ndim

    def _density(self, freq: Frequencies) -> Array:
        return self._family.density(freq, self.params)

    @jax.jit
    def _status(self) -> Array:
        family, params = self._family, lax.stop_gradient(self.params)
        if any(params[name].shape != range_.shape for name, range_ in family.layout.items):
            raise ValueError("this spectrum is a batch of spectra; use it inside jax.vmap")
        # A density that turns negative usually does so first where a cosine is ±1.
        corners = family.density(along_axes([[0, np.pi]] * family.ndim), params)
        return first_failure(
            failed_if(~family.allows(params), Status.INVALID_PARAMETERS),
            failed_if((corners < -1e-5 * jnp.abs(corners).max()).any(), Status.INVALID_DENSITY),
            family.probe(params),
        )

    @property
    def _has_filter(self) -> bool:
        return self._family.transfer_fn is not None

    def _transfer(self, freq: Frequencies) -> Array:
        if self._has_filter:
            return self._family.transfer(freq, self.params)
        return super()._transfer(freq)

    def _moving_average(self) -> Stencil | None:
        build = self._family.moving_average
        return build(**self.params) if build else None

    def _autoregression(self) -> Stencil | None:
        build = self._family.autoregression
        return build(**self.params) if build else None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Model:
    """A spectrum with free parameters. Get one from `from_density`, `from_transfer` or `models`.

    >>> import jaxlattice as jl
    >>> jl.models.sar(2).fix(sigma=2.0)(rho=[0.2, 0.1])
    Spectrum(sar(2): sigma=2, rho=[0.2, 0.1])
    """

    _family: Family = static()
    fixed: Params = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        parts = [f"{name} in {range_}" for name, range_ in self._layout.items]
        parts += [describe_params(self.fixed)] if self.fixed else []
        return f"Model({self.name}: {', '.join(parts)})"

    @property
    def name(self) -> str:
        return self._family.name

    @property
    def ndim(self) -> int:
        """The number of lattice dimensions."""
        return self._family.ndim

    def __call__(self, /, **params: Any) -> ParametricSpectrum:
        """Bind every free parameter. Values that the model does not allow raise `ValueError`."""
        values = self._layout.take(params)
        if missing := [name for name in self._layout.ranges if name not in values]:
            raise TypeError(f"{self.name} needs a value for {', '.join(missing)}")
        spectrum = self._bind(values)
        status = None if is_traced(spectrum) else evaluate_now(spectrum._status)
        if status is not None and status != Status.OK:
            raise ValueError(f"{spectrum}: {Status(status).message}")
        return spectrum

    def fix(self, /, **params: Any) -> "Model":
        """Return the model with these parameters held at the given values."""
        return Model(self._family, self.fixed | self._layout.take(params))

    @property
    def _layout(self) -> Layout:
        """The free parameters."""
        return self._family.layout.without(*self.fixed)

    @property
    def _scale(self) -> str | None:
        """The parameter that can be concentrated out."""
        return None if self._family.scale in self.fixed else self._family.scale

    def _bind(self, params: Params) -> ParametricSpectrum:
        return ParametricSpectrum(self._family, self.fixed | params)

    def _allows(self, vector: Array) -> Array:
        return self._family.allows(self.fixed | self._layout.unpack(vector))


def require_model(model: Any) -> Model:
    """Return `model` if it has something to estimate, or say what to pass."""
    if not isinstance(model, Model):
        raise TypeError(
            f"the first argument must be a Model, not {type(model).__name__}: take one such as "
            "jl.models.sar(2), with no values bound, or decorate a function with jl.from_density"
        )
    if not model._layout.size:
        raise ValueError(f"every parameter of {model.name} is fixed, so there is nothing to fit")
    return model
