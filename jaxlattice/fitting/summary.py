"""Estimates as a table of text."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from jaxlattice.numerics.text import Text, align, format_number


class Row(NamedTuple):
    """One estimate, with its standard error and interval."""

    name: str
    value: float
    error: float
    lower: float
    upper: float

    def cells(self) -> list[str]:
        z = self.value / self.error if self.error else math.nan
        test = [f"{z:.2f}", f"{math.erfc(abs(z) / math.sqrt(2)):.3f}"]
        value, error, lower, upper = (format_number(number, self.error) for number in self[1:5])
        return [self.name, value, error, *test, lower, upper]


def summarize(
    title: str,
    facts: Sequence[tuple[str, str]],
    sections: Sequence[Sequence[Row]],
    level: float,
    warning: str | None,
) -> Text:
    """Return the facts, and below them the sections of one table."""
    tail = (1 - level) / 2
    heads = ["", "coef", "std err", "z", "P>|z|", f"[{tail:.4g}", f"{1 - tail:.4g}]"]
    header, *table = align([heads, *(row.cells() for section in sections for row in section)])
    width = len(header)
    lines = [title.center(width).rstrip(), "=" * width]
    lines += [f"{label + ':':<18}{text}" for label, text in facts]
    lines += ["=" * width, header]
    for section in filter(None, sections):
        lines += ["-" * width, *table[: len(section)]]
        table = table[len(section) :]
    lines.append("=" * width)
    if warning:
        lines += textwrap.wrap(f"Warning: {warning}.", width)
    return Text("\n".join(lines))
