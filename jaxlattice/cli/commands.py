"""What each command does."""

import argparse
import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxlattice as jl
from jaxlattice.cli.choices import choose_estimator, model_file, take_grid, take_model, take_values
from jaxlattice.io.grid import Grid
from jaxlattice.io.writer import SUFFIXES, write_fields
from jaxlattice.lattice.status import is_sound
from jaxlattice.numerics.extras import require
from jaxlattice.numerics.files import write_atomically
from jaxlattice.numerics.text import align, format_number


def fit(options: argparse.Namespace) -> None:
    """Fit a model to a file, and print the estimates with their standard errors."""
    _check_outputs(options)
    grid = take_grid(options)
    result, lines, record = _fit(options, grid)
    _finish(options, lines, record, lambda: jl.plot.diagnostics(result, grid))


def fill(options: argparse.Namespace) -> None:
    """Fit a model, fill the missing cells by kriging, and write values and standard deviations."""
    if options.output.suffix.lower() not in SUFFIXES:
        raise ValueError(f"--output must end in {', '.join(SUFFIXES)}")
    _check_outputs(options, options.output)
    grid = take_grid(options)
    result, lines, record = _fit(options, grid)
    filled, gaps = jl.krige(result.spectrum, grid, trend=options.trend), np.isnan(grid.values)
    if not is_sound(int(filled.status)):
        raise ValueError(f"the kriging did not converge, so {options.output} was not written")
    fields = {
        grid.name: np.where(gaps, filled.mean, grid.values),
        f"{grid.name}_std": np.asarray(filled.std),
    }
    write_fields(options.output, grid, fields)
    lines.append(f"Filled {gaps.sum():,} cells and wrote {options.output}.")
    record |= {"filled": gaps.sum(), "output": str(options.output)}
    _finish(options, lines, record, lambda: jl.plot.prediction(filled, grid))


def spectrum(options: argparse.Namespace) -> None:
    """Estimate a file's spectrum without a model."""
    if (options.half_width if options.method == "ar" else options.order) is not None:
        raise ValueError(
            "--order goes with --method ar, and --half-width with --method periodogram"
        )
    _check_outputs(options)
    grid = take_grid(options)
    record = _describe(options, grid) | {"method": options.method}
    estimate: Any
    if options.method == "ar":
        estimate = jl.ar_spectrum(grid, order=options.order, trend=options.trend)
        record |= {
            name: getattr(estimate, name)
            for name in ("lags", "coefficients", "stderr", "innovation_variance")
        }
        terms = zip(
            estimate.lags, estimate.coefficients.tolist(), estimate.stderr.tolist(), strict=True
        )
        rows = [
            [str(lag), format_number(a, error), format_number(error, error)]
            for lag, a, error in terms
        ]
        table = [
            *align([["lag", "coef", "std err"], *rows]),
            f"Innovation variance: {estimate.innovation_variance:.6g}",
        ]
    else:
        estimate = jl.smoothed_periodogram(grid, half_width=options.half_width, trend=options.trend)
        record |= {name: getattr(estimate, name) for name in ("half_width", "degrees_of_freedom")}
        table = [f"Degrees of freedom: {estimate.degrees_of_freedom:.1f}"]
    freq = np.linspace(0, np.pi, 257)
    along = lambda axis: estimate.density(tuple(freq * (a == axis) for a in range(grid.ndim)))
    densities = {name: np.asarray(along(axis)) for axis, name in enumerate(grid.axes)}
    record |= {"frequency": freq, "density_along_axis": densities}
    for name, density in densities.items():
        peak = freq[density.argmax()]
        table.append(
            f"Peak along {name}: frequency {peak:.3f}"
            + (f", period {2 * np.pi / peak:.1f} cells" if peak else "")
        )
    _finish(
        options,
        [f"Read {grid}.", repr(estimate), *table],
        record,
        lambda: jl.plot.spectrum(estimate),
    )


def study(options: argparse.Namespace) -> None:
    """Compare estimators by simulation; by default, on Robinson & Vidal Sanz's Table 2."""
    _check_outputs(options)
    if options.truth is None and options.model != "symmetric_ma":
        raise ValueError(
            "give the model's true values with --truth, as in --truth rho=0.2,0.1 sigma=1"
        )
    model = take_model(options.model, len(options.shape))
    truth = model(**take_values(options.truth or ["rho=0.05", "sigma=1"]))
    estimators = lambda x: {name: getattr(jl, name)(model, x) for name in options.estimator}
    result = jl.monte_carlo(
        jax.random.key(options.seed),
        truth,
        options.shape,
        estimators,
        options.replications,
        innovations=options.innovations,
        checkpoint=options.checkpoint,
    )
    record = {
        "model": model.name,
        "shape": options.shape,
        "replications": options.replications,
        "seed": options.seed,
    }
    record["results"] = result.to_frame().reset_index().to_dict("records")
    _finish(options, [repr(truth), result.summary()], record, lambda: jl.plot.study(result))


def _describe(options: argparse.Namespace, grid: Grid) -> dict[str, Any]:
    return {
        "file": str(options.file),
        "value": grid.name,
        "axes": grid.axes,
        "shape": grid.shape,
        "spacing": grid.spacing,
    }


def _fit(options: argparse.Namespace, grid: Grid) -> tuple[jl.Fit, list[str], dict[str, Any]]:
    def attempt(text: str) -> tuple[jl.Fit, str, str]:
        model = take_model(text, grid.ndim).fix(**take_values(options.fix))
        name, reason = (
            (options.estimator, "it was asked for")
            if options.estimator
            else choose_estimator(model, grid)
        )
        return getattr(jl, name)(model, grid, trend=options.trend), name, reason

    found = None
    if options.model is None and not options.fix:
        # A nugget that the data do not show ends on the boundary, and is then left out.
        with warnings.catch_warnings(record=True) as held:
            warnings.simplefilter("always", RuntimeWarning)
            found = attempt("exponential + white_noise")
    if found and (is_sound(int(found[0].status)) or found[0].status == jl.Status.APPROXIMATE):
        for warning in held:
            warnings.warn(warning.message, stacklevel=1)
    else:
        found = attempt(options.model or "exponential")
    result, name, reason = found
    trend = result.trend
    record = _describe(options, grid) | {
        "model": result.model.name,
        "estimator": name,
        "method": result.method,
        "status": jl.Status(int(result.status)).name,
        **{
            part: getattr(result, part)
            for part in ("converged", "nobs", "params", "stderr", "names", "cov")
        },
        **{part: getattr(result, part) for part in ("log_likelihood", "aic", "bic")},
        "trend": {"names": trend.names, "coefficients": trend.coefficients, "stderr": trend.stderr},
    }
    return result, [f"Read {grid}.", f"Using {name}, because {reason}.", result.summary()], record


def _check_outputs(options: argparse.Namespace, *outputs: Path) -> None:
    """Refuse, before any work, a file that cannot be written or would replace an input."""
    source = model_file(getattr(options, "model", None))
    taken = [path for path in (getattr(options, "file", None), source and source[0]) if path]
    if options.plot:
        require("matplotlib", "plot", "--plot").use("Agg")
        if options.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise ValueError("--plot must end in .png, .pdf, .svg or .jpg")
    for path in filter(None, (*outputs, options.plot)):
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder, or its folder does not exist")
        if path.exists() and any(other.exists() and path.samefile(other) for other in taken):
            raise ValueError(f"{path} is an input, and is never overwritten; name another file")


def _finish(
    options: argparse.Namespace, lines: list[str], record: dict[str, Any], draw: Callable[[], Any]
) -> None:
    print(
        json.dumps(_plain(record), indent=2, allow_nan=False) if options.json else "\n".join(lines),
        flush=True,
    )
    if options.plot:
        figure = np.ravel(draw())[0].figure
        write_atomically(
            options.plot,
            lambda file: figure.savefig(file, format=options.plot.suffix[1:].lower(), dpi=120),
        )


def _plain(item: Any) -> Any:
    """Return what JSON can hold, with null for NaN."""
    item = item.tolist() if hasattr(item, "tolist") else item
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return list(map(_plain, item))
    return None if isinstance(item, float) and not math.isfinite(item) else item
