"""Putting the deaths, or rates, of one table beside the exposures of another."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmort.data.grids import cell_label
from jaxmort.data.keys import combine, first_rows
from jaxmort.data.population_columns import find_keys
from jaxmort.data.vocabulary import is_term
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.packing import Rows, finest, stack_labels


def _cell(rows: Rows, keys: list[str], row: int) -> str:
    labels = [f"{key}={rows.labels[key].iloc[row]}" for key in keys]
    return ", ".join([*labels, f"age {cell_label(rows.age[row], rows.age[row] + rows.width[row])}"])


def pair(left: Rows, right: Rows) -> Rows:
    """The values of both, cell by cell. A cell that only one of them has is missing in the other, with a warning."""
    source = f"{left.source} with {right.source}"
    unread = list(dict.fromkeys(left.unread + right.unread))
    if left.nested and not (np.array_equal(left.age, right.age) and left.labels.equals(right.labels)):
        left, right = (finest(side, side.found_keys()) for side in (left, right))
    same_ages = np.array_equal(left.age, right.age) and np.array_equal(left.width, right.width, equal_nan=True)
    if same_ages and left.labels.equals(right.labels):
        return replace(left, source=source, values=left.values | right.values, unread=unread)
    own = [find_keys(side.labels, side.age, side.keys, side.implied) for side in (left, right)]
    keys = list(dict.fromkeys(own[0] + own[1]))
    for side, other in ((left, right), (right, left)):
        for key in [key for key in keys if key not in side.labels]:
            if other.labels[key].nunique() > 1:
                raise InputError(f"{other.source} is by {key} but {side.source} is not; give both the same keys")
    # The deaths of one sex or year must not meet the exposure of another, whether or not it is a key.
    constant = [name for name in left.labels if is_term(name, "sex", "year") and left.labels[name].nunique() == 1]
    keys = [key for key in dict.fromkeys(keys + constant) if key in left.labels and key in right.labels]
    labels, size = stack_labels([left.labels, right.labels]), len(left.age)
    age, width = np.r_[left.age, right.age], np.r_[left.width, right.width]
    cell = combine((pd.factorize(column)[0] + 1 for column in [*(labels[key] for key in keys), age]), len(age))
    for side, cells in ((left, cell[:size]), (right, cell[size:])):
        repeated = pd.Index(cells).duplicated()
        if repeated.any():
            raise InputError(f"{side.source}, {_cell(side, keys, int(np.argmax(repeated)))}: duplicate age; remove it")
    first = first_rows(cell)
    twice = np.bincount(cell) == 2
    if not twice.any():
        raise InputError(
            f"{source}: they have no cell in common (one has {_cell(left, keys, 0)}, the other "
            f"{_cell(right, keys, 0)}); give files of the same populations and years"
        )
    known = np.where(np.isnan(width), 1.0, width)
    shared = age[first[twice]]
    # An age that only one of them has, among those that they share, means that the other has wider groups.
    unlike = (known != known[first][cell]) | (~np.isin(age, shared) & (age > shared.min()) & (age < shared.max()))
    if unlike.any():
        raise InputError(f"{source}: their age groups differ at age {age[unlike][0]:g}; give both the same grouping")
    if not twice.all():
        row = int(first[np.argmin(twice)])
        example = _cell(left, keys, row) if row < size else _cell(right, keys, row - size)
        warn(
            f"{source}: {int((~twice).sum()):,} cells, such as {example}, are in only one and are missing", DataWarning
        )
    values = {}
    for side, cells in ((left, cell[:size]), (right, cell[size:])):
        for name, column in side.values.items():
            values[name] = np.full(len(first), np.nan)
            values[name][cells] = column
    kept = labels[[name for name in labels.columns if name in keys or name in left.labels]]
    return replace(
        left, source=source, labels=kept.iloc[first], age=age[first], width=width[first], values=values, unread=unread
    )
