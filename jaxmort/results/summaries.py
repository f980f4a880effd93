"""The tables of `fit.summary()`: in full for a few fits, and as their spread for many."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.keys import key_names
from jaxmort.display import Table
from jaxmort.inference.solved import Solved

_FEW_FITS = 6
_FEW_ROWS = 60  # of the coefficients of one joint fit
_FAILURES_SHOWN = 6
_NOT_SHOWN = ["converged", "status", "iterations", "left_out", "at_bound", "undetermined"]
_SPREAD = {"min": 0, "25%": 0.25, "median": 0.5, "75%": 0.75, "max": 1}


def _spread(values: pd.DataFrame) -> pd.DataFrame:
    """A row for each column, with the quartiles and the ends of its values."""
    with np.errstate(invalid="ignore"):  # between two infinities
        return pd.DataFrame({name: values.astype(float).quantile(share) for name, share in _SPREAD.items()})


def _without_unkeyed(table: pd.DataFrame, solved: Solved) -> pd.DataFrame:
    if key_names(solved.problem.index):
        return table
    return table.droplevel(0) if table.index.nlevels > 1 else table.set_axis([""])


def is_brief(solved: Solved) -> bool:
    """Whether the fits are too many to be shown one by one."""
    return len(solved.status) > _FEW_FITS


def of_estimates(solved: Solved, estimates: pd.DataFrame, what: str, how: str) -> Table:
    """From a table with a row for each fit and parameter or coefficient, and among its columns `estimate` and `se`."""
    count, converged = len(solved.status), solved.converged
    if not is_brief(solved):
        return Table(f"{what}, {how}", _without_unkeyed(estimates, solved), max_rows=_FEW_ROWS)
    labels = estimates.index[: len(estimates) // count].droplevel(list(range(solved.problem.index.nlevels)))

    def by_fit(column: str) -> pd.DataFrame:
        return pd.DataFrame(estimates[column].to_numpy().reshape(count, -1)[converged], columns=labels)

    table = _spread(by_fit("estimate")).assign(**{"median se": by_fit("se").median()})
    return Table(f"{what} over the {converged.sum():,} fits that converged", table, max_rows=_FEW_ROWS)


def of_stats(solved: Solved, stats: pd.DataFrame) -> list[Table]:
    """How well the fits fit, and which need a look."""
    figures: Any = stats.drop(columns=_NOT_SHOWN).dropna(axis=1, how="all")
    if is_brief(solved):
        tables = [Table("Goodness of fit", _spread(figures[solved.converged]), max_rows=_FEW_ROWS)]
    else:
        tables = [Table("Goodness of fit", _without_unkeyed(figures, solved))]
    doubt = np.select([~solved.converged, stats["undetermined"] != "", stats["status"] != "converged"], [3, 2, 1], 0)
    if doubt.any():
        worst = stats[["status", "at_bound", "undetermined"]].iloc[
            np.argsort(-doubt, kind="stable")[: np.sum(doubt > 0)]
        ]
        some = f", the first {_FAILURES_SHOWN} of {len(worst):,}" if len(worst) > _FAILURES_SHOWN else ""
        tables.append(Table(f"Fits to look at{some}", _without_unkeyed(worst.head(_FAILURES_SHOWN), solved)))
    return tables
