"""Telling a table's header from its body."""

import collections
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlattice.io.cells import decimal_mark, is_missing, is_number, parse_column
from jaxlattice.io.coordinates import axis_rank
from jaxlattice.io.rows import Row


class Table:
    """Rows of one width, without titles, notes and empty margins. `header` may be None."""

    def __init__(
        self, rows: list[Row], delimiter: str, decimal: str | None, missing: Sequence[Any] | None
    ) -> None:
        self.delimiter, self.decimal, self.missing = delimiter, decimal, missing
        has_number = lambda row: any(map(is_number, row.cells))
        widths = collections.Counter(len(row.cells) for row in rows[:1000] if has_number(row))
        if not widths:
            raise ValueError("there is no table of numbers in it")
        width = widths.most_common(1)[0][0]
        start = _body_start(rows, width)
        self.header = _choose_header(rows[:start], width)
        body = rows[start:]
        # A note under the table is a row with one cell of text.
        while not any(body[-1].cells[1:]) and (
            not any(body[-1].cells) or (width > 1 and not is_number(body[-1].cells[0]))
        ):
            if width == 1 and body[-1].cells:
                break
            body.pop()
        is_blank = lambda row: not any(row.cells) and (width > 1 or not row.cells)
        self.blank_lines = [
            row.line for row in body if is_blank(row) and (width == 1 or len(row.cells) > 1)
        ]
        body = [row for row in body if not is_blank(row)]
        if self.header is None and len(body[0].cells) == width - 1:
            body[0].cells.insert(0, "")
        for line, cells in body:
            if len(cells) < width or any(cells[width:]):
                raise ValueError(
                    f"line {line} has {len(cells)} cells, and the other lines have {width}"
                )
        self.lines = [row.line for row in body]
        self.columns = list(zip(*(row.cells[:width] for row in body), strict=True))
        for end in 0, -1:
            while not any(self.columns[end]) and not (self.header and self.header[end]):
                self.columns.pop(end)
                self.header = self.header and (self.header[1:] if end == 0 else self.header[:-1])

    def name(self, column: int) -> str:
        return (
            self.header[column] if self.header and self.header[column] else f"column {column + 1}"
        )

    def is_numeric(self, column: int) -> bool:
        cells = [cell for cell in self.columns[column][:1000] if not is_missing(cell)]
        return sum(map(is_number, cells)) > len(cells) / 2

    def numbers(self, column: int, first_row: int = 0) -> np.ndarray:
        return self.parse(
            self.columns[column][first_row:], self.lines[first_row:], self.name(column)
        )

    def parse(self, cells: Sequence[str], lines: Sequence[int], name: str) -> np.ndarray:
        if self.decimal is None:
            numeric = filter(self.is_numeric, range(len(self.columns)))
            every = (
                pair for k in numeric for pair in zip(self.lines, self.columns[k], strict=True)
            )
            self.decimal = decimal_mark(every, self.delimiter)
        return parse_column(cells, lines, name, self.decimal, self.missing)

    def require_no_blank_rows(self) -> None:
        """Without coordinates, an empty row may be missing cells or nothing."""
        if self.blank_lines:
            raise ValueError(
                f"line {self.blank_lines[0]} is empty, and with no coordinates it may mean missing "
                "values or nothing; write NA there, or delete the line"
            )


def _body_start(rows: list[Row], width: int) -> int:
    """Return the first row of data. A title may hold a number, but not fill the table with them."""

    def is_data(cells: list[str]) -> bool:
        numbers, absent = sum(map(is_number, cells)), sum(map(is_missing, cells))
        fits = len(cells) >= width - 1 and (
            numbers + absent >= len(cells) - 1 or 2 * numbers >= len(cells)
        )
        return (
            fits
            and numbers > 0
            and (numbers > 1 or len(cells) - absent <= 2 >= width or numbers + absent == len(cells))
        )

    if width == 1:
        return _series_start(rows)
    first = next((i for i, row in enumerate(rows) if is_data(row.cells)), len(rows))
    # Once there is a header, whatever has a number is data, so that a slip in it is reported.
    full = (
        i
        for i, row in enumerate(rows[:first])
        if sum(map(bool, row.cells)) >= max(width - 1, 2) and not any(map(is_number, row.cells))
    )
    after = max(full, default=first)
    start = next(
        (i for i in range(after, len(rows)) if i == first or any(map(is_number, rows[i].cells))),
        None,
    )
    if start is None:
        raise ValueError("there is no table of numbers in it")
    return start


def _series_start(rows: list[Row]) -> int:
    """Return the row after a single column's name. Text that is no name is a slip in the data."""
    first = next(i for i, row in enumerate(rows) if len(row.cells) == 1 and is_number(row.cells[0]))
    texts = [i for i in range(first) if not all(map(is_missing, rows[i].cells))]
    while len(texts) > 1 and re.search(
        r"^#|^[-+]?inf|(^|\W)\d", rows[texts[-1]].cells[0], re.IGNORECASE
    ):
        texts.pop()
    return next(i for i in range(texts[-1] + 1 if texts else 0, first + 1) if rows[i].cells)


def _choose_header(rows: list[Row], width: int) -> list[str] | None:
    """Return the row above the data that names its columns best, not a title or a row of units."""
    candidates = []
    for _, cells in rows:
        while len(cells) > width and not cells[-1]:
            cells = cells[:-1]
        filled = sum(map(bool, cells))
        if len(cells) in (width, width - 1) and filled and (filled > 1 or len(cells) <= 2):
            units = sum(bool(re.fullmatch(r"[(\[].*[)\]]", cell)) for cell in cells)
            known = sum(axis_rank(cell) is not None for cell in cells)
            # R leaves out the name of its column of row names.
            candidates.append(((known, filled - units), [""] * (width - len(cells)) + cells))
    return max(reversed(candidates), key=lambda pair: pair[0])[1] if candidates else None
