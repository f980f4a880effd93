"""One objective over several populations or records, whose parameters are linear in shared coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmort.engine.backend import Arrays
from jaxmort.engine.objective import Cells, Lifetime, Misfit, Objective, Quadratic, Schedule

BLOCK = 2048  # more members than this are taken a block at a time, so that intermediate values stay in the cache


@dataclass(frozen=True)
class Joint(Objective):
    """The sum of `member` over the leading axis of the arrays named in `varying`.

    Coefficient k belongs to the member's coordinate `owners[k]`, which is the sum of its coefficients times the
    member's row of `data["design"]`.
    """

    member: Schedule | Lifetime
    owners: tuple[int, ...]
    varying: tuple[str, ...]

    def _blocks(self, function: Callable[[Array, Any], Any], method: Any, theta: Array, data: Arrays) -> Any:
        """`function(design, results of method)` for each block of members, stacked."""
        owned = np.equal.outer(self.owners, np.arange(len(self.member.coordinates.free))).astype(float)

        def block(rows: Arrays) -> Any:
            thetas = rows["design"] @ (theta[:, None] * owned)
            return function(rows["design"], jax.vmap(lambda t, row: method(t, data | row))(thetas, rows))

        rows = {name: data[name] for name in self.varying}
        size = min(len(rows["design"]), BLOCK)
        rows = {name: values.reshape(len(values) // size, size, *values.shape[1:]) for name, values in rows.items()}
        if len(rows["design"]) > 1:
            return lax.map(block, rows)
        return jax.tree.map(lambda x: x[None], block({name: values[0] for name, values in rows.items()}))

    def _sum(self, function: Callable[[Array, Any], Any], method: Any, theta: Array, data: Arrays) -> Any:
        return jax.tree.map(lambda x: jnp.sum(x, axis=0), self._blocks(function, method, theta, data))

    def _spread(self, values: Array) -> Array:
        """Values by coordinate along the last axis, repeated for each coefficient."""
        return jnp.concatenate([values[..., :0], *(values[..., p : p + 1] for p in self.owners)], axis=-1)

    def _sandwich(self, design: Array, matrices: Array) -> Array:
        """Σ Xᵀ·M·X over the members."""
        owners = np.array(self.owners, int)
        bands = [design[:, owners == p].T @ (design * self._spread(matrices[:, p])) for p in np.unique(owners)]
        return jnp.concatenate([jnp.zeros((0, len(owners))), *bands])

    def value(self, theta: Array, data: Arrays) -> Array:
        return self._sum(lambda design, values: jnp.sum(values), self.member.value, theta, data)

    def quadratic(self, theta: Array, data: Arrays) -> Quadratic:
        def combine(design: Array, each: Quadratic) -> Quadratic:
            gradient = jnp.sum(design * self._spread(each.gradient), axis=0)
            return Quadratic(jnp.sum(each.value), gradient, self._sandwich(design, each.information))

        return self._sum(combine, self.member.quadratic, theta, data)

    def hessian(self, theta: Array, data: Arrays) -> Array:
        return self._sum(self._sandwich, self.member.hessian, theta, data)

    def misfit(self, theta: Array, data: Arrays) -> Misfit:
        return jax.tree.map(jnp.ravel, self._blocks(lambda design, each: each, self.member.misfit, theta, data))

    def cells(self, theta: Array, data: Arrays) -> Cells:
        def combine(design: Array, each: Cells) -> Cells:
            scores, roots = (design[:, None] * self._spread(part) for part in (each.scores, each.roots))
            return each._replace(scores=scores, roots=roots)

        cells = self._blocks(combine, self.member.cells, theta, data)
        return Cells(*(part.reshape(cells.unit.size, *part.shape[3:]) for part in cells))

    def fitted(self, theta: Array, data: Arrays) -> Any:
        """Each member's `Schedule.fitted`."""
        member = self.member
        assert isinstance(member, Schedule)
        blocks = self._blocks(lambda design, each: each, lambda t, row: member.fitted(list(t), row), theta, data)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), blocks)
