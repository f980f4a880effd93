"""Lines and tables that show as text in a terminal, and as HTML in a notebook."""

from dataclasses import dataclass
from html import escape
from typing import NamedTuple

import pandas as pd

from jaxmort.remedies import joined


class Table(NamedTuple):
    """A table with a line above it, or none; cut in the middle beyond so many rows or columns."""

    caption: str
    frame: pd.DataFrame
    digits: int = 5
    max_rows: int = 12
    max_cols: int | None = None

    def _number(self, value: float) -> str:
        whole_digits = 10**self.digits <= abs(value) < 1e10  # such as a log-likelihood or an exposure
        return f"{value:.0f}" if whole_digits else f"{value:.{self.digits}g}"

    def text(self) -> str:
        body = self.frame.to_string(max_rows=self.max_rows, max_cols=self.max_cols, float_format=self._number)
        return f"{self.caption}\n{body}" if self.caption else body

    def html(self) -> str:
        body = self.frame.to_html(max_rows=self.max_rows, max_cols=self.max_cols, float_format=self._number, border=0)
        return (f"<p>{escape(self.caption)}</p>\n" if self.caption else "") + body


@dataclass(frozen=True, repr=False)
class Report:
    """A description to read: some lines, of which the first is the title, and then some tables."""

    lines: list[str]
    tables: list[Table]
    spaced: bool = False  # whether an empty line precedes each table in text

    def text(self) -> str:
        return joined("\n", [*self.lines, *("\n" * self.spaced + table.text() for table in self.tables)])

    def html(self) -> str:
        title, *others = (escape(line.strip()) for line in self.lines)
        head = "<br>\n".join([f"<strong>{title}</strong>", *others])
        # A notebook would take the text between two dollar signs in a label for mathematics.
        opening = '<div class="jaxmort tex2jax_ignore mathjax_ignore">'
        return "\n".join([opening, f"<p>{head}</p>", *(table.html() for table in self.tables), "</div>"])

    def __repr__(self) -> str:
        return str(self.text())

    def _repr_html_(self) -> str:
        return self.html()
