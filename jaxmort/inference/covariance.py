"""The sampling covariance of the solver's coordinates, and what follows from it by the delta method.

A covariance is a pair of matrices for each fit; see `engine.ridges`.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.batches import Arrays
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.joint import Joint
from jaxmort.engine.objective import Objective
from jaxmort.engine.ridges import WIDEST, resolved
from jaxmort.engine.status import is_converged
from jaxmort.errors import FitWarning, InputError, warn
from jaxmort.inference.cellwise import LEAST_FREEDOM, Steps, contributions, per_fit
from jaxmort.inference.quantities import Parameters, from_scale, gradients_of, to_scale
from jaxmort.inference.queries import Query
from jaxmort.problems import overdispersion
from jaxmort.problems.problem import Problem
from jaxmort.remedies import feature, option


def dispersion(problem: Problem, solution: Solution) -> np.ndarray:
    """Pearson's χ² per degree of freedom, which under least squares is the residual variance."""
    return overdispersion.dispersion(solution.pearson, (problem.n - problem.size) * (problem.loss is not None))


def _too_wide(problem: Problem, variance: np.ndarray) -> np.ndarray:
    """Whether variances of the parameters' coordinates, along the last axis, span their whole domains."""
    space = problem.space
    logs = np.array([scale != "identity" for scale in space.coordinates.scales], bool)
    return variance > np.minimum(space.upper - space.lower, np.where(logs, WIDEST, np.inf)) ** 2


def undetermined(problem: Problem, solution: Solution) -> np.ndarray:
    """Fits by free parameters: whether the data leave one open, judged by the information at the optimum."""
    # Stored by parameter, so that NumPy's inner loops run over the many fits.
    variance = resolved(*np.einsum("frkk->rkf", solution.variances).copy()).T
    variance[np.isnan(variance)] = np.inf
    if problem.least_squares:
        scale = solution.deviance / problem.n.clip(1) if not problem.has_curvature else dispersion(problem, solution)
        variance *= np.where(np.isinf(variance), 1, np.nan_to_num(scale)[:, None])
    firsts = np.flatnonzero(np.diff(problem.design.parameter_of, prepend=-1))
    widest = np.maximum.reduceat(variance, firsts, axis=1) if len(firsts) < problem.size else variance
    return (np.isinf(widest) | _too_wide(problem, widest)) & is_converged(solution.status)[:, None]


def _hessians(objective: Objective, data: Arrays) -> Array:
    return objective.hessian(data["theta"], data)


def _meats(objective: Objective, data: Arrays) -> Array:
    cells = objective.by_cell(data["theta"], data)
    if "exit" in data:  # a record has next to no leverage
        factor = jnp.where(data["people"], data.get("sampling_weight", 1), data["weight"])
        return cells.scores.T @ (cells.scores * factor[:, None])
    freedom = 1 - cells.leverage(data["bread"])[:, None]
    scores = cells.scores / jnp.maximum(freedom, LEAST_FREEDOM) ** data["power"]
    # A cell that a parameter fits on its own has no residual to tell its variance, and takes that of the others.
    scores = jnp.where(freedom > LEAST_FREEDOM, scores, cells.roots * jnp.sqrt(data["dispersion"]))
    return scores.T @ scores


def meats(problem: Problem, solution: Solution, fits: np.ndarray, power: float = 1) -> Iterator[tuple[np.ndarray, Any]]:
    """Blocks of `fits`, each with Σ score·scoreᵀ over its independent units.

    A cell's score is divided by this `power` of one less its leverage: 1 for HC3, and a half for HC2.
    """
    theta, bread = solution.theta, solution.variances[:, 1]
    if problem.loss is None:
        yield from per_fit(problem, _meats, fits, theta=theta, people=problem.counts_people)
    elif not problem.loss.inherits:
        powers, spread = np.full(len(theta), float(power)), np.nan_to_num(dispersion(problem, solution), nan=1)
        yield from per_fit(problem, _meats, fits, theta=theta, bread=bread, power=powers, dispersion=spread)
    else:
        for block, cells in contributions(problem, theta, fits):
            steps = Steps.of(problem.loss, cells, bread[block])
            scores = steps.influence * (steps.error / (1 - steps.leverage) ** power)[..., None]
            yield block, np.einsum("fmck,fmcl->fkl", scores, scores)


def inverse_hessians(problem: Problem, solution: Solution, flagged: np.ndarray) -> np.ndarray:
    """Pairs of inverse Hessians over the coordinates off their bounds; NaN for a fit that has none.

    Where a parameter is `flagged` as undetermined the Hessian is singular, and the information stands in for it.
    """
    converged, theta = is_converged(solution.status), solution.theta
    pairs = np.where(converged[:, None, None, None], solution.variances, np.nan)
    if not problem.has_curvature:
        warn("the absolute loss has no curvature to take errors from; use " + feature("fit.bootstrap()"), FitWarning)
        return np.full_like(pairs, np.nan)
    regular = np.flatnonzero(converged & ~flagged.any(axis=1) & (problem.size > 0))
    for block, hessian in per_fit(problem, _hessians, regular, theta=theta):
        free = ~problem.bounds.touched(theta[block])
        both, unit = free[:, :, None] & free[:, None], np.eye(problem.size)
        with np.errstate(all="ignore"):
            scale = np.where(free, np.einsum("fkk->fk", hessian), 1) ** -0.5
            scaled = np.where(both, hessian * scale[:, :, None] * scale[:, None], unit)
        sound: Any = np.isfinite(scaled).all(axis=(1, 2))
        sound[sound] = np.linalg.eigvalsh(scaled[sound])[:, 0] > 1e-14
        inverse = np.linalg.inv(np.where(sound[:, None, None], scaled, unit)) * scale[:, :, None] * scale[:, None]
        pairs[block] = np.where(sound[:, None, None], np.where(both, inverse, 0), np.nan)[:, None]
    if (lost := converged & np.isnan(pairs).any(axis=(1, 2, 3))).any():
        first = problem.describe(int(lost.argmax()))
        warn(
            f"{lost.sum():,} fits have no standard errors, since the Hessian is not positive definite; "
            f"the first is {first}. Use " + feature("fit.bootstrap()") + ".",
            FitWarning,
        )
    return pairs


def is_scaled(problem: Problem, kind: str) -> bool:
    """Whether the variance of the errors comes from the residuals."""
    if kind == "quasi" and problem.loss is None:
        raise InputError("individual records have no dispersion to scale by; use " + option("covariance", "sandwich"))
    if kind == "sandwich" and problem.loss and problem.loss.pooled:
        raise InputError(
            f"the {problem.loss_name} loss has no sandwich covariance; use " + option("covariance", "quasi")
        )
    return problem.least_squares or (kind != "model" and problem.loss is not None)


def of_kind(problem: Problem, solution: Solution, inverses: np.ndarray, kind: str) -> np.ndarray:
    """The pairs of covariances of one of `COVARIANCES`."""
    scaled = is_scaled(problem, kind)
    if kind != "sandwich":
        return inverses * dispersion(problem, solution)[:, None, None, None] if scaled else inverses
    result = inverses.copy()
    fits = np.flatnonzero(np.isfinite(inverses).all(axis=(1, 2, 3)) & (problem.size > 0))
    for block, meat in meats(problem, solution, fits):
        # No score points along a flat direction, so the difference within the pair is carried over as it is.
        filled = inverses[block, 1] @ meat @ inverses[block, 1]
        flat = inverses[block, 0] - inverses[block, 1]
        size = np.nan_to_num(dispersion(problem, solution)[block], nan=1)[:, None, None]
        result[block] = np.stack([filled + flat * size, filled], axis=1)
    result[problem.n <= problem.size] = np.nan
    return result


def variances_of(gradients: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Of values with these gradients by row, entry and coordinate, under a pair of covariances for each row."""
    with np.errstate(all="ignore"):
        return resolved(*np.sum(gradients[:, None] @ pairs * gradients[:, None], axis=-1).swapaxes(0, 1))


def standard_errors(
    problem: Problem, query: Query, theta: np.ndarray, pairs: np.ndarray, flagged: np.ndarray
) -> np.ndarray:
    """Populations by entries. A parameter gets NaN on a bound, infinity if undetermined, and 0 if fixed."""
    populations = query.populations

    def task(which: slice) -> np.ndarray:
        fit = populations.fit[which]
        bound = problem.bounds.touched(theta[fit])
        variance = variances_of(np.where(bound[:, None], 0, query.gradients(theta, which)), pairs[fit])
        if isinstance(query.quantity, Parameters):
            # A level that has faded to nothing has a tiny error by the delta method; its logarithm tells the truth.
            own = variances_of(populations.belongs.T * populations.design[which, None], pairs[fit])
            unknown = np.isinf(own) | _too_wide(problem, own) if isinstance(problem.objective, Joint) else flagged[fit]
            variance = query.quantity.marked(variance, bound @ populations.belongs > 0, unknown)
        elif query.name == "coefficients" and query.labels.nlevels == 2:
            variance[bound] = np.nan
        return np.sqrt(variance)

    return np.concatenate(list(query.chunked(task, gradients_of)))


def scaled_errors(query: Query, estimate: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Standard errors on the query's scales."""
    with np.errstate(all="ignore"):
        slopes = [estimate, estimate * (1 - estimate), -estimate * np.log(estimate)]
        return np.where(
            errors == 0, 0, errors / np.select([query.scales == s for s in ("log", "logit", "loglog")], slopes, 1)
        )


def wald_limits(query: Query, estimate: np.ndarray, half_widths: np.ndarray) -> list[np.ndarray]:
    """The estimate less and plus half-widths that are given on the query's scales."""
    with np.errstate(all="ignore"):
        centre = to_scale(estimate, query.scales)
        limits = [from_scale(centre + side * half_widths, query.scales) for side in (-1, 1)]
    return [np.where(half_widths == 0, estimate, limit) for limit in limits]
