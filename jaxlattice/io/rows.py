"""From a text file or a workbook to rows of cells."""

import collections
import csv
import datetime
import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from jaxlattice.io.cells import is_missing, is_number
from jaxlattice.labels.grid import require_size
from jaxlattice.numerics.extras import require

_DECLARED = r'(?i)"?sep=(.)"?[;,]*\n'


class Row(NamedTuple):
    line: int
    cells: list[str]


def find_delimiter(text: str, decimal: str | None) -> str:
    """Return the delimiter that best makes a table of numbers of a file's first lines."""
    if declared := re.match(_DECLARED, text):
        return declared[1]
    sample = "\n".join(text.split("\n", 300)[:300])
    # A newline as the delimiter leaves one column.
    delimiters = [d for d in ("\t", ";", "|", ",", " ", "\n") if d != decimal]
    scores = {delimiter: _score(sample, delimiter) for delimiter in delimiters}
    best = max(delimiters, key=lambda d: round(scores[d], 1))
    if best == "," and scores["\n"] >= 0.9:
        # Every line is one number with a decimal comma, or two without.
        line, first = next(row for row in split_rows(sample, ",") if any(row.cells))
        if decimal is None and all(map(is_number, first)):
            raise ValueError(
                f"line {line}: {','.join(first)!r} may be one number or two; say which with "
                "decimal=',' or decimal='.'"
            )
        names = [
            row.cells
            for row in split_rows(sample, ",")
            if any(row.cells) and not any(map(is_number, row.cells))
        ]
        best = "\n" if decimal is None and all(len(cells) == 1 for cells in names) else best
    return best


def split_rows(text: str, delimiter: str, first_line: int = 1) -> list[Row]:
    """Return the rows without comments."""
    if first_line == 1 and (declared := re.match(_DECLARED, text)):
        text, first_line = text[declared.end() :], 2
    text = re.sub(r"(?m)^ +$", "", text)
    if delimiter == " ":
        text = "\n".join(line.strip().replace("\t", " ") for line in text.split("\n"))
    reader = csv.reader(
        io.StringIO(text),
        delimiter="\x1f" if delimiter == "\n" else delimiter,
        skipinitialspace=True,
    )
    try:
        rows = [
            Row(first_line - 1 + reader.line_num, [cell.strip() for cell in cells])
            for cells in reader
        ]
    except csv.Error as error:
        line = first_line - 1 + reader.line_num
        raise ValueError(f"line {line}: {error}; is a quote left open?") from None
    return [
        row
        for row in rows
        if not (row.cells and re.match(r"#(?![A-Z/]+[!?0]*$|DIV/0!|[nN]/?[aA]$)", row.cells[0]))
    ]


def _score(sample: str, delimiter: str) -> float:
    """Return the share of rows that have the usual width and some number."""
    try:
        rows = [row.cells for row in split_rows(sample, delimiter) if any(row.cells)]
    except ValueError:
        return 0
    widths = collections.Counter(len(cells) for cells in rows if any(map(is_number, cells)))
    if not widths or (widths.most_common(1)[0][0] == 1) != (delimiter == "\n"):
        return 0
    width = widths.most_common(1)[0][0]
    glued = lambda cell: re.fullmatch(r"[-\d.,]+([ \t;|]+[-\d.,]+)+", cell) and not is_number(cell)
    tidy = lambda cells: (
        any(is_number(c) or is_missing(c) for c in cells) and not any(map(glued, cells))
    )
    data = [cells for cells in rows if any(re.search(r"\d", cell) for cell in cells)]
    return sum(len(cells) == width and tidy(cells) for cells in data) / len(data)


def workbook_rows(path: Path, sheet: str | None) -> list[Row]:
    """Return the rows of the named sheet, or of the only one that has numbers."""
    openpyxl = require("openpyxl", "io", "reading a workbook")
    with path.open("rb") as file, warnings.catch_warnings():
        # It warns of styles and extensions that it drops.
        warnings.simplefilter("ignore", UserWarning)
        books = [
            openpyxl.load_workbook(file, read_only=True, data_only=saved) for saved in (True, False)
        ]
        names = [page.title for page in books[0].worksheets]
        if sheet is not None and sheet not in names:
            raise ValueError(f"there is no sheet {sheet!r}; the sheets are {', '.join(names)}")
        pages = {
            name: _sheet_rows(*(book[name] for book in books))
            for name in ([sheet] if sheet else names)
        }
    filled = [
        name
        for name, rows in pages.items()
        if sum(any(map(is_number, row.cells)) for row in rows) > 1
    ]
    if len(filled) > 1:
        raise ValueError(f"several sheets hold numbers ({', '.join(filled)}); name one with sheet=")
    return pages[filled[0]] if filled else []


def _sheet_rows(saved: Any, formulas: Any) -> list[Row]:
    def text(value: Any, formula: Any) -> str:
        if value is None:
            # A formula that was never computed is text among numbers, not a missing value.
            return "" if formula is None or '""' in str(formula) else str(formula)
        return value.isoformat() if isinstance(value, datetime.date) else str(value).strip()

    rows, width = [], 0
    for page in saved, formulas:
        page.reset_dimensions()
    for line, pair in enumerate(zip(saved.values, formulas.values, strict=True), 1):
        rows.append(Row(line, [text(*cell) for cell in zip(*pair, strict=True)]))
        width = max(width, len(rows[-1].cells))
        require_size((line, width))
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
