"""Whittle's problem for a field in tiles, of which only the lagged products are known.

A periodogram of lags up to g is a trigonometric polynomial, so a coarse grid gives its means.
"""

import dataclasses
import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.boxes import fitting_sides
from jaxlattice.lattice.frequencies import (
    Frequencies,
    HalfSpectrum,
    along_axes,
    beside_poles,
    fast_length,
)
from jaxlattice.lattice.lags import (
    central_lags,
    ease_out,
    fold_lags,
    grid_density,
    longest_lags,
    resize_lags,
)
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.status import FIRST_ERROR, Status, failed_if, first_failure
from jaxlattice.lattice.tapers import Taper, take_taper
from jaxlattice.lattice.toeplitz import Toeplitz
from jaxlattice.models.model import Model
from jaxlattice.models.raw_spectrum import listed_density
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import torus_around
from jaxlattice.numerics.chunks import tile_cells
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot, invert_positive
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.numerics.program_cache import BoundedJit
from jaxlattice.numerics.tracing import STATIC
from jaxlattice.quasi_likelihood.objective import SampledModel
from jaxlattice.quasi_likelihood.problem import (
    CHECK_FRACTION,
    WhittleProblem,
    short_lag_problem,
    short_shape,
)
from jaxlattice.quasi_likelihood.reliability import in_errors, is_large_trend
from jaxlattice.spectral.expectation import window_correlation
from jaxlattice.spectral.pairs import PairSums
from jaxlattice.tiles.field import Tile
from jaxlattice.tiles.first_pass import Detrender, FirstPass
from jaxlattice.tiles.pairs import sum_over_pairs

_FREQUENCIES = 2**22
# In standard errors, by how much a coarser grid or fewer lags may move the estimate.
_MOST_MOVE = 0.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LagSums:
    """All that Whittle's problem needs of a complete field. `tapered` is as in `sum_over_pairs`.

    `is_cut` says that a field in memory would have had more lags. `eps` is that of the tiles.
    """

    products: PairSums
    tapered: Array
    sample: Array
    unit: Array
    eps: float
    shape: Shape = dataclasses.field(metadata=STATIC)
    terms: int = dataclasses.field(metadata=STATIC)
    max_lag: Lag = dataclasses.field(metadata=STATIC)
    is_cut: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, first_pass: FirstPass, max_lag: Lag, is_cut: bool) -> Self:
        products, tapered = sum_over_pairs(first_pass, max_lag, taper=CHECK_FRACTION)
        assert tapered is not None
        return cls(
            products=products,
            tapered=tapered,
            sample=first_pass.sample.values,
            unit=first_pass.proxy.unit,
            eps=float(np.finfo(np.float64 if first_pass.field.recipe.x64 else np.float32).eps),
            shape=first_pass.field.shape,
            terms=len(first_pass.proxy.weights),
            max_lag=max_lag,
            is_cut=is_cut,
        )


def _grid(shape: Shape, max_lag: Lag, most: int) -> Shape:
    """Return the field's shape, cut to about so many frequencies."""
    sides = zip(shape, fitting_sides(shape, most), max_lag, strict=True)
    return tuple(min(side, fast_length(max(cut, 2 * lag + 1))) for side, cut, lag in sides)


def _grid_covariances(spectrum: Spectrum, shape: Shape, grid: Shape) -> Array:
    """Return the covariances at the lags that the field spans and the grid resolves."""
    reach = tuple(n - 1 if m == n else m // 2 for n, m in zip(shape, grid, strict=True))
    torus = torus_around(tuple(lag + 1 for lag in reach))
    return spectrum.raw_covariances(reach, torus, (0.5,) * len(shape)).real


def _without_zero(grid: HalfSpectrum, shape: Shape) -> tuple[Frequencies, Array]:
    """Return the grid's frequencies and weights for a field whose zero frequency is left out."""
    # A density may be infinite at zero.
    freq = tuple(a.at[0].set(np.pi / n) for a, n in zip(grid.frequencies(), shape, strict=True))
    # The grid's zero stands for many of the field's frequencies, of which one is left out.
    return freq, grid.weights().at[0].add(-1 / math.prod(shape))


class LagProblem(WhittleProblem):
    """The only taper that it knows is `checking_taper`."""

    def __init__(self, model: Model, sums: LagSums, most: int = 0) -> None:
        self.model, self.sums, self.unit, self.sample = model, sums, sums.unit, sums.sample
        self.shape, self.skip_zero = sums.shape, sums.terms > 0
        self.size = float(math.prod(sums.shape))
        self.count = math.prod(sums.shape) - self.skip_zero
        self.half = HalfSpectrum(_grid(self.shape, sums.max_lag, most or _FREQUENCIES), False)
        (evaluate, freq), weights = self._expectation(), self.half.weights()
        if self.skip_zero:
            moved, weights = _without_zero(self.half, self.shape)
            freq = freq and moved
        if freq is not None and (poles := model.family.poles):
            freq = tuple(map(self.half.flatten, along_axes(beside_poles(self.half.shape, poles))))
        self.sampled = SampledModel(model, evaluate, freq, weights / weights.sum(), self.unit)
        self.profile = self.sampled.concentrated()

    def _power(self, covariances: Array) -> Array:
        return self.half.flatten(grid_density(covariances, self.half.shape))

    def periodogram(self, taper: Taper = ()) -> Array:
        return self._power(self.sums.tapered if taper else self.sums.products.sums / self.size)

    def checking_taper(self) -> Taper:
        # Only its moments are needed, and along a side of millions its length does not show.
        return take_taper(("tukey", CHECK_FRACTION), tuple(min(n, 2**22) for n in self.shape))

    def truncated_periodogram(self, max_lag: Lag) -> Array:
        return self._power(resize_lags(self.sums.products.sums / self.sums.products.pairs, max_lag))

    def _smaller(self, power: Array) -> tuple[SampledModel, Array]:
        reach = tuple(map(min, longest_lags(short_shape(self.shape)), self.sums.max_lag))
        covariances = resize_lags(self.sums.products.sums, reach) / self.size
        correlation = window_correlation((), self.shape, reach)
        return short_lag_problem(self.model, covariances, correlation, self.unit, self.skip_zero)

    def judge(self, vector: Array, status: Array) -> Array:
        """Return `status`, unless the grid, the lags or the tiles' rounding moved the estimate."""
        max_lag = self.sums.max_lag

        def step(problem: LagProblem, max_lag: Lag) -> tuple[Array, Array]:
            moments = problem.sampled.moments(vector, problem.truncated_periodogram(max_lag))
            inverse = invert_positive(moments.information)[0]
            return dot(inverse, moments.equations), inverse * (2 / self.count)

        move, cov = step(self, max_lag)
        coarser = LagProblem(self.model, self.sums, _FREQUENCIES * 3 // 4)
        other = step(
            coarser if self.half.shape != self.shape else self,
            tuple(lag - lag // 4 * self.sums.is_cut for lag in max_lag),
        )[0]
        density, weights = self.sampled.density(vector), self.sampled.weights
        rounding = self.sums.eps * dot(density, weights) * dot(1 / density, weights)
        cause = first_failure(
            failed_if(rounding * math.sqrt(min(tile_cells(), self.count)) > 1, Status.SINGULAR),
            failed_if(in_errors(other - move, cov) > _MOST_MOVE, Status.LONG_RANGE),
        )
        status = jnp.where(status < FIRST_ERROR.value, first_failure(cause, status), status)
        return super().judge(vector, status)

    def trend_errors(self, vector: Array) -> tuple[Array, Array]:
        """Return what holds for a mean alone. Any other trend needs one more pass."""
        covariances = _grid_covariances(self.spectrum(vector), self.shape, self.half.shape)
        reach = tuple(side // 2 for side in covariances.shape)
        of_mean = (covariances * window_correlation((), self.shape, reach)).sum() / self.size
        return of_mean * jnp.eye(self.sums.terms), jnp.int32(0)


def trend_errors(first_pass: FirstPass, spectrum: Spectrum, max_lag: Lag) -> tuple[Array, Array]:
    """Return the covariance of the least-squares trend, and whether that trend biases the fit."""
    field, proxy, count = first_pass.field, first_pass.proxy, float(first_pass.cells)
    has_covariates = bool(first_pass.design.covariates)
    kernels = np.asarray(_kernels(spectrum, proxy.unit, field.shape, max_lag))
    work = functools.partial(_forms, detrender=first_pass.detrender)
    cuts = field.tiling(max_lag, max_lag, layers=2).cuts()
    job = field.job("the trend's errors", work, cuts, kernels[: 1 + has_covariates])
    forms = jnp.asarray(field.runner.reduce(job))
    scaled = proxy.weights * proxy.unit / count
    cov = dot(scaled, forms[0], scaled.T)
    if not has_covariates:
        return cov, jnp.int32(0)
    # As in `leaked_freedom`.
    inverse = invert_positive(proxy.regressor_products()[1:, 1:] * count / proxy.nobs)[0]
    spread, precision = forms[:, 1:, 1:]
    leaked = jnp.trace(dot(inverse, spread, inverse, precision)) - 2 * len(inverse)
    return cov, failed_if(is_large_trend(leaked, count), Status.LARGE_TREND)


@local_jit(static_argnums=(2, 3))
def _kernels(spectrum: Spectrum, unit: Array, shape: Shape, max_lag: Lag) -> Array:
    """Return the covariances and the inverse covariances, up to `max_lag`."""
    grid = _grid(shape, max_lag, _FREQUENCIES)
    covariances = _grid_covariances(spectrum, shape, grid) / unit**2
    reach = tuple(side // 2 for side in covariances.shape)
    kept = ease_out(resize_lags(covariances, max_lag), 1 / 2)
    # What the longer lags add to the variance of a smooth term is spread over those at hand.
    flat = ease_out(jnp.ones(kept.shape), 1)
    total = lambda lags, reach: (lags * window_correlation((), shape, reach)).sum()
    kept += flat * (total(covariances, reach) - total(kept, max_lag)) / total(flat, max_lag)
    half = HalfSpectrum(grid, skip_zero=True, poles=spectrum.poles)
    gain = unit**2 / (2 * np.pi) ** len(shape) / listed_density(spectrum, half)
    inverse = jnp.fft.irfftn(half.unflatten(gain), grid)
    within = tuple(min(lag, (side - 1) // 2) for lag, side in zip(max_lag, grid, strict=True))
    return jnp.stack([kept, resize_lags(central_lags(inverse, within), max_lag)])


def _forms(tile: Tile, kernels: np.ndarray, detrender: Detrender) -> np.ndarray:
    """Return, for each kernel K, this tile's rows of X′KX."""
    inside = ~np.isnan(tile.values)
    regressors = np.concatenate([inside[None], np.nan_to_num(detrender.columns(tile.columns))])
    in_core = regressors[:, *tile.in_core].reshape(len(regressors), -1)
    spread = lambda kernel, row: np.asarray(_spread(kernel, row.astype(working_dtype())))[
        tile.in_core
    ]
    return np.array([[in_core @ spread(k, row).ravel() for row in regressors] for k in kernels])


@BoundedJit
def _spread(kernel: Array, values: Array) -> Array:
    sides = zip(values.shape, kernel.shape, strict=True)
    torus = tuple(fast_length(side + width // 2) for side, width in sides)
    return Toeplitz(values.shape, torus, jnp.fft.rfftn(fold_lags(kernel, torus)).real).times(values)
