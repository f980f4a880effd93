"""Solving every fit of a problem with random effects."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmort.engine.batches import worth_compiling
from jaxmort.engine.effects import Effects, Pool, Spread, unpacked
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.objective import quadratic_of
from jaxmort.engine.runner import Runner
from jaxmort.engine.status import Status
from jaxmort.engine.threads import Task
from jaxmort.engine.variation import TYPICAL_SD
from jaxmort.laws import topals
from jaxmort.laws.forms import Topals
from jaxmort.problems.random_effects import Grouping, first_coefficients

_MOST_ITERATIONS = 200
_EVALUATIONS = 30  # of each member in a fit, weighed against compiling the three kernels that it needs
_FEW_KNOTS = 2  # whose free covariance has fewer entries than there are components


class Pooling(NamedTuple):
    """What a fit with random effects has beside its `Solution`."""

    spread: Spread
    effects: Effects


def _components(grouping: Grouping) -> np.ndarray | None:
    form, problem = grouping.problem.law.form, grouping.problem
    if not isinstance(form, Topals):
        return None
    own = [list(problem.law.parameters).index(name) for name in grouping.names]
    return topals.components(form.knots)[:, own][:, :, own] if len(own) > _FEW_KNOTS else None


def pool_of(grouping: Grouping, fit: int, beta: np.ndarray) -> Pool:
    """One fit, whose coefficients are near `beta`."""
    problem, (members, rows), own = grouping.problem, grouping.members(fit), grouping.varying
    sizes = np.abs(members.design @ beta).mean(axis=0)
    plain = np.minimum(TYPICAL_SD * np.maximum(sizes, 1), problem.space.reach)
    widest = np.where(np.equal(problem.space.coordinates.scales, "identity"), plain, TYPICAL_SD)[own]
    limit = problem.options.max_iterations or _MOST_ITERATIONS
    return Pool(members, own, grouping.deaths(rows), _components(grouping), widest, problem.bounds, limit)


def runner_of_pools(runner: Runner, grouping: Grouping, copies: int = 1) -> Runner:
    """The runner with its choice made for so many `copies` of every fit."""
    members = grouping.members(0)[0]
    like = members.batch.take(slice(1)).plus(theta=np.zeros((1, members.design.shape[1])))
    rows = _EVALUATIONS * copies * len(grouping.group_of)
    return replace(runner, compiled=worth_compiling(quadratic_of, members.objective, like, rows, alone=True))


def solve_pools(grouping: Grouping, runner: Runner) -> tuple[Solution, Pooling]:
    """Fits that fail have NaN throughout."""
    problem, starts = grouping.problem, first_coefficients(grouping.problem)
    status = np.where(grouping.sizes < 2, Status.TOO_FEW_CELLS, Status.NON_FINITE)
    solution = Solution.unknown(np.where(problem.blocked, problem.blocked, status).astype(np.int8), problem.size)
    fits = np.flatnonzero((solution.status == Status.NON_FINITE) & np.isfinite(starts).all(axis=1))

    count, groups, size, components = (
        len(problem.index),
        len(grouping.index),
        len(grouping.names),
        _components(grouping),
    )
    entries = size * (size + 1) // 2 if components is None else len(components)
    sigma, typical = np.full((2, count, size, size), np.nan)
    spread = Spread(sigma, np.zeros(count, bool), np.full((count, entries), np.nan), typical, np.full(count, np.nan))
    shapes = (size,), (size, size), (size, size), (size, problem.size)
    effects = Effects(*(np.full((groups, *shape), np.nan) for shape in shapes))

    def prepare(number: int) -> Task:
        return partial(pool_of(grouping, fits[number], starts[fits[number]]).solve, starts[fits[number]])

    for arrays, fit in zip(runner_of_pools(runner, grouping).map("pooling", prepare, [1] * len(fits)), fits):
        if "theta" in arrays:
            for whole, own, which in zip(
                (solution, spread, effects), unpacked(arrays), (fit, fit, grouping.fit_of == fit)
            ):
                for values, found in zip(whole, own):
                    values[which] = found
    return solution, Pooling(spread, effects)
