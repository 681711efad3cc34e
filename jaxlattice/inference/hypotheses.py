"""Wald's test and the likelihood ratio test."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.ordering import is_series
from jaxlattice.inference.comparison import obstacle, why_incomparable
from jaxlattice.inference.delta_method import linearize
from jaxlattice.inference.result import Estimator, Fit, count_parameters, random_names
from jaxlattice.lattice.aliases import Value
from jaxlattice.lattice.status import Status
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.linalg import dot, invert_positive
from jaxlattice.numerics.significance import HypothesisTest, chi2_tail
from jaxlattice.numerics.tracing import is_traced


def _require_fit(fit: object, name: str) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"{name} must be a Fit, not {type(fit).__name__}")
    if np.ndim(fit.status):
        raise ValueError(f"{name} is a batch of fits; test them inside jax.vmap")


def _doubts(fit: Fit, harmless: tuple[Status, ...] = ()) -> tuple[str, ...]:
    """Warn of a status that puts the test in doubt, if it is known, and return the warning."""
    if is_traced(fit.status) or (status := Status(int(fit.status))) in (Status.OK, *harmless):
        return ()
    text = f"the fit of {fit.model.name} has the status {status.name}, so the test may not hold"
    warn(text)
    return (text,)


def _unless(fault: Array, message: str) -> Array:
    """Raise for a fault that is known, and else return a factor that is NaN where there is one."""
    if not is_traced(fault) and fault:
        raise ValueError(message)
    return jnp.where(fault, jnp.nan, 1)


def wald_test(fit: Fit, fn: Callable[..., Value]) -> HypothesisTest:
    """Test the null that `fn(**params)` is zero, by the estimates and their covariance.

    With g the values of `fn` at the estimates, G its Jacobian and V the fit's `cov`, the statistic

        W = g′ (G V G′)⁻¹ g

    is referred to χ² with one degree of freedom for each value. It suits any estimator, and allows
    for non-Gaussian innovations wherever the fit's errors do. The null must lie inside the ranges.
    For a nugget or a length of zero, use `likelihood_ratio_test`.

    Args:
        fit: any fit with standard errors.
        fn: a JAX function that takes some or all parameters by name, and returns a number, an
            array or a dict of them. No value may follow from the others.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.sar(2)
    >>> x = jl.simulate(jax.random.key(0), model(rho=[0.2, 0], sigma=1), (40, 36))
    >>> test = wald_test(jl.modified_whittle(model, x), lambda rho: rho[0] - rho[1])
    >>> print(test.df, test.p_value < 0.001)
    1 True
    """
    _require_fit(fit, "fit")
    values, jacobian = linearize(fn, fit.model, fit.params, may_be_bare=True)
    gaps = jnp.concatenate([value.ravel() for value in values.values()])
    spread = dot(jacobian, fit.cov, jacobian.T)
    precision, is_independent = invert_positive(spread)
    valid = _unless(
        ~jnp.isfinite(fit.cov).all(), "the fit has no standard errors, so it cannot be tested"
    )
    valid *= _unless(
        ~jnp.isfinite(gaps.sum() + jacobian.sum()),
        "fn or its derivative is not finite at the estimates",
    )
    valid *= _unless(
        ~is_independent,
        "a value of fn follows from the others, or depends on no free parameter; leave it out",
    )
    estimate = fit.model.layout.pack(fit.params)
    under_null = estimate - dot(fit.cov, jacobian.T, precision, gaps)
    valid *= _unless(
        _is_at_an_end(fit.model.layout, estimate, under_null),
        "the null puts a parameter at the end of its range, where Wald's test does not hold; fit "
        "the null's model too, and use likelihood_ratio_test",
    )
    statistic = dot(gaps, precision, gaps) * valid
    p_value = chi2_tail(statistic, len(gaps))
    # A nugget of zero leaves the other parameters their errors, and has none of its own.
    of_nuggets = jacobian[:, np.isin(fit.names, fit.model.layout.nuggets)]
    is_spared = not is_traced((fit, jacobian)) and fit.has_derivatives and not of_nuggets.any()
    notes = _doubts(fit, (Status.BOUNDARY,) if is_spared else ())
    return HypothesisTest(statistic, p_value, len(gaps), "Wald test", notes)


def _is_at_an_end(layout: Layout, estimate: Array, under_null: Array) -> Array:
    ends = np.array([(r.lower, r.upper) for _, r in layout.items for _ in range(r.size)]).T
    gaps = jnp.abs(ends - under_null[None])
    return (np.isfinite(ends) & (gaps < 1e-5 * jnp.abs(ends - estimate[None]))).any()


def likelihood_ratio_test(null: Fit, fit: Fit) -> HypothesisTest:
    """Test a model against a larger one that contains it, by twice the gain in log-likelihood.

    The statistic is referred to χ² with one degree of freedom for each further parameter, the
    trend's included. If the null lacks a nugget or a random factor that `fit` has, or is white
    noise where `fit` has a length, it lies on the boundary, and the law is a mixture of χ² laws.
    The field is taken to be Gaussian.

    Fits that `compare` refuses raise `ValueError`. So do Vecchia likelihoods with different
    neighbours, and a null that drops a term whose other parameters then have no meaning.

    Args:
        null: the fit of the smaller model, which may come from `fix` or `reparametrize`.
        fit: the fit of the larger model, to the same field and by the same method.

    >>> import jax, jaxlattice as jl
    >>> noise, ar1 = jl.models.white_noise(1), jl.models.arma(ar=[1])
    >>> x = jl.simulate(jax.random.key(0), ar1(ar=[0.6], sigma=1), 500)
    >>> test = likelihood_ratio_test(jl.fit(noise, x), jl.fit(ar1, x))
    >>> print(test.df, test.p_value < 0.001)
    1 True
    """
    df = _restrictions(null, fit)
    assert null.log_likelihood is not None and fit.log_likelihood is not None
    gain = 2 * (fit.log_likelihood - null.log_likelihood)
    # A search stops short of its maximum, and rounding grows with the number of cells.
    slack = 1e-2 + 16 * jnp.finfo(gain.dtype).eps * (jnp.abs(fit.log_likelihood) + fit.nobs)
    valid = _unless(
        (gain < -slack) | (null.nobs != fit.nobs),
        "the null has the higher likelihood, so it is no special case of the other model, or that "
        "fit missed its maximum; start it at the null's estimates with initial=",
    )
    added = [name for name in random_names(fit) if name not in random_names(null)]
    if fit.random is not None and len(added) == df:
        # With those variances at zero the fits are the same, but for rounding.
        gain *= jnp.stack([fit.random.variances[name] > 0 for name in added]).any()
    statistic = jnp.maximum(gain, 0) * valid
    at_ends = _parameters_at_ends(null, fit) + len(added)
    # Each such parameter is estimated at its end half of the time, and then adds nothing.
    mixtures = [
        sum(math.comb(ends, k) * chi2_tail(statistic, df - k) for k in range(ends + 1)) / 2**ends
        for ends in range(df + 1)
    ]
    p_value = jnp.stack(mixtures)[jnp.minimum(at_ends, df)] * valid
    # On the boundary, or along a ridge, the likelihood still has its greatest value.
    harmless = (Status.BOUNDARY, Status.NOT_IDENTIFIED)
    notes = _doubts(null, harmless) + _doubts(fit, harmless) + _common_factor(null, fit)
    if not is_traced(at_ends) and at_ends:
        notes += ("the null is on the boundary, so the p-value is from a mixture of χ² laws",)
    return HypothesisTest(statistic, p_value, df, "Likelihood ratio test", notes)


def _restrictions(null: Fit, fit: Fit) -> int:
    """Return the number of further parameters in `fit`, if the two likelihoods can be compared."""
    _require_fit(null, "null")
    _require_fit(fit, "fit")
    reason = why_incomparable(null) or why_incomparable(fit) or obstacle(null, fit)
    if not reason and fit.setup.estimator is Estimator.VECCHIA and not _share_neighbours(null, fit):
        reason = (
            "Vecchia's approximation gives them different neighbours, which changes a likelihood "
            "as much as the null does; use wald_test, or for two isotropic models vecchia with one "
            "neighbours="
        )
    if (
        not reason
        and fit.setup.estimator is Estimator.WHITTLE
        and null.trend.names != fit.trend.names
    ):
        reason = (
            "their trends differ, and Whittle's likelihood is not maximised over those; use fit"
        )
    if reason:
        raise ValueError(f"the two fits cannot be compared: {reason}")
    terms = lambda fit: fit.random.terms if fit.random else ()
    if lacking := [term.name for term in terms(null) if term not in terms(fit)]:
        raise ValueError(f"the null's random factor {lacking[0]!r} is not one of the other fit's")
    smaller, larger = count_parameters(null), count_parameters(fit)
    if larger <= smaller:
        raise ValueError(
            f"the null comes first, and must have fewer parameters; it has {smaller}, and the "
            f"other fit has {larger}"
        )
    return larger - smaller


def _share_neighbours(null: Fit, fit: Fit) -> bool:
    """Only an isotropic model on a map takes the nearest cells, whatever its parameters."""
    is_isotropic = null.model.family.isotropic and fit.model.family.isotropic
    same_count = null.setup.neighbours == fit.setup.neighbours
    return is_isotropic and same_count and not is_series(fit.shape)


def _parameters_at_ends(null: Fit, fit: Fit) -> Array:
    """Return how many of the further parameters the null puts at the ends of their ranges."""
    smaller, larger = null.model.family.terms(), fit.model.family.terms()
    added = [term for term in larger if not term.is_white]
    if len(added) <= sum(not term.is_white for term in smaller):
        return (_has_nugget(fit) & ~_has_nugget(null)).astype(int)
    further = len(fit.names) - len(null.names)
    if len(larger) > len(smaller):
        # A whole term is dropped. That is one restriction only if its scale is all that is free.
        ends = 1
    else:
        # A term becomes white noise, as it does when its lengths are zero.
        kept = [term.name for term in smaller]
        term = next((term for term in added if term.name not in kept), added[-1])
        if not term.lengths():
            return jnp.asarray(0)
        lengths = [length for length in term.lengths() if not length.is_rotated]
        ends = min(further, sum(term.layout.ranges[length.name].size for length in lengths))
    if further != ends:
        raise ValueError(
            f"under the null some parameters of {fit.model.name} may have no meaning, and the "
            "statistic no χ² law; hold them with fix, or simulate its law with monte_carlo"
        )
    return jnp.asarray(ends)


def _has_nugget(fit: Fit) -> Array:
    """Return whether the model has a nugget that is free, or is held above zero."""
    spectrum = lax.stop_gradient(fit.spectrum)
    found = jnp.asarray(spectrum.nugget() > 0) | bool(fit.model.layout.nuggets)
    for name in spectrum.family.layout.nuggets:
        found |= spectrum.flat_params[name] > 0
    return found


def _common_factor(null: Fit, fit: Fit) -> tuple[str, ...]:
    """Warn if both polynomials of an ARMA grow, since their new factors may cancel."""

    def size(model: Model, name: str) -> int:
        # A product numbers the names that its factors share, as in `ar_1`.
        return sum(r.size for key, r in model.layout.items if key.partition("_")[0] == name)

    if not all(size(fit.model, name) > size(null.model, name) for name in ("ar", "ma")):
        return ()
    text = (
        "both polynomials have further terms. If those can cancel, they have no meaning under the "
        "null, and the p-value is too small; test one polynomial at a time"
    )
    warn(text)
    return (text,)
