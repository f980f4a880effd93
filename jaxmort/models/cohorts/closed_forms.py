"""The closed forms of the cohort model at any age."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array

from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.laws.frailty import gamma_transform
from jaxmort.programs.choice import compiling
from jaxmort.quadrature import expectancies, survival_nodes


def _transformed(_: None, row: Arrays) -> Array:
    return gamma_transform(row["sigma2"], row["level"])


@dataclass(frozen=True, eq=False)
class Curves:
    """Cohorts whose members have the hazard u·level + disaster, where u is gamma with mean 1 at the cohort's `start`.

    `level` and `disaster` are by cohort and year of age; `sigma2` and `start` are columns. Every method takes a vector
    of ages and gives a row per cohort, with NaN before its start and beyond the years that are known.
    """

    ages: np.ndarray
    level: np.ndarray
    disaster: np.ndarray
    sigma2: np.ndarray
    start: np.ndarray

    @cached_property
    def end(self) -> np.ndarray:
        """The age up to which each cohort's hazard is known."""
        return self.ages[0] + np.sum(~np.isnan(self.level), axis=1, keepdims=True)

    def _cell(self, x: np.ndarray) -> np.ndarray:
        return np.clip(np.floor(x) - self.ages[0], 0, len(self.ages) - 1).astype(int)

    def step(self, rates: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Rates by year of age, at x."""
        return np.where((x >= self.start) & (x < self.end), rates[:, self._cell(x)], np.nan)

    def integral(self, rates: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Rates by year of age, summed up to x."""
        rates, cell = np.nan_to_num(rates), self._cell(x)
        before = np.pad(rates.cumsum(axis=1), ((0, 0), (1, 0)))
        total = before[:, cell] + rates[:, cell] * (np.minimum(x, self.ages[-1] + 1) - self.ages[cell])
        return np.where((x >= self.start) & (x <= self.end), total, np.nan)

    def selection(self, x: np.ndarray) -> np.ndarray:
        """The survivors' mean frailty over that at the start."""
        return 1 / (1 + self.sigma2 * self.integral(self.level, x))

    def hazard(self, x: np.ndarray) -> np.ndarray:
        return self.step(self.level, x) * self.selection(x) + self.step(self.disaster, x)

    def cumulative_hazard(self, x: np.ndarray) -> np.ndarray:
        level = self.integral(self.level, x)
        rows = {"sigma2": np.broadcast_to(self.sigma2, level.shape).ravel(), "level": level.ravel()}
        with compiling(False):  # a few steps, which XLA would not speed up
            frail = apply(_transformed, None, Batch(rows, {}))
        return frail.reshape(level.shape) + self.integral(self.disaster, x)

    def yearly_rate(self, x: np.ndarray) -> np.ndarray:
        """The mean hazard from x to x + 1."""
        return self.cumulative_hazard(x + 1) - self.cumulative_hazard(x)

    def years_lived(self, x: np.ndarray, until: np.ndarray) -> np.ndarray:
        """The mean time that those alive at x live before `until`, which has one age per cohort."""
        inside = np.clip(np.nan_to_num(np.append(x, until)), self.ages[0], self.ages[-1] + 1)
        # The frailest die in the first hours of a very heterogeneous cohort, so the panels are finer there.
        early = np.unique(self.start[self.sigma2 > 0])[:, None] + 8.0 ** np.arange(-4, 0)
        knots = np.unique(np.concatenate([self.ages, [self.ages[-1] + 1], inside, early.ravel()]))
        at_knots, (ages, weights) = self.cumulative_hazard(knots), survival_nodes(knots)
        lived = np.zeros_like(at_knots)
        for age, weight in zip(ages.T, weights.T):
            lived[:, :-1] += weight * np.exp(at_knots[:, :-1] - self.cumulative_hazard(age))
        surviving, counted = np.exp(-np.diff(at_knots, append=np.inf)), knots < until[:, None]
        years = expectancies(np.where(counted, lived, 0), np.where(counted, surviving, 0))
        known = (x >= self.start) & (x <= until[:, None]) & (until[:, None] <= self.end)
        return np.where(known, years[:, np.searchsorted(knots, inside[: len(x)])], np.nan)
