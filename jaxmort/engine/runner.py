"""Spreading chunks of work over cores, devices or an executor, with a checkpoint and a progress bar."""

import os
import pickle
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from itertools import count, islice, repeat
from threading import get_ident, local
from typing import Any

import jax

from jaxmort.engine.batches import Arrays
from jaxmort.engine.checkpoint import Checkpoint
from jaxmort.errors import FitWarning, InputError, warn
from jaxmort.programs import choice
from jaxmort.programs.tracing import on_cpu

Task = Callable[[], Any]

_thread, _turns = local(), count()
_working: set[int] = set()  # the threads that have a chunk


def local_workers() -> int:
    """Enough threads to keep every core or accelerator solving while one more chunk is prepared."""
    if not on_cpu():
        return 2 * jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores + 1, jax.local_device_count())


def _on_own_device(task: Task, compiled: bool | None) -> Arrays:
    if compiled is False:
        with choice.compiling(compiled):
            return task()
    if not hasattr(_thread, "device"):
        _thread.device = jax.local_devices()[next(_turns) % jax.local_device_count()]
    with jax.default_device(_thread.device), choice.compiling(compiled):
        return task()


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(local_workers(), "jaxmort-block")


def on_every_core(tasks: Sequence[Task]) -> list[Any]:
    """The results of the short tasks of one chunk, shared out unless other chunks keep the cores busy."""
    if 2 * len(_working) > local_workers():
        return [task() for task in tasks]
    return list(_helpers().map(_on_own_device, tasks, repeat(choice.chosen())))


def _run_chunk(task: Task, compiled: bool | None) -> Arrays:
    _working.add(get_ident())
    try:
        return _on_own_device(task, compiled)
    finally:
        _working.discard(get_ident())


def _run_pickled(tasks: bytes, compiled: bool | None) -> list[Arrays]:
    """What a remote worker runs. The bytes come from the user's own driver, as every task on an executor does."""
    return [_run_chunk(task, compiled) for task in pickle.loads(tasks)]


@dataclass(frozen=True)
class Runner:
    """Where, how and how visibly work is done.

    Attributes:
        progress: None shows a bar on a terminal once the work proves long.
        compiled: Whether the job is large enough to compile for; None leaves that to each of its parts.
    """

    executor: Any = None
    checkpoint: Checkpoint | None = None
    progress: bool | None = False
    compiled: bool | None = None

    def __post_init__(self) -> None:
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError("executor must be a dask.distributed client or a concurrent.futures executor")
        context = getattr(self.executor, "_mp_context", None)
        if isinstance(self.executor, ProcessPoolExecutor) and context and context.get_start_method() == "fork":
            raise InputError(
                "JAX hangs in forked processes; "
                "use ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))"
            )

    @property
    def repeatable(self) -> bool:
        """Whether other processes take part in the job, or may: how it runs must then not depend on this one's past."""
        return self.executor is not None or self.checkpoint is not None

    def _width(self) -> int:
        """How many bundles of chunks to keep under way."""
        if self.executor is None:
            return local_workers()
        if hasattr(self.executor, "nthreads"):
            return min(2 * max(sum(self.executor.nthreads().values()), 16), 2048)
        return 2 * getattr(self.executor, "_max_workers", 16)

    def _compute(self, name: str, prepare: Callable[[int], Task], numbers: range) -> list[Any]:
        results = {number: self.checkpoint and self.checkpoint.get(f"{name}-{number}") for number in numbers}
        tasks = {number: prepare(number) for number, stored in results.items() if stored is None}
        if self.executor is None or not tasks:
            found = [_run_chunk(task, self.compiled) for task in tasks.values()]
        else:
            import cloudpickle  # unlike pickle, it can send a law that is made of lambdas

            options = {"pure": False} if hasattr(self.executor, "nthreads") else {}
            message = cloudpickle.dumps(list(tasks.values()))
            found = self.executor.submit(_run_pickled, message, self.compiled, **options).result()
        for number, result in zip(tasks, found):
            results[number] = result
            if self.checkpoint:
                self.checkpoint.put(f"{name}-{number}", result)
        return list(results.values())

    def map(self, name: str, prepare: Callable[[int], Task], sizes: Sequence[int]) -> Iterator[Any]:
        """The results of the tasks `prepare(0)`, `prepare(1)`, ... in order. `sizes` count the fits in each."""
        if len(sizes) <= 1 and not self.progress and not self.repeatable:
            yield from self._compute(name, prepare, range(len(sizes)))
            return
        from tqdm import tqdm

        width = self._width()
        # A message to an executor costs the driver a good part of what a chunk costs a worker, so chunks go in bundles.
        bundle = 1 if self.executor is None else min(max(len(sizes) // width, 1), 64)
        bundles = [range(first, min(first + bundle, len(sizes))) for first in range(0, len(sizes), bundle)]
        waiting = iter(bundles)
        hidden = None if self.progress is None else not self.progress
        bar = tqdm(
            desc=name, total=sum(sizes), unit=" fits", unit_scale=True, disable=hidden, delay=0 if self.progress else 2
        )
        pool = ThreadPoolExecutor(width, "jaxmort")
        pending: deque[Future[list[Any]]] = deque()
        try:
            for numbers in bundles:
                ahead = islice(waiting, 8 * width - len(pending))
                pending.extend(pool.submit(self._compute, name, prepare, later) for later in ahead)
                yield from pending.popleft().result()
                bar.update(sum(sizes[number] for number in numbers))
        finally:
            # After Ctrl-C, the chunks under way still finish and reach the checkpoint.
            pool.shutdown(wait=self.executor is None, cancel_futures=True)
            bar.close()
        if self.checkpoint and (failure := self.checkpoint.failure):
            self.checkpoint.failure = None
            warn(
                f"some chunks could not be saved in {self.checkpoint.folder} ({failure}); the result is whole",
                FitWarning,
            )
