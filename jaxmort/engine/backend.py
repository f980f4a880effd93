"""Compiling and calling kernels: float64, fixed shapes, and NumPy on the way out."""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Arrays = dict[str, Any]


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


@contextmanager
def float64() -> Iterator[None]:
    """JAX's settings as the kernels need them, for this thread and this block only."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


_CPU_OPTIONS: dict[str, Any] = {
    # Each core has a thread with problems of its own, so one operation should not also be spread over them. The
    # barriers of `numerics.once` must outlive the fusion of loops, and short sums need no tree.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # Higher levels compile for a quarter longer, and run no faster.
    "xla_backend_optimization_level": 1,
}


@cache
def _compiler_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows. They change the speed, and not the meaning."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if not on_cpu():
        return {}
    return _CPU_OPTIONS if known(_CPU_OPTIONS) else {k: v for k, v in _CPU_OPTIONS.items() if known({k: v})}


def power_of_two(limit: int) -> int:
    """The largest that does not exceed `limit`, and at least 1."""
    return 2 ** (max(limit, 1).bit_length() - 1)


def shape_for(rows: Arrays, weight: int = 1) -> tuple[int, int]:
    """How many problems of this size one call holds, and how many of them are worked on at once.

    A CPU is fastest while the lanes stay in its cache; an accelerator needs thousands to be busy. `weight` is the
    work on a row relative to its size.
    """
    numbers = max(sum(int(np.prod(values.shape[1:])) for values in rows.values()), 1)
    most, budget, lanes = (1024, 2**19, 32) if on_cpu() else (32768, 2**24, 4096)
    capacity = min(most, power_of_two(budget // numbers))
    return capacity, max(1, min(lanes, capacity // 16) // power_of_two(weight))


class _Kernel:
    """A jitted function that only one thread compiles for a given shape, while the others wait."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.jitted = jax.jit(function, compiler_options=_compiler_options())
        self.ready: set[Hashable] = set()
        self.lock = Lock()

    def __call__(self, *args: Any) -> Any:
        shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(args))
        with float64():
            if shapes not in self.ready:
                with self.lock:
                    if shapes not in self.ready:
                        self.jitted.lower(*args).compile()
                        self.ready.add(shapes)
            return jax.tree.map(np.asarray, self.jitted(*args))


@lru_cache(maxsize=256)
def kernel(function: Callable[..., Any], *static: Hashable) -> _Kernel:
    """`function` compiled with its leading arguments fixed."""
    return _Kernel(partial(function, *static))


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Zeros that start on a 64-byte boundary, which XLA on a CPU reads in place instead of copying them."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def _padded(values: np.ndarray, capacity: int) -> np.ndarray:
    if len(values) == capacity:
        return values
    padded = aligned_zeros((capacity, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded


def in_chunks(compiled: _Kernel, capacity: int, batch: Batch) -> Any:
    """Call `compiled(rows, shared, count)` on padded chunks of one shape, so that any number of rows reuses it."""
    results = []
    for first in range(0, max(batch.size, 1), capacity):
        rows = {name: _padded(values[first : first + capacity], capacity) for name, values in batch.rows.items()}
        results.append(compiled(rows, batch.shared, np.int32(min(capacity, batch.size - first))))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: batch.size], *results)


def blockwise(function: Callable[..., Any], owner: Any, lanes: int, rows: Arrays, shared: Arrays, count: Any) -> Any:
    """`function(owner, row)` for the first `count` rows, vmapped over one block of lanes after another."""
    capacity = len(next(iter(rows.values())))

    @jax.jit
    def block(first: jax.Array) -> Any:
        part = {name: lax.dynamic_slice_in_dim(values, first, lanes) for name, values in rows.items()}
        return jax.vmap(lambda row: function(owner, shared | row))(part)

    def store(i: jax.Array, out: Any) -> Any:
        write = partial(lax.dynamic_update_slice_in_dim, start_index=i * lanes, axis=0)
        return jax.tree.map(write, out, block(i * lanes))

    shapes = block.eval_shape(jnp.int32(0))
    empty = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), (count + lanes - 1) // lanes, store, empty)


def apply(function: Callable[..., Any], owner: Hashable, batch: Batch, weight: int = 1) -> Any:
    """`function(owner, row)` for every row of a batch, as NumPy arrays with a row each."""
    capacity, lanes = shape_for(batch.rows, weight)
    return in_chunks(kernel(blockwise, function, owner, lanes), capacity, batch)
