"""Profile-likelihood intervals for any quantity, all solved in the same batches."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.lanes import USUAL_ITERATIONS, minimise, needs_compiling
from jaxmort.engine.objective import Objective, Quadratic
from jaxmort.engine.runner import Runner
from jaxmort.engine.scoring import Scoring
from jaxmort.engine.status import Status, is_converged
from jaxmort.engine.stopping import TOLERANCE
from jaxmort.errors import FitWarning, warn
from jaxmort.inference.quantities import BY_AGE, Curve, Quantity, from_scale, to_scale
from jaxmort.inference.queries import Query
from jaxmort.problems.problem import Problem
from jaxmort.programs.plain import Axes

_ROUNDS, _USUAL_ROUNDS = 60, 5
_FARTHEST = 1e12  # times the first guess: a profile that is still flat there has no limit


@dataclass(frozen=True)
class _Pulled(Objective):
    """An objective plus a spring that pulls one entry of a quantity towards a target.

    Wherever the spring comes to rest, the objective is at its lowest for that value of the quantity: a point of the
    profile, found without a constraint. The quantity's own arrays are those whose names begin with `q_`.
    """

    inner: Objective
    quantity: Quantity
    scales: tuple[str, ...]

    def axes(self, shapes: Mapping[str, tuple[int, ...]]) -> Axes:
        return self.inner.axes(shapes)

    def position(self, theta: Array, data: Arrays) -> Array:
        own = {name[2:]: values for name, values in data.items() if name.startswith("q_")}
        values = self.quantity.values(own | {"theta": (theta * data["loading"]) @ data["belongs"]})
        return to_scale(values, self.scales, jnp)[data["entry_of"]]

    def value(self, theta: Array, data: Arrays) -> Array:
        return (
            self.inner.value(theta, data) + data["stiffness"] * (self.position(theta, data) - data["target"]) ** 2 / 2
        )

    def quadratic(self, theta: Array, data: Arrays) -> Quadratic:
        at, stiffness = self.inner.quadratic(theta, data), data["stiffness"]
        slope, position = jax.jacfwd(lambda t: (self.position(t, data),) * 2, has_aux=True)(theta)
        stretch = position - data["target"]
        return Quadratic(
            at.value + stiffness * stretch**2 / 2,
            at.gradient + stiffness * stretch * slope,
            at.information + stiffness * jnp.outer(slope, slope),
        )

    def rest(self, data: Arrays) -> tuple[Array, Array]:
        return self.position(data["theta"], data), self.inner.value(data["theta"], data)


def _limits(pulled: _Pulled, batch: Batch, search: Arrays) -> Arrays:
    """For each row, where the profile has risen by `rise` on its `side`: on the quantity's scale, or NaN."""
    count = batch.size
    distance, theta = search["guess"].copy(), search["theta"].copy()
    short, long = np.zeros(count), np.full(count, np.inf)
    result, active = np.full(count, np.nan), np.arange(count)
    for _ in range(_ROUNDS):
        if not len(active):
            break
        d, (centre, side, rise) = distance[active], (search[name][active] for name in ("centre", "side", "rise"))
        rows = batch.take(active).plus(target=centre + side * d, stiffness=200 * rise / d**2)
        found = minimise(Scoring(), pulled, rows, theta[active], TOLERANCE, 300)
        position, value = apply(_Pulled.rest, pulled, rows.plus(theta=found.trial))
        ratio = np.sqrt(np.maximum(value - search["value"][active], 0) / rise)
        solved, inside = found.status == Status.CONVERGED, ratio < 1

        # A spring this stiff falls short only against a bound.
        walled = solved & inside & (side * (position - centre) < 0.7 * d)
        endless = inside & (d > _FARTHEST * search["guess"][active])
        arrived = solved & (np.abs(ratio - 1) < 1e-4)
        closed = solved & (long[active] - short[active] < 1e-7 * d)
        result[active] = np.where(endless & ~walled, side * np.inf, position)
        done = walled | endless | arrived | closed
        result[active[~done]] = np.nan

        theta[active[inside]] = found.trial[inside]
        short[active], long[active] = np.where(inside, d, short[active]), np.where(inside, long[active], d)
        guess = d / np.maximum(ratio, 0.1)
        low, high = short[active], long[active]
        within = (guess > low) & (guess < high) & ((_ % 3 < 2) | np.isinf(high))
        distance[active] = np.where(within, guess, np.where(np.isinf(high), 10 * d, (low + high) / 2))
        active = active[~done]
    return {"limit": result}


def profile_limits(
    problem: Problem, query: Query, solution: Solution, estimate: np.ndarray, guesses: np.ndarray, rises: np.ndarray
) -> list[np.ndarray]:
    """Both limits by population and entry. Each has a guess of its half-width, and a rise of the objective."""
    populations, by_age = query.populations, isinstance(query.quantity, Curve)
    with np.errstate(all="ignore"):
        centre = to_scale(estimate, query.scales)
    usable = np.isfinite(guesses) & (guesses > 0)
    guesses = np.where(usable, np.minimum(guesses, 10 * np.abs(centre) + 1), 1e-3 * np.abs(centre) + 1e-6)
    wanted = np.isfinite(centre) & is_converged(solution.status)[populations.fit, None] & (rises > 0)
    side, population, entry = np.nonzero(np.stack([wanted, wanted]))
    pulled = _Pulled(problem.objective, query.quantity, tuple(query.scales[:1] if by_age else query.scales))

    def batch(jobs: np.ndarray) -> Batch:
        who, which = population[jobs], entry[jobs]
        own = {name: values[who] for name, values in populations.rows.items()}
        own |= {name: query.shared[name][which, None] for name in BY_AGE if by_age and name in query.shared}
        common = {f"q_{name}": values for name, values in query.shared.items() if name not in own}
        rows, shared = problem.batch(populations.fit[who]).plus(
            loading=populations.design[who], entry_of=which * (not by_age), **{f"q_{k}": v for k, v in own.items()}
        )
        return Batch(rows, shared | common | {"belongs": populations.belongs})

    def task(jobs: np.ndarray) -> Arrays:
        who, which, fit = population[jobs], entry[jobs], populations.fit[population[jobs]]
        search = {"theta": solution.theta[fit], "value": solution.value[fit]}
        search |= {"centre": centre[who, which], "guess": guesses[who, which], "side": 2.0 * side[jobs] - 1}
        with np.errstate(all="ignore"):
            return _limits(pulled, batch(jobs), search | {"rise": rises[who, which]})

    blocks = problem.blocks(np.arange(len(side)), fit_of=populations.fit[population])
    limits, compiled = np.full((2, *estimate.shape), np.nan), None
    if blocks:
        like, turns = (
            batch(blocks[0][:1]).plus(target=np.zeros(1), stiffness=np.ones(1)),
            _USUAL_ROUNDS * USUAL_ITERATIONS,
        )
        runs = problem.in_units_of(populations.fit[population], populations.fit[population[blocks[0][0]]])
        compiled = needs_compiling(Scoring(), pulled, like, solution.theta, runs, turns)
    runner = Runner(progress=None, compiled=compiled)
    results = runner.map("profiling", lambda i: partial(task, blocks[i]), list(map(len, blocks)))
    for found, jobs in zip(results, blocks):
        limits[side[jobs], population[jobs], entry[jobs]] = found["limit"]
    if lost := int(np.sum(np.isnan(limits) & wanted)):
        warn(f"{lost:,} of {len(side):,} limits of the profile could not be found, and are NaN.", FitWarning)
    with np.errstate(all="ignore"):
        return list(from_scale(limits, query.scales))
