"""From a table in a file to grids: in long form, or as a matrix."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxlattice.io.blocks import as_categories
from jaxlattice.io.selection import Selection, in_memory, read_selected
from jaxlattice.io.slices import choose_slices
from jaxlattice.io.tables import Piece, RowFilter, Table, require_numbers
from jaxlattice.io.values import apply_missing, is_number
from jaxlattice.labels.axes import SCATTERED, Axis, axis_rank, find_axis
from jaxlattice.labels.grid import Coordinate, Grid, UnknownNameError
from jaxlattice.labels.labelled import Labelled, from_grid, place, with_axes
from jaxlattice.labels.long_form import choose_columns, is_numbered, pivot

LAYOUTS = ("long", "matrix", "plain")


class Request(NamedTuple):
    """A field to read: by name, or with None the only one. A factor may be text."""

    name: str | None
    is_factor: bool = False


class _Selected(NamedTuple):
    """The lines that `select=` asks for.

    `scalar_coords` has the columns that then hold one value, and `rest` has the entries of
    `select=` that name no column.
    """

    table: Table
    scalar_coords: dict[str, Coordinate]
    rest: Selection


def table_grids(
    read: Callable[[RowFilter | None], Table],
    requests: Sequence[Request],
    axes: Sequence[str] | None,
    layout: str | None,
    select: Selection,
    lenient: bool,
) -> list[Grid]:
    """Return grids from a table, whose layout is found if it is not given."""
    layout_given = layout is not None
    named = bool(axes or any(request.name for request in requests))
    layout = layout or ("long" if named else None)
    if named and layout != "long":
        message = "value= and axes= name columns of a table in long form, not of a matrix"
        raise UnknownNameError(message, requests[0].name or requests[-1].name)
    table, scalar_coords, rest = _selected_lines(read, select, axes, layout)
    if (layout := layout or _find_layout(table)) != "long":
        matrix = _from_matrix(table, labelled=layout == "matrix", layout_given=layout_given)
        return [place(read_selected(in_memory(matrix), rest, lenient) if rest else matrix).grid]
    if rest and not lenient and table.header and table.width > 1:
        # No column has this name, and `find` says which there are.
        table.find(next(iter(rest)))
    grids = _from_long_form(table, requests, axes, layout_given, scalar_coords)
    if rest:
        grids = [place(read_selected(in_memory(from_grid(g)), rest, lenient)).grid for g in grids]
    return grids


def _selected_lines(
    read: Callable[[RowFilter | None], Table],
    select: Selection,
    axes: Sequence[str] | None,
    layout: str | None,
) -> _Selected:
    """Read the lines that are asked for, in two passes that never hold the whole table.

    The first keeps one line for each value of the selecting columns, to choose among those values.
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
        codes = [as_categories(piece.columns[k]).codes for k in columns_of(table).values()]
        firsts = [np.unique(column, return_index=True)[1] for column in codes]
        return piece.take(np.unique(np.concatenate(firsts))) if firsts else piece

    table = read(distinct_lines if select else None)
    axis_names = axes or [name for name in table.header or () if axis_rank(name) is not None]
    scalar_coords, wanted = {}, {}
    for name, column in columns_of(table).items():
        header, labels = table.name(column), table.labels(column)
        present = labels == labels
        distinct = np.unique(labels[present])
        # An index counts an axis's cells. Any other column is asked for a value.
        by_value = bool(axis_names) and header.casefold() not in map(str.casefold, axis_names)
        index = choose_slices(
            header, Coordinate((header,), distinct), len(distinct), select[name], by_value
        )
        if isinstance(index, int):
            scalar_coords[header] = Coordinate((), distinct[index : index + 1].reshape(()))
        parts = (as_categories(piece.columns[column]).entries() for piece in table.pieces)
        spelled = [entry for part in parts for entry in part]
        chosen = present.copy()
        chosen[present] = np.isin(labels[present], distinct[index])
        wanted[name] = {entry for entry, keep in zip(spelled, chosen, strict=True) if keep}

    def wanted_lines(table: Table, piece: Piece) -> Piece:
        keep = np.ones(len(piece.lines), bool)
        for name, column in columns_of(table).items():
            codes, entries = as_categories(piece.columns[column])
            keep &= np.array([entry in wanted[name] for entry in entries], bool)[codes]
        return piece.take(np.flatnonzero(keep))

    rest = {name: choice for name, choice in select.items() if name not in wanted}
    return _Selected(read(wanted_lines) if wanted else table, scalar_coords, rest)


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
    return bool(one_way and axis.size <= 1.25 * len(axis.cells))


def _from_matrix(table: Table, labelled: bool, layout_given: bool) -> Labelled:
    """Return a matrix. If it may be `labelled`, its top row and first column may be coordinates."""
    top, corner = table.top, table.top[0]
    on_top = lambda cells: table.parse(cells, lambda _: table.line(0), "labels")
    at_side = lambda first_row: _labels_or_none(lambda: table.numbers(0, first_row))
    has_top = has_side = False
    if labelled:
        across = _labels_or_none(lambda: on_top(top[1:]))
        if table.header is None:
            no_corner = not is_number(corner)
            has_top = _is_sequence(across) and (layout_given or len(top) > 3 or no_corner)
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
    return with_axes(values, [("row", rows), ("col", columns)], "value")


def _from_long_form(
    table: Table,
    requests: Sequence[Request],
    names: Sequence[str] | None,
    layout_given: bool,
    scalar_coords: dict[str, Coordinate],
) -> list[Grid]:
    others = [table.find(str(request.name)) for request in requests[1:]]
    fixed = list(map(table.find, scalar_coords))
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
        name, keep_all = table.name(column), names is not None
        grid = pivot(table, chosen, values, name, keep_all=keep_all, sparse=layout_given).grid
        metadata = grid.metadata._replace(coords={**grid.metadata.coords, **scalar_coords})
        grids.append(dataclasses.replace(grid, metadata=metadata))
    return grids
