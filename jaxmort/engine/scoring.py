"""The built-in method: Fisher scoring with Levenberg-Marquardt damping, bounds and a secant correction.

Beside the objective's own arrays, `data` holds `lower`, `upper` and `reach` for each coordinate, `tolerance` and
`max_iterations`, and the problem's `floor` and `per_cell`, which set the scale of the tolerance.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.algebra import matvec, solve
from jaxmort.engine.backend import Arrays
from jaxmort.engine.objective import Objective, Quadratic
from jaxmort.engine.status import Status

_FIRST_DAMPING = 1e-6
_LEAST_DAMPING = 1e-12
_MOST_DAMPING = 1e10


class Progress(NamedTuple):
    """What every method reports: the best point, its value, and the next point to try, which it has not evaluated."""

    theta: Array
    value: Array
    trial: Array
    status: Array
    iterations: Array


class _State(NamedTuple):
    progress: Progress
    gradient: Array
    information: Array
    correction: Array
    damping: Array
    growth: Array
    promised: Array


def tolerance(value: Array, data: Arrays) -> Array:
    """The squared distance from the optimum, in standard errors, that counts as arrived, in units of the objective."""
    return data["tolerance"] * (data["floor"] + 2 * jnp.abs(value) * data["per_cell"])


def propose(theta: Array, at: Quadratic, curvature: Array, damping: Any, data: Arrays) -> tuple[Array, Array]:
    """A damped Newton step within the bounds, and the Newton decrement of the coordinates that are free to move."""
    lower, upper, gradient = data["lower"], data["upper"], at.gradient
    diagonal, pull = jnp.sum(at.information * np.eye(len(theta)), axis=1), jnp.abs(gradient) / data["reach"] + 1e-300
    # A parameter whose effect fades would take ever longer steps. The brake caps them near `reach`, and has no effect
    # on a parameter that the data hold firmly.
    brake = pull * (pull / (pull + diagonal))
    matrix = curvature + np.eye(len(theta)) * (damping * (diagonal + brake) + brake + 1e-300)

    def newton(held: Array, moves: Array) -> Array:
        system = jnp.where(held[:, None] | held, np.eye(len(theta)), matrix)
        return solve(system, jnp.where(held, moves, -gradient - matvec(matrix, moves))[:, None])[:, 0]

    held = ((theta <= lower) & (gradient >= 0)) | ((theta >= upper) & (gradient <= 0))
    step = newton(held, jnp.zeros_like(theta))
    # Coordinates that would reach a bound stop on it, and the others are solved for again with that in mind.
    ahead = theta + 1.001 * step
    stopped = held | (ahead < lower) | (ahead > upper)
    bounded = jnp.clip(ahead, lower, upper)
    again = newton(stopped, jnp.where(stopped, bounded - theta, 0))
    return jnp.where(stopped, bounded, jnp.clip(theta + again, lower, upper)), -jnp.sum(gradient * step)


def is_finite(at: Quadratic) -> Array:
    return jnp.isfinite(at.value + jnp.sum(at.gradient) + jnp.sum(at.information))


def _secant(old: _State, new: Quadratic, step: Array) -> Array:
    """What the information lacks of the Hessian, by a BFGS update. Scoring alone crawls where a law fits badly."""
    curvature = new.information + old.correction
    change = new.gradient - old.gradient + matvec(new.information - old.information, step) / 2
    expected = matvec(curvature, step)
    seen, assumed = jnp.sum(change * step), jnp.sum(expected * step)
    update = jnp.outer(change, change / seen) - jnp.outer(expected, expected / assumed)
    # Far from the optimum, where the value still falls fast, the information is the better guide.
    usable = (seen > 0.05 * assumed) & (assumed > 0) & (old.progress.value - new.value < 0.1 * jnp.abs(new.value))
    return jnp.where(usable, old.correction + update, 0)


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def begin(theta: Array) -> Progress:
    return Progress(theta, jnp.asarray(np.inf, theta.dtype), theta, jnp.int32(Status.RUNNING), jnp.int32(0))


def verdict(value: Array, arrived: Array, stuck: Array, iterations: Array, data: Arrays) -> Array:
    status = jnp.where(iterations >= data["max_iterations"], Status.MAX_ITERATIONS, Status.RUNNING)
    status = jnp.where(arrived, Status.CONVERGED, jnp.where(stuck, Status.STALLED, status))
    return jnp.where(jnp.isfinite(value), status, Status.NON_FINITE).astype(np.int32)


@dataclass(frozen=True)
class Scoring:
    """Each step evaluates one trial point, keeps it if it is better, and proposes the next."""

    def init(self, theta: Array) -> _State:
        square, number = jnp.zeros((len(theta), len(theta)), theta.dtype), jnp.ones((), theta.dtype)
        return _State(begin(theta), 0 * theta, square, square, _FIRST_DAMPING * number, 4 * number, number)

    def step(self, objective: Objective, state: _State, data: Arrays) -> _State:
        old = state.progress
        new = objective.quadratic(old.trial, data)
        fall, enough = old.value - new.value, tolerance(new.value, data)
        accepted = is_finite(new) & (fall > -0.01 * enough)  # rounding must not reject the last, tiny steps
        theta, at = choose(
            accepted, (old.trial, new), (old.theta, Quadratic(old.value, state.gradient, state.information))
        )
        correction = jnp.where(accepted, _secant(state, new, old.trial - old.theta), 0)

        agreement = (fall + 0.01 * enough) / state.promised
        relaxed = state.damping * jnp.where(agreement > 0.6, 0.1, jnp.where(agreement > 0.2, 0.5, 2))
        raised = jnp.maximum(state.damping, 1e-6) * state.growth
        damping = jnp.where(accepted, jnp.maximum(relaxed, _LEAST_DAMPING), raised)

        curvature = at.information + correction
        trial, decrement = propose(theta, at, curvature, damping, data)
        move = trial - theta
        promised = jnp.abs(jnp.sum(move * (at.gradient + matvec(curvature, move) / 2)))

        # Damping hides distance along narrow valleys. A small decrement under damping counts only once less damping
        # has failed, and only if the gradient itself is small.
        enough = tolerance(at.value, data)
        small = (decrement < enough) & ((damping <= 1e-6) | (~accepted & (decrement * damping < 1e3 * enough)))
        status = verdict(at.value, small, damping > _MOST_DAMPING, old.iterations + 1, data)
        progress = Progress(theta, at.value, trial, status, old.iterations + 1)
        growth = jnp.where(accepted, 4, 2 * state.growth)
        return _State(progress, at.gradient, at.information, correction, damping, growth, promised)
