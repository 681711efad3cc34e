"""The columns of a table in a file.

Its first lines are read cell by cell, to learn its form. pandas reads the rest in blocks, and the
few lines around anything irregular are again read cell by cell, so an error names its line.
"""

import collections
import contextlib
import itertools
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxlattice.io.blocks import (
    SMALL,
    Block,
    Categories,
    Column,
    as_categories,
    downcast,
    read_regular,
)
from jaxlattice.io.rows import Row, split_head, split_rows
from jaxlattice.io.values import (
    MISSING_WORDS,
    Missing,
    decimal_mark,
    is_date,
    is_missing,
    is_number,
    parse_cells,
)
from jaxlattice.labels.long_form import Columns

_THREADS = min(os.cpu_count() or 1, 4)
# Fewer words mean a missing level than a missing number, since a level may well be called "none".
_MISSING_LEVELS = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", ".", "?", "*"}


class Piece(NamedTuple):
    """Some rows of a table, with the numbers of their lines."""

    lines: np.ndarray | range
    columns: list[Column]

    def take(self, rows: np.ndarray) -> "Piece":
        def taken(column: Column) -> Column:
            if isinstance(column, Categories):
                used, codes = np.unique(column.codes[rows], return_inverse=True)
                return Categories(codes, column.distinct[used])
            return column[rows]

        return Piece(np.asarray(self.lines)[rows], list(map(taken, self.columns)))


RowFilter: TypeAlias = Callable[["Table", Piece], Piece]


class Table(Columns):
    """Rows of one width, without titles, notes and empty margins.

    It is made of its first `rows` and any further `blocks` of text. Of each piece it holds only
    the rows that `keep` returns. `top` is the first row of data, as text.
    """

    def __init__(
        self,
        rows: list[Row],
        blocks: Iterable[Block],
        delimiter: str,
        decimal: str | None,
        missing: Missing,
        keep: RowFilter | None = None,
    ) -> None:
        super().__init__()
        self.delimiter, self.decimal, self.missing = delimiter, decimal, missing
        self.header, body, self.width = split_head(rows)
        self.pieces: list[Piece] = []
        self._blank_lines: list[int] = []
        self._footer: list[Row] = []
        first = self._last_text = self._from_rows(body)
        self._sample = [as_categories(column).entries()[:1000] for column in first.columns]
        self._text_columns = {k for k, cells in enumerate(self._sample) if self._has_text(cells)}
        pieces = itertools.chain([first], self._read_ahead(blocks))
        kept = (keep(self, piece) if keep else piece for piece in pieces)
        self.pieces = [piece for piece in kept if len(piece.lines)]
        self.height = sum(len(piece.lines) for piece in self.pieces)
        if not self.height:
            raise ValueError("no line has all that select= asks for")
        self._drop_margins()
        self.top = [cells[0] for cells in self._sample]

    def _has_text(self, cells: np.ndarray) -> bool:
        """Return whether a column holds text or dates. Its first cell may be a matrix's corner."""
        is_gap = lambda cell: is_missing(cell) or cell in (self.missing or ())
        return any(is_date(cell) or not (is_number(cell) or is_gap(cell)) for cell in {*cells[1:]})

    def _drop_margins(self) -> None:
        """Drop the columns at either side that have neither a name nor an entry."""

        def is_empty(column: Column) -> bool:
            if isinstance(column, Categories):
                return not any(column.distinct)
            return bool(np.isnan(column).all())

        names = self.header or [""] * self.width
        for end in 0, -1:
            while not names[end] and all(is_empty(piece.columns[end]) for piece in self.pieces):
                del names[end], self._sample[end]
                for piece in self.pieces:
                    del piece.columns[end]
                self.width -= 1

    def _from_rows(self, rows: list[Row]) -> Piece:
        """Return checked rows. Those at the end that may be a footer wait for what follows them."""
        rows, width = self._footer + rows, self.width
        is_blank = lambda row: not any(row.cells) and (width > 1 or not row.cells)
        is_note = lambda row: width > 1 and not any(row.cells[1:]) and not is_number(row.cells[0])
        end = len(rows)
        while end and (is_blank(rows[end - 1]) or is_note(rows[end - 1])):
            end -= 1
        rows, self._footer = rows[:end], rows[end:]
        self._blank_lines += [
            row.line for row in rows if is_blank(row) and (width == 1 or len(row.cells) > 1)
        ]
        rows = [row for row in rows if not is_blank(row)]
        for line, cells in rows:
            if len(cells) < width or any(cells[width:]):
                raise ValueError(
                    f"line {line} has {len(cells)} cells, and the other lines have {width}"
                )
        columns = np.array([row.cells[:width] for row in rows], object).T
        return Piece(np.array([row.line for row in rows], int), list(map(as_categories, columns)))

    def _read_ahead(self, blocks: Iterable[Block]) -> Iterator[Piece]:
        """Yield the pieces in order, while threads parse the next blocks."""
        waiting: collections.deque[tuple[Block, Future]] = collections.deque()
        with ThreadPoolExecutor(_THREADS) as pool:
            for block in blocks:
                if self.decimal is None:
                    # No block can be parsed ahead until one has shown the decimal mark.
                    yield from self._read(block)
                    continue
                waiting.append((block, pool.submit(self._by_pandas, block.text)))
                if len(waiting) > _THREADS:
                    yield from self._read(*waiting.popleft())
            while waiting:
                yield from self._read(*waiting.popleft())

    def _read(self, block: Block, parsed: Future | None = None) -> Iterator[Piece]:
        """Yield a block's rows. One that is irregular is halved until the fault is in few lines."""
        columns = parsed.result() if parsed else self._by_pandas(block.text)
        if columns is not None and not self._footer:
            height = len(columns[0].codes if isinstance(columns[0], Categories) else columns[0])
            yield Piece(range(block.line, block.line + height), columns)
        elif len(block.text) > SMALL and (halves := block.halves()):
            for half in halves:
                yield from self._read(half)
        else:
            piece = self._from_rows(split_rows(block.text, self.delimiter, block.line))
            if len(piece.lines):
                self._last_text = piece
                yield piece

    def _by_pandas(self, text: str) -> list[Column] | None:
        """Return a block's columns, or None if it is irregular or its decimal mark is in doubt."""
        if self.decimal is None:
            try:
                self.decimal = self._shown_decimal([self._last_text])
            except ValueError:
                return None
        if self.decimal is None and self.delimiter == ";" and re.search(r"\d[.,]\d", text):
            return None
        words = [str(word) for word in self.missing or () if not is_number(str(word))]
        words += [case(word) for word in MISSING_WORDS for case in (str, str.upper, str.title)]
        words = [word for word in (*words, "NaN", "\\N") if word != self.delimiter]
        decimal = self.decimal or "."
        columns = read_regular(text, self.delimiter, decimal, self.width, self._text_columns, words)
        if columns is not None and self.decimal is None:
            # With commas between the cells, whole numbers settle it too.
            is_shown = self.delimiter == "," or ("." in text and re.search(r"\d\.\d", text))
            self.decimal = "." if is_shown else None
        return columns

    def _shown_decimal(self, pieces: list[Piece]) -> str | None:
        """Return the decimal mark that the text in these pieces shows, if any."""

        def cells() -> Iterator[tuple[int, str]]:
            for k in filter(self.is_numeric, range(self.width)):
                for piece in pieces:
                    if isinstance(column := piece.columns[k], Categories):
                        first_rows = np.unique(column.codes, return_index=True)[1]
                        lines = np.asarray(piece.lines)[first_rows].tolist()
                        yield from zip(lines, column.distinct, strict=True)

        return decimal_mark(cells(), self.delimiter)

    def line(self, row: int) -> str:
        for piece in self.pieces:
            if row < len(piece.lines):
                break
            row -= len(piece.lines)
        return f"line {piece.lines[row]}"

    def is_numeric(self, column: int) -> bool:
        cells = [cell for cell in self._sample[column] if not is_missing(cell)]
        if not cells:
            # The first lines are all gaps.
            for piece in self.pieces:
                if isinstance(later := piece.columns[column], Categories):
                    cells += [cell for cell in later.distinct if not is_missing(cell)]
                elif not np.isnan(later).all():
                    return True
        return sum(map(is_number, cells)) > len(cells) / 2

    def parse(self, cells: Sequence[str], line: Callable[[int], str], name: str) -> np.ndarray:
        """Return cells of text as numbers or dates, with the table's decimal mark."""
        self.decimal = self.decimal or self._shown_decimal(self.pieces) or "."
        return parse_cells(cells, line, name, self.decimal, self.missing)

    def numbers(self, column: int, first_row: int = 0) -> np.ndarray:
        pieces = [Piece(piece.lines, [piece.columns[column]]) for piece in self.pieces]
        if first_row:
            pieces[0] = pieces[0].take(np.arange(first_row, len(pieces[0].lines)))
        parts = [piece.columns[0] for piece in pieces]
        texts = {i: part for i, part in enumerate(parts) if isinstance(part, Categories)}
        # All text is parsed at once, since any date may show whether days or months come first.
        entries = [part.distinct for part in texts.values()]
        joined = as_categories(np.concatenate([np.empty(0, object), *entries]))
        ends = np.cumsum([len(of_column) for of_column in entries], dtype=int)
        codes = dict(zip(texts, np.split(joined.codes, ends), strict=False))

        def line(entry: int) -> str:
            i = next(i for i in texts if entry in codes[i])
            row = np.argmax(codes[i][texts[i].codes] == entry)
            return f"line {pieces[i].lines[row]}"

        parsed = downcast(self.parse(joined.distinct.tolist(), line, self.name(column)))
        arrays = [
            parsed[codes[i]][part.codes] if isinstance(part, Categories) else part
            for i, part in enumerate(parts)
        ]
        if len({array.dtype.kind == "M" for array in arrays}) > 1:
            raise ValueError(f"the column {self.name(column)!r} has both dates and numbers")
        return np.concatenate(arrays)

    def matrix(self, first_column: int, first_row: int) -> np.ndarray:
        """Return the numbers in the columns and the rows from these on."""
        values, start = np.empty((self.height, self.width - first_column)), 0
        for piece in self.pieces:
            columns, stop = piece.columns[first_column:], start + len(piece.lines)
            if all(isinstance(column, np.ndarray) for column in columns):
                values[start:stop] = require_numbers(np.array(columns)).T
            else:
                skipped = 0 if start else first_row
                cells = np.stack([as_categories(column).entries() for column in columns], axis=1)
                texts = tuple(map(str, cells[skipped:].flat))
                try:
                    numbers = require_numbers(self.parse(texts, str, ""))
                except ValueError:
                    # Column by column, the error names its place.
                    for column in range(first_column, self.width):
                        self.numbers(column, first_row)
                    raise
                values[start + skipped : stop] = numbers.reshape(-1, len(columns))
            start = stop
        return values[first_row:]

    def levels(self, column: int) -> np.ndarray:
        """Return a factor's column. Spellings of one number, such as 1.1 and 1.10, stay apart."""
        values = self.labels(column)
        has_spellings = all(isinstance(piece.columns[column], Categories) for piece in self.pieces)
        if values.dtype.kind in "if" and has_spellings:
            texts = self._texts(column)
            present = ~np.isnan(values)
            if len(set(texts[present])) > len(np.unique(values[present])):
                message = f"{self.name(column)!r} spells a number in two ways, which are two levels"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                return np.where(present, texts, np.nan)
        words = (
            {word for word in set(values) if isinstance(word, str)}
            if values.dtype == object
            else ()
        )
        for one, other in pairwise(sorted(sorted(words), key=str.casefold)):
            if one.casefold() == other.casefold():
                message = f"{self.name(column)!r} has {one!r} and {other!r}, which are two levels"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                break
        return values

    def labels(self, column: int) -> np.ndarray:
        """Return a column as numbers or dates if it can be, and else as text. Gaps are NaN."""
        if self.is_numeric(column):
            with contextlib.suppress(ValueError):
                return self.numbers(column)
        return self._texts(column)

    def _texts(self, column: int) -> np.ndarray:
        absent = _MISSING_LEVELS | {str(entry).casefold() for entry in self.missing or ()}
        parts = []
        for codes, distinct in (as_categories(piece.columns[column]) for piece in self.pieces):
            texts = list(map(str, distinct))
            if distinct.dtype != object:
                # A gap in a block makes floats of its integers.
                texts = [text.removesuffix(".0") for text in texts]
            labels = [np.nan if text.casefold() in absent else text for text in texts]
            parts.append(np.array(labels, object)[codes])
        return np.concatenate(parts)

    def require_no_blank_rows(self) -> None:
        """Refuse an empty row, which without coordinates may be missing cells or nothing."""
        if self._blank_lines:
            raise ValueError(
                f"line {self._blank_lines[0]} is empty, and with no coordinates it may mean "
                "missing values or nothing; write NA there, or delete the line"
            )


def require_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        raise ValueError("the values are dates; name a column of numbers with value=")
    return values.astype(float, copy=False)
