"""The one result type."""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.inference.components import Component, component_lines, variance_components
from jaxlattice.inference.delta_method import Estimate, derive
from jaxlattice.inference.diagnostics import (
    ZERO_NUGGET,
    Caution,
    is_only_nugget_at_boundary,
    likelihood_cautions,
    whittle_cautions,
)
from jaxlattice.inference.profile_likelihood import (
    HIGHEST_LEVEL,
    ProfileLikelihood,
    all_ends,
    describe_open_ends,
)
from jaxlattice.inference.summary import Row, summarize
from jaxlattice.lattice.aliases import AnyArray, Values
from jaxlattice.lattice.options import Shape, as_flag, as_number, normal_quantile
from jaxlattice.lattice.status import Status, is_sound
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.parametric import ParametricSpectrum, describe_params
from jaxlattice.models.ranges import Nested, flat, interval_within_range
from jaxlattice.numerics.precision import in_precision
from jaxlattice.numerics.text import Text, format_shape
from jaxlattice.numerics.tracing import LOOSE, STATIC, is_traced, register_with_loose_fields
from jaxlattice.numerics.unstable import eval_context
from jaxlattice.quasi_likelihood.covariance import allows_for_kurtosis
from jaxlattice.statistics.signatures import Signature
from jaxlattice.trends.design import in_axes
from jaxlattice.trends.random_effects import RandomEffects
from jaxlattice.trends.result import Trend, of_factors


class Estimator(enum.Enum):
    """Which estimator made a fit. Checkpoints store these words, so they never change."""

    WHITTLE = "Whittle"
    TAPERED_WHITTLE = "Tapered Whittle"
    MODIFIED_WHITTLE = "Modified Whittle"
    DEBIASED_WHITTLE = "Debiased Whittle"
    LEAST_SQUARES = "Weighted least squares"
    ROBUST_LEAST_SQUARES = "Robust weighted least squares"
    YULE_WALKER = "Yule-Walker"
    CLOSED_FORM_YULE_WALKER = "Yule-Walker, closed form"
    MINIMUM_CONTRAST = "Minimum contrast"
    EXACT = "Maximum likelihood"
    VECCHIA = "Vecchia likelihood"


_NOT_PROFILED = (
    "the range is long, so these normal intervals cover too little. The profile likelihood has no "
    f"level above {HIGHEST_LEVEL}, and needs float64 for a large or a smooth field"
)


class Setup(NamedTuple):
    """How a fit was made. Code decides by this, and `method` and `details` are only for reading.

    A likelihood that is `sampled` is of some of the cells only. `names` are those of several
    variables.
    """

    estimator: Estimator
    trend: str
    restricted: bool
    penalized: bool
    neighbours: int | None
    sampled: bool = False
    names: tuple[str, ...] = ()


class Notes(NamedTuple):
    """What a summary says that needed the data, and that only a plain call can know.

    `axes` are the names of a labelled field's, and `places` say where it was sliced.
    `field` and, under REML, `covariates` tell one set of data from another. `profile` is there
    if the range is so long that the summary's intervals have to come from it.
    """

    cautions: tuple[Caution, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()
    field: Signature | None = None
    covariates: tuple[Signature, ...] = ()
    profile: Callable[[], ProfileLikelihood] | None = None
    axes: tuple[str, ...] = ()
    places: tuple[str, ...] = ()


@register_with_loose_fields
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """What an estimator returns: a pytree that does not hold the data.

    Attributes:
        model: the model that was fitted.
        method: the estimator, in words.
        shape: the shape of the field.
        params: the estimates of the free parameters, by name, nested as their ranges are.
        stderr: their standard errors, in the same structure.
        cov: their covariance matrix, with rows as in `names`.
        path: the iterates, in the structure of `params`, on a leading axis. The last is `params`.
        trend: the trend's `names`, `coefficients`, `stderr` and `cov`, and tables of them.
        status: a `Status` code.
        nobs: the number of cells used.
        log_likelihood: the log-likelihood, or None if the method has none.
        random: the `RandomEffects` of a fit with `random=`, and else None.
    """

    model: Model
    params: Nested
    stderr: Nested
    cov: Array
    path: Nested
    trend: Trend
    status: Array
    nobs: Array
    log_likelihood: Array | None
    method: str = dataclasses.field(metadata=STATIC)
    shape: Shape = dataclasses.field(metadata=STATIC)
    details: tuple[tuple[str, str], ...] = dataclasses.field(metadata=STATIC)
    setup: Setup = dataclasses.field(metadata=STATIC)
    notes: Notes = dataclasses.field(default=Notes(), metadata=LOOSE)
    random: RandomEffects | None = None

    def __post_init__(self) -> None:
        # JAX sorts the keys of a dict. Restore the model's order, which `cov` follows.
        for name in ("params", "stderr", "path"):
            values = getattr(self, name)
            if isinstance(values, dict) and isinstance(self.model, Model):
                layout = self.model.family.layout
                values = flat(values) if layout.is_nested else values
                ordered = {key: values[key] for key in layout.ranges if key in values}
                object.__setattr__(self, name, layout.nest(ordered))

    def __repr__(self) -> str:
        return f"Fit({self.method} of {self.model.name}: {describe_params(self.params)})"

    @property
    def names(self) -> tuple[str, ...]:
        """One name for each row of `cov`, such as `rho[1]`."""
        return self.model.layout.labels

    @property
    def spectrum(self) -> ParametricSpectrum:
        """The model at the estimates. It leaves out any random effects."""
        had_covariates = self.setup.trend == "covariates" or self.random is not None
        return dataclasses.replace(self.model.bind(self.params), had_covariates=had_covariates)

    @property
    def converged(self) -> Array:
        """Whether `status` is OK: converged, identified, and with errors that are not in doubt."""
        return self.status == Status.OK.value

    @property
    def has_derivatives(self) -> Array:
        """Whether the estimate is differentiable: its status is sound, or its nugget is zero."""
        return is_sound(self.status) | _ends_at_zero_nugget(self)

    @property
    def aic(self) -> Array | None:
        """Akaike's criterion, counting the trend's terms. None with a penalty or no likelihood."""
        return self._criterion(2)

    @property
    def bic(self) -> Array | None:
        """Schwarz's criterion, counting the trend's terms. None with a penalty or no likelihood."""
        return self._criterion(jnp.log(jnp.asarray(self.nobs, float)))

    def _criterion(self, cost_of_term: Array | float) -> Array | None:
        if self.log_likelihood is None or self.setup.penalized:
            return None
        return cost_of_term * count_parameters(self) - 2 * self.log_likelihood

    def conf_int(
        self, level: float = 0.95, within_range: bool = False
    ) -> dict[str, tuple[Array, Array] | dict]:
        """Return each parameter's normal confidence interval (lower, upper), nested like `params`.

        With `within_range` it is formed on the unconstrained scale, such as the logarithm of a
        length, and so stays in the parameter's range. Where the range of the dependence is long,
        both kinds cover too little, and `profile` gives intervals that hold.
        """
        quantile, ranges = normal_quantile(level), self.model.layout.ranges
        plain = not as_flag(within_range, "within_range")
        params, stderr = flat(self.params), flat(self.stderr)

        def interval(name: str) -> tuple[Array, Array]:
            value, reach = params[name], quantile * stderr[name]
            return (
                (value - reach, value + reach)
                if plain
                else interval_within_range(ranges[name], value, reach)
            )

        return self.model.layout.nest({name: interval(name) for name in params})

    def derive(self, fn: Callable[..., Values]) -> Estimate:
        """Return functions of the parameters, with their errors by the delta method.

        Their covariance is G V G′, where V is `cov` and G is the Jacobian of `fn`, from autodiff.

        Args:
            fn: a JAX function that takes some or all parameters by name, fixed ones too, and
                returns a dict of numbers or arrays.

        >>> import jaxlattice as jl
        >>> fit = jl.fit(jl.models.white_noise(1), [1, 7, 1, 7, 1, 7, 1, 7])
        >>> variance = fit.derive(lambda sigma: {"variance": sigma**2})
        >>> print(f"{variance.params['variance']:.1f} {variance.stderr['variance']:.1f}")
        9.0 4.5
        """
        return derive(fn, self.model, self.params, self.cov)

    def summary(self, level: float = 0.95) -> Text:
        """Return a table of the estimates, with standard errors and intervals.

        The intervals are those of `conf_int(within_range=True)`. But if a plain call has fitted a
        likelihood and the range is long, they are those of `profile`. The first summary then takes
        as long as several fits, and the fit keeps its residuals until that summary is made. A fit
        with random factors has no profile, and its summary ends with the variance components.
        """
        if is_traced(self) or np.ndim(self.status):
            raise ValueError(
                "summary() takes one finished fit; call it outside jit, and pick one fit of a "
                "batch with jax.tree.map(lambda leaf: leaf[i], fits)"
            )
        return summary_text(self, level, without_factors=False)


def summary_text(fit: Fit, level: float, without_factors: bool) -> Text:
    """Return a fit's summary. One `without_factors` is for a trial's report, and is kept short."""
    status = Status(int(fit.status))
    texts = [caution.text for caution in cautions_of(fit)]
    facts, notes, appendix = _facts(fit, brief=without_factors), [], []
    if profile := printed_profile(fit, level):
        facts.insert(-1, ("Intervals", "profile likelihood, since the range is long"))
        notes = describe_open_ends(profile, level)
        if profile.status not in (Status.OK, status):
            texts.append(f"in the profile, {Status(int(profile.status)).message}")
    elif fit.notes.profile is not None:
        texts.append(_NOT_PROFILED)
    estimates, terms = summary_rows(fit, level)
    if without_factors:
        terms = [
            row._replace(name=row.caption or row.name, caption="")
            for row, is_level in zip(terms, of_factors(fit.trend), strict=True)
            if not is_level
        ]
    if without_factors or fit.random is not None:
        appendix = component_lines(components_of(fit))
    return summarize(fit.method, facts, [estimates, terms], level, texts, notes, appendix)


def _facts(fit: Fit, brief: bool) -> list[tuple[str, str]]:
    scores = {
        "Log-likelihood": fit.log_likelihood,
        "AIC": fit.aic,
        "BIC": None if brief else fit.bic,
    }
    status, axes = Status(int(fit.status)), ", ".join([*fit.notes.axes, *fit.notes.places])
    lattice = [("Lattice", format_shape(fit.shape)), *([("Axes", axes)] if axes else [])]
    return [
        ("Model", fit.model.name),
        *([("Fixed", describe_params(fit.model.fixed))] if fit.model.fixed else []),
        *([] if brief else lattice),
        *fit.notes.facts,
        ("No. observations", str(int(fit.nobs))),
        *([] if brief else fit.details),
        *((name, f"{float(value):.3f}") for name, value in scores.items() if value is not None),
        ("Status", "converged" if status == Status.OK else status.name),
    ]


def components_of(fit: Fit) -> list[Component]:
    return variance_components(fit.model, fit.params, fit.cov, fit.shape, fit.random)


def random_names(fit: Fit) -> tuple[str, ...]:
    return () if fit.random is None else fit.random.names


def count_parameters(fit: Fit) -> int:
    """Return the number of the model's parameters, the trend's terms and the random factors."""
    return len(fit.names) + len(fit.trend.names) + len(random_names(fit))


def printed_profile(fit: Fit, level: float) -> ProfileLikelihood | None:
    """Return the profile whose intervals the summary prints, if there is one."""
    if fit.notes.profile is None or as_number(level, "level", 0, 1) > HIGHEST_LEVEL:
        return None
    profile = in_precision(fit.notes.profile())
    return profile if np.isfinite(profile.curves.centres).all() else None


def summary_rows(fit: Fit, level: float) -> list[list[Row]]:
    """Return the summary's rows for the parameters, and those for the trend."""

    def rows(names: Sequence[str], *columns: AnyArray | Sequence) -> list[Row]:
        cells = zip(names, *(np.ravel(column).tolist() for column in columns), strict=True)
        return [Row(*row) for row in cells]

    axes = fit.notes.axes or tuple(f"axis {axis}" for axis in range(len(fit.shape)))
    estimates, captions = [], fit.model.family.captions(axes)
    params, stderr = flat(fit.params), flat(fit.stderr)
    for name, (lower, upper) in flat(fit.conf_int(level, within_range=True)).items():
        range_ = fit.model.layout.ranges[name]
        estimates += rows(
            Layout(((name, range_),)).labels,
            *(range_.pack(np.asarray(part)) for part in (params[name], stderr[name], lower, upper)),
            range_.holds_zero,
            captions.get(name, [""] * range_.size),
        )
    table = estimates + _trend_rows(fit.trend, level, fit.notes.axes)
    if profile := printed_profile(fit, level):
        ends = all_ends(profile, level).T.tolist()
        # A profile takes the field to be Gaussian, and heavy tails widen the scale's interval.
        is_robust = allows_for_kurtosis(fit.model, math.prod(fit.shape))
        kept = fit.names.index(fit.model.scale) if fit.model.scale and is_robust else None
        table = [row.with_interval(ends[i], spans_own=i == kept) for i, row in enumerate(table)]
    return [table[: len(estimates)], table[len(estimates) :]]


def _trend_rows(trend: Trend, level: float, axes: tuple[str, ...]) -> list[Row]:
    rows, quantile = [], normal_quantile(level)
    adjusted = trend.adjustment and trend.to_frame(level).to_numpy()[:, 2:].tolist()
    pairs = np.transpose([trend.coefficients, trend.stderr]).tolist()
    for k, (name, (value, error)) in enumerate(zip(trend.names, pairs, strict=True)):
        normal = value - quantile * error, value + quantile * error, None
        lower, upper, p_value = adjusted[k] if adjusted else normal
        rows.append(Row(name, value, error, lower, upper, True, in_axes(name, axes), p_value))
    return rows


def _ends_at_zero_nugget(fit: Fit) -> Array | bool:
    """Return whether a nugget of zero is all that gives a fit the status `BOUNDARY`.

    The other parameters then solve the equations of the model without it. Modified Whittle's
    estimate solves none.
    """
    if not fit.model.layout.nuggets or fit.setup.estimator is Estimator.MODIFIED_WHITTLE:
        return False
    at_boundary = fit.status == Status.BOUNDARY.value
    return at_boundary & is_only_nugget_at_boundary(fit.model, fit.params, fit.stderr)


def of_a_sample(fit: Fit, description: str) -> Fit:
    """Return a fit whose likelihood is of some cells only, and so cannot be compared."""
    details = (*(line for line in fit.details if line[0] != "Sample"), ("Sample", description))
    setup = fit.setup._replace(sampled=True)
    return dataclasses.replace(fit, log_likelihood=None, details=details, setup=setup)


def cautions_of(fit: Fit) -> list[Caution]:
    """Return what has to be said of one finished fit."""
    status, found = Status(int(fit.status)), []
    # Inside a transformation too, these are computed at once.
    with eval_context():
        if status == Status.BOUNDARY and _ends_at_zero_nugget(fit):
            found = [ZERO_NUGGET]
        elif status != Status.OK:
            return [Caution(status.message), *fit.notes.cautions]
        if fit.setup.estimator is Estimator.WHITTLE:
            found += whittle_cautions(
                fit.model,
                fit.params,
                fit.cov,
                fit.trend,
                fit.shape,
                int(fit.nobs),
                fit.setup.penalized,
            )
        elif fit.setup.estimator in (Estimator.EXACT, Estimator.VECCHIA):
            is_mixed = fit.random is not None
            found += likelihood_cautions(
                fit.model, fit.params, fit.trend, fit.setup.trend, fit.shape, is_mixed
            )
    return found + list(fit.notes.cautions)
