"""The spectrum that a model gives once its parameters are bound."""

import dataclasses
import functools
from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.aliases import AnyArray
from jaxlattice.lattice.frequencies import Frequencies, Poles, along_axes
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.models.family import Family, summed_lags
from jaxlattice.models.ranges import Nested, Params, flat
from jaxlattice.models.raw_spectrum import Filter, Shifts
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import MAX_CELLS
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.tracing import (
    LOOSE,
    STATIC,
    evaluate_now,
    is_traced,
    register_with_loose_fields,
)


def describe_params(params: Nested) -> str:
    """Return `name=value, ...`, for messages."""

    def text(value: object) -> str:
        if is_traced(value) or not hasattr(value, "shape"):
            return repr(value)
        plain = {"float_kind": lambda number: f"{number:.6g}"}
        return np.array2string(np.asarray(value), separator=", ", threshold=12, formatter=plain)  # type: ignore[arg-type]

    return ", ".join(f"{name}={text(value)}" for name, value in flat(params).items())


@register_with_loose_fields
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ParametricSpectrum(Spectrum):
    """The spectrum of a model at given values, as `model(**params)` and `Fit.spectrum` give it.

    It has the methods of every `Spectrum`, and they can be differentiated in the values.

    Attributes:
        params: the value of every parameter by name, including those that `Model.fix` holds.
    """

    family: Family = dataclasses.field(metadata=STATIC)
    params: Nested
    had_covariates: bool = dataclasses.field(default=False, metadata=LOOSE)

    def __repr__(self) -> str:
        return f"Spectrum({self.family.name}: {describe_params(self.params)})"

    @property
    def flat_params(self) -> Params:
        return flat(self.params)

    @property
    def ndim(self) -> int:
        return self.family.ndim

    @property
    def variables(self) -> int | None:
        return self.family.variables

    def snapshot(self) -> Hashable:
        return self.family.snapshot()

    def raw_density(self, freq: Frequencies) -> Array:
        return self.family.density(freq, self.flat_params)

    def grid_density(self, shape: Shape) -> Array:
        return self.family.grid_density(shape, self.flat_params)

    def embedding(self, torus: Shape) -> Array:
        return self.family.embedding(torus, self.flat_params)

    def raw_covariances(self, max_lag: Lag, torus: Shape, shifts: Shifts = None) -> Array:
        return self.family.covariances(max_lag, torus, shifts, self.flat_params)

    def covariances_at(self, lags: AnyArray) -> Array:
        if not self.family.takes_traced_lags:
            return super().covariances_at(lags)
        return _by_formula(self, lags)

    def as_simulated(self) -> "ParametricSpectrum":
        return ParametricSpectrum(self.family.as_simulated(), self.params)

    def nugget(self) -> Array | float:
        return self.family.nugget(self.flat_params)

    @property
    def poles(self) -> Poles:
        return self.family.poles

    @property
    def has_covariance(self) -> bool:
        return self.family.has_covariance

    @property
    def has_density(self) -> bool:
        return self.family.has_density

    @local_jit(static_argnums=1)
    def is_truncated(self, shape: Shape | None = None) -> Array:
        return self.family.is_truncated(shape, lax.stop_gradient(self.flat_params))

    def resolved(self) -> "ParametricSpectrum":
        spectrum, factor = self, 1
        while not self.has_density:
            is_truncated = evaluate_now(spectrum.is_truncated)
            if not is_truncated:
                break
            factor *= 2
            if (2 * factor * summed_lags(self.ndim)) ** self.ndim > 2 * MAX_CELLS:
                raise ValueError(
                    f"the covariance of {self} reaches too far to be summed to a density; "
                    "debiased_whittle, maximum_likelihood and krige do not need one"
                )
            spectrum = ParametricSpectrum(self.family.with_lag_factor(factor), self.params)
        return spectrum

    @local_jit()
    def check(self) -> Array:
        family, params = self.family, lax.stop_gradient(self.flat_params)
        if any(params[name].shape != range_.shape for name, range_ in family.layout.items):
            raise ValueError("this spectrum is a batch of spectra; use it inside jax.vmap")
        # A density that turns negative usually does so first where a cosine is ±1.
        corners = jnp.ones(1)
        if family.has_density:
            corners = family.density(along_axes([[0, np.pi]] * family.ndim), params)
            if family.variables:
                corners = jnp.diagonal(corners, 0, -2, -1).real
        return first_failure(
            failed_if(~family.allows(params), Status.INVALID_PARAMETERS),
            failed_if((corners < -1e-5 * jnp.abs(corners).max()).any(), Status.INVALID_DENSITY),
            family.check_formula(params),
        )

    @property
    def filter(self) -> Filter | None:
        family = self.family
        if family.transfer_fn is None:
            return None
        bound = lambda build: build and functools.partial(build, **self.flat_params)
        return Filter(
            functools.partial(family.transfer, params=self.flat_params),
            bound(family.moving_average),
            bound(family.autoregression),
        )


@local_jit()
def _by_formula(spectrum: ParametricSpectrum, lags: np.ndarray) -> Array:
    # A formula ignores the torus and its shifts.
    torus, shifts = (1,) * spectrum.ndim, (0.0,) * spectrum.ndim
    found = spectrum.family.listed_covariances(lags, torus, shifts, spectrum.flat_params)
    return found * jnp.where(spectrum.check() == 0, 1, jnp.nan)
