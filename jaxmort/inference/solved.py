"""Fits at their optima: what `Fit`, `Bootstrap` and the plots all draw on."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmort.checks import one_of
from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.status import Status, is_converged
from jaxmort.inference import contradictions, queries, standard_noise
from jaxmort.inference import covariance as covariances
from jaxmort.inference.populations import Populations, Slopes, fitted_populations, new_populations
from jaxmort.inference.quantities import from_scale, gradients_of, to_scale, values_of
from jaxmort.laws.forms import Topals
from jaxmort.problems.options import COVARIANCES
from jaxmort.problems.problem import Problem

if TYPE_CHECKING:
    from jaxmort.inference.refitting import Replicates

_STANDARD_WIDTH = 8  # keeps the derivatives by a standard's rates within some tens of MB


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
        touched = problem.bounds.touched(np.asfortranarray(solution.theta))  # stored by parameter, like `undetermined`
        self.at_bound = (belongs.T @ touched.T > 0).T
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

    def new_populations(self, new: Any) -> Populations:
        return new_populations(self.problem, new)

    @property
    def parameters_used(self) -> Any:
        """By fit or for all, how many were estimated. A penalty takes some of their freedom away."""
        problem = self.problem
        if problem.law.curves.roughness is None or not problem.size:
            return problem.size
        penalty = apply(_penalty, problem.objective, Batch({"theta": self.solution.theta}, problem.shared))
        return problem.size - np.sum(self.solution.variances[:, 1] * penalty, axis=(1, 2))

    @property
    def counts_parameters(self) -> bool:
        """Whether `parameters_used` is one whole number."""
        return np.ndim(self.parameters_used) == 0

    @property
    def has_profiles(self) -> bool:
        return self.problem.law.curves.roughness is None

    @property
    def residual_freedom(self) -> np.ndarray:
        return self.problem.n - self.parameters_used

    def bounds_reached(self) -> pd.DataFrame:
        """By fit, a column for all that can lie on a bound."""
        return pd.DataFrame(self.at_bound, columns=pd.Index(self.problem.space.coordinates.free, dtype=object))

    def left_open(self) -> pd.DataFrame:
        """By fit, a column for all that can be undetermined."""
        return pd.DataFrame(self.undetermined, columns=pd.Index(self.problem.space.coordinates.free, dtype=object))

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
        if problem.loss is None or (kind == "sandwich" and not problem.loss.counts):
            return
        if problem.loss.counts:
            contradictions.of_counts(problem, self.solution, kind, remedy)
        elif problem.loss.target == "cumulative":
            contradictions.of_survivors(problem, remedy)
        elif problem.has_curvature:
            assumed, sandwich = (self.covariances(each)[:, 1] for each in (kind, "sandwich"))
            contradictions.of_squares(problem, self.solution, assumed, sandwich, remedy)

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

        def populations(new: Any) -> Populations:
            return self.populations if new is None else self.new_populations(new)

        return queries.query(self.problem, populations, quantity, ages, options)

    def estimate(self, query: queries.Query) -> np.ndarray:
        """Values by population and entry, with a warning where a converged fit has none."""
        values = query.values(self.solution.theta)
        queries.warn_if_undefined(query, values, self.converged)
        return values

    def errors(self, query: queries.Query, kind: str) -> np.ndarray:
        """The standard errors of `estimate`."""
        errors = self.sampling_errors(query, kind)
        if not standard_noise.is_noisy(self.problem.law, query.quantity):
            return errors
        response = self.response_to_standard

        def task(which: slice) -> np.ndarray:
            return np.linalg.norm(self.by_standard(query, response, which), axis=-1)

        return np.hypot(
            errors, np.concatenate(list(query.chunked(task, standard_noise.by_standard, wide=_STANDARD_WIDTH)))
        )

    def sampling_errors(self, query: queries.Query, kind: str) -> np.ndarray:
        """Those that come from the fitted data."""
        pairs = self.covariances(kind)
        return covariances.standard_errors(self.problem, query, self.solution.theta, pairs, self.undetermined)

    def share_estimates(self, first: Populations, second: Populations) -> np.ndarray:
        """By row, whether the estimates of two populations depend on each other."""
        return first.fit == second.fit

    def check_comparable(self, first: Populations, second: Populations) -> None:
        """Refuse pairs of populations whose joint error is not known."""

    def check_decomposable(self) -> None:
        """Refuse a model whose populations differ in more than their parameters."""

    def variances_of_sum(self, kind: str, *terms: Slopes) -> np.ndarray:
        """By row and entry, of a sum over one population or two, which must `share_estimates`."""
        fit = terms[0].populations.fit
        gradients = sum(term.by_coordinates for term in terms)
        held = self.problem.bounds.touched(self.solution.theta[fit])
        return covariances.variances_of(np.where(held[:, None], 0, gradients), self.covariances(kind)[fit])

    @property
    def gradient_width(self) -> int:
        """How much room an entry's derivatives take, relative to those by a few parameters."""
        return _STANDARD_WIDTH if isinstance(self.problem.law.form, Topals) else 1

    def freedom(self, kind: str) -> np.ndarray:
        """By fit, the degrees of freedom of its coefficients' errors; infinite unless their variance is estimated."""
        problem = self.problem
        estimated = covariances.is_scaled(problem, kind)
        return np.maximum(problem.n - problem.size, 1) if estimated else np.full(len(problem.n), np.inf)

    def freedom_of(self, populations: Populations, kind: str) -> np.ndarray:
        """By population, the degrees of freedom of its errors."""
        return self.freedom(kind)[populations.fit]

    @cached_property
    def response_to_standard(self) -> standard_noise.Response:
        problem, solution = self.problem, self.solution

        def response(populations: Populations) -> np.ndarray:
            batch = problem.batch(populations.fit).plus(theta=solution.theta[populations.fit])
            return -solution.variances[populations.fit, 1] @ standard_noise.pulls(problem.law, problem.objective, batch)

        return response

    def by_standard(self, query: queries.Query, response: standard_noise.Response, which: slice) -> np.ndarray:
        """By population and entry, the change for one standard error in each of the standard's cells."""
        some = query.populations.take(which)
        direct, slopes = (
            query.compute(f, self.solution.theta[some.fit], which) for f in (standard_noise.by_standard, gradients_of)
        )
        return standard_noise.per_error(self.problem.law, direct) + slopes @ response(some)

    def replicated(self, populations: Populations, refits: "Replicates") -> Populations:
        """The populations as they are in each replicate."""
        return populations

    def replicates(self, query: queries.Query, refits: "Replicates", seed: int) -> Callable[[slice], np.ndarray]:
        """The function from some of the query's populations to their values by replicate and entry."""
        varied = query._replace(populations=self.replicated(query.populations, refits))
        response = self.response_to_standard if standard_noise.is_noisy(self.problem.law, query.quantity) else None

        def values(which: slice) -> np.ndarray:
            fits = query.populations.fit[which]
            found = varied.compute(values_of, refits.theta[fits], which)
            if response is None:
                return found
            # Each replicate has a standard of its own, whose small errors act linearly on the query's scales.
            changes, estimate = (
                self.by_standard(query, response, which),
                query.compute(values_of, self.solution.theta[fits], which),
            )
            drawn = standard_noise.drawn(changes, found.shape[1], seed)
            shifts = covariances.scaled_errors(query, estimate[:, None], drawn)
            with np.errstate(all="ignore"):
                return np.where(shifts == 0, found, from_scale(to_scale(found, query.scales) + shifts, query.scales))

        return values


def _penalty(schedule: Any, data: Arrays) -> Any:
    return schedule.penalty(data["theta"], data).information
