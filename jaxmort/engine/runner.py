"""Spreading chunks of work over cores, devices or an executor, with a checkpoint and a progress bar."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from itertools import count, islice, repeat
from threading import get_ident, local
from typing import Any

import jax

from jaxmort.engine.batches import Arrays
from jaxmort.engine.checkpoint import Checkpoint
from jaxmort.engine.remote import Shipment
from jaxmort.errors import FitWarning, InputError, warn
from jaxmort.programs import choice
from jaxmort.programs.tracing import backend, on_cpu

Task = Callable[[], Any]

_thread, _turns = local(), count()
_working: set[int] = set()  # the threads that have a chunk


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_workers() -> int:
    """Enough threads to keep every core or accelerator solving while one more chunk is prepared."""
    if not on_cpu():
        return 2 * jax.local_device_count(backend())
    return max(cores() + 1, jax.local_device_count(backend()))


def _users_device() -> Any:
    """What the user has chosen with `jax.default_device`, if anything. That holds in their own thread only."""
    return getattr(_thread, "wanted", jax.default_device.value)


def _on_own_device(task: Task, compiled: bool | None, wanted: Any) -> Arrays:
    """Run a task on the device that is `wanted`, or else on the one that this thread was dealt."""
    device = wanted = _users_device() if wanted is None else wanted
    if device is None and compiled is not False:
        if not hasattr(_thread, "device"):
            _thread.device = jax.local_devices()[next(_turns) % jax.local_device_count()]
        device = _thread.device
    outermost = not hasattr(_thread, "wanted")
    _thread.wanted = wanted
    try:
        with jax.default_device(device), choice.compiling(compiled):
            return task()
    finally:
        if outermost:
            del _thread.wanted


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(local_workers(), "jaxmort-block")


def on_every_core(tasks: Sequence[Task]) -> list[Any]:
    """The results of the short tasks of one chunk, shared out unless other chunks keep the cores busy."""
    if 2 * len(_working) > local_workers():
        return [task() for task in tasks]
    return list(_helpers().map(_on_own_device, tasks, repeat(choice.chosen()), repeat(_users_device())))


def _run_chunk(task: Task, compiled: bool | None, wanted: Any) -> Arrays:
    _working.add(get_ident())
    try:
        return _on_own_device(task, compiled, wanted)
    finally:
        _working.discard(get_ident())


def _run_chunks(tasks: list[Task], compiled: bool | None, wanted: Any = None) -> list[Arrays]:
    return [_run_chunk(task, compiled, wanted) for task in tasks]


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

    def _compute(
        self, name: str, prepare: Callable[[int], Task], sent: Shipment, device: Any, numbers: range
    ) -> list[Any]:
        results = {number: self.checkpoint and self.checkpoint.get(f"{name}-{number}") for number in numbers}
        tasks = {number: prepare(number) for number, stored in results.items() if stored is None}
        run = partial(_run_chunks, list(tasks.values()), self.compiled)
        if self.executor is None or not tasks:
            found = run(device)
        elif isinstance(self.executor, ThreadPoolExecutor):
            found = sent.result(partial(run, device), in_process=True)
        else:  # another process has devices of its own
            found = sent.result(run)
        for number, result in zip(tasks, found):
            results[number] = result
            if self.checkpoint:
                self.checkpoint.put(f"{name}-{number}", result)
        return list(results.values())

    def map(self, name: str, prepare: Callable[[int], Task], sizes: Sequence[int]) -> Iterator[Any]:
        """The results of the tasks `prepare(0)`, `prepare(1)`, ... in order. `sizes` count the fits in each."""
        sent = Shipment(self.executor)
        compute = partial(self._compute, name, prepare, sent, _users_device())
        if len(sizes) <= 1 and not self.progress and not self.repeatable:
            yield from compute(range(len(sizes)))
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
                pending.extend(pool.submit(compute, later) for later in ahead)
                yield from pending.popleft().result()
                bar.update(sum(sizes[number] for number in numbers))
        finally:
            # After Ctrl-C, this process's chunks under way still finish and reach the checkpoint.
            pool.shutdown(wait=self.executor is None, cancel_futures=True)
            sent.cancel()
            bar.close()
        sent.report()
        if self.checkpoint and (failure := self.checkpoint.failure):
            self.checkpoint.failure = None
            warn(
                f"some chunks could not be saved in {self.checkpoint.folder} ({failure}); the result is whole",
                FitWarning,
            )
