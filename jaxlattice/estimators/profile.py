"""`profile`: intervals from the likelihood itself, which cover at any range."""

from collections.abc import Sequence

from jaxlattice.estimators.fit import fit_and_plan
from jaxlattice.gaussian.problem import take_restricted
from jaxlattice.inference.profile_likelihood import ProfileLikelihood
from jaxlattice.inference.profiling import Request, profile_from
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.status import FIRST_ERROR, Status
from jaxlattice.models.model import Model
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.optimize.search import take_search
from jaxlattice.statistics.intake import take_data
from jaxlattice.tiles.intake import accepts_tiles


@accepts_tiles
def profile(
    model: Model,
    x: FieldLike,
    *,
    of: str | Sequence[str] | None = None,
    mask: MaskLike | None = None,
    trend: TrendLike = "constant",
    restricted: bool | None = True,
) -> ProfileLikelihood:
    """Profile the likelihood, for intervals that cover at any range of the dependence.

    The profile of a parameter θ is the log-likelihood ℓ(θ), maximised over all the others. The
    interval is the set where

        2 (max ℓ − ℓ(θ)) ≤ z²,

    for the normal quantile z. If the likelihood levels off before it has fallen so far, the
    interval runs to the end of the parameter's range. The trend's intervals allow for the estimated
    covariance. The likelihood is the one that `fit` would choose, and it takes the field to be
    Gaussian.

    Args:
        of: the names of the parameters to profile. The name of any of the trend's terms, such as
            `"const"`, adds the whole trend. None is all of them.
        restricted: True profiles the likelihood of REML. Where the range is long, the intervals of
            the plain likelihood are too short.

    `mask` and `trend` are as in `fit`.

    >>> import jaxlattice as jl
    >>> found = profile(jl.models.white_noise(1), [1, 7, 1, 7, 1, 7, 1, 7])
    >>> lower, upper = found.conf_int()["sigma"]
    >>> print(f"{lower:.1f} {found.params['sigma']:.1f} {upper:.1f}")
    2.1 3.2 6.0
    """
    data = take_data(model, x, trend, gaps=True, mask=mask)
    restricted = take_restricted(restricted, data.design)
    request = Request(restricted, *_take_names(of, model, data.design.names(data.shape)))
    search = take_search(model, data.sample.values.shape, None, None)
    # The search starts where `fit` ends by default, as it does for a fit's summary.
    by_reml = restricted and take_restricted(None, data.design)
    first, plan = fit_and_plan(model, data, {}, by_reml, search)
    found = profile_from(model, data, plan, first.params, first.status, request)
    if not is_traced(found.status) and (status := Status(int(found.status))) != Status.OK:
        text = f"the profile of {model.name}: {status.message}"
        if status >= FIRST_ERROR:
            raise ValueError(text)
        warn(text)
    return found


def _take_names(
    of: str | Sequence[str] | None, model: Model, terms: tuple[str, ...]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Check an `of=` argument. Return the parameters to profile, and all of the terms or none."""
    free = tuple(model.layout.ranges)
    if of is None:
        return free, terms
    names = [of] if isinstance(of, str) else of
    if not isinstance(names, Sequence) or not names or not all(isinstance(n, str) for n in names):
        raise TypeError(f"of must be a name or a list of names, such as {free[0]!r}, not {of!r}")
    # A name takes in all that is nested under it.
    covers = lambda name, path: path == name or path.startswith(f"{name}.")
    for name in names:
        if name not in terms and not any(covers(name, path) for path in free):
            known = ", ".join([*free, *terms[:6], *["..."] * (len(terms) > 6)])
            raise ValueError(f"of={name!r} is no free parameter and no term; there are {known}")
    chosen = tuple(path for path in free if any(covers(name, path) for name in names))
    return chosen, terms if {*names} & {*terms} else ()
