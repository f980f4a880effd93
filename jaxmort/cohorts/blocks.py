"""Fisher scoring where many schedules have a few coordinates each and are tied only by some that they share.

The information is then block diagonal with a border. Eliminating the blocks makes a step linear in the number of
schedules, where factoring the whole matrix would be cubic.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.algebra import solve
from jaxmort.engine.scoring import Scoring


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
        (free, own_free), (top, rest) = self.split(~held), self.split(jnp.where(held, 0, right))
        extra, own_extra = self.split(jnp.where(held, 1, ridge))
        border = self.border * own_free[..., None] * free
        own = self.own * own_free[..., None] * own_free[:, None] + own_extra[..., None] * np.eye(rest.shape[1])
        solved = jax.vmap(solve)(own, jnp.concatenate([border, rest[..., None]], axis=-1))
        carried = jnp.einsum("cia,cib->ab", border, solved)
        corner = self.corner * free[:, None] * free + jnp.diag(extra) - carried[:, :-1]
        common = solve(corner, (top - carried[:, -1])[:, None])[:, 0]
        return jnp.append(common, solved[..., -1] - solved[..., :-1] @ common)


@dataclass(frozen=True)
class BlockScoring(Scoring):
    """Scoring for an objective that gives its information as `Blocks` with a border of this shape."""

    shape: tuple[int, int, int]

    def blank(self, theta: Array) -> tuple[Blocks, Array]:
        count, own, common = self.shape
        return Blocks(jnp.zeros((common, common)), jnp.zeros(self.shape), jnp.zeros((count, own, own))), jnp.zeros(())

    def curvature(self, state: Any, at: Any, accepted: Array) -> tuple[Blocks, Array]:
        return at.information, state.correction  # a secant update would fill in the zeros
