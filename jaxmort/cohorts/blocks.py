"""Fisher scoring where many schedules have a few coordinates each and are tied only by some that they share.

The information is then block diagonal with a border. Eliminating the blocks makes a step linear in the number of
schedules, where `engine.scoring` would factor the whole matrix. The damping, the bounds and the verdict are the same.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.algebra import solve
from jaxmort.engine.backend import Arrays
from jaxmort.engine.scoring import Progress, begin, choose, tolerance, verdict


class Blocks(NamedTuple):
    """A symmetric matrix: common by common coordinates, and for each schedule own by common and own by own."""

    corner: Array
    border: Array
    own: Array

    def split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: len(self.corner)], vector[len(self.corner) :].reshape(self.own.shape[:2])

    def diagonal(self) -> Array:
        return jnp.append(jnp.diag(self.corner), jnp.einsum("cii->ci", self.own))

    def times(self, vector: Array) -> Array:
        common, own = self.split(vector)
        top = self.corner @ common + jnp.einsum("cia,ci->a", self.border, own)
        return jnp.append(top, self.border @ common + jnp.einsum("cij,cj->ci", self.own, own))

    def solve(self, right: Array, ridge: Array, held: Array) -> Array:
        """The solution with `ridge` added to the diagonal, among the coordinates that are not held; 0 for the rest."""
        (free, own_free), (top, rest) = self.split(~held), self.split(jnp.where(held, 0, right))
        extra, own_extra = self.split(jnp.where(held, 1, ridge))
        border = self.border * own_free[..., None] * free
        own = self.own * own_free[..., None] * own_free[:, None] + own_extra[..., None] * np.eye(rest.shape[1])
        solved = jax.vmap(solve)(own, jnp.concatenate([border, rest[..., None]], axis=-1))
        carried = jnp.einsum("cia,cib->ab", border, solved)
        corner = self.corner * free[:, None] * free + jnp.diag(extra) - carried[:, :-1]
        common = solve(corner, (top - carried[:, -1])[:, None])[:, 0]
        return jnp.append(common, solved[..., -1] - solved[..., :-1] @ common)


class _State(NamedTuple):
    progress: Progress
    gradient: Array
    information: Blocks
    damping: Array
    promised: Array


def _propose(theta: Array, gradient: Array, information: Blocks, damping: Array, data: Arrays) -> tuple[Array, Array]:
    """As `engine.scoring.propose`."""
    lower, upper = data["lower"], data["upper"]
    ridge = damping * information.diagonal() + jnp.abs(gradient) / data["reach"] + 1e-300
    held = ((theta <= lower) & (gradient >= 0)) | ((theta >= upper) & (gradient <= 0))
    step = information.solve(-gradient, ridge, held)
    stopped, bounded = held | (theta + step < lower) | (theta + step > upper), jnp.clip(theta + step, lower, upper)
    again = information.solve(-gradient - information.times(jnp.where(stopped, bounded - theta, 0)), ridge, stopped)
    return jnp.where(stopped, bounded, jnp.clip(theta + again, lower, upper)), -jnp.sum(gradient * step)


@dataclass(frozen=True)
class BlockScoring:
    """A method for `engine.lanes` whose objective gives its information as `Blocks` with a border of this shape."""

    shape: tuple[int, int, int]

    def init(self, theta: Array) -> _State:
        count, own, common = self.shape
        empty = Blocks(jnp.zeros((common, common)), jnp.zeros(self.shape), jnp.zeros((count, own, own)))
        return _State(begin(theta), 0 * theta, empty, jnp.full((), 1e-6, theta.dtype), jnp.ones((), theta.dtype))

    def step(self, objective: Any, state: _State, data: Arrays) -> _State:
        old, new = state.progress, objective.quadratic(state.progress.trial, data)
        fall = old.value - new.value + 0.01 * tolerance(new.value, data)  # rounding must not reject the last steps
        accepted = jnp.isfinite(sum(jnp.sum(part) for part in jax.tree.leaves(new))) & (fall > 0)
        theta, value, gradient, information = choose(
            accepted, (old.trial, *new), (old.theta, old.value, state.gradient, state.information)
        )
        factor = jnp.where(fall > 0.6 * state.promised, 0.1, jnp.where(fall > 0.2 * state.promised, 0.5, 2))
        damping = jnp.where(accepted, jnp.maximum(state.damping * factor, 1e-12), jnp.maximum(state.damping, 1e-8) * 10)
        trial, decrement = _propose(theta, gradient, information, damping, data)
        promised = jnp.abs(jnp.sum((trial - theta) * (gradient + information.times(trial - theta) / 2)))

        # Damping hides distance along narrow valleys, so a small decrement under it counts only once less has failed.
        enough = tolerance(value, data)
        small = (decrement < enough) & ((damping <= 1e-6) | (~accepted & (decrement * damping < 1e3 * enough)))
        status = verdict(value, small, damping > 1e10, old.iterations + 1, data)
        return _State(
            Progress(theta, value, trial, status, old.iterations + 1), gradient, information, damping, promised
        )
