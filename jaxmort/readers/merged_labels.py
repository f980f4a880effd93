"""Labels that are written once and hold for the rows below, as in merged cells."""

from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise, takewhile

import numpy as np
import pandas as pd

from jaxmort.data.vocabulary import role_of
from jaxmort.readers.raw_table import Table, written


def _carried_down(column: pd.Series, given: np.ndarray, rows: np.ndarray) -> pd.Series:
    """The column with each of these rows taking the last label that is given."""
    here = np.arange(len(column))
    last = np.maximum.accumulate(np.where(given, here, 0))
    return column.iloc[np.where(rows, last, here)].set_axis(column.index)


def filled_outline(table: Table, values: Collection[str]) -> Table:
    """Fill in leading columns whose labels are written exactly where the column to their right starts again."""
    frame = table.frame
    leading = [] if table.typed else list(takewhile(lambda name: name not in values, frame.columns))
    if all(written(frame[name]).all() for name in leading[:-1]):
        return table
    for inner, outer in pairwise(leading[::-1]):
        rows = written(frame[inner])
        given = written(frame[outer]) & rows
        if not rows.any() or (given == rows).all():
            continue
        first = (table.frame[inner] == frame[inner][rows].iloc[0]).to_numpy(dtype=bool, na_value=False)
        # A remark beside the first row alone is not a merged cell, but a lone indicator is.
        telling = given.sum() > 1 or (given.any() and role_of(str(frame[outer][given].iloc[0])))
        if telling and (given == first).all():
            frame = frame.assign(**{outer: _carried_down(frame[outer], given, rows)})
    return replace(table, frame=frame)


def filled_down(column: pd.Series, age: np.ndarray) -> pd.Series:
    """Fill in a column whose labels are written only where the ages start again."""
    given = column.notna().to_numpy()
    if given.all() or not given[0]:
        return column
    restarts = np.r_[True, age[1:] <= age[:-1]]
    if (given & ~restarts).any() or restarts.mean() > 0.5:
        return column
    return _carried_down(column, given, ~given)
