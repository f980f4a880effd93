"""R²: the share of the variation over cells that a fit accounts for."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmort.engine.batches import Arrays
from jaxmort.engine.joint import JointSchedules
from jaxmort.engine.objective import Schedule
from jaxmort.engine.observations import Cells
from jaxmort.errors import InputError
from jaxmort.inference.cellwise import per_fit
from jaxmort.inference.cohort_solved import CohortSolved
from jaxmort.inference.solved import Solved
from jaxmort.losses import Loss
from jaxmort.remedies import feature

_ROUNDING = 1e-24  # a total of squares about the mean that is this share of the one about 0 is no variation


def _fitted(objective: Schedule | JointSchedules, data: Arrays) -> Any:
    return objective.fitted(data["theta"], data)[0]


def _cells_and_fitted(solved: Solved) -> tuple[Cells, np.ndarray]:
    """By population and cell, as the loss sees them. A population without a fit has NaN."""
    if isinstance(solved, CohortSolved):
        paths = solved.study.paths
        return Cells(paths.observed, paths.weight, np.append(paths.ages, paths.ages[-1] + 1)), solved.fitted
    problem, theta = solved.problem, solved.solution.theta
    fitted = np.full(problem.cells.weight.shape, np.nan)
    with_fit = np.flatnonzero(~np.isnan(theta).any(axis=1) & (problem.n > 0))
    for block, found in per_fit(problem, _fitted, with_fit, by_cell=True, theta=theta):
        if problem.groups:
            members, real = problem.groups.members(block)
            fitted[members[real]] = found.reshape(*real.shape, -1)[real]
        else:
            fitted[block] = found
    return problem.cells, fitted


def _compared(loss: Loss, cells: Cells, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The observed values, the fitted ones and their weights. Counts are turned into log rates of equal weight."""
    if not loss.counts:
        return cells.observed, fitted, cells.weight
    observed = cells.observed / cells.weight
    if loss.family == "binomial":
        widths = np.diff(cells.edges)
        observed, fitted = -np.log1p(-observed) / widths, fitted / widths
    observed = np.log(observed)
    return observed, np.log(fitted), 1.0 * (cells.used & np.isfinite(observed))


def r_squared(solved: Solved) -> pd.DataFrame:
    """The table of `Fit.r_squared`."""
    problem = solved.problem
    if problem.loss is None:
        raise InputError(
            "R² compares values by age, and individual records have none; use "
            + feature("fit.tests()")
            + ", or fit the counts of "
            + feature("records.to_counts()")
        )
    cells, fitted = _cells_and_fitted(solved)
    with np.errstate(all="ignore"):
        observed, fitted, weight = _compared(problem.loss, cells, fitted)
        used = weight > 0

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(problem.fit_of, np.where(used, values, 0).sum(axis=1), len(problem.index))

        mean = total(weight * observed) / total(weight)
        n = total(used).astype(int)
        rss = np.where(n > 0, total(weight * (observed - fitted) ** 2), np.nan)
        sst = np.where(n > 0, total(weight * (observed - mean[problem.fit_of, None]) ** 2), np.nan)
        share = np.where(sst > _ROUNDING * total(weight * observed**2), 1 - rss / sst, np.nan)
    columns = {"r_squared": share, "rss": rss, "sst": sst, "n": n, "left_out": problem.left_out + problem.n - n}
    return pd.DataFrame(columns, problem.index)
