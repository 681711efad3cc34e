"""From what a file stores to values: numbers as text, marks of missing cells, and packing."""

import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxlattice.labels.axes import TIME, Attrs, axis_rank
from jaxlattice.labels.dates import DATE, parse_dates
from jaxlattice.labels.labelled import FILL_VALUES, Labelled, as_codes, declared_codes, equals_any
from jaxlattice.numerics.arrays import as_real_array
from jaxlattice.numerics.chunks import is_chunked

# The user's `missing=`: more words or numbers that mean a missing value.
Missing: TypeAlias = Sequence[str | float] | None

MISSING_WORDS = {
    *("na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan"),
    *("null", "none", "nil", "missing", "nodata", "no data", "\\n"),
    *("", ".", "..", "...", "-", "--", "---", "–", "—", "?", "*"),
}
_USUAL_CODES = (-999, -999.9, -999.99, -9999, -99999, -32768, -32767, 9999, 99999)
_HUGE_CODES = (1e20, -1e20, 1e30, -1e30, 1e36, 9.969209968386869e36, 3.4e38, -3.4e38)
_PACKING = ("scale_factor", "add_offset", "_Unsigned", "valid_range", "valid_min", "valid_max")
# The coordinates that hold the scale and the offset of each slice, if those differ.
PACKING_OF_SLICES = "scale of the slice", "offset of the slice"

# Thousands are separated by a point, a comma, an apostrophe or some kind of space.
_SPACERS = "'’ \u00a0\u202f\u2009"
_NUMBER = re.compile(
    rf"[-+−]?(\d+([.,]\d*)?|[.,]\d+|\d{{1,3}}([.,{_SPACERS}])\d{{3}}(\3\d{{3}})*([.,]\d*)?)"
    r"([eE][-+−]?\d+)?",
    re.ASCII,
)
_SEPARATOR = re.compile(f"[,{_SPACERS}]")
_GROUPED = re.compile(rf"[-+]?[1-9]\d{{0,2}}({_SEPARATOR.pattern}\d{{3}})+(\.\d*)?")


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING_WORDS


def is_date(cell: str) -> bool:
    return bool(DATE.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Return whether a cell looks like a number in some convention, or like a date."""
    return bool(_NUMBER.fullmatch(cell)) or is_date(cell)


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str | None:
    """Return the decimal mark that the cells show, if any. They come with their lines."""
    ambiguous = None
    for line, cell in cells:
        marks = [character for character in cell if character in ".,"]
        if not marks or not _NUMBER.fullmatch(cell):
            continue
        if not re.fullmatch(rf"[-+−]?[1-9]\d{{0,2}}([{marks[-1]}]\d{{3}})+", cell):
            return marks[-1]
        if len(marks) > 1:
            return "," if marks[-1] == "." else "."
        # 1.234 is ambiguous only in the kind of file that a German spreadsheet writes.
        if marks == [","] or delimiter == ";":
            ambiguous = ambiguous or (line, cell)
    if ambiguous:
        line, cell = ambiguous
        raise ValueError(
            f"line {line}: {cell!r} may have a decimal mark or a thousands separator; say which "
            "with decimal='.' or decimal=','"
        )
    return None


def parse_cells(
    cells: Sequence[str], line: Callable[[int], str], name: str, decimal: str, missing: Missing
) -> np.ndarray:
    """Return the numbers that cells spell, with NaN for the missing ones, or else their dates.

    `line` gives the words by which the user finds a cell, and `name` is that of their column.
    """
    absent = MISSING_WORDS | {str(entry).casefold() for entry in missing or ()}
    present = np.array([cell.casefold() not in absent for cell in cells], bool)
    texts = np.array(cells, object)[present]
    has_dates = len(texts) > 0 and is_date(texts[0])
    parsed = parse_dates(texts) if has_dates else _parse_numbers(texts, decimal)
    if (wrong := np.isnan(parsed)).any():
        cell = texts[wrong.argmax()]
        where = f"{line(np.flatnonzero(present)[wrong.argmax()])}: {cell!r} in column {name!r}"
        if has_dates or axis_rank(name) == TIME:
            raise ValueError(f"{where} is not a date such as 2024-01-31")
        raise ValueError(
            f"{where} is not a number with the decimal mark {decimal!r}; correct it, or if it "
            f"means a missing value pass missing=[{cell!r}]"
        )
    values = np.full(len(present), "NaT" if has_dates else np.nan, parsed.dtype)
    values[present] = parsed
    return values


def _parse_numbers(texts: np.ndarray, decimal: str) -> np.ndarray:
    """Return the numbers that texts spell, with NaN for any that spells none."""
    import pandas as pd

    to_english = str.maketrans("−,.", "-.," if decimal == "," else "-,.")
    english = np.array([_ungrouped(text.translate(to_english)) for text in texts], object)
    is_valid = np.isfinite(pd.to_numeric(english, errors="coerce"))
    # `to_numeric` may miss the last digit, and a file that we wrote must read back exactly.
    return np.where(is_valid, english, np.nan).astype(float)


def _ungrouped(text: str) -> str:
    """Drop separators of thousands. pandas would drop them anywhere, and read 1,5 as 15."""
    return _SEPARATOR.sub("", text) if _GROUPED.fullmatch(text) else text


def _given_codes(missing: Missing) -> list[float]:
    return as_codes(map(str, missing or ()))


def apply_missing(
    values: np.ndarray,
    missing: Missing,
    line: Callable[[int], str] | None = None,
    is_whole: bool = True,
) -> np.ndarray:
    """Turn the user's codes into NaN. With none given, refuse a value that looks like a code.

    A usual code counts as one if it lies far from the other values. Where there are no others, it
    counts in a part of a field, but not if the values are the whole field.
    """
    if missing is not None:
        codes = _given_codes(missing)
        return np.where(equals_any(values, codes), np.nan, values) if codes else values
    suspects = (values >= 999) | (values <= -999)
    suspects[suspects] = equals_any(values[suspects], _USUAL_CODES + _HUGE_CODES)
    if not suspects.any():
        return values
    if (others := values[~suspects & np.isfinite(values)]).size:
        distances = np.abs(values - np.clip(values, others.min(), others.max()))
        suspects &= distances > np.ptp(others) / 2
    if suspects.any() and (others.size or not is_whole):
        first = tuple(np.argwhere(suspects)[0].tolist())
        where = line(first[0]) if line else f"cell {first}"
        code = f"{values[first]:.7g}"
        raise ValueError(
            f"{where}: {code} looks like a code for a missing value; pass missing=[{code}] if it "
            "is one, or missing=[] if it is not"
        )
    return values


def unpack(array: Labelled, missing: Missing) -> Labelled:
    """Return the values that stored numbers stand for, after the CF conventions."""
    attrs, values = array.metadata.attrs, array.values
    if values.dtype.kind not in "biuf":
        return array
    if is_chunked(values):
        each = functools.partial(_unpack_chunk, attrs=attrs, missing=missing, name=array.name)
        values = values.map_blocks(each, meta=np.empty((0,) * values.ndim))  # type: ignore[attr-defined]
    else:
        values = _unpack(values, attrs, missing, array.name, is_whole=True)
    rest = {k: v for k, v in attrs.items() if k not in (*_PACKING, *FILL_VALUES, "actual_range")}
    coords = dict(array.metadata.coords)
    if PACKING_OF_SLICES[0] in coords:
        along_first = -1, *[1] * (values.ndim - 1)
        scales, offsets = (coords.pop(key).values.reshape(along_first) for key in PACKING_OF_SLICES)
        values = values * scales + offsets
    return array._replace(
        values=values, metadata=array.metadata._replace(attrs=rest, coords=coords)
    )


def _unpack_chunk(
    chunk: np.ndarray, attrs: Attrs, missing: Missing, name: str, block_info: Mapping[int, Any] = {}
) -> np.ndarray:
    try:
        return _unpack(chunk, attrs, missing, name, is_whole=False)
    except ValueError as error:
        first = tuple(low for low, _ in block_info[0]["array-location"])
        raise ValueError(f"counting from index {first}, where a chunk starts: {error}") from None


def _unpack(
    array: np.ndarray, attrs: Attrs, missing: Missing, name: str, is_whole: bool
) -> np.ndarray:
    stored = np.ma.getdata(array)
    absent = np.ma.getmaskarray(array) | equals_any(stored, declared_codes(attrs))
    is_unsigned = stored.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    as_unsigned = lambda a: a.astype(stored.dtype).view(stored.dtype.str.replace("i", "u"))
    raw = as_unsigned(stored) if is_unsigned else stored
    absent |= equals_any(raw, _given_codes(missing))
    values = raw
    if is_packed := bool({"scale_factor", "add_offset"} & attrs.keys()):
        scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
        dtype = np.result_type(raw, scale, offset, np.float32 if hasattr(scale, "dtype") else float)
        values = raw.astype(dtype) * scale + offset
    low, high = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    invalid = np.zeros(raw.shape, bool)
    for limit, beyond in (np.asarray(low), np.less), (np.asarray(high), np.greater):
        if limit.dtype.kind not in "iuf":
            continue
        # A range of another type than the packed numbers is in the units of the values.
        compared = values if is_packed and limit.dtype.kind == "f" != raw.dtype.kind else raw
        if is_unsigned and limit.dtype == stored.dtype:
            limit = as_unsigned(limit)
        if compared.dtype.kind == "f":
            limit = limit.astype(compared.dtype)
        invalid |= beyond(compared, limit)
    if is_whole and (invalid | absent).all() and not absent.all():
        raise ValueError(f"every value of {name} is outside its valid_range, {low} to {high}")
    values = as_real_array(np.ma.masked_array(values, absent | invalid), name)
    return apply_missing(values, missing, is_whole=is_whole)
