"""Widening the intervals of a bootstrap that resamples clusters, such as vials, of which there are often few.

Replicates from K clusters have (K − 1)/K of the right variance, and their quantiles are the normal's where Student's
are due (Hesterberg 2015). Both faults are undone by moving each limit away from the estimate by one factor.
"""

from typing import NamedTuple

import numpy as np

from jaxmort import student
from jaxmort.inference.covariance import wald_limits
from jaxmort.inference.quantities import to_scale
from jaxmort.inference.queries import Query
from jaxmort.problems.problem import Problem


class Clusters(NamedTuple):
    """By row of a result: the degrees of freedom between clusters, and the right variance over the replicates'."""

    freedom: np.ndarray
    inflation: np.ndarray

    @classmethod
    def of(cls, problem: Problem, counts: np.ndarray) -> "Clusters":
        """From the clusters in each fit. The terms of its longest formula are taken to tell clusters apart."""
        terms = np.bincount(problem.design.parameter_of).max()
        freedom = np.maximum(counts - terms, np.maximum(counts, 2) / 2)
        return cls(freedom, counts / freedom)

    def take(self, fits: np.ndarray) -> "Clusters":
        return Clusters(self.freedom[fits], self.inflation[fits])

    def of_pairs(self, first: np.ndarray, second: np.ndarray) -> "Clusters":
        """For differences between these fits. Two separate ones are taken to be equally precise."""
        separate = student.freedom_of_sum([1, 1], [self.freedom[first], self.freedom[second]])
        freedom = np.where(first == second, self.freedom[first], separate)
        return Clusters(freedom, (self.inflation[first] + self.inflation[second]) / 2)

    def widened(self, query: Query, estimate: np.ndarray, limits: list[np.ndarray], level: float) -> list[np.ndarray]:
        """The lower and the upper limits by row and entry, moved on the query's scales and within its domain."""
        factor = np.sqrt(self.inflation) * student.critical_values(level, self.freedom) / student.critical_values(level)
        result = []
        for limit in limits:
            with np.errstate(all="ignore"):
                gap = to_scale(limit, query.scales) - to_scale(estimate, query.scales)
                moved = wald_limits(query, estimate, factor[:, None] * gap)[1]
            result.append(np.where(np.isfinite(gap), np.clip(moved, query.lower, query.upper), limit))
        return result

    def p_values(self, estimate: np.ndarray, deviation: np.ndarray, is_ratio: bool) -> np.ndarray:
        """Student's test of no difference, from the replicates' standard deviation: their far tails are too thin."""
        with np.errstate(all="ignore"):
            z = np.log(estimate) * estimate / deviation if is_ratio else estimate / deviation
        return student.p_values(z / np.sqrt(self.inflation[:, None]), self.freedom[:, None])
