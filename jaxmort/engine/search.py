"""From starting values to the best optimum, for a block of problems."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmort.engine.algebra import Dense, solve
from jaxmort.engine.backend import Arrays, Batch, apply
from jaxmort.engine.coordinates import at_bounds
from jaxmort.engine.lanes import Method, minimise
from jaxmort.engine.objective import Objective
from jaxmort.engine.scoring import Progress
from jaxmort.engine.status import Status

TOLERANCE = 1e-7
RIDGES = (1e-13, 1e-10)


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
    size, count, dimensions = starts.shape
    repeated = batch if count == 1 else batch.repeat(count)
    flat = minimise(
        plan.method, plan.objective, repeated, starts.reshape(size * count, dimensions), tolerance, iterations
    )
    return Progress(*(part.reshape(size, count, *part.shape[1:]) for part in flat))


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
    floor, per_cell = (rows[name].reshape(-1, *[1] * (value.ndim - 1)) for name in ("floor", "per_cell"))
    with np.errstate(invalid="ignore"):
        margin = 1e-3 * (floor + 2 * np.abs(value) * per_cell)
        return np.where(np.isfinite(value), value + np.where(status == Status.CONVERGED, 0, margin), np.inf)


def _appraisal(objective: Objective, data: Arrays) -> Arrays:
    theta, information = data["theta"], data["information"]
    misfit, unit, free = objective.misfit(theta, data), np.eye(len(theta)), ~at_bounds(theta, data)
    scale = 1 / jnp.sqrt(Dense(information).diagonal() + 1e-200)
    correlation = jnp.where(free[:, None] & free, information * scale[:, None] * scale, unit)
    # A variance that depends on the ridge comes from a direction in which the objective is flat.
    variances = jax.vmap(lambda ridge: solve(correlation + ridge * unit, unit))(np.array(RIDGES))
    return {
        "value": objective.value(theta, data),
        "deviance": 2 * jnp.sum(misfit.unit),
        "loglik": jnp.sum(misfit.loglik),
        "pearson": jnp.sum(misfit.pearson**2),
        "variances": jnp.where(free[:, None] & free, variances * scale[:, None] * scale, 0),
    }


def appraise(objective: Objective, batch: Batch, found: Progress) -> Arrays:
    """The end points with their deviances and rough covariances. A last step that proves worse is taken back."""
    theta = found.trial.copy()
    batch = batch.plus(information=found.information)
    result = apply(_appraisal, objective, batch.plus(theta=theta))
    slack = 0.01 * TOLERANCE * (batch.rows["floor"] + 2 * np.abs(found.value) * batch.rows["per_cell"])
    back = np.flatnonzero((found.status == Status.CONVERGED) & ~(result["value"] <= found.value + slack))
    if len(back):
        theta[back] = found.theta[back]
        for name, values in apply(_appraisal, objective, batch.plus(theta=theta).take(back)).items():
            result[name][back] = values
    return result | {"theta": theta, "status": found.status.astype(np.int8), "iterations": found.iterations}
