"""Weighted least squares on the periodogram (Chiu 1986)."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlattice.estimators import least_squares_weights as weighting
from jaxlattice.inference.report import report
from jaxlattice.inference.result import Estimator, Fit
from jaxlattice.inference.verdict import make_fit
from jaxlattice.lattice.aliases import (
    FieldLike,
    Optimizer,
    TaperLike,
    TrendLike,
    Values,
    WeightsLike,
)
from jaxlattice.lattice.frequencies import HalfSpectrum
from jaxlattice.lattice.options import as_integer
from jaxlattice.lattice.status import Status, failed_if, first_failure
from jaxlattice.lattice.tapers import (
    Taper,
    apply_taper,
    take_taper,
    taper_status,
    variance_inflation,
)
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.models.raw_spectrum import Filter
from jaxlattice.numerics.linalg import dot, gram, invert_positive
from jaxlattice.numerics.tracing import without_gradient
from jaxlattice.optimize.derivative import compile_estimator, solve
from jaxlattice.optimize.estimate import RawEstimate
from jaxlattice.optimize.scoring import LocalQuadratic
from jaxlattice.optimize.search import Search, take_search
from jaxlattice.quasi_likelihood.covariance import (
    describe_errors,
    diluted_cumulant,
    sandwich,
    trend_covariance,
)
from jaxlattice.quasi_likelihood.edge_errors import leakage_status
from jaxlattice.quasi_likelihood.objective import SampledModel, value_and_slopes
from jaxlattice.quasi_likelihood.problem import WhittleProblem
from jaxlattice.quasi_likelihood.start import take_initial
from jaxlattice.spectral.periodograms import half_periodogram
from jaxlattice.statistics.intake import take_data
from jaxlattice.statistics.interface import FieldStatistics


def weighted_least_squares(
    model: Model,
    x: FieldLike,
    *,
    weights: WeightsLike | None = "iterated",
    steps: int | None = None,
    band: tuple[float, float] | None = None,
    loss: str = "squared",
    taper: TaperLike | Literal["auto"] | None = "auto",
    initial: Values | None = None,
    optimizer: Optimizer | None = None,
    max_iterations: int | None = None,
    trend: TrendLike = "constant",
) -> Fit:
    """Minimise Σ φ (f − I)² over the Fourier frequencies, Chiu (1986), equation (1.15).

    Unlike Whittle's objective, this allows a density that vanishes. The standard errors are the
    sandwich of Theorem 5.

    Args:
        weights: φ. `"iterated"` fits without weights and then again with φ = f⁻² at the last
            estimate, which is efficient. `"smoothed"` takes f from a smoothed periodogram. Both
            hold f above the leakage from other frequencies. None is φ = 1. An array over the
            Fourier frequencies, or a function of `freq`, is φ itself.
        steps: the number of refits; `fit.path` holds every fit. Iterated weights can cycle for
            ever, so by default two refits are followed by solving for their fixed point. The
            robust loss takes 12 by default.
        band: `(low, high)`, to fit only where the length of the frequency lies between them.
        loss: `"squared"`, or `"robust"`, which gives periodic peaks no weight (Tukey's bisquare
            on I/f, made consistent).
        taper: as in `periodogram`. `"auto"` is none for the squared loss and the cosine bell for
            the robust one, since a peak would otherwise leak into every frequency.

    The other options are as in `whittle`.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.pierson_moskowitz()
    >>> x = jl.simulate(jax.random.key(0), model(peak=0.8, level=1), 20_000)
    >>> print(f"{weighted_least_squares(model, x).params['peak']:.1f}")
    0.8
    """
    data = take_data(model, x, trend)
    kind, given = weighting.take_weights(weights, data.shape)
    if loss not in ("squared", "robust"):
        raise ValueError(f"loss must be 'squared' or 'robust', not {loss!r}")
    if isinstance(taper, str) and taper == "auto":
        taper = "cosine" if loss == "robust" else None
    limits = weighting.take_band(band)
    half = HalfSpectrum(data.shape, data.design.has_constant, limits, model.family.poles)
    if half.count < 2 * model.layout.size:
        raise ValueError(
            f"only {half.count} Fourier frequencies, mirror images included, are left for "
            f"{model.layout.size} parameter(s); a band is in radians per cell"
        )
    schedule = _schedule(kind, loss == "robust", steps)
    search = take_search(
        model, data.sample.values.shape, optimizer, max_iterations, with_scale=True
    )
    options = _Options(kind, schedule, half, loss == "robust", search)
    arrays = given, take_taper(taper, data.shape, data.labels), take_initial(model, initial)
    whole = not (options.robust or half.band or kind == "given")
    return report(_fit(model, data, *arrays, options=options), data, whole)


class _Options(NamedTuple):
    kind: str
    schedule: tuple[int, ...]
    half: HalfSpectrum
    robust: bool
    search: Search


# How a fit gets its weights: from the caller, from the last fit, or from the fit's own density.
_GIVEN, _LAGGED, _CURRENT = range(3)


def _schedule(kind: str, robust: bool, steps: int | None) -> tuple[int, ...]:
    steps = None if steps is None else as_integer(steps, "steps")
    if robust:
        return (_CURRENT if kind == "iterated" else _GIVEN,) * (13 if steps is None else steps + 1)
    if kind != "iterated":
        if steps:
            raise ValueError("steps counts refits, which need weights='iterated' or loss='robust'")
        return (_GIVEN,)
    if steps is None:
        # The second solve renews the floor, which depends a little on the estimate.
        return _GIVEN, _LAGGED, _LAGGED, _CURRENT, _CURRENT
    return (_GIVEN,) + (_LAGGED,) * steps


class _Refit(NamedTuple):
    """A fit, the point from which the next one descends, and the weights it was made with."""

    vector: Array
    anchor: Array
    phi: Array
    trust: Array


@compile_estimator
def _fit(
    model: Model,
    data: FieldStatistics,
    given: Array | None,
    taper: Taper,
    initial: Params,
    options: _Options,
) -> Fit:
    kind, half, robust, schedule = options.kind, options.half, options.robust, options.schedule
    problem = WhittleProblem(model, data.detrended, data.design, half)
    sampled, status = problem.sampled, taper_status(taper)
    ordinates = half_periodogram(apply_taper(problem.data.values, taper))
    power, fixed = half.flatten(ordinates), jnp.ones_like(sampled.weights)
    if given is not None:
        fixed = weighting.fold_weights(given, half)
        usable = jnp.isfinite(fixed).all() & (fixed > 0).any()
        status = first_failure(status, failed_if(~usable, Status.INVALID_WEIGHTS))
    resistant = weighting.resistant_mean(ordinates, half)
    smooth = resistant if robust else weighting.neighbour_mean(ordinates, half)
    consistency, cost = weighting.bisquare_constants() if robust else (1.0, 1.0)

    def refit(last: _Refit, step: tuple[Array, Array]) -> tuple[_Refit, Any]:
        first, source = step
        vector = jnp.where(source == _LAGGED, last.vector, last.anchor)
        density, floor = sampled.density(vector), _leakage_floor(problem, taper, vector)
        level = jnp.maximum(jnp.where(first, smooth, density), floor)
        given_spread = jnp.maximum(smooth, floor) if kind == "smoothed" else jnp.ones_like(floor)
        spread = jnp.where(
            source == _CURRENT, floor, jnp.where(source == _LAGGED, level, given_spread)
        )
        resistance = weighting.bisquare(power / level) if robust else 1.0
        loss = _Loss(
            sampled, power / consistency, fixed * resistance, spread, source == _CURRENT, density
        )
        found, status = solve(
            loss.objective, sampled, lambda: last.anchor, options.search, half.count
        )
        anchor = jnp.where((status == 0) & ((source == _CURRENT) | robust), found, last.anchor)
        phi = fixed / loss.deviation(sampled.density(found)) ** 2
        trust = (fixed > 0) * resistance * jnp.minimum(density / floor, 1)
        return _Refit(found, anchor, phi, trust), (found, status)

    start = problem.floored_start(jnp.minimum(power, weighting.CUTOFF * resistant), initial, fixed)
    steps = jnp.arange(len(schedule)) == 0, jnp.array(schedule)
    last, (path, statuses) = lax.scan(refit, _Refit(start, start, fixed, fixed), steps)
    # Lagged weights pass a failure on; a fit that finds its own weights does not.
    status = first_failure(
        status, problem.judge(last.vector, statuses[-1]), statuses.max() * (schedule[-1] == _LAGGED)
    )

    spectrum, weights = problem.spectrum(last.vector), last.phi / last.phi.max() * sampled.weights
    density, slopes = value_and_slopes(sampled.density, last.vector)
    bread = gram(slopes, weights)
    influence = dot(invert_positive(bread)[0], slopes) * (weights / sampled.weights * density)[None]
    cumulant = _cumulant(spectrum.filter, problem, last.trust) if spectrum.filter else 0.0
    # The fourth cumulant's term falls with the cells, however few frequencies a band keeps.
    cumulant *= half.count / data.size / cost
    cov = (
        sandwich(influence, sampled.weights, cumulant, half.count)
        * cost
        * variance_inflation(taper)
    )
    information = bread / dot(weights, density**2) * half.count / 2
    if len(schedule) > 2:
        moved = path[-1] - path[-2]
        status = first_failure(
            status, failed_if(dot(moved, information, moved) > 5**2, Status.NOT_CONVERGED)
        )
    details = [("Weights", kind), ("Refits", str(len(schedule) - 1)), describe_errors(model)]
    details += [("Band", "{:g} to {:g} radians per cell".format(*half.band))] if half.band else []
    kernels = influence * (sampled.weights / density)[None]
    error_status = first_failure(
        problem.trend_status(last.vector),
        without_gradient(lambda: leakage_status(problem, taper, last.vector, kernels, cov)),
    )
    trend_cov = trend_covariance(spectrum, problem.data)
    estimate = RawEstimate(path, cov, information, trend_cov, status, error_status=error_status)
    estimator = Estimator.ROBUST_LEAST_SQUARES if robust else Estimator.LEAST_SQUARES
    return make_fit(estimator, details, model, data, estimate)


def _leakage_floor(problem: WhittleProblem, taper: Taper, vector: Array) -> Array:
    """Return the level below which the periodogram shows the leakage |E I − f|, and not f.

    Errors from leakage add up over the frequencies, so it counts √side times its size.
    """
    shape, expected = problem.half.shape, problem.expected(vector, taper)
    leakage = jnp.abs(expected - problem.sampled.density(vector))
    return min(shape) ** 0.5 * leakage + 16 * jnp.finfo(leakage.dtype).eps * expected.max()


class _Loss:
    """The loss Σ weights ((f − I) / spread)².

    If it is `self_weighted`, its gradient has max(f, spread) in place of `spread`, and above
    `spread` that is Whittle's objective. It is scaled to match Whittle's at the density `near`.
    """

    def __init__(
        self,
        sampled: SampledModel,
        power: Array,
        weights: Array,
        spread: Array,
        self_weighted: Array,
        near: Array,
    ) -> None:
        self.sampled, self.power, self.spread, self.self_weighted = (
            sampled,
            power,
            spread,
            self_weighted,
        )
        weights = weights * sampled.weights
        self.weights = weights / lax.stop_gradient(dot(weights, (near / self.deviation(near)) ** 2))

    def deviation(self, density: Array) -> Array:
        return jnp.where(self.self_weighted, jnp.maximum(density, self.spread), self.spread)

    def objective(self, vector: Array) -> LocalQuadratic:
        density, slopes = value_and_slopes(self.sampled.density, vector)
        deviation = self.deviation(density)
        errors, ratio = (density - self.power) / deviation, self.power / deviation
        shortfall = density / deviation - 1
        beyond = jnp.log(deviation) + ratio + shortfall * (shortfall / 2 + 1 - ratio)
        terms = jnp.where(
            density >= 0, jnp.where(self.self_weighted, beyond, errors**2 / 2), jnp.nan
        )
        slopes /= deviation[None]
        return LocalQuadratic(
            dot(self.weights, terms), dot(slopes, self.weights * errors), gram(slopes, self.weights)
        )


def _cumulant(filter_: Filter, problem: WhittleProblem, gain: Array) -> Array:
    """Return the fourth cumulant of residuals that keep only the frequencies the fit trusts."""
    half, values = problem.half, problem.data.values
    transfer = filter_.transfer(half.frequencies()) / problem.unit
    gain = jnp.where(transfer == 0, 0, gain)
    inverse = half.unflatten(gain / jnp.where(transfer == 0, 1, transfer))
    residuals = jnp.fft.irfftn(jnp.fft.rfftn(values) * inverse, half.shape)
    return diluted_cumulant(
        residuals, values.size, jnp.fft.irfftn(half.unflatten(gain), half.shape)
    )
