"""Formulas that only add up columns, such as `sex + year`. Most do, and formulaic is slow to load.

The columns and their names are those that formulaic would give.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

INTERCEPT = "Intercept"
CONSTANT = "1"  # the formula of an intercept alone

_SHOWN_LEVELS = 12
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


class PlainSum(NamedTuple):
    """By column, the levels of a factor, of which the first is the reference; or None for a number."""

    levels: dict[str, list[Any] | None]

    @classmethod
    def of(cls, table: pd.DataFrame, columns: list[str]) -> "PlainSum":
        return cls({name: list(table[name].cat.categories) if _is_factor(table[name]) else None for name in columns})

    @property
    def column_names(self) -> list[str]:
        names = [INTERCEPT]
        for name, levels in self.levels.items():
            names += [name] if levels is None else [f"{name}[T.{level}]" for level in levels[1:]]
        return names

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """A row for each of the table's. Raises `ValueError` for a value of another kind, or an unknown level."""
        columns = [np.ones(len(table))]
        for name, levels in self.levels.items():
            column = table[name]
            if levels is None:
                if _is_factor(column):
                    raise ValueError(f"{name} must be a number, not {column.iloc[0]!r}")
                columns.append(column.to_numpy(float))
                continue
            codes = column.astype("category").cat.set_categories(levels).cat.codes.to_numpy()
            if (codes < 0).any():
                value = column.iloc[codes.argmin()]
                raise ValueError(f"{name} has no level {value!r} in the fitted data; it has {some_levels(levels)}")
            columns += [codes == code for code in range(1, len(levels))]
        return np.array(columns, float).T


def some_levels(levels: list[Any]) -> str:
    return ", ".join(map(str, levels[:_SHOWN_LEVELS])) + ", ..." * (len(levels) > _SHOWN_LEVELS)


def _is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def summed_columns(formula: str) -> list[str] | None:
    """The names that a formula adds up, or None if it does anything else."""
    names = [name.strip() for name in formula.split("+") if name.strip() != CONSTANT]
    return list(dict.fromkeys(names)) if all(map(_NAME.fullmatch, names)) else None
