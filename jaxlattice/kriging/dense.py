"""Kriging a small field exactly, from one factor of its covariance matrix."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.kriging.equations import Solver
from jaxlattice.kriging.result import Prediction, finish, kriging_status
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.lags import between_cells, lag_numbers
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import exact_covariances
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot, invert_positive, solve_if_regular
from jaxlattice.trends.design import Design
from jaxlattice.trends.least_squares import detrend

# Up to this size the factor takes no longer than the iterations and their simulated fields.
_MOST_CELLS = 1024
# JAX's own kind of context, so that what a user has compiled is traced again when it changes.
_IS_ALLOWED = jax.make_user_context(True)


def suits(field: Field) -> bool:
    return field.size <= _MOST_CELLS and _IS_ALLOWED.value


def allowed(is_allowed: bool) -> contextlib.AbstractContextManager[None]:
    """A saved study that estimated its variances has to go on so, to give the same numbers."""
    return contextlib.nullcontext() if is_allowed else _IS_ALLOWED(False)


@local_jit(static_argnums=(3, 4))
def krige_densely(
    spectrum: Spectrum, field: Field, design: Design, solver: Solver, include_nugget: bool
) -> tuple[Prediction, Array]:
    """Return the prediction, and whether rounding leaves it accurate."""
    data, covariances = detrend(field, design), exact_covariances(spectrum, solver.torus)
    variance = covariances[solver.torus.max_lag]
    nugget = 0.0 if include_nugget else spectrum.nugget() / variance
    mask, numbers = jnp.asarray(field.mask).reshape(-1), lag_numbers(field.shape)
    matrix = between_cells(covariances / variance, numbers[:, None], numbers[None])
    identity, eps = jnp.eye(field.size), float(jnp.finfo(matrix.dtype).eps)
    values, regressors = data.values.reshape(-1), data.regressors.reshape(-1, field.size)
    # A gap becomes an independent cell whose value is zero, which gets no weight.
    among = jnp.where(mask[:, None] & mask[None], matrix, identity)
    noise = jnp.asarray(np.random.default_rng(0).standard_normal((field.size, 1)), float)
    targets = jnp.concatenate([matrix - nugget * identity, regressors.T, noise], axis=1)
    targets = jnp.where(mask[:, None], targets, 0)
    solved, regular = solve_if_regular(among, targets, eps / solver.tolerance)
    weights, solved_regressors, solved_noise = jnp.split(solved, [field.size, len(solved.T) - 1], 1)
    error = 1 - nugget - (weights * targets[:, : field.size]).sum(0)

    trend_cov = invert_positive(dot(regressors, solved_regressors))[0]
    unexplained = regressors - dot(regressors, weights)
    mean = dot(values, weights) + dot(values, solved_regressors, trend_cov, unexplained)
    from_trend = (dot(trend_cov, unexplained) * unexplained).sum(0)

    wanted = ~mask if include_nugget else jnp.ones_like(mask)
    # Rounding grows with the weights. It moves a mean most if the data are as rough as noise.
    size = 1 + (weights**2).sum(0)
    variance_holds = eps * size < error / 1000
    mean_holds = eps**2 * size * (solved_noise**2).sum() < error / 100**2
    accurate = regular & ((variance_holds & mean_holds) | ~wanted).all()
    status = kriging_status(data, spectrum, covariances / variance)
    mean = data.surface + jnp.where(wanted, mean, values).reshape(field.shape)
    total = jnp.where(wanted, error + from_trend, 0).reshape(field.shape)
    return finish(field, design, mean, variance * total, status), accurate | (status != 0)
