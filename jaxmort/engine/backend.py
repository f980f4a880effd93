"""Compiling and calling kernels: float64, fixed shapes, and NumPy on the way out."""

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


_LOOP_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


@cache
def has_loop_emitters() -> bool:
    """Whether XLA still offers its older CPU code generator, which vectorises many sums in one loop."""
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(_LOOP_EMITTERS)
    except jax.errors.JaxRuntimeError:
        return False
    return on_cpu()


def shape_for(rows: Arrays, weight: int = 1) -> tuple[int, int]:
    """How many problems of this size one call holds, and how many of them are worked on at once.

    A CPU is fastest while the lanes stay in its cache; an accelerator needs thousands to be busy. `weight` is the
    work on a row relative to its size.
    """
    numbers = max(sum(int(np.prod(values.shape[1:])) for values in rows.values()), 1)
    most, budget, lanes = (1024, 2**19, 32) if on_cpu() else (32768, 2**24, 4096)
    capacity = min(most, 2 ** max(budget // numbers, 1).bit_length() // 2)
    return capacity, max(1, min(lanes, capacity // 16) // 2 ** (weight.bit_length() - 1))


class _Kernel:
    """A jitted function that only one thread compiles for a given shape, while the others wait."""

    def __init__(self, function: Callable[..., Any]) -> None:
        options = (_ONE_THREAD | (_LOOP_EMITTERS if has_loop_emitters() else {})) if on_cpu() else None
        self.jitted = jax.jit(function, compiler_options=options)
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


def _padded(values: np.ndarray, capacity: int) -> np.ndarray:
    if len(values) == capacity:
        return values
    padded = np.zeros((capacity, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded


def in_chunks(compiled: _Kernel, capacity: int, batch: Batch) -> Any:
    """Call `compiled(rows, shared, count)` on padded chunks of one shape, so that any number of rows reuses it."""
    results = []
    for first in range(0, max(batch.size, 1), capacity):
        count = min(capacity, batch.size - first)
        rows = {name: _padded(values[first : first + count], capacity) for name, values in batch.rows.items()}
        result = compiled(rows, batch.shared, np.int32(count))
        results.append(jax.tree.map(lambda values, count=count: values[:count], result))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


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
