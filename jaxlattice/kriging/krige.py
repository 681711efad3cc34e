"""The best linear predictor from all observed cells, and conditional simulation."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.inference.result import Fit
from jaxlattice.kriging import dense
from jaxlattice.kriging.equations import Kriging, Solver
from jaxlattice.kriging.large import Patchwise
from jaxlattice.kriging.result import OWN_TREND, Prediction, finish, take_gaps, with_labels
from jaxlattice.kriging.sampled_trend import CollinearError
from jaxlattice.kriging.variances import simple_variances
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.lags import longest_lags
from jaxlattice.lattice.options import PerAxis, as_flag, as_integer, as_number
from jaxlattice.lattice.status import FIRST_ERROR, Status, failed_if, first_failure
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import covariance_torus
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.lanes import where_needed
from jaxlattice.numerics.linalg import by_precision, working_dtype
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.numerics.unstable import in_plain_call
from jaxlattice.simulation.fields import Plan, draw, plan_simulation
from jaxlattice.simulation.innovations import take_key
from jaxlattice.tiles.field import TiledField
from jaxlattice.tiles.intake import accepts_tiles
from jaxlattice.tiles.kriging import krige_tiles
from jaxlattice.trends.design import Design

# The cells above which patches are tried first, and above which the whole solve is not.
_LARGE, _TOO_LARGE = 2**17, 2**22


@functools.partial(accepts_tiles, narrowed=lambda prediction: prediction)
def krige(
    spectrum: Spectrum | Fit,
    x: FieldLike,
    *,
    mask: MaskLike | None = None,
    include_nugget: bool = True,
    draws: int | None = None,
    tolerance: float | None = None,
    max_iterations: int = 1000,
    padding: PerAxis | None = None,
    trend: TrendLike = OWN_TREND,
) -> Prediction:
    """Fill the gaps of a field by universal kriging. `forecast` goes beyond an edge.

    A field of up to 1,024 cells is solved directly, with exact variances, unless its covariance is
    nearly singular or `draws`, `tolerance` or `max_iterations` is set.

    Otherwise the means come from preconditioned conjugate gradients on FFT products. The variances
    start from those of kriging each cell from 32 neighbours, an upper bound, and simulated fields
    with a fixed key measure how much all the other cells take off it. They are checked against
    exact ones at a few cells, and replaced by those from a thousand neighbours where that is
    better. If the standard deviations may still be off by 5%, the status is `INEXACT_VARIANCE`.
    They include the error of the trend and are never negative.

    In a plain call, a field of over 131,072 cells is instead kriged patch by patch, on the host,
    from a few hundred cells along the rims of the gaps. That takes the memory of a few fields. A
    check on some patches sees that the errors are within 2.5% of those from three times as many
    cells. If not, the whole solve is used after all, or above four million cells the status is
    `APPROXIMATE`. Passing `draws` or `tolerance` asks for the whole solve. For a chunked field of
    over four million cells, the result holds Dask arrays that are computed tile by tile.

    Args:
        spectrum: a spectrum, or a `Fit`. A fit brings its trend, and `trend` then only gives its
            covariates again, for the gaps too.
        mask: True where a cell is observed. In a plain call, NaN and masked cells are gaps too.
        include_nugget: True predicts what would be observed, so an observed cell keeps its value
            and has variance zero. False predicts the field without its `white_noise` terms.
        draws: the number of simulated fields: by default 128, falling to 16 for large fields.
            Zero keeps the upper bound, unchecked.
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
    options = Options(
        as_flag(include_nugget, "include_nugget"),
        None if draws is None else as_integer(draws, "draws"),
        tolerance,
        as_integer(max_iterations, "max_iterations", 1),
        padding,
    )
    if not isinstance(x, TiledField):
        spectrum, field, design = take_gaps(spectrum, x, mask, trend)
        prediction = with_labels(krige_cells(spectrum, field, design, None, options), field)
    elif tolerance is None and draws is None:
        prediction = krige_tiles(spectrum, x, mask, trend, options.include_nugget, padding)
    else:
        raise ValueError(
            "draws= and tolerance= solve for all cells at once, and this chunked field is too "
            "large for that; leave them out"
        )
    report(prediction)
    return prediction


class Options(NamedTuple):
    include_nugget: bool = True
    draws: int | None = None
    tolerance: float | None = None
    max_iterations: int = 1000
    padding: PerAxis | None = None


_DEFAULTS = None, None, Options().max_iterations


def krige_cells(
    spectrum: Spectrum,
    field: Field,
    design: Design,
    wanted: np.ndarray | None,
    options: Options | None = None,
) -> Prediction:
    """Predict at least the `wanted` cells, in the way that suits the size. Nothing is reported."""
    include_nugget, draws, tolerance, max_iterations, padding = options or Options()
    if field.size > _LARGE and tolerance is None and draws is None and in_plain_call():
        if wanted is None:
            wanted = ~np.asarray(field.mask) | (not include_nugget)
        try:
            patchwise = Patchwise(spectrum, field, design, wanted, include_nugget, padding)
        except CollinearError:
            nothing = jnp.full(field.shape, jnp.nan)
            return Prediction(nothing, nothing, jnp.int32(Status.INVALID_TREND.value))
        if patchwise.is_accurate or field.size > _TOO_LARGE:
            return patchwise.predict()
    solver = take_solver(spectrum, field, tolerance, max_iterations, padding)
    is_dense = dense.suits(field) and (draws, tolerance, max_iterations) == _DEFAULTS
    draws = int(np.clip(2**20 // field.size, 16, 128)) if draws is None else draws
    if is_dense and not in_plain_call():
        return _krige_small_traced(spectrum, field, design, solver, include_nugget, draws)
    if is_dense:
        direct, accurate = dense.krige_densely(spectrum, field, design, solver, include_nugget)
        if accurate:
            return direct
    return _krige(spectrum, field, design, solver, include_nugget, draws)


def simulate_conditional(
    key: Array,
    spectrum: Spectrum | Fit,
    x: FieldLike,
    *,
    mask: MaskLike | None = None,
    tolerance: float | None = None,
    max_iterations: int = 1000,
    padding: PerAxis | None = None,
    trend: TrendLike = OWN_TREND,
) -> Array:
    """Draw the gaps of a Gaussian field given its observed cells, the trend's error included.

    This is a field from `simulate` plus the kriging of its difference from the data. For many
    draws, `vmap` over keys: the preconditioner is then built once. The options are as in `krige`.
    Under a transformation, a draw whose solve did not converge is NaN.
    """
    key = take_key(key)
    spectrum, field, design = take_gaps(spectrum, x, mask, trend)
    solver = take_solver(spectrum, field, tolerance, max_iterations, padding)
    plan = plan_simulation(spectrum, field.shape, "gaussian", tolerance or 1e-6, padding)
    result = _simulate(key, spectrum, field, design, solver, plan)
    report(result)
    return (
        result.mean * jnp.where(result.converged, 1, jnp.nan) if is_traced(result) else result.mean
    )


def take_solver(
    spectrum: Spectrum, field: Field, tolerance: float | None, max_iterations: int, padding: Any
) -> Solver:
    tolerance = (
        by_precision(1e-4, 1e-8) if tolerance is None else as_number(tolerance, "tolerance", 0, 1)
    )
    torus = covariance_torus(spectrum, longest_lags(field.shape), tolerance, padding)
    return Solver(torus, tolerance, as_integer(max_iterations, "max_iterations", 1))


def report(prediction: Prediction) -> None:
    """In a plain call, raise or warn as the status asks."""
    if is_traced(prediction) or (status := Status(int(prediction.status))) == Status.OK:
        return
    if status >= FIRST_ERROR:
        raise ValueError(status.message)
    unsolved = (
        "the kriging equations did not converge, so the result is not the best predictor; the "
        "covariance may be nearly singular or not positive definite: add white_noise to the model, "
        f"{'use float64, ' * (working_dtype() != np.float64)}or raise max_iterations"
    )
    local = (
        "this large field was kriged patch by patch, and for this spectrum or trend more cells "
        "would predict better; the variances are those of these predictions. tolerance= solves "
        "for all cells at once, in memory of over 200 times the field's"
    )
    message = {Status.NOT_CONVERGED: unsolved, Status.APPROXIMATE: local}.get(
        status, status.message
    )
    warn(message)


@local_jit(static_argnums=(3, 4, 5))
def _krige(
    spectrum: Spectrum,
    field: Field,
    design: Design,
    solver: Solver,
    include_nugget: bool,
    draws: int,
) -> Prediction:
    kriging = Kriging(spectrum, field, design, solver, include_nugget)
    values = kriging.data.values.reshape(-1)
    mean, from_trend, status = kriging.universal(values)
    wanted = ~kriging.mask if include_nugget else jnp.ones_like(kriging.mask)
    simple, accurate = simple_variances(kriging, spectrum, wanted, draws, from_trend)
    variance = jnp.where(wanted, simple + from_trend, 0)
    mean = kriging.data.surface + jnp.where(wanted, mean, values).reshape(field.shape)
    found = finish(field, design, mean, kriging.variance * variance.reshape(field.shape), status)
    # The means do not depend on this doubt, so a caller who reads only them pays for no variances.
    doubt = failed_if(~accurate, Status.INEXACT_VARIANCE)
    return dataclasses.replace(found, status=first_failure(status, doubt))


@local_jit(static_argnums=(3, 4, 5))
def _krige_small_traced(
    spectrum: Spectrum,
    field: Field,
    design: Design,
    solver: Solver,
    include_nugget: bool,
    draws: int,
) -> Prediction:
    """Return the dense prediction, or the iterated one in the lanes where rounding spoils it."""
    direct, accurate = dense.krige_densely(spectrum, field, design, solver, include_nugget)
    iterate = lambda: _krige(spectrum, field, design, solver, include_nugget, draws)
    return where_needed(~accurate, iterate, direct)


@local_jit(static_argnums=(4, 5))
def _simulate(
    key: Array, spectrum: Spectrum, field: Field, design: Design, solver: Solver, plan: Plan
) -> Prediction:
    kriging = Kriging(spectrum, field, design, solver, include_nugget=True)
    values, free = (
        kriging.data.values.reshape(-1),
        draw(key, spectrum, plan).reshape(-1) / field.unit,
    )
    correction, _, status = kriging.universal(values - free)
    drawn = jnp.where(kriging.mask, values, free + correction).reshape(field.shape)
    return finish(field, design, kriging.data.surface + drawn, jnp.zeros(()), status)
