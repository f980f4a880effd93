"""Drawing and solving bootstrap replicates, task by task.

A fit's replicates come in runs, each drawn from a random stream of its own. A task holds some runs of some fits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmort.data.container import Data
from jaxmort.engine.batches import Arrays, Batch
from jaxmort.engine.descent import Plan, descend
from jaxmort.engine.lanes import USUAL_ITERATIONS
from jaxmort.engine.runner import Runner
from jaxmort.engine.starts import Starter
from jaxmort.engine.status import Status, is_converged
from jaxmort.engine.threads import Task
from jaxmort.inference.relabelling import Relabeller
from jaxmort.inference.resampling import Sampler, Scheme, rewound, stream_keys
from jaxmort.inference.solved import Solved
from jaxmort.problems.problem import Problem
from jaxmort.problems.search import own_starts, plan_for, runner_of

# The replicates in a run, for fits of one schedule, of several, and of records. Changing these changes the draws.
_RUN_OF_SCHEDULE, _RUN_OF_JOINT, _RUN_OF_RECORDS = 128, 8, 1
_TASK_REPLICATES, _TASK_NUMBERS = 4096, 2**21  # the most that one task holds
_FEWEST_TASKS, _SMALLEST_SHARE = 4, 256  # a compiled job is split so that every core has work


class Replicates(NamedTuple):
    """The solver's coordinates, NaN where a refit failed, and the statuses: by fit and replicate."""

    theta: np.ndarray
    status: np.ndarray
    effects: np.ndarray | None = None  # of a fit with random effects, by group and replicate


class _Run(NamedTuple):
    number: int
    first: int
    size: int


class _Share(NamedTuple):
    """What one task covers."""

    fits: np.ndarray
    runs: list[_Run]

    @property
    def replicates(self) -> slice:
        return slice(self.runs[0].first, self.runs[-1].first + self.runs[-1].size)


@dataclass(frozen=True)
class _Job:
    """One task, with all that a worker needs for it.

    Attributes:
        keys: For each fit, the key of its random streams.
        fresh_start: Makes a start from each fit's data, which those that are `undetermined` also try: a parameter that
            has faded away cannot come back from its own optimum.
    """

    plan: Plan
    sampler: Sampler
    keys: list[str]
    runs: list[_Run]
    undetermined: np.ndarray
    fresh_start: Callable[[], np.ndarray] | None
    relabeller: Relabeller | None

    def _drawn(self, replicates: int) -> Batch:
        """The data of all replicates, fit after fit."""
        draw, rng = self.sampler.prepared(), np.random.default_rng(0)
        parts = [
            draw(fit, rewound(rng, key, run.number), run.size) for fit, key in enumerate(self.keys) for run in self.runs
        ]
        batch = self.sampler.batch.repeat(replicates)
        for name, values in self.sampler.finished(parts, batch.rows["weight"]).items():
            batch.rows[name][:] = values.reshape(batch.rows[name].shape)
        return batch

    def _starts(self) -> np.ndarray:
        """By fit, start and coordinate. A start of NaN ends at once."""
        optimum = self.sampler.solution.theta[:, None]
        if self.fresh_start is None:
            return optimum
        return np.concatenate([optimum, np.where(self.undetermined[:, None, None], self.fresh_start(), np.nan)], axis=1)

    def __call__(self) -> Arrays:
        fits, replicates = len(self.keys), sum(run.size for run in self.runs)
        batch, fit_of = self._drawn(replicates), np.repeat(np.arange(fits), replicates)
        found = descend(self.plan, batch, self._starts()[fit_of])
        theta, status = found.trial, found.status.astype(np.int8)
        if self.relabeller:
            theta = self.relabeller.matched(theta, self.sampler.solution.theta[fit_of])
        status[self.sampler.lacks_deaths(batch)] = Status.NO_DEATHS
        theta[status != Status.CONVERGED] = np.nan
        return {"theta": theta.reshape(fits, replicates, -1), "status": status.reshape(fits, replicates)}


def _shares(problem: Problem, fits: np.ndarray, replicates: int, compiled: bool | None) -> list[_Share]:
    """Tasks of about equal size: several fits with all their runs, or some runs of one fit."""
    joint = _RUN_OF_JOINT if isinstance(problem.data, Data) else _RUN_OF_RECORDS
    length = _RUN_OF_SCHEDULE if problem.groups is None else joint
    firsts = range(0, replicates, length)
    runs = [_Run(number, first, min(length, replicates - first)) for number, first in enumerate(firsts)]
    most = _TASK_REPLICATES
    if compiled:
        most = min(most, max(len(problem.index) * replicates // _FEWEST_TASKS, _SMALLEST_SHARE))
    shares = []
    for alike in problem.blocks(fits):
        numbers = sum(values.size for values in problem.batch(alike[:1]).rows.values())
        room = max(min(most, _TASK_NUMBERS // numbers), length)
        fits_each, runs_each = max(room // replicates, 1), -(-room // length)
        for block in np.array_split(alike, -(-len(alike) // fits_each)):
            shares += [_Share(block, runs[first : first + runs_each]) for first in range(0, len(runs), runs_each)]
    return shares


def refit(solved: Solved, scheme: Scheme, replicates: int, seed: int, runner: Runner) -> Replicates:
    """Solve every replicate. Those of a failed fit take over its status."""
    problem, status = solved.problem, solved.solution.status.copy()
    if scheme.needs_residuals(problem):
        status[is_converged(status) & (problem.n <= problem.size)] = Status.TOO_FEW_CELLS
    fits = np.flatnonzero(is_converged(status))
    theta = np.full((len(status), replicates, problem.size), np.nan)
    result = Replicates(theta, np.repeat(status[:, None], replicates, axis=1))

    plan, keys = plan_for(problem, None)._replace(screens=()), stream_keys(problem.index, seed)
    runner = runner_of(runner, problem, plan, fits, replicates, max(USUAL_ITERATIONS, 2 * problem.size))
    starter, relabeller = Starter.of(problem.law, problem.space.coordinates), Relabeller.of(problem)
    shares = _shares(problem, fits, replicates, runner.compiled)

    def prepare(number: int) -> Task:
        block, runs = shares[number]
        undetermined = solved.undetermined[block].any(axis=1)
        fresh = own_starts(problem, starter, block, range(1)) if undetermined.any() else None
        sampler = Sampler.of(problem, solved.solution, scheme, block)
        return _Job(plan, sampler, [keys[fit] for fit in block], runs, undetermined, fresh, relabeller)

    sizes = [len(share.fits) * sum(run.size for run in share.runs) for share in shares]
    for found, share in zip(runner.map("bootstrap", prepare, sizes), shares):
        result.theta[share.fits, share.replicates] = found["theta"]
        result.status[share.fits, share.replicates] = found["status"]
    return result
