"""A text file in blocks of lines, and reading a regular block at the speed of pandas."""

import codecs
import io
import re
from collections.abc import Collection, Generator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlattice.labels.dates import iso_dates

# In characters: the first block, from which the table's form is learnt, and the others.
SMALL, _LARGE = 2**16, 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


class Texts(NamedTuple):
    """A column of text: its distinct entries, and which of them each line has."""

    codes: np.ndarray
    distinct: np.ndarray


Column = np.ndarray | Texts


def as_texts(cells: Column | tuple[str, ...]) -> Texts:
    if isinstance(cells, Texts):
        return cells
    import pandas as pd

    if isinstance(cells, tuple):
        places: dict[object, int] = {}
        found = [places.setdefault(cell, len(places)) for cell in cells]
        return Texts(np.array(found, np.int32), np.array(list(places), object))
    codes, distinct = pd.factorize(cells, use_na_sentinel=cells.dtype == object)
    return Texts(codes.astype(np.int32), np.asarray(distinct))


def find_encoding(path: Path, encoding: str | None) -> str | None:
    """Return the encoding that is given or that the file shows, or None if it shows none."""
    with path.open("rb") as file:
        head = file.read(200)
    encoding = encoding or next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and b"\0" in head:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return encoding and codecs.lookup(encoding).name
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None


def text_blocks(path: Path, encoding: str, errors: str) -> Generator[Block, None, None]:
    """Yield a file's lines. The first block is small, but holds some numbers."""
    line, size = 1, SMALL
    with path.open(encoding=encoding, errors=errors, newline="") as file:
        while text := file.read(size):
            text += file.readline()
            lacks_numbers = lambda text: len(re.findall(r"(?m)^[^#\n]*\d", text)) < 20
            while (
                line == 1
                and len(text) < _LARGE
                and lacks_numbers(text)
                and (more := file.read(len(text)))
            ):
                text += more + file.readline()
            for _ in range(100 * ('"' in text and text.count('"') % 2)):
                text += (more := file.readline())
                if more.count('"') % 2:
                    break
            if "\0" in text:
                raise ValueError("this is not a table of text, nor a format that is known")
            if "\r" in text:
                text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
                text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
            yield Block(line, text.lstrip("\ufeff").rstrip("\x1a"))
            line += _occurrences(text.encode(), "\n")
            # Every block costs something for each column, so a wide table gets larger ones.
            size = (
                min(max(_LARGE, _LARGE * len(text) // (2**12 * line)), 8 * _LARGE)
                if size == SMALL
                else size
            )


def _occurrences(raw: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(raw, np.uint8) == ord(character)))


def read_regular(
    text: str,
    delimiter: str,
    decimal: str,
    width: int,
    worded: Collection[int],
    absent: list[str],
) -> list[Column] | None:
    """Return the columns, if every line has `width` cells and only those `worded` hold text."""
    import pandas as pd

    raw = text.encode()
    count = _occurrences(raw, "\n") + (not text.endswith("\n"))
    empty_row = f"\n{delimiter * (width - 1)}\n"
    if ("#" in text and re.search(r"(?m)^\s*#(?!N/A)", text)) or text.startswith(empty_row[1:]):
        return None
    words = dict.fromkeys(worded, object)
    try:
        frame = pd.read_csv(
            io.BytesIO(raw),
            sep={" ": r"\s+", "\n": "\x1f"}.get(delimiter, delimiter),
            header=None,
            decimal=decimal,
            dtype=words or None,
            na_values={k: absent for k in range(width) if k not in words} if words else absent,
            keep_default_na=False,
            skipinitialspace=" " in text,
            low_memory=False,
        )
    except ValueError:
        return None
    if frame.shape != (count, width):
        return None
    is_wide = width > 50 and all(dtype.kind in "if" for dtype in set(frame.dtypes))
    columns = list(frame.to_numpy(float).T) if is_wide else [c.to_numpy() for _, c in frame.items()]
    numbers = [column for k, column in enumerate(columns) if k not in words]
    if any(column.dtype.kind not in "if" or np.isinf(column).any() for column in numbers):
        return None
    # pandas fills a short line up with missing values.
    if (columns[-1] == "" if width - 1 in words else np.isnan(columns[-1])).any():
        cells = len(text.split()) if delimiter == " " else text.count(delimiter) + count
        if width > 1 and (cells != count * width or empty_row in text):
            return None
    return [_words(column) if k in words else narrowed(column) for k, column in enumerate(columns)]


def _words(column: np.ndarray) -> Column:
    codes, distinct = as_texts(column)
    if (dates := iso_dates(distinct)) is not None:
        return dates[codes]
    return Texts(codes, np.array([text.strip() for text in distinct], object))


def narrowed(numbers: np.ndarray) -> np.ndarray:
    """Return whole numbers as small integers, which cuts the memory of coordinates."""
    if numbers.dtype.kind == "M" or not len(numbers):
        return numbers
    if numbers.dtype.kind == "f" and numbers[0] != np.round(numbers[0]):
        return numbers
    low, high = numbers.min(), numbers.max()
    fits = low > -(2**31) and high < 2**31
    is_whole = numbers.dtype.kind == "i" or (fits and not (numbers % 1).any())
    if not (fits and is_whole):
        return numbers
    return numbers.astype(np.int16 if low > -(2**15) and high < 2**15 else np.int32)
