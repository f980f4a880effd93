"""Survival of one population's records under no law: Kaplan and Meier's estimate, and Turnbull's where that fails."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxmort.data.records import Records

_TOLERANCE = 1e-9  # the change in any probability at which Turnbull's iteration has arrived
_MOST_ROUNDS, _MOST_WORK = 20_000, 3e8  # of that iteration; and rounds times distinct records


class Lives(NamedTuple):
    """Records with every array present. `people` counts them, and `amount` is the sampling weight of each."""

    entry: np.ndarray
    last_alive: np.ndarray
    exit: np.ndarray
    event: np.ndarray
    right_truncation: np.ndarray
    people: np.ndarray
    amount: np.ndarray

    @classmethod
    def of(cls, records: Records) -> "Lives":
        def given(values: np.ndarray | None, default: float) -> np.ndarray:
            return np.broadcast_to(default, records.exit.shape) if values is None else values

        last_alive = records.exit if records.last_alive is None else records.last_alive
        truncation, amount = given(records.right_truncation, np.inf), given(records.sampling_weight, 1.0)
        return cls(records.entry, last_alive, records.exit, records.event, truncation, records.weight, amount)

    @property
    def weight(self) -> np.ndarray:
        return self.people * self.amount

    def take(self, rows: np.ndarray) -> "Lives":
        return Lives(*(values[rows] for values in self))

    def since(self, age: float) -> "Lives":
        """Those still at risk after an age, from that age on."""
        return self._replace(entry=np.maximum(self.entry, age)).take((self.last_alive >= age) & (self.exit > age))

    def cut_by(self, ages: np.ndarray) -> np.ndarray:
        """Which of some ages lie strictly within the interval of a death."""
        wide = self.last_alive < self.exit
        begun = np.searchsorted(np.sort(self.last_alive[wide]), ages, side="left")
        return begun > np.searchsorted(np.sort(self.exit[wide]), ages, side="right")

    @property
    def is_ordered(self) -> bool:
        """Whether it is known who was at risk at each death: so it is for exact ages, and for common censuses."""
        if np.isfinite(self.right_truncation).any():
            return False
        return not self.cut_by(np.unique(np.concatenate([self.entry, self.last_alive, self.exit]))).any()


def rows_by_group(group: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """The positions that have each number from 0 to `count` − 1. Negative ones belong to none."""
    order = np.argsort(group, kind="stable")
    ends = np.searchsorted(group[order], np.arange(count + 1))
    return (order[first:last] for first, last in pairwise(ends))


class RiskSets(NamedTuple):
    """The distinct ages of exit, and for each record the positions of the first and the last at which it is at risk."""

    ages: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, lives: Lives) -> "RiskSets":
        ages, last = np.unique(lives.exit, return_inverse=True)
        return cls(ages, np.minimum(np.searchsorted(ages, lives.entry, side="right"), last), last)

    def leaving(self, values: np.ndarray) -> np.ndarray:
        """By age, the sum of some values over the records that end there."""
        return np.bincount(self.last, values, len(self.ages))

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        """By age, the sum over those at risk. It runs from the oldest down, so that the last few lose no digits."""
        joining = np.append(np.bincount(self.first, values, len(self.ages))[1:], 0)
        return np.cumsum((self.leaving(values) - joining)[::-1])[::-1]

    def while_at_risk(self, values: np.ndarray) -> np.ndarray:
        """By record, the sum of values by age over its time at risk."""
        so_far = np.append(0, np.cumsum(values))
        return so_far[self.last + 1] - so_far[self.first]


class SurvivalCurve(NamedTuple):
    """By age: survival to just after it, the variance of its logarithm, and the weighted numbers behind them."""

    ages: np.ndarray
    survival: np.ndarray
    log_variance: np.ndarray
    at_risk: np.ndarray
    deaths: np.ndarray
    censored: np.ndarray


def product_limit(lives: Lives) -> SurvivalCurve:
    """The variance sums the squares of each person's influence. Without sampling weights it is Greenwood's."""
    sets, weight = RiskSets.of(lives), lives.weight
    at_risk, deaths = sets.at_risk(weight), sets.leaving(weight * lives.event)
    anyone_left = sets.at_risk(np.ones(len(weight))) > sets.leaving(lives.event)
    inverse = np.divide(1, at_risk - deaths, out=np.zeros(len(deaths)), where=anyone_left)
    hazard = np.where(anyone_left, deaths / at_risk, 1)
    survival = np.cumprod(1 - hazard)

    # A person's influence on −ln S is their death, less what all deaths since their entry led one to expect.
    drift, squares = np.cumsum(hazard * inverse), weight * lives.amount
    on_entry = np.append(0, drift)[sets.first]
    final = lives.event * inverse[sets.last] - (drift[sets.last] - on_entry)
    staying = [sets.at_risk(values) - sets.leaving(values) for values in (squares * on_entry**k for k in range(3))]
    variance = np.cumsum(sets.leaving(squares * final**2)) + drift**2 * staying[0] - 2 * drift * staying[1] + staying[2]
    variance = np.where(survival > 0, np.maximum(variance, 0), np.nan)
    return SurvivalCurve(sets.ages, survival, variance, at_risk, deaths, sets.leaving(weight * (1 - lives.event)))


def turnbull(lives: Lives) -> tuple[SurvivalCurve, bool]:
    """The most likely distribution under any censoring and truncation (Turnbull 1976), and whether it converged.

    Each round shares out every death over the ages that it may have had, and adds those that truncation hid. The
    estimate has no variance here.
    """
    ends = np.where(lives.event > 0, lives.exit, lives.right_truncation)
    ages = np.unique(np.append(ends, lives.exit[lives.event == 0]))
    # Cell i runs from ages[i − 1] to ages[i]. The columns are the cells of the death, and then those of the window.
    after_entry, to_end, after_life, to_limit = (
        np.searchsorted(ages, each, side="right")
        for each in (lives.entry, ends, lives.last_alive, lives.right_truncation)
    )
    after_life = np.minimum(after_life, to_end - 1)
    spans = np.column_stack([after_life, to_end, np.minimum(after_entry, after_life), to_limit])
    spans, kind = np.unique(spans, axis=0, return_inverse=True)
    weight, size = np.bincount(kind.ravel(), lives.weight), len(ages)

    def spread(low: np.ndarray, high: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """By cell, the sum of weight over probability among the spans that hold it."""
        beyond = np.append(np.cumsum(mass[::-1])[::-1], 0)
        share = weight / np.maximum(beyond[low] - beyond[high], 1e-300)
        return np.cumsum(np.bincount(low, share, size + 1) - np.bincount(high, share, size + 1))[:-1]

    mass = (spread(spans[:, 0], spans[:, 1], np.ones(size)) > 1e-9 * weight.min() / size) / size
    converged = False
    for _ in range(min(_MOST_ROUNDS, int(_MOST_WORK / len(weight)) + 1)):
        seen, could = spread(spans[:, 0], spans[:, 1], mass), spread(spans[:, 2], spans[:, 3], mass)
        deaths = mass * np.maximum(seen, 0)
        new = np.divide(deaths, could, out=np.zeros(size), where=could > 0)
        new /= new.sum()
        mass, converged = new, bool(np.abs(new - mass).max() < _TOLERANCE)
        if converged:
            break
    survival, finite, unknown = np.append(np.cumsum(mass[::-1])[::-1][1:], 0), np.isfinite(ages), np.full(size, np.nan)
    return SurvivalCurve(*(values[finite] for values in (ages, survival, *[unknown] * 4))), converged
