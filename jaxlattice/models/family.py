"""The part of a model that holds no arrays: its functions and its ranges."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.frequencies import Frequencies
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.lattice.stencils import Stencil
from jaxlattice.models.ranges import Layout, Params
from jaxlattice.numerics.linalg import scattered_points, squared_modulus, working_dtype


@dataclasses.dataclass(frozen=True)
class Family:
    """A hashable description of a model, so that equal models share compiled code.

    The functions take the parameters as keywords. At least one of `density_fn` and
    `transfer_fn` is given.
    """

    name: str
    ndim: int
    layout: Layout
    density_fn: Callable[..., Any] | None = None
    transfer_fn: Callable[..., Any] | None = None
    scale: str | None = None
    start: Callable[[Array], Mapping[str, Any]] | None = None
    valid: Callable[..., Any] | None = None
    moving_average: Callable[..., Stencil] | None = None
    autoregression: Callable[..., Stencil] | None = None
    # Whether one start is known to be enough.
    unimodal: bool = False

    def density(self, freq: Frequencies, params: Params) -> Array:
        if self.density_fn is None:
            return squared_modulus(self.transfer(freq, params)) / (2 * np.pi) ** self.ndim
        density = self._over(freq, self.density_fn(freq, **params))
        if jnp.iscomplexobj(density):
            raise TypeError(
                f"the density of {self.name} is complex; return its real part, or use from_transfer"
            )
        return density

    def transfer(self, freq: Frequencies, params: Params) -> Array:
        assert self.transfer_fn is not None
        return self._over(freq, self.transfer_fn(freq, **params))

    def _over(self, freq: Frequencies, result: Any) -> Array:
        """Return a user's result with one value for each frequency."""
        shape = jnp.broadcast_shapes(*(axis.shape for axis in freq))
        if result is None:
            raise TypeError(f"{self.name} returned None; it must return an array")
        result = jnp.asarray(result)
        try:
            result = jnp.broadcast_to(result, shape)
        except ValueError:
            raise ValueError(
                f"{self.name} returned shape {result.shape} for frequencies of shape {shape}; it "
                "must work entry by entry on the arrays in freq"
            ) from None
        return result.astype(complex if jnp.iscomplexobj(result) else float)

    def allows(self, params: Params) -> Array:
        """Return whether the values are in range and satisfy `valid`."""
        checks = [range_.contains(params[name]) for name, range_ in self.layout.items]
        if self.valid is not None:
            verdict = jnp.asarray(self.valid(**params))
            if verdict.dtype != bool:
                raise TypeError(f"valid= must return True or False, not {verdict.dtype}")
            checks.append(verdict.all())
        return jnp.all(jnp.array(checks, bool))

    def probe(self, params: Params) -> Array:
        """Return the status of the promises that the estimators rely on, at a few frequencies.

        They sum over half of the spectrum and concentrate the scale out. Both would give a wrong
        number in silence if the density were uneven or `scale` misnamed.
        """
        points = (2 * scattered_points(9, self.ndim)[1:] - 1) * np.pi
        points = points * np.geomspace(1, 0.02, len(points))[:, None]
        freq = tuple(jnp.asarray(np.r_[axis, -axis], working_dtype()) for axis in points.T)

        def differ(a: Array, b: Array) -> Array:
            return (jnp.abs(a - b) > 1e-2 * jnp.abs(a + b) + 1e-5 * jnp.abs(a).mean()).any()

        scaled = lambda size: params | ({self.scale: jnp.full((), size)} if self.scale else {})
        density = self.density(freq, scaled(1.0))
        wrong_scale = self.scale and differ(4 * density, self.density(freq, scaled(2.0)))
        return first_failure(
            failed_if(~(density >= 0).all(), Status.INVALID_DENSITY),
            failed_if(differ(*jnp.split(density, 2)), Status.UNEVEN_DENSITY),
            failed_if(False if wrong_scale is None else wrong_scale, Status.WRONG_SCALE),
        )
