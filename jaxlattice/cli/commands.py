"""The commands that read a file."""

import argparse
import dataclasses
import warnings
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

import jaxlattice as jl
from jaxlattice.cli.choices import Choice, choose_estimator, default_model, take_model, take_values
from jaxlattice.cli.inputs import Inputs, take_field, take_where, values_to_fill
from jaxlattice.cli.output import (
    Record,
    check_outputs,
    fill_record,
    show_result,
)
from jaxlattice.cli.tables import factor_records, trial_record, write_tables
from jaxlattice.cli.trial_report import trial_lines
from jaxlattice.filling.transforms import take_transform
from jaxlattice.gaussian.exact import MAX_CELLS
from jaxlattice.inference.result import summary_rows
from jaxlattice.inference.trials import take_trial
from jaxlattice.io.writer import require_writable
from jaxlattice.labels.alignment import take_labels
from jaxlattice.labels.grid import Grid, axis_unit
from jaxlattice.lattice.status import is_sound
from jaxlattice.numerics.chunks import each_block
from jaxlattice.numerics.text import align, format_number
from jaxlattice.plot.spectra import name_axes
from jaxlattice.plot.trials import plot_trial
from jaxlattice.trends.random_factors import take_random


class _Report(NamedTuple):
    """A fit, with the lines that come before its summary, and its JSON."""

    fit: jl.Fit
    lines: list[str]
    record: Record


def fit(options: argparse.Namespace) -> None:
    """Fit a model to a file, and print the estimates with their standard errors."""
    if options.output and options.output.suffix.lower() not in (".csv", ".tsv"):
        raise ValueError("--output is a table here, and must end in .csv or .tsv")
    check_outputs(options)
    if options.random and options.estimator not in (None, "fit"):
        raise ValueError("--random needs the likelihood; leave --estimator out")
    if options.check is not None and not (options.factor or options.random):
        raise ValueError("--check names a level of a --factor or --random, and there is none")
    inputs = grid, trend, random = take_field(options)
    result, lines, record = _fit(options, inputs)
    record["trend"] |= factor_records(result.trend)
    draw = lambda: jl.plot.diagnostics(result, grid, trend=trend)
    trial = take_trial(result, grid, trend, random, options.check)
    if trial is None:
        lines.append(result.summary())
    else:
        lines += trial_lines(trial)
        record |= trial_record(trial)
        draw = lambda: plot_trial(trial, grid, trend)
    if options.output:
        write_tables(options.output, result, trial)
        lines.append(f"Wrote {options.output}.")
    show_result(options, lines, record, draw)


def fill(options: argparse.Namespace) -> None:
    """Fill the missing cells, and write the values and their standard deviations."""
    check_outputs(options)
    require_writable(options.output)
    if len(values := values_to_fill(options)) > 1:
        return _fill_several(options, values)
    grid, trend, _ = take_field(options)
    require_writable(options.output, grid)
    where, result = take_where(options, grid), None
    lines, record = [f"Read {grid}."], _describe(options, grid)
    # The JSON has a fit even if there is nothing to fill.
    has_nothing_to_fill = lambda: not (np.isnan(grid.values) if where is None else where).any()
    if (
        options.model
        or options.fix
        or options.estimator
        or (options.json and has_nothing_to_fill())
    ):
        scaled = each_block(take_transform(options.transform).forward, grid.values)
        result, lines, record = _fit(
            options, Inputs(dataclasses.replace(grid, values=scaled), trend)
        )
        lines.append(result.summary())
    filled = jl.fill(grid, result, trend=trend, where=where, transform=options.transform)
    assert isinstance(filled, jl.Filled)
    if filled.status == jl.Status.NOT_CONVERGED:
        raise ValueError(f"the kriging did not converge, so {options.output} was not written")
    jl.write_grid(options.output, filled)
    if result is None:
        record |= _fit_record(filled.fits[0] if filled.fits else None, "vecchia")
    count = filled.report.filled
    lines += [filled.summary(), f"Wrote {options.output}."]
    record |= fill_record(filled.report) | {"filled": count, "output": str(options.output)}
    show_result(options, lines, record, lambda: jl.plot.prediction(filled, grid))


def _fill_several(options: argparse.Namespace, values: list[str | None]) -> None:
    if options.model or options.fix or options.estimator:
        raise ValueError("--model, --fix and --estimator take one --value; several need no model")
    if len({*values}) < len(values):
        raise ValueError("--value names a variable twice")
    grids: dict[Hashable, Grid] = {}
    for value in values:
        others = [other for other in values if other != value]
        grid, trend, _ = take_field(argparse.Namespace(**vars(options) | {"value": value}), others)
        grids[f"{grid.name}_{value}" if grid.name in grids else grid.name] = grid
    require_writable(options.output, *grids.values())
    where = {name: take_where(options, grid) for name, grid in grids.items()}
    filled = jl.fill(grids, trend=trend, where=where, transform=options.transform)  # type: ignore[arg-type]
    assert isinstance(filled, jl.FilledVariables)
    jl.write_grid(options.output, filled)
    lines = [*(f"Read {grid}." for grid in grids.values()), filled.summary()]
    parts = {
        name: fill_record(part.report) | {"filled": part.report.filled}
        for name, part in filled.items()
    }
    record = _describe(options, grid) | {"value": list(grids), "variables": parts}
    record |= {"filled": sum(part["filled"] for part in parts.values())}
    record |= {"output": str(options.output)}
    first = next(iter(grids))
    draw = lambda: jl.plot.prediction(filled[first], grids[first])
    show_result(options, [*lines, f"Wrote {options.output}."], record, draw)


def spectrum(options: argparse.Namespace) -> None:
    """Estimate a file's spectrum without a model."""
    if (options.half_width if options.method == "ar" else options.order) is not None:
        raise ValueError(
            "--order goes with --method ar, and --half-width with --method periodogram"
        )
    check_outputs(options)
    grid, trend, _ = take_field(options)
    record = _describe(options, grid) | {"method": options.method}
    estimate: jl.Autoregression | jl.SmoothedPeriodogram
    if options.method == "ar":
        estimate = jl.ar_spectrum(grid, order=options.order, trend=trend)
        record |= {
            name: getattr(estimate, name)
            for name in ("lags", "coefficients", "stderr", "innovation_variance")
        }
        coefficients, errors = np.asarray([estimate.coefficients, estimate.stderr]).tolist()
        terms = zip(estimate.lags, coefficients, errors, strict=True)
        rows = [
            [str(lag), format_number(a, error), format_number(error, error)]
            for lag, a, error in terms
        ]
        table = [
            *align([["lag", "coef", "std err"], *rows]),
            f"Innovation variance: {estimate.innovation_variance:.6g}",
        ]
    else:
        estimate = jl.smoothed_periodogram(grid, half_width=options.half_width, trend=trend)
        record |= {name: getattr(estimate, name) for name in ("half_width", "degrees_of_freedom")}
        table = [f"Degrees of freedom: {estimate.degrees_of_freedom:.1f}"]
    freq = np.linspace(0, np.pi, 257)
    along = lambda axis: estimate.density(tuple(freq * (a == axis) for a in range(grid.ndim)))
    densities = {name: np.asarray(along(axis)) for axis, name in enumerate(grid.axes)}
    record |= {"frequency": freq, "density_along_axis": densities}
    for name, density in densities.items():
        peak = freq[density.argmax()]
        period = f", period {2 * np.pi / peak:.1f} cells" if peak else ""
        table.append(f"Peak along {name}: frequency {peak:.3f}{period}")
    lines = [f"Read {grid}.", repr(estimate), *table]
    show_result(options, lines, record, lambda: name_axes(jl.plot.spectrum(estimate), grid))


def _describe(options: argparse.Namespace, grid: Grid) -> Record:
    return {
        "file": str(options.file),
        "value": grid.name,
        "axes": grid.axes,
        "shape": grid.shape,
        "spacing": grid.spacing,
        "units": [axis_unit(grid, axis) for axis in range(grid.ndim)],
    }


def _fit(options: argparse.Namespace, inputs: Inputs) -> _Report:
    """Fit the model that was named, or else the default one, with a nugget if the data show one."""
    grid, trend, random = inputs
    keywords = {"trend": trend} | ({"random": random} if random else {})

    def attempt(text: str) -> tuple[jl.Fit, Choice]:
        model = take_model(text, grid.ndim).fix(**take_values(options.fix))
        asked = Choice(options.estimator, "it was asked for")
        estimator = asked if options.estimator else choose_estimator(model, grid, bool(random))
        return getattr(jl, estimator.name)(model, grid, **keywords), estimator

    default, lines = default_model(grid, options), [f"Read {grid}."]
    if default.remark:
        lines.append(default.remark)
    if options.model is not None or options.fix:
        result, estimator = attempt(options.model or default.name)
    elif single := _unreplicated(inputs):
        lines.append(f"The model has no nugget, since no level of {single[0]} is replicated.")
        result, estimator = attempt(default.name)
    else:
        # A nugget that the data do not show ends on the boundary, and is then left out.
        with warnings.catch_warnings(record=True) as held:
            warnings.simplefilter("always", RuntimeWarning)
            result, estimator = attempt(f"{default.name} + white_noise")
        status = jl.Status(int(result.status))
        if is_sound(status) or status == jl.Status.APPROXIMATE:
            for warning in held:
                warnings.warn(warning.message, stacklevel=1)
        else:
            lines.append(f"The model has no nugget, since the fit with one ended as {status.name}.")
            result, estimator = attempt(default.name)
    for caution in result.notes.cautions:
        if options.json and not caution.loud:
            warnings.warn(caution.text, RuntimeWarning, stacklevel=1)
    lines.append(f"Using {estimator.name}, because {estimator.remark}.")
    return _Report(result, lines, _describe(options, grid) | _fit_record(result, estimator.name))


def _unreplicated(inputs: Inputs) -> list[str]:
    grid, _, random = inputs
    if random is None or grid.values.size > MAX_CELLS:
        return []
    observed = ~np.isnan(grid.values)
    return take_random(random, grid.shape, take_labels(grid), observed).unreplicated(observed.sum())


def _fit_record(result: jl.Fit | None, estimator: str) -> Record:
    """Return a fit for JSON. With none, as for a constant field, the entries are null."""
    parts = ["method", "converged", "nobs", "params", "stderr", "names", "cov"]
    parts += ["log_likelihood", "aic", "bic"]
    if result is None:
        return dict.fromkeys(["model", "estimator", "status", *parts, "intervals", "trend"])
    ends = lambda rows: {row.name: [row.lower, row.upper] for row in rows}
    of_params, of_trend = map(ends, summary_rows(result, 0.95))
    return {
        "model": result.model.name,
        "estimator": estimator,
        "status": jl.Status(int(result.status)).name,
        **{part: getattr(result, part) for part in parts},
        "intervals": of_params,
        "trend": {
            **{part: getattr(result.trend, part) for part in ("names", "coefficients", "stderr")},
            "intervals": of_trend,
        },
    }
