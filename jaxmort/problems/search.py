"""The stages of a global search: a smaller mixture, each fit's own starts, then the optima of other fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.components import Components
from jaxmort.engine.descent import Plan, descend, rank
from jaxmort.engine.lanes import USUAL_ITERATIONS, Method, needs_compiling
from jaxmort.engine.runner import Runner, Task
from jaxmort.engine.scoring import Scoring
from jaxmort.engine.solution import Solution, appraise
from jaxmort.engine.starts import Space, Starter
from jaxmort.engine.status import Status
from jaxmort.engine.stopping import TOLERANCE
from jaxmort.errors import InputError
from jaxmort.laws.mixtures import exchangeable, one_fewer
from jaxmort.problems.preparation import prepare
from jaxmort.problems.problem import Problem

_RETRY_STARTS = 16  # for a fit whose single start fails
_BLIND_FACTOR = 32  # more starts for a law that takes none from the data
_NEIGHBOURS, _STRANGERS, _ROUNDS = 5, 3, 3
_MOST_COMPARED = 512  # fits whose distances are all found sooner than SciPy's tree is imported
_REAL_GAIN = 100 * TOLERANCE  # in variances of `Noise`: less may be the same optimum again
_SEARCH_ITERATIONS = 25  # for each of many starts, on average


def method_for(optimizer: Any) -> Method:
    if optimizer is None:
        return Scoring()
    if not (callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))):
        raise InputError(f"optimizer must be an optax optimizer, such as optax.lbfgs(), not {optimizer!r}")
    from jaxmort.engine.optimizers import Optax

    return Optax.of(optimizer)


def plan_for(problem: Problem, optimizer: Any) -> Plan:
    slow = optimizer is not None or not problem.has_curvature
    pace = 10 if slow else 1
    screens = ((8 * pace, 256), (15 * pace, 64), (60 * pace, 3))
    return Plan(method_for(optimizer), problem.objective, screens, problem.options.max_iterations or 1000 * pace)


def runner_of(runner: Runner, problem: Problem, plan: Plan, fits: np.ndarray, runs: int, turns: int) -> Runner:
    """The runner with its choice made for `runs` descents of each of `fits`, of about so many `turns`."""
    if not len(fits):
        return runner
    like, total = problem.batch(fits[:1]), runs * problem.in_units_of(fits, fits[0])
    theta = np.zeros((1, problem.size))
    return replace(runner, compiled=needs_compiling(*plan[:2], like, theta, total, turns, runner.repeatable))


def number_of_starts(problem: Problem) -> int:
    blind = problem.law.start is None and np.isnan(problem.space.given).any()
    return problem.options.search or problem.law.search * (_BLIND_FACTOR if blind else 1)


def components_of(problem: Problem) -> Components | None:
    """The components of a mixture, if nothing tells them apart but their values."""
    options = problem.options
    singled_out = {*options.fixed, *options.free, *options.bounds, *options.formulas} - {"phi"}
    if not exchangeable(problem.law) or singled_out:
        return None
    return Components.of(problem.law, problem.space.coordinates)


@dataclass(frozen=True)
class _OwnStarts:
    """Makes a block's starts where it is solved, since there may be hundreds for each fit."""

    starter: Starter
    space: Space
    sketch: Batch
    count: int
    parameter_of: np.ndarray
    intercept: np.ndarray
    grow: Callable[[np.ndarray], np.ndarray] | None

    def __call__(self) -> np.ndarray:
        starts = self.space.starts(apply(Starter.values, self.starter, self.sketch), self.count)
        return (self.grow(starts) if self.grow else starts)[..., self.parameter_of] * self.intercept[:, None]


def _solve_block(plan: Plan, batch: Batch, starts: Callable[[], np.ndarray], components: Components | None) -> Arrays:
    found = descend(plan, batch, starts())
    if components:
        # The information belongs to the order of the components, so the solver has a last look at the final one.
        ordered = components.permuted(found.trial, components.order(found.trial))
        again = descend(plan._replace(max_iterations=1), batch, ordered[:, None])
        found = found._replace(theta=again.theta, trial=again.theta, information=again.information)
    return appraise(plan.objective, batch, found)._asdict()


class Search:
    """The best solutions so far of all fits of a problem, as arrays by fit."""

    def __init__(self, problem: Problem, optimizer: Any, runner: Runner) -> None:
        self.problem, self.optimizer = problem, optimizer
        self.plan, self.components = plan_for(problem, optimizer), components_of(problem)
        self.fits = np.flatnonzero(problem.blocked == Status.RUNNING)
        self.starter, self.starts = Starter.of(problem.law, problem.space.coordinates), number_of_starts(problem)
        turns = USUAL_ITERATIONS if self.starts == 1 else _SEARCH_ITERATIONS
        self.runner = runner_of(runner, problem, self.plan, self.fits, self.starts, turns)
        status = np.where(problem.blocked == Status.RUNNING, Status.NON_FINITE, problem.blocked)
        self.best = Solution.unknown(status.astype(np.int8), problem.size)

    def run(self) -> Solution:
        problem, asked = self.problem, self.problem.options.search
        count = self.starts
        grow = self._from_smaller() if self.components and len(self.components.own) > 1 and count > 1 else None
        self._own("fitting", self.fits, count, grow)
        if asked is None and count == 1:
            self._own("retrying", self.fits[self.best.status[self.fits] != Status.CONVERGED], _RETRY_STARTS, None)
        if count > 1 and problem.groups is None and problem.size:
            self._borrow()
        return self.best

    def _stage(self, name: str, fits: np.ndarray, count: int, starts: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Solve some fits from `starts(block)`, keep what is better, and return the fits that improved."""
        problem, best = self.problem, self.best
        # Compiled jobs are split even if they are short, so that every core has a share. NumPy gains from long rows.
        share = max(-(-len(fits) // 4), 256 // count) if self.runner.compiled else len(fits)
        blocks = problem.blocks(fits, max(1, min(8192 // count, share)))

        def prepare_block(number: int) -> Task:
            return partial(
                _solve_block, self.plan, problem.batch(blocks[number]), starts(blocks[number]), self.components
            )

        improved = [fits[:0]]
        label = f"{name} {len(self.components.own)} components" if self.components else name
        results = self.runner.map(label, prepare_block, [len(block) for block in blocks])
        for arrays, block in zip(results, blocks):
            found, noise = Solution(**arrays), problem.noise(block)
            new, old = rank(found.value, found.status, noise), rank(best.value[block], best.status[block], noise)
            with np.errstate(invalid="ignore"):
                better = new + _REAL_GAIN * noise.variance(found.value) < old
            best.put(block[better], found if better.all() else found.take(better))
            improved.append(block[better])
        return np.concatenate(improved)

    def _own(self, name: str, fits: np.ndarray, count: int, grow: Callable[..., Any] | None) -> None:
        self._stage(name, fits, count, partial(own_starts, self.problem, self.starter, count=count, grow=grow))

    def _from_smaller(self) -> Callable[..., Any]:
        problem, components = self.problem, self.components
        assert components is not None
        smaller = prepare(one_fewer(problem.law), problem.source, replace(problem.options, start={}), problem.terms)
        search = Search(smaller, self.optimizer, self.runner)
        best = search.run().theta
        return lambda block: partial(
            components.grown, Components.of(smaller.law, smaller.space.coordinates), best[block]
        )

    def _borrow(self) -> None:
        """Start each fit from the optima of the fits whose rates are most like its own, and of a few unlike it."""
        if len(self.fits) < 2:
            return
        donors = np.zeros((len(self.problem.index), min(_NEIGHBOURS + _STRANGERS, len(self.fits) - 1)), int)
        donors[self.fits] = self.fits[_donors(self.problem.sketch(self.fits), donors.shape[1])]
        changed = self.fits
        for turn in range(1, _ROUNDS + 1):
            fits = self.fits[np.isin(donors[self.fits], changed).any(axis=1)]
            # A donor with no news would only repeat itself. Its NaN start ends at once.
            theta = np.full_like(self.best.theta, np.nan)
            theta[changed] = self.best.theta[changed]
            changed = self._stage(f"borrowing {turn}", fits, donors.shape[1], partial(_lent, theta, donors))


def _lent(theta: np.ndarray, donors: np.ndarray, block: np.ndarray) -> Callable[[], np.ndarray]:
    return partial(np.asarray, theta[donors[block]])


def own_starts(
    problem: Problem, starter: Starter, block: np.ndarray, count: int, grow: Any = None
) -> Callable[[], np.ndarray]:
    """What makes `count` starts for each fit of a block."""
    design, growth = problem.design, grow(block) if grow else None
    return _OwnStarts(
        starter, problem.space, problem.sketch(block), count, design.parameter_of, design.intercept[block], growth
    )


def _nearest(points: np.ndarray, count: int) -> np.ndarray:
    """For each point, the positions of the nearest others."""
    if len(points) <= _MOST_COMPARED:
        distances = np.sum((points[:, None] - points) ** 2, axis=2) - np.eye(len(points))
        return np.argsort(distances, axis=1, kind="stable")[:, 1 : count + 1]
    from scipy.spatial import KDTree

    return KDTree(points).query(points, k=count + 1)[1][:, 1:]


def _donors(sketch: Batch, count: int) -> np.ndarray:
    """For each row, the nearest others by log rates in broad age groups, and then some evenly spaced ones."""
    size, cells = sketch.rows["deaths"].shape
    groups = np.unique((np.linspace(0, 1, 14)[:-1] ** 1.6 * cells).astype(int))
    deaths, exposure = (np.add.reduceat(sketch.rows[name], groups, axis=1) for name in ("deaths", "exposure"))
    shape = np.log((deaths + 0.5) / (exposure + 1))
    near = _nearest(shape, _NEIGHBOURS if count == _NEIGHBOURS + _STRANGERS else count)
    strides = 1 + (np.arange(1, count - near.shape[1] + 1) * 0.618 % 1 * (size - 1)).astype(int)
    return np.column_stack([near, (np.arange(size)[:, None] + strides) % size])
