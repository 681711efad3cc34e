"""The canonical factorisation of a spectrum by its cepstrum (Gupta & Hidalgo 2021)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.aliases import OrderLike
from jaxlattice.lattice.half_planes import Box, HalfPlane, require_lags, take_half_plane, take_order
from jaxlattice.lattice.lags import central_lags, fold_lags
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.status import Status, failed_if, first_failure, raise_unless_ok
from jaxlattice.models.raw_spectrum import sampled_covariances
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import squared_modulus
from jaxlattice.numerics.tracing import evaluate_now, is_traced
from jaxlattice.spectral.autoregression import Autoregression, at_lags, factor_grid
from jaxlattice.spectral.smoothing import SmoothedPeriodogram, lag_window

# The orders among which the default is chosen, by the number of dimensions.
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

    A field whose log-density is integrable can be written as a regression of each cell on the cells
    before it, row by row, plus an uncorrelated innovation. That is its canonical factorisation, and
    it gives the best linear prediction from those cells. It comes from the cepstrum

        c_j = ∫ log f(λ) e^{ij·λ} dλ / (2π)^d.

    The innovation variance is (2π)^d exp(c_0). With sums over the lags j of the half-plane, the
    autoregressive coefficients a_j are given by

        1 − Σ a_j e^{−ij·λ} = exp(−Σ c_j e^{−ij·λ}),

    and the moving average is the reciprocal. For an estimated spectrum the result has standard
    errors, by Theorems 1 and 3 of Gupta & Hidalgo (2021). For a smoothed periodogram, the downward
    bias of its logarithm is corrected. A density that is zero on a band of frequencies has no
    factorisation, and raises `ValueError`.

    Args:
        spectrum: any spectrum: assumed, fitted or nonparametric.
        order: the largest lag to keep: one integer, or for each axis an integer or a pair
            `(lower, upper)`, as in `ar_spectrum`. None takes the lowest order at which truncation
            adds under 1e-5 of the innovation variance. For a smoothed periodogram it minimises the
            estimated error of prediction, as Akaike's criterion does. A traced spectrum needs an
            order.
        half_plane: which cells count as earlier: the axes from slowest to fastest, each with its
            direction. The default in two dimensions is `"+0+1"`: the rows above, and the cells to
            the left.

    >>> import jaxlattice as jl
    >>> factor = factorize(jl.models.arma(ma=[1])(ma=[0.5], sigma=2), order=3)
    >>> print(factor.coefficients.round(3), factor.innovation_variance.round(3))
    [ 0.5   -0.25   0.125] 4.0
    """
    spectrum = require_spectrum(spectrum).resolved()
    plane = take_half_plane(half_plane, spectrum.ndim)
    lags = require_lags(plane, choose_order(spectrum, plane, order))
    factor, status, _ = factorize_in_half_plane(spectrum, plane, lags)
    if not is_traced(factor):
        raise_unless_factorizable(status)
    return factor


def raise_unless_factorizable(status: Array) -> None:
    if status == Status.INVALID_DENSITY:
        raise ValueError(
            "the density is zero, or too small to represent, on a band of frequencies, so its "
            "logarithm has no mean and the field is predictable without error; add white noise"
        )
    raise_unless_ok(status)


def _grid(spectrum: Spectrum, lags: tuple[Lag, ...]) -> Shape:
    at_least = spectrum.ordinates.shape if isinstance(spectrum, SmoothedPeriodogram) else None
    return factor_grid(lags, at_least)


def _cepstrum(spectrum: Spectrum, grid: Shape) -> tuple[Array, Array]:
    """Return the Fourier coefficients of log((2π)^d f), centred on lag zero, and a status."""
    reach, volume = tuple(side // 2 - 1 for side in grid), (2 * np.pi) ** len(grid)
    if spectrum.has_density:
        # A shift of half a step avoids the frequencies 0 and π, where densities tend to vanish.
        logarithm = lambda freq: jnp.log(volume * spectrum.raw_density(freq)) / volume
        shifts = (0.5,) * len(grid)
        cepstrum = sampled_covariances(logarithm, reach, grid, shifts, spectrum.poles).real
    else:
        log_density = jnp.log(volume * spectrum.grid_density(grid))
        cepstrum = central_lags(jnp.fft.irfftn(log_density, grid), reach)
    return cepstrum, first_failure(
        spectrum.check(),
        failed_if(spectrum.is_truncated(), Status.LONG_RANGE),
        failed_if(~jnp.isfinite(cepstrum).all(), Status.INVALID_DENSITY),
    )


def _log_factor(cepstrum: Array, plane: HalfPlane, grid: Shape) -> Array:
    """Return Σ c_j e^{−ij·λ} over the half-plane, the logarithm of the moving average's filter."""
    after = plane.indicator(tuple(side // 2 for side in cepstrum.shape))
    return jnp.fft.rfftn(fold_lags(jnp.where(after, cepstrum, 0), grid))


def _relative_error(truncated: Array, log_factor: Array) -> Array:
    """Return the one-step error variance of a truncated autoregression, over the least possible."""
    weights = jnp.fft.irfftn(jnp.fft.rfftn(truncated) * jnp.exp(log_factor), truncated.shape)
    return squared_modulus(weights).sum()


class Factorization(NamedTuple):
    """A truncated factor, and its one-step error variance relative to the least possible."""

    factor: Autoregression
    status: Array
    relative_error: Array


@local_jit(static_argnums=(1, 2))
def factorize_in_half_plane(
    spectrum: Spectrum, plane: HalfPlane, lags: tuple[Lag, ...]
) -> Factorization:
    """Factorise a spectrum in this half-plane, and keep these lags."""
    grid = _grid(spectrum, lags)
    cepstrum, status = _cepstrum(spectrum, grid)
    cepstrum *= jnp.where(status == 0, 1, jnp.nan)
    log_factor = _log_factor(cepstrum, plane, grid)
    polynomial = jnp.fft.irfftn(jnp.exp(-log_factor), grid)
    log_variance = cepstrum[tuple(side // 2 for side in cepstrum.shape)]
    if isinstance(spectrum, SmoothedPeriodogram):
        # The logarithm of a χ² with 2k degrees of freedom is low by log k − ψ(k) on average.
        terms = spectrum.degrees_of_freedom / 2
        log_variance += jnp.log(terms) - jax.scipy.special.digamma(terms)
    coefficients, variance = -at_lags(polynomial, lags), jnp.exp(log_variance)
    moving_average = at_lags(jnp.fft.irfftn(jnp.exp(log_factor), grid), lags)
    factor = Autoregression(lags, plane, coefficients, variance, moving_average)
    index = tuple(np.transpose([(0,) * len(grid), *lags]))
    relative_error = _relative_error(jnp.zeros(grid).at[index].set(polynomial[index]), log_factor)
    return Factorization(_with_errors(factor, spectrum), status, relative_error)


def _with_errors(factor: Autoregression, spectrum: Spectrum) -> Autoregression:
    """Return the factor with its standard errors, if its spectrum is a nonparametric estimate."""
    if not isinstance(spectrum, Autoregression | SmoothedPeriodogram) or spectrum.nobs is None:
        return factor
    nobs, squares = spectrum.nobs, factor.coefficients**2
    # Each c_j has variance 1/n, and moves the coefficient at lag k in proportion to that at k − j.
    stderr = jnp.sqrt((1 + jnp.cumsum(squares) - squares) / nobs)
    if isinstance(spectrum, Autoregression):
        variance_stderr = spectrum.innovation_variance_stderr
    else:
        variance_stderr = factor.innovation_variance * jnp.sqrt(2 / nobs)
    return dataclasses.replace(
        factor, stderr=stderr, innovation_variance_stderr=variance_stderr, nobs=nobs
    )


def choose_order(spectrum: Spectrum, plane: HalfPlane, order: OrderLike | None) -> Box:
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
        warn(
            f"at order {orders[-1]} the autoregression still loses {losses[-1]:.1%} of the "
            "one-step variance to truncation; pass a higher order=, or use krige"
        )
    sufficient = (order for order, loss in zip(orders, losses, strict=True) if loss < _LOSS)
    return take_order(next(sufficient, orders[-1]), spectrum.ndim)


@local_jit(static_argnums=(1, 2))
def _losses(spectrum: Spectrum, plane: HalfPlane, orders: tuple[int, ...]) -> tuple[Array, Array]:
    """Return, for each order, the relative one-step error that it adds, up to a constant."""
    grid = _grid(spectrum, ((orders[-1],) * spectrum.ndim,))
    cepstrum, status = _cepstrum(spectrum, grid)
    log_factor = _log_factor(cepstrum, plane, grid)
    reach = tuple(side // 2 for side in cepstrum.shape)
    polynomial = jnp.fft.irfftn(jnp.exp(-log_factor), grid)
    lags = jnp.indices(cepstrum.shape) - np.reshape(reach, (-1,) + (1,) * len(grid))
    distance = jnp.abs(lags).max(0)

    def loss(order: Array) -> Array:
        inside = distance <= order
        kept = jnp.where(fold_lags(inside.astype(float), grid) > 0, polynomial, 0)
        total = _relative_error(kept, log_factor) - 1
        if isinstance(spectrum, SmoothedPeriodogram):
            # As in Akaike's criterion, a coefficient's noise counts twice: it adds to the error,
            # and it flatters the fit. Summing over both j and −j does that.
            window = lag_window(spectrum.ordinates.shape, spectrum.half_width, reach)
            total += jnp.where(inside, window**2 / spectrum.nobs, 0).sum()
        return total

    return jax.lax.map(loss, jnp.array(orders)), status
