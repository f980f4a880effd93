"""The solver loop: a few vmapped lanes work through a queue of problems, each taking the next as soon as it is free."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmort.engine.backend import Arrays, Batch, in_chunks, kernel, shape_for
from jaxmort.engine.large import by_row, is_large, large_fits
from jaxmort.engine.objective import Objective
from jaxmort.engine.scoring import Progress, Scoring, choose
from jaxmort.engine.status import Status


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


def minimise(
    method: Method, objective: Objective, batch: Batch, theta: np.ndarray, tolerance: float, max_iterations: int
) -> Any:
    """The `Progress` of every row of a batch at its end, as NumPy arrays."""
    limits = {"tolerance": np.float64(tolerance), "max_iterations": np.int32(max_iterations)}
    if isinstance(method, Scoring) and is_large(objective, batch):
        return by_row(fit.minimise(method, start, limits) for fit, start in zip(large_fits(objective, batch), theta))
    batch = Batch(batch.rows | {"theta": theta}, batch.shared | limits)
    capacity, lanes = shape_for(batch.rows, max(theta.shape[1] // 3, 1))
    return in_chunks(kernel(work_queue, method, objective, lanes), capacity, batch)
