"""The canonical factorisation of a spectrum by its cepstrum (Gupta & Hidalgo 2021)."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.aliases import OrderLike
from jaxlattice.lattice.half_planes import Box, HalfPlane, require_lags, take_half_plane, take_order
from jaxlattice.lattice.lags import central_lags, fold_lags
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.status import Status, failed_if, first_failure, raise_unless_ok
from jaxlattice.models.kernel import sampled_covariances
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import squared_modulus
from jaxlattice.numerics.tracing import evaluate_now, is_traced
from jaxlattice.spectral.autoregression import Autoregression, at_lags, factor_grid
from jaxlattice.spectral.smoothing import SmoothedPeriodogram, lag_window

_ORDERS = {
    1: (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512),
    2: (1, 2, 3, 4, 5, 6, 8, 12, 16),
    3: (1, 2, 3, 4, 5),
}
# The default order loses at most this share of the one-step variance to truncation.
_LOSS = 1e-5


def factorize(
    spectrum: Spectrum, *, order: OrderLike | None = None, half_plane: str | None = None
) -> Autoregression:
    """Return the half-plane autoregression, and moving average, that has this spectrum.

    With c_j the Fourier coefficients of log f, the innovation variance is (2π)^d exp(c₀) and the
    autoregression is exp(−Σ c_j e^{−ij·λ}) over the half-plane. For a smoothed periodogram the
    downward bias of the logarithm is corrected. For any estimated spectrum there are standard
    errors, by Gupta & Hidalgo (2021), Theorems 1 and 3.

    Args:
        order: the lags to keep, as in `ar_spectrum`. None keeps all that matter, or for a
            smoothed periodogram those that pay for their noise.
        half_plane: as in `ar_spectrum`.

    >>> import jaxlattice as jl
    >>> factor = factorize(jl.models.arma(ma=[1])(ma=[0.5], sigma=2), order=3)
    >>> print(factor.coefficients.round(3), factor.innovation_variance.round(3))
    [ 0.5   -0.25   0.125] 4.0
    """
    spectrum = require_spectrum(spectrum).resolved()
    plane = take_half_plane(half_plane, spectrum.ndim)
    factor, status = factor_in(
        spectrum, plane, require_lags(plane, choose_order(spectrum, plane, order))
    )[:2]
    if not is_traced(factor):
        raise_unless_factorizable(status)
    return factor


def raise_unless_factorizable(status: Any) -> None:
    if status == Status.INVALID_DENSITY:
        raise ValueError(
            "the density is zero, or too small to represent, on a band of frequencies, so its "
            "logarithm has no mean and the field is predictable without error; add white noise"
        )
    raise_unless_ok(status)


def _grid(spectrum: Spectrum, lags: tuple[Lag, ...]) -> Shape:
    return factor_grid(
        lags, spectrum.ordinates.shape if isinstance(spectrum, SmoothedPeriodogram) else None
    )


def _cepstrum(spectrum: Spectrum, grid: Shape) -> tuple[Array, Array]:
    """Return the Fourier coefficients of log((2π)^d f), centred on lag zero, and a status."""
    reach, volume = tuple(side // 2 - 1 for side in grid), (2 * np.pi) ** len(grid)
    if spectrum.has_density:
        # Half a step off the grid are neither 0 nor π, where densities tend to vanish.
        logarithm = lambda freq: jnp.log(volume * spectrum.raw_density(freq)) / volume
        shifts = (0.5,) * len(grid)
        cepstrum = sampled_covariances(logarithm, reach, grid, shifts, spectrum.poles).real
    else:
        cepstrum = central_lags(
            jnp.fft.irfftn(jnp.log(volume * spectrum.grid_density(grid)), grid), reach
        )
    return cepstrum, first_failure(
        spectrum.check(),
        failed_if(spectrum.is_truncated(), Status.LONG_RANGE),
        failed_if(~jnp.isfinite(cepstrum).all(), Status.INVALID_DENSITY),
    )


def _log_factor(cepstrum: Array, plane: HalfPlane, grid: Shape) -> Array:
    after = plane.indicator(tuple(side // 2 for side in cepstrum.shape))
    return jnp.fft.rfftn(fold_lags(jnp.where(after, cepstrum, 0), grid))


def _excess(kept: Array, log_factor: Array) -> Array:
    """Return the one-step error of a truncated autoregression, over the least possible."""
    return squared_modulus(
        jnp.fft.irfftn(jnp.fft.rfftn(kept) * jnp.exp(log_factor), kept.shape)
    ).sum()


@local_jit(static_argnums=(1, 2))
def factor_in(
    spectrum: Spectrum, plane: HalfPlane, lags: tuple[Lag, ...]
) -> tuple[Autoregression, Array, Array]:
    """Return the factor at these lags, a status, and the `_excess` of cutting it off there."""
    grid = _grid(spectrum, lags)
    cepstrum, status = _cepstrum(spectrum, grid)
    cepstrum *= jnp.where(status == 0, 1, jnp.nan)
    log_factor = _log_factor(cepstrum, plane, grid)
    polynomial = jnp.fft.irfftn(jnp.exp(-log_factor), grid)
    log_variance = cepstrum[tuple(side // 2 for side in cepstrum.shape)]
    if isinstance(spectrum, SmoothedPeriodogram):
        terms = spectrum.degrees_of_freedom / 2
        log_variance += jnp.log(terms) - jax.scipy.special.digamma(terms)
    coefficients, variance = -at_lags(polynomial, lags), jnp.exp(log_variance)
    moving_average = at_lags(jnp.fft.irfftn(jnp.exp(log_factor), grid), lags)
    errors: tuple[Array, ...] = ()
    if (nobs := getattr(spectrum, "nobs", None)) is not None:
        # Each c_j has variance 1/n and moves the coefficient at lag k by the one at k − j.
        earlier = 1 + jnp.cumsum(coefficients**2) - coefficients**2
        spread = variance * jnp.sqrt(2 / nobs)
        errors = (
            jnp.sqrt(earlier / nobs),
            getattr(spectrum, "innovation_variance_stderr", spread),
            nobs,
        )
    index = tuple(np.transpose([(0,) * len(grid), *lags]))
    excess = _excess(jnp.zeros(grid).at[index].set(polynomial[index]), log_factor)
    return (
        Autoregression(lags, plane, coefficients, variance, moving_average, *errors),
        status,
        excess,
    )


def choose_order(spectrum: Spectrum, plane: HalfPlane, order: Any) -> Box:
    """Check an `order=` argument, or find the order that the spectrum needs."""
    if order is not None:
        return take_order(order, spectrum.ndim)
    orders = _ORDERS.get(spectrum.ndim, (1, 2))
    found = evaluate_now(lambda: _losses(spectrum, plane, orders))
    if found is None:
        raise ValueError(
            "under jit or vmap the order cannot come from a traced spectrum; give order="
        )
    losses, status = found
    raise_unless_factorizable(status)
    if isinstance(spectrum, SmoothedPeriodogram):
        return take_order(orders[np.argmin(losses)], spectrum.ndim)
    if losses[-1] > 0.01:
        warnings.warn(
            f"at order {orders[-1]} the autoregression still loses {losses[-1]:.1%} of the "
            "one-step variance to truncation; pass a higher order=, or use krige",
            RuntimeWarning,
            stacklevel=3,
        )
    return take_order(
        next((p for p, loss in zip(orders, losses, strict=True) if loss < _LOSS), orders[-1]),
        spectrum.ndim,
    )


@local_jit(static_argnums=(1, 2))
def _losses(spectrum: Spectrum, plane: HalfPlane, orders: tuple[int, ...]) -> tuple[Array, Array]:
    """Return, for each order, the relative one-step error that it adds, up to a constant."""
    grid = _grid(spectrum, ((orders[-1],) * spectrum.ndim,))
    cepstrum, status = _cepstrum(spectrum, grid)
    log_factor, reach = (
        _log_factor(cepstrum, plane, grid),
        tuple(side // 2 for side in cepstrum.shape),
    )
    polynomial = jnp.fft.irfftn(jnp.exp(-log_factor), grid)
    distance = jnp.abs(
        jnp.indices(cepstrum.shape) - np.reshape(reach, (-1,) + (1,) * len(grid))
    ).max(0)

    def loss(order: Array) -> Array:
        inside = distance <= order
        kept = jnp.where(fold_lags(inside.astype(float), grid) > 0, polynomial, 0)
        total = _excess(kept, log_factor) - 1
        if isinstance(spectrum, SmoothedPeriodogram):
            # As in Akaike's criterion, the noise of a lag counts twice: once as a false gain.
            noise = (
                lag_window(spectrum.ordinates.shape, spectrum.half_width, reach) ** 2
                / spectrum.nobs
            )
            total += jnp.where(inside, noise, 0).sum()
        return total

    return jax.lax.map(loss, jnp.array(orders)), status
