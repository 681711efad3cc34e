"""A half-plane autoregression, the spectrum that `ar_spectrum` and `factorize` return."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.aliases import FrequenciesLike
from jaxlattice.lattice.frequencies import Frequencies, fast_length
from jaxlattice.lattice.half_planes import HalfPlane
from jaxlattice.lattice.options import Lag, Shape, normal_quantile
from jaxlattice.lattice.status import Status, failed_if
from jaxlattice.lattice.stencils import Stencil
from jaxlattice.models.kernel import Filter
from jaxlattice.models.spectrum import Spectrum, is_own_mirror
from jaxlattice.numerics.linalg import squared_modulus
from jaxlattice.numerics.tracing import STATIC


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Autoregression(Spectrum):
    """The field x_t = Σ_k coefficients[k] x_{t − lags[k]} + innovation.

    Attributes:
        lags: the lags, in the order of the half-plane.
        coefficients: one for each lag.
        innovation_variance: the mean squared error of a one-step prediction.
        ma_coefficients: the weights of earlier innovations at the same lags.
        stderr: the standard errors of `coefficients`, or None if nothing was estimated.
        innovation_variance_stderr: the same for `innovation_variance`.
        nobs: the effective number of cells behind the estimate, or None.
    """

    lags: tuple[Lag, ...] = dataclasses.field(metadata=STATIC)
    plane: HalfPlane = dataclasses.field(metadata=STATIC)
    coefficients: Array
    innovation_variance: Array
    ma_coefficients: Array
    stderr: Array | None = None
    innovation_variance_stderr: Array | None = None
    nobs: Array | None = None

    def __repr__(self) -> str:
        return f"Autoregression({len(self.lags)} lags in the half-plane '{self.plane}')"

    @property
    def ndim(self) -> int:
        return len(self.plane.axes)

    def conf_int(self, freq: FrequenciesLike, level: float = 0.95) -> tuple[Array, Array]:
        """Return pointwise intervals (lower, upper) for the density, by Gupta (2018), Theorem 4.2.

        With h lags, log f has variance 2h/N, and twice that where the frequency is its own mirror
        image. The intervals are symmetric on that scale.
        """
        if self.nobs is None:
            raise ValueError("this spectrum was not estimated, so it has no intervals")
        spread = jnp.sqrt(
            2 * len(self.lags) / self.nobs * jnp.where(is_own_mirror(freq, self.ndim), 2, 1)
        )
        density, factor = self.density(freq), jnp.exp(normal_quantile(level) * spread)
        return density / factor, density * factor

    def _polynomial(self, freq: Frequencies) -> Array:
        @jax.checkpoint
        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            coefficient, lag = term
            for step, axis in zip(lag, freq, strict=True):
                coefficient = coefficient * jnp.exp(-1j * step * axis)
            return total - coefficient, None

        ones = jnp.ones(jnp.broadcast_shapes(*(axis.shape for axis in freq)), complex)
        return jax.lax.scan(add, ones, (self.coefficients, jnp.array(self.lags, float)))[0]

    def raw_density(self, freq: Frequencies) -> Array:
        volume = (2 * np.pi) ** self.ndim
        return self.innovation_variance / volume / squared_modulus(self._polynomial(freq))

    def check(self) -> Array:
        finite = jnp.isfinite(self.coefficients).all() & (self.innovation_variance > 0)
        return failed_if(~finite, Status.INVALID_PARAMETERS)

    @property
    def filter(self) -> Filter:
        transfer = lambda freq: jnp.sqrt(self.innovation_variance) / self._polynomial(freq)
        return Filter(transfer, autoregression=self._stencil)

    def _stencil(self) -> Stencil:
        weights = jnp.concatenate([jnp.ones(1), -self.coefficients]) / jnp.sqrt(
            self.innovation_variance
        )
        return Stencil(tuple((lag,) for lag in ((0,) * self.ndim, *self.lags)), weights)


def factor_grid(lags: tuple[Lag, ...], at_least: Shape | None = None) -> Shape:
    """Return a torus on which the expansions of a factor hardly wrap around."""
    reach = np.abs(lags).max(0)
    base = {1: 8192, 2: 192, 3: 40, 4: 16}.get(len(reach), 8)
    sides = np.maximum(np.maximum(base, 4 * reach + 4), at_least or 0)
    return tuple(2 * fast_length(-(-side // 2)) for side in sides.tolist())


def at_lags(periodic: Array, lags: tuple[Lag, ...]) -> Array:
    """Return the entries of an array whose lags are in FFT order."""
    return periodic[tuple(np.transpose(lags))]


def moving_average_weights(lags: tuple[Lag, ...], coefficients: Array) -> Array:
    """Return the Fourier coefficients of the inverse of the autoregression, at its own lags."""
    grid = factor_grid(lags)
    polynomial = 1 - jnp.fft.rfftn(jnp.zeros(grid).at[tuple(np.transpose(lags))].set(coefficients))
    return at_lags(jnp.fft.irfftn(1 / polynomial, grid), lags)
