"""The runner for a job, with a checkpoint that knows which job it belongs to."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmort import __version__
from jaxmort.engine.backend import float64
from jaxmort.engine.checkpoint import Checkpoint, digest
from jaxmort.engine.runner import Runner
from jaxmort.fitting.problem import Problem


def _code(problem: Problem, optimizer: Any) -> list[Any]:
    """The law and the optimizer as the programs that they trace to, since a name does not tell an edited one apart."""
    law, x = problem.law, np.zeros(2)

    def update(z: Any) -> Any:
        import optax

        wrapped = optax.with_extra_args_support(optimizer)
        return wrapped.update(z, wrapped.init(z), z, value=z[0], grad=z, value_fn=lambda z: z @ z)

    with float64():
        curves = jax.jit(lambda p, x: (law._hazard(p, x), law._cumulative(p, x)))
        programs = [curves.lower(dict.fromkeys(law.parameters, np.float64(1)), x)]
        programs += [jax.jit(update).lower(x)] if optimizer is not None else []
    return [law.parameters, law.search, *(program.as_text() for program in programs)]


def in_stored_frame(problem: Problem, checkpoint: Checkpoint | None) -> Problem:
    """The problem in the coordinates of a checkpoint's chunks, whose signs another LAPACK might choose otherwise."""
    if checkpoint is None or not problem.terms.names:
        return problem
    stored = checkpoint.get("frame")
    if stored is None:
        checkpoint.put("frame", {"transform": problem.design.transform})
    elif not np.array_equal(stored["transform"], problem.design.transform):
        return replace(problem, design=problem.design.in_frame(stored["transform"]))
    return problem


def runner_for(
    problem: Problem,
    job: str,
    executor: Any,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
    settings: tuple[Any, ...] = (),
    optimizer: Any = None,
) -> Runner:
    """A fit and its bootstrap can share a checkpoint folder, since each `job` has its own folder inside."""
    if checkpoint is None:
        return Runner(executor, None, progress)
    # The kind of device sets the size of the chunks.
    parts = [__version__, jax.default_backend(), *problem.fingerprint(), *_code(problem, optimizer), *settings]
    return Runner(executor, Checkpoint(Path(checkpoint).expanduser() / job, digest(parts)), progress)
