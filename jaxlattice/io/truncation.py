"""Noticing a file that was cut short, where the library that reads it does not.

netCDF-C makes up the values beyond the end of a classic file. GDAL skips a TIFF's lost tags and
masks, which may hold its scale, its mark for a gap and its projection.
"""

import functools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Literal, NamedTuple

# The bytes of each type, by its code in the format.
_NETCDF_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
_TIFF_BYTES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8), 1))
_LAST_NUMBER = re.compile(r"\d(?:([.,])(\d*))?\s*$")
# The usual codes for a missing value have no decimals, and end so.
_CODES = "-99", "999", "-32767", "-32768"
# How many of the lines above it a last number is compared with.
_FEWEST_LINES, MOST_LINES = 15, 200


def require_whole(path: Path) -> None:
    """Raise `EOFError` if a classic NetCDF file or a TIFF ends before its header says."""
    if path.is_dir():
        return
    with path.open("rb") as file:
        magic, needed = file.read(4), 0
        if magic.startswith(b"CDF"):
            needed = _end_of_netcdf(file, magic[3])
        elif magic.startswith((b"II", b"MM")):
            needed = _end_of_tags(file, "little" if magic[0] == ord("I") else "big", b"+" in magic)
    if (size := path.stat().st_size) < needed:
        raise EOFError(f"cut short: it has {size:,} bytes, and its header promises {needed:,}")


def _read_number(file: IO[bytes], order: Literal["little", "big"], width: int) -> int:
    if len(raw := file.read(width)) < width:
        raise EOFError("cut short within its header")
    return int.from_bytes(raw, order)


class _Extent(NamedTuple):
    """Where a variable's values begin, and their bytes. If it has records, those are of one."""

    begin: int
    nbytes: int
    has_records: bool


def _end_of_netcdf(file: IO[bytes], version: int) -> int:
    """Read a classic header, as Unidata's specification gives it, for the end of the last value."""
    number = functools.partial(_read_number, file, "big")
    file.seek(4)
    count_width, offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8
    count = functools.partial(number, count_width)
    padded = lambda nbytes: nbytes + -nbytes % 4

    def named_entries() -> Iterator[None]:
        number(4)
        for _ in range(count()):
            file.seek(padded(count()), 1)
            yield

    def type_bytes() -> int:
        if (code := number(4)) not in _NETCDF_BYTES:
            raise EOFError("its header is not valid")
        return _NETCDF_BYTES[code]

    def skip_attributes() -> None:
        for _ in named_entries():
            file.seek(padded(type_bytes() * count()), 1)

    records = count()
    sides = {axis: count() for axis, _ in enumerate(named_entries())}
    skip_attributes()
    extents = []
    for _ in named_entries():
        shape = [sides.get(count(), 1) for _ in range(count())]
        skip_attributes()
        nbytes = type_bytes() * math.prod(filter(None, shape))
        # The stored size overflows for large variables.
        count()
        extents.append(_Extent(number(offset_width), nbytes, has_records=0 in shape))
    in_record = [extent.nbytes for extent in extents if extent.has_records]
    record_bytes = in_record[0] if len(in_record) == 1 else sum(map(padded, in_record))
    # A file that was streamed does not say how many records it has.
    if not records or records == 256**count_width - 1:
        extents = [extent for extent in extents if not extent.has_records]
    before_last = lambda extent: (records - 1) * record_bytes if extent.has_records else 0
    return max((e.begin + before_last(e) + e.nbytes for e in extents), default=0)


def _end_of_tags(file: IO[bytes], order: Literal["little", "big"], is_big: bool) -> int:
    """Walk a TIFF's directories, and return the end of the last tag's value."""
    number, width = functools.partial(_read_number, file, order), 8 if is_big else 4
    file.seek(width)
    end, seen = 0, set()
    while (directory := number(width)) and directory not in seen:
        seen.add(directory)
        file.seek(min(directory, 2**40))
        for _ in range(number(8 if is_big else 2)):
            _, kind, count, offset = map(number, (2, 2, width, width))
            # A short value stands in the place of its offset.
            if (nbytes := _TIFF_BYTES.get(kind, 0) * count) > width:
                end = max(end, offset + nbytes)
    return end


def warn_if_last_number_is_cut(lines: Sequence[str], delimiter: str) -> None:
    """Warn if a text ends in mid-line, on a number with fewer decimals than any that ends a line.

    Text does not say how long it is, so that is all there is to go by.
    """
    if not lines or not lines[-1][-1:].strip() or lines[-1].endswith(_CODES):
        return
    *above, last = (_LAST_NUMBER.search(line[-40:]) for line in lines[-MOST_LINES:])
    numbers = list(filter(None, above))
    # Between commas, a comma is no decimal mark.
    is_mark = lambda match: match[1] == "." or delimiter != ","
    decimals = lambda match: len(match[2]) if match[1] and is_mark(match) else 0
    if last and len(numbers) >= _FEWEST_LINES and decimals(last) < min(map(decimals, numbers)):
        warnings.warn(
            f"the file ends in {lines[-1][-20:]!r} with no line break, and every line above ends "
            "with more decimals. If it was cut short, that number is wrong and others are lost",
            RuntimeWarning,
            stacklevel=2,
        )
