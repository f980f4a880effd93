"""Fits with random effects at their optima."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import one_of
from jaxmort.data.keys import key_frame, key_names, product_index
from jaxmort.engine.bordered import Bordered
from jaxmort.engine.effects import Spread
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.joint import Joint
from jaxmort.engine.ridges import WIDEST
from jaxmort.engine.runner import Runner
from jaxmort.engine.status import Status
from jaxmort.engine.threads import Task
from jaxmort.errors import InputError
from jaxmort.inference import contradictions, queries, standard_noise
from jaxmort.inference.populations import Offsets, Populations, Slopes, fitted_populations, new_populations
from jaxmort.inference.quantities import Coefficients, Parameters, gradients_of
from jaxmort.inference.refitting import Replicates
from jaxmort.inference.resampling import rewound, stream_keys
from jaxmort.inference.solved import Solved
from jaxmort.problems.options import COVARIANCES
from jaxmort.problems.pooled_search import Pooling, pool_of, runner_of_pools
from jaxmort.problems.problem import Problem
from jaxmort.problems.random_effects import Grouping, only_model_covariance
from jaxmort.remedies import feature, option

_RUN = 16  # replicates in a task


class Pooled(Solved):
    """Each population's coordinates are its design times β, plus the effects of its group.

    After the groups of the data, each fit has one more that stands for any new population: it has no data, and so its
    effects have the mode 0 and the covariance Σ. `problem` holds the modes as offsets, for residuals and the like.
    """

    def __init__(self, problem: Problem, solution: Solution, pooling: Pooling) -> None:
        self.pooling, self.grouping = pooling, Grouping(problem)
        self.placed = np.eye(len(problem.space.parameters))[:, self.grouping.varying]
        objective, offsets = problem.objective, (pooling.effects.mode @ self.placed.T)[self.grouping.group_of]
        assert isinstance(objective, Joint)
        conditional = replace(objective, varying=(*objective.varying, "offset"))
        super().__init__(
            replace(problem, objective=conditional, members=problem.members | {"offset": offsets}), solution
        )
        self.status[(self.status == Status.CONVERGED) & self.bounds_reached().any(axis=1).to_numpy()] = Status.AT_BOUND

    @property
    def parameters_used(self) -> Any:
        return self.problem.size + self.pooling.spread.psi.shape[1]

    @property
    def residual_freedom(self) -> np.ndarray:
        return self.problem.n - self.problem.size - np.nan_to_num(self.pooling.spread.used)

    @property
    def has_profiles(self) -> bool:
        return False

    def warn_if_contradicted(self, kind: str, remedy: str | None = None) -> None:
        contradictions.of_counts(self.problem, self.solution, kind, option("loss", "negative_binomial"))

    def bounds_reached(self) -> pd.DataFrame:
        spread = self.pooling.spread
        zero = {f"sd({name})": spread.sigma[:, i, i] == 0 for i, name in enumerate(self.grouping.names)}
        return super().bounds_reached().assign(**zero, correlation=spread.singular)

    def variation(self) -> pd.DataFrame:
        names, sigma = self.grouping.names, self.pooling.spread.sigma
        sd = np.sqrt(np.einsum("fkk->fk", sigma))
        with np.errstate(invalid="ignore"):
            correlations = np.clip(sigma / sd[:, :, None] / sd[:, None], -1, 1)
        values = np.concatenate([sd[..., None], correlations], axis=2).reshape(-1, 1 + len(names))
        index = pd.Index(names, name="parameter")
        keyed = key_names(self.problem.index)
        return pd.DataFrame(values, product_index(self.problem.index, index) if keyed else index, ["sd", *names])

    def kind(self, asked: str | None = None) -> str:
        if asked is not None and one_of("covariance", asked, COVARIANCES) != "model":
            raise InputError(only_model_covariance())
        return "model"

    def _in_groups(self, populations: Populations) -> Populations:
        """The populations with their groups and modes. One that the data do not have is new."""
        known, labels = self.grouping.index, key_frame(populations.index)
        group = np.full(len(labels), -1)
        if self.grouping.key in labels:
            group = pd.MultiIndex.from_frame(known.to_frame()).get_indexer(
                pd.MultiIndex.from_frame(labels[list(known.names)])
            )
        group = np.where(group < 0, len(known) + populations.fit, group)
        return populations._replace(
            group=group, offset=self._of_groups(self.pooling.effects.mode, group) @ self.placed.T
        )

    def _of_groups(self, values: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Values by group of the data, for any groups: a new one has zeros."""
        is_new = (group >= len(values)).reshape(-1, *[1] * (values.ndim - 1))
        return np.where(is_new, 0, values[np.minimum(group, len(values) - 1)])

    @cached_property
    def populations(self) -> Populations:
        return self._in_groups(fitted_populations(self.problem))

    def new_populations(self, new: Any) -> Populations:
        return self._in_groups(new_populations(self.problem, new))

    def _covariance(self, populations: Populations) -> Bordered:
        """Of β and the effects, with a row per population."""
        effects, group = self.pooling.effects, populations.group
        conditional = self._of_groups(effects.conditional, group)
        own = conditional + self._of_groups(effects.extra, group)
        own += (group >= len(effects.mode))[:, None, None] * self.pooling.spread.sigma[populations.fit]
        carried = conditional @ self._of_groups(effects.border, group)
        return Bordered(self.solution.variances[populations.fit], own[:, None], carried[:, None])

    def covariances(self, kind: str) -> np.ndarray:
        return self.solution.variances

    def sampling_errors(self, query: queries.Query, kind: str) -> np.ndarray:
        if isinstance(query.quantity, Coefficients):
            return super().sampling_errors(query, kind)
        problem, theta = self.problem, self.solution.theta

        def task(which: slice) -> np.ndarray:
            some = query.populations.take(which)
            covariance, designs = self._covariance(some), _designs(some)
            slopes = query.compute(gradients_of, theta[some.fit], which)
            variance = covariance.variances(slopes @ designs, slopes @ self.placed)
            if isinstance(query.quantity, Parameters):
                coordinates = problem.space.coordinates
                on_links = covariance.variances(designs, self.placed[None])
                faded = (on_links > WIDEST**2) & np.not_equal(coordinates.scales, "identity")
                held = self.at_bound[some.fit] & ~self.placed.any(axis=1)
                variance = query.quantity.marked(variance, held, faded)
            return np.sqrt(variance)

        return np.concatenate(list(query.chunked(task, gradients_of)))

    def _is_new(self, populations: Populations) -> np.ndarray:
        return populations.group >= len(self.grouping.index)

    def check_comparable(self, first: Populations, second: Populations) -> None:
        key = self.grouping.key
        if first.group is None or key not in first.index.names:
            return
        differ = first.index.get_level_values(key) != second.index.get_level_values(key)
        if (self._is_new(first) & self._is_new(second) & differ).any():
            raise InputError(
                f"the data have neither of two values of {key} to compare, and the fit knows only how much any two "
                "differ: see " + feature("fit.variation")
            )

    def variances_of_sum(self, kind: str, *terms: Slopes) -> np.ndarray:
        """Two groups are tied by the means that they share. What the error of Σ adds to each is taken as its own."""
        if terms[0].populations.group is None:
            return super().variances_of_sum(kind, *terms)
        covariance, by_own = self._covariance(terms[0].populations), terms[0].by_theta @ self.placed
        for other in terms[1:]:
            same, its = (
                (terms[0].populations.group == other.populations.group)[:, None, None],
                other.by_theta @ self.placed,
            )
            covariance = covariance.beside(self._covariance(other.populations))
            by_own = np.concatenate([by_own + same * its, ~same * its], axis=-1)
        return covariance.variances(np.sum([term.by_coordinates for term in terms], axis=0), by_own)

    def freedom(self, kind: str) -> np.ndarray:
        """The means and Σ are known only as well as so many groups show them."""
        return np.maximum(self.grouping.sizes - 1, 1)

    def freedom_of(self, populations: Populations, kind: str) -> np.ndarray:
        """A population of the data rests mostly on its own deaths."""
        of_means = super().freedom_of(populations, kind)
        return of_means if populations.group is None else np.where(self._is_new(populations), of_means, np.inf)

    @cached_property
    def response_to_standard(self) -> standard_noise.Response:
        effects, own, problem = self.pooling.effects, self.grouping.varying, self.problem
        of_modes, of_beta = None, {}
        for fit in np.flatnonzero(self.converged).tolist():
            (members, rows), groups = self.grouping.members(fit), self.grouping.fit_of == fit
            theta = members.design @ self.solution.theta[fit] + problem.members["offset"][rows]
            pulls = standard_noise.pulls(problem.law, members.objective, members.batch.plus(theta=theta))
            if of_modes is None:
                of_modes = np.zeros((*effects.mode.shape, pulls.shape[-1]))
            of_modes[groups] = -effects.conditional[groups] @ members.summed(pulls[:, own])
            both = [0, 1], [0, 1]
            on_beta = np.tensordot(members.design, pulls, both) + np.tensordot(
                effects.border[groups], of_modes[groups], both
            )
            of_beta[fit] = -self.solution.variances[fit, 1] @ on_beta

        def response(populations: Populations) -> np.ndarray:
            if of_modes is None:
                return np.full((len(populations.fit), len(self.placed), 1), np.nan)
            unknown = np.full((problem.size, of_modes.shape[-1]), np.nan)
            designs = _designs(populations) - self.placed @ self._covariance(populations).carried[:, 0]
            moved = designs @ np.array([of_beta.get(fit, unknown) for fit in populations.fit])
            return moved + self.placed @ self._of_groups(of_modes, populations.group)

        return response

    def replicated(self, populations: Populations, refits: Replicates) -> Populations:
        if populations.group is None or refits.effects is None:
            return populations
        return populations._replace(offset=Offsets(refits.effects, populations.group, self.placed))

    def refit(self, replicates: int, seed: int, runner: Runner) -> Replicates:
        """See `Pool.resolve`. The replicates of a failed fit take over its status."""
        problem, grouping, spread = self.problem, self.grouping, self.pooling.spread
        count, keys = len(problem.index), stream_keys(problem.index, seed)
        theta = np.full((count, replicates, problem.size), np.nan)
        status = np.repeat(self.solution.status[:, None], replicates, axis=1)
        effects = np.full((len(grouping.index) + count, replicates, len(grouping.names)), np.nan)
        runs = [range(first, min(first + _RUN, replicates)) for first in range(0, replicates, _RUN)]
        tasks = [(fit, run) for fit in np.flatnonzero(self.converged).tolist() for run in runs]

        def prepare(number: int) -> Task:
            (fit, run), beta = tasks[number], self.solution.theta[tasks[number][0]]
            rngs = [rewound(np.random.default_rng(0), keys[fit], replicate) for replicate in run]
            return partial(pool_of(grouping, fit, beta).resolve, beta, Spread(*(each[fit] for each in spread)), rngs)

        sizes, runner = [len(run) for _, run in tasks], runner_of_pools(runner, grouping, max(replicates // 2, 1))
        for found, (fit, run) in zip(runner.map("bootstrap", prepare, sizes), tasks):
            groups = np.append(np.flatnonzero(grouping.fit_of == fit), len(grouping.index) + fit)
            theta[fit, run], status[fit, run] = found["theta"], found["status"]
            effects[groups, run.start : run.stop] = found["effects"]
        return Replicates(theta, status, effects)


def _designs(populations: Populations) -> np.ndarray:
    """By population, the matrix from β to its coordinates."""
    return populations.design[:, None] * populations.belongs.T
