"""From the words on a command line to a model, an estimator and a field."""

import argparse
import ast
import dataclasses
import inspect
import re
import runpy
import sys
from pathlib import Path
from typing import Any

import numpy as np

import jaxlattice as jl
from jaxlattice.io.grid import Grid, choose_name

ESTIMATORS = (
    *("fit", "vecchia", "whittle", "modified_whittle", "debiased_whittle"),
    *("weighted_least_squares", "yule_walker", "maximum_likelihood"),
)


def model_file(text: str | None) -> tuple[Path, str] | None:
    match = re.fullmatch(r"(.+\.py):(\w+)", text or "")
    return (Path(match[1]), match[2]) if match else None


def take_model(text: str, ndim: int) -> jl.Model:
    """Return the model that `--model` names."""
    if source := model_file(text):
        path, name = source
        sys.path.insert(0, str(path.resolve().parent))
        model = runpy.run_path(str(path)).get(name)
        if not isinstance(model, jl.Model):
            raise ValueError(
                f"{path} defines no model {name!r}; decorate a function with jl.from_density"
            )
        return model
    try:
        return _build(ast.parse(text.strip(), mode="eval").body, ndim)
    except SyntaxError:
        raise ValueError(
            f"--model {text!r} is neither a catalogue model nor file.py:name"
        ) from None


def _build(node: ast.expr, ndim: int) -> jl.Model:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _build(node.left, ndim) + _build(node.right, ndim)
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name, known = ast.unparse(call.func), sorted(set(jl.models.__all__) - {"separable"})
    if name not in known:
        raise ValueError(f"unknown model {name!r}; use file.py:name, or one of {', '.join(known)}")
    try:
        arguments = [ast.literal_eval(argument) for argument in call.args]
        keywords = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    except ValueError:
        raise ValueError(f"the arguments of {name} must be numbers, lists or quoted text") from None
    factory = getattr(jl.models, name)
    if "ndim" in inspect.signature(factory).parameters and not arguments:
        keywords.setdefault("ndim", ndim)
    return factory(*arguments, **keywords)


def take_values(words: list[str]) -> dict[str, Any]:
    """Return the numbers in words such as `rho=0.2,0.1`."""
    values = {}
    for word in words:
        name, _, text = word.partition("=")
        try:
            values[name] = np.squeeze([float(entry) for entry in text.strip("[]").split(",")])
        except ValueError:
            raise ValueError(f"{word!r} must be NAME=NUMBER, or NAME=A,B for a vector") from None
    return values


def choose_estimator(model: jl.Model, grid: Grid) -> tuple[str, str]:
    """Return the estimator that suits, and why."""
    if model.family.vanishes and np.isnan(grid.values).any():
        return "debiased_whittle", "the density all but vanishes, and cells are missing"
    if model.family.vanishes:
        return "weighted_least_squares", "the density all but vanishes at some frequencies"
    return "fit", "the likelihood is the most precise"


def take_grid(options: argparse.Namespace) -> Grid:
    """Read the file, and keep the slice that was asked for."""
    names = ("axes", "layout", "missing", "decimal", "encoding", "sheet")
    grid = jl.read_grid(
        options.file, options.value, **{name: getattr(options, name) for name in names}
    )
    for name, index in take_values(options.slice).items():
        axis = choose_name(name, list(grid.axes), "axis")
        if index.ndim or index not in range(grid.shape[axis]) or grid.ndim == 1:
            raise ValueError(
                f"--slice {name} takes one index below {grid.shape[axis]}, and needs two axes"
            )
        rest = {
            part: getattr(grid, part)[:axis] + getattr(grid, part)[axis + 1 :]
            for part in ("axes", "coordinates", "spacing")
        }
        grid = dataclasses.replace(grid, values=grid.values.take(int(index), axis), **rest)
    return grid
