"""From the text of a table's cells to numbers."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxlattice.io.coordinates import axis_rank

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
_CODES = (-999, -999.9, -999.99, -9999, -99999, -32768, -32767, 9999, 99999)
_NUMBER = re.compile(
    r"[-+−]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([.,'’ \u00a0\u202f\u2009])\d{3}(\3\d{3})*([.,]\d*)?)"
    r"([eE][-+−]?\d+)?",
    re.ASCII,
)
_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?Z?)?)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,"}


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_number(cell: str) -> bool:
    """Return whether a cell looks like a number in some convention, or like an ISO date."""
    return bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell))


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """Return the decimal mark that the cells show, given with their lines."""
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
    return "."


def parse_column(
    cells: Sequence[str],
    lines: Sequence[int],
    name: str,
    decimal: str,
    missing: Sequence[Any] | None,
) -> np.ndarray:
    """Return a column's numbers, with NaN for the missing ones, or its dates."""
    absent = MISSING | {str(entry).casefold() for entry in missing or ()}
    group = "," if decimal == "." else "."
    grouped = re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{group}'’ \u00a0\u202f\u2009]\d{{3}})+(\{decimal}\d*)?"
    )
    is_date = bool(_DATE.fullmatch(next((c for c in cells if c.casefold() not in absent), "")))
    known: dict[str, Any] = {}

    def parse(cell: str, line: int) -> Any:
        if cell.casefold() in absent:
            return np.datetime64("NaT") if is_date else np.nan
        text = cell.replace("−", "-")
        if grouped.fullmatch(text):
            text = re.sub(rf"[^-+\d{decimal}]", "", text)
        try:
            if is_date and _DATE.fullmatch(cell):
                return np.datetime64(cell.rstrip("Z"))
            if not is_date and group not in text and _NUMBER.fullmatch(text):
                return float(text.replace(",", "."))
        except ValueError:
            pass
        wanted = f"a number with the decimal mark {decimal!r}"
        if is_date or axis_rank(name) == 0:
            wanted = "a date such as 2024-01-31"
        raise ValueError(
            f"line {line}: {cell!r} in column {name!r} is not {wanted}; correct it, or if it means "
            f"a missing value pass missing=[{cell!r}]"
        )

    for cell, line in zip(cells, lines, strict=True):
        if cell not in known:
            known[cell] = parse(cell, line)
    return np.array([known[cell] for cell in cells])


def apply_missing(
    values: np.ndarray, missing: Sequence[Any] | None, lines: Any = None
) -> np.ndarray:
    """Turn the user's codes into NaN. With none given, refuse a value that looks like a code."""
    if missing is not None:
        codes = [
            float(entry)
            for entry in missing
            if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", str(entry)) and str(entry).strip(".")
        ]
        return np.where(np.isin(values, codes), np.nan, values) if codes else values
    suspects = np.isin(values, _CODES)
    if suspects.any() and (others := values[~suspects & np.isfinite(values)]).size:
        far = suspects & (
            np.abs(values - np.clip(values, others.min(), others.max())) > np.ptp(others) / 2
        )
        if far.any():
            first = np.argwhere(far)[0]
            place = f"cell {tuple(first.tolist())}" if lines is None else f"line {lines[first[0]]}"
            code = f"{values[tuple(first)]:g}"
            raise ValueError(
                f"{place}: {code} looks like a code for a missing value; pass missing=[{code}] if "
                "it is one, or missing=[] if it is not"
            )
    return values
