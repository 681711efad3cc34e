"""The Yule–Walker equations of a moving average, from Dimitriou-Fakalou (2011)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.frequencies import HalfSpectrum, along_axes, fast_length, half_frequencies
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.status import Status, failed_if
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Real
from jaxlattice.models.torus import first_padding, torus_around
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.lanes import any_lane, where_needed
from jaxlattice.numerics.linalg import dot, invert
from jaxlattice.numerics.platforms import materialize
from jaxlattice.numerics.precision import by_precision
from jaxlattice.numerics.tracing import without_gradient
from jaxlattice.optimize.derivative import solve_implicitly
from jaxlattice.optimize.loop import minimize
from jaxlattice.optimize.scoring import LocalQuadratic
from jaxlattice.optimize.search import Search
from jaxlattice.quasi_likelihood.covariance import diluted_cumulant, sandwich
from jaxlattice.quasi_likelihood.objective import value_and_slopes
from jaxlattice.quasi_likelihood.start import candidates, least
from jaxlattice.spectral.neighbourhoods import Neighbourhoods
from jaxlattice.trends.least_squares import Detrended

_SEARCH_CELLS = 2**14


class Solution(NamedTuple):
    """The coefficients and then σ, their covariance, and the cells that the equations sum over."""

    vector: Array
    cov: Array
    cells: Array
    status: Array


class _ShortLags(NamedTuple):
    """Where the search on the short lags ended, and whether the long ones would change nothing."""

    vector: Array
    is_root: Array
    suffice: Array


def further_lags(lags: tuple[Lag, ...]) -> list[Lag]:
    """Return the differences of the lags that (3.2) adds, one of each opposite pair."""
    differences = {tuple(np.subtract(a, b).tolist()) for a in lags for b in lags if a > b}
    return sorted(lag for lag in differences if not {lag, _opposite(lag)} & set(lags))


def correlated_lags(lags: tuple[Lag, ...]) -> tuple[Lag, ...]:
    """Return the set F of lags at which the field is correlated, without zero."""
    half = (*lags, *further_lags(lags))
    return (*half, *map(_opposite, half))


def _opposite(lag: Lag) -> Lag:
    return tuple(-step for step in lag)


class _Sums:
    """The equations Σ_j c_j G(k − j) = 0, as means over the frequencies of a torus.

    The c_j are the Fourier coefficients of 1/|θ|², and `cross` is the transform of G / G(0).
    """

    def __init__(self, lags: np.ndarray, cross: Array, torus: Shape) -> None:
        half, axes = HalfSpectrum(torus, skip_zero=False), half_frequencies(torus)
        wave = lambda lag: math.prod(jnp.exp(1j * h * a) for h, a in zip(lag, axes, strict=True))
        waves = jnp.stack([half.flatten(jnp.asarray(wave(lag))) for lag in lags.tolist()])
        self.torus, self.half, self.weights = torus, half, half.weights()
        self.cosines, self.sines = materialize((waves.real, waves.imag))
        self.terms = materialize((waves[1:] * (half.flatten(cross) * self.weights)[None]).real)

    def filter(self, ma: Array) -> tuple[Array, Array]:
        """Return the real and imaginary parts of θ at each frequency."""
        along = lambda rows: jnp.asarray(sum(ma[i] * rows[i + 1] for i in range(len(ma))))
        return 1 + along(self.cosines), -along(self.sines)

    def gain(self, ma: Array) -> Array:
        real, imaginary = self.filter(ma)
        return real**2 + imaginary**2

    def equations(self, ma: Array) -> Array:
        """Return (3.1) and then (3.2), over the sum of squares on S*."""
        return dot(self.terms, 1 / self.gain(ma))

    def main_equations(self, ma: Array) -> Array:
        """Return (3.1) alone."""
        return self.equations(ma)[: len(ma)]

    def stand_for(self, larger: Shape, ma: Array) -> Array:
        """Return whether the c_j die out so soon that a larger torus would add only rounding."""
        sizes = jnp.abs(jnp.fft.irfftn(self.half.unflatten(1 / self.gain(ma)), self.torus))
        sides = zip(self.torus, larger, strict=True)
        beyond = [(np.abs(np.fft.fftfreq(n)) >= 1 / 4) & (n < whole) for n, whole in sides]
        return (sizes * sum(along_axes(beyond))).max() < by_precision(1e-5, 1e-8) * sizes.max()


class MovingAverageEquations:
    """Those equations for a field, on a padded torus.

    G(h) is the mean of Y(v) Y(v + h) over the cells v of S*, with zero for a value that is not
    observed.
    """

    def __init__(
        self, model: Model, data: Detrended, lags: tuple[Lag, ...], closed_form: bool
    ) -> None:
        self.model, self.data, self.lags, self.closed_form = model, data, lags, closed_form
        self.layout = Layout((("ma", Real(len(lags))),))
        values, band = data.values, np.array([(0,) * model.ndim, *correlated_lags(lags)])
        cells = Neighbourhoods(values, data.mask, correlated_lags(lags))
        self.count, self.half_band = cells.count, band[: len(band) // 2 + 1]
        padding = [
            max(first_padding(model.ndim), n // 4) + r
            for n, r in zip(values.shape, 2 * np.abs(band).max(0), strict=True)
        ]
        torus = torus_around(values.shape, padding)
        inner = jnp.fft.rfftn(jnp.where(cells.placed(cells.complete), values, 0), torus)
        cross = jnp.conj(inner) * jnp.fft.rfftn(values, torus) / self.count
        self.wrapped = jnp.fft.irfftn(cross, torus)
        # G at the lags of F, zero first.
        self.products = self.wrapped[tuple(band.T)]
        self._whole = lambda: _Sums(self.half_band, cross / self.products[0], torus)

    def _allows(self, ma: Array) -> Array:
        return self.model.allows(jnp.append(ma, 1))

    def _descend(self, sums: _Sums, start: Array) -> tuple[Array, Array, Array]:
        """Return where a descent ends, whether that is a root, and how far it is from one."""

        def objective(ma: Array) -> LocalQuadratic:
            errors, slopes = value_and_slopes(sums.main_equations, ma)
            return LocalQuadratic(
                dot(errors, errors) / 2, dot(slopes, errors), dot(slopes, slopes.T)
            )

        search = Search(max_iterations=60)
        found = minimize(objective, self.layout, self._allows, start, search, self.count)
        # At the true value the Jacobian is −σ² Θ₀, and Θ₀ has determinant one. A root at
        # which the equations cross zero the other way is spurious.
        upright = invert(-value_and_slopes(sums.main_equations, found.vector)[1])[1] > 0
        is_root = (found.status == 0) & (found.value * self.count < 1e-3) & upright
        return found.vector, is_root, found.value

    def _search(self, sums: _Sums) -> tuple[Array, Array]:
        """Return the best of four descents, and whether it is a root."""
        misfit = lambda ma: jnp.where(self._allows(ma), (sums.equations(ma) ** 2).sum(), jnp.inf)
        vectors = candidates(self.layout, {})
        best = jnp.argsort(lax.map(misfit, vectors))[:3]
        roots, is_root, values = lax.map(
            lambda start: self._descend(sums, start), jnp.concatenate([vectors[:1], vectors[best]])
        )
        # With one lag (3.2) is empty, and the root furthest from the boundary is taken.
        has_further = len(sums.terms) > len(self.lags) > 1
        merit = jax.vmap(misfit)(roots) if has_further else (roots**2).sum(1)
        choice = least(jnp.where(is_root.any(), jnp.where(is_root, merit, jnp.inf), values))
        return roots[choice], is_root.any()

    def _coarse(self) -> _Sums | None:
        """Return the equations on a large field's short lags, which are often enough."""
        reach, ndim = np.abs(self.half_band).max(0), self.model.ndim
        wanted = np.maximum(round(_SEARCH_CELLS ** (1 / ndim)), 16 * reach).tolist()
        torus = tuple(map(min, map(fast_length, wanted), self.wrapped.shape))
        if self.wrapped.size < 8 * max(math.prod(torus), _SEARCH_CELLS):
            return None
        short = self.wrapped[np.ix_(*(np.fft.ifftshift(np.arange(n) - n // 2) for n in torus))]
        return _Sums(self.half_band, jnp.fft.rfftn(short) / self.products[0], torus)

    def _refine(self, sums: _Sums, start: Array, found: Array) -> tuple[Array, Array]:
        """Return what `_search` would, given its result on the short lags."""
        near, holds, _ = self._descend(sums, start)
        # Near the boundary the c_j reach the long lags, and the two sets of roots may differ.
        holds &= found & (((near - start) ** 2).sum() * self.count < 1)
        return lax.cond(any_lane(~holds), lambda: self._search(sums), lambda: (near, holds))

    def _closed_form(self) -> tuple[Array, Array]:
        """Return (3.14), rearranged so that it holds at θ = 0 too."""
        square, ahead, behind = self.products
        discriminant = square**2 - 4 * ahead * behind
        ma = 2 * ahead / (square + jnp.sqrt(jnp.maximum(discriminant, 0)))
        no_root = (discriminant <= 0) | (jnp.abs(ma) >= 1)
        return jnp.clip(ma, -0.999, 0.999)[None], failed_if(no_root, Status.NO_ROOT)

    def estimate(self) -> tuple[Solution, _ShortLags | None]:
        """Return the solution, which on a large field is that of the short lags alone."""
        if (coarse := self._coarse()) is None:
            sums = self._whole()
            return self._solve(sums, lambda: self._search(sums)), None
        root = without_gradient(lambda: self._search(coarse))
        found = self._solve(coarse, lambda: root)
        holds = coarse.stand_for(self.wrapped.shape, lax.stop_gradient(found.vector[:-1]))
        return found, _ShortLags(*root, suffice=holds & (found.status == 0))

    def on_all_lags(self, short: _ShortLags) -> Solution:
        sums = self._whole()
        return self._solve(sums, lambda: self._refine(sums, short.vector, short.is_root))

    def _solve(self, sums: _Sums, search: Callable[[], tuple[Array, Array]]) -> Solution:
        if self.closed_form:
            ma, status = self._closed_form()
        else:
            ma, is_root = solve_implicitly(sums.main_equations, search)
            status = failed_if(~is_root, Status.NO_ROOT)
        at_lags, (real, imaginary) = slice(1, len(ma) + 1), sums.filter(ma)
        gain = sums.gain(ma)
        inverse = dot(sums.cosines, sums.weights / gain)
        sigma = jnp.sqrt(dot(jnp.concatenate([inverse, inverse[1:]]), self.products))

        # Each estimate is, to first order, a mean of I/f times an influence function. For (3.1)
        # that is Θ₀⁻¹ cos(i_n·λ), which gives the covariance (Θ₀′Θ₀)⁻¹ of Theorem 4.3.
        cosines, sines = sums.cosines[at_lags], sums.sines[at_lags]
        even, odd = (sums.weights * real / gain)[None], (sums.weights * imaginary / gain)[None]
        theta = dot(cosines * even + sines * odd, cosines.T) + dot(
            sines * even - cosines * odd, sines.T
        )
        influence = dot(invert(theta)[0], cosines)
        if self.closed_form:
            influence = ((1 + ma[0] ** 2) * cosines - ma[0]) * gain[None] / (1 - ma[0] ** 2)
        truncated = 2 * dot(inverse, sums.cosines) - inverse[0]
        influence = jnp.concatenate([influence, (sigma / 2 * truncated * gain)[None]])
        cumulant = diluted_cumulant(self.data.values, self.data.nobs, jnp.append(ma, 1))
        cov = sandwich(influence, sums.weights, cumulant, self.count)
        return Solution(jnp.append(ma, sigma), cov, self.count, status)


def solve_moving_average(
    model: Model, data: Detrended, lags: tuple[Lag, ...], closed_form: bool
) -> Solution:
    found, short = _estimate(model, data, lags, closed_form)
    if short is None:
        return found
    again = lambda: _on_all_lags(model, data, lags, closed_form, short)
    return where_needed(~short.suffice, again, found)


@local_jit(static_argnums=(2, 3))
def _estimate(
    model: Model, data: Detrended, lags: tuple[Lag, ...], closed_form: bool
) -> tuple[Solution, _ShortLags | None]:
    return MovingAverageEquations(model, data, lags, closed_form).estimate()


@local_jit(static_argnums=(2, 3))
def _on_all_lags(
    model: Model, data: Detrended, lags: tuple[Lag, ...], closed_form: bool, short: _ShortLags
) -> Solution:
    return MovingAverageEquations(model, data, lags, closed_form).on_all_lags(short)
