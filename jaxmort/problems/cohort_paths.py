"""Cohort data on one grid of single years of age, with the environment that each cohort lived through."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmort.data import environment
from jaxmort.data.container import Data
from jaxmort.data.conversions import rates as death_rates
from jaxmort.data.keys import key_frame
from jaxmort.engine.status import Status
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.losses import Loss
from jaxmort.problems.cells import countable_cells, observe


@dataclass(frozen=True, eq=False)
class Paths:
    """Arrays by cohort and age, for the `ages` from the youngest to the oldest that any fitted cohort has.

    Attributes:
        observed, weight: What the loss compares; weight = 0 in a cell that is left out.
        rates: The death rates, NaN where there are none.
        effect: ε over its value at the cohort's `first` cell; 0 before that, and NaN from the first unknown year on.
        disaster: δ, and 0 before the first cell.
        n, left_out: By cohort, the cells that can be used and those that cannot.
        blocked: By cohort, the status that keeps it out of the fit, or `RUNNING`.
    """

    ages: np.ndarray
    observed: np.ndarray
    weight: np.ndarray
    rates: np.ndarray
    effect: np.ndarray
    disaster: np.ndarray
    first: np.ndarray
    n: np.ndarray
    left_out: np.ndarray
    blocked: np.ndarray

    @property
    def end(self) -> np.ndarray:
        """By cohort, the position after its last cell in the fit."""
        return len(self.ages) - np.argmax(self.weight[:, ::-1] > 0, axis=1)


def _births(data: Data) -> np.ndarray:
    labels = key_frame(data.index)
    if "cohort" not in labels:
        raise InputError("these data have no key 'cohort'; read cohort files, or cut period data with data.cohorts()")
    if labels["cohort"].dtype.kind not in "iu":
        raise InputError(f"cohorts must be single years of birth, not {labels['cohort'].iloc[0]!r}")
    return labels["cohort"].to_numpy(np.int64)


def _by_age(data: Data, loss: Loss) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The ages, and the `Cells` and the rates at each. An open cell has no one calendar year, and is left out."""
    rates, cells = death_rates(data), observe(data, loss)
    start, width = (np.broadcast_to(a, rates.shape) for a in (data.edges[:, :-1], np.diff(data.edges)))
    row, cell = np.nonzero(np.isfinite(rates) & np.isfinite(width))
    if not len(row):
        raise InputError("the cohorts have no death rate in a closed cell at the ages asked")
    if (odd := (width[row, cell] != 1) | (start[row, cell] % 1 != 0)).any():
        at = row[odd.argmax()], cell[odd.argmax()]
        raise InputError(
            f"the cohort model needs single years of age, but {data.describe(int(at[0]))} has a cell from "
            f"{start[at]:g} to {start[at] + width[at]:g}; read 1x1 data, or keep the single ages with ages="
        )
    age = start[row, cell].astype(np.int64)
    ages = np.arange(age.min(), age.max() + 1)
    observed, weight, seen = (np.full((len(data), len(ages)), empty) for empty in (0.0, 0.0, np.nan))
    for target, source in ((observed, cells.observed), (weight, cells.weight), (seen, rates)):
        target[row, age - ages[0]] = source[row, cell]
    return ages, observed, weight, seen


def trace(data: Data, loss: Loss, period_effect: Any, disaster: Any) -> Paths:
    """Follow each cohort from the first age at which it has both a usable cell and a period effect."""
    born = _births(data)
    ages, observed, weight, rates = _by_age(data, loss)
    years = born[:, None] + ages
    effect = environment.effects(period_effect, data.index, years)
    first = np.argmax((weight > 0) & (effect > 0), axis=1)
    begun = np.arange(len(ages)) >= first[:, None]
    # Selection in an unknown year leaves the survivors' frailty unknown ever after.
    known = np.cumsum(begun & np.isnan(effect), axis=1) == 0
    covered = begun & known & (effect > 0)
    if (lost := (weight > 0) & ~covered).any():
        row, cell = np.argwhere(lost)[0]
        where = f"the first is {data.describe(int(row))} at age {ages[cell]}, in {years[row, cell]}"
        if not (weight * covered).any():
            raise InputError(f"period_effect covers none of the years of the cohorts; {where}")
        warn(
            f"{lost.sum():,} cells of {lost.any(axis=1).sum():,} cohorts are left out, since period_effect is missing "
            f"or 0 in their year or has a gap before it; {where}. Extend period_effect to use them.",
            DataWarning,
        )
    observed, weight = observed * covered, weight * covered
    with np.errstate(all="ignore"):
        effect = np.where(begun, np.where(known, effect, np.nan) / np.take_along_axis(effect, first[:, None], 1), 0)

    n = np.count_nonzero(weight, axis=1)
    causes = [n == 0, ~np.any((weight > 0) & (rates > 0), axis=1), n < 2]
    blocked = np.select(causes, [Status.NO_DATA, Status.NO_DEATHS, Status.TOO_FEW_CELLS], Status.RUNNING)
    weight[blocked != Status.RUNNING] = observed[blocked != Status.RUNNING] = 0
    if not weight.any():
        raise InputError("no cohort has deaths and at least two usable ages")
    low, high = np.flatnonzero(weight.any(axis=0))[[0, -1]]
    arrays = observed, weight, rates, effect, environment.disasters(disaster, data.index, years) * begun
    observed, weight, rates, effect, sudden = (array[:, low : high + 1] for array in arrays)
    first = np.clip(first - low, 0, high - low)
    return Paths(
        ages[low : high + 1], observed, weight, rates, effect, sudden, first, n, countable_cells(data) - n, blocked
    )
