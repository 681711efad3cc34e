"""From the text of a table's cells to numbers."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxlattice.labels.axes import TIME, axis_rank
from jaxlattice.labels.dates import DATE, parse_dates

MISSING = {
    *("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil"),
    *(
        "missing",
        "nodata",
        "no data",
        "\\n",
        ".",
        "..",
        "...",
        "-",
        "--",
        "---",
        "–",
        "—",
        "?",
        "*",
    ),
}
_NUMBER = re.compile(
    r"[-+−]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([.,'’ \u00a0\u202f\u2009])\d{3}(\3\d{3})*([.,]\d*)?)"
    r"([eE][-+−]?\d+)?",
    re.ASCII,
)
_PLAIN = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,"}
_THOUSANDS = {
    decimal: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{group}'’ \u00a0\u202f\u2009]\d{{3}})+(\{decimal}\d*)?"
    )
    for decimal, group in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_number(cell: str) -> bool:
    """Return whether a cell looks like a number in some convention, or like a date."""
    return bool(_NUMBER.fullmatch(cell) or DATE.fullmatch(cell))


def is_date(cell: str) -> bool:
    return bool(DATE.fullmatch(cell))


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str | None:
    """Return the decimal mark that the cells show, if any. They come with their lines."""
    doubtful = None
    for line, cell in cells:
        marks = [c for c in cell if c in ".,"]
        if not marks or not _NUMBER.fullmatch(cell):
            continue
        if not _GROUPED[marks[-1]].fullmatch(cell.replace("−", "-")):
            return marks[-1]
        if len(marks) > 1:
            return "," if marks[-1] == "." else "."
        # 1.234 is doubtful only in the kind of file that a German spreadsheet writes.
        if marks == [","] or delimiter == ";":
            doubtful = doubtful or (line, cell)
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]}: {doubtful[1]!r} may have a decimal mark or a thousands "
            "separator; say which with decimal='.' or decimal=','"
        )
    return None


def parse_cells(
    cells: Sequence[str],
    line: Callable[[int], str],
    name: str,
    decimal: str,
    missing: Sequence[Any] | None,
) -> np.ndarray:
    """Return the numbers that cells spell, with NaN for the missing ones, or else their dates."""
    absent = MISSING | {str(entry).casefold() for entry in missing or ()}
    present = np.array([cell.casefold() not in absent for cell in cells], bool)
    texts = np.array(cells, object)[present]
    if dated := bool(len(texts)) and is_date(texts[0]):
        parsed = parse_dates(texts)
    else:
        parsed = np.array([_number(text, decimal) for text in texts], float)
    if (wrong := np.isnan(parsed)).any():
        cell, where = texts[wrong.argmax()], line(np.flatnonzero(present)[wrong.argmax()])
        if dated or axis_rank(name) == TIME:
            raise ValueError(
                f"{where}: {cell!r} in column {name!r} is not a date such as 2024-01-31"
            )
        raise ValueError(
            f"{where}: {cell!r} in column {name!r} is not a number with the decimal mark "
            f"{decimal!r}; correct it, or if it means a missing value pass missing=[{cell!r}]"
        )
    values = np.full(len(present), "NaT" if dated else np.nan, parsed.dtype)
    values[present] = parsed
    return values


def _number(cell: str, decimal: str) -> float:
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    text, group = cell.replace("−", "-"), "," if decimal == "." else "."
    if _THOUSANDS[decimal].fullmatch(text):
        text = re.sub(rf"[^-+\d{decimal}]", "", text)
    try:
        valid = group not in text and _NUMBER.fullmatch(text)
        return float(text.replace(",", ".")) if valid else np.nan
    except ValueError:
        return np.nan
