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
from jaxlattice.models.raw_spectrum import Filter
from jaxlattice.models.spectrum import Spectrum, is_own_mirror
from jaxlattice.numerics.linalg import squared_modulus
from jaxlattice.numerics.tracing import STATIC


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Autoregression(Spectrum):
    """A half-plane autoregression: the spectrum that `ar_spectrum` and `factorize` return.

    Each cell is regressed on the cells before it, in the order of a half-plane. With the
    coefficients a_k at the lags j_k, and innovations e_t of variance σ²,

        x_t = Σ_k a_k x_{t − j_k} + e_t,    f(λ) = σ² / ((2π)^d |1 − Σ_k a_k e^{−i j_k·λ}|²).

    It has the methods of every `Spectrum`.

    Attributes:
        lags: the lags j_k, in the order of the half-plane.
        coefficients: the a_k, one for each lag.
        innovation_variance: σ², the mean squared error of a one-step prediction.
        ma_coefficients: the weights of the innovations at the same lags, when the field is written
            as a moving average.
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
        """Return pointwise confidence intervals (lower, upper) for the density.

        By Theorem 4.2 of Gupta (2018), with h lags and N cells log f̂ has the variance 2h/N. That is
        doubled where every frequency is 0 or π. The intervals are symmetric on the logarithmic
        scale, and ignore the bias of truncating the autoregression.

        Args:
            freq: the frequencies, as in `density`.
            level: the confidence level.
        """
        if self.nobs is None:
            raise ValueError("this spectrum was not estimated, so it has no intervals")
        doubling = jnp.where(is_own_mirror(freq, self.ndim), 2, 1)
        log_stderr = jnp.sqrt(2 * len(self.lags) / self.nobs * doubling)
        density, factor = self.density(freq), jnp.exp(normal_quantile(level) * log_stderr)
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
        polynomial = jnp.concatenate([jnp.ones(1), -self.coefficients])
        weights = polynomial / jnp.sqrt(self.innovation_variance)
        return Stencil(tuple((lag,) for lag in ((0,) * self.ndim, *self.lags)), weights)


def factor_grid(lags: tuple[Lag, ...], at_least: Shape | None = None) -> Shape:
    """Return a torus on which the cepstrum and the inverse of an autoregression hardly wrap."""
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
