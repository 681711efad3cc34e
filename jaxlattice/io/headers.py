"""Telling a table's header from its titles and its body."""

import collections
import re

from jaxlattice.io.cells import is_missing, is_number
from jaxlattice.io.rows import Row
from jaxlattice.labels.axes import axis_rank


def split_head(rows: list[Row]) -> tuple[list[str] | None, list[Row], int]:
    """Return the header if there is one, the rows of data, and their usual width."""
    has_number = lambda row: any(map(is_number, row.cells))
    widths = collections.Counter(len(row.cells) for row in rows[:1000] if has_number(row))
    if not widths:
        raise ValueError("there is no table of numbers in it")
    width = widths.most_common(1)[0][0]
    start = _body_start(rows, width)
    header, (first, *rest) = _choose_header(rows[:start], width), rows[start:]
    if header is None and len(first.cells) == width - 1:
        first = Row(first.line, ["", *first.cells])
    return header, [first, *rest], width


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
