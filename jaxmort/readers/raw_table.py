"""`Table`: what every format makes of a file, before anything is known of its columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data import limits
from jaxmort.data.keys import coded
from jaxmort.errors import InputError


class NoTableError(InputError):
    """A file or sheet has no row that looks like the header of a mortality table."""


@dataclass
class Table:
    """Named columns whose roles are still to be found.

    Attributes:
        source: The name of the file and sheet, for messages.
        frame: The columns, under distinct names. The index holds line numbers or the user's row labels.
        typed: The columns come with types, as in a DataFrame. Otherwise they are cells as written, and None where
            a line ended early, except that a column of nothing but plain numerals may already be numbers.
        titles: Text that describes the table, the nearest first: rows above the header, the sheet's name, the file's.
        decimal: The decimal mark that the format suggests.
        context: Labels that hold for every row.
        keys: Columns that the source declares to be keys.
        implied: Labels that were gathered from other words, and are keys only if populations need them.
        ragged: Lines whose fields do not line up with the header.
        stacks: Under a header of several rows, the cells above each column, from the top.
        after_gap: The columns that follow an empty one.
        holds: What the figures are, where the name of the sheet has settled it.
        settled: The columns of values by role, where the choice of rows has settled them.
        nested: This is an extract of a database, which lists wide age groups beside their parts.
    """

    source: str
    frame: pd.DataFrame
    typed: bool = False
    titles: list[str] = field(default_factory=list)
    decimal: str | None = "."
    context: dict[str, Any] = field(default_factory=dict)
    keys: list[str] = field(default_factory=list)
    implied: list[str] = field(default_factory=list)
    ragged: Sequence[int] = ()
    stacks: dict[str, tuple[str, ...]] = field(default_factory=dict)
    after_gap: Sequence[str] = ()
    holds: str | None = None
    settled: dict[str, str] = field(default_factory=dict)
    nested: bool = False


def cell_text(cell: Any) -> str:
    """A cell as one line of text."""
    return "" if cell is None else " ".join(str(cell).split())


def distinct_names(names: Sequence[str]) -> list[str]:
    """Names made distinct by trailing spaces, which change nothing in their meaning."""
    seen: dict[str, None] = {}
    for position, name in enumerate(names):
        name = name or f"column {position + 1}"
        while name in seen:
            name += " "
        seen[name] = None
    return list(seen)


def is_numeric(column: pd.Series) -> bool:
    """Whether a column has a type of numbers."""
    return column.dtype.kind in "iuf"


def each_cell(column: pd.Series, test: Callable[[Any], Any]) -> np.ndarray:
    """A test of each cell, made once for each distinct one. Missing cells fail it."""
    codes, cells = coded(column)
    passed = np.array([*(bool(test(cell)) for cell in cells), False], dtype=bool)
    return codes >= 0 if passed[:-1].all() else passed[codes]


def written(column: pd.Series) -> np.ndarray:
    """Which cells are not empty."""
    return column.notna().to_numpy() if is_numeric(column) else each_cell(column, lambda cell: cell != "")


def some_names(names: Sequence[Any], most: int = 8) -> str:
    """The first few of many names, quoted, for a message."""
    shown = ", ".join(repr(str(name).strip()[:60]) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def from_frame(frame: pd.DataFrame, source: str, titles: Sequence[str] = ()) -> Table:
    """The table of a DataFrame. Named levels of its index count as columns."""
    keys = frame.attrs.get("keys")
    limits.check(source, frame.shape[1], limits.COLUMNS, "columns")
    # pandas writes "Unnamed: 1_level_0" for the empty cells of a header of several rows.
    stacks = [
        tuple(re.sub(r"^Unnamed: \d+_level_\d+$", "", str(cell)) for cell in name)
        if isinstance(name, tuple)
        else (str(name),)
        for name in frame.columns
    ]
    names = distinct_names([" ".join(filter(None, stack)) for stack in stacks])
    frame = frame.copy(deep=False)  # before pandas 3, set_axis would copy the values too
    frame.columns = pd.Index(names)
    levels = [name for name in frame.index.names if name is not None and str(name) not in frame.columns]
    if levels:
        frame = frame.reset_index(levels).rename(columns=str)
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        if pd.api.types.infer_dtype(frame[name]).startswith(("mixed", "unknown")):
            hashable = frame[name].map(lambda cell: cell if pd.api.types.is_hashable(cell) else str(cell))
            frame = frame.assign(**{name: hashable})
    if not len(frame):
        raise InputError(f"{source} has no rows")
    declared = [key for key in keys if key in frame] if isinstance(keys, list) else []
    stacked = {name: stack for name, stack in zip(names, stacks) if len(stack) > 1}
    return Table(source, frame, typed=True, titles=list(titles), keys=declared, stacks=stacked)
