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
from typing import Any, NamedTuple

import numpy as np

from jaxlattice.io.blocks import SMALL, Block, Column, Texts, as_texts, narrowed, read_regular
from jaxlattice.io.cells import MISSING, decimal_mark, is_date, is_missing, is_number, parse_cells
from jaxlattice.io.headers import split_head
from jaxlattice.io.rows import Row, split_rows
from jaxlattice.labels.long_form import Columns

_THREADS = min(os.cpu_count() or 1, 4)
# A level may well be called "none".
_NO_LEVEL = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", ".", "?", "*"}


class Piece(NamedTuple):
    """Some rows of a table, with the numbers of their lines."""

    lines: np.ndarray | range
    columns: list[Column]

    def take(self, rows: np.ndarray) -> "Piece":
        def taken(column: Column) -> Column:
            if isinstance(column, Texts):
                used, codes = np.unique(column.codes[rows], return_inverse=True)
                return Texts(codes, column.distinct[used])
            return column[rows]

        return Piece(np.asarray(self.lines)[rows], list(map(taken, self.columns)))


Sieve = Callable[["Table", Piece], Piece]


class Table(Columns):
    """Rows of one width, without titles, notes and empty margins.

    It is made of its first rows and any further blocks of text. Each piece passes the `sieve`.
    """

    def __init__(
        self,
        rows: list[Row],
        blocks: Iterable[Block],
        delimiter: str,
        decimal: str | None,
        missing: Sequence[Any] | None,
        sieve: Sieve | None = None,
    ) -> None:
        super().__init__()
        self.delimiter, self.decimal, self.missing = delimiter, decimal, missing
        self.header, body, self.width = split_head(rows)
        self.blank_lines: list[int] = []
        self.pieces: list[Piece] = []
        self._notes: list[Row] = []
        first = self._by_cells(body)
        self._sample = [
            column.distinct[column.codes[:1000]] for column in map(as_texts, first.columns)
        ]
        self._seen = first
        self._worded = [k for k, cells in enumerate(self._sample) if _is_worded(cells, missing)]
        pieces = itertools.chain([first], self._read_ahead(blocks))
        self.pieces = [sieve(self, piece) if sieve else piece for piece in pieces]
        self.pieces = [piece for piece in self.pieces if len(piece.lines)]
        self.height = sum(len(piece.lines) for piece in self.pieces)
        if not self.height:
            raise ValueError("no line has all that select= asks for")
        self.top = [cells[0] for cells in self._sample]
        for end in 0, -1:
            while self._is_margin(end):
                for each in (
                    self._sample,
                    self.top,
                    self.header or [""],
                    *(p.columns for p in self.pieces),
                ):
                    each.pop(end)
                self.width -= 1

    def _is_margin(self, column: int) -> bool:
        def is_empty(cells: Column) -> bool:
            return (
                not any(cells.distinct) if isinstance(cells, Texts) else bool(np.isnan(cells).all())
            )

        named = self.header and self.header[column]
        return not named and all(is_empty(piece.columns[column]) for piece in self.pieces)

    def _by_cells(self, rows: list[Row]) -> Piece:
        """Return checked rows. Those at the end that may be notes wait for what follows them."""
        rows, width = self._notes + rows, self.width
        is_blank = lambda row: not any(row.cells) and (width > 1 or not row.cells)
        is_note = lambda row: width > 1 and not any(row.cells[1:]) and not is_number(row.cells[0])
        end = len(rows)
        while end and (is_blank(rows[end - 1]) or is_note(rows[end - 1])):
            end -= 1
        rows, self._notes = rows[:end], rows[end:]
        self.blank_lines += [
            r.line for r in rows if is_blank(r) and (width == 1 or len(r.cells) > 1)
        ]
        rows = [row for row in rows if not is_blank(row)]
        for line, cells in rows:
            if len(cells) < width or any(cells[width:]):
                raise ValueError(
                    f"line {line} has {len(cells)} cells, and the other lines have {width}"
                )
        columns = zip(*(row.cells[:width] for row in rows), strict=True)
        return Piece(np.array([row.line for row in rows], int), list(map(as_texts, columns)))

    def _read_ahead(self, blocks: Iterable[Block]) -> Iterator[Piece]:
        """Yield the pieces in order, while threads parse the next blocks."""
        waiting: collections.deque[tuple[Block, Any]] = collections.deque()
        with ThreadPoolExecutor(_THREADS) as pool:
            for block in blocks:
                if self.decimal is None:
                    # No block can be parsed ahead until one has shown the decimal mark.
                    yield from self._read(block)
                    continue
                waiting.append((block, pool.submit(self._regular, block.text)))
                if len(waiting) > _THREADS:
                    yield from self._read(*waiting.popleft())
            while waiting:
                yield from self._read(*waiting.popleft())

    def _read(self, block: Block, parsed: Future | None = None) -> Iterator[Piece]:
        columns = parsed.result() if parsed else self._regular(block.text)
        if not self._notes and columns is not None:
            count = len(columns[0].codes if isinstance(columns[0], Texts) else columns[0])
            yield Piece(range(block.line, block.line + count), columns)
        elif len(block.text) > SMALL and (halves := block.halves()):
            for half in halves:
                yield from self._read(half)
        elif len(
            (piece := self._by_cells(split_rows(block.text, self.delimiter, block.line))).lines
        ):
            self._seen = piece
            yield piece

    def _regular(self, text: str) -> list[Column] | None:
        if self.decimal is None:
            try:
                self.decimal = self._shown_mark([self._seen])
            except ValueError:
                return None
        if self.decimal is None and self.delimiter == ";" and re.search(r"\d[.,]\d", text):
            return None
        words = [str(word) for word in self.missing or () if not is_number(str(word))]
        words += [form(word) for word in MISSING for form in (str, str.upper, str.title)]
        absent = [word for word in (*words, "NaN", "\\N") if word != self.delimiter]
        form = self.delimiter, self.decimal or ".", self.width, self._worded, absent
        columns = read_regular(text, *form)
        if columns is not None and self.decimal is None:
            # With commas between the cells, whole numbers settle it too.
            is_shown = self.delimiter == "," or ("." in text and re.search(r"\d\.\d", text))
            self.decimal = "." if is_shown else None
        return columns

    def _shown_mark(self, pieces: list[Piece]) -> str | None:
        def cells(piece: Piece, column: int) -> Iterable[tuple[int, str]]:
            if not isinstance(texts := piece.columns[column], Texts):
                return ()
            first = np.unique(texts.codes, return_index=True)[1]
            return zip(np.asarray(piece.lines)[first].tolist(), texts.distinct, strict=True)

        numeric = filter(self.is_numeric, range(self.width))
        every = (pair for k in numeric for piece in pieces for pair in cells(piece, k))
        return decimal_mark(every, self.delimiter)

    def line(self, row: int) -> str:
        for piece in self.pieces:
            if row < len(piece.lines):
                break
            row -= len(piece.lines)
        return f"line {piece.lines[row]}"

    def is_numeric(self, column: int) -> bool:
        cells = [cell for cell in self._sample[column] if not is_missing(cell)]
        if cells:
            return sum(map(is_number, cells)) > len(cells) / 2
        # The first lines may all be gaps.
        for piece in self.pieces:
            if isinstance(later := piece.columns[column], Texts):
                cells += [cell for cell in later.distinct if not is_missing(cell)]
            elif not np.isnan(later).all():
                return True
        return sum(map(is_number, cells)) > len(cells) / 2

    def parse(self, cells: Sequence[str], line: Callable[[int], str], name: str) -> np.ndarray:
        self.decimal = self.decimal or self._shown_mark(self.pieces) or "."
        return parse_cells(cells, line, name, self.decimal, self.missing)

    def numbers(self, column: int, first_row: int = 0) -> np.ndarray:
        parts = [(piece.lines, piece.columns[column]) for piece in self.pieces]
        if first_row:
            lines, cells = parts[0]
            rest = Piece(lines, [cells]).take(np.arange(first_row, len(lines)))
            parts[0] = rest.lines, rest.columns[0]
        worded = [(lines, cells) for lines, cells in parts if isinstance(cells, Texts)]
        # All at once, since any one date may show whether days or months come first.
        every = as_texts(np.concatenate([np.empty(0, object), *(t.distinct for _, t in worded)]))
        ends = np.cumsum([len(texts.distinct) for _, texts in worded], dtype=int)
        codes = np.split(every.codes, ends[:-1])

        def line(entry: int) -> str:
            found = (
                np.asarray(lines)[own[t.codes] == entry]
                for (lines, t), own in zip(worded, codes, strict=True)
            )
            return f"line {next(lines[0] for lines in found if len(lines))}"

        parsed, own = (
            narrowed(self.parse(every.distinct.tolist(), line, self.name(column))),
            iter(codes),
        )
        arrays = [parsed[next(own)][c.codes] if isinstance(c, Texts) else c for _, c in parts]
        if len({array.dtype.kind == "M" for array in arrays}) > 1:
            raise ValueError(f"the column {self.name(column)!r} has both dates and numbers")
        return np.concatenate(arrays)

    def matrix(self, first_column: int, first_row: int) -> np.ndarray:
        """Return the numbers in the columns and the rows from these on."""
        values, start = np.empty((self.height, self.width - first_column)), 0
        for piece in self.pieces:
            columns, skip = piece.columns[first_column:], first_row * (not start)
            stop = start + len(piece.lines)
            if all(isinstance(column, np.ndarray) for column in columns):
                values[start:stop] = require_numbers(np.array(columns)).T
            else:
                cells = np.stack([t.distinct[t.codes] for t in map(as_texts, columns)], axis=1)
                texts = tuple(map(str, cells[skip:].flat))
                try:
                    numbers = require_numbers(self.parse(texts, str, ""))
                except ValueError:
                    # Column by column, the error names its place.
                    for column in range(first_column, self.width):
                        self.numbers(column, first_row)
                    raise
                values[start + skip : stop] = numbers.reshape(-1, len(columns))
            start = stop
        return values[first_row:]

    def levels(self, column: int) -> np.ndarray:
        """Return a factor's column. Spellings of one number, such as 1.1 and 1.10, stay apart."""
        values = self.labels(column)
        if values.dtype.kind in "if" and all(
            isinstance(p.columns[column], Texts) for p in self.pieces
        ):
            texts = self._texts(column)
            present = ~np.isnan(values)
            if len(set(texts[present])) > len(np.unique(values[present])):
                message = f"{self.name(column)!r} spells a number in two ways, which are two levels"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                return np.where(present, texts, np.nan)
        return values

    def labels(self, column: int) -> np.ndarray:
        """Return a column as numbers or dates if it can be, and else as text. Gaps are NaN."""
        if self.is_numeric(column):
            with contextlib.suppress(ValueError):
                return self.numbers(column)
        return self._texts(column)

    def _texts(self, column: int) -> np.ndarray:
        absent = _NO_LEVEL | {str(entry).casefold() for entry in self.missing or ()}
        parts = []
        for codes, distinct in (as_texts(piece.columns[column]) for piece in self.pieces):
            texts = [
                str(entry).removesuffix(".0" * (distinct.dtype != object)) for entry in distinct
            ]
            parts.append(
                np.array([np.nan if t.casefold() in absent else t for t in texts], object)[codes]
            )
        return np.concatenate(parts)

    def require_no_blank_rows(self) -> None:
        """Without coordinates, an empty row may be missing cells or nothing."""
        if self.blank_lines:
            raise ValueError(
                f"line {self.blank_lines[0]} is empty, and with no coordinates it may mean missing "
                "values or nothing; write NA there, or delete the line"
            )


def _is_worded(cells: np.ndarray, missing: Sequence[Any] | None) -> bool:
    """Return whether a column holds text or dates. Its first cell may be a matrix's corner."""
    is_gap = lambda cell: is_missing(cell) or cell in (missing or ())
    return any(is_date(cell) or not (is_number(cell) or is_gap(cell)) for cell in set(cells[1:]))


def require_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        raise ValueError("the values are dates; name a column of numbers with value=")
    return values.astype(float, copy=False)
