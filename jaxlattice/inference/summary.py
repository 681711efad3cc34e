"""Estimates as a table of text."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxlattice.numerics.text import Text, align, format_number, wrapped


class Row(NamedTuple):
    """One estimate, with its standard error and interval."""

    name: str
    value: float
    error: float
    lower: float
    upper: float
    # Whether zero is a value that it can have, so that a test against zero means something.
    tested: bool = True
    caption: str = ""
    # That of the test against zero, if it is not the normal law's.
    p_value: float | None = None

    def with_interval(self, ends: Sequence[float], spans_own: bool) -> "Row":
        """Return the row with other ends. The z test stays only if they hardly differ."""
        lower, upper = ends
        if spans_own:
            lower, upper = min(lower, self.lower), max(upper, self.upper)
        moved = max(abs(lower - self.lower), abs(upper - self.upper))
        is_normal = moved < 0.1 * (self.upper - self.lower)
        return self._replace(lower=lower, upper=upper, tested=self.tested and is_normal)

    def cells(self) -> list[str]:
        z = self.value / self.error if self.error else math.nan
        p_value = math.erfc(abs(z) / math.sqrt(2)) if self.p_value is None else self.p_value
        test = [f"{z:.2f}", f"{p_value:.3f}"] if self.tested else ["-"] * 2
        value, error, lower, upper = map(self._text, self[1:5])
        return [self.name, value, error, *test, lower, upper]

    def _text(self, number: float) -> str:
        # A magnitude may lie many powers of ten from its standard error.
        far = not self.tested and not 1e-2 * self.error < abs(number) < 1e9 * self.error
        return f"{number:.3g}" if far else format_number(number, self.error)


def summarize(
    title: str,
    facts: Sequence[tuple[str, str]],
    sections: Sequence[Sequence[Row]],
    level: float,
    warnings: Sequence[str],
    notes: Sequence[str] = (),
    appendix: Sequence[str] = (),
) -> Text:
    """Return the facts, below them the sections of one table, and then any further lines."""
    tail = (1 - level) / 2
    heads = ["", "coef", "std err", "z", "P>|z|", f"[{tail:.4g}", f"{1 - tail:.4g}]"]
    header, *table = align([heads, *(row.cells() for section in sections for row in section)])
    captions = [row.caption for section in sections for row in section]
    table = [f"{line}  {caption}".rstrip() for line, caption in zip(table, captions, strict=True)]
    width = max(map(len, [header, *table]))
    lines = [title.center(width).rstrip(), "=" * width]
    if facts:
        lines += [*(f"{label + ':':<18}{text}" for label, text in facts), "=" * width]
    lines.append(header)
    for section in filter(None, sections):
        lines += ["-" * width, *table[: len(section)]]
        table = table[len(section) :]
    lines += ["-" * width, *appendix, "=" * width] if appendix else ["=" * width]
    remarks = [*(f"Note: {note}." for note in notes), *(f"Warning: {text}." for text in warnings)]
    return Text("\n".join(lines + wrapped(remarks, width)))
