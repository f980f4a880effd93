"""The built-in method: Fisher scoring with Levenberg-Marquardt damping, bounds and a secant correction.

Beside the objective's own arrays, `data` holds `lower`, `upper` and `reach` for each coordinate, `tolerance` and
`max_iterations`, and the problem's `floor` and `per_cell`, which set the scale of the tolerance. A step is traced if
it is given JAX's arrays of one problem. It runs at once if it is given NumPy's, whose last axis runs over problems.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmort.engine.algebra import Dense, Matrix, matvec
from jaxmort.engine.batches import Arrays
from jaxmort.engine.objective import Approximable, Quadratic
from jaxmort.engine.status import Status
from jaxmort.numerics import namespace, once

_FIRST_DAMPING = 1e-6
_LEAST_DAMPING = 1e-12
_MOST_DAMPING = 1e10


class Progress(NamedTuple):
    """What every method reports: the best point seen, the value and information there, and the next point to try.

    Once a problem has ended, `trial` is its result: `theta`, or one last small step from it. The host
    holds the same fields as NumPy arrays, with a row per problem.
    """

    theta: Any
    value: Any
    information: Any
    trial: Any
    status: Any
    iterations: Any


class _State(NamedTuple):
    progress: Progress
    gradient: Array
    correction: Array
    damping: Array
    growth: Array
    promised: Array


def floor(counts: bool, total: Any) -> Any:
    """The least of `error_variance`. Rounding grows with the `total` of the deaths, or of the observed squares."""
    return 1 + 1e-7 * total if counts else 1e-11 * total


def error_variance(value: Any, data: Arrays) -> Any:
    """About what the objective rises by within a standard error of the optimum."""
    return data["floor"] + 2 * abs(value) * data["per_cell"]


def tolerance(value: Array, data: Arrays) -> Array:
    """The squared distance from the optimum, in standard errors, that counts as arrived, in units of the objective."""
    return data["tolerance"] * error_variance(value, data)


def propose(theta: Array, gradient: Array, curvature: Matrix, damping: Any, data: Arrays) -> tuple[Array, Array]:
    """A damped Newton step within the bounds, and the Newton decrement of the coordinates that are free to move."""
    lower, upper, xp = data["lower"], data["upper"], namespace(theta)
    diagonal, pull = curvature.diagonal(), xp.abs(gradient) / data["reach"] + 1e-300
    # A parameter whose effect fades would take ever longer steps. The brake caps them near `reach`, and has no effect
    # on a parameter that the data hold firmly.
    brake = pull * (pull / (pull + diagonal))
    ridge = damping * (diagonal + brake) + brake + 1e-300
    held = ((theta <= lower) & (gradient >= 0)) | ((theta >= upper) & (gradient <= 0))
    step = curvature.solve(-gradient, ridge, held)
    # Coordinates that would reach a bound stop on it, and the others are solved for again with that in mind.
    ahead = theta + 1.001 * step
    stopped, bounded = held | (ahead < lower) | (ahead > upper), xp.clip(ahead, lower, upper)
    again = curvature.solve(-gradient - curvature.times(xp.where(stopped, bounded - theta, 0)), ridge, stopped)
    return once(xp.where(stopped, bounded, xp.clip(theta + again, lower, upper))), -xp.sum(gradient * step, 0)


def is_finite(at: Quadratic) -> Array:
    total = sum(part.sum(tuple(range(part.ndim - at.value.ndim))) for part in jax.tree.leaves(at))
    return namespace(at.value).isfinite(total)


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: namespace(condition).where(condition, a, b), if_true, if_false)


def begin(theta: Array, information: Any) -> Progress:
    xp, each = namespace(theta), theta.shape[1:]
    status, iterations = xp.full(each, Status.RUNNING, np.int32), xp.zeros(each, np.int32)
    return Progress(theta, xp.full(each, np.inf, theta.dtype), information, theta, status, iterations)


def verdict(value: Array, arrived: Array, stuck: Array, iterations: Array, data: Arrays) -> Array:
    xp = namespace(value)
    status = xp.where(iterations >= data["max_iterations"], Status.MAX_ITERATIONS, Status.RUNNING)
    status = xp.where(arrived, Status.CONVERGED, xp.where(stuck, Status.STALLED, status))
    return xp.where(xp.isfinite(value), status, Status.NON_FINITE).astype(np.int32)


@dataclass(frozen=True)
class Scoring:
    """Each step evaluates one trial point, keeps it if it is better, and proposes the next.

    The information is a dense matrix. For one with more structure, override `blank` and `curvature`.
    """

    def blank(self, theta: Array) -> tuple[Any, Array]:
        """An information and a correction of zeros."""
        return (namespace(theta).zeros((len(theta), *theta.shape), theta.dtype),) * 2

    def curvature(self, state: _State, at: Quadratic, accepted: Array) -> tuple[Matrix, Array]:
        """The matrix for the next step, and what it adds to the information by a BFGS update.

        Without that correction, scoring crawls where a law fits badly.
        """
        old, xp = state.progress, namespace(accepted)
        step = old.trial - old.theta
        change = at.gradient - state.gradient + matvec(at.information - old.information, step) / 2
        expected = matvec(at.information + state.correction, step)
        seen, assumed = xp.sum(change * step, 0), xp.sum(expected * step, 0)
        update = change[:, None] * (change / seen) - expected[:, None] * (expected / assumed)
        # Far from the optimum, where the value still falls fast, the information is the better guide.
        usable = accepted & (seen > 0.05 * assumed) & (assumed > 0) & (old.value - at.value < 0.1 * xp.abs(at.value))
        correction = xp.where(usable, state.correction + update, 0)
        return Dense(at.information + correction), correction

    def init(self, theta: Array) -> _State:
        xp = namespace(theta)
        (information, correction), one = self.blank(theta), xp.ones(theta.shape[1:], theta.dtype)
        return _State(begin(theta, information), xp.zeros_like(theta), correction, _FIRST_DAMPING * one, 4 * one, one)

    def step(self, objective: Approximable, state: _State, data: Arrays) -> _State:
        old, xp = state.progress, namespace(state.gradient)
        new = objective.quadratic(old.trial, data)
        fall = old.value - new.value + 0.01 * tolerance(new.value, data)  # rounding must not reject the last steps
        accepted = is_finite(new) & (fall > 0)
        kept = Quadratic(old.value, state.gradient, old.information)
        theta, at = choose(accepted, (old.trial, new), (old.theta, kept))

        factor = xp.where(fall > 0.6 * state.promised, 0.1, xp.where(fall > 0.2 * state.promised, 0.5, 2))
        raised = xp.maximum(state.damping, _FIRST_DAMPING) * state.growth
        damping = xp.where(accepted, xp.maximum(state.damping * factor, _LEAST_DAMPING), raised)

        curvature, correction = self.curvature(state, at, accepted)
        trial, decrement = propose(theta, at.gradient, curvature, damping, data)
        promised = xp.abs(xp.sum((trial - theta) * (at.gradient + curvature.times(trial - theta) / 2), 0))

        # Damping hides distance along narrow valleys. A small decrement under damping counts only once less damping
        # has failed, and only if the gradient itself is small.
        enough = tolerance(at.value, data)
        small = (decrement < enough) & (
            (damping <= _FIRST_DAMPING) | (~accepted & (decrement * damping < 1e3 * enough))
        )
        # While the quadratic model holds and the steps shrink, the next one is safe to take unseen, and what it leaves
        # of the decrement can be foreseen.
        shrinks = xp.sum(curvature.diagonal() * ((trial - theta) ** 2 - (theta - old.theta) ** 2), 0) < 0
        trusted = accepted & shrinks & (xp.abs(fall - state.promised) < 0.2 * state.promised + 0.02 * enough)
        foreseen = (decrement < 1e4 * enough) & (decrement * decrement < 2 * state.promised * enough)
        arrived = small | (trusted & foreseen & (damping <= _FIRST_DAMPING))
        status = verdict(at.value, arrived, damping > _MOST_DAMPING, old.iterations + 1, data)
        trial = xp.where((status == Status.RUNNING) | (arrived & trusted), trial, theta)
        progress = Progress(theta, at.value, at.information, trial, status, old.iterations + 1)
        return _State(progress, at.gradient, correction, damping, xp.where(accepted, 4, 2 * state.growth), promised)
