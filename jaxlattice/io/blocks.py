"""A text file in blocks of lines, and the columns that pandas makes of a block."""

import io
import itertools
import re
from collections.abc import Collection, Generator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxlattice.labels.dates import iso_dates

if TYPE_CHECKING:
    import pandas as pd

# Sizes of blocks in characters. A small one is quick to read cell by cell.
SMALL, _LARGE = 2**16, 2**22
# A table has too few letters to tell one code page from another, and digits are the same in all.
_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_NO_TEXT = "this is not a table of text, nor a format that is known"


class Block(NamedTuple):
    """Whole lines, the first of which has the number `line`."""

    line: int
    text: str

    def halves(self) -> "list[Block]":
        """Return the block cut in two outside any quotes, or nothing if it cannot be."""
        cut = self.text.find("\n", len(self.text) // 2) + 1
        while 0 < cut < len(self.text) and self.text.count('"', 0, cut) % 2:
            if cut > len(self.text) // 2 + SMALL:
                return []
            cut = self.text.find("\n", cut) + 1
        if not 0 < cut < len(self.text):
            return []
        first, second = self.text[:cut], self.text[cut:]
        return [Block(self.line, first), Block(self.line + first.count("\n"), second)]


class Categories(NamedTuple):
    """A column as its distinct entries, and which of them each line has. Text is held so."""

    codes: np.ndarray
    distinct: np.ndarray

    def entries(self) -> np.ndarray:
        return self.distinct[self.codes]


Column: TypeAlias = np.ndarray | Categories


def as_categories(column: Column) -> Categories:
    if isinstance(column, Categories):
        return column
    import pandas as pd

    codes, distinct = pd.factorize(column, use_na_sentinel=column.dtype == object)
    return Categories(codes.astype(np.int32), np.asarray(distinct))


def _open_text(path: Path, encoding: str | None) -> io.TextIOWrapper:
    """Open a file in the encoding that is given, or else in the one that chardet finds."""
    if encoding:
        try:
            return path.open(encoding=encoding, newline="")
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}") from None
    import chardet

    with path.open("rb") as file:
        # The file may exceed the memory, and its first accent may be on its last line.
        parts = iter(lambda: file.read(SMALL), b"")
        sample = next(parts, b"") + next(itertools.filterfalse(bytes.isascii, parts), b"")
        # The part after it completes a character that was cut.
        sample += next(parts, b"")
    # DOS ends a file with Ctrl-Z, which is no text.
    found = chardet.detect(sample.rstrip(b"\x1a"), include_encodings=_ENCODINGS)["encoding"]
    if found is None:
        raise ValueError(_NO_TEXT)
    return path.open(encoding=found, errors="replace", newline="")


def text_blocks(path: Path, encoding: str | None) -> Generator[Block, None, None]:
    """Yield a file's lines. The first block is small, but holds some numbers."""
    line, size = 1, SMALL
    with _open_text(path, encoding) as file:
        while text := file.read(size) + file.readline():
            while line == 1 and _lacks_numbers(text) and (more := file.read(len(text))):
                text += more + file.readline()
            if '"' in text and text.count('"') % 2:
                # A quoted cell may go on for some lines.
                for more in itertools.islice(file, 100):
                    text += more
                    if more.count('"') % 2:
                        break
            if "\0" in text:
                raise ValueError(_NO_TEXT)
            if "\r" in text:
                # Python on Windows can write \r\r\n, which universal newlines count twice.
                text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
                text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
            yield Block(line, text.lstrip("\ufeff").rstrip("\x1a"))
            line += _count_newlines(text.encode())
            if size == SMALL:
                # Every block costs something for each column, so a wide table gets larger ones.
                size = min(max(_LARGE, _LARGE * len(text) // (2**12 * line)), 8 * _LARGE)


def _lacks_numbers(text: str) -> bool:
    return len(text) < _LARGE and len(re.findall(r"(?m)^[^#\n]*\d", text)) < 20


def _count_newlines(raw: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(raw, np.uint8) == ord("\n")))


def read_regular(
    text: str,
    delimiter: str,
    decimal: str,
    width: int,
    text_columns: Collection[int],
    missing_words: list[str],
) -> list[Column] | None:
    """Return the columns, if every line has `width` cells and only `text_columns` hold text."""
    import pandas as pd

    raw = text.encode()
    height = _count_newlines(raw) + (not text.endswith("\n"))
    empty_row = delimiter * (width - 1) + "\n"
    has_comment = "#" in text and re.search(r"(?m)^\s*#(?!N/A)", text)
    if has_comment or text.startswith(empty_row):
        return None
    numeric = [k for k in range(width) if k not in text_columns]
    try:
        frame = pd.read_csv(
            io.BytesIO(raw),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            decimal=decimal,
            dtype=dict.fromkeys(text_columns, object) or None,
            na_values=dict.fromkeys(numeric, missing_words) if text_columns else missing_words,
            keep_default_na=False,
            skipinitialspace=" " in text,
            low_memory=False,
        )
    except ValueError:
        return None
    if frame.shape != (height, width):
        return None
    columns = _arrays_of(frame)
    if any(columns[k].dtype.kind not in "if" or np.isinf(columns[k]).any() for k in numeric):
        return None
    # pandas fills a short line up with missing values.
    ends_in_gap = columns[-1] == "" if width - 1 in text_columns else np.isnan(columns[-1])
    if width > 1 and ends_in_gap.any():
        cells = len(text.split()) if delimiter == " " else text.count(delimiter) + height
        if cells != height * width or f"\n{empty_row}" in text:
            return None
    return [
        _dates_or_text(column) if k in text_columns else downcast(column)
        for k, column in enumerate(columns)
    ]


def _arrays_of(frame: "pd.DataFrame") -> list[np.ndarray]:
    """Return a frame's columns. Taking them one by one is slow if there are thousands."""
    arrays: dict[int, np.ndarray] = {}
    for dtype in set(frame.dtypes):
        alike = frame.loc[:, frame.dtypes == dtype]
        arrays.update(zip(alike.columns, alike.to_numpy().T, strict=True))
    return [arrays[k] for k in frame.columns]


def _dates_or_text(column: np.ndarray) -> Column:
    codes, distinct = as_categories(column)
    if (dates := iso_dates(distinct)) is not None:
        return dates[codes]
    return Categories(codes, np.array([text.strip() for text in distinct], object))


def downcast(numbers: np.ndarray) -> np.ndarray:
    """Return whole numbers as small integers, which cuts the memory of coordinates."""
    if numbers.dtype.kind == "M" or not len(numbers) or numbers[0] != np.round(numbers[0]):
        return numbers
    largest = max(-float(numbers.min()), float(numbers.max()))
    if not largest < 2**31 or (numbers.dtype.kind == "f" and (numbers % 1).any()):
        return numbers
    return numbers.astype(np.int16 if largest < 2**15 else np.int32)
