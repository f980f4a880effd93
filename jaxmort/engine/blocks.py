"""Fisher scoring where many schedules have a few coordinates each and are tied only by some that they share.

The information is then block diagonal with a border. Eliminating the blocks makes a step linear in the number of
schedules, where factoring the whole matrix would be cubic.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.algebra import Dense, identity, matvec, solve
from jaxmort.engine.scoring import Scoring
from jaxmort.numerics import namespace


def _product(subscripts: str, left: Array, right: Array) -> Array:
    """`einsum` for one problem, or in NumPy for all along a last axis."""
    if namespace(left) is jnp:
        return jnp.einsum(subscripts, left, right)
    each = (np.einsum(subscripts, left[..., i], right[..., i], optimize=True) for i in range(left.shape[-1]))
    return namespace(left).stack(list(each), axis=-1)


class Blocks(NamedTuple):
    """A symmetric matrix: common by common coordinates, and for each schedule own by common and own by own."""

    corner: Array
    border: Array
    own: Array

    def split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: len(self.corner)], vector[len(self.corner) :].reshape(*self.own.shape[:2], *vector.shape[1:])

    def joined(self, common: Array, own: Array) -> Array:
        return namespace(common).concatenate([common, own.reshape(-1, *common.shape[1:])])

    def diagonal(self) -> Array:
        return self.joined(Dense(self.corner).diagonal(), (self.own * identity(self.own[0])).sum(axis=2))

    def times(self, vector: Array) -> Array:
        common, own = self.split(vector)
        top = matvec(self.corner, common) + (self.border * own[:, :, None]).sum(axis=(0, 1))
        return self.joined(top, (self.border * common).sum(axis=2) + (self.own * own[:, None]).sum(axis=2))

    def solve(self, right: Array, ridge: Array, held: Array) -> Array:
        xp = namespace(right)
        (free, own_free), (top, rest) = self.split(~held), self.split(xp.where(held, 0, right))
        extra, own_extra = self.split(xp.where(held, 1, ridge))
        border = self.border * own_free[:, :, None] * free
        own = self.own * own_free[:, :, None] * own_free[:, None] + own_extra[:, :, None] * identity(self.own[0])
        sides = xp.concatenate([border, rest[:, :, None]], axis=2)
        solved = xp.moveaxis(solve(xp.moveaxis(own, 0, 2), xp.moveaxis(sides, 0, 2)), 2, 0)
        carried = _product("cia,cib->ab", border, solved)
        corner = self.corner * free[:, None] * free + extra * identity(self.corner) - carried[:, :-1]
        common = solve(corner, (top - carried[:, -1])[:, None])[:, 0]
        return self.joined(common, solved[:, :, -1] - (solved[:, :, :-1] * common).sum(axis=2))


@dataclass(frozen=True)
class BlockScoring(Scoring):
    """Scoring for an objective that gives its information as `Blocks` with a border of this shape."""

    shape: tuple[int, int, int]

    def blank(self, theta: Array) -> tuple[Blocks, Array]:
        (count, own, common), each, zeros = self.shape, theta.shape[1:], namespace(theta).zeros
        shapes = (common, common), self.shape, (count, own, own)
        return Blocks(*(zeros(shape + each) for shape in shapes)), zeros(each)

    def curvature(self, state: Any, at: Any, accepted: Array) -> tuple[Blocks, Array]:
        return at.information, state.correction  # a secant update would fill in the zeros
