"""Why a computation failed, as a number that compiled code can return."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """The values of `Fit.status`. `Status(int(fit.status)).message` explains one.

    With codes 1 to 3 there is an estimate, and a plain call warns. From 4 up the estimate is
    NaN, and a plain call raises `ValueError`. The numbers are stored in checkpoints and never
    change.
    """

    OK = 0
    NOT_CONVERGED = 1
    BOUNDARY = 2
    NOT_IDENTIFIED = 3
    NONFINITE_FIELD = 4
    CONSTANT_FIELD = 5
    INVALID_TREND = 6
    INVALID_WEIGHTS = 7
    INVALID_PARAMETERS = 8
    INVALID_DENSITY = 9
    UNEVEN_DENSITY = 10
    WRONG_SCALE = 11

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


FIRST_ERROR = Status.NONFINITE_FIELD

_MESSAGES = {
    Status.OK: "converged",
    Status.NOT_CONVERGED: (
        "the fit did not converge; try other starting values (initial=), more iterations or "
        "steps, or a simpler model"
    ),
    Status.BOUNDARY: (
        "the fit ended on the boundary of the valid parameters, where standard errors do not "
        "hold; the field may have a trend (trend=), or need another model"
    ),
    Status.NOT_IDENTIFIED: (
        "the model is not identified: some change of its parameters leaves the density on this "
        "lattice as it is; remove a parameter, or hold one with model.fix"
    ),
    Status.NONFINITE_FIELD: "the field has NaN or infinite cells",
    Status.CONSTANT_FIELD: (
        "the field is constant, or its trend explains it exactly, so it has no dependence to "
        "estimate"
    ),
    Status.INVALID_TREND: (
        "the trend's covariates are not finite, or are collinear with each other or with the "
        "constant, which is always included; drop a column"
    ),
    Status.INVALID_WEIGHTS: "a taper or weights must be finite, not negative, and not all zero",
    Status.INVALID_PARAMETERS: (
        "the given, fixed or starting parameters are out of range, or outside the model's valid "
        "region (it is not stationary or not invertible there)"
    ),
    Status.INVALID_DENSITY: (
        "the density is negative, zero or not finite at some frequency, for all the parameter "
        "values that were tried; check its formula and the ranges"
    ),
    Status.UNEVEN_DENSITY: (
        "the density of a real field must be even, f(-freq) = f(freq), and this one is not; a "
        "formula for positive frequencies needs abs(freq)"
    ),
    Status.WRONG_SCALE: (
        "the square of the parameter named by scale= must multiply the density, and it does "
        "not; leave scale= out, or make it a standard deviation"
    ),
}


def failed_if(condition: Any, status: Status) -> Array:
    """Return `status` where `condition` holds, and OK elsewhere."""
    return jnp.where(condition, jnp.int32(status.value), jnp.int32(0))


def first_failure(*statuses: Array) -> Array:
    """Return the first status that is not OK."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status != 0, status, result)
    return result
