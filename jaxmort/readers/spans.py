"""Spreading the merged cells of a header over the columns that they stand for."""

from collections.abc import Sequence
from itertools import pairwise

from jaxmort.data.vocabulary import role_of
from jaxmort.readers.column_names import key_name


def _spans(label: str) -> bool:
    """Whether a label can stand over several columns, which `Age` or `Year` cannot."""
    return bool(label) and role_of(label) != "age" and not key_name(label)


def _repeats(row: Sequence[str]) -> list[range]:
    """The runs of columns in which a row repeats itself, as in `qx lx | qx lx`."""
    starts: list[int] = []
    seen: set[str] = set()
    for column, label in enumerate(row):
        if label and label in seen:
            starts += [column] if starts else [row.index(label), column]
            seen = set()
        seen.add(label)
    return [range(*ends) for ends in pairwise([*starts, len(row)])]


def _left_aligned(row: Sequence[str], below: Sequence[str]) -> list[str]:
    """The row with labels that were typed over the middle of their columns moved to the first of them."""
    runs, moved = _repeats(below), list(row)
    labels = [[column for column in run if _spans(row[column])] for run in runs]
    if all(len(found) == 1 for found in labels):
        for run, (column,) in zip(runs, labels):
            if not row[run.start]:
                moved[run.start], moved[column] = row[column], ""
    return moved


def stacks_of(rows: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    """For each column, the cells above it from the top.

    A label reaches to the right over empty cells that have a heading below them, as far as the label above it does.
    """
    stacks: list[tuple[str, ...]] = [() for _ in rows[0]]
    for level, row in enumerate(rows):
        lower = rows[level + 1 :]
        reaching, parent = "", stacks[0]
        for column, label in enumerate(_left_aligned(row, lower[0]) if lower else row):
            has_lower = any(below[column] for below in lower)
            if not label and not has_lower:
                stacks[column] += ("",)
                continue
            if label or stacks[column] != parent:
                reaching, parent = label if _spans(label) else "", stacks[column]
            stacks[column] += (label or reaching,)
    return stacks
