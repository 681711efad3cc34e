"""`compare`: fits of one field, side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxlattice.inference.result import Estimator, Fit, count_parameters
from jaxlattice.lattice.frequencies import HalfSpectrum
from jaxlattice.lattice.status import Status
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.text import format_shape
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.numerics.unstable import eval_context

if TYPE_CHECKING:
    import pandas as pd


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> "pd.DataFrame":
    """Return a pandas table of log-likelihoods, AIC and BIC, with the least AIC first.

    A dict names the rows, and otherwise the models do. `delta_aic` and `delta_bic` are the excess
    over the best, and `parameters` counts the trend's terms and the random factors. Fits whose
    likelihoods are not of one kind and one field raise `ValueError`: other data or gaps, another
    method, REML with another trend, a penalty, or no likelihood at all.

    >>> import jax, jaxlattice as jl
    >>> noise, ar1 = jl.models.white_noise(1), jl.models.arma(ar=[1])
    >>> x = jl.simulate(jax.random.key(0), ar1(ar=[0.6], sigma=1), 500)
    >>> compare([jl.fit(noise, x), jl.fit(ar1, x)]).index[0]
    'arma(ar=[1])'
    """
    import pandas as pd

    named = _take_fits(fits)
    (first, reference), *others = named.items()
    for name, fit in others:
        if reason := obstacle(reference, fit):
            raise ValueError(f"{first!r} and {name!r} cannot be compared: {reason}")
    if others and any(fit.notes.field is None for fit in named.values()):
        warn(
            "a fit that went through jit, vmap or a tree map no longer tells its data, so it could "
            "not be checked that all are of one field, with the same covariates under REML"
        )
    if len({fit.setup.neighbours for fit in named.values()}) > 1:
        warn(
            "these Vecchia likelihoods have different numbers of neighbours, which favours the "
            "fits with more; to be fair to all, use vecchia with one neighbours="
        )
    table = pd.DataFrame(map(_row, named.values()), pd.Index(list(named), name="model"))
    for criterion in "aic", "bic":
        excess = table[criterion] - table[criterion].min()
        table.insert(len(table.columns) - 1, f"delta_{criterion}", excess)
    return table.sort_values("aic", kind="stable")


def _row(fit: Fit) -> dict[str, object]:
    scores = {"log_likelihood": fit.log_likelihood, "aic": fit.aic, "bic": fit.bic}
    return {
        "parameters": count_parameters(fit),
        **{name: np.asarray(value, float).item() for name, value in scores.items()},
        "status": Status(int(fit.status)).name,
    }


def _take_fits(fits: Mapping[str, Fit] | Sequence[Fit]) -> dict[str, Fit]:
    listed = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(listed, Sequence) or not all(isinstance(fit, Fit) for fit in listed):
        raise TypeError("compare takes a list or a dict of fits, as estimators return them")
    if not listed:
        raise ValueError("there is no fit to compare")
    if is_traced(listed) or any(np.ndim(fit.status) for fit in listed):
        raise ValueError("compare takes finished fits, outside jit and not in a batch")
    names = [fit.model.name for fit in listed]
    names = [f"{name} [{i}]" if names.count(name) > 1 else name for i, name in enumerate(names)]
    named = dict(fits) if isinstance(fits, Mapping) else dict(zip(names, listed, strict=True))
    for name, fit in named.items():
        if reason := why_incomparable(fit):
            raise ValueError(f"{name!r} cannot be compared: {reason}; goodness_of_fit takes it")
    return named


def why_incomparable(fit: Fit) -> str | None:
    """Return why this fit has no likelihood that can be compared, or None if it has one."""
    if fit.setup.penalized:
        return "it has a penalty, so the number of its parameters is not what it could fit"
    if fit.setup.sampled:
        return "its likelihood is of a sample of the cells, which depends on the model"
    if fit.log_likelihood is None:
        return f"its method ({fit.method}) has no likelihood, as that of fit has"
    return None


def obstacle(one: Fit, other: Fit) -> str | None:
    """Return why two likelihoods cannot be compared, as far as a transformation lets that show."""
    is_hidden = is_traced((one.nobs, other.nobs))
    cells = lambda fit: "" if is_hidden else f"{int(fit.nobs):,} cells on "
    size = lambda fit: cells(fit) + format_shape(fit.shape)
    if size(one) != size(other):
        return f"they are of different fields, with {size(one)} and {size(other)}"
    signed = one.notes.field and other.notes.field
    if one.notes.field and signed and not one.notes.field.matches(signed):
        return "they are of different fields: the values, their units or the gaps differ"
    if one.setup.restricted != other.setup.restricted and (one.random or other.random):
        return "only one is by REML, which is the default with random=; give both one restricted="
    if (one.setup.estimator, one.setup.restricted) != (
        other.setup.estimator,
        other.setup.restricted,
    ):
        return (
            f"one is by {one.method} and the other by {other.method}; fit chooses by the model "
            "too, so use maximum_likelihood for all or vecchia for all, with restricted=False if "
            "the trends differ"
        )
    if one.setup.restricted:
        pairs = zip(one.notes.covariates, other.notes.covariates, strict=False)
        if one.trend.names != other.trend.names or not all(a.matches(b) for a, b in pairs):
            return (
                "REML is the likelihood of what a trend leaves, and their trends differ; fit them "
                "with restricted=False"
            )
    if one.setup.estimator is Estimator.WHITTLE and not np.array_equal(
        _frequencies(one), _frequencies(other)
    ):
        return "a pole or a mean makes them sum over different frequencies; use fit"
    return None


def _frequencies(fit: Fit) -> np.ndarray:
    half = HalfSpectrum(fit.shape, bool(fit.trend.names), poles=fit.model.family.poles)
    with eval_context():
        return np.asarray(half.unflatten(half.weights())) > 0
