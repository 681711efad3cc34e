"""The debiased Whittle estimate of Guillaumin, Sykulski, Olhede & Simons (2022)."""

from typing import NamedTuple

from jaxlattice.estimators.debiased_errors import covariance_of_means
from jaxlattice.inference.report import report
from jaxlattice.inference.result import Estimator, Fit
from jaxlattice.inference.verdict import make_fit
from jaxlattice.lattice.aliases import FieldLike, MaskLike, Optimizer, TaperLike, TrendLike, Values
from jaxlattice.lattice.options import PerAxis, Shape, as_integer
from jaxlattice.lattice.status import first_failure
from jaxlattice.lattice.tapers import Taper, take_taper, taper_status
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.models.raw_spectrum import field_covariances
from jaxlattice.models.torus import torus_around, wrap_status
from jaxlattice.numerics.linalg import dot, gram, invert_positive
from jaxlattice.optimize.derivative import compile_estimator
from jaxlattice.optimize.estimate import RawEstimate
from jaxlattice.optimize.penalty import Penalty, penalty_information, with_penalty
from jaxlattice.optimize.search import Search, take_search
from jaxlattice.quasi_likelihood.covariance import trend_covariance
from jaxlattice.quasi_likelihood.objective import value_and_slopes
from jaxlattice.quasi_likelihood.problem import DebiasedProblem
from jaxlattice.quasi_likelihood.start import take_initial
from jaxlattice.statistics.intake import take_data
from jaxlattice.statistics.interface import FieldStatistics


def debiased_whittle(
    model: Model,
    x: FieldLike,
    *,
    mask: MaskLike | None = None,
    taper: TaperLike | None = None,
    probes: int = 32,
    padding: PerAxis | None = None,
    initial: Values | None = None,
    optimizer: Optimizer | None = None,
    max_iterations: int | None = None,
    penalty: Penalty | None = None,
    trend: TrendLike = "constant",
) -> Fit:
    """Minimise Whittle's objective with the density replaced by the expected periodogram.

    That is the transform of the covariance times the autocorrelation of mask × taper, so neither
    edges, gaps nor aliasing bias the estimating equations. The standard errors are a sandwich that
    allows for the correlation between frequencies, for a Gaussian field.

    Args:
        mask: True where a cell is observed. In a plain call, NaN and masked cells are gaps too.
        probes: the number of fixed random vectors that estimate the middle of the sandwich. The
            noise that they leave in a standard error is a few percent. Above 131,072 cells they
            stop once it is 2%, times √(32 / probes). Zero gives NaN errors.
        padding: for a model with no formula for its covariance, the cells added to each side of
            the torus that gives it. The status says if they were too few.

    The other options are as in `whittle`.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.exponential(1)
    >>> x = jl.simulate(jax.random.key(0), model(length=2, sigma=1), 20_000)
    >>> fit = debiased_whittle(model, x.at[5000:6000].set(float("nan")))
    >>> print(f"{fit.params['length']:.0f}", fit.nobs)
    2 19000
    """
    data = take_data(model, x, trend, gaps=True, mask=mask)
    model = with_penalty(model, penalty)
    options = _Options(
        torus_around(data.shape, padding),
        as_integer(probes, "probes"),
        take_search(model, data.sample.values.shape, optimizer, max_iterations),
    )
    arrays = take_taper(taper, data.shape, data.labels), take_initial(model, initial)
    return report(_fit(model, data, *arrays, options=options), data)


class _Options(NamedTuple):
    torus: Shape
    probes: int
    search: Search


@compile_estimator
def _fit(
    model: Model, data: FieldStatistics, taper: Taper, initial: Params, options: _Options
) -> Fit:
    problem = DebiasedProblem(model, data.detrended, data.design, taper, options.torus)
    sampled = problem.sampled
    vector, status = problem.minimize(problem.periodogram(), initial, options.search)
    spectrum = problem.spectrum(vector)
    expected, slopes = value_and_slopes(sampled.density, vector)
    score = slopes / expected[None]
    prior = penalty_information(model, vector) * 2 / problem.count
    information = gram(score, sampled.weights) + prior
    inverse = invert_positive(information)[0]
    covariances = field_covariances(spectrum, data.shape, options.torus) / data.unit**2
    cov = None
    if options.probes:
        cov = covariance_of_means(
            problem, dot(inverse, score), expected, covariances, options.probes
        )
        if model.penalty:
            # A penalty shrinks the spread, and adds a bias whose mean square is this.
            cov += dot(inverse, prior, inverse) * 2 / problem.count
    status = first_failure(
        taper_status(taper), status, wrap_status(spectrum, data.shape, options.torus, 1e-3)
    )
    trend_cov = trend_covariance(spectrum, data.detrended, options.torus)
    estimate = RawEstimate(
        vector[None],
        cov,
        information * data.nobs / 2,
        trend_cov,
        status,
        error_status=problem.trend_status(vector),
    )
    details = (
        ("Standard errors", "sandwich, Gaussian formula" if options.probes else "not computed"),
    )
    return make_fit(Estimator.DEBIASED_WHITTLE, details, model, data, estimate)
