"""From starting values to the best optimum, for a block of problems."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmort.engine.algebra import Dense, identity, solve
from jaxmort.engine.batches import Arrays, Batch, apply, by_row
from jaxmort.engine.coordinates import at_bounds
from jaxmort.engine.lanes import Method, minimise
from jaxmort.engine.large import LargeFit, is_large, large_fits, stacked
from jaxmort.engine.objective import Objective, quadratic_of
from jaxmort.engine.record_likelihood import Lives
from jaxmort.engine.scoring import Progress, error_variance
from jaxmort.engine.status import Status
from jaxmort.numerics import namespace, total
from jaxmort.programs import choice

TOLERANCE = 1e-7
RIDGES = (1e-13, 1e-10)
_MOST_COPIED = 2**22  # numbers


class Plan(NamedTuple):
    """How hard to search.

    Attributes:
        screens: Rounds of (iterations, how many starts survive) before the survivors are run to the end.
    """

    method: Method
    objective: Objective
    screens: tuple[tuple[int, int], ...]
    max_iterations: int


def _run(plan: Plan, batch: Batch, starts: np.ndarray, tolerance: float, iterations: int) -> Progress:
    """`Progress` by problem and start."""

    def solve_from(some: np.ndarray) -> Progress:
        size, count, dimensions = some.shape
        repeated, theta = batch if count == 1 else batch.repeat(count), some.reshape(size * count, dimensions)
        flat = minimise(plan.method, plan.objective, repeated, theta, tolerance, iterations)
        return Progress(*(part.reshape(size, count, *part.shape[1:]) for part in flat))

    # Each start needs a copy of its problem, so large problems take their starts a few at a time.
    step = max(_MOST_COPIED // sum(values.size for values in batch.rows.values()), 1)
    ends = [solve_from(starts[:, first : first + step]) for first in range(0, starts.shape[1], step)]
    return ends[0] if len(ends) == 1 else Progress(*(np.concatenate(parts, axis=1) for parts in zip(*ends)))


def _best(progress: Progress, count: int, rank: np.ndarray) -> Progress:
    order = np.argsort(rank, axis=1, kind="stable")[:, :count]
    return Progress(*(part[np.arange(len(order))[:, None], order] for part in progress))


def descend(plan: Plan, batch: Batch, starts: np.ndarray) -> Progress:
    """The best end point of each problem, from `starts` by problem, start and coordinate."""
    spent = 0
    for iterations, survivors in plan.screens:
        if survivors < starts.shape[1]:
            found = _run(plan, batch, starts, 1e3 * TOLERANCE, min(iterations, plan.max_iterations))
            found = _best(found._replace(iterations=found.iterations + spent), survivors, found.value)
            starts, spent = found.theta, found.iterations
    found = _run(plan, batch, starts, TOLERANCE, plan.max_iterations)
    found = found._replace(iterations=found.iterations + spent)
    if starts.shape[1] > 1:
        found = _best(found, 1, rank(found.value, found.status, batch.rows))
    return Progress(*(part[:, 0] for part in found))


def rank(value: np.ndarray, status: np.ndarray, rows: Arrays) -> np.ndarray:
    """Lower is better. An end point that has not converged must be lower by a margin that matters."""
    scale = {name: rows[name].reshape(-1, *[1] * (value.ndim - 1)) for name in ("floor", "per_cell")}
    with np.errstate(invalid="ignore"):
        margin = 1e-3 * error_variance(value, scale)
        return np.where(np.isfinite(value), value + np.where(status == Status.CONVERGED, 0, margin), np.inf)


def _sums(objective: Objective, data: Arrays) -> Arrays:
    value, misfit = objective.appraisal(data["theta"], data)
    return {
        "value": value,
        "deviance": 2 * total(misfit.unit),
        "loglik": total(misfit.loglik),
        "pearson": total(misfit.pearson**2),
    }


def _variances(data: Arrays) -> Any:
    """The inverse of the information with each of `RIDGES`. They differ in a direction where the objective is flat."""
    information, free = data["information"], ~at_bounds(data["theta"], data)
    unit, xp = identity(information), namespace(information)
    scale = 1 / xp.sqrt(Dense(information).diagonal() + 1e-200)
    correlation = xp.where(free[:, None] & free, information * scale[:, None] * scale, unit)

    def inverse(ridge: Any) -> Any:
        return solve(correlation + ridge * unit, xp.broadcast_to(unit, correlation.shape))

    inverses = np.stack([inverse(ridge) for ridge in RIDGES]) if xp is np else jax.vmap(inverse)(np.array(RIDGES))
    return xp.where(free[:, None] & free, inverses * scale[:, None] * scale, 0)


def _appraisal(objective: Objective, data: Arrays) -> Arrays:
    return _sums(objective, data) | {"variances": _variances(data)}


def _large_sums(fit: LargeFit) -> Arrays:
    at = {"theta": fit.own["theta"]}
    if not isinstance(fit.objective, Lives):
        return fit.total(_sums, at)
    value = fit.total(quadratic_of, at).value  # records have no more to tell than the solver's kernel gives
    return {"value": value, "deviance": 2 * value, "loglik": -value, "pearson": np.nan}


def _appraisals(objective: Objective, batch: Batch, information: np.ndarray) -> Arrays:
    if is_large(objective, batch):
        sums = stacked(map(_large_sums, large_fits(objective, batch)))
    elif choice.chosen():
        return apply(_appraisal, objective, batch.plus(information=information))
    else:
        sums = apply(_sums, objective, batch)
    with np.errstate(all="ignore"):
        at = Batch({"theta": batch.rows["theta"], "information": information}, batch.shared)
        return sums | {"variances": by_row(_variances(at.by_column()))}


def appraise(objective: Objective, batch: Batch, found: Progress) -> Arrays:
    """The end points with their deviances and rough covariances. A last step that proves worse is taken back."""
    theta = found.trial.copy()
    result = _appraisals(objective, batch.plus(theta=theta), found.information)
    slack = 0.01 * TOLERANCE * error_variance(found.value, batch.rows)
    back = np.flatnonzero((found.status == Status.CONVERGED) & ~(result["value"] <= found.value + slack))
    if len(back):
        theta[back] = found.theta[back]
        for name, values in _appraisals(objective, batch.plus(theta=theta).take(back), found.information[back]).items():
            result[name][back] = values
    return result | {"theta": theta, "status": found.status.astype(np.int8), "iterations": found.iterations}
