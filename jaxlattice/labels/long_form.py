"""From a table with a line for each cell to a grid, whether it is a file or a DataFrame."""

import abc
import contextlib
import itertools
import math
import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxlattice.labels.axes import (
    ACROSS,
    DOWN,
    HEIGHT,
    SCATTERED,
    TIME,
    Axis,
    UnevenError,
    axis_rank,
    find_axis,
)
from jaxlattice.labels.dates import is_dates
from jaxlattice.labels.grid import MAX_CELLS, Coordinate, Metadata, choose_name
from jaxlattice.labels.labelled import Placed, assemble, place, with_axes
from jaxlattice.labels.sources import index_labels
from jaxlattice.numerics.arrays import pandas_values
from jaxlattice.numerics.text import format_shape

if TYPE_CHECKING:
    import pandas as pd

_ROW_NUMBERS = ("", "id", "index", "unnamed: 0", "no", "no.", "plot")


class Columns(abc.ABC):
    """A table's columns. `header` has their names, or is None."""

    header: list[str] | None
    width: int
    height: int
    # What the user does to name the coordinates, and the values.
    naming_axes = "name all coordinates with axes=, or take one field with select="
    naming_values = "name the values with value="

    def __init__(self) -> None:
        self._axes: dict[int, Axis | ValueError] = {}

    @abc.abstractmethod
    def is_numeric(self, column: int) -> bool:
        """Return whether a column has numbers or dates."""

    @abc.abstractmethod
    def numbers(self, column: int) -> np.ndarray:
        """Return a column as numbers or dates, or raise `ValueError`."""

    @abc.abstractmethod
    def line(self, row: int) -> str:
        """Return the words by which the user finds a row."""

    def name(self, column: int) -> str:
        named = self.header and self.header[column]
        return self.header[column] if self.header and named else f"column {column + 1}"

    def find(self, name: str) -> int:
        return choose_name(name, [self.name(column) for column in range(self.width)], "column")

    def axis(self, column: int) -> Axis:
        """Return the axis that a column's values lie on, or raise `ValueError`."""
        if column not in self._axes:
            try:
                points, name = self.numbers(column), self.name(column)
                if points.dtype.kind != "O" and (absent := np.isnan(points)).any():
                    line = self.line(int(absent.argmax()))
                    raise ValueError(f"{line}: the coordinate {name!r} is missing")
                self._axes[column] = find_axis(name, points)
            except ValueError as error:
                uneven = isinstance(error, UnevenError)
                self._axes[column] = ValueError(f"{error}; {SCATTERED}") if uneven else error
        if isinstance(found := self._axes[column], ValueError):
            raise found
        return found

    def axis_or_none(self, column: int) -> Axis | None:
        with contextlib.suppress(ValueError):
            return self.axis(column)
        return None

    def is_dense(self, column: int) -> bool:
        """Return whether a column's values fill half of their lattice or more."""
        axis = self.axis_or_none(column)
        return axis is not None and axis.size <= 2 * min(self.height, count_cells([axis]))

    def is_row_number(self, column: int) -> bool:
        """Return whether a column only counts the lines, as the index of pandas and R does."""
        return bool(
            self.header and self.width > 1 and self.header[column].casefold() in _ROW_NUMBERS
        )


def count_cells(axes: Sequence[Axis]) -> int:
    """Return the number of cells that some line has."""
    shape = tuple(axis.size for axis in axes)
    if math.prod(shape) > MAX_CELLS:
        return np.unique([axis.cells for axis in axes], axis=1).shape[1]
    taken = np.zeros(shape, bool)
    taken[tuple(axis.cells for axis in axes)] = True
    return int(np.count_nonzero(taken))


def is_numbered(names: Sequence[str]) -> bool:
    """Return whether names are one word with a number, such as V1 and V2, or the alphabet."""
    stems = {re.sub(r"\d+", "0", name.casefold()) for name in names}
    letters = "".join(names).casefold()
    alphabet = len(letters) > 2 and letters in "abcdefghijklmnopqrstuvwxyz"[: len(names)]
    return len(names) > 1 and (len(stems) == 1 or alphabet)


def choose_columns(
    table: Columns, value: str | None, names: Sequence[str] | None, taken: Collection[int] = ()
) -> tuple[list[int], int]:
    """Return the columns of the coordinates and that of the values. Those `taken` are neither."""
    target = None if value is None else table.find(value)
    free = [k for k in range(table.width) if k != target and k not in taken]
    if names is not None:
        chosen = [table.find(name) for name in names]
        if len({*chosen, target}) <= len(chosen):
            raise ValueError("axes= and value= name a column twice")
    else:
        chosen = _coordinate_columns(table, free, target is not None, taken)
    if target is not None:
        return chosen, target
    rest = [k for k in free if k not in chosen and _is_data(table, k)]
    # A year beside the dates only repeats them, and is not the value.
    rest = [k for k in rest if axis_rank(table.name(k)) != TIME or not table.is_dense(k)] or rest
    # Nor is the number of a raster's only band.
    rest = [k for k in rest if table.name(k) != "band" or np.ptp(table.numbers(k))] or rest
    if len(rest) != 1:
        found, used = (", ".join(map(table.name, columns)) or "none" for columns in (rest, chosen))
        raise ValueError(
            f"there are {len(rest)} columns of numbers ({found}) beside the coordinates "
            f"({used}); {table.naming_values}"
        )
    return chosen, rest[0]


def _is_data(table: Columns, column: int) -> bool:
    return table.is_numeric(column) and not table.is_row_number(column)


def _coordinate_columns(
    table: Columns, free: list[int], value_named: bool, taken: Collection[int]
) -> list[int]:
    rank = lambda k: axis_rank(table.name(k))
    data, known = [k for k in free if _is_data(table, k)], [k for k in free if rank(k) is not None]
    last_is_value = data and (table.name(data[-1]).casefold() == "y" or rank(data[-1]) == HEIGHT)
    if not value_named and set(data) <= set(known) and last_is_value:
        # In x, y, z the last is the value.
        known.remove(data[-1])
    # Rows and columns of a trial may be factors as well.
    known += [k for k in taken if rank(k) in (TIME, DOWN, ACROSS)]
    if known:
        return sorted(_fewest_coordinates(table, known), key=lambda k: (rank(k), k))
    lattices = [k for k in (data if value_named else data[:-1]) if table.is_dense(k)]
    repeating = [k for k in lattices if count_cells([table.axis(k)]) < table.height]
    if lattices:
        return repeating if len(repeating) > 1 else lattices[:1]
    if any(not table.is_row_number(k) for k in free if value_named or k not in data[-1:]):
        # A mistake in a coordinate must not turn a field into a series.
        raise ValueError(
            f"no columns of {', '.join(map(table.name, range(table.width)))} are coordinates on a "
            "lattice; name them with axes=, or pass axes=[] for a series in the order of the "
            f"lines, and note that {SCATTERED}"
        )
    return []


def _fewest_coordinates(table: Columns, known: list[int]) -> list[int]:
    """Of the columns with a coordinate's name, return those that make the smallest lattice.

    They have to tell nearly all the lines apart, so that a stray duplicate is reported, not given
    an axis. The two axes of a map are never left out.
    """
    having = lambda *ranks: [k for k in known if axis_rank(table.name(k)) in ranks]
    pairs = list(itertools.product(having(DOWN), having(ACROSS)))
    optional = having(TIME, HEIGHT) if pairs else known
    sets = [
        [*base, *more]
        for base in [list(pair) for pair in pairs] or [[]]
        for count in range(len(optional) + 1)
        for more in itertools.combinations(optional, count)
        if base or more
    ]
    if len(sets) == 1:
        return sets[0]
    size = lambda columns: math.prod(table.axis(k).size for k in columns)
    other_names = lambda columns: sum(
        table.name(k).casefold() not in ("row", "col", "column") for k in columns
    )
    usable = [columns for columns in sets if all(map(table.axis_or_none, columns))]
    for columns in sorted(usable, key=lambda columns: (size(columns), other_names(columns))):
        # Where a column is no axis, a sparse lattice suggests that it was meant to be one.
        if len(usable) < len(sets) and size(columns) > 2 * table.height and not pairs:
            break
        if min(size(columns), count_cells([table.axis(k) for k in columns])) >= 0.9 * table.height:
            return columns
    return [*pairs[0], *optional] if pairs else known


def pivot(
    table: Columns,
    chosen: Sequence[int],
    values: np.ndarray,
    name: str,
    index: "pd.Index | None" = None,
    *,
    keep_all: bool = False,
    sparse: bool = False,
) -> Placed:
    """Return the grid whose axes are the `chosen` columns, for a table with this `index`.

    A constant column is no axis, unless `keep_all`. Points that fill under 1% of their lattice are
    refused as scattered, unless it is known to be `sparse`.
    """
    lines = range(len(values)) if index is None else index
    if not chosen:
        placed = place(with_axes(values, [("index", None)], name))
        return Placed(placed.grid, placed.cells, lines)
    axes = [table.axis(column) for column in chosen]
    if not keep_all:
        axes = [axis for axis in axes if axis.size > 1] or axes
    shape = tuple(axis.size for axis in axes)
    in_order = math.prod(shape) == table.height and all(
        (axis.cells.reshape(shape) == places).all()
        for axis, places in zip(axes, np.indices(shape, np.int32, sparse=True), strict=True)
    )
    if not in_order and count_cells(axes) < table.height:
        raise ValueError(_describe_duplicate(table, axes))
    if not sparse and math.prod(shape) > max(100 * len(values), 1000):
        raise ValueError(
            f"its {len(values):,} points fill under 1% of a lattice of {format_shape(shape)}; "
            f"{SCATTERED}, and if they do lie on that lattice read them with layout='long'"
        )
    coords = {axis.name: Coordinate((axis.name,), np.empty(0)) for axis in axes}
    cells = tuple(axis.cells for axis in axes)
    places, values = (None, values.reshape(shape)) if in_order else (cells, values)
    return Placed(assemble(axes, places, values, name, Metadata(coords=coords)), cells, lines)


def _describe_duplicate(table: Columns, axes: list[Axis]) -> str:
    index = np.array([axis.cells for axis in axes])
    order = np.lexsort(index)
    same = np.flatnonzero((np.diff(index[:, order]) == 0).all(0))
    pair = same[order[same + 1].argmin()]
    return (
        f"{table.line(order[pair + 1])} is a duplicate of the cell on {table.line(order[pair])}, "
        f"by {', '.join(axis.name for axis in axes)}; {table.naming_axes}, "
        f"and note that {SCATTERED}"
    )


class _FrameColumns(Columns):
    naming_axes = naming_values = "pass frame.set_index([the coordinates])[the values]"

    def __init__(self, frame: "pd.DataFrame") -> None:
        super().__init__()
        self.frame, self.header = frame, list(map(str, frame.columns))
        self.height, self.width = frame.shape

    def is_numeric(self, column: int) -> bool:
        with contextlib.suppress(ValueError):
            return self.numbers(column, 100) is not None
        return False

    def numbers(self, column: int, stop: int | None = None) -> np.ndarray:
        import pandas as pd

        labels = index_labels(pd.Index(self.frame.iloc[:stop, column]))
        if labels.dtype.kind not in "iufMm" and not is_dates(labels):
            raise ValueError(f"{self.name(column)!r} holds neither numbers nor dates")
        return labels

    def line(self, row: int) -> str:
        return f"row {row}"


def pivot_frame(frame: "pd.DataFrame") -> Placed | None:
    """Return the grid of a DataFrame in long form, or None if it is a matrix."""
    table = _FrameColumns(frame)
    names = _coordinates_of(table)
    if names is None:
        return None
    try:
        chosen, target = choose_columns(table, None, names or None)
        values = pandas_values(frame.iloc[:, target])
        return pivot(table, chosen, values, table.name(target), frame.index)
    except ValueError as error:
        raise ValueError(
            f"the DataFrame has a line for each cell, and {error}. If it is a matrix, pass "
            "frame.to_numpy()"
        ) from None


def _coordinates_of(table: _FrameColumns) -> list[str] | None:
    """Return None for a matrix, and else the coordinates if their names do not give them away."""
    assert table.header is not None
    if table.width < 2 or table.height < 2:
        return None
    identifies = lambda columns: count_cells([table.axis(k) for k in columns]) == table.height
    if not is_numbered(table.header):
        ranks = [axis_rank(name) for name in table.header]
        known = [k for k, rank in enumerate(ranks) if rank is not None]
        dated = is_dates(index_labels(table.frame.index[:1]))
        compass = {"south", "west"} & set(map(str.casefold, table.header))
        if DOWN in ranks and ACROSS in ranks and table.width > 2 and not dated and not compass:
            return []
        if any(table.is_dense(k) and (identifies([k]) or ranks[k] == TIME) for k in known):
            return []
    dense = [k for k in range(min(table.width, 8)) if table.height >= 20 and table.is_dense(k)]
    repeating = [k for k in dense if 1 < table.axis(k).size <= table.height / 2]
    for count in range(2, min(table.width, 5)):
        for columns in itertools.combinations(repeating, count):
            if math.prod(table.axis(k).size for k in columns) <= 2 * table.height and identifies(
                columns
            ):
                return [table.name(k) for k in columns]
    return None


def pivot_series(series: "pd.Series") -> Placed:
    """Return the grid of a Series whose index has a level for each axis."""
    table = _FrameColumns(series.index.to_frame(index=False, allow_duplicates=True))
    table.naming_axes = "give the index a level for each coordinate"
    name = "value" if series.name is None else str(series.name)
    return pivot(
        table, range(table.width), pandas_values(series), name, series.index, keep_all=True
    )
