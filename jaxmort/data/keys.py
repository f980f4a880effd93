"""The keys that name populations: building their index, selecting by them and putting them into words."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.errors import InputError, unknown

UNKEYED = "population"


def key_names(index: pd.Index) -> list[str]:
    """The names of an index's keys; none for the single population of a table without keys."""
    unkeyed = list(index.names) == [UNKEYED] and index.dtype.kind == "i" and not index.to_numpy().any()
    return [] if unkeyed else list(index.names)


def combine(codes: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """Number the combinations of several columns of non-negative codes from 0, in sorted order."""
    joint, span = np.zeros(rows, dtype=np.int64), 1
    for column in codes:
        size = int(column.max(initial=0)) + 1
        if span * size > 2**62:
            joint, span = pd.factorize(joint, sort=True)[0], rows
        joint, span = joint * size + column, span * size
    return pd.factorize(joint, sort=True)[0]


def first_rows(group: np.ndarray) -> np.ndarray:
    """The position of the first row of each group, for groups numbered from 0."""
    first = np.full(int(group.max()) + 1, len(group))
    np.minimum.at(first, group, np.arange(len(group)))
    return first


def index_rows(keys: pd.DataFrame, source: str) -> tuple[pd.Index, np.ndarray]:
    """The sorted index of the populations in a frame of keys, and each row's position in it."""
    if not len(keys.columns):
        return pd.Index([0], name=UNKEYED), np.zeros(len(keys), dtype=np.int64)
    codes, levels = [], []
    for name in keys.columns:
        code, level = pd.factorize(keys[name])
        if (code < 0).any():
            raise InputError(
                f"{source}: the key {name!r} is empty in {int((code < 0).sum())} of {len(code)} rows; fill it in or "
                "remove those rows (pandas reads the text 'NA' as empty unless keep_default_na=False)"
            )
        labels = level.tolist()
        if len({isinstance(label, str) for label in labels}) > 1:
            labels = [str(label) for label in labels]
        rank, level = pd.factorize(pd.Index(labels, tupleize_cols=False), sort=True)
        codes.append(rank[code])
        levels.append(level)
    position = combine(codes, len(keys))
    if len(levels) == 1:
        return levels[0].rename(keys.columns[0]), position
    first = first_rows(position)
    return pd.MultiIndex(levels, [code[first] for code in codes], names=list(keys.columns)), position


def key_frame(index: pd.Index) -> pd.DataFrame:
    """The keys as columns, a row per population."""
    return index.to_frame(index=False)[key_names(index)]


def subset(index: pd.Index, positions: np.ndarray) -> pd.Index:
    """Part of an index, with no trace of the values that it no longer holds."""
    part = index[positions]
    return part.remove_unused_levels() if isinstance(part, pd.MultiIndex) else part


def as_positions(positions: Any, size: int) -> np.ndarray:
    """Positions from whole numbers, a slice or a mask."""
    try:
        chosen = positions if isinstance(positions, slice) else np.atleast_1d(positions)
        found = np.arange(size)[chosen]
    except (IndexError, TypeError, ValueError):
        found = np.empty(0, dtype=np.int64)
    if found.ndim != 1 or not found.size:
        raise InputError(f"take needs one or more positions from 0 to {size - 1}, or a mask of length {size}")
    return found


def describe(index: pd.Index, position: int) -> str:
    """A population's label, such as `sex=female, year=1974`."""
    names = key_names(index)
    if not names:
        return "the population"
    label = index[position] if isinstance(index, pd.MultiIndex) else (index[position],)
    return ", ".join(f"{name}={value}" for name, value in zip(names, label))


def summarise(values: Any) -> str:
    """The distinct values of a column, in a few words."""
    distinct = pd.unique(pd.Series(values).dropna()).tolist()
    try:
        distinct.sort()
    except TypeError:
        distinct.sort(key=str)
    if len(distinct) <= 6:
        return ", ".join(map(str, distinct))
    return f"{distinct[0]}, {distinct[1]}, ..., {distinct[-1]} ({len(distinct):,} values)"


def as_list(wanted: Any) -> list[Any]:
    """One value or many as a list; text is one value."""
    if isinstance(wanted, np.ndarray):
        return list(wanted.ravel())
    return list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes) else [wanted]


def matching(columns: pd.DataFrame, wanted: Mapping[str, Any], also: Iterable[str] = ()) -> np.ndarray:
    """Which rows have one of the wanted values in each named column. `also` adds names to the error's choices."""
    mask = np.ones(len(columns), dtype=bool)
    for name, asked in wanted.items():
        if name not in columns:
            raise unknown("key", name, [*map(str, columns.columns), *also])
        values, column = as_list(asked), columns[name]
        found = column.isin(values).to_numpy(dtype=bool)
        # A range of years may well overshoot the data, but a name that is nowhere is a slip.
        present = set(column[found].unique()) if any(isinstance(value, str) for value in values) else set(values)
        absent = [value for value in values if isinstance(value, str) and value not in present]
        if absent or not found.any():
            shown = absent[0] if absent else asked
            raise InputError(f"nothing has {name}={shown!r}; the data have {name} {summarise(column)}")
        mask &= found
    if not mask.any():
        asked = " and ".join(f"{name}={value!r}" for name, value in wanted.items())
        raise InputError(f"nothing has {asked} together; select on fewer keys to see what there is")
    return mask


def product_index(index: pd.Index, labels: pd.Index) -> pd.MultiIndex:
    """Every label under every entry of an index, built from codes since it can have millions of entries."""
    outer, inner = (
        part if isinstance(part, pd.MultiIndex) else pd.MultiIndex.from_arrays([part]) for part in (index, labels)
    )
    codes = [np.repeat(c, len(inner)) for c in outer.codes] + [np.tile(c, len(outer)) for c in inner.codes]
    return pd.MultiIndex(
        [*outer.levels, *inner.levels], codes, names=[*outer.names, *inner.names], verify_integrity=False
    )
