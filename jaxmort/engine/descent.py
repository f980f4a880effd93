"""From starting values to the best optimum, for a block of problems."""

from typing import NamedTuple

import numpy as np

from jaxmort.engine.batches import Batch
from jaxmort.engine.lanes import Method, minimise
from jaxmort.engine.objective import Objective
from jaxmort.engine.scoring import Progress
from jaxmort.engine.spikes import Spikes
from jaxmort.engine.status import Status
from jaxmort.engine.stopping import TOLERANCE, Noise

_SCREENING_TOLERANCE = 1e3 * TOLERANCE
_MARGIN = 1e-3  # in variances of `Noise`
_LAST_PLACE = 1e300
_MOST_COPIED = 2**22  # numbers


class Plan(NamedTuple):
    """How hard to search.

    Attributes:
        screens: Rounds of (iterations, how many starts survive) before the survivors are run to the end.
        first_in_full: Whether the first start is also run unscreened, just as if it were the only one.
    """

    method: Method
    objective: Objective
    screens: tuple[tuple[int, int], ...]
    max_iterations: int
    spikes: Spikes = Spikes()
    first_in_full: bool = False


def _run(plan: Plan, batch: Batch, starts: np.ndarray, tolerance: float, iterations: int) -> Progress:
    """`Progress` by problem and start."""

    def solve_from(some: np.ndarray) -> Progress:
        size, count, dimensions = some.shape
        repeated, theta = batch if count == 1 else batch.repeat(count), some.reshape(size * count, dimensions)
        flat = minimise(plan.method, plan.objective, repeated, theta, tolerance, iterations)
        flat = plan.spikes.marked(flat, Noise.of(repeated.rows).floor)
        return Progress(*(part.reshape(size, count, *part.shape[1:]) for part in flat))

    # Each start needs a copy of its problem, so large problems take their starts a few at a time.
    step = max(_MOST_COPIED // sum(values.size for values in batch.rows.values()), 1)
    ends = [solve_from(starts[:, first : first + step]) for first in range(0, starts.shape[1], step)]
    return ends[0] if len(ends) == 1 else Progress(*(np.concatenate(parts, axis=1) for parts in zip(*ends)))


def _best(progress: Progress, count: int, rank: np.ndarray) -> Progress:
    order = np.argsort(rank, axis=1, kind="stable")[:, :count]
    return Progress(*(part[np.arange(len(order))[:, None], order] for part in progress))


def _unless_spike(value: np.ndarray, status: np.ndarray) -> np.ndarray:
    """However low it goes, a spike comes after every other end."""
    return np.where(status == Status.UNBOUNDED, _LAST_PLACE, value)


def descend(plan: Plan, batch: Batch, starts: np.ndarray) -> Progress:
    """The best end point of each problem, from `starts` by problem, start and coordinate."""
    first, spent = starts[:, :1], np.zeros(starts.shape[:2], np.int32)
    screens = [(iterations, survivors) for iterations, survivors in plan.screens if survivors < starts.shape[1]]
    for iterations, survivors in screens:
        found = _run(plan, batch, starts, _SCREENING_TOLERANCE, min(iterations, plan.max_iterations))
        found = _best(
            found._replace(iterations=found.iterations + spent), survivors, _unless_spike(found.value, found.status)
        )
        starts, spent = found.theta, found.iterations
    if screens and plan.first_in_full:
        starts, spent = np.concatenate([starts, first], axis=1), np.pad(spent, ((0, 0), (0, 1)))
    found = _run(plan, batch, starts, TOLERANCE, plan.max_iterations)
    found = found._replace(iterations=found.iterations + spent)
    if starts.shape[1] > 1:
        found = _best(found, 1, rank(found.value, found.status, Noise.of(batch.rows)))
    return Progress(*(part[:, 0] for part in found))


def rank(value: np.ndarray, status: np.ndarray, noise: Noise) -> np.ndarray:
    """Lower is better. An end point that has not converged must be lower by a margin that matters."""
    noise = Noise(*(values.reshape(-1, *[1] * (value.ndim - 1)) for values in noise))
    with np.errstate(invalid="ignore"):
        margin = _MARGIN * noise.variance(value)
        handicapped = _unless_spike(value + np.where(status == Status.CONVERGED, 0, margin), status)
        return np.where(np.isfinite(value), handicapped, np.inf)
