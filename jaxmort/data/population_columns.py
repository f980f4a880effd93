"""Telling which columns of a table name its populations, and which only describe them."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from jaxmort.data.keys import coded, count_combinations, first_rows, runs
from jaxmort.data.vocabulary import is_term

USUAL_KEYS = ("country", "region", "group", "sex", "gender", "year", "period", "cohort")

_GLANCE = 1000  # rows
_MAY_FOLLOW_AGE = ("group", "year", "period", "cohort")


def _codes(column: pd.Series | np.ndarray) -> np.ndarray:
    """A small whole number for each distinct value, and 0 for a missing one."""
    return coded(pd.Series(column, copy=False))[0] + 1


def _whole_if_so(age: np.ndarray) -> np.ndarray:
    """Whole ages are coded without hashing."""
    years = age.astype(np.int16) if age.max() < 2**15 else age
    return years if (years == age).all() else age


class _Splits:
    """How sets of columns divide the rows of a table. Each answer is kept, as the table may be long."""

    def __init__(self, labels: pd.DataFrame, age: np.ndarray) -> None:
        self.codes = cache(lambda name: _codes(labels[name]))
        self.age = _codes(_whole_if_so(age)) - 1
        self._sizes: dict[frozenset[str], np.ndarray] = {}
        self._cells: dict[frozenset[str], int] = {}

    def sizes(self, names: Sequence[str]) -> np.ndarray:
        """The number of rows of each population."""
        if (key := frozenset(names)) not in self._sizes:
            self._sizes[key] = np.bincount(*runs([*map(self.codes, names)], len(self.age)))
        return self._sizes[key]

    def count(self, names: Sequence[str]) -> int:
        return len(self.sizes(names))

    def cells(self, names: Sequence[str]) -> int:
        """The number of distinct pairs of population and age."""
        if (key := frozenset(names)) not in self._cells:
            self._cells[key] = count_combinations([*map(self.codes, names), self.age], len(self.age))
        return self._cells[key]

    def shatters(self, names: Sequence[str]) -> bool:
        """Whether half the populations or more have one row, as when a row number or a rate is taken for a key."""
        return bool(self.age.any() and np.mean(self.sizes(names) == 1) >= 0.5)

    def adds_only_splinters(self, keys: Sequence[str], name: str) -> bool:
        """Whether a further key would cut schedules into single rows without telling any repeated ages apart."""
        trial = [*keys, name]
        return self.shatters(trial) and self.count(trial) > self.count(keys) and self.cells(trial) == self.cells(keys)


def find_keys(
    labels: pd.DataFrame, age: np.ndarray, declared: Sequence[str] = (), implied: Sequence[str] = ()
) -> list[str]:
    """The keys of a table: the declared and the usual ones, and as few others as tell repeated ages apart.

    The `implied` labels, such as a sex in a title, are keys only where no other will do.
    """
    splits = _Splits(labels, age)
    keys = [name for name in labels.columns if name in declared]
    usual = [name for name in labels.columns if name in USUAL_KEYS and name not in (*keys, *implied)]
    # The coarsest goes first: of year and cohort, which follow from each other, it is the one that was tabulated.
    for name in sorted(usual, key=lambda name: (splits.count([name]), USUAL_KEYS.index(name))):
        trial = [*keys, name]
        if not splits.codes(name).any() or (name in _MAY_FOLLOW_AGE and splits.adds_only_splinters(keys, name)):
            continue
        # A `group` of "young" and "old" divides the ages, not the people.
        follows_age = name == "group" and splits.cells([name]) == splits.cells([]) and splits.count([name]) > 1
        if not (follows_age and splits.cells([]) < len(age)):
            keys = trial
    if splits.cells(keys) < len(age):
        others = [name for name in labels.columns if name not in keys and not splits.shatters([*keys, name])]
        best = splits.cells([*keys, *others])

        def doubt(name: str) -> tuple[bool, bool, bool, int]:
            return name in implied, not splits.codes(name).all(), labels[name].dtype.kind in "iuf", splits.count([name])

        # The least likely key is tried for removal first, and of equals the one furthest right.
        for name in sorted(others, key=doubt)[::-1]:
            rest = [other for other in others if other != name]
            if splits.cells([*keys, *rest]) == best:
                others = rest
        if not splits.shatters([*keys, *others]):
            keys += others
    # Sexes or years that happen to have no age in common are still not one population.
    for name in [name for name in labels.columns if name not in keys and is_term(name, "sex", "year")]:
        complete = splits.codes(name).all()
        if complete and splits.count([*keys, name]) > splits.count(keys) and not splits.shatters([*keys, name]):
            keys.append(name)
    return [name for name in labels.columns if name in keys]


def constant_columns(labels: pd.DataFrame, population: np.ndarray) -> pd.DataFrame:
    """The columns that are constant within every population, a row per population. Empty columns are left out."""
    first = first_rows(population)
    kept = []
    for name in labels.columns:
        # Most columns that vary show it at once.
        if labels[name].iloc[:_GLANCE].groupby(population[:_GLANCE]).nunique().max() > 1:
            continue
        codes = _codes(labels[name])
        if codes.any() and (codes == codes[first][population]).all():
            kept.append(name)
    part = labels[kept].iloc[first]
    return pd.DataFrame({name: part[name].tolist() for name in kept}, index=range(len(first)))
