"""Checked tables of transition rates and of probabilities."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.errors import InputError


def rising(name: str, labels: Any) -> np.ndarray:
    """Ages or durations at which steps begin."""
    try:
        starts = np.array(labels, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {list(labels)[:5]}") from None
    if (
        starts.ndim != 1
        or not len(starts)
        or not np.isfinite(starts).all()
        or starts[0] < 0
        or (np.diff(starts) <= 0).any()
    ):
        raise InputError(f"{name} must be one or more finite numbers that rise from 0 or more, not {list(labels)[:5]}")
    return starts


def nonnegative(name: str, table: pd.DataFrame) -> np.ndarray:
    """The rates of a table whose rows are ages."""
    try:
        values = table.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers") from None
    if (bad := ~(values >= 0) | np.isinf(values)).any():
        row, column = np.argwhere(bad)[0]
        where = f" in the column {table.columns[column]}" * (table.shape[1] > 1)
        raise InputError(
            f"{name} must be finite and not negative, but is {values[row, column]:g} at age {table.index[row]}{where}"
        )
    return values


def by_age_and_duration(name: str, given: Any, youngest: float) -> pd.DataFrame:
    """A rate as steps, with the ages from which they hold as rows and the durations as columns."""
    if isinstance(given, Real):
        given = {0: given}
    if isinstance(given, Mapping | pd.Series):
        given = pd.Series(dict(given.items()), dtype=object).to_frame(0)
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"{name} must be a rate, a dict or Series by age, or a table of ages by durations")
    ages, durations = rising(f"the ages of {name}", given.index), rising(f"the durations of {name}", given.columns)
    if ages[0] > youngest or durations[0] > 0:
        raise InputError(
            f"{name} must start at age {youngest:g} or below and at duration 0, not at {ages[0]:g} and {durations[0]:g}"
        )
    return pd.DataFrame(nonnegative(name, given), ages, durations)


def probabilities(name: str, given: Any) -> dict[str, float]:
    """A distribution over names."""
    items = dict(given.items()) if isinstance(given, Mapping | pd.Series) else {}
    if not items or not all(isinstance(key, str) and isinstance(p, Real) for key, p in items.items()):
        raise InputError(f"{name} must be a dict from names to probabilities, like {{'cancer': 0.3, 'other': 0.7}}")
    for key, p in items.items():
        if not 0 <= p <= 1:
            raise InputError(f"{name} gives {key} the probability {p:g}, which must lie between 0 and 1")
    if abs((total := sum(items.values())) - 1) > 1e-6:
        raise InputError(f"the probabilities of {name} must sum to 1, but sum to {total:.7g}")
    return {key: p / total for key, p in items.items()}
