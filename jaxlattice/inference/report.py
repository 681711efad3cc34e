"""The last step of an estimator in a plain call: raising, warning, and the summary's notes."""

import dataclasses

import numpy as np

from jaxlattice.inference.diagnostics import Caution, variance_cautions
from jaxlattice.inference.result import Fit, Notes, cautions_of
from jaxlattice.labels.grid import Grid, axis_unit, map_axes, relative_spacing, slice_places
from jaxlattice.lattice.status import FIRST_ERROR, Status, is_sound
from jaxlattice.models.model import Model
from jaxlattice.models.ranges import Params
from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.statistics.interface import FieldStatistics
from jaxlattice.statistics.signatures import Signature, covariate_signatures


def report(fit: Fit, data: FieldStatistics, whole: bool = True) -> Fit:
    """Return `fit`; in a plain call, first raise or warn as its status and its cautions ask.

    Unless the fit is of the `whole` spectrum, it need not explain the field's variance.
    """
    if is_traced(fit):
        return fit
    status, subject = Status(int(fit.status)), f"{fit.method} of {fit.model.name}"
    if status >= FIRST_ERROR:
        raise ValueError(f"{subject}: {status.message}")
    cautions, facts = [], []
    if whole and is_sound(status):
        cautions = variance_cautions(fit.model, fit.params, data)
    if data.labels is not None:
        cautions += oblong_cautions(data.labels.grid, fit.model)
        facts = describe_grid(data.labels.grid, fit.model, fit.params)
    signature = None if fit.log_likelihood is None else data.signature
    covariates: tuple[Signature, ...] = ()
    if fit.setup.restricted:
        covariates = covariate_signatures(data.design, data.detrended.mask)
    fit = dataclasses.replace(
        fit, notes=Notes(tuple(cautions), tuple(facts), signature, covariates)
    )
    if texts := [caution.text for caution in cautions_of(fit) if caution.loud]:
        warn(f"{subject}: {'. Also, '.join(texts)}")
    return fit


def describe_grid(grid: Grid, model: Model, params: Params) -> list[tuple[str, str]]:
    """Return lines for the summary."""
    facts = [("Axes", ", ".join([*grid.axes, *slice_places(grid)]))]
    values = model.fixed | params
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
