"""The models that `fill` tries when it is given none, and their quick fits."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.estimators import vecchia
from jaxlattice.estimators.vecchia import plan_neighbours
from jaxlattice.filling.outliers import sampled_steps
from jaxlattice.gaussian.plans import VecchiaPlan
from jaxlattice.gaussian.problem import take_restricted
from jaxlattice.inference.result import Fit, of_a_sample
from jaxlattice.models import exponential, matern, separable, separable_ar, white_noise
from jaxlattice.models.define import from_covariance
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Magnitude, Positive
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.numerics.platforms import default_device
from jaxlattice.numerics.progress import Announce
from jaxlattice.numerics.threads import count_cores, on_threads
from jaxlattice.optimize.search import Search
from jaxlattice.statistics.covariances import variogram
from jaxlattice.statistics.interface import FieldStatistics

# A candidate with a nugget and anisotropy, and one with two scales, need this many cells beyond the
# trend's terms.
_CELLS_FOR_ONE_SCALE, _CELLS_FOR_TWO_SCALES = 60, 300
# The fits use the cells of this many patterns of neighbours, or if those are few, four times more.
_PATTERNS = 1024
_SEARCH = Search(max_iterations=40, stops_early=True)


class Candidate(NamedTuple):
    """A model with starting values. A `coarse` one is fitted to every second cell on each axis.

    The likelihood of all cells is ruled by the shortest lags, and a large hole by longer ones.
    """

    name: str
    model: Model
    start: dict[str, float | np.ndarray]
    coarse: bool = False


class _Term(NamedTuple):
    """One scale of a candidate, and where its search starts."""

    model: Model
    length: float
    sigma: float


def has_many_terms(field: FieldStatistics) -> bool:
    """Return whether the trend follows single cells, as a factor with few plots a level does."""
    return 50 * (field.terms - 1) > int(field.count)


def candidates(
    field: FieldStatistics, windows: list[np.ndarray], time_axis: int | None
) -> list[Candidate]:
    """Return the candidates that the data can support. Those that share a formula compile once.

    Their starts come from `windows` on the field, which have NaN in the gaps.
    """
    count, ndim = int(field.count) - field.terms, len(field.shape)
    # In windows that are all flat, nothing can be measured.
    spread = float(np.nanstd(np.concatenate([window.ravel() for window in windows])) or field.unit)
    steps = np.concatenate(
        [sampled_steps(window, axis) for window in windows for axis in range(ndim)]
    )
    step = math.sqrt(np.mean(steps**2) / 2) if len(steps) else spread
    step = min(max(step, 1e-4 * spread), spread)
    side = max(field.shape)
    if count < _CELLS_FOR_ONE_SCALE:
        return [Candidate("exponential", exponential(ndim), {"length": side / 4, "sigma": spread})]

    in_space = ndim - (time_axis is not None)
    anisotropy = {1: None, 2: "rotated"}.get(in_space, "axes")
    smooth, rough = (kind(in_space, anisotropy=anisotropy) for kind in (matern, exponential))
    build = functools.partial(_candidate, time_axis=time_axis, nugget=step / 3)

    def one_scale(name: str, nu: float, coarse: bool = False) -> Candidate:
        length = min((spread / step) ** (1 / min(nu, 1)), side)
        return build(name, [_Term(smooth.fix(nu=nu), length, spread)], coarse)

    def two_scales(name: str, nu: float, coarse: bool = False) -> Candidate:
        short = _Term(smooth.fix(nu=nu), 3, min(2 * step, spread / 2))
        return build(name, [short, _Term(rough, max(side / 6, 6), 0.8 * spread)], coarse)

    # A series has no coarse levels, and a quarter of the cells may not show every term of a trend.
    even = (slice(None, None, 2),) * ndim
    coarse_count = sum(np.isfinite(window[even]).sum() for window in windows)
    has_coarse = ndim > 1 and coarse_count >= _CELLS_FOR_TWO_SCALES
    has_coarse &= not has_many_terms(field)
    found = [
        one_scale("rough", 0.25),
        one_scale("exponential", 0.5, has_coarse),
        one_scale("smooth", 1.5),
    ]
    if count >= _CELLS_FOR_TWO_SCALES:
        found.append(two_scales("two scales", 2.5))
    if has_coarse:
        found.append(two_scales("two longer scales", 1.5, coarse=True))
    if ndim == 1 and (period := _period(windows[0])):
        cycle = _Term(_cycle(), 4 * period, 0.7 * spread)
        periodic = build("cycle", [cycle, _Term(rough, max(period / 4, 1), spread / 2)], False)
        found.append(periodic._replace(start=periodic.start | {"period": period, "width": 1.0}))
    return found


def _candidate(
    name: str, terms: list[_Term], coarse: bool, time_axis: int | None, nugget: float
) -> Candidate:
    """Return the sum of the terms and a nugget. In a cube each term has its own AR(1) in time."""
    models: list[Model] = []
    starts: list[dict[str, float | np.ndarray]] = []
    for model, length, sigma in terms:
        # An angle has no slope where the lengths are equal.
        shape = model.layout.ranges["length"].shape
        lengths = length * np.linspace(1.1, 0.9, math.prod(shape)).reshape(shape)
        if time_axis is not None:
            pair = separable_ar(1), model
            model = separable(*(pair if time_axis == 0 else pair[::-1]))
        models.append(model)
        usual: dict[str, float | np.ndarray]
        usual = {"length": lengths, "angle": 0.3, "rho": np.array([0.5]), "sigma": sigma}
        starts.append({key: usual[key] for key in model.layout.ranges if key in usual})
    whole = functools.reduce(Model.__add__, [*models, white_noise(models[0].ndim)])
    starts.append({"sigma": nugget})
    start = {
        (key if key in whole.layout.ranges else f"{key}_{number}"): value
        for number, values in enumerate(starts, 1)
        for key, value in values.items()
    }
    return Candidate(name, whole, start, coarse)


def cycle(lags: tuple[Array], period: Array, width: Array, length: Array, sigma: Array) -> Array:
    """A pattern that repeats, with features of some `width`, and drifts over a `length`."""
    phase = jnp.sin(np.pi * lags[0] / period) / width
    return sigma**2 * jnp.exp(-2 * phase**2 - jnp.abs(lags[0]) / length)


@functools.cache
def _cycle() -> Model:
    ranges = {"period": Magnitude(12), "width": Magnitude(1), "length": Magnitude(48)}
    return from_covariance(ndim=1, params=ranges | {"sigma": Positive()}, scale="sigma")(cycle)


def _period(series: np.ndarray) -> float | None:
    """Return the first lag at which the variogram falls back about as far as it ever does."""
    longest = min(len(series) // 3, 1000)
    values = np.asarray(variogram(series, longest, trend="linear"), float)[longest + 1 :]
    with np.errstate(invalid="ignore"):
        dips = np.nan_to_num(1 - values / np.fmax.accumulate(values))
    is_peak = (dips >= np.roll(dips, 1)) & (dips >= np.roll(dips, -1))
    lags = np.flatnonzero(is_peak & (dips >= max(0.7 * dips.max(), 0.2))) + 1
    return float(lags[0]) if len(lags) else None


def fit_candidates(
    listed: list[Candidate], field: FieldStatistics, announce: Announce
) -> list[Fit]:
    """Maximise Vecchia's likelihood of each, on the cells of the commonest patterns."""
    ndim, options = len(field.shape), vecchia.Options(take_restricted(None, field.design), _SEARCH)

    announce("fitting candidates", 0)

    def plan_for(model: Model, start: dict[str, Array]) -> VecchiaPlan:
        for most in _PATTERNS, 4 * _PATTERNS:
            count = 20 if ndim == 2 else 30
            plan = plan_neighbours(model, field, start, count, (1,) * ndim, most)
            if plan.sizes.sum() >= min(2 * _PATTERNS, field.count):
                break
        return plan

    # Above one dimension the nearest cells serve all candidates, which saves compiling a ranking.
    shared = plan_for(exponential(ndim), {}) if ndim > 1 else None
    is_double, device = jax.enable_x64.value, default_device()

    def prepare(candidate: Candidate) -> tuple[Candidate, dict[str, Array], VecchiaPlan]:
        start = candidate.model.layout.take(candidate.start)
        plan = shared or plan_for(candidate.model, start)
        return candidate, start, plan.coarse() if candidate.coarse else plan

    def fit(job: tuple[Candidate, dict[str, Array], VecchiaPlan]) -> Fit:
        candidate, start, plan = job
        with jax.enable_x64(is_double), jax.default_device(device):
            result = vecchia.maximize(candidate.model, field, plan, start, options)
        if plan.sampled or candidate.coarse:
            kind = "every second cell's lattice" if candidate.coarse else "the whole lattice"
            result = of_a_sample(result, f"{int(plan.sizes.sum()):,} cells of {kind}")
        return result

    # Long fits start early, each beside one of another formula, so that both compile at once.
    order = sorted(range(len(listed)), key=lambda k: min(2 * (len(listed) - 1 - k), 2 * k + 1))
    jobs, fits = (prepare(listed[k]) for k in order), {}
    for k, result in zip(order, on_threads(fit, jobs, count_cores(len(listed))), strict=True):
        fits[k] = result
        announce("fitting candidates", len(fits) / len(listed))
    return [fits[k] for k in range(len(listed))]


def stretched_copies(fit: Fit) -> dict[str, Spectrum]:
    """Return a raster's fit stretched threefold in six directions, to follow ridges and edges."""
    if fit.model.ndim != 2 or not any(name.startswith("angle") for name in fit.params):
        return {}

    def stretched(name: str, value: np.ndarray, degrees: int) -> Array:
        if name.startswith("length"):
            value = np.sqrt(value).prod() * np.array([3**0.5, 3**-0.5])
        return jnp.asarray(np.radians(degrees) if name.startswith("angle") else value, float)

    return {
        f"stretched at {degrees} degrees": fit.model.bind(
            {
                name: stretched(name, np.asarray(value), degrees)
                for name, value in fit.params.items()
            }
        )
        for degrees in range(0, 180, 30)
    }
