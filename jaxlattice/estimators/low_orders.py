"""One compiled search for every ARMA of a low order, which is what choosing an order needs.

Compiling the fit of a short series takes a hundred times as long as running it. So a plain call
fits the largest order here, with the partial autocorrelations beyond the wanted order held at zero.
Its starts and its coordinates are those of `maximum_likelihood`, and so is its result.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.estimators import maximum_likelihood as exact
from jaxlattice.gaussian.exact import ExactGaussian
from jaxlattice.gaussian.problem import GaussianProblem
from jaxlattice.inference.result import Fit
from jaxlattice.models.catalogue.arma import ArmaFamily, arma
from jaxlattice.models.catalogue.arma_starts import MomentGuesses, count_guesses
from jaxlattice.models.family import Family
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Interval, Params, Positive, Real
from jaxlattice.models.recursions import from_partials, to_partials
from jaxlattice.models.torus import torus_around
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.linalg import dot
from jaxlattice.numerics.precision import may_change_search, working_dtype
from jaxlattice.numerics.unstable import in_plain_call
from jaxlattice.optimize.estimate import RawEstimate
from jaxlattice.optimize.penalty import with_penalty
from jaxlattice.quasi_likelihood.problem import DebiasedProblem
from jaxlattice.quasi_likelihood.start import (
    MOST_CANDIDATES,
    SHRINKAGES,
    count_scattered,
    ranked,
    scattered_starts,
)
from jaxlattice.statistics.interface import FieldStatistics

T = TypeVar("T")

_MOST_ORDER = 3
_LAGS = tuple((lag,) for lag in range(1, _MOST_ORDER + 1))
_MOST_GUESSES = count_guesses(_MOST_ORDER, _MOST_ORDER)
# A shorter series has too few frequencies for all the guesses.
_SHORTEST = 32
# The coefficients of each part are its sign times those of an autoregression.
_SIGNS = {"ar": 1, "ma": -1}


def suits(model: Model, data: FieldStatistics, options: exact.Options) -> bool:
    """Return whether this is a plain fit of a short series, with the lags 1, 2, ... alone."""
    family, usual = model.family, tuple((lag,) for lag in _LAGS)
    if not isinstance(family, ArmaFamily) or model.fixed or model.penalty or options.restricted:
        return False
    is_low = all(part == usual[: len(part)] for part in (family.ar, family.ma))
    is_short = _SHORTEST <= data.size <= exact.SHORT_SERIES
    is_plain = options.search.optimizer is None and in_plain_call()
    return is_low and is_short and is_plain and may_change_search()


class _Order(NamedTuple):
    """What tells one order's search from another's.

    Attributes:
        orders: those of the two parts.
        scattered: the candidates for a start, in unconstrained coordinates. The padding is NaN.
        chosen: the starts, as places among the guesses and then the best candidates. The padding
            is past their end.
    """

    orders: np.ndarray
    scattered: np.ndarray
    chosen: np.ndarray


def _orders(model: Model) -> list[int]:
    return [model.layout.ranges[part].size if part in model.layout.ranges else 0 for part in _SIGNS]


def _is_used(orders: Array | np.ndarray) -> Array | np.ndarray:
    return (np.arange(_MOST_ORDER)[None] < orders[:, None]).reshape(-1)


def maximize(model: Model, data: FieldStatistics, gaps: np.ndarray, options: exact.Options) -> Fit:
    orders = np.array(_orders(model), np.int32)
    points = scattered_starts(model.layout.without(model.scale))
    scattered = np.full((MOST_CANDIDATES, 2 * _MOST_ORDER), np.nan, working_dtype())
    scattered[: len(points)] = 0
    scattered[: len(points), _is_used(orders)] = points
    # One coefficient has one valley.
    guesses = count_guesses(*orders) if orders.sum() > 1 else 0
    others = count_scattered(guesses) if guesses else 1
    chosen = np.full(_MOST_GUESSES + 3, _MOST_GUESSES + 3, np.int32)
    chosen[: guesses + others] = np.r_[:guesses, _MOST_GUESSES : _MOST_GUESSES + others]
    estimate = _search(data, gaps, _Order(orders, scattered, chosen), options)
    return _in_coefficients(model, data, estimate)


def _by_partials(fn: Callable[..., T] | None) -> Callable[..., T]:
    """Return a function of the largest ARMA as one of its partial autocorrelations."""
    assert fn is not None

    def wrapped(where: object, partials: Array, orders: Array, sigma: Array) -> T:
        parts = jnp.where(_is_used(orders), partials, 0).reshape(2, -1)
        ar, ma = jax.vmap(from_partials)(parts)
        return fn(where, ar=ar, ma=-ma, sigma=sigma)

    return wrapped


@functools.cache
def _any_order() -> Family:
    largest = arma(ar=list(_LAGS), ma=list(_LAGS)).family
    ranges = {"partials": Interval(-1, 1, 2 * _MOST_ORDER), "orders": Real(2), "sigma": Positive()}
    return Family(
        "arma",
        1,
        Layout(tuple(ranges.items())),
        density_fn=_by_partials(largest.density_fn),
        transfer_fn=_by_partials(largest.transfer_fn),
        recursion_fn=_by_partials(largest.recursion_fn),
        scale="sigma",
        is_verified=True,
    )


def _guesses(values: Array, orders: Array) -> Array:
    """Return the partial autocorrelations of the guesses, each shrunk until it is stable."""

    def stable(guess: Params) -> Array:
        parts = jnp.nan_to_num(jnp.stack([sign * guess[part] for part, sign in _SIGNS.items()]))
        shrunk = jnp.array(SHRINKAGES)[:, None, None] * parts[None]
        partials = jax.vmap(jax.vmap(to_partials))(shrunk).reshape(len(shrunk), -1)
        return partials[jnp.argmax((jnp.abs(partials) < 1).all(1))]

    return jax.vmap(stable)(MomentGuesses(_LAGS, _LAGS)(values, orders))


@local_jit(static_argnums=3, is_brief=lambda *_: True)
def _search(
    data: FieldStatistics, gaps: Array, order: _Order, options: exact.Options
) -> RawEstimate:
    orders = jnp.asarray(order.orders)
    # The likelihood does not see the unused entries. This keeps their curvature regular.
    at_zero = lambda params: jnp.where(_is_used(orders), 0, params["partials"] ** 2).sum()
    model = with_penalty(Model(_any_order(), {"orders": orders.astype(float)}), at_zero)

    def starts() -> Array:
        debiased = DebiasedProblem(model, data.detrended, data.design, (), torus_around(data.shape))
        scattered = jax.vmap(debiased.profile.layout.constrain)(jnp.asarray(order.scattered))
        logs, ratios = debiased.profile.levels(scattered, debiased.periodogram())
        best = scattered[ranked(logs + jnp.log(ratios))[:3]]
        rows = jnp.concatenate([_guesses(data.sample.values, orders), best])
        # A run from NaN ends at once, and never wins.
        rows = rows.at[order.chosen].get(mode="fill", fill_value=np.nan)
        shortlist = functools.partial(exact.best_starts, model, data)
        first = lambda rows: rows[: exact.MOST_STARTS]
        return lax.cond(jnp.isnan(rows[exact.MOST_STARTS, 0]), first, shortlist, rows)

    gaussian = ExactGaussian.of(data.detrended, gaps, options.torus)
    problem = GaussianProblem(model, gaussian, data.unit, restricted=False)
    return problem.estimate(data.detrended, data.sample, data.design, starts, options.search)


@local_jit(is_brief=lambda *_: True)
def _in_coefficients(model: Model, data: FieldStatistics, estimate: RawEstimate) -> Fit:
    """Drop the unused entries, and take the estimate and its errors to the model's parameters."""
    used = np.flatnonzero(np.append(_is_used(np.array(_orders(model))), True))

    def convert(change: Callable[[Array, int], Array], vector: Array) -> tuple[Array, Array]:
        params = model.layout.unpack(vector)
        changed = {part: change(params[part], _SIGNS[part]) for part in _SIGNS if part in params}
        return (model.layout.pack(params | changed),) * 2

    jacobian = jax.jacfwd(convert, argnums=1, has_aux=True)
    there, vector = jacobian(lambda part, sign: sign * from_partials(part), estimate.path[0, used])
    back, _ = jacobian(lambda part, sign: to_partials(sign * part), vector)
    assert estimate.cov is not None
    converted = estimate._replace(
        path=vector[None],
        cov=dot(there, estimate.cov[np.ix_(used, used)], there.T),
        information=dot(back.T, estimate.information[np.ix_(used, used)], back),
    )
    return exact.pack(model, data, converted, restricted=False)
