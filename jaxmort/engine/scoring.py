"""The built-in method: Fisher scoring with Levenberg-Marquardt damping, bounds and a secant correction.

Each step evaluates one trial point, keeps it if it is better, and proposes the next by solving

    (information + correction + damping · diagonal) · step = −gradient

among the coordinates that no bound holds. Sections are those of Nocedal and Wright, Numerical Optimization (2006):
damping in 10.3, its control by the ratio of the actual to the promised fall in 4.1, the correction in 6.1 and 10.3
(large residuals), and the treatment of bounds in 16.7.

A step is traced if it is given JAX's arrays of one problem. It runs at once if it is given NumPy's, whose last axis
runs over problems.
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
from jaxmort.engine.stopping import Bounds, Limits
from jaxmort.numerics import namespace, once

# Damping is relative to the diagonal (Marquardt 1963). Starts come from the data, so the first step is almost Newton's.
_SLIGHT_DAMPING, _LEAST_DAMPING, _HOPELESS_DAMPING = 1e-6, 1e-12, 1e10
# The actual over the promised fall above which the quadratic model is good, or fair; and the factors on the damping
# after a good, a fair and a poor step that was kept.
_GOOD_RATIO, _FAIR_RATIO = 0.6, 0.2
_AFTER_GOOD, _AFTER_FAIR, _AFTER_POOR = 0.1, 0.5, 2
# The factor after a rejected step. It doubles with each further one in a row (Nielsen 1999).
_AFTER_REJECTION = 4
# A rise by this share of the tolerance is rounding, and must not reject the last steps.
ROUNDING = 0.01

# The secant update needs positive curvature along the step: at least this share of what the matrix assumed.
_LEAST_CURVATURE = 0.05
# While a step takes more than this share off the value, the information alone guides best (Fletcher and Xu 1987).
_FAST_FALL = 0.1

_OVERSHOOT = 1.001  # a step that ends this near a bound goes onto it
_STALLED_GRADIENT = 1e3  # in tolerances: the decrement times the damping that is small, once less damping has failed
_MODEL_ERROR = 0.2  # the share by which the fall may miss its promise, if the next step is to be taken unseen
_FARTHEST_UNSEEN = 1e4  # in tolerances: the largest decrement of such a step
_TINY = 1e-300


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


class State(NamedTuple):
    """What scoring carries from step to step.

    Attributes:
        gradient, correction: At the best point: the gradient, and what the secant updates add to the information.
        damping, growth: The damping of the trial step, and the factor on it if that is rejected.
        promised: The fall that the quadratic model predicts for the trial step.
    """

    progress: Progress
    gradient: Array
    correction: Array
    damping: Array
    growth: Array
    promised: Array


def propose(theta: Array, gradient: Array, curvature: Matrix, damping: Any, bounds: Bounds) -> tuple[Array, Array]:
    """A damped Newton step within the bounds, and the Newton decrement of the coordinates that are free to move."""
    lower, upper, xp = bounds.lower, bounds.upper, namespace(theta)
    diagonal, pull = curvature.diagonal(), xp.abs(gradient) / bounds.reach + _TINY
    # A parameter whose effect fades would take ever longer steps. The brake caps them near `reach`, and has no effect
    # on a parameter that the data hold firmly.
    brake = pull * (pull / (pull + diagonal))
    ridge = damping * (diagonal + brake) + brake + _TINY
    held = ((theta <= lower) & (gradient >= 0)) | ((theta >= upper) & (gradient <= 0))
    step = curvature.solve(-gradient, ridge, held)
    decrement = -xp.sum(gradient * step, 0)

    # Coordinates that would reach a bound stop on it, and the others are solved for again with that in mind.
    ahead = theta + _OVERSHOOT * step
    stopped, on_bounds = held | (ahead < lower) | (ahead > upper), xp.clip(ahead, lower, upper)
    if xp is np and not stopped.any():
        return theta + step, decrement
    again = curvature.solve(-gradient - curvature.times(xp.where(stopped, on_bounds - theta, 0)), ridge, stopped)
    return once(xp.where(stopped, on_bounds, xp.clip(theta + again, lower, upper))), decrement


def is_finite(at: Quadratic) -> Array:
    total = sum(part.sum(tuple(range(part.ndim - at.value.ndim))) for part in jax.tree.leaves(at))
    return namespace(at.value).isfinite(total)


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`where`, for records of arrays."""
    return jax.tree.map(lambda a, b: namespace(condition).where(condition, a, b), if_true, if_false)


def begin(theta: Array, information: Any) -> Progress:
    """The start is the first trial, and anything finite beats the value before it."""
    xp, each = namespace(theta), theta.shape[1:]
    status, iterations = xp.full(each, Status.RUNNING, np.int32), xp.zeros(each, np.int32)
    return Progress(theta, xp.full(each, np.inf, theta.dtype), information, theta, status, iterations)


def verdict(value: Array, arrived: Array, stuck: Array, iterations: Array, limits: Limits) -> Array:
    xp = namespace(value)
    status = xp.where(iterations >= limits.max_iterations, Status.MAX_ITERATIONS, Status.RUNNING)
    status = xp.where(arrived, Status.CONVERGED, xp.where(stuck, Status.STALLED, status))
    return xp.where(xp.isfinite(value), status, Status.NON_FINITE).astype(np.int32)


def _next_damping(state: State, fall: Array, accepted: Array) -> tuple[Array, Array]:
    """The damping of the next step, and its growth."""
    xp = namespace(fall)
    good, fair = fall > _GOOD_RATIO * state.promised, fall > _FAIR_RATIO * state.promised
    factor = xp.where(good, _AFTER_GOOD, xp.where(fair, _AFTER_FAIR, _AFTER_POOR))
    after_success = xp.maximum(state.damping * factor, _LEAST_DAMPING)
    after_failure = xp.maximum(state.damping, _SLIGHT_DAMPING) * state.growth
    return xp.where(accepted, after_success, after_failure), xp.where(accepted, _AFTER_REJECTION, 2 * state.growth)


def _is_at_optimum(decrement: Array, damping: Array, accepted: Array, enough: Array) -> Array:
    """Damping hides distance along narrow valleys. So a small decrement under damping counts only once less damping
    has failed, and only if the gradient itself is small.
    """
    stalled = ~accepted & (decrement * damping < _STALLED_GRADIENT * enough)
    return (decrement < enough) & ((damping <= _SLIGHT_DAMPING) | stalled)


def _is_trusted(curvature: Matrix, last: Array, coming: Array, fall: Array, promised: Array, enough: Array) -> Array:
    """Whether the `coming` step is safe to take unseen: it is shorter than the `last`, which kept its promise."""
    xp = namespace(fall)
    shrinks = xp.sum(curvature.diagonal() * (coming**2 - last**2), 0) < 0
    return shrinks & (xp.abs(fall - promised) < _MODEL_ERROR * promised + 2 * ROUNDING * enough)


def _is_one_step_away(decrement: Array, promised: Array, damping: Array, enough: Array) -> Array:
    """Whether the decrement, which was twice the `promised` fall before the last step, will be `enough` after the
    next if it goes on shrinking by the same factor.
    """
    near = (decrement < _FARTHEST_UNSEEN * enough) & (damping <= _SLIGHT_DAMPING)
    return near & (decrement * decrement < 2 * promised * enough)


@dataclass(frozen=True)
class Scoring:
    """The information is a dense matrix. For one with more structure, override `blank` and `curvature`."""

    def blank(self, theta: Array) -> tuple[Any, Array]:
        """An information and a correction of zeros."""
        return (namespace(theta).zeros((len(theta), *theta.shape), theta.dtype),) * 2

    def curvature(self, state: State, at: Quadratic, accepted: Array) -> tuple[Matrix, Array]:
        """The matrix for the next step, and what it adds to the information by a BFGS update.

        Without that correction, scoring crawls where a law fits badly.
        """
        old, xp = state.progress, namespace(accepted)
        step = old.trial - old.theta
        # The change of the gradient reflects the curvature halfway along the step. This moves it to the step's end.
        change = at.gradient - state.gradient + matvec(at.information - old.information, step) / 2
        expected = matvec(at.information + state.correction, step)
        seen, assumed = xp.sum(change * step, 0), xp.sum(expected * step, 0)
        update = change[:, None] * (change / seen) - expected[:, None] * (expected / assumed)
        curved = (seen > _LEAST_CURVATURE * assumed) & (assumed > 0)
        slow = old.value - at.value < _FAST_FALL * xp.abs(at.value)
        correction = xp.where(accepted & curved & slow, state.correction + update, 0)
        return Dense(at.information + correction), correction

    def init(self, theta: Array) -> State:
        xp = namespace(theta)
        (information, correction), one = self.blank(theta), xp.ones(theta.shape[1:], theta.dtype)
        progress = begin(theta, information)
        return State(progress, xp.zeros_like(theta), correction, _SLIGHT_DAMPING * one, _AFTER_REJECTION * one, one)

    def step(self, objective: Approximable, state: State, data: Arrays) -> State:
        old, limits, xp = state.progress, Limits.of(data), namespace(state.gradient)

        # Evaluate the trial, and keep the better point.
        new = objective.quadratic(old.trial, data)
        fall = old.value - new.value + ROUNDING * limits.enough(new.value)
        accepted = is_finite(new) & (fall > 0)
        kept = Quadratic(old.value, state.gradient, old.information)
        theta, at = choose(accepted, (old.trial, new), (old.theta, kept))

        # Propose the next trial.
        damping, growth = _next_damping(state, fall, accepted)
        curvature, correction = self.curvature(state, at, accepted)
        trial, decrement = propose(theta, at.gradient, curvature, damping, limits.bounds)
        step = trial - theta
        promised = xp.abs(xp.sum(step * (at.gradient + curvature.times(step) / 2), 0))

        # Stop here, or after that trial without evaluating it, or go on.
        enough = limits.enough(at.value)
        trusted = accepted & _is_trusted(curvature, theta - old.theta, step, fall, state.promised, enough)
        arrived = _is_at_optimum(decrement, damping, accepted, enough)
        arrived |= trusted & _is_one_step_away(decrement, state.promised, damping, enough)
        status = verdict(at.value, arrived, damping > _HOPELESS_DAMPING, old.iterations + 1, limits)
        trial = xp.where((status == Status.RUNNING) | (arrived & trusted), trial, theta)
        progress = Progress(theta, at.value, at.information, trial, status, old.iterations + 1)
        return State(progress, at.gradient, correction, damping, growth, promised)
