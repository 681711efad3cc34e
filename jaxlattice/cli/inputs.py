"""From the words on a command line to a field and its trend."""

import argparse
import contextlib
import dataclasses
import errno
import functools
import importlib.util
import operator
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from jaxlattice.cli.choices import take_model
from jaxlattice.cli.repeats import uses
from jaxlattice.filling.holes import choose_gaps
from jaxlattice.io.layouts import Request
from jaxlattice.io.reader import ReadOptions, is_table, read_grids, scene_bands
from jaxlattice.io.selection import Chunking
from jaxlattice.io.writer import STREAMED, SUFFIXES
from jaxlattice.labels.alignment import take_labels
from jaxlattice.labels.axis_terms import axis_term, may_be_axis_term
from jaxlattice.labels.dates import DATE
from jaxlattice.labels.grid import Grid, UnknownNameError, own_labels, require_size
from jaxlattice.lattice.aliases import RandomLike, TrendLike
from jaxlattice.lattice.boxes import Box
from jaxlattice.numerics.chunks import MOST_LOADED, each_block, is_chunked
from jaxlattice.tiles.holes import TiledMasks
from jaxlattice.tiles.intake import dask_runner
from jaxlattice.trends.covariates import Factor
from jaxlattice.trends.design import monomials, polynomial_terms

_TILED_ESTIMATORS = (None, "fit", "vecchia", "modified_whittle")


class Inputs(NamedTuple):
    """The field that a command works on, with its `trend=` and its `random=`."""

    grid: Grid
    trend: TrendLike
    random: RandomLike | None = None


class Term(NamedTuple):
    """A `--covariate`, `--factor` or `--random`. With no `file` it is in the field's own."""

    file: Path | None
    request: Request


def take_terms(options: argparse.Namespace) -> list[Term]:
    """Return all the terms, fixed and random."""
    return _fixed_terms(options) + [term for parts in _random_terms(options) for term in parts]


def _fixed_terms(options: argparse.Namespace) -> list[Term]:
    covariates = [take_term(word, False) for word in options.covariate]
    return covariates + [take_term(word, True) for word in options.factor]


def _random_terms(options: argparse.Namespace) -> list[list[Term]]:
    """Return the terms that each random factor combines, such as two for `rep:block`."""
    found = []
    for word in getattr(options, "random", ()):
        term = take_term(word, True)
        found.append([term] if term.file else [take_term(part, True) for part in word.split(":")])
    return found


def take_term(word: str, is_factor: bool) -> Term:
    """Return the term of a word, which is NAME, FILE or FILE:NAME."""
    before, _, after = word.rpartition(":")
    is_file = lambda text: bool(Path(text).suffix) and Path(text).exists()
    if is_file(word):
        return Term(Path(word), Request(None, is_factor))
    if is_file(before):
        return Term(Path(before), Request(after, is_factor))
    if Path(word).suffix.lower() in SUFFIXES:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), word)
    return Term(None, Request(word, is_factor))


def where_term(options: argparse.Namespace) -> Term | None:
    """Return the mask that `--where` names, if it names one."""
    word = getattr(options, "where", None)
    return None if word in (None, "inner") else take_term(word, is_factor=True)


def take_where(options: argparse.Namespace, grid: Grid) -> np.ndarray | None:
    """Return the gaps that both `--where` and `--max-gap` allow, or None for all."""
    where = options.where
    if term := where_term(options):
        flags = _read_matching(
            grid, term.file or options.file, term.request, _read_options(options)
        )
        where = dataclasses.replace(flags, values=each_block(_is_set, flags.values, bool))
    if options.max_gap is not None and options.max_gap < 1:
        raise ValueError(f"--max-gap counts cells, and must be at least 1, not {options.max_gap}")
    labels = take_labels(grid, lazy=True)
    masks = TiledMasks(dask_runner()) if is_chunked(grid) else None
    chosen = [
        choose_gaps(grid, w, labels, masks) for w in (where, options.max_gap) if w is not None
    ]
    return functools.reduce(operator.and_, chosen) if chosen else None


def _is_set(flags: np.ndarray) -> np.ndarray:
    """Return where a mask has a number but zero, or the word True."""
    if flags.dtype.kind in "biuf":
        return np.nan_to_num(np.ma.filled(flags, 0)) != 0
    words = np.strings.lower(flags.astype(str))
    if others := sorted({*np.unique(words).tolist()} - {"true", "false", "nan"}):
        raise ValueError(f"--where takes numbers, or True and False, not {others[0]!r}")
    return words == "true"


def take_selection(words: list[str]) -> dict[str, object]:
    """Return `select=` for words such as `time=6`, `time=1999-07` and `lat=33.5:35.0`."""
    select: dict[str, object] = {}
    for word in words:
        name, _, text = word.partition("=")
        if not text or name in select:
            raise ValueError(
                f"--slice takes AXIS=INDEX, AXIS=COORDINATE or AXIS=FROM:TO, "
                f"once for each axis, not {word!r}"
            )
        separator = ".." if ".." in text else ":"
        # The colons in a time of day make no range.
        ends = [text] if ":" in text and DATE.fullmatch(text) else text.split(separator)
        if len(ends) > 3:
            raise ValueError(f"--slice {word}: between times of day, write the range as FROM..TO")
        select[name] = slice(*map(_literal, ends)) if len(ends) > 1 else _literal(text)
    return select


def _literal(text: str) -> int | float | str | None:
    for kind in int, float:
        with contextlib.suppress(ValueError):
            return kind(text)
    return text or None


def _read_options(options: argparse.Namespace) -> ReadOptions:
    return ReadOptions(
        select=take_selection(options.slice),
        axes=options.axes,
        layout=options.layout,
        missing=options.missing,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
        business_days=options.business_days,
    )


def _choose_chunking(options: argparse.Namespace) -> Chunking | None:
    """A large file is read in chunks if Dask is there, and with a scheduler any file is."""
    if options.scheduler:
        return Chunking("auto")
    return Chunking("auto", MOST_LOADED) if importlib.util.find_spec("dask") else None


def _needs_memory(options: argparse.Namespace, ndim: int) -> str | None:
    """Return what was asked for that needs the whole field in memory, if anything."""
    if options.plot and options.command != "spectrum":
        return "--plot"
    if options.command == "spectrum":
        return None if options.method == "ar" else f"--method {options.method}"
    if options.command == "fill" and options.output.suffix.lower() not in STREAMED:
        return f"a {options.output.suffix} file"
    if options.estimator not in _TILED_ESTIMATORS:
        return f"--estimator {options.estimator}"
    if options.model and not options.estimator and take_model(options.model, ndim).family.vanishes:
        return "a density that all but vanishes"
    return None


def values_to_fill(options: argparse.Namespace) -> list[str | None]:
    """Return each `--value`, or without one all the bands of a scene that serve nothing else."""
    if options.value is not None:
        return uses(options.value)
    terms = filter(None, [*take_terms(options), where_term(options)])
    others = [str(term.request.name) for term in terms if term.file is None]
    bands = scene_bands(options.file, others)
    return [*bands] if len(bands) > 1 else [None]


def take_field(options: argparse.Namespace, beside: Sequence[str | None] = ()) -> Inputs:
    """Read the slice that was asked for, and return it with its terms.

    `beside` names a table's other values, which are then not taken for axes.
    """
    reading, terms = _read_options(options), list(dict.fromkeys(take_terms(options)))
    own = [term.request for term in terms if term.file is None]
    grid, found = _read_own(options, reading, own, beside)

    def read(term: Term, taken: Collection[str]) -> tuple[str, Grid]:
        file, request = term
        other = found[request] if file is None else _read_matching(grid, file, request, reading)
        name = other.name if file is None or request.name else file.stem
        return f"{file.stem}:{name}" if file and name in (*taken, grid.name) else name, other

    fixed, random = _fixed_terms(options), {}
    if fixed and options.trend == "none":
        raise ValueError(
            "--trend none does not go with --covariate or --factor, which have a constant"
        )
    trend = _polynomial(options.trend, grid) if terms else {}
    for term in fixed:
        name, other = read(term, trend)
        if name in trend:
            raise ValueError(f"{name!r} is a term of the trend twice")
        trend[name] = Factor(other) if term.request.is_factor else other
    for parts in _random_terms(options):
        names, grids = zip(*(read(term, ()) for term in parts), strict=True)
        if (name := ":".join(names)) in random:
            raise ValueError(f"{name!r} is a random factor twice")
        random[name] = grids
    return Inputs(grid, trend or options.trend, random or None)


def _read_own(
    options: argparse.Namespace,
    reading: ReadOptions,
    requests: list[Request],
    beside: Sequence[str | None],
) -> tuple[Grid, dict[Request, Grid]]:
    """Read the field and the terms in its file. A term that the file lacks comes from an axis."""
    value, stored = Request(uses(options.value)[0]), list(requests)
    others = list(map(Request, beside if beside and is_table(options.file) else ()))
    lacking: dict[Request, UnknownNameError] = {}
    read = lambda how: read_grids(options.file, [value, *stored, *others], how)
    while True:
        try:
            grid, *grids = read(reading._replace(chunking=_choose_chunking(options)))
            break
        except ValueError as error:
            name = error.name if isinstance(error, UnknownNameError) else None
            absent = [request for request in stored if request.name == name != value.name]
            if not absent:
                # A misspelt term may be why the others are now misread.
                misspelt = [e for r, e in lacking.items() if not may_be_axis_term(str(r.name))]
                raise (misspelt[0] if misspelt else error) from None
            lacking[absent[0]] = cast(UnknownNameError, error)
            stored.remove(absent[0])
    if is_chunked(grid) and (reason := _needs_memory(options, grid.ndim)):
        require_size(grid.shape, f" for {reason}, which needs it all in memory; try --slice")
        grid, *grids = read(reading)
    found = dict(zip(stored, grids, strict=False))
    for request, unknown in lacking.items():
        if (term := axis_term(grid, str(request.name))) is None:
            raise unknown
        found[request] = term
    return grid, found


def _polynomial(kind: str, grid: Grid) -> dict[str, Any]:
    if not is_chunked(grid):
        return dict(polynomial_terms(kind, grid.shape))
    indices = map(dask_runner().chunked, np.broadcast_arrays(*Box.of(grid.shape).indices()))
    return monomials(kind, grid.shape, indices)


def _read_matching(grid: Grid, file: Path, request: Request, reading: ReadOptions) -> Grid:
    """Read the part of another file that is at the field's coordinates, not at its indices."""
    select = dict(reading.select)
    for name in select:
        for known, place in grid.metadata.coords.items():
            if known.casefold() == name.casefold() and not place.dims:
                is_number = place.values.dtype.kind in "iuf"
                select[name] = float(place.values) if is_number else place.values[()]
        for axis, known in enumerate(grid.axes):
            if known.casefold() == name.casefold() and own_labels(grid, axis) is not None:
                low, high = np.sort(grid.coordinates[axis][[0, -1]])
                if isinstance(low, float):
                    low, high = low - grid.spacing[axis] / 4, high + grid.spacing[axis] / 4
                select[name] = slice(low, high)
    chunking = Chunking("auto") if is_chunked(grid) else None
    options = ReadOptions(select, missing=reading.missing, lenient=True, chunking=chunking)
    if is_table(file):
        options = options._replace(decimal=reading.decimal, encoding=reading.encoding)
    return read_grids(file, [request], options)[0]
