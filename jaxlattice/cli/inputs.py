"""From the words on a command line to a field and its trend."""

import argparse
import contextlib
import errno
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxlattice.io.layouts import Request
from jaxlattice.io.reader import Reading, is_table, read_grids
from jaxlattice.io.writer import SUFFIXES
from jaxlattice.lattice.covariates import Factor
from jaxlattice.lattice.dates import DATE
from jaxlattice.lattice.grid import Grid, own_labels
from jaxlattice.lattice.trends import polynomial_terms


class Term(NamedTuple):
    """A `--covariate` or a `--factor`. With no `file` it is in the field's own."""

    file: Path | None
    request: Request


def take_terms(options: argparse.Namespace) -> list[Term]:
    """Return the terms, each of which is NAME, FILE or FILE:NAME."""
    terms = []
    for is_factor, words in (False, options.covariate), (True, options.factor):
        for word in words:
            before, _, after = word.rpartition(":")
            is_file = lambda text: bool(Path(text).suffix) and Path(text).exists()
            file, name = (
                (word, None)
                if is_file(word)
                else (before, after)
                if is_file(before)
                else (None, word)
            )
            if not file and Path(word).suffix.lower() in SUFFIXES:
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), word)
            terms.append(Term(Path(file) if file else None, Request(name, is_factor)))
    return terms


def take_selection(words: list[str]) -> dict[str, Any]:
    """Return `select=` for words such as `time=6`, `time=1999-07` and `lat=33.5:35.0`."""
    select = {}
    for word in words:
        name, _, text = word.partition("=")
        if not text or name in select:
            raise ValueError(
                f"--slice takes AXIS=INDEX, AXIS=COORDINATE or AXIS=FROM:TO, "
                f"once for each axis, not {word!r}"
            )
        ends = (
            [text]
            if DATE.fullmatch(text) and text.count(":")
            else text.split(".." if ".." in text else ":")
        )
        if len(ends) > 3:
            raise ValueError(f"--slice {word}: between times of day, write the range as FROM..TO")
        select[name] = slice(*map(_literal, ends)) if len(ends) > 1 else _literal(text)
    return select


def _literal(text: str) -> int | float | str | None:
    for kind in int, float:
        with contextlib.suppress(ValueError):
            return kind(text)
    return text or None


def take_field(options: argparse.Namespace) -> tuple[Grid, Any]:
    """Read the slice that was asked for, and return it with its `trend=`."""
    given = (
        getattr(options, name)
        for name in ("axes", "layout", "missing", "decimal", "encoding", "sheet")
    )
    reading, terms = Reading(take_selection(options.slice), *given), take_terms(options)
    own = [term.request for term in terms if term.file is None]
    grid, *others = read_grids(options.file, [Request(options.value), *own], reading)
    if not terms:
        return grid, options.trend
    if options.trend == "none":
        raise ValueError(
            "--trend none does not go with --covariate or --factor, which have a constant"
        )
    trend: dict[str, Any] = dict(polynomial_terms(options.trend, grid.shape))
    for file, request in terms:
        other = others.pop(0) if file is None else _read_beside(grid, file, request, reading)
        name = other.name if file is None or request.name else file.stem
        name = f"{file.stem}:{name}" if file and name in (*trend, grid.name) else name
        if name in trend:
            raise ValueError(f"{name!r} is a term of the trend twice")
        trend[name] = Factor(other) if request.is_factor else other
    return grid, trend


def _read_beside(grid: Grid, file: Path, request: Request, reading: Reading) -> Grid:
    """Read the part of another file that is at the field's coordinates, not at its indices."""
    select = dict(reading.select)
    for name in select:
        for own, place in grid.metadata.coords.items():
            if own.casefold() == name.casefold() and not place.dims:
                select[name] = (
                    float(place.values) if place.values.dtype.kind in "iuf" else place.values[()]
                )
        for axis, own in enumerate(grid.axes):
            if own.casefold() == name.casefold() and own_labels(grid, axis) is not None:
                low, high = np.sort(grid.coordinates[axis][[0, -1]])
                reach = grid.spacing[axis] / 4
                select[name] = (
                    slice(low - reach, high + reach) if isinstance(low, float) else slice(low, high)
                )
    spelling = {"decimal": reading.decimal, "encoding": reading.encoding} if is_table(file) else {}
    return read_grids(
        file, [request], Reading(select, missing=reading.missing, lenient=True, **spelling)
    )[0]
