"""What a summary and a plain call say of a fit whose status stays OK.

Plain Whittle's bias is the subject of the papers, and a likelihood's estimate is the best there
is, so neither counts as a failure. Nor does a model that suits the data badly.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.lattice.boxes import fitting_sides
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Nested, Params
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.models.torus import torus_around
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.hermitian import standard_deviations
from jaxlattice.numerics.unstable import eval_context
from jaxlattice.quasi_likelihood.covariance import field_variance, variance_of_mean
from jaxlattice.quasi_likelihood.joint.finite_size import forms_of
from jaxlattice.quasi_likelihood.reliability import (
    LARGE_SHARE,
    in_errors,
    is_large_trend,
    mean_share,
)
from jaxlattice.statistics.interface import FieldStatistics
from jaxlattice.trends.least_squares import Detrended
from jaxlattice.trends.result import Trend

_LOUD_SHARE = 0.25
# A ratio of standard deviations.
_FAR = 2


class Caution(NamedTuple):
    """A summary prints `text`, and if it is `loud` a plain call warns."""

    text: str
    loud: bool = True


ZERO_NUGGET = Caution(
    "the nugget is estimated as zero, which is on the boundary, so its standard error does not "
    "hold. Those of the other parameters do"
)


@local_jit()
def is_only_nugget_at_boundary(model: Model, params: Nested, stderr: Nested) -> Array:
    """Return whether a nugget is zero, and the others are a tenth of an error from the boundary."""
    layout = model.layout
    vector, reach = layout.pack(params), layout.pack(stderr) / 10
    is_zero = np.isin(layout.labels, layout.nuggets) & (vector < reach)
    steps = jnp.diag(jnp.where(is_zero, 0, reach))
    probes = jnp.concatenate([vector[None] + steps, vector[None] - steps])
    return is_zero.any() & jax.vmap(model.allows)(probes).all()


def whittle_cautions(
    model: Model, params: Params, cov: Array, trend: Trend, shape: Shape, nobs: int, penalized: bool
) -> list[Caution]:
    found, terms = [], len(trend.names)
    if (bias := float(_whittle_bias(model, params, cov, shape, terms > 0, penalized))) > 1:
        found.append(
            Caution(
                f"the edge bias is likely to be {bias:.1f} standard errors or more, so the "
                "intervals do not hold; use fit"
            )
        )
    if is_large_trend(terms - (model.variables or 1), nobs):
        found.append(Caution(Status.LARGE_TREND.message))
    return found


def likelihood_cautions(
    model: Model, params: Params, trend: Trend, kind: str, shape: Shape, is_mixed: bool
) -> list[Caution]:
    # Random effects add to the error of a constant, which then says nothing of the range.
    kind = "covariates" if is_mixed else kind
    share = float(share_of_mean(model, params, trend.cov, kind, shape))
    if not share > LARGE_SHARE:
        return []
    worth = max(1 / share, 1)
    text = (
        f"the dependence reaches so far that the field is worth {worth:.1f} independent cells "
        "for its mean. Ranges and variances tend to come out too small then, and intervals from "
        "their standard errors cover too little"
    )
    if not (model.variables or is_mixed):
        text += ", unlike those of the profile likelihood"
    return [Caution(text, share > _LOUD_SHARE)]


def _is_small(shape: Shape) -> bool:
    return math.prod(shape) <= 1024


def variance_cautions(model: Model, params: Params, data: FieldStatistics) -> list[Caution]:
    with eval_context():
        fitted, observed = map(float, _deviations(model, params, data))
    if model.family.poles and math.isnan(fitted):
        text = (
            "the fitted density has a pole that is not integrable, so the field is not stationary "
            "and its trend has no standard errors; fit its differences"
        )
        return [Caution(text)]
    if not (fitted > _FAR * observed or fitted < observed / _FAR):
        return []
    text = (
        f"the fitted standard deviation is {fitted:.3g} and the data's is {observed:.3g}, so the "
        "standard errors may not hold. The model does not suit the field, or its dependence "
        "reaches far beyond it; try a trend (trend=) or another model"
    )
    return [Caution(text)]


@local_jit(is_brief=lambda model, params, data: _is_small(data.shape))
def _deviations(model: Model, params: Params, data: FieldStatistics) -> tuple[Array, Array]:
    spectrum = model.bind(params)
    if model.variables:
        return _worst_deviations(spectrum, data.detrended)
    fitted = field_variance(spectrum, data.shape)
    if spectrum.poles and data.design.has_constant:
        # Long memory puts much of the variance into the mean. A large field has a little less.
        fitted -= variance_of_mean(spectrum, fitting_sides(data.shape, 2**18))
    return jnp.sqrt(fitted), data.unit * jnp.sqrt(data.variance())


def _worst_deviations(spectrum: Spectrum, data: Detrended) -> tuple[Array, Array]:
    """Return those two for the variable in which they differ most."""
    origin, axes = (0,) * spectrum.ndim, tuple(range(spectrum.ndim))
    torus = torus_around(fitting_sides(data.lattice, 2**16))
    fitted = standard_deviations(
        spectrum.raw_covariances(origin, torus, (0.5,) * len(axes))[origin]
    )
    counts = data.observed(jnp.ones(data.shape)).sum(axes)
    observed = data.unit * jnp.sqrt((data.values**2).sum(axes) / counts)
    worst = jnp.abs(jnp.log(fitted / observed)).argmax()
    return fitted[worst], observed[worst]


@local_jit(static_argnums=(3, 4, 5))
def _whittle_bias(
    model: Model, params: Params, cov: Array, shape: Shape, skip_zero: bool, penalized: bool
) -> Array:
    vector = model.layout.pack(params)
    forms = forms_of(model, vector, shape, skip_zero, cov if penalized else None)
    return in_errors(forms.periodogram_bias(), cov)


@local_jit(static_argnums=(3, 4), is_brief=lambda *arguments: _is_small(arguments[-1]))
def share_of_mean(model: Model, params: Params, trend_cov: Array, kind: str, shape: Shape) -> Array:
    return mean_share(model.bind(params), shape, kind, trend_cov)
