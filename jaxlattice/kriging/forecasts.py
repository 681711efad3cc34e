"""`forecast`: the best linear predictor of the cells beyond an edge."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.exact import MAX_CELLS, ExactGaussian, series_gaps
from jaxlattice.gaussian.problem import Terms, regress
from jaxlattice.inference.result import Fit
from jaxlattice.kriging.continuation import Horizon, extend, take_horizon
from jaxlattice.kriging.equations import Kriging, Solver
from jaxlattice.kriging.krige import Options, krige_cells, report, take_solver
from jaxlattice.kriging.result import (
    OWN_TREND,
    Prediction,
    finish,
    kriging_status,
    require_same_terms,
    take_design,
    take_source,
)
from jaxlattice.labels.grid import time_axes
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field, take_field
from jaxlattice.lattice.lags import between_cells, lag_numbers, longest_lags, resize_lags
from jaxlattice.lattice.options import PerAxis
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.lattice.toeplitz import toeplitz
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import Torus, exact_covariances
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.trends.design import Design, is_none
from jaxlattice.trends.least_squares import detrend

# The longest series for Levinson's recursion, and the most cells that are solved for all at once.
_LONGEST_SERIES, _MOST_CELLS = 2**16, 2**20
# The new cells that each get a solve of their own.
_MOST_SOLVES = 128


class _Default(int):
    """A default that can be told from the same number given by the user."""


_FIRST = _Default(0)


def forecast(
    spectrum: Spectrum | Fit,
    x: FieldLike,
    steps: int,
    axis: int | str = _FIRST,
    *,
    mask: MaskLike | None = None,
    padding: PerAxis | None = None,
    trend: TrendLike = OWN_TREND,
) -> Prediction:
    """Predict the next `steps` cells along an axis, from all the cells that were observed.

    The result has only the new cells, the nearest first, and `to_xarray()` has their dates or
    coordinates. The trend is estimated by generalised least squares and extended, and the
    variances include its error, but not that of the spectrum's parameters.

    The means are exact for the finite past of up to a million cells. So are the variances, unless
    over 128 new cells follow a field of over 4,096 cells that is no series with few gaps. Beyond
    that they are `krige`'s.

    Args:
        spectrum: a spectrum, or a `Fit`, which brings its trend.
        axis: its number or its name. If its dates fall, the new cells come before the first.
        trend: covariates must cover the field and the new cells.

    The other options are as in `krige`.

    >>> import jaxlattice as jl
    >>> ar1 = jl.models.arma(ar=[1])(ar=[0.5], sigma=1)
    >>> ahead = forecast(ar1, [1, 3, 4], 2, trend="none")
    >>> print(ahead.mean.round(3), ahead.variance.round(3))
    [2. 1.] [1.   1.25]
    """
    spectrum, fit, trend = take_source(spectrum, trend)
    past = take_field(x, spectrum.ndim, center=not is_none(trend), gaps=True, mask=mask)
    horizon = take_horizon(past, steps, axis)
    field, grid = extend(past, horizon)
    if axis is _FIRST and grid is not None and (times := time_axes(grid)) and 0 not in times:
        warn(
            f"the forecast runs along {grid.axes[0]!r}; for one in time pass "
            f"axis={grid.axes[times[0]]!r}, or else say axis=0"
        )
    design = _take_design(field, trend, horizon)
    if fit is not None and design.covariates:
        require_same_terms(fit, design, field.shape)
    gaps = series_gaps(past.shape, past.mask) if past.size <= _LONGEST_SERIES else None
    if past.size > _MOST_CELLS:
        wanted = np.zeros(field.shape, bool)
        wanted[horizon.future] = True
        whole = krige_cells(spectrum, field, design, wanted, Options(padding=padding))
    else:
        solver = take_solver(spectrum, field, None, Options().max_iterations, padding)
        if gaps is not None or past.size <= MAX_CELLS:
            whole = _by_inverse(spectrum, field, design, gaps, solver.torus, horizon)
        elif field.size - past.size <= _MOST_SOLVES:
            whole = _by_iteration(spectrum, field, design, solver, horizon)
        else:
            options = Options(tolerance=solver.tolerance, padding=padding)
            whole = krige_cells(spectrum, field, design, None, options)
    result = Prediction(
        whole.mean[horizon.future], whole.variance[horizon.future], whole.status, grid, True
    )
    report(result)
    return result


def _take_design(field: Field, trend: TrendLike, horizon: Horizon) -> Design:
    advice = f"a forecast needs covariates for the field and for its {horizon.steps} new steps"
    try:
        design = take_design(field, trend, predicts=False)[1]
    except ValueError as error:
        if isinstance(trend, str):
            raise
        raise ValueError(f"{error}; {advice}") from None
    if design.known is not None and not is_traced(design.known):
        known = np.moveaxis(np.asarray(design.known)[horizon.future], horizon.axis, 0)
        if len(lacking := np.flatnonzero(~known.reshape(horizon.steps, -1).any(1))):
            raise ValueError(f"the covariates have no value at step {lacking[0] + 1}; {advice}")
    return design


def _placed(field: Field, horizon: Horizon, entries: Array) -> Array:
    blank = jnp.zeros(field.shape)
    return blank.at[horizon.future].set(entries.reshape(blank[horizon.future].shape))


@local_jit(static_argnums=(4, 5))
def _by_inverse(
    spectrum: Spectrum,
    field: Field,
    design: Design,
    gaps: Array | None,
    torus: Torus,
    horizon: Horizon,
) -> Prediction:
    data, covariances = detrend(field, design), exact_covariances(spectrum, torus)
    variance, numbers = covariances[torus.max_lag], lag_numbers(field.shape).reshape(field.shape)
    correlations, mask = covariances / variance, jnp.asarray(field.mask)[horizon.past]
    columns = data.regressors[:, *horizon.past][1:] if data.columns is not None else None
    seen = data._replace(values=data.values[horizon.past], mask=mask, columns=columns)
    gaussian, within = (
        ExactGaussian.of(seen, gaps, ()),
        resize_lags(correlations, longest_lags(mask.shape)),
    )
    precision, matrix = gaussian.invert(within)[1], toeplitz(within)
    observed = lambda row: jnp.where(mask.reshape(-1), row, 0)

    def predict(number: Array) -> tuple[Array, Array, Array]:
        """Return the kriging of the field and the regressors, its variance, and that's error."""
        cross = observed(between_cells(correlations, numbers[horizon.past].reshape(-1), number))
        weights = observed(precision.times(cross[None])[0])
        explained = dot(weights, cross)
        # This is zero but for rounding, and makes the variance that of the weights as they are.
        excess = dot(weights, matrix.times(weights.reshape(mask.shape)).reshape(-1)) - explained
        rounding = jnp.finfo(weights.dtype).eps * (1 + dot(weights, weights))
        return dot(gaussian.rows, weights), 1 - explained + excess, jnp.abs(excess) + rounding

    targets = numbers[horizon.future].reshape(-1)
    batch = math.gcd(len(targets), 2 ** max(20 - mask.size.bit_length(), 0) * 15)
    kriged, simple, errors = lax.map(predict, targets, batch_size=batch)
    products = dot(precision.times(gaussian.rows), gaussian.rows.T)
    trend = regress(Terms(jnp.zeros(()), products), data.nobs, restricted=False)
    regressors = data.regressors[:, *horizon.future].reshape(len(data.weights), len(targets))
    left = regressors - kriged[:, 1:].T
    mean = kriged[:, 0] + dot(trend.shift, left)
    total = jnp.maximum(simple, 0) + (dot(trend.cov, left) * left).sum(0)
    status = first_failure(
        kriging_status(data, spectrum, correlations),
        failed_if(~(errors < 0.02 * total).all(), Status.SINGULAR),
    )
    mean, total = data.surface + _placed(field, horizon, mean), _placed(field, horizon, total)
    return finish(field, design, mean, variance * total, status)


@local_jit(static_argnums=(3, 4))
def _by_iteration(
    spectrum: Spectrum, field: Field, design: Design, solver: Solver, horizon: Horizon
) -> Prediction:
    kriging = Kriging(spectrum, field, design, solver, include_nugget=True)
    mean, from_trend, status = kriging.universal(kriging.data.values.reshape(-1))
    numbers = lag_numbers(field.shape)

    def unexplained(number: Array) -> tuple[Array, Array]:
        cross = jnp.where(kriging.mask, between_cells(kriging.correlations, numbers, number), 0)
        weights, fitted, converged = kriging.simple(cross, solver.tolerance)
        return 1 - dot(weights, 2 * cross - jnp.where(kriging.mask, fitted, 0)), converged

    targets = numbers.reshape(field.shape)[horizon.future].reshape(-1)
    simple, converged = lax.map(unexplained, targets)
    status = first_failure(
        status,
        failed_if(~converged.all(), Status.NOT_CONVERGED),
        failed_if(simple.min() < 200 * jnp.finfo(simple.dtype).eps, Status.SINGULAR),
    )
    total = _placed(field, horizon, jnp.maximum(simple, 0)) + from_trend.reshape(field.shape)
    mean = kriging.data.surface + mean.reshape(field.shape)
    return finish(field, design, mean, kriging.variance * total, status)
