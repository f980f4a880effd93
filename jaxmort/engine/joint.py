"""One objective over several populations or records, whose parameters are linear in shared coefficients."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmort.engine.backend import Arrays
from jaxmort.engine.objective import Cells, Lifetime, Misfit, Objective, Quadratic, Schedule
from jaxmort.numerics import once

_BLOCK_CELLS = 2**14  # few enough for the cache, and enough to be worth a call of their own


def block_size(slots: int, cells: int) -> int:
    """How many of a fit's members, of so many cells each, are taken at a time."""
    most = 2 ** max(_BLOCK_CELLS // cells, 1).bit_length() // 2
    return slots if slots <= most else math.gcd(slots, most)


@dataclass(frozen=True)
class Joint(Objective):
    """The sum of `member` over the leading axis of the arrays named in `varying`.

    Coefficient k belongs to the member's coordinate `owners[k]`, which is the sum of its coefficients times the
    member's entries in `data["design"]`. That runs over blocks, coefficients and the members of a block: with the
    members last, every loop over them is vectorised.
    """

    member: Schedule | Lifetime
    owners: tuple[int, ...]
    varying: tuple[str, ...]

    @property
    def _owned(self) -> np.ndarray:
        return np.equal.outer(np.arange(len(self.member.coordinates.free)), self.owners).astype(float)

    def _blocks(self, function: Callable[[Array, Any], Any], method: Any, theta: Array, data: Arrays, axis: int) -> Any:
        """`function(design, results of method)` for each block, stacked. The results have the members along `axis`."""

        def block(design: Array, rows: Arrays) -> Any:
            each = jax.vmap(lambda t, row: method(t, data | row), (1, 0), axis)
            return function(design, each((self._owned * theta) @ design, rows))

        (count, _, size), rows = data["design"].shape, {name: data[name] for name in self.varying}
        if count == 1:
            return jax.tree.map(lambda x: x[None], block(data["design"][0], rows))
        rows = {name: values.reshape(count, size, *values.shape[1:]) for name, values in rows.items()}
        return lax.map(lambda both: block(*both), (data["design"], rows))

    def _sum(self, function: Callable[[Array, Any], Any], method: Any, theta: Array, data: Arrays) -> Any:
        return jax.tree.map(lambda x: jnp.sum(x, axis=0), self._blocks(function, method, theta, data, -1))

    def _sandwich(self, design: Array, matrices: Array) -> Array:
        """Σ X·M·Xᵀ over the members."""
        matrices, spans = once(matrices), list(pairwise(np.searchsorted(self.owners, range(len(matrices) + 1))))
        if not spans:
            return jnp.zeros((0, 0))
        # The matrix is symmetric, so each coordinate's band stops at its own last column.
        bands = []
        for p, (first, end) in enumerate(spans):
            weighted = jnp.concatenate([design[a:b] * matrices[p, q] for q, (a, b) in enumerate(spans[: p + 1])])
            bands.append(jnp.pad(design[first:end] @ weighted.T, ((0, 0), (0, len(design) - end))))
        lower = jnp.concatenate(bands)
        return jnp.where(np.tri(len(design), dtype=bool), lower, lower.T)

    def value(self, theta: Array, data: Arrays) -> Array:
        return self._sum(lambda design, values: jnp.sum(values), self.member.value, theta, data)

    def quadratic(self, theta: Array, data: Arrays) -> Quadratic:
        def combine(design: Array, each: Quadratic) -> Quadratic:
            gradient = jnp.sum(once(each.gradient) @ design.T * self._owned, axis=0)
            return Quadratic(jnp.sum(each.value), gradient, self._sandwich(design, each.information))

        return self._sum(combine, self.member.quadratic, theta, data)

    def hessian(self, theta: Array, data: Arrays) -> Array:
        return self._sum(self._sandwich, self.member.hessian, theta, data)

    def misfit(self, theta: Array, data: Arrays) -> Misfit:
        return jax.tree.map(jnp.ravel, self._blocks(lambda design, each: each, self.member.misfit, theta, data, 0))

    def cells(self, theta: Array, data: Arrays) -> Cells:
        def combine(design: Array, each: Cells) -> Cells:
            owners = np.array(self.owners, int)
            scores, roots = (design.T[:, None] * part[..., owners] for part in (each.scores, each.roots))
            return each._replace(scores=scores, roots=roots)

        cells = self._blocks(combine, self.member.cells, theta, data, 0)
        return Cells(*(part.reshape(cells.unit.size, *part.shape[3:]) for part in cells))

    def fitted(self, theta: Array, data: Arrays) -> Any:
        """Each member's `Schedule.fitted`."""
        member = self.member
        assert isinstance(member, Schedule)
        blocks = self._blocks(lambda design, each: each, lambda t, row: member.fitted(list(t), row), theta, data, 0)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), blocks)
