"""Whether the cells of each population in a joint fit err together, as when all ages of a year share a shock."""

import numpy as np

from jaxmort.engine.batches import Arrays
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.joint import JointSchedules
from jaxmort.engine.status import is_converged
from jaxmort.errors import OverdispersionWarning, warn
from jaxmort.inference.cellwise import per_fit
from jaxmort.inference.covariance import dispersion
from jaxmort.losses import Loss
from jaxmort.problems.overdispersion import is_overdispersed
from jaxmort.problems.problem import Problem
from jaxmort.remedies import option

_FEWEST_SPARE = 8  # populations beyond the coefficients of a formula
_WORTH_A_WARNING = 2  # a variance that lengthens an interval by two fifths
_COMMON = 0.1  # the share of fits from which it is said


def _levels(objective: JointSchedules, data: Arrays) -> Arrays:
    fitted, phi = objective.fitted(data["theta"], data)
    return {"fitted": fitted, "phi": phi, "observed": data["observed"], "weight": data["weight"]}


def _scores(loss: Loss, cells: Arrays) -> np.ndarray:
    """By fit, population and cell, the score of a factor on all the population's rates, over its standard error."""
    observed, weight, fitted = cells["observed"], cells["weight"], cells["fitted"]
    if loss.counts:
        mean = weight * (-np.expm1(-fitted) if loss.family == "binomial" else fitted)
        share = 1 / (1 + cells["phi"][..., None] * mean)
        scores, information = (observed - mean) * share, mean * share
    else:
        slope = 1 if loss.link == "log" else fitted
        scores, information = weight * (observed - fitted) * slope, weight * slope**2
    return np.nan_to_num(scores / np.sqrt(information.sum(axis=2, keepdims=True)))


def warn_if_shared(problem: Problem, solution: Solution) -> None:
    """Every covariance takes cells to be independent. Then a population's score for its level has a known variance."""
    loss = problem.loss
    if loss is None or problem.groups is None or loss.inherits or loss.pooled or not problem.size:
        return
    spare = problem.groups.sizes - np.bincount(problem.design.parameter_of).max()
    suspect = is_converged(solution.status) & (spare >= _FEWEST_SPARE)
    if loss.family in ("poisson", "binomial"):  # such shocks would add at least 1 to χ² for each spare population
        suspect &= (dispersion(problem, solution) - 1) * (problem.n - problem.size) > spare
    ratio = np.zeros(len(spare))
    for block, cells in per_fit(problem, _levels, np.flatnonzero(suspect), by_cell=True, theta=solution.theta):
        with np.errstate(all="ignore"):
            scores = _scores(loss, cells)
            together, apart = np.sum(scores.sum(axis=2) ** 2, axis=1), np.sum(scores**2, axis=(1, 2))
            ratio[block] = together / spare[block] / (apart / problem.groups.sizes[block])
    shared = (ratio > _WORTH_A_WARNING) & is_overdispersed(ratio, spare)
    if shared.mean() > _COMMON:
        warn(
            f"in {shared.sum():,} of {len(shared):,} joint fits whole populations lie above or below the model, so "
            "their ages are not independent, as every covariance assumes. Errors of trends and of differences between "
            f"populations should be about {np.sqrt(np.median(ratio[shared])):.1f} times as large as the sandwich's. "
            "Add the missing terms to the formulas, or let the populations vary with " + option("random") + ".",
            OverdispersionWarning,
        )
