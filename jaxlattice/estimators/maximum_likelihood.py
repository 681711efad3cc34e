"""The exact Gaussian likelihood, for small lattices and long series."""

from typing import NamedTuple

from jax import Array

from jaxlattice.gaussian.exact import ExactGaussian, take_gaps
from jaxlattice.gaussian.problem import GaussianProblem, take_restricted
from jaxlattice.inference.report import conclude, report, take_problem
from jaxlattice.inference.result import Fit
from jaxlattice.lattice.aliases import FieldLike, MaskLike, Optimizer, TrendLike, Values
from jaxlattice.lattice.field import Field
from jaxlattice.lattice.options import PerAxis, Shape
from jaxlattice.lattice.tapers import take_taper
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.models.torus import torus_around
from jaxlattice.optimize.derivative import compile_estimator
from jaxlattice.optimize.loop import Search
from jaxlattice.optimize.minimize import take_search
from jaxlattice.optimize.penalty import Penalty, with_penalty
from jaxlattice.quasi_likelihood.covariance import describe_likelihood_errors
from jaxlattice.quasi_likelihood.problem import DebiasedProblem
from jaxlattice.quasi_likelihood.start import shortlist, take_initial, widened
from jaxlattice.trends.design import Design

_PADDING = {1: 8192, 2: 100, 3: 24}
_MOST_STARTS = 6


def maximum_likelihood(
    model: Model,
    x: FieldLike,
    *,
    restricted: bool | None = False,
    mask: MaskLike | None = None,
    padding: PerAxis | None = None,
    initial: Values | None = None,
    optimizer: Optimizer | None = None,
    max_iterations: int | None = None,
    penalty: Penalty | None = None,
    trend: TrendLike = "constant",
) -> Fit:
    """Maximise the exact Gaussian likelihood of a series, or of a field of up to 4,096 cells.

    The trend is estimated jointly, by generalised least squares. Standard errors come from
    Fisher's information, and allow for non-Gaussian innovations if the model has a filter. Gaps
    are allowed, and count towards the limit. A longer series may have a few, if they are not
    traced: up to an eighth of its length n, and up to 262,144 / √n.

    `restricted` is as in `vecchia`, `mask` and `padding` as in `debiased_whittle`, and the other
    options as in `whittle`.

    >>> import jaxlattice as jl
    >>> fit = maximum_likelihood(jl.models.white_noise(1), [1, 7, float("nan"), 1, 7])
    >>> print(f"{fit.params['sigma']:.3f} {fit.trend.coefficients[0]:.3f}")
    3.000 4.000
    """
    field, design = take_problem(model, x, trend, gaps=True, mask=mask)
    model = with_penalty(model, penalty)
    options = Options(
        torus_around(field.shape, padding, _PADDING.get(model.ndim)),
        take_restricted(restricted, design),
        take_search(model, field, optimizer, max_iterations),
    )
    arrays = take_gaps(field), take_initial(model, initial)
    return report(maximize(model, field, design, *arrays, options=options), field, design)


class Options(NamedTuple):
    torus: Shape
    restricted: bool
    search: Search


@compile_estimator
def maximize(
    model: Model,
    field: Field,
    design: Design,
    gaps: Array | None,
    initial: Params,
    options: Options,
) -> Fit:
    debiased = DebiasedProblem(model, field, design, (), torus_around(field.shape))
    gaussian = ExactGaussian.of(debiased.data, gaps, options.torus)
    problem = GaussianProblem(model, gaussian, field.unit, options.restricted)

    def starts() -> Array:
        rows = debiased.starts(debiased.periodogram(), initial)
        if options.restricted and field.size < min(10 * len(design.names(field.shape)), 600):
            # So large a trend leaves residuals whose periodogram is a poor guide.
            rows = widened(model, problem.profile.layout, rows, initial, 8)
        if len(rows) <= _MOST_STARTS or model.family.guesses is None:
            return rows
        # Without a taper, leakage would hide the troughs that tell the valleys apart.
        taper = take_taper("tukey", field.shape)
        tapered = DebiasedProblem(model, field, design, taper, debiased.torus)
        return shortlist(tapered.profile, tapered.periodogram(), rows, _MOST_STARTS)

    estimate = problem.estimate(debiased.data, starts, options.search)
    method = "Maximum likelihood" + " (REML)" * options.restricted
    details = (describe_likelihood_errors(model, field.size),)
    return conclude(method, details, model, design, debiased.data, estimate)
