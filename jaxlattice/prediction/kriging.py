"""The best linear predictor from all observed cells, and conditional simulation."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.lags import ease_out, grid_density, longest_lags
from jaxlattice.lattice.options import PerAxis, as_flag, as_integer, as_number
from jaxlattice.lattice.status import FIRST_ERROR, Status, failed_if, first_failure
from jaxlattice.lattice.toeplitz import toeplitz
from jaxlattice.lattice.trends import Design, detrend
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import Torus, covariance_torus, exact_covariances, torus_around
from jaxlattice.neighbours.local_kriging import local_kriging
from jaxlattice.neighbours.pyramid import Pyramid
from jaxlattice.numerics.conjugate_gradients import conjugate_gradients
from jaxlattice.numerics.linalg import by_precision, dot, invert_positive, safe_sqrt
from jaxlattice.numerics.tracing import is_traced, quick_jit
from jaxlattice.prediction.result import Prediction, data_status, finish, take_gaps
from jaxlattice.simulation.fields import Plan, draw, plan_simulation
from jaxlattice.simulation.innovations import take_key

_PRECONDITIONER_NEIGHBOURS = 16
_VARIANCE_NEIGHBOURS = 32


def krige(
    spectrum: Spectrum,
    x: FieldLike,
    *,
    mask: MaskLike | None = None,
    include_nugget: bool = True,
    draws: int | None = None,
    tolerance: float | None = None,
    max_iterations: int = 1000,
    padding: PerAxis | None = None,
    trend: TrendLike = "constant",
) -> Prediction:
    """Fill the gaps of a field by universal kriging. To go beyond an edge, pad it with NaN.

    The means come from preconditioned conjugate gradients on FFT products. The variances start
    from those of kriging each cell from 32 neighbours, an upper bound, and simulated fields with a
    fixed key measure how much all the other cells take off it. They include the error of the trend
    and are never negative.

    Args:
        mask: True where a cell is observed. In a plain call, NaN and masked cells are gaps too.
        include_nugget: True predicts what would be observed, so an observed cell keeps its value
            and has variance zero. False predicts the field without its `white_noise` terms.
        draws: the number of simulated fields: by default 128, falling to 16 for large fields.
            Zero keeps the upper bound.
        tolerance: the relative error of the solve, and of covariances that have no formula; by
            default 1e-8, or 1e-4 in float32.
        max_iterations: a solve that needs more warns, and says so in `status`.
        padding: as in `Spectrum.autocovariance`.

    >>> import jaxlattice as jl
    >>> ar1 = jl.models.arma(ar=[1])(ar=[0.5], sigma=1)
    >>> filled = krige(ar1, [1, float("nan"), 4], trend="none")
    >>> print(filled.mean.round(3), filled.variance.round(3))
    [1. 2. 4.] [0.  0.8 0. ]
    """
    field, design = take_gaps(spectrum, x, mask, trend)
    solver = _take_solver(spectrum, field, tolerance, max_iterations, padding)
    draws = (
        int(np.clip(2**20 // field.size, 16, 128)) if draws is None else as_integer(draws, "draws")
    )
    prediction = _krige(
        spectrum, field, design, solver, as_flag(include_nugget, "include_nugget"), draws
    )
    _report(prediction)
    return prediction


def simulate_conditional(
    key: Array,
    spectrum: Spectrum,
    x: FieldLike,
    *,
    mask: MaskLike | None = None,
    tolerance: float | None = None,
    max_iterations: int = 1000,
    padding: PerAxis | None = None,
    trend: TrendLike = "constant",
) -> Array:
    """Draw the gaps of a Gaussian field given its observed cells, the trend's error included.

    This is a field from `simulate` plus the kriging of its difference from the data. For many
    draws, `vmap` over keys: the preconditioner is then built once. The options are as in `krige`.
    Under a transformation, a draw whose solve did not converge is NaN.
    """
    key, (field, design) = take_key(key), take_gaps(spectrum, x, mask, trend)
    solver = _take_solver(spectrum, field, tolerance, max_iterations, padding)
    plan = plan_simulation(spectrum, field.shape, "gaussian", tolerance or 1e-6, padding)
    result = _simulate(key, spectrum, field, design, solver, plan)
    _report(result)
    return (
        result.mean * jnp.where(result.converged, 1, jnp.nan) if is_traced(result) else result.mean
    )


class _Solver(NamedTuple):
    torus: Torus
    tolerance: float
    max_iterations: int


def _take_solver(
    spectrum: Spectrum, field: Field, tolerance: float | None, max_iterations: int, padding: Any
) -> _Solver:
    tolerance = (
        by_precision(1e-4, 1e-8) if tolerance is None else as_number(tolerance, "tolerance", 0, 1)
    )
    torus = covariance_torus(spectrum, longest_lags(field.shape), tolerance, padding)
    return _Solver(torus, tolerance, as_integer(max_iterations, "max_iterations", 1))


def _report(prediction: Prediction) -> None:
    if is_traced(prediction) or (status := Status(int(prediction.status))) == Status.OK:
        return
    if status >= FIRST_ERROR:
        raise ValueError(status.message)
    warnings.warn(
        "the kriging equations did not converge, so the result is not the best predictor; the "
        "covariance may be nearly singular or not positive definite: add white_noise to the model, "
        "use float64, or raise max_iterations",
        RuntimeWarning,
        stacklevel=3,
    )


class _Kriging:
    """The equations of one field, in correlations and on flat arrays."""

    def __init__(
        self,
        spectrum: Spectrum,
        field: Field,
        design: Design,
        solver: _Solver,
        include_nugget: bool,
    ) -> None:
        self.shape, self.solver, self.data = field.shape, solver, detrend(field, design)
        covariances = exact_covariances(spectrum, solver.torus)
        self.variance = covariances[solver.torus.max_lag]
        self.correlations = covariances / self.variance
        self.nugget = 0.0 if include_nugget else spectrum.nugget() / self.variance
        self.matrix, self.mask = toeplitz(self.correlations), jnp.asarray(field.mask).reshape(-1)
        self.pyramid = Pyramid(self.mask.reshape(self.shape))
        self.vecchia = local_kriging(
            self.pyramid,
            lax.stop_gradient(self.correlations),
            self.mask,
            _PRECONDITIONER_NEIGHBOURS,
            earlier=True,
        )
        self.status = first_failure(
            data_status(self.data),
            spectrum.check(),
            failed_if(~jnp.isfinite(self.correlations).all(), Status.INVALID_DENSITY),
        )

    def _times(self, weights: Array) -> Array:
        return self.matrix.times(jnp.where(self.mask, weights, 0).reshape(self.shape)).reshape(-1)

    def simple(self, values: Array, tolerance: float) -> tuple[Array, Array, Array]:
        """Return Σ⁻¹ times the values, their kriging about zero, and whether it converged."""
        observed = lambda array: jnp.where(self.mask, array, 0)
        times, values = lambda weights: observed(self._times(weights)), observed(values)
        precondition = lambda residual: self.vecchia.precision_times(observed(residual))
        weights = conjugate_gradients(
            times, precondition, values, tolerance, self.solver.max_iterations
        )
        fitted = self._times(weights)
        # The recursion's own residual drifts from the true one, so the verdict takes a fresh one.
        residual, given = lax.stop_gradient((values - observed(fitted), values))
        limit = max(100 * tolerance, by_precision(1e-2, 1e-6)) ** 2
        converged = dot(residual, precondition(residual)) <= limit * dot(given, precondition(given))
        return weights, fitted - self.nugget * weights, converged

    def universal(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the prediction, the variance that estimating the trend adds, and a status."""
        regressors = self.data.regressors.reshape(-1, len(values))
        solve = lambda values: self.simple(values, self.solver.tolerance)
        (weights, fitted, converged), (solved, kriged, also) = (
            solve(values),
            lax.map(solve, regressors),
        )
        cov, left = invert_positive(dot(solved, regressors.T))[0], regressors - kriged
        mean = fitted + dot(dot(regressors, weights), cov, left)
        status = first_failure(
            self.status, failed_if(~(converged & also.all()), Status.NOT_CONVERGED)
        )
        return mean, jnp.maximum((dot(cov, left) * left).sum(0), 0), status

    def simple_variance(self, spectrum: Spectrum, wanted: Array, draws: int) -> Array:
        """Return the variance of kriging with a known mean.

        The error of the local predictor is the best predictor's plus their difference, and the two
        are uncorrelated. So the local variance is shared out in the ratio of their sums of squares.
        """
        local = local_kriging(
            self.pyramid, self.correlations, wanted, _VARIANCE_NEIGHBOURS, False, self.nugget
        )
        if not draws:
            return local.variance
        torus = torus_around(self.shape)
        root = safe_sqrt(
            jnp.maximum(_rough_embedding(spectrum, torus) / self.variance - self.nugget, 0)
        )

        @jax.checkpoint
        def add(sums: Array, key: Array) -> tuple[Array, None]:
            noise = jax.random.uniform(key, (2, *torus), minval=-math.sqrt(3), maxval=math.sqrt(3))
            crop = lambda array: array[tuple(map(slice, self.shape))].reshape(-1)
            signal = crop(jnp.fft.irfftn(jnp.fft.rfftn(noise[0]) * root, torus))
            values = signal + safe_sqrt(jnp.asarray(self.nugget)) * crop(noise[1])
            best = self.simple(values, max(self.solver.tolerance, 1e-3))[1]
            return sums + jnp.stack([signal - best, best - local.predict(values)]) ** 2, None

        keys = jax.random.split(jax.random.key(0), draws)
        error, gain = lax.scan(add, jnp.zeros((2, len(wanted))), keys)[0]
        return local.variance * error / jnp.where(error + gain > 0, error + gain, 1)


def _rough_embedding(spectrum: Spectrum, torus: tuple[int, ...]) -> Array:
    """Return eigenvalues of a circulant covariance that is right at the lags that matter.

    A long range would make the exact embedding negative. Easing the far lags to a constant
    changes only the lowest frequencies.
    """
    volume = (2 * np.pi) ** len(torus)
    if spectrum.has_density:
        return volume * spectrum.embedding(torus)
    reach = tuple((side - 1) // 2 for side in torus)
    covariances = spectrum.raw_covariances(reach, torus)
    level = jnp.maximum(covariances.min(), 0)
    eigenvalues = volume * grid_density(ease_out(covariances - level, 1 / 2), torus)
    return eigenvalues.at[(0,) * len(torus)].add(level * math.prod(torus))


@quick_jit(static_argnums=(3, 4, 5))
def _krige(
    spectrum: Spectrum,
    field: Field,
    design: Design,
    solver: _Solver,
    include_nugget: bool,
    draws: int,
) -> Prediction:
    kriging = _Kriging(spectrum, field, design, solver, include_nugget)
    values = kriging.data.values.reshape(-1)
    mean, from_trend, status = kriging.universal(values)
    wanted = ~kriging.mask if include_nugget else jnp.ones_like(kriging.mask)
    variance = jnp.where(wanted, kriging.simple_variance(spectrum, wanted, draws) + from_trend, 0)
    mean = kriging.data.surface + jnp.where(wanted, mean, values).reshape(field.shape)
    return finish(field, design, mean, kriging.variance * variance.reshape(field.shape), status)


@quick_jit(static_argnums=(4, 5))
def _simulate(
    key: Array, spectrum: Spectrum, field: Field, design: Design, solver: _Solver, plan: Plan
) -> Prediction:
    kriging = _Kriging(spectrum, field, design, solver, include_nugget=True)
    values, free = (
        kriging.data.values.reshape(-1),
        draw(key, spectrum, plan).reshape(-1) / field.unit,
    )
    correction, _, status = kriging.universal(values - free)
    drawn = jnp.where(kriging.mask, values, free + correction).reshape(field.shape)
    return finish(field, design, kriging.data.surface + drawn, jnp.zeros(()), status)
