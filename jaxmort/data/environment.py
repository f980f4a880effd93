"""Tables by calendar year, ε(t) and δ(t), laid along the lives of cohorts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.keys import describe, key_frame
from jaxmort.errors import InputError


def _table(option: str, given: Any) -> pd.DataFrame:
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame([dict(given.items())])
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"{option} must be a dict or Series by year, or a table with a column per year as from jm.period_effect, "
            f"not a {type(given).__name__}"
        )
    try:
        years, values = np.array(given.columns, float), given.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{option} must hold numbers by calendar year, with any keys in its index") from None
    if not np.isfinite(years).all() or (years % 1).any() or len(set(years)) < len(years):
        raise InputError(f"the years of {option} must be distinct whole numbers")
    if (bad := (values < 0) | np.isinf(values)).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(f"{option} must be finite and not negative, but is {values[row, column]} in {years[column]:g}")
    return pd.DataFrame(values, given.index, years.astype(np.int64))


def _rows(option: str, table: pd.DataFrame, index: pd.Index) -> np.ndarray:
    """The table's row for each population, or −1."""
    own = key_frame(index)
    keys = [] if list(table.index.names) == [None] else list(key_frame(table.index).columns)
    # A key that the populations lack does no harm as long as it has one value.
    shared = [key for key in keys if key in own]
    labels = table.index.to_frame(index=False)[shared]
    if labels.duplicated().any() if shared else len(table) != 1:
        raise InputError(
            f"{option} must have one row for each population, but its keys ({', '.join(map(str, keys)) or 'none'}) "
            f"give several or none for the keys at hand ({', '.join(own.columns) or 'none'}); select its rows"
        )
    if not shared:
        return np.zeros(len(index), int)
    return pd.MultiIndex.from_frame(labels).get_indexer(pd.MultiIndex.from_frame(own[shared]))


def _along(table: pd.DataFrame, rows: np.ndarray, years: np.ndarray) -> np.ndarray:
    padded = np.pad(table.to_numpy(), (0, 1), constant_values=np.nan)  # where position −1 lands
    return padded[rows[:, None], table.columns.get_indexer(years.ravel()).reshape(years.shape)]


def effects(given: Any, index: pd.Index, years: np.ndarray) -> np.ndarray:
    """ε in `years`, which have a row per population; NaN where it is not known, and 1 if none is given."""
    if given is None:
        return np.ones(years.shape)
    table = _table("period_effect", given)
    rows = _rows("period_effect", table, index)
    if (rows < 0).any():
        raise InputError(f"period_effect has no row for {describe(index, int(rows.argmin()))}; add one, or deselect it")
    return _along(table, rows, years)


def disasters(given: Any, index: pd.Index, years: np.ndarray) -> np.ndarray:
    """δ in `years`, which have a row per population; 0 for the years and populations that are not listed."""
    if given is None:
        return np.zeros(years.shape)
    table = _table("disaster", given)
    rows = _rows("disaster", table, index)
    if (rows < 0).all():
        raise InputError(f"no row of disaster matches the keys of any population, such as {describe(index, 0)}")
    return np.nan_to_num(_along(table, rows, years))
