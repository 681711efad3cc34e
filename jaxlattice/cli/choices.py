"""From the words on a command line to a model, an estimator and a field."""

import argparse
import ast
import inspect
import operator
import re
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxlattice as jl
from jaxlattice.labels.grid import Grid, relative_spacing, time_axes

ESTIMATORS = (
    *("fit", "vecchia", "whittle", "modified_whittle", "debiased_whittle"),
    *("weighted_least_squares", "yule_walker", "maximum_likelihood"),
)


class Choice(NamedTuple):
    """A model or an estimator as a command line would name it, and what to tell the user of it."""

    name: str
    remark: str = ""


def model_file(text: str | None) -> tuple[Path, str] | None:
    """Return the file and the name in `file.py:name`, or None for any other text."""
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


class _NoDimension(ValueError):
    """A model needs `ndim`, and its place in the expression does not give it."""


def _build(node: ast.expr, ndim: int | None) -> jl.Model:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult):
        combine = operator.add if isinstance(node.op, ast.Add) else operator.mul
        return combine(*_build_two(node.left, node.right, ndim, lambda found: found))
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if isinstance(call.func, ast.Attribute) and call.func.attr == "fix":
        return _build(call.func.value, ndim).fix(**_literals(call, "fix")[1])
    name = re.sub(r"^((jl|jaxlattice)\.)?models\.", "", ast.unparse(call.func))
    known = jl.models.__all__
    if name not in known:
        raise ValueError(f"unknown model {name!r}; use file.py:name, or one of {', '.join(known)}")
    if name == "separable":
        return _separable(call, ndim)
    factory, (arguments, keywords) = getattr(jl.models, name), _literals(call, name)
    if "ndim" in inspect.signature(factory).parameters and not arguments and "ndim" not in keywords:
        if ndim is None:
            raise _NoDimension(f"give {name} its number of axes, as in {name}(1)")
        keywords["ndim"] = ndim
    return factory(*arguments, **keywords)


def _build_two(
    first: ast.expr, second: ast.expr, ndim: int | None, other: Callable[[int], int | None]
) -> tuple[jl.Model, jl.Model]:
    """Build two models. The dimension of either gives that of the `other`."""
    try:
        one = _build(first, ndim)
    except _NoDimension:
        two = _build(second, ndim)
        return _build(first, other(two.ndim)), two
    return one, _build(second, other(one.ndim))


def _separable(call: ast.Call, ndim: int | None) -> jl.Model:
    parts = dict(zip(("first", "second"), call.args, strict=False))
    parts |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if parts.keys() != {"first", "second"} or len(call.args) + len(call.keywords) != 2:
        raise ValueError("separable takes two models, as in separable(arma(ar=[1]), exponential)")
    rest = lambda found: None if ndim is None else max(ndim - found, 1)
    each = 1 if ndim == 2 else None
    return jl.models.separable(*_build_two(parts["first"], parts["second"], each, rest))


def _literals(call: ast.Call, name: str) -> tuple[list[object], dict[str, Any]]:
    try:
        keywords = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
        return list(map(ast.literal_eval, call.args)), keywords
    except ValueError:
        raise ValueError(f"the arguments of {name} must be numbers, lists or quoted text") from None


def take_values(words: list[str]) -> dict[str, np.ndarray]:
    """Return the numbers in words such as `rho=0.2,0.1`."""
    values = {}
    for word in words:
        name, _, text = word.partition("=")
        try:
            values[name] = np.squeeze([float(entry) for entry in text.strip("[]").split(",")])
        except ValueError:
            raise ValueError(f"{word!r} must be NAME=NUMBER, or NAME=A,B for a vector") from None
    return values


def choose_estimator(model: jl.Model, grid: Grid, has_random: bool = False) -> Choice:
    """Return the estimator that suits, and why."""
    if has_random:
        return Choice("fit", "random effects need the likelihood")
    if model.family.vanishes and np.isnan(grid.values).any():
        return Choice("debiased_whittle", "the density all but vanishes, and cells are missing")
    if model.family.vanishes:
        return Choice("weighted_least_squares", "the density all but vanishes at some frequencies")
    return Choice("fit", "the likelihood is the most precise")


def default_model(grid: Grid, options: argparse.Namespace) -> Choice:
    """Return the model to use if none is named, and what to say of it."""
    fixed = take_values(options.fix)
    if options.model is not None or "length" in fixed:
        return Choice("exponential")
    has_factor = options.factor or getattr(options, "random", None)
    if has_factor and grid.ndim == 2 and not grid.crs and not grid.metadata.transform:
        return Choice("separable_ar", "Taking the field for a trial, since it has a factor.")
    sides = relative_spacing(grid)
    oblong = "The cells are oblong, so `length` is in sides of a square cell of the same area."
    remark = oblong if sides else ""
    in_space = lambda axes: f"exponential(spacing={sides[axes]})" if sides else "exponential"
    times = time_axes(grid)
    # A step in time is no distance, so it gets a correlation of its own.
    if grid.ndim > 2 and times == [0]:
        return Choice(f"separable(separable_ar(1), {in_space(slice(1, None))})", remark)
    if grid.ndim > 2 and times == [grid.ndim - 1]:
        return Choice(f"separable({in_space(slice(-1))}, separable_ar(1))", remark)
    return Choice(in_space(slice(None)), remark)
