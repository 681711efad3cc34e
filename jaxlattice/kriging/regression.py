"""`efficient_regression`: generalised least squares with no model of the dependence."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.estimators.ar_spectrum import PaddedFit, default_max_order, padded_ar_spectrum
from jaxlattice.inference.result import Fit
from jaxlattice.inference.retaking import require_stationary
from jaxlattice.kriging.iterative.equations import IterativeEquations
from jaxlattice.kriging.problem import (
    DEFAULT_ITERATIONS,
    KrigingProblem,
    Options,
    Settings,
    take_settings,
)
from jaxlattice.kriging.trend import solve_normal_equations
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.half_planes import take_half_plane
from jaxlattice.lattice.lags import longest_lags
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.models.spectrum import Spectrum, require_spectrum
from jaxlattice.models.torus import Torus, torus_around
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot, invert_positive, squared_modulus
from jaxlattice.numerics.precision import by_precision
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.statistics.in_memory import MemoryStatistics
from jaxlattice.trends.design import Design, take_field_and_trend
from jaxlattice.trends.least_squares import Detrended, make_trend
from jaxlattice.trends.result import Trend

# The order that predicts best understates the low frequencies, and so the errors of smooth terms.
_EXTRA_ORDERS = 2
# The most lags beyond one dimension.
_MOST_LAGS = 90
_LARGE_INFLATION = 0.6
_TOO_FEW = (
    "no autoregression can be fitted to the residuals: too few cells have their nearest neighbours "
    "observed, or those predict them exactly. Pass spectrum=, or use fit"
)
_MESSAGES = {
    Status.TOO_FEW_CELLS: _TOO_FEW,
    Status.NOT_IDENTIFIED: _TOO_FEW,
    Status.NOT_CONVERGED: (
        "the spectrum's covariance matrix is too nearly singular to weight the regression; add "
        "white_noise to its model, or turn on float64 if it is off"
    ),
}


def efficient_regression(
    x: FieldLike,
    trend: TrendLike,
    *,
    spectrum: Spectrum | Fit | None = None,
    mask: MaskLike | None = None,
) -> Trend:
    """Regress a field on covariates by generalised least squares, with no model of the dependence.

    With the regressors Z and the covariance matrix Σ of the observed cells,

        β̂ = (Z′Σ⁻¹Z)⁻¹ Z′Σ⁻¹x,    cov β̂ = (Z′Σ⁻¹Z)⁻¹.

    Σ is that of the residuals' `ar_spectrum`, as Gupta (2018, section 1) proposes, with two
    orders more than `select_ar_order` chooses. It is estimated from the residuals of ordinary least
    squares, and once more from those of the first β̂. The covariance is then raised to allow for the
    error in Σ. Every observed cell enters β̂. Under a transformation, a failure gives NaN.

    Args:
        x: the field of responses.
        trend: the regressors, as in `hac_covariance`. A constant is included.
        spectrum: a spectrum or a fit that gives Σ instead. It is taken as known, its scale too.
        mask: True where a cell is observed. In a plain call, NaN and masked cells are gaps too.

    Returns:
        A `Trend` with the regression's `names`, `coefficients`, `stderr` and `cov`.

    >>> import jax, jaxlattice as jl
    >>> noise = jl.simulate(jax.random.key(0), jl.models.arma(ar=[1])(ar=[0.9], sigma=1), 2000)
    >>> dose = jax.random.normal(jax.random.key(1), (2000,))
    >>> regression = efficient_regression(2 * dose + noise, {"dose": dose})
    >>> print(regression.names, f"{regression.coefficients[1]:.1f} {regression.stderr[1]:.2f}")
    ('const', 'dose') 2.0 0.02
    """
    if spectrum is not None:
        given = require_stationary(spectrum).spectrum if isinstance(spectrum, Fit) else spectrum
        spectrum = require_spectrum(given)
    ndim = None if spectrum is None else spectrum.ndim
    field, design = take_field_and_trend(x, trend, ndim, gaps=True, mask=mask)
    if not design.has_constant:
        raise ValueError("trend='none' leaves no coefficient to estimate")
    data = MemoryStatistics.of(field, design)
    if spectrum is None:
        top = default_max_order(data, take_half_plane(None, len(field.shape)), _MOST_LAGS)
        found = _by_autoregression(field, design, data, top)
    else:
        found = _by_spectrum(spectrum, field, design, take_settings(spectrum, field, Options()))
    if not is_traced(found) and (status := Status(int(found.status))) != Status.OK:
        raise ValueError(_MESSAGES.get(status, status.message))
    if not is_traced(found) and found.inflation > _LARGE_INFLATION:
        warn(
            "the field is small beside the reach of its autoregression, so the standard errors of "
            "the constant and of smooth terms are rough; use profile, with a model"
        )
    return make_trend(design, field.shape, field.mask, *_in_users_terms(found, data.detrended))


class _Regression(NamedTuple):
    """The regression of the least-squares residuals, in the field's unit, on centred regressors.

    `shift` is `weights` times the flat residuals.
    """

    shift: Array
    cov: Array
    weights: Array
    status: Array
    # The largest share by which the error in an estimated spectrum has raised a variance.
    inflation: Array | float = 0.0


@local_jit()
def _in_users_terms(found: _Regression, data: Detrended) -> tuple[Array, Array]:
    reported = data.to_coefficients() * jnp.where(found.status == 0, 1, jnp.nan)
    cov = dot(reported, found.cov, reported.T)
    return data.coefficients + dot(reported, found.shift), (cov + cov.T) / 2


@local_jit(static_argnums=3)
def _by_spectrum(
    spectrum: Spectrum, field: Field, design: Design, settings: Settings
) -> _Regression:
    if field.mask is None:
        field = dataclasses.replace(field, mask=np.ones(field.shape, bool))
    problem = KrigingProblem(spectrum, field, design, settings)
    equations = IterativeEquations(problem)
    found = lax.map(lambda row: equations.simple(row, settings.tolerance), problem.regressors)
    solved = jnp.where(problem.observed[None], found.solved, 0)
    shift, cov = solve_normal_equations(
        dot(solved, problem.regressors.T), dot(solved, problem.values)
    )
    status = first_failure(problem.status, failed_if(~found.converged.all(), Status.NOT_CONVERGED))
    return _Regression(shift, cov * problem.variance / field.unit**2, dot(cov, solved), status)


@local_jit(static_argnums=3)
def _by_autoregression(
    field: Field, design: Design, data: MemoryStatistics, top: int
) -> _Regression:
    # Least squares need not give a stationary filter, but its covariances on any torus are valid.
    tolerance, detrended = by_precision(1e-4, 1e-6), data.detrended
    torus = Torus(torus_around(field.shape), longest_lags(field.shape), tolerance, True, False)
    settings = Settings(torus, True, 0, tolerance, DEFAULT_ITERATIONS, None)

    def refit(shift: Array, _: None) -> tuple[Array, tuple[_Regression, PaddedFit]]:
        fitted = dot(shift, lax.collapse(detrended.regressors, 1)).reshape(field.shape)
        residuals = detrended._replace(values=detrended.observed(detrended.values - fitted))
        fit = padded_ar_spectrum(dataclasses.replace(data, detrended=residuals), top, _EXTRA_ORDERS)
        found = _by_spectrum(fit.spectrum, field, design, settings)
        return found.shift, (found, fit)

    # Ordinary least squares leaves some of a rough covariate in the residuals, which in a smooth
    # field would swamp the high frequencies. So the spectrum is estimated twice.
    rounds = lax.scan(refit, jnp.zeros(data.terms), length=2)[1]
    found, fit = jax.tree.map(lambda leaf: leaf[-1], rounds)
    too_few = failed_if(data.nobs <= data.terms, Status.TOO_FEW_CELLS)
    status = first_failure(data.status, too_few, *rounds[1].status, found.status)
    cov = found.cov + _allowance(found, fit, field, torus.shape)
    inflation = jnp.nanmax(jnp.diagonal(cov) / jnp.diagonal(found.cov)) - 1
    return found._replace(cov=cov, status=status, inflation=inflation)


def _allowance(found: _Regression, fit: PaddedFit, field: Field, torus: Shape) -> Array:
    """Return 2 E[δV V⁻¹ δV], where δV is the error that the autoregression's puts into V.

    For one coefficient this multiplies V by 1 + 2 var(log V). The estimate of a smooth term's
    variance rests on few frequencies. Half of the allowance restores those that fitting the trend
    has taken from the residuals, and half widens a normal 95% interval to Student's.
    """
    spectrum, axes = fit.spectrum, range(1, len(torus) + 1)
    transforms = jnp.fft.rfftn(found.weights.reshape(-1, *field.shape), torus, axes)
    places = tuple(np.transpose(spectrum.lags))
    polynomial = 1 - jnp.fft.rfftn(jnp.zeros(torus).at[places].set(spectrum.coefficients))
    density = spectrum.innovation_variance / field.unit**2 / squared_modulus(polynomial)
    gain = 2 * density / jnp.conj(polynomial)

    def slopes_of_row(transform: Array) -> Array:
        cross = (transforms * jnp.conj(transform)[None]).real
        return jnp.fft.irfftn(cross * gain[None], torus, axes)[:, *places]

    # For each lag, the derivative of V in its coefficient.
    slopes = jnp.moveaxis(lax.map(slopes_of_row, transforms), -1, 0)
    errors = dot(fit.cov, lax.collapse(slopes, 1)).reshape(slopes.shape)
    return 2 * dot(slopes, invert_positive(found.cov)[0][None], errors).sum(0)
