"""`jm.competing_risks`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.errors import InputError
from jaxmort.models.simulation.rates import nonnegative, rising
from jaxmort.quadrature import years_at_constant_hazard


def competing_risks(rates: Any, ages: Any) -> pd.DataFrame:
    """Where those alive at the first age of `rates` are at later ages, and how long they have been there.

    Args:
        rates: Death rates with a column per cause and a row per age. Each row holds up to the next, and the last for
            ever. A dict of numbers gives constant rates from age 0.
        ages: One or more rising ages.

    Returns:
        A row per age and `state`, which is `alive` or a cause. `probability` is the share in the state at that age.
        `years` is the mean time spent in it until then: the years lived, or the years lost to the cause.
    """
    if isinstance(rates, Mapping | pd.Series):
        constant = all(np.isscalar(rate) for _, rate in rates.items())
        rates = pd.DataFrame([dict(rates.items())] if constant else {k: pd.Series(v) for k, v in rates.items()})
    if not isinstance(rates, pd.DataFrame) or not rates.shape[1]:
        raise InputError("rates must be a table with a row per age and a column per cause, or a dict by cause")
    if "alive" in rates.columns or not rates.columns.is_unique:
        raise InputError("the causes must have distinct names, none of them 'alive'")
    starts, asked = rising("the ages of rates", rates.index), rising("ages", np.atleast_1d(ages).tolist())
    if asked[0] < starts[0]:
        raise InputError(f"the rates start at age {starts[0]:g}, so they say nothing of age {asked[0]:g}")
    knots = np.union1d(starts, asked)
    hazards = nonnegative("rates", rates)[np.searchsorted(starts, knots[:-1], side="right") - 1]
    total, widths = hazards.sum(axis=1, keepdims=True), np.diff(knots)[:, None]

    def running(steps: np.ndarray) -> np.ndarray:
        return np.pad(steps.cumsum(axis=0), ((1, 0), (0, 0)))

    alive = np.exp(-running(total * widths))
    once, twice = (alive[:-1] * span for span in years_at_constant_hazard(total, widths))
    dead = running(hazards * once)
    years = running(np.hstack([once, dead[:-1] * widths + hazards * twice]))
    rows, labels = np.searchsorted(knots, asked), asked if (asked % 1).any() else asked.astype(np.int64)
    index = pd.MultiIndex.from_product([labels, ["alive", *rates.columns]], names=["age", "state"])
    return pd.DataFrame({"probability": np.hstack([alive, dead])[rows].ravel(), "years": years[rows].ravel()}, index)
