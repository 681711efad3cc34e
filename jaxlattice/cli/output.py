"""Printing a command's result, and saving its picture."""

import argparse
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from jaxlattice.cli.choices import model_file
from jaxlattice.cli.inputs import take_terms, where_term
from jaxlattice.filling.result import FillReport
from jaxlattice.numerics.extras import require
from jaxlattice.numerics.files import write_atomically
from jaxlattice.plot.canvas import AxesLike, flat_axes

# What `--json` prints.
Record: TypeAlias = dict[str, Any]


def check_outputs(options: argparse.Namespace) -> None:
    """Refuse, before any work, a file that cannot be written or would replace an input."""
    source = model_file(getattr(options, "model", None))
    inputs = [source[0]] if source else []
    if hasattr(options, "file"):
        terms = filter(None, [*take_terms(options), where_term(options)])
        inputs += [options.file, *(term.file for term in terms if term.file)]
    if options.plot:
        require("matplotlib", "plot", "--plot").use("Agg")
        if options.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise ValueError("--plot must end in .png, .pdf, .svg or .jpg")
    for path in filter(None, (getattr(options, "output", None), options.plot)):
        if (path.is_dir() and path.suffix.lower() != ".zarr") or not path.resolve().parent.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder, or its folder does not exist")
        for other in filter(Path.exists, inputs):
            inside = (
                path.resolve() in other.resolve().parents
                or other.resolve() in path.resolve().parents
            )
            if inside or (path.exists() and path.samefile(other)):
                raise ValueError(f"{path} is an input, and is never overwritten; name another file")


def fill_record(report: FillReport) -> Record:
    """Return `fill`'s candidates and cross-validated scores, for JSON."""
    scores = lambda found: found and found._asdict()
    return {
        "candidates": [
            {
                "name": entry.name,
                "weight": entry.weight,
                "model": entry.fit and entry.fit.model.name,
                "params": entry.fit and entry.fit.model.fixed | entry.fit.params,
                "scores": scores(entry.scores),
            }
            for entry in report.entries
        ],
        "cross_validation": scores(report.borrowed[1] if report.borrowed else report.scores),
    }


def show_result(
    options: argparse.Namespace, lines: list[str], record: Record, draw: Callable[[], AxesLike]
) -> None:
    """Print the lines or with `--json` the record, and with `--plot` save the picture."""
    if options.json:
        lines = [json.dumps(_for_json(record), indent=2, allow_nan=False)]
    print("\n".join(lines), flush=True)
    if options.plot:
        figure, suffix = flat_axes(draw())[0].figure, options.plot.suffix[1:].lower()
        write_atomically(options.plot, lambda file: figure.savefig(file, format=suffix, dpi=120))


def _for_json(item: object) -> object:
    """Return what JSON can hold, with null for NaN."""
    item = item.tolist() if hasattr(item, "tolist") else item
    if isinstance(item, dict):
        return {key: _for_json(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return list(map(_for_json, item))
    return None if isinstance(item, float) and not math.isfinite(item) else item
