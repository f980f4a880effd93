"""Where a search ended, and how well the law fits there."""

from typing import Any, NamedTuple

import numpy as np

from jaxmort.engine.batches import Arrays, Batch, apply, by_row
from jaxmort.engine.large import LargeFit, is_large, large_fits, stacked
from jaxmort.engine.objective import Objective, quadratic_of
from jaxmort.engine.record_likelihood import JointRecords
from jaxmort.engine.ridges import RIDGES, inverse_pair
from jaxmort.engine.scoring import ROUNDING, Progress
from jaxmort.engine.status import Status
from jaxmort.engine.stopping import TOLERANCE, Bounds, Noise
from jaxmort.numerics import total
from jaxmort.programs import choice


class Solution(NamedTuple):
    """Arrays with a row per fit. Saved fits hold them under these names.

    Attributes:
        theta, value: The solver's coordinates, and the objective there.
        pearson: The sum of the squared Pearson residuals.
        variances: The pair of inverses of the information; see `ridges`.
    """

    theta: np.ndarray
    value: np.ndarray
    deviance: np.ndarray
    loglik: np.ndarray
    pearson: np.ndarray
    variances: np.ndarray
    status: np.ndarray
    iterations: np.ndarray

    @classmethod
    def unknown(cls, status: np.ndarray, size: int) -> "Solution":
        """Fits of `size` coordinates of which only the status is known."""
        count = len(status)
        value, deviance, loglik, pearson = np.full((4, count), np.nan)
        theta, variances = np.full((count, size), np.nan), np.full((count, len(RIDGES), size, size), np.nan)
        return cls(theta, value, deviance, loglik, pearson, variances, status, np.zeros(count, np.int32))

    def take(self, which: Any) -> "Solution":
        return Solution(*(values[which] for values in self))

    def put(self, which: Any, others: "Solution") -> None:
        for values, new in zip(self, others):
            values[which] = new


class _Sums(NamedTuple):
    value: Any
    deviance: Any
    loglik: Any
    pearson: Any


def _sums(objective: Objective, data: Arrays) -> _Sums:
    value, misfit = objective.appraisal(data["theta"], data)
    return _Sums(value, 2 * total(misfit.half_deviance), total(misfit.loglik), total(misfit.pearson**2))


def _variances(data: Arrays) -> Any:
    return inverse_pair(data["information"], ~Bounds.of(data).touched(data["theta"]))


def appraisal(objective: Objective, data: Arrays) -> tuple[_Sums, Any]:
    """The kernel that judges an end point."""
    return _sums(objective, data), _variances(data)


def _large_sums(fit: LargeFit) -> _Sums:
    at = {"theta": fit.own["theta"]}
    if not isinstance(fit.objective, JointRecords):
        return fit.total(_sums, at)
    value = fit.total(quadratic_of, at).value  # records have no more to tell than the solver's kernel gives
    return _Sums(value, 2 * value, -value, np.nan)


def _judged(objective: Objective, batch: Batch, theta: np.ndarray, information: np.ndarray) -> tuple[_Sums, Any]:
    """`appraisal` for a batch."""
    batch, large = batch.plus(theta=theta), is_large(objective, batch)
    if choice.chosen() and not large:
        return apply(appraisal, objective, batch.plus(information=information))
    sums = stacked(map(_large_sums, large_fits(objective, batch))) if large else apply(_sums, objective, batch)
    with np.errstate(all="ignore"):
        at = Batch({"theta": theta, "information": information}, batch.shared)
        return sums, by_row(_variances(at.by_column()))


def _solution(theta: np.ndarray, found: Progress, sums: _Sums, variances: np.ndarray) -> Solution:
    status = found.status.astype(np.int8)
    return Solution(theta.copy(), **sums._asdict(), variances=variances, status=status, iterations=found.iterations)


def appraise(objective: Objective, batch: Batch, found: Progress, judged: tuple[_Sums, Any] | None = None) -> Solution:
    """The end points with their deviances and rough covariances. A last step that proves worse is taken back.

    `judged` is the `appraisal` of `found.trial`, if that is known already.
    """
    solution = _solution(found.trial, found, *(judged or _judged(objective, batch, found.trial, found.information)))
    slack = ROUNDING * TOLERANCE * Noise.of(batch.rows).variance(found.value)
    back = np.flatnonzero((found.status == Status.CONVERGED) & ~(solution.value <= found.value + slack))
    if len(back):
        some = Progress(*(values[back] for values in found))
        before = _judged(objective, batch.take(back), some.theta, some.information)
        solution.put(back, _solution(some.theta, some, *before))
    return solution
