"""Telling the rows of data in a table from totals, notes and repeated headers."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.vocabulary import as_sex, as_year, is_sum
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import is_age, is_total, is_unknown, place
from jaxmort.readers.raw_table import Table, each_cell, is_numeric, written
from jaxmort.readers.typed_numbers import is_number

_NOTE = re.compile(r"(?:sources?|notes?|quelle|footnotes?)\b.|[#*†‡©]|\(?\w\) |\[\w+\]|\S+ \S+ \S+ \S+ \S", re.I)
_MOST_NOTES = 200
_CREDIT = re.compile(r"(?:sources?|notes?|quelle) ?:|©", re.I)


def _any(frame: pd.DataFrame, test: Callable[[Any], bool]) -> np.ndarray:
    return np.any([each_cell(frame[name], test) for name in frame.columns], axis=0)


def _first_cell(row: Sequence[Any]) -> str:
    return next((str(cell) for cell in row if not pd.isna(cell) and cell != ""), "")


def _summed_row(frame: pd.DataFrame, aged: np.ndarray) -> np.ndarray:
    """A spreadsheet's total row sums the ages too. It is the last, and the only one that begins with the word."""
    summed, last = np.zeros(len(frame), dtype=bool), len(aged) - 1 - int(np.argmax(aged[::-1]))
    first = frame.iloc[:, 0]
    summed[last] = is_total(first.iloc[last]) and aged.sum() > 2 and each_cell(first, is_total).sum() == 1
    return summed


def _subtotals(frame: pd.DataFrame, anchor: str, values: Sequence[str]) -> np.ndarray:
    """Rows marked `Total` in a column that is otherwise empty, which leave out the key that they sum over."""
    marked = np.zeros(len(frame), dtype=bool)
    for name in frame.columns:
        column = frame[name]
        if name == anchor or name in values or is_numeric(column) or column.iloc[:1000].nunique() > _MOST_NOTES:
            continue
        if (given := written(column)).all():
            continue
        total = each_cell(column, is_sum)
        figures = _any(frame[list(values)][given & ~total].iloc[:1000], is_number)
        if total.any() and figures.sum() < total.sum() and (~given).any():
            labels = [other for other in frame.columns if other not in (name, *values)]
            gaps = [~has for other in labels if (has := written(frame[other]))[~given].all()]
            marked |= total & np.any(gaps, axis=0)
    return marked


def _refuse_years_as_headings(table: Table, anchor: str) -> None:
    frame = table.frame
    years = each_cell(frame[anchor], as_year)
    if years.any() and not np.any([written(frame[name][years]) for name in frame.columns.drop(anchor)]):
        raise InputError(
            f"{table.source}, {place(frame[anchor], years)}: a year stands among the ages as a heading; "
            "put the year in a column of its own"
        )


def data_rows(table: Table, anchor: str, values: Sequence[str], by_age: bool = True) -> tuple[pd.DataFrame, str]:
    """The rows whose `anchor` column holds an age, and the text of the notes among the others.

    A row that has figures but no age stays in, so that reading the ages refuses it by name.
    """
    frame, column = table.frame, table.frame[anchor]
    aged = column.notna().to_numpy() if column.dtype.kind in "iuf" else each_cell(column, is_age)
    if not aged.any():
        return frame, ""
    if by_age and not table.typed and not is_numeric(column):
        _refuse_years_as_headings(table, anchor)
    summed = _summed_row(frame, aged)
    aged = aged & ~summed
    subtotal = aged & _subtotals(frame, anchor, values) if by_age else np.zeros(len(frame), dtype=bool)
    if subtotal.any():
        count = f"{frame.index[subtotal].nunique():,} in all"
        warn(f"{table.source}, {place(column, subtotal)}: left out a row of subtotals ({count})", DataWarning)
        frame, aged, summed = frame[~subtotal], aged[~subtotal], summed[~subtotal]
    # A line that names a source has no figure in a column that is numbers throughout.
    if not table.typed and frame.columns[0] != anchor and not any(is_numeric(frame[name]) for name in values):
        aged &= ~each_cell(frame.iloc[:, 0], lambda cell: _CREDIT.match(str(cell)))
    keep, notes = aged.copy(), ""
    if not aged.all():
        others, position = frame[~aged], np.flatnonzero(~aged)
        firsts = [_first_cell(row) for row in others.itertuples(index=False, name=None)]
        figures = _any(others[list(values)], is_number)
        blank = ~each_cell(others[anchor], lambda cell: cell != "")
        total = figures & (each_cell(others[anchor], is_total) | (blank & _any(others, is_total)))
        total |= summed[position]
        unknown = figures & each_cell(others[anchor], is_unknown)
        # Commas can scatter a sentence, and a year in it, over the columns.
        prose = np.array([bool(_NOTE.match(text)) for text in firsts]) & (table.frame.index.name == "line")
        prose &= ~blank | ~np.all([each_cell(others[name], is_number) for name in values], axis=0)
        inside = (position > np.argmax(aged)) & (position < len(aged) - np.argmax(aged[::-1]))
        keep[position] = figures & ~total & ~unknown & ~prose
        header = each_cell(others[anchor], lambda cell: cell == anchor.strip())
        text = ~keep[position] & ~total & ~unknown & ~header & np.array([bool(first) for first in firsts])
        alone = np.sum([each_cell(others[name], lambda cell: cell != "") for name in others.columns], axis=0) == 1
        heading = alone & text & inside & np.array([len(first) > 1 and bool(as_sex(first)) for first in firsts])
        if heading.any():
            raise InputError(
                f"{table.source}, {place(others[anchor], heading)}: a heading between the rows starts another sex; "
                "put the sex in a column of its own"
            )
        for mask, what in [
            (total, "the total over all ages"),
            (unknown, "the deaths of unknown age"),
            (text & (inside | figures), "text that is not a row of data"),
        ]:
            if mask.any():
                count = others.index[mask].nunique()
                more = f", and {count - 1:,} more rows like it" if count > 1 else ""
                warn(f"{table.source}, {place(others[anchor], mask)}: left out {what}{more}", DataWarning)
        notes = "\n".join(" ".join(map(str, row)) for row in others[text].head(100).to_numpy())
        frame = frame[keep]
    if not table.typed:
        ragged = frame.index.isin(table.ragged) if len(table.ragged) else np.zeros(len(frame), dtype=bool)
        for name in values:
            ragged |= not is_numeric(frame[name]) and frame[name].isna().to_numpy()
        if ragged.any():
            raise InputError(
                f"{table.source}, {place(frame[anchor], ragged)}: the number of fields differs from the header's; "
                "look for a field that is lacking, a separator or decimal comma inside one, or a file cut short"
            )
    return frame, notes
