"""The kriging equations of one field."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.kriging.local_kriging import local_kriging
from jaxlattice.kriging.pyramid import Pyramid
from jaxlattice.kriging.result import kriging_status
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.lattice.toeplitz import LevelledToeplitz
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import Torus, exact_covariances
from jaxlattice.numerics.conjugate_gradients import conjugate_gradients
from jaxlattice.numerics.linalg import by_precision, dot, invert_positive
from jaxlattice.trends.design import Design
from jaxlattice.trends.least_squares import detrend

_PRECONDITIONER_NEIGHBOURS = 16


class Solver(NamedTuple):
    torus: Torus
    tolerance: float
    max_iterations: int


class Kriging:
    """The equations of one field, in correlations and on flat arrays."""

    def __init__(
        self,
        spectrum: Spectrum,
        field: Field,
        design: Design,
        solver: Solver,
        include_nugget: bool,
    ) -> None:
        self.shape, self.solver, self.data = field.shape, solver, detrend(field, design)
        covariances = exact_covariances(spectrum, solver.torus)
        self.variance = covariances[solver.torus.max_lag]
        self.correlations = covariances / self.variance
        self.nugget = 0.0 if include_nugget else spectrum.nugget() / self.variance
        self.matrix, self.mask = (
            LevelledToeplitz.of(self.correlations),
            jnp.asarray(field.mask).reshape(-1),
        )
        self.pyramid = Pyramid(self.mask.reshape(self.shape))
        self.vecchia = local_kriging(
            self.pyramid,
            lax.stop_gradient(self.correlations),
            self.mask,
            _PRECONDITIONER_NEIGHBOURS,
            earlier=True,
        )
        self.status = kriging_status(self.data, spectrum, self.correlations)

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
