"""The rows of a text file or a workbook, and finding the delimiter and the header among them.

Titles and notes make these rows ragged. pandas would pad the short ones and lose the numbers of
their lines, so the `csv` module splits them.
"""

import collections
import csv
import datetime
import io
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxlattice.io.values import is_missing, is_number
from jaxlattice.labels.axes import axis_rank
from jaxlattice.labels.grid import require_size
from jaxlattice.numerics.extras import require

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

# The delimiter of a file with one column.
ONE_COLUMN = "\x1f"
# Excel's first line, such as sep=;
_DECLARED_DELIMITER = re.compile(r'(?i)"?sep=(.)"?[;,]*\n')
# A spreadsheet's errors, such as #DIV/0!, are no comments.
_COMMENT = re.compile(r"#(?![A-Z/]+[!?0]*$|DIV/0!|[nN]/?[aA]$)")
_SEVERAL_NUMBERS = re.compile(r"[-\d.,]+([ \t;|]+[-\d.,]+)+")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Head(NamedTuple):
    """The names of a table's columns if it has any, its first rows of data, and their width."""

    header: list[str] | None
    body: list[Row]
    width: int


def _has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def split_rows(text: str, delimiter: str, first_line: int = 1) -> list[Row]:
    """Return the rows without comments."""
    if first_line == 1 and (declared := _DECLARED_DELIMITER.match(text)):
        text, first_line = text[declared.end() :], 2
    text = re.sub(r"(?m)^ +$", "", text)
    if delimiter == " ":
        text = "\n".join(line.strip().replace("\t", " ") for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = lambda: first_line - 1 + reader.line_num
    try:
        rows = [Row(line(), [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {line()}: {error}; is a quote left open?") from None
    return [row for row in rows if not (row.cells and _COMMENT.match(row.cells[0]))]


def find_delimiter(text: str, decimal: str | None) -> str:
    """Return the delimiter that best makes a table of numbers of a file's first lines."""
    if declared := _DECLARED_DELIMITER.match(text):
        return declared[1]
    sample = "\n".join(text.split("\n", 300)[:300])
    delimiters = [d for d in ("\t", ";", "|", ",", " ", ONE_COLUMN) if d != decimal]
    shares = {delimiter: _regular_share(sample, delimiter) for delimiter in delimiters}
    best = max(delimiters, key=lambda delimiter: round(shares[delimiter], 1))
    if best != "," or shares[ONE_COLUMN] < 0.9 or decimal is not None:
        return best
    # Every line is one number with a decimal comma, or two without. Only a header can tell.
    rows = [row for row in split_rows(sample, ",") if any(row.cells)]
    if all(map(is_number, rows[0].cells)):
        raise ValueError(
            f"line {rows[0].line}: {','.join(rows[0].cells)!r} may be one number or two; say "
            "which with decimal=',' or decimal='.'"
        )
    has_two_names = any(len(row.cells) > 1 for row in rows if not _has_number(row.cells))
    return "," if has_two_names else ONE_COLUMN


def _regular_share(sample: str, delimiter: str) -> float:
    """Return the share of the rows with digits that this delimiter splits into a table's rows."""
    try:
        rows = [row.cells for row in split_rows(sample, delimiter)]
    except ValueError:
        return 0
    width = _usual_width(rows)
    if width is None or (width == 1) != (delimiter == ONE_COLUMN):
        return 0

    def is_regular(cells: list[str]) -> bool:
        has_value = any(is_number(cell) or is_missing(cell) for cell in cells)
        is_unsplit = any(_SEVERAL_NUMBERS.fullmatch(cell) and not is_number(cell) for cell in cells)
        return len(cells) == width and has_value and not is_unsplit

    data = [cells for cells in rows if any(re.search(r"\d", cell) for cell in cells)]
    return sum(map(is_regular, data)) / len(data)


def _usual_width(rows: list[list[str]]) -> int | None:
    """Return the commonest length of the rows that have a number, if there are any."""
    widths = collections.Counter(len(cells) for cells in rows if _has_number(cells))
    return widths.most_common(1)[0][0] if widths else None


def workbook_rows(path: Path, sheet: str | None) -> list[Row]:
    """Return the rows of the named sheet, or of the only one that has numbers."""
    openpyxl = require("openpyxl", "io", "reading a workbook")
    with path.open("rb") as file, warnings.catch_warnings():
        # It warns of styles and extensions that it drops.
        warnings.simplefilter("ignore", UserWarning)
        results = openpyxl.load_workbook(file, read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(file, read_only=True, data_only=False)
        names = [worksheet.title for worksheet in results.worksheets]
        if sheet is not None and sheet not in names:
            raise ValueError(f"there is no sheet {sheet!r}; the sheets are {', '.join(names)}")
        wanted = [sheet] if sheet else names
        sheets = {name: _sheet_rows(results[name], formulas[name]) for name in wanted}
    filled = [name for name in wanted if sum(_has_number(row.cells) for row in sheets[name]) > 1]
    if len(filled) > 1:
        raise ValueError(f"several sheets hold numbers ({', '.join(filled)}); name one with sheet=")
    return sheets[filled[0]] if filled else []


def _sheet_rows(results: "Worksheet", formulas: "Worksheet") -> list[Row]:
    def text(value: object, formula: object) -> str:
        if value is None:
            # A formula that was never computed is text among numbers, not a missing value.
            return "" if formula is None or '""' in str(formula) else str(formula)
        return value.isoformat() if isinstance(value, datetime.date) else str(value).strip()

    rows, width = [], 0
    results.reset_dimensions()
    formulas.reset_dimensions()
    for line, pair in enumerate(zip(results.values, formulas.values, strict=True), 1):
        rows.append(Row(line, [text(*cell) for cell in zip(*pair, strict=True)]))
        width = max(width, len(rows[-1].cells))
        require_size((line, width))
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def split_head(rows: list[Row]) -> Head:
    """Tell a table's header from its titles and its body."""
    width = _usual_width([row.cells for row in rows[:1000]])
    if width is None:
        raise ValueError("there is no table of numbers in it")
    start = _series_start(rows) if width == 1 else _body_start(rows, width)
    header = _choose_header(rows[:start], width)
    first, *rest = rows[start:]
    if header is None and len(first.cells) == width - 1:
        # The labels above a matrix may leave out its corner.
        first = Row(first.line, ["", *first.cells])
    return Head(header, [first, *rest], width)


def _body_start(rows: list[Row], width: int) -> int:
    """Return the first row of data. A title may hold a number, but not fill the table with them."""

    def is_data(cells: list[str]) -> bool:
        numbers = sum(map(is_number, cells))
        absent = sum(map(is_missing, cells))
        words = len(cells) - numbers - absent
        if len(cells) < width - 1 or not numbers or (words > 1 and 2 * numbers < len(cells)):
            return False
        return numbers > 1 or words == 0 or (words == 1 and width <= 2)

    def could_be_header(cells: list[str]) -> bool:
        return sum(map(bool, cells)) >= max(width - 1, 2) and not _has_number(cells)

    first = next((i for i, row in enumerate(rows) if is_data(row.cells)), len(rows))
    # Once there is a header, whatever has a number is data, so that a mistake in it is reported.
    header = max((i for i in range(first) if could_be_header(rows[i].cells)), default=first)
    for i in range(header, len(rows)):
        if _has_number(rows[i].cells):
            return i
    raise ValueError("there is no table of numbers in it")


def _series_start(rows: list[Row]) -> int:
    """Return the row after a single column's name. Text that is no name is a faulty value."""
    first = next(i for i, row in enumerate(rows) if len(row.cells) == 1 and is_number(row.cells[0]))
    texts = [i for i in range(first) if not all(map(is_missing, rows[i].cells))]
    while len(texts) > 1 and re.search(r"(?i)^#|^[-+]?inf|(^|\W)\d", rows[texts[-1]].cells[0]):
        texts.pop()
    after_name = texts[-1] + 1 if texts else 0
    return next(i for i in range(after_name, first + 1) if rows[i].cells)


def _choose_header(rows: list[Row], width: int) -> list[str] | None:
    """Return the row above the data that names its columns best, not a title or a row of units."""
    candidates = []
    for _, cells in rows:
        while len(cells) > width and not cells[-1]:
            cells = cells[:-1]
        filled = sum(map(bool, cells))
        if len(cells) in (width, width - 1) and filled and (filled > 1 or len(cells) <= 2):
            # R leaves out the name of its column of row names.
            candidates.append([""] * (width - len(cells)) + cells)

    def merit(cells: list[str]) -> tuple[int, int]:
        coordinates = sum(axis_rank(cell) is not None for cell in cells)
        units = sum(bool(re.fullmatch(r"[(\[].*[)\]]", cell)) for cell in cells)
        return coordinates, sum(map(bool, cells)) - units

    return max(reversed(candidates), key=merit, default=None)
