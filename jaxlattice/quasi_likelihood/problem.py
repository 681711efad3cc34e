"""A model and a field, taken to the frequency domain."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.frequencies import Frequencies, HalfSpectrum, Quadrant
from jaxlattice.lattice.lags import longest_lags, resize_lags
from jaxlattice.lattice.options import Lag, Shape
from jaxlattice.lattice.status import FIRST_ERROR, Status, failed_if, first_failure
from jaxlattice.lattice.tapers import Taper, apply_taper, take_taper, variance_inflation
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.models.raw_spectrum import field_covariances, listed_density
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import torus_around
from jaxlattice.numerics.tracing import without_gradient
from jaxlattice.optimize.derivative import solve
from jaxlattice.optimize.estimate import RawEstimate
from jaxlattice.optimize.penalty import penalized, penalty_information
from jaxlattice.optimize.search import Search
from jaxlattice.quasi_likelihood.covariance import (
    fourth_cumulant,
    trend_covariance,
    whittle_covariance,
)
from jaxlattice.quasi_likelihood.objective import Evaluate, Moments, SampledModel
from jaxlattice.quasi_likelihood.reliability import is_large_trend, leaked_freedom
from jaxlattice.quasi_likelihood.start import (
    MOST_FREQUENCIES,
    given_values,
    thin_frequencies,
    whittle_starts,
)
from jaxlattice.spectral.expectation import (
    complete_expectation,
    expected_periodogram,
    window_correlation,
)
from jaxlattice.spectral.matrices import suits_matrices, truncated_by_matrices
from jaxlattice.spectral.pairs import lagged_products
from jaxlattice.spectral.periodograms import (
    half_periodogram,
    half_truncated_periodogram,
)
from jaxlattice.trends.design import Design
from jaxlattice.trends.least_squares import Detrended

_MOST_ROUNDING = 0.03
# The share of the mean level that `floored_start` adds to both sides.
_FLOOR = 0.02
# From this many cells, each copy of the field is worth some work to avoid.
_HUGE = 2**22
# The fraction in the ramps of the taper that checks an estimate from the lagged products.
CHECK_FRACTION = 0.4


def _frequency_list(model: Model, shape: Shape, design: Design) -> HalfSpectrum:
    """Return the shortest list that gives the sums over all the Fourier frequencies."""
    family, size = model.family, math.prod(shape[:-1]) * (shape[-1] // 2 + 1)
    # A larger field starts from a sample of its list, so another list would move the search a
    # little. That is worth it for a huge one, and harmless where there is one minimum.
    is_huge = math.prod(shape) >= _HUGE and len(shape) > 1 and family.unimodal
    # Covariates need their own transforms, and so does a density that has no formula.
    is_plain = family.has_density and not family.poles and not design.covariates
    if family.mirrored and is_plain and (size <= MOST_FREQUENCIES or is_huge):
        return Quadrant(shape, design.has_constant)
    return HalfSpectrum(shape, design.has_constant, poles=family.poles)


class WhittleProblem:
    """Whittle's objective, which compares a periodogram with the model's density."""

    def __init__(
        self, model: Model, data: Detrended, design: Design, half: HalfSpectrum | None = None
    ) -> None:
        self.model, self.data, self.unit, self.sample = model, data, data.unit, data.values
        self.has_covariates = bool(design.covariates)
        self.half = half or _frequency_list(model, data.shape, design)
        self.shape, self.count, self.skip_zero = data.shape, self.half.count, self.half.skip_zero
        self.sampled = SampledModel(model, *self._expectation(), self.half.weights(), self.unit)
        self.profile = self.sampled.concentrated()

    def _expectation(self) -> tuple[Evaluate, Frequencies | None]:
        if self.model.family.has_density:
            return lambda spectrum, freq: spectrum.raw_density(freq), self.half.frequencies()
        return lambda spectrum, _: listed_density(spectrum, self.half), None

    def periodogram(self, taper: Taper = ()) -> Array:
        return self.half.flatten(half_periodogram(apply_taper(self.data.values, taper)))

    def truncated_periodogram(self, max_lag: Lag) -> Array:
        values = self.data.values
        if isinstance(self.half, Quadrant) and suits_matrices(self.shape, max_lag):
            return self.half.flatten(truncated_by_matrices(values, max_lag, folded=True))
        return self.half.flatten(half_truncated_periodogram(values, max_lag))

    def checking_taper(self) -> Taper:
        return take_taper(("tukey", CHECK_FRACTION), self.shape)

    def expected(self, vector: Array, taper: Taper) -> Array:
        """Return the expectation of `periodogram(taper)` for a complete field."""
        expected = complete_expectation(self.spectrum(vector), self.half.shape, taper)
        return self.half.flatten(expected) / self.unit**2

    def spectrum(self, vector: Array) -> Spectrum:
        return self.model.bind(self.model.layout.unpack(vector))

    def given(self, initial: Params) -> Params:
        return given_values(self.model, initial, self.sample * self.unit)

    def _smaller(self, power: Array) -> tuple[SampledModel, Array]:
        return thin_frequencies(self.profile, power)

    def starts(self, power: Array, initial: Params) -> Array:
        given, smaller = self.given(initial), self._smaller(power)
        return whittle_starts(self.profile, power, self.sample, given, smaller)

    def floored_start(self, power: Array, initial: Params, kept: Array | float = 1.0) -> Array:
        """Return Whittle's estimate once a floor is added to both sides, so that neither vanishes.

        It uses the frequencies where `kept` is positive.
        """
        plain = self.sampled

        def lifted(spectrum: Spectrum, freq: Frequencies | None) -> Array:
            density = plain.evaluate(spectrum, freq)
            return jnp.where(density >= 0, density + _FLOOR * density.mean(), jnp.nan)

        weights = plain.weights * (kept > 0)
        floored = SampledModel(self.model, lifted, plain.freq, weights / weights.sum(), self.unit)
        profile, power = floored.concentrated(), power + _FLOOR * power.mean()

        def starts() -> Array:
            smaller = thin_frequencies(profile, power)
            return whittle_starts(profile, power, self.sample, self.given(initial), smaller)

        rows = without_gradient(starts)
        objective = lambda vector: profile.objective(vector, power)
        vector, status = solve(objective, profile, lambda: rows, Search(), self.count)
        # A point on the boundary is no place to descend from.
        return profile.with_scale(jnp.where(status == 0, vector, rows[0]), power)

    def judge(self, vector: Array, status: Array) -> Array:
        """Return `status`, unless the density at these parameters was not computed accurately."""
        truncated = self.spectrum(vector).is_truncated(self.half.shape)
        return jnp.where(truncated & (status < FIRST_ERROR.value), Status.LONG_RANGE.value, status)

    def trend_status(self, vector: Array) -> Array:
        """Return whether least squares leaves so much of the covariates that it biases the fit."""
        if not self.has_covariates:
            return jnp.int32(0)
        leaked = leaked_freedom(self.sampled, self.half, vector, self.data)
        return failed_if(is_large_trend(leaked, self.data.nobs), Status.LARGE_TREND)

    def trend_errors(self, vector: Array) -> tuple[Array, Array]:
        return trend_covariance(self.spectrum(vector), self.data), self.trend_status(vector)

    def minimize(self, power: Array, initial: Params, search: Search) -> tuple[Array, Array]:
        """Return the minimiser of Q_D(θ; power), and a status."""
        vector, status = solve(
            lambda vector: penalized(
                self.profile.objective(vector, power), self.profile, vector, self.count
            ),
            self.profile,
            lambda: self.starts(power, initial),
            search,
            self.count,
        )
        spoiled = failed_if(self.profile.rounding(vector) > _MOST_ROUNDING, Status.SINGULAR)
        status = jnp.where(status < FIRST_ERROR.value, first_failure(spoiled, status), status)
        return self.profile.with_scale(vector, power), status

    def estimate(
        self, path: Array, moments: Moments, status: Array, taper: Taper = ()
    ) -> RawEstimate:
        """Attach covariances to the last iterate, at which `moments` were taken."""
        spectrum, count = self.spectrum(path[-1]), self.count
        cumulant = fourth_cumulant(spectrum, self.sample, self.unit, self.skip_zero, taper)
        prior = penalty_information(self.model, path[-1])
        moments = moments._replace(information=moments.information + 2 / count * prior)
        cov = whittle_covariance(moments, cumulant, count) * variance_inflation(taper)
        information, status = moments.information * (count / 2), self.judge(path[-1], status)
        trend_cov, error_status = self.trend_errors(path[-1])
        return RawEstimate(path, cov, information, trend_cov, status, error_status=error_status)


class DebiasedProblem(WhittleProblem):
    """The same, with the density replaced by the expectation of this field's periodogram."""

    def __init__(
        self, model: Model, data: Detrended, design: Design, taper: Taper, torus: Shape
    ) -> None:
        self.torus = torus
        self.window = taper if data.mask is None else (math.prod(taper) * data.mask.astype(float),)
        self.correlation = window_correlation(self.window, data.shape)
        # An expected periodogram is finite at a pole too.
        super().__init__(model, data, design, HalfSpectrum(data.shape, design.has_constant))

    def _expectation(self) -> tuple[Evaluate, None]:
        def evaluate(spectrum: Spectrum, _: None) -> Array:
            covariances = field_covariances(spectrum, self.half.shape, self.torus)
            return self.half.flatten(expected_periodogram(covariances, self.correlation))

        return evaluate, None

    def periodogram(self, taper: Taper = ()) -> Array:
        return super().periodogram(self.window)

    def _smaller(self, power: Array) -> tuple[SampledModel, Array]:
        shape, short = self.half.shape, short_shape(self.half.shape)
        if math.prod(short) * 4 > math.prod(shape):
            return self.profile, power
        correlation = resize_lags(self.correlation, longest_lags(short))
        tapered = apply_taper(self.data.values, self.window)
        covariances = lagged_products(tapered, longest_lags(short)) / tapered.size
        return short_lag_problem(self.model, covariances, correlation, self.unit, self.skip_zero)


def short_shape(shape: Shape) -> Shape:
    """Return the shape whose lags are enough for a start."""
    return tuple(min(side, {1: 1024, 2: 40, 3: 12}.get(len(shape), 6)) for side in shape)


def short_lags(model: Model, shape: Shape) -> Lag:
    """Return those lags, and enough for each of the model's seasons to show a few times."""
    seasons = 3 * np.abs([(0,) * model.ndim, *model.family.lags()]).max(0)
    return longest_lags(tuple(np.clip(seasons, short_shape(shape), shape).tolist()))


def short_lag_problem(
    model: Model, covariances: Array, correlation: Array, unit: Array, skip_zero: bool
) -> tuple[SampledModel, Array]:
    """Cut both the sample covariances and the model's off at short lags, by a triangle.

    `correlation` is the window's at those lags.
    """
    short = tuple((side + 1) // 2 for side in correlation.shape)
    half, triangle = HalfSpectrum(short, skip_zero), window_correlation((), short)
    correlation, torus = correlation * triangle, torus_around(short)

    def evaluate(spectrum: Spectrum, _: None) -> Array:
        modelled = field_covariances(spectrum, short, torus)
        return half.flatten(expected_periodogram(modelled, correlation))

    sample = expected_periodogram(covariances, triangle)
    coarse = SampledModel(model, evaluate, None, half.weights(), unit)
    return coarse.concentrated(), half.flatten(sample)
