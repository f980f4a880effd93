"""The stages of a global search: a smaller mixture, each fit's own starts, then the optima of other fits.

After these a large mixture with few others to borrow from regroups its components, and a fit that is still moving
leaps along its valley.

The stages are repeated in rounds, each of which doubles the starts tried. No round depends on how many will follow, and
a fit keeps its best end so far. A search with more starts therefore holds one with fewer, and cannot end worse.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.components import Components
from jaxmort.engine.descent import Plan, descend, rank
from jaxmort.engine.endpoints import Solution, appraise
from jaxmort.engine.lanes import USUAL_ITERATIONS, Method, needs_compiling
from jaxmort.engine.runner import Runner
from jaxmort.engine.scoring import Scoring
from jaxmort.engine.single_start import solve_from_first
from jaxmort.engine.spikes import Spikes
from jaxmort.engine.starts import Space, Starter
from jaxmort.engine.status import Status
from jaxmort.engine.stopping import TOLERANCE, Bounds
from jaxmort.engine.threads import Task, cores
from jaxmort.engine.valleys import LEAPS, leaps
from jaxmort.errors import InputError
from jaxmort.laws.catalogue import smaller_mixture
from jaxmort.laws.mixtures import exchangeable
from jaxmort.problems.neighbours import DONORS, donors_of
from jaxmort.problems.preparation import prepare
from jaxmort.problems.problem import Problem
from jaxmort.programs.tracing import on_cpu

_RETRY_STARTS = 16  # the second round of a law with one start, which by default only the fits that failed go through
# A job with few fits has little to borrow and time to spare. Its starts are multiplied, up to the work of so many fits.
_SPARE_FITS, _USUAL_CELLS = 32, 128
_MOST_FACTOR, _MOST_MULTIPLIED = 4, 128
_BLIND_FACTOR = 32  # more starts for a law that takes none from the data
_LOANS = 3
_REAL_GAIN = 100 * TOLERANCE  # in variances of `Noise`: less may be the same optimum again
_SEARCH_ITERATIONS = 25  # for each of many starts, on average
_LARGE_MIXTURE = 5  # components
_REGROUPINGS, _REGROUPED_STARTS = 4, 256
_MOST_LEAPS = 20
# The fewest and the most descents in a block, and the most calls of a kernel for a block of quick fits.
_FEWEST_DESCENTS, _BLOCK_DESCENTS, _BLOCK_CALLS = 256, 8192, 4
_TO_THE_FLOOR, _ALONG_THE_FLOOR = 8, 50  # iterations after every leap, and then after the best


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
    coordinates = problem.space.coordinates
    logged = [
        scale == "log" and name not in coordinates.ages for name, scale in zip(coordinates.free, coordinates.scales)
    ]
    logs = tuple(place for place, parameter in enumerate(problem.design.parameter_of) if logged[parameter])
    iterations = problem.options.max_iterations or 1000 * pace
    return Plan(method_for(optimizer), problem.objective, screens, iterations, Spikes(logs, problem.loss is None))


def runner_of(runner: Runner, problem: Problem, plan: Plan, fits: np.ndarray, runs: int, turns: int) -> Runner:
    """The runner with its choice made for `runs` descents of each of `fits`, of about so many `turns`."""
    if not len(fits):
        return runner
    like, total = problem.batch(fits[:1]), runs * problem.in_units_of(fits, fits[0])
    theta = np.zeros((1, problem.size))
    return replace(runner, compiled=needs_compiling(*plan[:2], like, theta, total, turns, runner.repeatable))


def usual_starts(problem: Problem) -> int:
    blind = problem.law.start is None and np.isnan(problem.space.given).any()
    return problem.law.search * (_BLIND_FACTOR if blind else 1)


def _spare_factor(problem: Problem, fits: np.ndarray) -> int:
    """How many times the usual starts a job of these fits can afford."""
    work = max(len(fits), problem.n[fits].sum() // _USUAL_CELLS, 1)
    return int(min(_SPARE_FITS // work, _MOST_FACTOR))


def rounds_of(problem: Problem, fits: np.ndarray) -> list[range]:
    """The numbers of the starts in each round, for a job of these fits."""
    asked, first = problem.options.search or 0, usual_starts(problem)
    if asked == 1:
        return [range(1)]
    if first > 1 and problem.law.start:
        first = max(first, min(first * _spare_factor(problem, fits), _MOST_MULTIPLIED))
    rounds = [range(first)]
    while (tried := rounds[-1].stop) < asked:
        rounds.append(range(tried, _RETRY_STARTS if tried == 1 else 2 * tried))
    return rounds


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
    numbers: range
    parameter_of: np.ndarray
    intercept: np.ndarray
    grow: Callable[[np.ndarray], np.ndarray] | None

    def __call__(self) -> np.ndarray:
        offers = apply(Starter.offers, self.starter, self.space.posed(self.sketch))
        starts = self.space.starts(offers.values, self.numbers.stop)[:, self.numbers.start :]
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
    """The best solutions so far of all fits of a problem, as arrays by fit.

    With `alone`, each fit ends as it would if it were the only one.
    """

    def __init__(self, problem: Problem, optimizer: Any, runner: Runner, alone: bool = False) -> None:
        self.problem, self.optimizer, self.alone = problem, optimizer, alone
        self.plan, self.components = plan_for(problem, optimizer), components_of(problem)
        self.fits = np.flatnonzero(problem.blocked == Status.RUNNING)
        self.starter = Starter.of(problem.law, problem.space.coordinates)
        job = self.fits[:1] if alone else self.fits
        self.rounds, self.small_job = rounds_of(problem, job), _spare_factor(problem, job) > 1
        starts = self.rounds[-1].stop
        turns = USUAL_ITERATIONS if starts == 1 else _SEARCH_ITERATIONS
        self.runner = runner_of(runner, problem, self.plan, self.fits, starts, turns)
        status = np.where(problem.blocked == Status.RUNNING, Status.NON_FINITE, problem.blocked)
        self.best = Solution.unknown(status.astype(np.int8), problem.size)

    def run(self) -> Solution:
        for number, starts in enumerate(self.rounds):
            self.run_round(number, starts)
        if self.problem.options.search is None and self.rounds == [range(1)]:
            failed = self.fits[self.best.status[self.fits] != Status.CONVERGED]
            self._own("retrying", failed, range(1, _RETRY_STARTS), None)
            self._leap(1)
        return self.best

    def run_round(self, number: int, starts: range) -> None:
        """Try further starts for every fit, and pass what they gain on to the others."""
        problem, several = self.problem, len(starts) > 1
        grow = self._from_smaller(number) if self.components and len(self.components.own) > 1 and several else None
        changed = self._own(_label("fitting", number), self.fits, starts, grow)
        if several and problem.groups is None and problem.size and not self.alone:
            self._borrow(number, changed)
        if several:
            self._regroup(number)
            self._leap(number)

    def _blocks(self, fits: np.ndarray, count: int) -> list[np.ndarray]:
        """The tasks for fits with `count` starts each. NumPy gains from long rows; compiled, every core has a share."""
        problem, most = self.problem, max(1, _BLOCK_DESCENTS // count)
        if not self.runner.compiled:
            return problem.blocks(fits, most)
        if count == 1 and problem.groups is None and on_cpu() and not self.runner.repeatable:
            # Such fits are so quick that each block's own overhead tells, so the cores get few and equal ones.
            blocks = cores() * max(math.ceil(len(fits) / (cores() * most)), 1)
            return problem.blocks(fits, max(math.ceil(len(fits) / blocks), _FEWEST_DESCENTS), calls=_BLOCK_CALLS)
        return problem.blocks(fits, max(1, min(most, max(math.ceil(len(fits) / 4), _FEWEST_DESCENTS // count))))

    def _stage(
        self, name: str, plan: Plan, fits: np.ndarray, count: int, starts: Callable[[np.ndarray], Any]
    ) -> np.ndarray:
        """Solve some fits from `starts(block)`, keep what is better, and return the fits that improved."""

        def task(block: np.ndarray) -> Task:
            return partial(_solve_block, plan, self.problem.batch(block), starts(block), self.components)

        return self._keep_better(name, self._blocks(fits, count), task)

    def _keep_better(self, name: str, blocks: list[np.ndarray], task: Callable[[np.ndarray], Task]) -> np.ndarray:
        """Run the `task` of each block, keep what is better, and return the fits that improved."""
        problem, best = self.problem, self.best
        improved = [self.fits[:0]]
        label = f"{name} {len(self.components.own)} components" if self.components else name
        results = self.runner.map(label, lambda number: task(blocks[number]), [len(block) for block in blocks])
        for arrays, block in zip(results, blocks):
            found, noise = Solution(**arrays), problem.noise(block)
            new, old = rank(found.value, found.status, noise), rank(best.value[block], best.status[block], noise)
            with np.errstate(invalid="ignore"):
                better = new + _REAL_GAIN * noise.variance(found.value) < old
            best.put(block[better], found if better.all() else found.take(better))
            improved.append(block[better])
        return np.concatenate(improved)

    def _own(self, name: str, fits: np.ndarray, numbers: range, grow: Callable[..., Any] | None) -> np.ndarray:
        if numbers == range(1) and self.runner.compiled and not (self.problem.groups or self.components):
            return self._keep_better(name, self._blocks(fits, 1), self._from_first)
        starts = partial(own_starts, self.problem, self.starter, numbers=numbers, grow=grow)
        return self._stage(name, self.plan._replace(first_in_full=numbers.start == 0), fits, len(numbers), starts)

    def _from_first(self, block: np.ndarray) -> Task:
        batch, sketch = self.problem.batch(block), self.problem.space.posed(self.problem.sketch(block))
        return partial(solve_from_first, self.plan, batch, self.starter, sketch)

    @cached_property
    def _smaller(self) -> "Search":
        """The search for the mixture with one component fewer."""
        problem = self.problem
        law, options = smaller_mixture(problem.law), replace(problem.options, start={})
        smaller = prepare(law, problem.source, options, problem.terms)
        return Search(smaller, self.optimizer, self.runner, self.alone)

    def _from_smaller(self, number: int) -> Callable[..., Any]:
        """What grows a block's starts from the smaller mixture, once that has been through the same round."""
        search, components = self._smaller, self.components
        assert components is not None
        search.run_round(number, search.rounds[min(number, len(search.rounds) - 1)])
        smaller, best = search.problem, search.best.theta
        return lambda block: partial(
            components.grown, Components.of(smaller.law, smaller.space.coordinates), best[block]
        )

    def _borrow(self, number: int, changed: np.ndarray) -> None:
        """Start each fit from the optima of the fits whose rates are most like its own, and of a few unlike it."""
        if len(self.fits) < 2:
            return
        donors = np.zeros((len(self.problem.index), min(DONORS, len(self.fits) - 1)), int)
        donors[self.fits] = self.fits[donors_of(self.problem.sketch(self.fits), donors.shape[1])]
        for turn in range(1, _LOANS + 1):
            fits = self.fits[np.isin(donors[self.fits], changed).any(axis=1)]
            # A donor with no news would only repeat itself. Its NaN start ends at once.
            theta = np.full_like(self.best.theta, np.nan)
            theta[changed] = self.best.theta[changed]
            changed = self._stage(
                _label(f"borrowing {turn}", number), self.plan, fits, donors.shape[1], partial(_lent, theta, donors)
            )

    @cached_property
    def _bounds(self) -> Bounds:
        return Bounds.of(self.problem.batch(self.fits[:1]).shared)

    def _regroup(self, number: int) -> None:
        """Restart a large mixture with one of its components moved, for as long as that gains."""
        components = self.components
        if not (components and len(components.own) >= _LARGE_MIXTURE and self.small_job):
            return

        def starts(numbers: range, block: np.ndarray) -> Callable[[], np.ndarray]:
            return partial(components.regrouped, self.best.theta[block], self._bounds, numbers)

        fits = self.fits
        for turn in range(_REGROUPINGS):
            if len(fits):
                first = (number * _REGROUPINGS + turn) * _REGROUPED_STARTS
                numbers, label = range(first, first + _REGROUPED_STARTS), _label(f"regrouping {turn + 1}", number)
                fits = self._stage(label, self.plan, fits, len(numbers), partial(starts, numbers))

    def _leap(self, number: int) -> None:
        """Restart the fits that ran out of iterations further along their valleys, for as long as that gains."""
        fits = self.fits[self.best.status[self.fits] == Status.MAX_ITERATIONS]
        if not len(fits) or self.problem.options.max_iterations or self.optimizer is not None:
            return  # the user's own limit or method stands
        plan = self.plan._replace(screens=((_TO_THE_FLOOR, 1),), max_iterations=_ALONG_THE_FLOOR)

        def starts(block: np.ndarray) -> Callable[[], np.ndarray]:
            return partial(leaps, self.best.theta[block], self.best.variances[block, 0], self._bounds)

        for turn in range(1, _MOST_LEAPS + 1):
            if len(fits):
                fits = self._stage(_label(f"leaping {turn}", number), plan, fits, len(LEAPS), starts)


def _label(stage: str, number: int) -> str:
    return f"{stage}, round {number + 1}" if number else stage


def _lent(theta: np.ndarray, donors: np.ndarray, block: np.ndarray) -> Callable[[], np.ndarray]:
    return partial(np.asarray, theta[donors[block]])


def own_starts(
    problem: Problem, starter: Starter, block: np.ndarray, numbers: range, grow: Any = None
) -> Callable[[], np.ndarray]:
    """What makes the starts with these `numbers` for each fit of a block."""
    design, growth = problem.design, grow(block) if grow else None
    return _OwnStarts(
        starter, problem.space, problem.sketch(block), numbers, design.parameter_of, design.intercept[block], growth
    )
