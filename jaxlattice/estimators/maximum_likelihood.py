"""The exact Gaussian likelihood, for small lattices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxlattice.fitting.conclude import Estimate, conclude, report, take_problem
from jaxlattice.fitting.derivative import compile_estimator
from jaxlattice.fitting.optimize import Local, Search, take_search
from jaxlattice.fitting.quasi_likelihood import value_and_slopes
from jaxlattice.fitting.result import Fit
from jaxlattice.fitting.start import take_initial
from jaxlattice.fitting.whittle_problem import DebiasedProblem, solve
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike, Values
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.lags import between_cells, lag_numbers
from jaxlattice.lattice.options import PerAxis, Shape
from jaxlattice.lattice.status import first_failure
from jaxlattice.lattice.trends import Design, Detrended
from jaxlattice.models.kernel import field_covariances
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.models.torus import torus_around, wrap_status
from jaxlattice.numerics.linalg import (
    by_precision,
    dot,
    inverse_and_log_determinant,
    invert_positive,
)

MAX_CELLS = 4096
_PADDING = {1: 8192, 2: 100, 3: 24}


def maximum_likelihood(
    model: Model,
    x: FieldLike,
    *,
    mask: MaskLike | None = None,
    padding: PerAxis | None = None,
    initial: Values | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int | None = None,
    trend: TrendLike = "constant",
) -> Fit:
    """Maximise the exact Gaussian likelihood by Cholesky factors, on up to 4,096 cells.

    The trend is estimated jointly, by generalised least squares. Standard errors come from
    Fisher's information, and assume a Gaussian field. Gaps are allowed, and count towards the
    limit. `mask` and `padding` are as in `debiased_whittle`, and the other options as in `whittle`.

    >>> import jaxlattice as jl
    >>> fit = maximum_likelihood(jl.models.white_noise(1), [1, 7, float("nan"), 1, 7])
    >>> print(f"{fit.params['sigma']:.3f} {fit.trend.coefficients[0]:.3f}")
    3.000 4.000
    """
    field, design = take_problem(model, x, trend, gaps=True, mask=mask)
    if field.size > MAX_CELLS:
        raise ValueError(
            f"the exact likelihood takes at most {MAX_CELLS:,} cells, gaps included, because its "
            f"time grows with their cube, and the field has {field.size:,}; use debiased_whittle, "
            "which takes gaps too, or modified_whittle"
        )
    torus = torus_around(field.shape, padding, _PADDING.get(model.ndim))
    options = torus, take_search(optimizer, max_iterations)
    return report(_fit(model, field, design, take_initial(model, initial), options=options))


class _Gaussian(NamedTuple):
    """The likelihood's terms for one covariance matrix Σ, with the trend at its best."""

    log_determinant: Array
    quadratic: Array
    precision: Array
    weighted: Array  # Σ⁻¹ times the residual
    trend_shift: Array
    trend_cov: Array


def _matrix(covariances: Array, data: Detrended) -> Array:
    numbers = lag_numbers(data.values.shape)
    matrix = between_cells(covariances, numbers[:, None], numbers[None])
    if data.mask is None:
        return matrix
    return jnp.where(data.mask.reshape(-1, 1) & data.mask.reshape(1, -1), matrix, 0)


def _gaussian(covariances: Array, data: Detrended) -> _Gaussian:
    matrix, size = _matrix(covariances, data), data.values.size
    if data.mask is not None:
        # A gap becomes an independent cell whose value is zero, which adds nothing.
        matrix += jnp.diag(~data.mask.reshape(-1)).astype(float)
    precision, log_determinant = inverse_and_log_determinant(matrix)
    regressors, values = data.observed(data.regressors).reshape(-1, size), data.values.reshape(-1)
    weighted = dot(regressors, precision)
    trend_cov = invert_positive(dot(weighted, regressors.T))[0]
    shift = dot(trend_cov, dot(weighted, values))
    residual = values - dot(shift, regressors)
    solved = dot(precision, residual)
    return _Gaussian(log_determinant, dot(residual, solved), precision, solved, shift, trend_cov)


@compile_estimator
def _fit(
    model: Model, field: Field, design: Design, initial: Params, options: tuple[Shape, Search]
) -> Fit:
    torus, search = options
    problem = DebiasedProblem(model, field, design, (), torus_around(field.shape))
    data, profile, count = problem.data, problem.profile, problem.data.nobs

    def covariances(vector: Array) -> Array:
        return field_covariances(problem.spectrum(vector), field.shape, torus) / field.unit**2

    def objective(vector: Array) -> Local:
        lagged, slopes = value_and_slopes(
            lambda v: covariances(profile.complete(v, jnp.ones(()))), vector
        )
        terms = _gaussian(lagged, data)

        def push(slope: Array) -> tuple[Array, Array]:
            matrix = _matrix(slope, data)
            return (terms.precision * matrix).sum(), dot(matrix, terms.weighted)

        traces, pushed = jax.lax.map(push, slopes)
        falls = dot(pushed, terms.weighted) / count
        # The average information of Gilmour, Thompson and Cullis needs no product of matrices.
        curvature = dot(pushed, terms.precision, pushed.T) / count
        level = terms.quadratic / count
        if not profile.is_concentrated:
            return Local(terms.log_determinant / count + level, traces / count - falls, curvature)
        falls /= level
        value = terms.log_determinant / count + jnp.log(level)
        return Local(value, traces / count - falls, curvature / level - jnp.outer(falls, falls))

    starts = lambda: problem.starts(problem.periodogram(), initial)
    vector, status = solve(objective, profile, starts, search, count)
    if profile.is_concentrated:
        level = (
            _gaussian(covariances(profile.complete(vector, jnp.ones(()))), data).quadratic / count
        )
        vector = profile.complete(vector, level)

    lagged, slopes = value_and_slopes(covariances, vector)
    terms = _gaussian(lagged, data)
    products = jax.lax.map(lambda slope: dot(terms.precision, _matrix(slope, data)), slopes)
    information = jnp.einsum("aij,bji->ab", products, products, precision="highest") / 2
    regressors = data.observed(data.regressors).reshape(-1, field.size)
    reported = field.unit * dot(data.weights, regressors, regressors.T) / count
    constant = count * (np.log(2 * np.pi).item() + 2 * jnp.log(field.unit))
    estimate = Estimate(
        vector[None],
        invert_positive(information)[0],
        information,
        dot(reported, terms.trend_cov, reported.T),
        first_failure(
            status,
            wrap_status(problem.spectrum(vector), field.shape, torus, by_precision(1e-3, 1e-5)),
        ),
        -(terms.log_determinant + terms.quadratic + constant) / 2,
    )
    data = data._replace(coefficients=data.coefficients + dot(reported, terms.trend_shift))
    details = (("Standard errors", "Gaussian formula"),)
    return conclude("Maximum likelihood", details, model, design, data, estimate)
