"""Drawing and solving bootstrap replicates, chunk by chunk."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmort.data.container import Data
from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.components import Components
from jaxmort.engine.coordinates import Coordinates
from jaxmort.engine.descent import Plan, descend
from jaxmort.engine.lanes import USUAL_ITERATIONS
from jaxmort.engine.runner import Runner, Task
from jaxmort.engine.starts import Starter
from jaxmort.engine.status import Status, is_converged
from jaxmort.inference.covariance import dispersion
from jaxmort.inference.queries import fitted_cells
from jaxmort.inference.resampling import Sampler, rewound, stream_keys
from jaxmort.laws.law import Law
from jaxmort.problems.problem import Problem, covariates
from jaxmort.problems.search import components_of, own_starts, plan_for, runner_of

_TASK = 4096  # replicates that one task solves, unless they are large
_TASK_NUMBERS = 2**21


class _Labels(NamedTuple):
    """Keeps a mixture's components apart: each takes the label of the original whose survival curve it is nearest."""

    law: Law
    coordinates: Coordinates

    def curves(self, data: Arrays) -> Array:
        p = self.coordinates.for_law(list(data["theta"]), data)
        return jnp.stack([jnp.exp(-part.law._cumulative(part.of(p), data["x"])) for part in self.law._form.parts])

    def matched(self, theta: np.ndarray, originals: np.ndarray, shared: Arrays) -> np.ndarray:
        from scipy.optimize import linear_sum_assignment

        components = Components.of(self.law, self.coordinates)

        def features(theta: np.ndarray) -> np.ndarray:
            shares = np.exp(components.logits(theta))
            shares = np.sqrt(shares / shares.sum(axis=1, keepdims=True))
            curves = apply(_Labels.curves, self, Batch({"theta": theta}, shared))
            return np.nan_to_num(np.concatenate([curves, shares[..., None]], axis=-1))

        cost = np.sum((features(originals)[:, :, None] - features(theta)[:, None]) ** 2, axis=-1)
        order = cost.argmin(axis=2)
        for row in np.flatnonzero((np.sort(order, axis=1) != np.arange(order.shape[1])).any(axis=1)):
            order[row] = linear_sum_assignment(cost[row])[1]
        return components.permuted(theta, order)


@dataclass(frozen=True)
class _Job:
    """Some runs of replicates for a block of fits. A run shares one random stream."""

    plan: Plan
    sampler: Sampler
    keys: list[str]
    runs: list[tuple[int, int]]
    second_start: Callable[[], np.ndarray] | None
    labels: tuple[_Labels, Arrays] | None

    def __call__(self) -> Arrays:
        sampler, size = self.sampler, self.sampler.batch.size
        draw, rng, total = sampler.prepared(), np.random.default_rng(0), sum(count for _, count in self.runs)
        parts = [draw(i, rewound(rng, key, run), count) for i, key in enumerate(self.keys) for run, count in self.runs]
        fit, rows = np.repeat(np.arange(size), total), sampler.batch.repeat(total).rows
        drawn = sampler.finished({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, rows["w"])
        for name, values in drawn.items():
            rows[name][:] = values.reshape(rows[name].shape)

        starts = sampler.solution["theta"][:, None]
        if self.second_start:
            # A parameter that has faded away cannot come back from its own optimum.
            fresh = np.where(sampler.solution["undetermined"][:, None, None], self.second_start(), np.nan)
            starts = np.concatenate([starts, fresh], axis=1)
        found = descend(self.plan, Batch(rows, sampler.batch.shared), starts[fit])
        theta, status = found.trial, found.status.astype(np.int8)
        if self.labels:
            theta = self.labels[0].matched(theta, sampler.solution["theta"][fit], self.labels[1])
        if sampler.loss is None or sampler.loss.counts:
            deaths = rows["y"] * rows["w"] if sampler.loss is None else rows["y"]
            status[~deaths.reshape(len(fit), -1).any(axis=1)] = Status.NO_DEATHS
        theta[status != Status.CONVERGED] = np.nan
        return {"theta": theta.reshape(size, len(fit) // size, -1), "status": status.reshape(size, -1)}


def refit(
    problem: Problem,
    solution: Arrays,
    flagged: np.ndarray,
    replicates: int,
    seed: int,
    kind: str,
    cluster: Any,
    runner: Runner,
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates and statuses by fit and replicate. The replicates of a failed fit take over its status."""
    count, data = len(problem.index), problem.data
    theta = np.full((count, replicates, problem.size), np.nan)
    status = np.repeat(solution["status"][:, None], replicates, axis=1)
    known = {"theta": solution["theta"], "bread": solution["variances"][:, 1], "undetermined": flagged.any(axis=1)}
    known["dispersion"] = dispersion(problem, solution)
    usable = is_converged(solution["status"])
    if kind == "residual" or (problem.least_squares and kind == "parametric"):
        status[usable & (problem.n <= problem.size)] = Status.TOO_FEW_CELLS
        usable &= problem.n > problem.size

    plan, keys = plan_for(problem, None)._replace(screens=()), stream_keys(problem.index, seed)
    starter = Starter.of(problem.law, problem.space.coordinates)
    turns = max(USUAL_ITERATIONS, 2 * problem.size)
    runner = runner_of(runner, problem, plan, np.flatnonzero(usable), replicates, turns)
    clusters = {"code": pd.factorize(covariates(data)[cluster])[0]} if cluster else None
    labels = None
    if components_of(problem):
        x = (fitted_cells(problem)[0][-1] + 1 - problem.options.origin) * np.linspace(0.05, 1.05, 21) ** 2
        labels = (
            _Labels(problem.law, problem.space.coordinates),
            {"x": x, **{k: problem.shared[k] for k in ("fixed", "origin")}},
        )

    run = 128 if problem.groups is None else 8 if isinstance(data, Data) else 1
    runs = [(number, min(run, replicates - first)) for number, first in enumerate(range(0, replicates, run))]
    tasks = []
    for alike in problem.blocks(np.flatnonzero(usable)):
        numbers = sum(values.size for values in problem.batch(alike[:1]).rows.values())
        share = max(count * replicates // 4, 256) if runner.compiled else _TASK
        room = max(min(_TASK, _TASK_NUMBERS // numbers, share), run)
        for block in np.array_split(alike, -(-len(alike) // max(room // replicates, 1))):
            tasks += [(block, runs[i : i + -(-room // run)]) for i in range(0, len(runs), -(-room // run))]

    def prepare(number: int) -> Task:
        block, its_runs = tasks[number]
        counts = None
        if kind == "observed" and problem.least_squares:
            counts = data.take(problem.gather({"row": np.arange(len(data))}, block)["row"].ravel())
        sampler = Sampler(
            kind,
            problem.loss,
            problem.objective,
            problem.batch(block),
            {name: values[block] for name, values in known.items()},
            counts if isinstance(counts, Data) else None,
            problem.gather(clusters, block)["code"] if clusters else None,
        )
        second = own_starts(problem, starter, block, 1) if known["undetermined"][block].any() else None
        return _Job(plan, sampler, [keys[fit] for fit in block], its_runs, second, labels)

    sizes = [len(block) * sum(size for _, size in its_runs) for block, its_runs in tasks]
    for found, (block, its_runs) in zip(runner.map("bootstrap", prepare, sizes), tasks):
        first = its_runs[0][0] * run
        where = block, slice(first, first + found["status"].shape[1])
        theta[where], status[where] = found["theta"], found["status"]
    return theta, status
