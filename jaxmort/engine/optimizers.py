"""Any optax optimizer as a method for the solver loop."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmort.engine.algebra import Dense
from jaxmort.engine.batches import Arrays
from jaxmort.engine.objective import Objective, Quadratic
from jaxmort.engine.scoring import Progress, begin, choose, is_finite, propose, verdict
from jaxmort.engine.stopping import Bounds, Limits
from jaxmort.programs.snapshot import fingerprint


class _Frame(NamedTuple):
    """The optimizer moves z; the unbounded point is `centre + axes·z`, and its objective is divided by `scale`."""

    centre: Array
    axes: Array
    offset: Array
    scale: Array


class _State(NamedTuple):
    progress: Progress
    frame: _Frame
    z: Array
    inner: Any


def _fold(u: Array, bounds: Bounds) -> Array:
    """Reflect at the bounds, so that the optimizer needs to know nothing of them."""
    lower, upper = bounds.lower, bounds.upper
    return jnp.clip(jnp.where(u < lower, 2 * lower - u, jnp.where(u > upper, 2 * upper - u, u)), lower, upper)


def _frame(theta: Array, at: Quadratic, limits: Limits) -> _Frame:
    """Axes along which the objective is about round and the optimum about one unit away, whatever the data."""
    trial, decrement = propose(theta, at.gradient, Dense(at.information), 1e-9, limits.bounds)
    stays = (trial <= limits.bounds.lower) | (trial >= limits.bounds.upper)
    diagonal = 1e-9 * jnp.diag(at.information) + jnp.abs(at.gradient) / limits.bounds.reach + 1e-300
    matrix = jnp.where(stays[:, None] | stays, np.eye(len(theta)), at.information + jnp.diag(diagonal))
    axes = solve_triangular(jnp.linalg.cholesky(matrix).T, jnp.diag(jnp.where(stays, 0.0, 1.0)))
    scale = jnp.maximum(decrement, limits.enough(at.value))
    return _Frame(jnp.where(stays, trial, theta), axes * jnp.sqrt(scale), at.value, scale)


@dataclass(frozen=True)
class Optax:
    """Steps by an optax optimizer, judged by the same test of convergence as the built-in method.

    Mortality parameters differ by orders of magnitude and are almost collinear, which no learning rate survives. So
    the optimizer works in a frame whitened by the information, with coordinates that press on a bound held there.
    It starts afresh from the best point in a new frame every `period` steps, or when it has used up its frame.
    """

    optimizer: Any = field(compare=False)
    fingerprint: str
    period: int = 200

    @classmethod
    def of(cls, optimizer: Any) -> "Optax":
        """The method, identified by what the optimizer computes: a copy that reaches a worker is another object."""

        def update(z: Array) -> Any:
            wrapped = optax.with_extra_args_support(optimizer)
            return wrapped.update(z, wrapped.init(z), z, value=z[0], grad=z, value_fn=lambda z: z @ z)

        return cls(optimizer, fingerprint(update, np.zeros(2)))

    def init(self, theta: Array) -> _State:
        frame = _Frame(theta, jnp.zeros((len(theta), len(theta))), jnp.zeros(()), jnp.ones(()))
        return _State(begin(theta, frame.axes), frame, jnp.zeros_like(theta), self._fresh(theta))

    def _fresh(self, theta: Array) -> Any:
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), self.optimizer.init(jnp.zeros_like(theta)))

    def step(self, objective: Objective, state: _State, data: Arrays) -> _State:
        old, frame, limits = state.progress, state.frame, Limits.of(data)

        def point(z: Array) -> Array:
            return _fold(frame.centre + frame.axes @ z, limits.bounds)

        @jax.custom_jvp
        def scaled(z: Array) -> Array:
            value = (objective.value(point(z), data) - frame.offset) / frame.scale
            return jnp.where(jnp.isfinite(value), value, 1e6)

        @scaled.defjvp
        def scaled_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            # Line searches ask for reverse mode, which cells that are masked out could poison.
            gradient = jax.jacfwd(lambda z: objective.value(point(z), data))(*primals) / frame.scale
            return scaled(*primals), jnp.nan_to_num(gradient, posinf=0, neginf=0) @ tangents[0]

        value, gradient = jax.value_and_grad(scaled)(state.z)
        updates, inner = optax.with_extra_args_support(self.optimizer).update(
            gradient, state.inner, state.z, value=value, grad=gradient, value_fn=scaled
        )
        z = optax.apply_updates(state.z, updates)

        first, renew = old.iterations == 0, old.iterations % self.period == 0
        theta = jnp.where(renew, old.theta, point(z))
        at = objective.quadratic(theta, data)
        _, decrement = propose(theta, at.gradient, Dense(at.information), 1e-9, limits.bounds)
        enough = limits.enough(at.value)
        arrived = is_finite(at) & (decrement < enough) & (at.value < old.value + enough)
        better = arrived | (is_finite(at) & (at.value < old.value))
        best = choose(better, (theta, at.value, at.information), old[:3])

        in_frame = jnp.sum(gradient**2) * frame.scale
        spent = ~first & (at.value <= old.value) & ((in_frame < 1e-2 * decrement) | (decrement < 1e-4 * frame.scale))
        anew = _frame(theta, at, limits), jnp.zeros_like(z), self._fresh(theta)
        status = verdict(best[1], arrived, jnp.asarray(False), old.iterations + 1, limits)
        progress = Progress(best[0], best[1], best[2], best[0], status, old.iterations + 1)
        return _State(progress, *choose(renew | spent, anew, (frame, z, inner)))
