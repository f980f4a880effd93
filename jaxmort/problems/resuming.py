"""The runner for a job, with a checkpoint that knows which job it belongs to."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxmort.engine.checkpoint import Checkpoint
from jaxmort.engine.runner import Runner
from jaxmort.laws.freezing import start_fingerprint
from jaxmort.problems.problem import Problem
from jaxmort.problems.search import method_for
from jaxmort.programs import choice
from jaxmort.programs.signatures import Known, describe
from jaxmort.programs.snapshot import digest
from jaxmort.programs.store import SOURCE
from jaxmort.programs.tracing import backend


def _code(problem: Problem, optimizer: Any) -> list[Any]:
    """The law, its start and the optimizer by what they compute, since a name does not tell an edited one apart."""
    law, knowns = problem.law, list[Known]()
    signature = describe((law, method_for(optimizer)), knowns)
    return [signature, *(known.values for known in knowns), start_fingerprint(law), law.parameters, law.search]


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
    # The kind of device and the way of running set the size of the chunks.
    parts = [
        SOURCE,
        backend(),
        choice.chosen(),
        *problem.fingerprint(),
        *_code(problem, optimizer),
        *settings,
    ]
    return Runner(executor, Checkpoint(Path(checkpoint).expanduser() / job, digest(parts)), progress)
