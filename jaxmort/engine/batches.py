"""Running a function of one problem for a batch of them: in NumPy for a small job, and compiled for a large one."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmort.programs import choice
from jaxmort.programs.compiled import Compiled, compiled
from jaxmort.programs.plain import Plain, plain
from jaxmort.programs.tracing import on_cpu

# Arrays by name, as kernels take them. `observations` and `stopping` have the typed views of a fit's.
Arrays = dict[str, Any]
Record = TypeVar("Record", bound=NamedTuple)

_MOST_IN_A_CALL = 2048  # problems, on a CPU


def picked(record: type[Record], data: Arrays) -> Record:
    """The record of those arrays that are named as its fields."""
    make: Any = record
    return make(**{name: data[name] for name in record._fields if name in data})


class Batch(NamedTuple):
    """The arrays of many problems: `rows` have one row each, and `shared` are the same for all."""

    rows: Arrays
    shared: Arrays

    @property
    def size(self) -> int:
        return len(next(iter(self.rows.values())))

    def take(self, which: Any) -> "Batch":
        return Batch({name: values[which] for name, values in self.rows.items()}, self.shared)

    def repeat(self, count: int) -> "Batch":
        """Each row `count` times in a row."""
        rows = {name: aligned_zeros((self.size * count, *v.shape[1:]), v.dtype) for name, v in self.rows.items()}
        for name, values in self.rows.items():
            rows[name].reshape(self.size, count, *values.shape[1:])[:] = values[:, None]
        return Batch(rows, self.shared)

    def plus(self, **rows: Any) -> "Batch":
        return Batch(self.rows | rows, self.shared)

    def by_column(self) -> Arrays:
        """All arrays as NumPy programs take them: with the problems along a last axis, of length 1 if they share it."""
        rows = {name: np.ascontiguousarray(np.moveaxis(values, 0, -1)) for name, values in self.rows.items()}
        return {name: np.asarray(values)[..., None] for name, values in self.shared.items()} | rows


def power_of_two(limit: int) -> int:
    """The largest that does not exceed `limit`, and at least 1."""
    return 2 ** (max(limit, 1).bit_length() - 1)


def shape_for(rows: Arrays, weight: int = 1) -> tuple[int, int]:
    """How many problems of this size one call holds, and how many of them are worked on at once.

    A CPU is fastest while the lanes stay in its cache; an accelerator needs thousands to be busy. `weight` is the
    work on a row relative to its size.
    """
    numbers = max(sum(math.prod(values.shape[1:]) for values in rows.values()), 1)
    most, budget, lanes = (_MOST_IN_A_CALL, 2**19, 32) if on_cpu() else (32768, 2**24, 4096)
    capacity = min(most, power_of_two(budget // numbers))
    return capacity, max(1, min(lanes, capacity // 16) // power_of_two(weight))


def _aligned(allocate: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = allocate(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Zeros that start on a 64-byte boundary, which XLA on a CPU reads in place instead of copying them."""
    return _aligned(np.zeros, shape, dtype)


def rows_to_fill(count: int, width: int) -> np.ndarray:
    """Aligned rows without values. If they are many, zeros follow, so that a kernel's last call reads in place too."""
    rows = _aligned(np.empty, (count + _MOST_IN_A_CALL * (count > _MOST_IN_A_CALL), width), np.float64)
    rows[count:] = 0
    return rows[:count]


def _with_following(values: np.ndarray, capacity: int) -> np.ndarray | None:
    """Rows of an aligned array and the rows after them, without a copy; None if there are too few."""
    raw = values.base
    if not (isinstance(raw, np.ndarray) and raw.dtype == np.uint8 and values.size and values.flags.c_contiguous):
        return None
    start, size = values.ctypes.data - raw.ctypes.data, capacity * values[0].nbytes
    if start + size > raw.size:
        return None
    return raw[start : start + size].view(values.dtype).reshape(capacity, *values.shape[1:])


def _padded(values: np.ndarray, capacity: int) -> np.ndarray:
    """The rows and then others, whose results are not used."""
    if len(values) == capacity:
        return values
    if (longer := _with_following(values, capacity)) is not None:
        return longer
    padded = aligned_zeros((capacity, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded


class Chunks(NamedTuple):
    """A batch in padded pieces of one shape, so that any number of rows reuses a compiled kernel.

    A kernel's results are a list with an entry for each piece. They stay on the device until they are `joined`.
    """

    rows: list[Arrays]
    shared: Arrays
    counts: list[int]

    @classmethod
    def of(cls, batch: Batch, capacity: int) -> "Chunks":
        firsts = range(0, max(batch.size, 1), capacity)
        rows = [
            {name: _padded(v[first : first + capacity], capacity) for name, v in batch.rows.items()} for first in firsts
        ]
        return cls(rows, batch.shared, [min(capacity, batch.size - first) for first in firsts])

    def plus(self, **results: list[Any]) -> "Chunks":
        rows = [held | {name: parts[i] for name, parts in results.items()} for i, held in enumerate(self.rows)]
        return self._replace(rows=rows)

    def launch(self, kernel: Compiled) -> list[Any]:
        """Start `kernel(rows, shared, count)` on every piece, without waiting for it."""
        return kernel.launch([(rows, self.shared, np.int32(count)) for rows, count in zip(self.rows, self.counts)])

    def joined(self, results: list[Any]) -> Any:
        """A kernel's results as NumPy arrays with a row per problem."""

        def join(*parts: Any) -> np.ndarray:
            return np.concatenate([np.asarray(part)[:count] for part, count in zip(parts, self.counts)])

        return jax.tree.map(join, *results)


def in_chunks(kernel: Compiled, capacity: int, batch: Batch) -> Any:
    """`kernel(rows, shared, count)` for a whole batch."""
    chunks = Chunks.of(batch, capacity)
    return chunks.joined(chunks.launch(kernel))


def blockwise(function: Callable[..., Any], model: Any, lanes: int, rows: Arrays, shared: Arrays, count: Any) -> Any:
    """`function(model, row)` for the first `count` rows, vmapped over one block of lanes after another."""
    capacity = len(next(iter(rows.values())))

    @jax.jit
    def block(first: jax.Array) -> Any:
        part = {name: lax.dynamic_slice_in_dim(values, first, lanes) for name, values in rows.items()}
        return jax.vmap(lambda row: function(model, shared | row))(part)

    def store(i: jax.Array, out: Any) -> Any:
        write = partial(lax.dynamic_update_slice_in_dim, start_index=i * lanes, axis=0)
        return jax.tree.map(write, out, block(i * lanes))

    shapes = block.eval_shape(jnp.int32(0))
    empty = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), (count + lanes - 1) // lanes, store, empty)


def in_numpy(function: Callable[..., Any], model: Hashable, batch: Batch) -> Plain | None:
    """`function(model, row)` as a NumPy program for rows like the batch's, or None if only XLA can run it."""
    form = {name: (np.shape(values), np.asarray(values).dtype.str) for name, values in batch.shared.items()}
    form |= {name: (values.shape[1:], values.dtype.str) for name, values in batch.rows.items()}
    return plain(function, model, tuple((name, *form[name]) for name in sorted(form)))


def worth_compiling(
    function: Callable[..., Any], model: Hashable, like: Batch, rows: float, calls: float = 1, alone: bool = False
) -> bool:
    """Whether to compile for a job that runs `function` on so many rows like these. See `choice.pays`."""
    settled = choice.chosen()
    if settled:
        return True
    kernel = in_numpy(function, model, like)
    return choice.pays(kernel, rows, calls, alone) if settled is None else kernel is None


def _unless_compiled(function: Callable[..., Any], model: Hashable, batch: Batch) -> Plain | None:
    return None if worth_compiling(function, model, batch, batch.size) else in_numpy(function, model, batch)


def by_row(results: Any) -> Any:
    """The results of a NumPy program as new arrays with a row per problem."""
    return jax.tree.map(lambda values: np.moveaxis(values, -1, 0).copy(), results)


def apply(function: Callable[..., Any], model: Hashable, batch: Batch, weight: int = 1) -> Any:
    """`function(model, row)` for every row of a batch, as NumPy arrays with a row each."""
    if kernel := _unless_compiled(function, model, batch):
        return by_row(kernel(batch.by_column()))
    capacity, lanes = shape_for(batch.rows, weight)
    return in_chunks(compiled(blockwise, function, model, lanes), capacity, batch)


def evaluate(function: Callable[..., Any], model: Hashable, data: Arrays) -> Any:
    """`function(model, data)` for one problem."""
    batch = Batch({name: np.asarray(values)[None] for name, values in data.items()}, {})
    if kernel := _unless_compiled(function, model, batch):
        return jax.tree.map(lambda values: values[0], by_row(kernel(batch.by_column())))
    return compiled(function, model)(data)
