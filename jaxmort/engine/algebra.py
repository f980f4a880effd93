"""Linear algebra on small matrices, written so that it vectorises across lanes. LAPACK would take them one by one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxmort.engine.backend import has_loop_emitters

_LARGEST_ELIMINATED = 20
_LARGEST_UNROLLED = 12


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ · right for a matrix of right sides, or NaN unless `matrix` is positive definite."""
    size = len(matrix)
    if size > _LARGEST_ELIMINATED:
        return cho_solve(cho_factor(matrix), right)
    table = jnp.concatenate([matrix, right], axis=1)
    for k in range(size):  # Gauss-Jordan, dropping each column as it is cleared
        pivot = table[k, 0]
        row = table[k, 1:] / jnp.where(pivot > 0, pivot, np.nan)
        table = jnp.where((np.arange(size) == k)[:, None], row, table[:, 1:] - table[:, :1] * row)
    return table


def matvec(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, axis=-1)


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
        return jnp.sum(self.entries * np.eye(len(self.entries)), axis=1)

    def times(self, vector: Array) -> Array:
        return matvec(self.entries, vector)

    def solve(self, right: Array, ridge: Array, held: Array) -> Array:
        unit = np.eye(len(right))
        system = jnp.where(held[:, None] | held, unit, self.entries + unit * ridge)
        return solve(system, jnp.where(held, 0, right)[:, None])[:, 0]


def jacobian(function: Callable[[list[Array]], Any], theta: Array) -> tuple[Any, list[Any]]:
    """The value of a function of a list of scalars, and its derivative by each."""
    scalars = list(theta)
    if not 0 < len(scalars) <= _LARGEST_UNROLLED:
        value, linear = jax.linearize(lambda vector: function(list(vector)), theta)
        stacked = jax.vmap(linear)(jnp.eye(len(scalars), dtype=theta.dtype))
        return value, [jax.tree.map(lambda column, k=k: column[k], stacked) for k in range(len(scalars))]
    # One pass per parameter lets JAX skip every term that the parameter does not touch; XLA merges the repeated values.
    traced = jax.jit(function)
    passes = [
        jax.jvp(lambda t, k=k: traced([*scalars[:k], t, *scalars[k + 1 :]]), (scalar,), (jnp.ones_like(scalar),))
        for k, scalar in enumerate(scalars)
    ]
    return passes[0][0], [derivative for _, derivative in passes]


def normal_equations(unit: Array, score: Array, weight: Array, columns: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Σ unit, Jᵀ·score and Jᵀ·diag(weight)·J, for the Jacobian J with these columns."""
    size = len(columns)
    if not (0 < size <= _LARGEST_UNROLLED and has_loop_emitters()):
        matrix = jnp.stack(columns) if size else jnp.zeros((0, len(unit)))
        return jnp.sum(unit), matrix @ score, (matrix * weight) @ matrix.T
    pairs = [(i, j) for i in range(size) for j in range(i + 1)]
    terms = [unit, *(column * score for column in columns), *(columns[i] * weight * columns[j] for i, j in pairs)]
    zeros = [np.zeros((), unit.dtype)] * len(terms)
    total, *sums = lax.reduce(terms, zeros, lambda left, right: [a + b for a, b in zip(left, right)], [0])
    entry = dict(zip(pairs, sums[size:]))
    entries = [entry[max(i, j), min(i, j)] for i in range(size) for j in range(size)]
    return total, jnp.stack(sums[:size]), jnp.stack(entries).reshape(size, size)
