"""What a fit says of itself: in full for a few fits, and as their spread for many."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmort.checks import confidence_level
from jaxmort.data.keys import key_names
from jaxmort.display import Report, Table
from jaxmort.engine.status import NAMES
from jaxmort.inference.pooled import Pooled
from jaxmort.inference.queries import fitted_cells
from jaxmort.inference.solved import Solved
from jaxmort.remedies import feature

if TYPE_CHECKING:
    from jaxmort.results.fit_result import Fit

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


def interval_words(level: float, method: str | None, kind: str, *, from_replicates: bool) -> str:
    """Such as `95% delta intervals`. `kind` is that of the covariance, or of the bootstrap."""
    words = [method.replace("_", "-")] if method else [] if from_replicates else ["delta"]
    words += [kind] * (kind in ("residual", "wild")) + ["bootstrap"] * from_replicates
    errors = {"quasi": ", scaled by the dispersion", "sandwich": " from sandwich errors"}.get(kind, "")
    return " ".join([f"{100 * level:g}%", *words, "intervals"]) + errors


def heading(solved: Solved, name: str) -> list[str]:
    problem = solved.problem
    ages, widths = fitted_cells(problem)
    span = f"{ages[0]:g}-{ages[-1]:g}{'+' if np.isinf(widths[-1]) else ''}"
    origin = f", origin {problem.options.origin:g}" if problem.options.origin else ""
    endings = ", ".join(f"{count:,} {name}" for name, count in zip(NAMES, np.bincount(solved.status)) if count)
    lines = [
        f"Fit of {name} by {problem.loss_name}, ages {span}{origin}",
        f"{len(solved.status):,} fit{'s' * (len(solved.status) > 1)}: {endings}",
    ]
    if left_out := problem.left_out.sum():
        what = "cells that the loss cannot use" if problem.loss else "records with no time at risk"
        lines.append(f"left out: {left_out:,} {what}")
    if flagged := solved.undetermined.any(axis=1).sum():
        lines.append(f"undetermined parameters in {flagged:,}; see that column of " + feature("fit.stats"))
    return lines


def of_variation(solved: Solved) -> list[Table]:
    if not isinstance(solved, Pooled):
        return []
    grouping = solved.grouping
    return [Table(f"variation over {grouping.key} ({len(grouping.index):,} populations)", solved.variation(), 3, 12, 8)]


def _are_many(solved: Solved) -> bool:
    """Whether the fits are too many to be shown one by one."""
    return len(solved.status) > _FEW_FITS


def of_estimates(solved: Solved, estimates: pd.DataFrame, what: str, how: str) -> Table:
    """From a table with a row for each fit and parameter or coefficient, and among its columns `estimate` and `se`."""
    count, converged = len(solved.status), solved.converged
    if not _are_many(solved):
        return Table(f"{what}, {how}", _without_unkeyed(estimates, solved), max_rows=_FEW_ROWS)
    labels = estimates.index[: len(estimates) // count].droplevel(list(range(solved.problem.index.nlevels)))

    def by_fit(column: str) -> pd.DataFrame:
        return pd.DataFrame(estimates[column].to_numpy().reshape(count, -1)[converged], columns=labels)

    table = _spread(by_fit("estimate")).assign(**{"median se": by_fit("se").median()})
    return Table(f"{what} over the {converged.sum():,} fits that converged", table, max_rows=_FEW_ROWS)


def of_stats(solved: Solved, stats: pd.DataFrame) -> list[Table]:
    """How well the fits fit, and which need a look."""
    figures: Any = stats.drop(columns=_NOT_SHOWN).dropna(axis=1, how="all")
    if _are_many(solved):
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


def of_fit(fit: "Fit", level: float) -> Report:
    """See `Fit.summary`."""
    solved, how = fit.solved, f"with {100 * confidence_level(level):g}% intervals"
    fixed: list[str] = []
    if solved.problem.terms.names:
        what, estimates, limits = (
            "Coefficients on the scales of their links",
            fit.coef,
            fit.interval("coef", level=level),
        )
        estimates = estimates.assign(lower=limits["lower"], upper=limits["upper"])
    else:
        what, estimates = "Parameters", fit.interval(level=level)
        estimates.insert(1, "se", fit.se.to_numpy().ravel())
        held = [name for name in fit.params if name not in solved.problem.space.coordinates.free]
        if constants := [name for name in held if fit.params[name].nunique() == 1 and len(held) < fit.params.shape[1]]:
            estimates = estimates[~estimates.index.get_level_values(-1).isin(constants)]
            fixed = ["fixed: " + ", ".join(f"{name} = {fit.params[name].iloc[0]:g}" for name in constants)]
    title, *others = heading(solved, fit.law.name)
    lines = [title, *filter(None, [fit.law.formula]), *others, *fixed, f"covariance: {solved.own_kind}"]
    tables = [of_estimates(solved, estimates, what, how), *of_variation(solved), *of_stats(solved, fit.stats)]
    return Report(lines, tables, spaced=True)
