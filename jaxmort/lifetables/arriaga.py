"""A difference in life expectancy, split by age: Arriaga's (1984) parts, averaged over both directions.

With l the share of a population that reaches x, W(x) = (l₁ + l₂)(e₁ − e₂)/2 is the part of the difference that arises
from age x on (Andreev, Shkolnikov and Begun 2002). An age group's part is the fall of W across it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.checks import number
from jaxmort.data.between import Pairs, paired
from jaxmort.data.container import Data
from jaxmort.data.conversions import cells
from jaxmort.data.difference_table import About, difference_table
from jaxmort.data.life_table_columns import years_in_cells
from jaxmort.data.time_scale import unit_of, year_of
from jaxmort.errors import InputError
from jaxmort.lifetables import chiang
from jaxmort.lifetables.table import checked_first_ages, group_starts, is_idle, read_schedules, tabulated
from jaxmort.quadrature import expectancies

_USUAL_LEVEL = 0.95


class _Survivors(NamedTuple):
    """At the first age of each group: the share alive of those at the first of all, and their life expectancy."""

    alive: np.ndarray
    ex: np.ndarray

    @classmethod
    def of(cls, lived: np.ndarray, passing: np.ndarray, starts: np.ndarray) -> "_Survivors":
        begun = np.logical_or.accumulate(starts, axis=1)
        alive = np.cumprod(np.column_stack([np.ones(len(lived)), np.where(begun, passing, 1)[:, :-1]]), axis=1)
        alive[np.logical_or.accumulate(alive == 0, axis=1)] = 0
        return cls(*(values[starts].reshape(len(lived), -1) for values in (alive, expectancies(lived, passing))))

    def take(self, which: np.ndarray) -> "_Survivors":
        return _Survivors(self.alive[which], self.ex[which])


def _parts(first: _Survivors, second: _Survivors) -> np.ndarray:
    # Where one population has died out and has no rates, the ages before have settled the difference.
    ended = ((first.alive == 0) & np.isnan(first.ex)) | ((second.alive == 0) & np.isnan(second.ex))
    from_here = np.where(ended, 0, (first.alive + second.alive) * (first.ex - second.ex) / 2)
    return from_here - np.column_stack([from_here[:, 1:], np.zeros(len(from_here))])


def _shaken(noise: chiang.Noise, starts: np.ndarray) -> Iterator[_Survivors]:
    """The tables with each independent error in turn at one standard error."""
    cell = np.arange(starts.shape[1])
    for moved in [noise.tail, *((cell == each) & ~noise.tail for each in cell)]:
        lived = np.where(moved, noise.lived + noise.more_lived, noise.lived)
        yield _Survivors.of(lived, np.where(moved, noise.passing + noise.more_passing, noise.passing), starts)


def _errors(noise: chiang.Noise, starts: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Of the parts. They are linear in each cell's q, so moving one cell at a time is the delta method exactly."""
    tables = _Survivors.of(noise.lived, noise.passing, starts)
    first, second = tables.take(pairs.first), tables.take(pairs.second)
    parts = _parts(first, second)
    variance = np.zeros_like(parts)
    for shaken in _shaken(noise, starts):
        variance += (_parts(shaken.take(pairs.first), second) - parts) ** 2
        variance += (_parts(first, shaken.take(pairs.second)) - parts) ** 2
    return np.sqrt(variance)


def _first_ages(data: Data, idle: np.ndarray, age: Any, ages: Iterable[float] | None) -> np.ndarray:
    """Those of the groups: as asked, or else every age at which all the populations have a cell begin."""
    if ages is None:
        starts, width = cells(data.edges)
        own = np.unique(np.where(np.isnan(width) | idle, np.inf, starts), axis=0)
        found = reduce(np.intersect1d, own)
        if not len(found := found[np.isfinite(found)]):
            raise InputError("the populations have no age at which all their groups begin; compare fewer at a time")
    else:
        found = checked_first_ages(ages)
    return found if age is None else np.append(age := number("age", age), found[found > age])


def decompose(
    data: Any,
    *,
    between: Mapping[str, Sequence[Any]],
    age: float | None = None,
    ages: Iterable[float] | None = None,
    level: float | None = None,
    method: str = "observed",
    sex: str | None = None,
) -> pd.DataFrame:
    """A difference in life expectancy between two life tables, split by the ages at which it arises.

    The parts add up to the difference, and change only their sign when the two populations swap places.

    Args:
        data, method, sex: As for `jm.life_table`.
        between: A first and a second value for one key or more, such as `{"sex": ("female", "male")}`. There is a
            result for each combination of the other keys. The first may be a list or a slice. A further key with a
            single value selects.
        age: The age of the life expectancy; by default the first.
        ages: The first ages of wider groups, of which the last is open. A single one gives the whole difference.
        level: The confidence of the intervals, which are Chiang's; by default 0.95.

    Returns:
        Each group's part in `estimate`, by the other keys and `age`. Counts of deaths under the method `"observed"`
        also have `lower` and `upper`. The table's `plot()` draws it.

    Example:
        jm.decompose(data, between={"year": (2012, 1974)}, ages=[0, 1, 15, 40, 65, 80])
    """
    data, critical = read_schedules(data, method, "decompose"), None
    if level is not None or chiang.has_errors(data, method):
        level = _USUAL_LEVEL if level is None else level
        critical = chiang.critical_value(data, method, level)
    pairs = paired(data.index, between)
    if method != "hmd":  # which smooths each sex with the help of the others
        used, pairs = pairs.among_themselves()
        data = data.take(used)
    unit = unit_of(data, year_of(data))
    data, added, m, q, a, notes = tabulated(data, method, sex)
    first_ages = _first_ages(data, is_idle(added, m, q), age, ages)
    starts = group_starts(data, first_ages)
    tables = _Survivors.of(years_in_cells(q, a, cells(data.edges)[1]), 1 - q, starts)
    parts = _parts(tables.take(pairs.first), tables.take(pairs.second))
    columns = {"estimate": parts}
    if critical is not None:
        reach = critical * _errors(chiang.Noise.of(data, m, q, a, notes, starts), starts, pairs)
        columns |= {"lower": parts - reach, "upper": parts + reach}
    notes.warn()
    labels = pd.Index(first_ages if (first_ages % 1).any() else first_ages.astype(np.int64), name="age")
    intervals = "" if level is None else f"{100 * level:g}% intervals"
    about = About("life_expectancy", "age", pairs.sides, intervals, unit, {}, {}, groups=labels.tolist())
    return difference_table(pairs, labels, columns, about)
