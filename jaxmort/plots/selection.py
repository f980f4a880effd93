"""Which populations a figure shows, what they are called, and their estimates."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.checks import one_of, whole
from jaxmort.data.container import Data
from jaxmort.data.keys import combine, key_frame, matching
from jaxmort.data.time_scale import is_time, unit_of
from jaxmort.errors import quietly
from jaxmort.results.bootstrap_result import Bootstrap
from jaxmort.results.fit_result import Fit
from jaxmort.results.summaries import interval_words

UNITS = "years", "months", "weeks", "days", "hours"


class Estimates(NamedTuple):
    """Arrays of populations by ages or parameters, NaN where a fit failed or there is no limit."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def part(self, which: Any) -> "Estimates":
        return Estimates(*(array[which] for array in self))


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` positions, evenly spaced, with the first among them and, if there are two, the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def with_unit(words: str, dimension: str | None, unit: str | None) -> str:
    """A label with the unit of an `age`, a `time` or a `rate`, if that of the ages is known."""
    if unit is None or dimension is None:
        return words
    return f"{words} (per {unit[:-1]})" if dimension == "rate" else f"{words} ({unit})"


@dataclass(frozen=True)
class Selection:
    """Some rows of a fit's `params`.

    Attributes:
        table: Their keys and covariates. Its index holds their positions among all rows.
        unit: That of the ages, if it is known.
        is_new: Whether they are rows of `new=`, of which nothing was observed.
    """

    fit: Fit
    bootstrap: Bootstrap | None
    keys: list[str]
    table: pd.DataFrame
    unit: str | None = None
    is_new: bool = False

    @classmethod
    def of(cls, result: Fit | Bootstrap, new: Any = None, unit: str | None = None) -> "Selection":
        """All populations of the data, or those of the covariates in `new`."""
        fit, bootstrap = (result.fit, result) if isinstance(result, Bootstrap) else (result, None)
        unit = unit_of(fit.data, fit.solved.problem.shared["year"]) if unit is None else one_of("unit", unit, UNITS)
        if new is not None:
            fit = copy(fit)
            fit.solved = copy(fit.solved)
            fit.solved.populations = fit.solved.new_populations(new)
        keys = key_frame(fit.solved.populations.index)
        extra = [fit.data.covariates.reset_index(drop=True)] if isinstance(fit.data, Data) and new is None else []
        return cls(fit, bootstrap, list(keys), pd.concat([keys, *extra], axis=1), unit, new is not None)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def rows(self) -> np.ndarray:
        return self.table.index.to_numpy()

    @property
    def converged(self) -> np.ndarray:
        return self.fit.stats["converged"].to_numpy()[self.fit.solved.populations.fit[self.rows]]

    @property
    def age_label(self) -> str:
        return self.with_unit("Age", "age")

    def with_unit(self, words: str, dimension: str | None) -> str:
        return with_unit(words, dimension, self.unit)

    def take(self, which: Any) -> "Selection":
        return replace(self, table=self.table.iloc[which])

    def select(self, wanted: Mapping[str, Any]) -> "Selection":
        return self.take(matching(self.table, wanted))

    def in_order(self, key: str, values: Sequence[Any]) -> "Selection":
        """Sorted by the place of a key's value in a list."""
        places = {value: place for place, value in enumerate(values)}
        return self.take(np.argsort([places[value] for value in self.table[key]], kind="stable"))

    def sound(self) -> "Selection":
        """Those whose fit converged, or all if none did."""
        return self.take(self.converged) if self.converged.any() else self

    def varying(self) -> list[str]:
        return [key for key in self.keys if self.table[key].nunique() > 1]

    def axis_key(self, asked: str | None = None) -> str | None:
        """The key that runs along an axis: the one asked for, or else time, or else the last that is a number."""
        if asked is not None:
            return one_of("key in along=", asked, map(str, self.table))
        varying = self.varying()
        times = [key for key in varying if is_time(key)]
        numbers = [key for key in reversed(varying) if self.table[key].dtype.kind in "iuf"]
        return next(iter(times + numbers), None)

    def ordered(self) -> list[str]:
        """The keys that are times or amounts, with the times first. Other whole numbers are taken to be codes."""
        problem = self.fit.solved.problem
        terms = " ".join(term for names in problem.terms.names.values() for term in names)

        def is_amount(key: str) -> bool:
            values = self.table[key]
            if values.dtype.kind not in "iuf" or key in problem.options.random:
                return False
            as_number = key in problem.terms.variables and f"C({key}" not in terms and values.nunique() > 2
            return key in problem.options.swept or as_number or bool((values % 1 > 0).any())

        varying = self.varying()
        return [key for key in varying if is_time(key)] + [k for k in varying[::-1] if not is_time(k) and is_amount(k)]

    def series_keys(self, along: str | None) -> list[str]:
        """The keys that tell series apart. A covariate on the axis takes the place of those that settle its value."""
        others = [key for key in self.keys if key != along]
        if along is None or along in self.keys:
            return others
        return [key for key in others if self.table.groupby(key, observed=True)[along].nunique().max() > 1]

    def series(self, along: str | None) -> np.ndarray:
        """A number from 0 for each population, shared by those that differ only in `along`."""
        return combine((pd.factorize(self.table[key])[0] for key in self.series_keys(along)), len(self))

    def in_panels(self, groups: Sequence[np.ndarray], limit: int) -> "Selection":
        """`spread` within each group of positions. As far as they can, all groups show the same years and series."""
        if len(groups) == 1 or max(map(len, groups)) <= whole("limit", limit):
            return self.spread(limit if len(groups) == 1 else len(self))
        inner = [key for key in self.keys if any(self.table[key].iloc[rows].nunique() > 1 for rows in groups)]
        line, sound = combine((pd.factorize(self.table[key])[0] for key in inner), len(self)), self.converged
        everywhere = reduce(np.intersect1d, (line[rows[sound[rows]]] for rows in groups))
        if len(everywhere) < limit:
            return self.take(np.concatenate([rows[self.take(rows).positions_of(limit)] for rows in groups]))
        first = groups[0][np.isin(line[groups[0]], everywhere)]
        return self.take(np.isin(line, line[first[self.take(first).positions_of(limit)]]))

    def positions_of(self, limit: int) -> np.ndarray:
        """Where those of `spread` are."""
        return self.table.index.get_indexer(self.spread(limit).rows)

    def spread(self, limit: int) -> "Selection":
        """At most `limit` that stand for the rest: a few series, each at its first, its last and some times between."""
        if len(self) <= whole("limit", limit):
            return self
        sound = self.sound()
        if len(sound) <= limit:
            return sound
        series = sound.series(sound.axis_key())
        count = series.max() + 1
        chosen = evenly(count, max(limit // 2, 1) if count < len(sound) else limit)
        members = [np.flatnonzero(series == number) for number in chosen]
        return sound.take(np.concatenate([each[evenly(len(each), limit // len(chosen))] for each in members]))

    def notes(self, among: "Selection") -> list[str]:
        """What a reader must know of the populations that were selected and have no curve."""
        failed, some = int((~among.converged).sum()), len(self) < len(among)
        notes = [f"{len(self):,} of {len(among):,} populations drawn"] * some
        return notes + [f"{failed:,} not converged" if failed < len(among) else "no fit converged"] * (failed > 0)

    def own_fit(self) -> Fit:
        """The fit, with results for these populations alone."""
        fit = copy(self.fit)
        fit.solved = fit.solved.only(self.rows)
        return fit

    def estimates(self, quantity: Any, ages: Any, level: float | None, method: str | None, **options: Any) -> Estimates:
        """A quantity of `predict` with its limits, computed for these populations alone."""
        fit = self.own_fit()
        with quietly():  # a gap in a curve says that a value is undefined
            if level is None or not fit.solved.problem.size:
                value = fit.predict(quantity, ages, **options).to_numpy()
                arrays = [value, *np.full((2, *value.shape), np.nan)]
            else:
                result: Fit | Bootstrap = fit
                if self.bootstrap is not None:
                    result = copy(self.bootstrap)
                    result.fit = fit
                options |= {} if method is None else {"method": method}
                table = result.interval(quantity, ages, level=level, **options)
                arrays = [table[name].to_numpy().reshape(len(self), -1) for name in ("estimate", "lower", "upper")]
        return Estimates(*(np.where(self.converged[:, None], array, np.nan) for array in arrays))

    def band_notes(self, level: float | None, method: str | None) -> list[str]:
        if level is None or not self.fit.solved.problem.size or not self.converged.any():
            return []
        kind = self.bootstrap.kind if self.bootstrap else self.fit.solved.own_kind
        return [interval_words(level, method, kind, from_replicates=bool(self.bootstrap))]
