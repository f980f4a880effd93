"""The keys that name populations: building their index, selecting by them and putting them into words."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.vocabulary import spelling_of
from jaxmort.errors import DataWarning, InputError, unknown, warn

UNKEYED = "population"
_SMALL_RANGE = 10_000
_STRIDE = 97  # a prime, so that a glance at every such row meets all of a short cycle
_DENSE = 2  # possible combinations for each row, up to which they are all listed


def key_names(index: pd.Index) -> list[str]:
    """The names of an index's keys; none for the single population of a table without keys."""
    unkeyed = list(index.names) == [UNKEYED] and index.dtype.kind == "i" and not index.to_numpy().any()
    return [] if unkeyed else list(index.names)


def _ticked(codes: np.ndarray, size: int) -> np.ndarray:
    """Which of the numbers below `size` occur. This is several times quicker than hashing."""
    present = np.zeros(size, dtype=bool)
    present[codes[::_STRIDE]] = True
    if not present.all():
        present[codes] = True
    return present


def coded(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """As `pandas.factorize`, in any order, with codes of the smallest type. Categories and years need no hashing."""
    codes = values = None
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.array.codes, column.array.categories
    elif (
        isinstance(column.dtype, np.dtype)
        and column.dtype.kind == "i"
        and len(column)
        and int(column.max()) - int(low := column.min()) < _SMALL_RANGE
    ):
        codes = np.subtract(column.to_numpy(), low, dtype=np.int16, casting="unsafe")
        values = pd.Index(int(low) + np.arange(int(codes.max()) + 1))
    if codes is not None and values is not None and codes.min(initial=0) >= 0 and _ticked(codes, len(values)).all():
        return codes, values
    codes, values = pd.factorize(column)
    return codes.astype(np.min_scalar_type(-len(values) - 2)), values


def _joint(codes: Sequence[np.ndarray], rows: int) -> tuple[np.ndarray, int]:
    """A number for each combination of codes, in sorted order, and a bound on those numbers."""
    sizes = [int(column.max(initial=0)) + 1 for column in codes]
    joint: np.ndarray = np.zeros(rows, dtype=np.int32 if math.prod(sizes) < 2**31 else np.int64)
    span = 1
    for column, size in zip(codes, sizes):
        if span * size > 2**62:
            joint, span = pd.factorize(joint, sort=True)[0], rows
        joint *= size
        joint += column
        span *= size
    return joint, span


def runs(codes: Sequence[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """For each run of rows with the same codes, the number that `combine` gives it and its length."""
    changes = np.zeros(rows, dtype=bool)
    changes[:1] = True
    for column in codes:
        changes[1:] |= column[1:] != column[:-1]
    starts = np.flatnonzero(changes)
    joint, span = _joint([column[starts] for column in codes], len(starts))
    dense = span <= _DENSE * len(starts)
    numbers = (np.cumsum(_ticked(joint, span)) - 1)[joint] if dense else pd.factorize(joint, sort=True)[0]
    return numbers, np.diff(starts, append=rows)


def combine(codes: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """Number the combinations of several columns of non-negative codes from 0, in sorted order."""
    return np.repeat(*runs(list(codes), rows))


def count_combinations(codes: Sequence[np.ndarray], rows: int) -> int:
    """How many combinations `combine` would find."""
    joint, span = _joint(codes, rows)
    return int(np.count_nonzero(_ticked(joint, span))) if span <= 8 * _DENSE * rows else len(pd.unique(joint))


def first_rows(group: np.ndarray) -> np.ndarray:
    """The position of the first row of each group, for groups numbered from 0."""
    first = np.full(int(group.max()) + 1, len(group))
    starts = np.flatnonzero(np.r_[True, group[1:] != group[:-1]])
    np.minimum.at(first, group[starts], starts)
    return first


def index_rows(keys: pd.DataFrame, source: str) -> tuple[pd.Index, np.ndarray]:
    """The sorted index of the populations in a frame of keys, and each row's position in it."""
    if not len(keys.columns):
        return pd.Index([0], name=UNKEYED), np.zeros(len(keys), dtype=np.int64)
    codes, levels = [], []
    for name in keys.columns:
        code, level = coded(keys[name])
        if (code < 0).any():
            raise InputError(
                f"{source}: the key {name!r} is empty in {int((code < 0).sum())} of {len(code)} rows; fill it in or "
                "remove those rows (pandas reads the text 'NA' as empty unless keep_default_na=False)"
            )
        labels = level.tolist()
        if len({isinstance(label, str) for label in labels}) > 1:
            labels = [str(label) for label in labels]
        rank, level = pd.factorize(pd.Index(labels, tupleize_cols=False), sort=True)
        codes.append(rank.astype(np.min_scalar_type(-len(level) - 1))[code])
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


def within(name: str, values: Iterable[Any], span: slice) -> list[Any]:
    """The values from the start of a slice to its stop, both included, as with the labels of pandas."""
    try:
        inside = [
            v for v in values if (span.start is None or v >= span.start) and (span.stop is None or v <= span.stop)
        ]
        if span.step is None or not inside:
            return inside
        if span.step > 0:
            first = min(inside) if span.start is None else span.start
            return [v for v in inside if abs((steps := (v - first) / span.step) - round(steps)) < 1e-9]
    except TypeError:
        pass
    raise InputError(
        f"{name}={span!r} needs ends like the values of {name}, which are {summarise(list(values))}; "
        "a step is for numbers, and is positive"
    )


def _warn_if_range(name: str, asked: Any, column: pd.Series) -> None:
    """A tuple of two numbers means these two, but `ages=(30, 99)` of a fit has taught the eye to read a range."""
    if not (isinstance(asked, tuple) and len(asked) == 2 and all(isinstance(value, Real) for value in asked)):
        return
    if column.dtype.kind in "iuf" and column.between(*asked, inclusive="neither").any():
        first, last = asked
        warn(
            f"{name}=({first}, {last}) selects these two alone. For all from one to the other, give "
            f"{name}=slice({first}, {last}); a list, [{first}, {last}], selects the two without this warning.",
            DataWarning,
        )


def matching(columns: pd.DataFrame, wanted: Mapping[str, Any], also: Iterable[str] = ()) -> np.ndarray:
    """Which rows have one of the wanted values in each named column. `also` adds names to the error's choices."""
    mask = np.ones(len(columns), dtype=bool)
    for given, asked in wanted.items():
        if (name := spelling_of(given, columns)) not in columns:
            raise unknown("key", name, [*map(str, columns.columns), *also])
        column = columns[name]
        values = within(name, list(column.dropna().unique()), asked) if isinstance(asked, slice) else as_list(asked)
        _warn_if_range(name, asked, column)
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
