"""From a table in a file to grids: in long form, or as a matrix."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlattice.io.blocks import as_texts
from jaxlattice.io.cells import is_number
from jaxlattice.io.missing import apply_missing
from jaxlattice.io.selection import choose, in_memory, read_selected
from jaxlattice.io.tables import Piece, Sieve, Table, require_numbers
from jaxlattice.labels.axes import SCATTERED, Axis, axis_rank, find_axis
from jaxlattice.labels.grid import Coordinate, Grid
from jaxlattice.labels.labelled import Labelled, from_grid, place, simply_labelled
from jaxlattice.labels.long_form import choose_columns, is_numbered, pivot

LAYOUTS = ("long", "matrix", "plain")


class Request(NamedTuple):
    """A field to read: by name, or with None the only one. A factor may be text."""

    name: str | None
    is_factor: bool = False


def table_grids(
    read: Callable[[Sieve | None], Table],
    requests: Sequence[Request],
    axes: Sequence[str] | None,
    layout: str | None,
    select: Mapping[str, Any],
    lenient: bool,
) -> list[Grid]:
    """Return grids from a table, whose layout is found if it is not given."""
    stated, named = layout is not None, bool(axes or any(request.name for request in requests))
    layout = layout or ("long" if named else None)
    if named and layout != "long":
        raise ValueError("value= and axes= name columns of a table in long form, not of a matrix")
    table, places, rest = _selected_lines(read, select, axes, layout)
    if (layout := layout or _find_layout(table)) != "long":
        matrix = _matrix(table, labelled=layout == "matrix", stated=stated)
        return [place(read_selected(in_memory(matrix), rest, lenient) if rest else matrix).grid]
    if rest and not lenient and table.header and table.width > 1:
        table.find(next(iter(rest)))
    grids = _long(table, requests, axes, stated, places)
    if rest:
        grids = [place(read_selected(in_memory(from_grid(g)), rest, lenient)).grid for g in grids]
    return grids


def _selected_lines(
    read: Callable[[Sieve | None], Table],
    select: Mapping[str, Any],
    axes: Sequence[str] | None,
    layout: str | None,
) -> tuple[Table, dict[str, Coordinate], dict[str, Any]]:
    """Return the lines that are asked for, the columns that then hold one value, and what is left.

    A first pass keeps one line for each value of the selecting columns, so neither holds the rest.
    """

    def columns_of(table: Table) -> dict[str, int]:
        if not table.header or (layout or _layout_by_header(table.header)) != "long":
            return {}
        return {
            name: table.find(name)
            for name in select
            if name.casefold() in map(str.casefold, table.header)
        }

    def distinct_lines(table: Table, piece: Piece) -> Piece:
        codes = [as_texts(piece.columns[k]).codes for k in columns_of(table).values()]
        firsts = [np.unique(column, return_index=True)[1] for column in codes]
        return piece.take(np.unique(np.concatenate(firsts))) if firsts else piece

    table = read(distinct_lines if select else None)
    names = (
        [*map(str.casefold, axes)]
        if axes
        else [n for n in table.header or () if axis_rank(n) is not None]
    )
    places, wanted = {}, {}
    for name, column in columns_of(table).items():
        own, labels = table.name(column), table.labels(column)
        present = labels == labels
        distinct = np.unique(labels[present])
        # An index counts an axis's cells. Any other column is asked for a value.
        by_value = bool(names) and own.casefold() not in map(str.casefold, names)
        index = choose(own, Coordinate((own,), distinct), len(distinct), select[name], by_value)
        if isinstance(index, int):
            places[own] = Coordinate((), distinct[index : index + 1].reshape(()))
        spelled = [
            e
            for p in table.pieces
            for t in [as_texts(p.columns[column])]
            for e in t.distinct[t.codes]
        ]
        chosen = present.copy()
        chosen[present] = np.isin(labels[present], distinct[index])
        wanted[name] = {entry for entry, keep in zip(spelled, chosen, strict=True) if keep}

    def wanted_lines(table: Table, piece: Piece) -> Piece:
        keep = np.ones(len(piece.lines), bool)
        for name, column in columns_of(table).items():
            codes, entries = as_texts(piece.columns[column])
            keep &= np.array([entry in wanted[name] for entry in entries], bool)[codes]
        return piece.take(np.flatnonzero(keep))

    rest = {name: choice for name, choice in select.items() if name not in wanted}
    return read(wanted_lines) if wanted else table, places, rest


def _layout_by_header(header: list[str]) -> str:
    return "matrix" if is_numbered(header[1:]) or is_numbered(header) else "long"


def _find_layout(table: Table) -> str:
    width, height = table.width, table.height
    if table.header:
        return _layout_by_header(table.header)
    if width == 1:
        return "long"
    if width > 5 or height < 2 * width or not is_number(table.top[0]):
        return "matrix"
    if all(map(table.is_dense, range(width - 1))):
        return "long"
    if width <= 3 and height > 10 * width:
        raise ValueError(
            f"its {width} columns have no header and are not coordinates on a lattice; if they are "
            f"a matrix pass layout='plain', and note that {SCATTERED}"
        )
    return "matrix"


def _labels_or_none(read: Callable[[], np.ndarray]) -> Axis | None:
    try:
        return find_axis("labels", read())
    except ValueError:
        return None


def _is_sequence(axis: Axis | None) -> bool:
    """Return whether labels run one way with few absent, as data would not by chance."""
    if axis is None or len(axis.cells) < 2:
        return False
    one_way = abs(np.sign(np.diff(axis.cells)).sum()) == len(axis.cells) - 1
    return one_way and axis.size <= 1.25 * len(axis.cells)


def _matrix(table: Table, labelled: bool, stated: bool) -> Labelled:
    top, corner = table.top, table.top[0]
    on_top = lambda cells: table.parse(cells, lambda _: table.line(0), "labels")
    at_side = lambda first_row: _labels_or_none(lambda: table.numbers(0, first_row))
    has_top = has_side = False
    if labelled:
        across = _labels_or_none(lambda: on_top(top[1:]))
        if table.header is None:
            no_corner = not is_number(corner)
            has_top = _is_sequence(across) and (stated or len(top) > 3 or no_corner)
            has_top |= no_corner and table.height > 3 and _is_sequence(at_side(1))
        down = at_side(has_top)
        if table.header:
            has_side = not is_numbered(table.header) or not table.header[0]
        elif has_top:
            # The corner may be one more label of the top row.
            whole = _labels_or_none(lambda: on_top(top))
            continues = across and whole and _is_sequence(whole) and whole.size == across.size + 1
            has_side = not is_number(corner) or (_is_sequence(down) and not continues)
        else:
            has_side = not table.is_numeric(0) or (_is_sequence(down) and table.height > 3)
    first = int(has_top)
    rows = table.numbers(0, first) if has_side and table.is_numeric(0) else None
    if rows is None:
        table.require_no_blank_rows()
    columns = on_top(top[has_side:]) if has_top else None
    values = table.matrix(has_side, first)
    values = apply_missing(values, table.missing, lambda row: table.line(row + first))
    return simply_labelled(values, [("row", rows), ("col", columns)], "value")


def _long(
    table: Table,
    requests: Sequence[Request],
    names: Sequence[str] | None,
    stated: bool,
    places: dict[str, Coordinate],
) -> list[Grid]:
    others = [table.find(str(request.name)) for request in requests[1:]]
    fixed = list(map(table.find, places))
    chosen, target = choose_columns(table, requests[0].name, names, {*others, *fixed})
    if target in others:
        raise ValueError(f"{table.name(target)!r} is both the value and a term of the trend")
    if chosen and set(chosen) <= set(fixed):
        raise ValueError("select= leaves one cell, which is no field; keep an axis or a range")
    chosen = [column for column in chosen if column not in fixed]
    if not chosen:
        table.require_no_blank_rows()
    grids = []
    for column, request in zip([target, *others], requests, strict=True):
        values = (
            table.levels(column) if request.is_factor else require_numbers(table.numbers(column))
        )
        if values.dtype.kind == "M":
            values = np.where(np.isnat(values), "", np.datetime_as_string(values, "auto"))
        elif values.dtype != object:
            values = apply_missing(values.astype(float, copy=False), table.missing, table.line)
        options = {"keep_all": names is not None, "sparse": stated}
        grid = pivot(table, chosen, values, table.name(column), None, **options).grid
        metadata = grid.metadata._replace(coords={**grid.metadata.coords, **places})
        grids.append(dataclasses.replace(grid, metadata=metadata))
    return grids
