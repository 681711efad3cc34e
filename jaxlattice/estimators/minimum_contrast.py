"""Minimum contrast: any loss of the density and the periodogram."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.estimators.contrasts import ROUGH, Contrast, take_contrast
from jaxlattice.estimators.modified_whittle import take_truncation
from jaxlattice.inference.diagnostics import Caution
from jaxlattice.inference.report import report
from jaxlattice.inference.result import Estimator, Fit
from jaxlattice.inference.verdict import make_fit
from jaxlattice.lattice.aliases import FieldLike, Optimizer, TaperLike, TrendLike, Values
from jaxlattice.lattice.options import Lag, PerAxis
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.lattice.tapers import Taper, take_taper, taper_status, variance_inflation
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.compiling import Closure
from jaxlattice.numerics.linalg import dot, gram, invert_positive
from jaxlattice.numerics.tracing import is_traced, without_gradient
from jaxlattice.optimize.derivative import compile_estimator, solve
from jaxlattice.optimize.estimate import RawEstimate
from jaxlattice.optimize.scoring import LocalQuadratic
from jaxlattice.optimize.search import Search, take_search
from jaxlattice.quasi_likelihood.covariance import describe_errors, fourth_cumulant
from jaxlattice.quasi_likelihood.finite_size import QuadraticForms
from jaxlattice.quasi_likelihood.objective import value_and_slopes
from jaxlattice.quasi_likelihood.problem import WhittleProblem
from jaxlattice.quasi_likelihood.reliability import (
    LARGE_BIAS,
    at_actual_size,
    in_errors,
    unreliable_if,
)
from jaxlattice.quasi_likelihood.start import take_initial
from jaxlattice.statistics.intake import take_data
from jaxlattice.statistics.interface import FieldStatistics

# How far quadrature may put the minimum of a contrast with a kink from the density.
_QUADRATURE_ERROR = 0.005


def minimum_contrast(
    model: Model,
    x: FieldLike,
    contrast: Callable[[Array, Array], Array],
    *,
    max_lag: PerAxis | Literal["auto"] | None = None,
    taper: TaperLike | None = None,
    initial: Values | None = None,
    optimizer: Optimizer | None = None,
    max_iterations: int | None = None,
    trend: TrendLike = "constant",
) -> Fit:
    """Minimise the mean over the Fourier frequencies of your own loss ρ(f, I).

    With ψ = ∂ρ/∂f and the gradient ∇f of the density, both from autodiff, the covariance is

        H⁻¹ (2 M + κ m m′) H⁻¹ / n.

    H is the mean of E(∂ψ/∂f) ∇f ∇f′, M that of var(ψ) ∇f ∇f′, and m that of cov(ψ, I/f) ∇f. The
    moments are those of an exponential I, and κ is the innovations' fourth cumulant. The expected
    loss has to be least at the true density. If it is not, the status is `UNRELIABLE_ERRORS`.

    Args:
        contrast: a JAX function of `(density, periodogram)` at one frequency, in the data's units.
            It needs a continuous derivative in the density. Whittle's is `log(f) + I / f`.
        max_lag: None takes the ordinary periodogram. Otherwise it is `truncated_periodogram`, which
            is free of edge bias, and `"auto"` cuts it where `modified_whittle` does. That one can
            be negative, so ψ must be linear in it, as for Whittle's loss and for least squares.

    The other options are as in `whittle`.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.symmetric_ma(2)
    >>> x = jl.simulate(jax.random.key(0), model(rho=0.1, sigma=1), (300, 200))
    >>> fit = minimum_contrast(model, x, lambda f, i: (f - i) ** 2, max_lag="auto")
    >>> print(f"{fit.params['rho']:.2f}")
    0.10
    """
    data, loss = take_data(model, x, trend), take_contrast(contrast)
    lags = None
    if max_lag is not None:
        if taper is not None:
            raise ValueError("max_lag= and taper= are two remedies for the edge bias; give one")
        is_auto = isinstance(max_lag, str) and max_lag == "auto"
        lags = take_truncation(None if is_auto else max_lag, data.shape)  # type: ignore[arg-type]
    shape = data.sample.values.shape
    options = _Options(lags, take_search(model, shape, optimizer, max_iterations, with_scale=True))
    arrays = loss, take_taper(taper, data.shape, data.labels), take_initial(model, initial)
    found = _fit(model, data, *arrays, options=options)
    return report(found.fit, data, cautions=[] if is_traced(found) else _cautions(found))


class _Options(NamedTuple):
    max_lag: Lag | None
    search: Search


class _Found(NamedTuple):
    """A fit, the multiple of the density that it estimates, and its edge bias in errors."""

    fit: Fit
    target: Array
    edge_bias: Array

    @property
    def has_derivatives(self) -> Array:
        return self.fit.has_derivatives


def _cautions(found: _Found) -> list[Caution]:
    texts = []
    if found.target != 1:
        texts.append(
            f"the cause is the contrast, whose expectation is least at {found.target:.4g} times "
            "the density; divide the periodogram by that number inside the contrast"
        )
    if found.edge_bias > 1:
        texts.append(
            f"the edge bias is likely to be {found.edge_bias:.1f} standard errors or more, so the "
            "intervals do not hold; pass max_lag='auto' or a taper"
        )
    return list(map(Caution, texts))


@compile_estimator
def _fit(
    model: Model,
    data: FieldStatistics,
    loss: Closure,
    taper: Taper,
    initial: Params,
    options: _Options,
) -> _Found:
    problem, max_lag = WhittleProblem(model, data.detrended, data.design), options.max_lag
    sampled, weights, count = problem.sampled, problem.sampled.weights, problem.count
    ordinates = problem.periodogram(taper)
    power = ordinates if max_lag is None else problem.truncated_periodogram(max_lag)
    start = without_gradient(lambda: _start(problem, ordinates, initial))
    near = lax.stop_gradient(sampled.density(start))
    size, target = without_gradient(lambda: _calibrate(Contrast(loss, data.unit), problem, near))
    contrast = Contrast(loss, data.unit, size)

    def objective(vector: Array) -> LocalQuadratic:
        density, slopes = value_and_slopes(sampled.density, vector)
        losses = jnp.where(density >= 0, contrast.value(density, power), jnp.nan)
        bend = contrast.expectations(density, density / target, ROUGH).bend
        return LocalQuadratic(
            dot(weights, losses),
            dot(slopes, weights * contrast.slope(density, power)),
            gram(slopes, weights * jnp.abs(bend)),
            jnp.finfo(vector.dtype).eps * dot(weights, jnp.abs(losses)) + sampled.rounding(vector),
        )

    vector, status = solve(objective, sampled, lambda: start, options.search, count)
    is_usable = jnp.isfinite(target + dot(weights, contrast.slope(near, power))) & (size > 0)
    if max_lag is not None:
        is_usable &= contrast.is_linear(dot(weights, near))
    unusable = failed_if(jnp.isfinite(near).all() & ~is_usable, Status.INVALID_CONTRAST)
    status = first_failure(taper_status(taper), unusable, problem.judge(vector, status))

    density, slopes = value_and_slopes(sampled.density, vector)
    moments = contrast.expectations(density, density / target)
    bread = gram(slopes, weights * moments.bend)
    lean, unit = dot(slopes, weights * moments.with_ordinate), data.unit * jnp.sqrt(target)
    spectrum, skip_zero = problem.spectrum(vector), problem.skip_zero
    cumulant = fourth_cumulant(spectrum, problem.sample, unit, skip_zero, taper)
    meat = 2 * gram(slopes, weights * (moments.square - moments.mean**2))
    inverse = invert_positive(bread)[0]
    cov = dot(inverse, meat + cumulant * jnp.outer(lean, lean), inverse)
    cov *= variance_inflation(taper) / count

    def emphasis(density: Array) -> Array:
        density /= data.unit**2
        return density**2 * contrast.expectations(density, density / target, ROUGH).bend

    forms = QuadraticForms(model, vector, data.shape, skip_zero, emphasis=emphasis)
    if max_lag is None:
        edge_bias = in_errors(forms.periodogram_bias(taper), cov)
        at_edges = unreliable_if(bool(taper) & (edge_bias > LARGE_BIAS))
    else:
        edge_bias, (cov, at_edges) = jnp.zeros(()), at_actual_size(forms, cov, max_lag, always=True)
    trend_cov, of_trend = problem.trend_errors(vector)
    errors = first_failure(of_trend, unreliable_if(target != 1), at_edges)
    estimate = RawEstimate(vector[None], cov, bread * count / 2, trend_cov, status, None, errors)
    kind = "tapered" if taper else "ordinary" if max_lag is None else f"truncated at {max_lag}"
    details = [("Periodogram", kind), describe_errors(model)]
    fit = make_fit(Estimator.MINIMUM_CONTRAST, details, model, data, estimate)
    return _Found(fit, target, edge_bias)


def _start(problem: WhittleProblem, power: Array, initial: Params) -> Array:
    """Return the given values, with Whittle's estimate of the others."""
    layout = problem.model.layout
    if not problem.profile.layout.without(*initial).size:
        vector = problem.profile.with_scale(problem.profile.layout.pack(initial), power)
    elif problem.model.family.vanishes:
        vector = problem.floored_start(power, initial)
    else:
        vector, status = problem.minimize(power, initial, Search())
        # A point on the boundary is no place to descend from.
        first = problem.profile.with_scale(problem.starts(power, initial)[0], power)
        vector = jnp.where(status == 0, vector, first)
    return layout.pack(layout.unpack(vector) | initial)


def _calibrate(contrast: Contrast, problem: WhittleProblem, near: Array) -> tuple[Array, Array]:
    """Return the contrast's size beside Whittle's, and the multiple of a density that it estimates.

    The search's tolerances are those of Whittle's objective. A multiple too near one to matter is
    returned as one.
    """
    weights = problem.sampled.weights
    target = contrast.target(dot(weights, near))
    negligible = max(LARGE_BIAS * (2 / problem.count) ** 0.5, _QUADRATURE_ERROR)
    target = jnp.where(jnp.abs(jnp.log(target)) < negligible, 1, target)
    bend = contrast.expectations(near * target, near, ROUGH).bend
    return dot(weights, (near * target) ** 2 * jnp.abs(bend)), target
