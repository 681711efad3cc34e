"""The last step of an estimator in a plain call: raising, warning, and the summary's notes."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxlattice.inference.diagnostics import Caution, share_of_mean, variance_cautions
from jaxlattice.inference.profile_likelihood import ProfileLikelihood
from jaxlattice.inference.profiling import DeferredProfile, Plan, Request, profile_from
from jaxlattice.inference.result import Fit, Notes, cautions_of
from jaxlattice.labels.grid import Grid, axis_unit, map_axes, relative_spacing, slice_places
from jaxlattice.lattice.status import FIRST_ERROR, Status, is_sound
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.progress import stages
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.numerics.unstable import eval_context
from jaxlattice.statistics.interface import FieldStatistics
from jaxlattice.statistics.signatures import Signature, covariate_signatures

# The share of the variance in the field's mean beyond which a summary profiles the likelihood. The
# fits whose normal intervals miss are those whose range came out too short, so it has to be low.
_PROFILED_SHARE = 0.02
_MOST_PROFILED = 10
_QUIET_SECONDS = 30.0


def report(
    fit: Fit,
    data: FieldStatistics,
    whole: bool = True,
    plan: Plan | None = None,
    cautions: Sequence[Caution] = (),
) -> Fit:
    """Return `fit`; in a plain call, first raise or warn as its status and its cautions ask.

    Unless the fit is of the `whole` spectrum, it need not explain the field's variance. The
    `plan` of a Gaussian likelihood lets the summary profile it. `cautions` are the estimator's own.
    """
    if fit.model.variables:
        fit = _with_names(fit, data.names)
    if is_traced(fit):
        return fit
    status, subject = Status(int(fit.status)), f"{fit.method} of {fit.model.name}"
    if status >= FIRST_ERROR:
        raise ValueError(f"{subject}: {status.message}")
    cautions, notes = list(cautions), Notes()
    if whole and is_sound(status):
        cautions += variance_cautions(fit.model, fit.params, data)
    if data.labels is not None:
        grid = data.labels.grid
        cautions += oblong_cautions(grid, fit.model)
        facts = tuple(describe_lengths(grid, fit.model, fit.params))
        notes = Notes(facts=facts, axes=grid.axes, places=tuple(slice_places(grid)))
    signature = None if fit.log_likelihood is None else data.signature
    covariates: tuple[Signature, ...] = ()
    if fit.setup.restricted:
        covariates = covariate_signatures(data.design, data.any_observed)
    profile = None
    if plan is not None and is_worth_profiling(fit):
        profile = DeferredProfile(functools.partial(_profile, fit, data, plan))
    notes = notes._replace(
        cautions=tuple(cautions), field=signature, covariates=covariates, profile=profile
    )
    fit = dataclasses.replace(fit, notes=notes)
    if texts := [caution.text for caution in cautions_of(fit) if caution.loud]:
        warn(f"{subject}: {'. Also, '.join(texts)}")
    return fit


def _with_names(fit: Fit, names: tuple[str, ...]) -> Fit:
    """Put in the variables' names, which compiled code does not see."""
    terms = fit.trend.names[:: len(names)]
    trend = dataclasses.replace(fit.trend, names=tuple(f"{t}[{n}]" for t in terms for n in names))
    details, setup = (("Variables", ", ".join(names)), *fit.details), fit.setup
    return dataclasses.replace(fit, trend=trend, details=details, setup=setup._replace(names=names))


def is_worth_profiling(fit: Fit) -> bool:
    """Return whether the range is so long that normal intervals cover notably too little."""
    if fit.setup.penalized or fit.model.variables or len(fit.names) > _MOST_PROFILED:
        return False
    if not (is_sound(status := int(fit.status)) or status == Status.BOUNDARY):
        return False
    with eval_context():
        share = share_of_mean(fit.model, fit.params, fit.trend.cov, fit.setup.trend, fit.shape)
    return float(share) > _PROFILED_SHARE


def _profile(fit: Fit, data: FieldStatistics, plan: Plan) -> ProfileLikelihood:
    request = Request(data.design.has_constant, tuple(fit.model.layout.ranges), fit.trend.names)
    with eval_context(), stages("profile", _QUIET_SECONDS) as announce:
        announce("the intervals of the summary", 0)
        return jax.block_until_ready(
            profile_from(fit.model, data, plan, fit.params, fit.status, request)
        )


def describe_lengths(grid: Grid, model: Model, params: Params) -> list[tuple[str, str]]:
    """Return lines for the summary."""
    facts, values = [], model.fixed | params
    for length in model.family.lengths():
        axes = range(length.first_axis, length.first_axis + len(length.spacing))
        scales = np.array([grid.spacing[axis] for axis in axes]) / length.spacing
        units = [axis_unit(grid, axis) for axis in axes]
        if not any(units) and np.allclose(scales, 1):
            continue
        converted = np.asarray(values[length.name]) * scales
        amounts = [
            f"{size:.4g} {unit}".strip() for size, unit in zip(converted, units, strict=True)
        ]
        if length.is_rotated:
            # Along turned axes a length has a unit only if all the axes agree.
            if not np.allclose(scales, scales[0], 1e-3) or len({*units}) > 1:
                continue
            text = ", ".join(amounts)
        elif np.allclose(converted, converted[0], 1e-3) and len({*units}) == 1:
            text = f"{amounts[0]} along {', '.join(grid.axes[axis] for axis in axes)}"
        else:
            text = ", ".join(
                f"{a} along {grid.axes[k]}" for a, k in zip(amounts, axes, strict=True)
            )
        facts.append((f"{length.name} is", text))
    return facts


def oblong_cautions(grid: Grid, model: Model) -> list[Caution]:
    """Return a caution if the cells are oblong, and the model has one length in cells."""
    sides = relative_spacing(grid)
    if sides is None:
        return []
    north, east = map_axes(grid) or (0, 1)
    ratio = max(sides[north], sides[east]) / min(sides[north], sides[east])
    for length in model.family.lengths():
        axes = range(length.first_axis, length.first_axis + len(length.spacing))
        is_one = not model.family.layout.ranges[length.name].shape
        if (
            is_one
            and north in axes
            and east in axes
            and len({*length.spacing}) == 1
            and ratio > 1.1
        ):
            spacing = ", ".join(f"{sides[axis]:g}" for axis in axes)
            text = (
                f"the cells are {ratio:.2g} times as long as they are wide, and this model takes "
                f"them as square; give it spacing=({spacing}), or anisotropy='axes'"
            )
            return [Caution(text, loud=False)]
    return []
