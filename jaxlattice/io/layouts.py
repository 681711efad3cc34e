"""From a table to a grid: in long form, or as a matrix."""

import math
import re
from collections.abc import Sequence

import numpy as np

from jaxlattice.io.cells import apply_missing, is_number
from jaxlattice.io.coordinates import SCATTERED, Axis, assemble, axis_rank, find_axis, labelled_grid
from jaxlattice.io.grid import Grid, choose_name
from jaxlattice.io.tables import Table
from jaxlattice.lattice.options import format_shape

LAYOUTS = ("long", "matrix", "plain")


def table_grid(
    table: Table, value: str | None, axes: Sequence[str] | None, layout: str | None
) -> Grid:
    """Return the grid in a table, whose layout is found if it is not given."""
    stated = layout is not None
    layout = layout or ("long" if value or axes else _find_layout(table))
    if layout == "long":
        return _long(table, value, axes, stated)
    if value or axes:
        raise ValueError("value= and axes= name columns of a table in long form, not of a matrix")
    return _matrix(table, labelled=layout == "matrix", stated=stated)


def _axis_or_none(table: Table, column: int, first_row: int = 0) -> Axis | None:
    try:
        return find_axis(table.name(column), table.numbers(column, first_row))
    except ValueError:
        return None


def _is_sequence(axis: Axis | None) -> bool:
    """Return whether labels run one way with few absent, as data would not by chance."""
    if axis is None or len(axis.cells) < 2:
        return False
    return abs(np.sign(np.diff(axis.cells)).sum()) == len(
        axis.cells
    ) - 1 and axis.size <= 1.25 * len(axis.cells)


def _numbered(names: Sequence[str]) -> bool:
    """Return whether names are one word with a number, such as V1 and V2, or the alphabet."""
    stems = {re.sub(r"\d+", "0", name.casefold()) for name in names}
    letters = "".join(names).casefold()
    return len(names) > 1 and (
        len(stems) == 1
        or (len(letters) > 2 and letters in "abcdefghijklmnopqrstuvwxyz"[: len(names)])
    )


def _find_layout(table: Table) -> str:
    width, height = len(table.columns), len(table.lines)
    if table.header:
        return "matrix" if _numbered(table.header[1:]) or _numbered(table.header) else "long"
    if width == 1:
        return "long"
    if width > 5 or height < 2 * width or not is_number(table.columns[0][0]):
        return "matrix"
    axes = [_axis_or_none(table, column) for column in range(width - 1)]
    if all(axis and axis.size <= 2 * len(set(axis.cells)) for axis in axes):
        return "long"
    if width <= 3 and height > 10 * width:
        raise ValueError(
            f"its {width} columns have no header and are not coordinates on a lattice; if they are "
            f"a matrix pass layout='plain', and note that {SCATTERED}"
        )
    return "matrix"


def _matrix(table: Table, labelled: bool, stated: bool) -> Grid:
    corner, top = table.columns[0][0], [column[0] for column in table.columns]
    has_top = has_side = False
    if labelled:
        try:
            across = find_axis(
                "column", table.parse(top[1:], table.lines[:1] * len(top[1:]), "labels")
            )
        except ValueError:
            across = None
        if table.header is None:
            no_corner = not is_number(corner)
            has_top = _is_sequence(across) and (stated or len(top) > 3 or no_corner)
            has_top |= (
                no_corner and len(table.lines) > 3 and _is_sequence(_axis_or_none(table, 0, 1))
            )
        down = _axis_or_none(table, 0, has_top)
        if table.header:
            has_side = not _numbered(table.header) or not table.header[0]
        elif has_top:
            has_side = not is_number(corner) or (
                _is_sequence(down) and not _continues(corner, across, table)
            )
        else:
            has_side = not table.is_numeric(0) or (_is_sequence(down) and len(table.lines) > 3)
    first = int(has_top)
    rows = table.numbers(0, first) if has_side and table.is_numeric(0) else None
    if rows is None:
        table.require_no_blank_rows()
    columns = (
        table.parse(top[has_side:], table.lines[:1] * len(top[has_side:]), "labels")
        if has_top
        else None
    )
    values = np.column_stack([table.numbers(k, first) for k in range(has_side, len(top))])
    values = apply_missing(_require_numbers(values), table.missing, table.lines[first:])
    return labelled_grid(values, [("row", rows), ("col", columns)], "value")


def _continues(corner: str, across: Axis | None, table: Table) -> bool:
    """Return whether the corner is one more label of the top row."""
    if across is None:
        return False
    number, labels = table.parse([corner], table.lines[:1], "labels")[0], across.labels()
    return bool(np.isclose(abs(number - labels[across.cells[0]]), across.spacing))


def _require_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        raise ValueError("the values are dates; name a column of numbers with value=")
    return values


def _long(table: Table, value: str | None, names: Sequence[str] | None, stated: bool) -> Grid:
    every = [table.name(column) for column in range(len(table.columns))]
    target = None if value is None else choose_name(value, every, "column")
    if names is not None:
        chosen = [choose_name(name, every, "column") for name in names]
        if len({*chosen, target}) <= len(chosen):
            raise ValueError("axes= and value= name a column twice")
    else:
        chosen = _coordinate_columns(table, every, target)
    if target is None:
        rest = [
            k
            for k in range(len(every))
            if k not in chosen and table.is_numeric(k) and not _is_row_number(table, k)
        ]
        if len(rest) != 1:
            found, used = (", ".join(every[k] for k in ks) or "none" for ks in (rest, chosen))
            raise ValueError(
                f"there are {len(rest)} columns of numbers ({found}) beside the coordinates "
                f"({used}); name the values with value="
            )
        target = rest[0]
    values = apply_missing(_require_numbers(table.numbers(target)), table.missing, table.lines)
    if not chosen:
        table.require_no_blank_rows()
        return labelled_grid(values, [("index", None)], every[target])
    axes = [_coordinate(table, column) for column in chosen]
    if names is None:
        axes = [axis for axis in axes if axis.size > 1] or axes
    _require_distinct(axes, table.lines)
    cells = math.prod(axis.size for axis in axes)
    if not stated and cells > max(100 * len(values), 1000):
        sides = format_shape(tuple(axis.size for axis in axes))
        raise ValueError(
            f"its {len(values):,} points fill under 1% of a lattice of {sides}; {SCATTERED}, and "
            "if they do lie on that lattice pass layout='long'"
        )
    return assemble(axes, tuple(axis.cells for axis in axes), values, every[target])


def _is_row_number(table: Table, column: int) -> bool:
    """Return whether a column only counts the lines, as the index that pandas and R write does."""
    if not table.header or len(table.header) == 1:
        return False
    return table.header[column].casefold() in ("", "id", "index", "unnamed: 0", "no", "no.", "plot")


def _coordinate_columns(table: Table, every: list[str], target: int | None) -> list[int]:
    others = [k for k in range(len(every)) if k != target]
    data = [k for k in others if table.is_numeric(k) and not _is_row_number(table, k)]
    known = [k for k in others if axis_rank(every[k]) is not None]
    if (
        target is None
        and data
        and set(data) <= set(known)
        and (every[data[-1]].casefold() == "y" or axis_rank(every[data[-1]]) == 1)
    ):
        # In x, y, z the last is the value.
        known.remove(data[-1])
    if known:
        plain = [k for k in known if every[k].casefold() in ("row", "col", "column")]
        chosen = plain if len(plain) == 2 and not _repeats(table, plain) else known
        return sorted(chosen, key=lambda k: axis_rank(every[k]) or 0)
    candidates = data if target is not None else data[:-1]
    lattices = [
        k
        for k in candidates
        if (axis := _axis_or_none(table, k)) and axis.size <= 2 * len(set(axis.cells))
    ]
    repeating = [k for k in lattices if _repeats(table, [k])]
    if len(repeating) > 1 or lattices:
        return repeating if len(repeating) > 1 else lattices[:1]
    if any(
        not _is_row_number(table, k) for k in others if k not in data[-1:] or target is not None
    ):
        # A slip in a coordinate must not turn a field into a series.
        raise ValueError(
            f"no columns of {', '.join(every)} are coordinates on a lattice; name them with axes=, "
            f"or pass axes=[] for a series in the order of the lines, and note that {SCATTERED}"
        )
    return []


def _repeats(table: Table, columns: list[int]) -> bool:
    return len(set(zip(*(table.columns[k] for k in columns), strict=True))) < len(table.lines)


def _coordinate(table: Table, column: int) -> Axis:
    points = table.numbers(column)
    if np.isnan(points).any():
        line = table.lines[np.isnan(points).argmax()]
        raise ValueError(f"line {line}: the coordinate {table.name(column)!r} is missing")
    return find_axis(table.name(column), points)


def _require_distinct(axes: list[Axis], lines: list[int]) -> None:
    index = np.array([axis.cells for axis in axes])
    order = np.lexsort(index)
    same = np.flatnonzero((np.diff(index[:, order]) == 0).all(0))
    if same.size:
        pair = same[order[same + 1].argmin()]
        raise ValueError(
            f"line {lines[order[pair + 1]]} is a duplicate of the cell on line "
            f"{lines[order[pair]]}, by {', '.join(axis.name for axis in axes)}; name all "
            f"coordinates with axes=, and note that {SCATTERED}"
        )
