"""Tables of numbers as text."""

import math
import textwrap
from collections.abc import Sequence


class Text(str):
    """A string that a notebook shows without quotes or escapes."""

    def __repr__(self) -> str:
        return str(self)


def align(rows: Sequence[Sequence[str]], labels: int = 1) -> list[str]:
    """Return rows as lines, with the first `labels` columns flush left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if i < labels else cell.rjust(max(width, 9))
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]


def wrapped(paragraphs: Sequence[str], width: int) -> list[str]:
    return [line for paragraph in paragraphs for line in textwrap.wrap(paragraph, width)]


def format_number(value: float, error: float) -> str:
    """Format a number to the decimal place of the third significant digit of its error."""
    size = error if 0 < error < math.inf else abs(value)
    if not 0 < size < math.inf or not math.isfinite(value):
        return f"{value:g}"
    place = math.floor(math.log10(size)) - 2
    if -9 <= place <= 4 and abs(value) < 1e10:
        return f"{value:.{max(-place, 0)}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 2
    return f"{value:.{min(max(digits, 2), 15)}e}"


def format_shape(shape: tuple[int, ...]) -> str:
    """Return a shape as people write it, such as 20 x 25."""
    return " x ".join(map(str, shape))
