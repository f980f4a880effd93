"""Which populations a figure shows, what they are called, and their estimates."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.checks import one_of, whole
from jaxmort.data.container import Data
from jaxmort.data.keys import combine, key_frame, matching
from jaxmort.data.vocabulary import is_term
from jaxmort.errors import quietly
from jaxmort.results.bootstrap_result import Bootstrap
from jaxmort.results.fit_result import Fit

_TIME_KEYS = ("year", "cohort", "period")
_LONGEST_NAME = 40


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


def in_words(key: str, value: Any) -> str:
    """A key's value, with the key's name where the value would say nothing alone."""
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    text = text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"
    return text if is_term(key, "year") or (isinstance(value, str) and key != "cohort") else f"{key} {text}"


@dataclass(frozen=True)
class Selection:
    """Some rows of a fit's `params`.

    Attributes:
        table: Their keys and covariates. Its index holds their positions among all rows.
    """

    fit: Fit
    bootstrap: Bootstrap | None
    keys: list[str]
    table: pd.DataFrame

    @classmethod
    def of(cls, result: Fit | Bootstrap) -> "Selection":
        fit, bootstrap = (result.fit, result) if isinstance(result, Bootstrap) else (result, None)
        keys = key_frame(fit.solved.populations.index)
        extra = [fit.data.covariates.reset_index(drop=True)] if isinstance(fit.data, Data) else []
        return cls(fit, bootstrap, list(keys), pd.concat([keys, *extra], axis=1))

    def __len__(self) -> int:
        return len(self.table)

    @property
    def rows(self) -> np.ndarray:
        return self.table.index.to_numpy()

    @property
    def converged(self) -> np.ndarray:
        return self.fit.stats["converged"].to_numpy()[self.fit.solved.populations.fit[self.rows]]

    @property
    def unit(self) -> str | None:
        """That of the ages, if the data name it."""
        return None if isinstance(self.fit.data, Data) else self.fit.data.unit

    @property
    def age_label(self) -> str:
        return f"Age ({self.unit})" if self.unit else "Age"

    @property
    def per_unit(self) -> str:
        """Flies in days reach the same ages as people in years, so only a stated unit is named."""
        return f"per {self.unit[:-1]}" if self.unit else "per unit of age"

    def take(self, which: Any) -> "Selection":
        return replace(self, table=self.table.iloc[which])

    def select(self, wanted: Mapping[str, Any]) -> "Selection":
        return self.take(matching(self.table, wanted))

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
        times = [key for key in varying if str(key).lower() in _TIME_KEYS or is_term(key, "year")]
        numbers = [key for key in reversed(varying) if self.table[key].dtype.kind in "iuf"]
        return next(iter(times + numbers), None)

    def series(self, along: str | None) -> np.ndarray:
        """A number from 0 for each population, shared by those that differ only in `along`."""
        others = [key for key in self.keys if key != along]
        if along is not None and along not in self.keys:
            # A covariate takes the place of the keys that settle its value.
            groups = {key: self.table.groupby(key, observed=True)[along] for key in others}
            others = [key for key in others if groups[key].nunique().max() > 1]
        return combine((pd.factorize(self.table[key])[0] for key in others), len(self))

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

    def name(self, position: int, keys: list[str]) -> str:
        return ", ".join(in_words(key, self.table[key].iloc[position]) for key in keys)

    def title(self) -> str:
        """The law, and the keys that all share."""
        varying = self.varying()
        common = self.name(0, [key for key in self.keys if key not in varying])
        return f"{self.fit.law.name}: {common}" if common else self.fit.law.name

    def notes(self, among: "Selection") -> list[str]:
        """What a reader must know of the populations that were selected and have no curve."""
        failed, some = int((~among.converged).sum()), len(self) < len(among)
        notes = [f"{len(self):,} of {len(among):,} populations drawn"] * some
        return notes + [f"{failed:,} not converged" if failed < len(among) else "no fit converged"] * (failed > 0)

    def estimates(self, quantity: str, ages: Any, level: float | None, method: str | None, **options: Any) -> Estimates:
        """A quantity of `predict` with its limits, computed for these populations alone."""
        fit = copy(self.fit)
        fit.solved = fit.solved.only(self.rows)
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
        words = [method.replace("_", "-")] if method else [] if self.bootstrap else ["delta"]
        kind = self.bootstrap.kind if self.bootstrap else self.fit.solved.own_kind
        words += [kind] * (kind in ("quasi", "sandwich", "residual", "wild"))
        return [" ".join([f"{100 * level:g}%", *words, *["bootstrap"] * bool(self.bootstrap), "intervals"])]
