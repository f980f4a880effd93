"""What each cell or record contributes to a fit, brought to the host."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmort.engine.batches import Arrays, Batch, apply, worth_compiling
from jaxmort.engine.joint import JointSchedules
from jaxmort.engine.large import sample, totals
from jaxmort.engine.objective import Objective, Schedule
from jaxmort.engine.runner import Runner
from jaxmort.losses import Loss
from jaxmort.problems.problem import Problem

LEAST_FREEDOM = 1e-3  # one less the leverage of a cell that a parameter fits on its own
_FEWEST_ALIVE = 1e-9  # a share that is no longer told from 0 when it is found by subtraction
_MOST_LEVERAGE_OF_A_STEP = 0.8  # that of an accumulated error is no projection's, and may pass 1


def per_fit(
    problem: Problem, function: Callable[..., Any], fits: np.ndarray, *, by_cell: bool = False, **rows: np.ndarray
) -> Any:
    """Blocks of `fits`, each with `function(objective, data)` for its fits. `rows` are further arrays by fit.

    The function is a sum over the cells or records, unless it is `by_cell`.
    """
    blocks, compute = problem.blocks(fits), apply if by_cell else totals

    def batch(block: np.ndarray) -> Batch:
        return problem.batch(block).plus(**{name: values[block] for name, values in rows.items()})

    def task(block: np.ndarray) -> Any:
        return compute(function, problem.objective, batch(block), weight=max(problem.size**2 // 16, 1))

    if not blocks:
        return ()
    first = batch(blocks[-1][:1])
    like, pieces = (first, 1) if by_cell else sample(problem.objective, first)
    compiled = worth_compiling(function, problem.objective, like, pieces * problem.in_units_of(fits, blocks[-1][0]))
    results = Runner(progress=None, compiled=compiled).map(
        function.__name__.strip("_"), lambda i: partial(task, blocks[i]), list(map(len, blocks))
    )
    return ((block, result) for result, block in zip(results, blocks))


class Contributions(NamedTuple):
    """Of data by age: arrays by fit, member and cell.

    Attributes:
        observed, weight, fitted: As the loss sees them; see `Cells`.
        pearson: The Pearson residual.
        roots: Also by coordinate, the vector whose outer product is the cell's information.
    """

    observed: Any
    weight: Any
    fitted: Any
    pearson: Any
    roots: Any

    def through_fit(self, left: np.ndarray, right: np.ndarray, bread: np.ndarray) -> np.ndarray:
        """leftᵀ·bread·right for each cell, with a matrix for each fit."""
        return np.sum(left @ bread[:, None] * right, axis=-1)

    def leverage(self, bread: np.ndarray) -> np.ndarray:
        """How far each cell draws the fit to itself, from the inverse of the information."""
        return self.through_fit(self.roots, self.roots, bread)


def _contributions(objective: Schedule | JointSchedules, data: Arrays) -> Contributions:
    cells, fitted = objective.by_cell(data["theta"], data), objective.fitted(data["theta"], data)[0]
    return Contributions(data["observed"], data["weight"], fitted, cells.pearson, cells.roots)


def _by_member(found: Contributions) -> Contributions:
    count, cells = len(found.weight), found.weight.shape[-1]
    observed, weight, fitted, pearson = (part.reshape(count, -1, cells) for part in found[:4])
    return Contributions(observed, weight, fitted, pearson, found.roots.reshape(*weight.shape, found.roots.shape[-1]))


def contributions_in(objective: Objective, batch: Batch) -> Contributions:
    """For a batch that holds its `theta`."""
    return _by_member(apply(_contributions, objective, batch))


def contributions(problem: Problem, theta: np.ndarray, fits: np.ndarray) -> Iterator[tuple[np.ndarray, Contributions]]:
    """Blocks of `fits`, each with its contributions."""
    blocks = per_fit(problem, _contributions, fits, by_cell=True, theta=theta)
    return ((block, _by_member(found)) for block, found in blocks)


def roots_of(objective: Objective, data: Arrays) -> Any:
    """A kernel: by cell or record and by coordinate, the vector whose outer product is the information."""
    return objective.by_cell(data["theta"], data).roots


class Steps(NamedTuple):
    """The independent errors under a loss on l or d: one in the hazard of each cell, which all later cells inherit.

    Attributes:
        error, leverage: By fit, member and cell, the observed less the fitted hazard, and its pull on the fit.
        slope: The change in the value compared, or in l under a loss on d, for a unit of cumulative hazard.
        influence: Also by coordinate, the score of a unit of error.
    """

    error: np.ndarray
    leverage: np.ndarray
    slope: np.ndarray
    influence: np.ndarray

    @classmethod
    def of(cls, loss: Loss, cells: Contributions, bread: np.ndarray) -> "Steps":
        residuals, roots, pulls = cells.pearson, cells.roots, cells.roots
        if loss.target == "deaths":  # summed into survivors, each of which enters two cells
            slope = np.cumsum(np.where(cells.weight > 0, cells.fitted, 0), axis=2) - 1
            used, pulls = slope < -_FEWEST_ALIVE, np.diff(roots, axis=2, append=0)
            residuals, roots = -np.cumsum(residuals, axis=2), -np.cumsum(roots, axis=2)
        else:
            with np.errstate(all="ignore"):
                slopes = {"survival": -cells.fitted, "log": np.exp(-cells.fitted), "logit": -1 - np.exp(cells.fitted)}
            slope = slopes[loss.link]
            used = (cells.weight > 0) & (np.abs(slope) > 1e-100) & np.isfinite(slope)
        slope = np.where(used, slope, 0)
        # A cell that is left out repeats the one before it, so that its step joins the next.
        last = np.maximum.accumulate(np.where(used, np.arange(used.shape[-1]), 0), axis=-1)

        def steps(values: np.ndarray) -> np.ndarray:
            hazards = np.where(used[..., None], values / np.where(used, slope, 1)[..., None], 0)
            return np.diff(np.take_along_axis(hazards, last[..., None], axis=2), axis=2, prepend=0)

        influence = np.cumsum((pulls * slope[..., None])[:, :, ::-1], axis=2)[:, :, ::-1]
        leverage = cells.through_fit(steps(roots), influence, bread).clip(0, _MOST_LEVERAGE_OF_A_STEP)
        return cls(steps(residuals[..., None])[..., 0], leverage, slope, influence)
