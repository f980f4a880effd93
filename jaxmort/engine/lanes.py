"""The solver's loop over a batch of problems.

Compiled, a few vmapped lanes work through a queue, each taking the next problem as soon as it is free. On the host,
all problems step together, and each leaves when it ends. The steps are the same.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmort.engine.batches import Arrays, Batch, by_row, in_chunks, in_numpy, shape_for, worth_compiling
from jaxmort.engine.large import is_large, large_fits, sample
from jaxmort.engine.objective import Approximable, Objective, Quadratic, quadratic_of
from jaxmort.engine.scoring import Progress, Scoring, choose
from jaxmort.engine.status import Status
from jaxmort.engine.stopping import stopping_rule
from jaxmort.programs import choice
from jaxmort.programs.compiled import compiled
from jaxmort.programs.plain import Plain

USUAL_ITERATIONS = 6  # from a good start


class Method(Protocol):
    """Pure steps on one problem. The state has the field `progress`."""

    def __hash__(self) -> int: ...

    def init(self, theta: Array) -> Any: ...

    def step(self, objective: Objective, state: Any, data: Arrays) -> Any: ...


def _flat(tree: Any) -> Array:
    """All arrays of a tree side by side, with a row per lane."""
    return jnp.concatenate([leaf.reshape(len(leaf), leaf.size // len(leaf)) for leaf in jax.tree.leaves(tree)], axis=1)


def work_queue(method: Method, objective: Objective, lanes: int, rows: Arrays, shared: Arrays, count: Any) -> Progress:
    """Minimise the objective for the first `count` rows, each from its `rows["theta"]`."""
    capacity = len(rows["theta"])

    def load(jobs: Array) -> Arrays:
        return {name: values.at[jobs].get(mode="clip") for name, values in rows.items()}

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        jobs, waiting, held, states, out = carry
        states = jax.vmap(lambda state, row: method.step(objective, state, shared | row))(states, held)
        done = (states.progress.status != Status.RUNNING) & (jobs < count)
        # One scatter for all results: each further one would cost as much as this.
        out = out.at[jnp.where(done, jobs, capacity)].set(_flat(states.progress), mode="drop")
        place = jnp.cumsum(done, dtype=np.int32)
        jobs = jnp.where(done, waiting + place - 1, jobs)
        held = load(jobs)
        states = jax.vmap(lambda fresh, theta, state: choose(fresh, method.init(theta), state))(
            done, held["theta"], states
        )
        return jobs, waiting + place[-1], held, states, out

    jobs = jnp.arange(lanes, dtype=np.int32)
    held = load(jobs)
    states = jax.vmap(method.init)(held["theta"])
    first = jobs, jnp.int32(lanes), held, states, jnp.zeros((capacity, _flat(states.progress).shape[1]))
    out = lax.while_loop(lambda carry: jnp.any(carry[0] < count), turn, first)[-1]
    leaves, structure = jax.tree.flatten(states.progress)
    columns = jnp.split(out, np.cumsum([leaf.size // lanes for leaf in leaves])[:-1], axis=1)
    return jax.tree.unflatten(
        structure, [c.reshape(capacity, *leaf.shape[1:]).astype(leaf.dtype) for c, leaf in zip(columns, leaves)]
    )


class _InNumpy(NamedTuple):
    kernel: Plain

    def quadratic(self, theta: Any, data: Arrays) -> Quadratic:
        return self.kernel(data | {"theta": theta})


def minimise_on_host(method: Scoring, objective: Approximable, batch: Batch) -> Progress:
    """Minimise the objective for every row, each from its `rows["theta"]`."""
    data, running = batch.by_column(), np.arange(batch.size)
    state = method.init(data["theta"])
    ends = jax.tree.map(np.array, state.progress)
    with np.errstate(all="ignore"):
        while len(running):
            state = method.step(objective, state, data)
            going = state.progress.status == Status.RUNNING
            if going.all():
                continue
            for whole, part in zip(jax.tree.leaves(ends), jax.tree.leaves(state.progress)):
                whole[..., running] = part
            rest = state, {name: data[name] for name in batch.rows}, running
            state, rows, running = jax.tree.map(partial(np.compress, going, axis=-1), rest)
            data |= rows
    return by_row(ends)


def needs_compiling(
    method: Method,
    objective: Objective,
    batch: Batch,
    theta: np.ndarray,
    runs: float,
    turns: float,
    alone: bool = False,
) -> bool:
    """Whether to compile for `runs` descents, of so many `turns` each, on problems like the batch's first."""
    if not isinstance(method, Scoring):
        return True  # another method may use all of JAX, and takes hundreds of steps
    like, blocks = sample(objective, batch)
    return worth_compiling(quadratic_of, objective, like.plus(theta=theta[:1]), runs * turns * blocks, turns, alone)


def queue_shape(batch: Batch, size: int) -> tuple[int, int]:
    """The capacity and the lanes of `work_queue` for problems of `size` coordinates."""
    return shape_for(batch.rows | {"theta": np.empty((0, size))}, max(size // 3, 1))


def minimise(
    method: Method, objective: Objective, batch: Batch, theta: np.ndarray, tolerance: float, max_iterations: int
) -> Any:
    """The `Progress` of every row of a batch at its end, as NumPy arrays."""
    posed = Batch(batch.rows | {"theta": theta}, batch.shared | stopping_rule(tolerance, max_iterations))
    compiling = needs_compiling(method, objective, batch, theta, batch.size, USUAL_ITERATIONS)
    if isinstance(method, Scoring) and is_large(objective, batch):
        scales = Batch({name: posed.rows[name] for name in ("theta", "floor", "per_cell")}, posed.shared)
        with choice.compiling(compiling):
            ends = [
                minimise_on_host(method, fit, scales.take([row]))
                for row, fit in enumerate(large_fits(objective, batch))
            ]
        return jax.tree.map(lambda *each: np.concatenate(each), *ends)
    if isinstance(method, Scoring) and not compiling:
        kernel = in_numpy(quadratic_of, objective, batch.plus(theta=theta))
        assert kernel is not None
        return minimise_on_host(method, _InNumpy(kernel), posed)
    capacity, lanes = queue_shape(batch, theta.shape[1])
    return in_chunks(compiled(work_queue, method, objective, lanes), capacity, posed)
