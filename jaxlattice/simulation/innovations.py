"""Laws of independent innovations with mean zero and variance one."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.options import Shape, as_number
from jaxlattice.numerics.platforms import materialize
from jaxlattice.simulation.threefry import quicker

Sampler = Callable[[Array, Shape], Array]

_DEFAULT_DEGREES = {"gaussian": None, "uniform": None, "chi2": 4.0, "t": 5.0}
_CHOICES = (
    "'gaussian', 'uniform', 'chi2', 't', ('chi2', df), ('t', df) or a function of (key, shape)"
)


@dataclasses.dataclass(frozen=True)
class Law:
    """A named law. Equal laws share compiled code."""

    name: str
    degrees: float | None = None

    def __str__(self) -> str:
        return self.name if self.degrees is None else f"{self.name}({self.degrees:g})"

    def __call__(self, key: Array, shape: Shape) -> Array:
        key = quicker(key)
        if self.name == "uniform":
            return jax.random.uniform(key, shape, minval=-math.sqrt(3), maxval=math.sqrt(3))
        if self.degrees is None:
            # These are the same numbers. In rows of a few cells the loop would not be vectorised.
            return materialize(jax.random.normal(key, (math.prod(shape),))).reshape(shape)
        if self.name == "chi2":
            return (_chi_square(key, self.degrees, shape) - self.degrees) / (
                2 * self.degrees
            ) ** 0.5
        numerator, denominator = jax.random.split(key)
        mixing = (self.degrees - 2) / _chi_square(denominator, self.degrees, shape)
        return jax.random.normal(numerator, shape) * jnp.sqrt(mixing)


GAUSSIAN = Law("gaussian")


def _chi_square(key: Array, degrees: float, shape: Shape) -> Array:
    if not degrees.is_integer() or degrees > 16:
        return jax.random.chisquare(key, degrees, shape)
    # Sums of exponentials avoid the rejection loop, which is many times slower in a batch.
    pairs, odd = divmod(int(degrees), 2)
    pair_key, odd_key = jax.random.split(key)
    total = 2 * jax.random.exponential(pair_key, (pairs, *shape)).sum(0)
    return total + jax.random.normal(odd_key, shape) ** 2 if odd else total


def take_innovations(innovations: Any) -> Sampler:
    """Check an `innovations=` argument."""
    if callable(innovations):
        return innovations
    match innovations:
        case str(name) if name in _DEFAULT_DEGREES:
            return Law(name, _DEFAULT_DEGREES[name])
        case ("chi2", degrees):
            return Law("chi2", as_number(degrees, "the degrees of freedom"))
        case ("t", degrees):
            return Law("t", as_number(degrees, "for a finite variance, the degrees of freedom", 2))
    raise ValueError(f"unknown innovations {innovations!r}; they must be {_CHOICES}")


def draw_innovations(sampler: Sampler, key: Array, shape: Shape) -> Array:
    """Call a sampler and check what it returns."""
    noise = jnp.asarray(sampler(key, shape))
    if noise.shape != shape or jnp.iscomplexobj(noise):
        raise ValueError(
            f"innovations(key, shape) must return real numbers of shape {shape}, not "
            f"{noise.dtype} of shape {noise.shape}"
        )
    return noise.astype(float)


def take_key(key: Any) -> Array:
    """Return one typed random key, from a key of either of JAX's kinds."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError("the first argument must be a random key, such as jax.random.key(0)")
    if key.ndim:
        raise ValueError(f"expected one key, not keys of shape {key.shape}; use jax.vmap for many")
    return key
