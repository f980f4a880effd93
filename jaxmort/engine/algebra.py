"""Linear algebra on small matrices, written so that it vectorises across lanes. LAPACK would take them one by one.

Traced code is written for one problem. NumPy's arrays have a further, last axis, which runs over the problems.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxmort.numerics import namespace, once
from jaxmort.programs.tracing import is_plain, on_cpu

_LARGEST_UNROLLED = 4
_LARGEST_ELIMINATED = 20
_LARGEST_SUMMED = 9


def solve(matrix: Array, right: Any) -> Array:
    """matrix⁻¹ · right for a matrix of right sides, or NaN unless `matrix` is positive definite."""
    size = len(matrix)
    if namespace(matrix) is np:
        return _solve_on_host(np.concatenate([matrix, right], axis=1))
    if size > _LARGEST_ELIMINATED and matrix.ndim == 2:
        return cho_solve(cho_factor(matrix), right)

    def clear(k: Any, table: Array) -> Array:
        """One step of Gauss-Jordan elimination."""
        row, column = lax.dynamic_index_in_dim(table, k, 0), lax.dynamic_index_in_dim(table, k, 1)
        pivot = lax.dynamic_index_in_dim(row, k, 1)
        row = row / jnp.where(pivot > 0, pivot, np.nan)
        return once(jnp.where((np.arange(size) == k).reshape(-1, *[1] * (table.ndim - 1)), row, table - column * row))

    table = once(jnp.concatenate([matrix, right], axis=1))
    if size > _LARGEST_UNROLLED:  # unrolled steps run a little faster, but take longer to compile
        return lax.fori_loop(0, size, clear, table)[:, size:]
    return reduce(lambda table, k: clear(k, table), range(size), table)[:, size:]


def _solve_on_host(table: np.ndarray) -> Any:
    """Gaussian elimination in place, of a matrix with its right sides beside it."""
    size = len(table)
    for k in range(size):
        table[k, k + 1 :] /= np.where(table[k, k] > 0, table[k, k], np.nan)
        table[k + 1 :, k + 1 :] -= table[k + 1 :, k, None] * table[k, k + 1 :]
    for k in reversed(range(1, size)):
        table[:k, size:] -= table[:k, k, None] * table[k, size:]
    return table[:, size:]


def matvec(matrix: Any, vector: Any) -> Any:
    return (matrix * vector).sum(axis=1)


def identity(like: Any) -> np.ndarray:
    """The unit matrix, to broadcast against a matrix."""
    return np.eye(len(like)).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


class Matrix(Protocol):
    """What a step needs of a symmetric matrix."""

    def diagonal(self) -> Array: ...

    def times(self, vector: Array) -> Array: ...

    def solve(self, right: Array, ridge: Array, held: Array) -> Array:
        """The solution with `ridge` added to the diagonal, among the coordinates that are not held; 0 for the rest."""


class Dense(NamedTuple):
    """A `Matrix` without structure."""

    entries: Array

    def diagonal(self) -> Array:
        return (self.entries * identity(self.entries)).sum(axis=1)

    def times(self, vector: Array) -> Array:
        return matvec(self.entries, vector)

    def solve(self, right: Array, ridge: Array, held: Array) -> Array:
        unit, xp = identity(self.entries), namespace(right)
        system = xp.where(held[:, None] | held, unit, self.entries + unit * ridge)
        return solve(system, xp.where(held, 0, right)[:, None])[:, 0]


def jacobian(function: Callable[[list[Array]], Any], theta: Array) -> tuple[Any, Any]:
    """The value of a function of a list of scalars, and its derivatives by each along a new first axis."""
    along = jax.vmap(lambda tangent: jax.jvp(lambda t: function(list(t)), (theta,), (tangent,)), out_axes=(None, 0))
    return along(jnp.eye(len(theta), dtype=theta.dtype))


def normal_equations(slopes: Array, score: Array, weight: Array) -> tuple[Array, Array]:
    """Jᵀ·score and Jᵀ·diag(weight)·J, for `slopes` = Jᵀ."""
    size, cells = slopes.shape
    root = once(jnp.sqrt(weight + 1e-300))
    rows, scaled = once(slopes * root), once(score / root)
    if is_plain() or not (on_cpu() and 0 < size <= _LARGEST_SUMMED and cells % 8 == 0 and cells <= 128):
        return rows @ scaled, rows @ rows.T

    def summed(left: Array, right: Array) -> Array:
        """Eight running sums fill the vector registers. XLA's product of such small matrices is a library call."""
        left, right = (part.reshape(*part.shape[:-1], cells // 8, 8) for part in (left, right))
        sums = once(reduce(jnp.add, (left[..., i, :] * right[..., i, :] for i in range(cells // 8))))
        return once(reduce(jnp.add, (sums[..., i] for i in range(8))))

    return summed(rows, scaled), summed(rows[:, None], rows[None])
