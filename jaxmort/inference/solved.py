"""Fits at their optima: what `Fit`, `Bootstrap` and the plots all draw on."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from jaxmort.checks import one_of
from jaxmort.engine.solution import Solution
from jaxmort.engine.status import Status, is_converged
from jaxmort.inference import contradictions, queries
from jaxmort.inference import covariance as covariances
from jaxmort.inference.populations import Populations, fitted_populations
from jaxmort.problems.options import COVARIANCES
from jaxmort.problems.problem import Problem


class Solved:
    """A problem with its solution. Covariances are computed on first use, and kept.

    Attributes:
        at_bound, undetermined: By fit and free parameter.
        status: By fit, the solver's status refined by those two.
    """

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.problem, self.solution = problem, solution
        self.undetermined = covariances.undetermined(problem, solution)
        belongs = np.eye(self.undetermined.shape[1])[problem.design.parameter_of]
        self.at_bound = problem.bounds.touched(solution.theta) @ belongs > 0
        conditions = [(solution.status == Status.CONVERGED) & self.at_bound.any(axis=1), self.undetermined.any(axis=1)]
        self.status = np.select(conditions, [Status.AT_BOUND, Status.UNDETERMINED], solution.status).astype(np.int8)
        self._pairs: dict[str, np.ndarray] = {}

    @property
    def converged(self) -> np.ndarray:
        return is_converged(self.status)

    @cached_property
    def populations(self) -> Populations:
        """Those for which results are given."""
        return fitted_populations(self.problem)

    def only(self, rows: np.ndarray) -> "Solved":
        """The same fits with results for some of the populations alone. It shares the original's arrays."""
        result = copy(self)
        result.populations = self.populations.take(rows)
        return result

    def kind(self, asked: str | None = None) -> str:
        """The kind of covariance that was asked for, or else the fit's own, for errors that are about to be given."""
        kind = self.own_kind if asked is None else self._allowed(one_of("covariance", asked, COVARIANCES))
        if kind != self.own_kind or self.problem.least_squares:  # a fit to counts has checked its own
            self.warn_if_contradicted(kind)
        return kind

    @property
    def own_kind(self) -> str:
        """The fit's kind of covariance, which everything that follows from it takes by default."""
        return self._allowed(self.problem.options.covariance)

    def _allowed(self, kind: str) -> str:
        """A likelihood with sampling weights has no variance of its own."""
        return "sandwich" if kind == "model" and "sampling_weight" in self.problem.members else kind

    def warn_if_contradicted(self, kind: str, remedy: str | None = None) -> None:
        """Say so if the data contradict what this kind of covariance assumes. The usual `remedy` is another kind."""
        problem = self.problem
        if problem.loss is None or kind == "sandwich":
            return
        if problem.loss.counts:
            contradictions.of_counts(problem, self.solution, kind, remedy)
        elif problem.loss.target == "cumulative":
            contradictions.of_survivors(problem, remedy)
        elif problem.has_curvature:
            contradictions.of_squares(problem, self.covariances(kind)[:, 1], self.covariances("sandwich")[:, 1], remedy)

    def inverse_hessians(self) -> np.ndarray:
        """By fit, the pair of inverses of the objective's Hessian; see `ridges`."""
        if "inverse" not in self._pairs:
            self._pairs["inverse"] = covariances.inverse_hessians(self.problem, self.solution, self.undetermined)
        return self._pairs["inverse"]

    def covariances(self, kind: str) -> np.ndarray:
        """By fit, the pair of covariance matrices of the coordinates; see `ridges`."""
        if kind not in self._pairs:
            self._pairs[kind] = covariances.of_kind(self.problem, self.solution, self.inverse_hessians(), kind)
        return self._pairs[kind]

    def query(self, quantity: Any, ages: Any = None, **options: Any) -> queries.Query:
        """A user's request for a quantity, checked."""
        return queries.query(self.problem, lambda: self.populations, quantity, ages, options)

    def estimate(self, query: queries.Query) -> np.ndarray:
        """Values by population and entry, with a warning where a converged fit has none."""
        values = query.values(self.solution.theta)
        queries.warn_if_undefined(query, values, self.converged)
        return values

    def errors(self, query: queries.Query, kind: str) -> np.ndarray:
        """The standard errors of `estimate`."""
        pairs = self.covariances(kind)
        return covariances.standard_errors(self.problem, query, self.solution.theta, pairs, self.undetermined)
