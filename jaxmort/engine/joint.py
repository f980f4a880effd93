"""One objective over several populations or records, whose parameters are linear in shared coefficients."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmort.engine.batches import Arrays, power_of_two
from jaxmort.engine.objective import ByCell, Misfit, Objective, Quadratic, Schedule
from jaxmort.numerics import once
from jaxmort.programs.plain import Axes, Axis

_BLOCK_CELLS = 2**14  # few enough for the cache, and enough to be worth a call of their own
_BLOCK_NUMBERS = 2**21  # in an intermediate value of the Hessian


@dataclass(frozen=True)
class Joint(Objective):
    """A sum over members, which run along the leading axis of the arrays named in `varying`.

    Coefficient k belongs to the members' coordinate `parameter_of[k]`. A coordinate in `modelled` is the sum of its
    coefficients times the member's entries in `data["design"]`; any other has one coefficient, with entries of 1. The
    design runs over blocks, coefficients and the members of a block: with the members last, their loops vectorise.
    """

    parameter_of: tuple[int, ...]
    modelled: tuple[int, ...]
    varying: tuple[str, ...]

    @abstractmethod
    def of_member(self, theta: Sequence[Array], data: Arrays) -> Array:
        """One member's part of the value."""

    @property
    def numbers_per_cell(self) -> int:
        """How many values the law computes on the way to one cell or record."""
        return 1

    @property
    def _dimensions(self) -> int:
        return len(set(self.parameter_of))

    @property
    def _belongs(self) -> np.ndarray:
        return np.equal.outer(range(self._dimensions), self.parameter_of).astype(float)

    def _span(self, coordinate: int) -> slice:
        first = self.parameter_of.index(coordinate)
        return slice(first, first + self.parameter_of.count(coordinate))

    def axes(self, shapes: Mapping[str, tuple[int, ...]]) -> Axes:
        members = Axis("members", times=shapes["design"][0])
        return {"design": (None, None, Axis("members"))} | dict.fromkeys(self.varying, (members,))

    def block_size(self, members: int, cells: int) -> int:
        """How many of a fit's members, of so many cells each, are taken at a time."""
        numbers = self.numbers_per_cell * math.comb(self._dimensions + 1, 2)
        most = power_of_two(min(_BLOCK_CELLS, _BLOCK_NUMBERS // max(numbers, 1)) // cells)
        # The fewest blocks of one size. Members are padded so that it is `most` or near it.
        return members // next(count for count in range(-(-members // most), members + 1) if members % count == 0)

    def _blocks(self, function: Callable[[Array, Arrays], Any], theta: Array, data: Arrays) -> Any:
        """`function(theta, block)` for each block, stacked. A block is `data` with the members of that block alone."""
        count, _, size = data["design"].shape
        if count == 1:
            return jax.tree.map(lambda x: x[None], function(theta, data | {"design": data["design"][0]}))
        rows = {name: data[name].reshape(count, size, *data[name].shape[1:]) for name in self.varying}
        return lax.map(lambda own: function(theta, data | own), rows | {"design": data["design"]})

    def _summed(self, function: Callable[[Array, Arrays], Any], theta: Array, data: Arrays) -> Any:
        return jax.tree.map(lambda x: jnp.sum(x, axis=0), self._blocks(function, theta, data))

    def _joined(self, function: Callable[[Array, Arrays], Any], theta: Array, data: Arrays) -> Any:
        return jax.tree.map(_merged, self._blocks(function, theta, data))

    def _each(self, function: Callable[..., Any], theta: Array, block: Arrays, shift: Any = None, axis: int = 0) -> Any:
        """`function(coordinates, data)` for each member of a block, along `axis`.

        Derivatives by `shift`, which is added to the coordinates, are each member's by its own. A coordinate that all
        members share stays one number, so what follows from it alone is computed once.
        """
        own = [
            (theta * mask) @ block["design"] if p in self.modelled else theta[self._span(p).start]
            for p, mask in enumerate(self._belongs)
        ]
        if "offset" in block:  # the modes of random effects
            own = [value + block["offset"][:, p] for p, value in enumerate(own)]
        own = own if shift is None else [value + step for value, step in zip(own, shift)]
        axes = [0 if value.ndim else None for value in own]
        rows = {name: block[name] for name in self.varying}
        return jax.vmap(lambda t, row: function(t, block | row), (axes, 0), axis)(own, rows)

    def _gradient(self, design: Array, slopes: Array) -> Array:
        """Σ X·g, from `slopes` by coordinate and member."""
        return jnp.sum(once(slopes) @ design.T * self._belongs, axis=0)

    def _sandwich(self, design: Array, entries: Array, place: np.ndarray) -> Array:
        """Σ X·M·Xᵀ, where the members' M[p, q] are `entries[place[p, q]]`."""
        entries, parameter_of, k = once(entries), np.array(self.parameter_of, int), np.arange(len(self.parameter_of))
        # One product serves every pair of coefficients of which one has entries of 1.
        parts = [entries @ design.T]
        index = place[parameter_of[:, None], parameter_of] * len(k) + np.where(
            np.isin(parameter_of, self.modelled), k, k[:, None]
        )
        for i, p in enumerate(self.modelled):  # the matrix is symmetric, so each band starts at the diagonal
            rows, later, before = self._span(p), self.modelled[i:], sum(part.size for part in parts)
            weighted = jnp.concatenate([design[self._span(q)] * entries[place[p, q]] for q in later])
            parts.append(design[rows] @ weighted.T)
            index[rows, np.isin(parameter_of, later)] = before + np.arange(parts[-1].size).reshape(parts[-1].shape)
        index = np.where(k[:, None] <= k, index, index.T)
        return jnp.concatenate([part.ravel() for part in parts])[index]

    def _by_coefficient(self, design: Array, cells: ByCell) -> ByCell:
        """The `ByCell` of a block, from those by member and cell with derivatives by the member's coordinates."""
        parameter_of = np.array(self.parameter_of, int)
        scores, roots = (design.T[:, None] * part[..., parameter_of] for part in (cells.scores, cells.roots))
        return jax.tree.map(_merged, cells._replace(scores=scores, roots=roots))

    def value(self, theta: Array, data: Arrays) -> Array:
        return self._summed(lambda *at: jnp.sum(self._each(self.of_member, *at)), theta, data)

    def hessian(self, theta: Array, data: Arrays) -> Array:
        size = self._dimensions
        (first, second), place, unit = np.triu_indices(size), np.zeros((size, size), int), np.eye(size)
        place[first, second] = place[second, first] = range(len(first))

        def of_block(theta: Array, block: Arrays) -> Array:
            def along(function: Callable[[Array], Array], direction: Array, shift: Array) -> Array:
                return jax.jvp(function, (shift,), (direction,))[1]

            values = partial(self._each, self.of_member, theta, block)
            entries = jax.vmap(lambda u, v: along(partial(along, values, u), v, jnp.zeros(size)))
            return self._sandwich(block["design"], entries(unit[first], unit[second]), place)

        return self._summed(of_block, theta, data)


def _merged(values: Array) -> Array:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


@dataclass(frozen=True)
class JointSchedules(Joint):
    """A `Joint` whose members are schedules."""

    member: Schedule

    def axes(self, shapes: Mapping[str, tuple[int, ...]]) -> Axes:
        outer, inner = super().axes(shapes), self.member.axes(shapes)
        return {name: outer.get(name, ()) + inner.get(name, ()) for name in [*outer, *inner]}

    def of_member(self, theta: Sequence[Array], data: Arrays) -> Array:
        return self.member.value(theta, data)

    def quadratic(self, theta: Array, data: Arrays) -> Quadratic:
        size = self._dimensions

        def of_block(theta: Array, block: Arrays) -> Quadratic:
            each = self._each(lambda t, row: self.member.quadratic(jnp.array(t, float), row), theta, block, axis=-1)
            place = np.arange(size**2).reshape(size, size)
            information = self._sandwich(block["design"], _merged(each.information), place)
            return Quadratic(jnp.sum(each.value), self._gradient(block["design"], each.gradient), information)

        return self._summed(of_block, theta, data)

    def misfit(self, theta: Array, data: Arrays) -> Misfit:
        return jax.tree.map(jnp.ravel, self._blocks(partial(self._each, self.member.misfit), theta, data))

    def by_cell(self, theta: Array, data: Arrays) -> ByCell:
        def of_block(theta: Array, block: Arrays) -> ByCell:
            each = self._each(lambda t, row: self.member.by_cell(jnp.array(t, float), row), theta, block)
            return self._by_coefficient(block["design"], each)

        return self._joined(of_block, theta, data)

    def fitted(self, theta: Array, data: Arrays) -> Any:
        """Each member's `Schedule.fitted`."""
        return self._joined(partial(self._each, self.member.fitted), theta, data)
