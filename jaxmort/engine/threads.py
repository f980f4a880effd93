"""This process's own workers: how many there are, and on which device each runs its tasks."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import count, repeat
from threading import get_ident, local
from typing import Any

import jax

from jaxmort.engine.batches import Arrays
from jaxmort.programs import choice
from jaxmort.programs.tracing import backend, on_cpu

Task = Callable[[], Any]

_thread, _turns = local(), count()
_working: set[int] = set()  # the threads that have a chunk
_idle: dict[int, ThreadPoolExecutor] = {}  # the pool that the last job left, by its number of threads


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_workers() -> int:
    """Enough threads to keep every core or accelerator solving while one more chunk is prepared."""
    if not on_cpu():
        return 2 * jax.local_device_count(backend())
    return max(cores() + 1, jax.local_device_count(backend()))


def users_device() -> Any:
    """What the user has chosen with `jax.default_device`, if anything. That holds in their own thread only."""
    return getattr(_thread, "wanted", jax.default_device.value)


def _take_turn(turns: Iterator[int]) -> None:
    _thread.turn = next(turns)


def _pool(width: int, name: str) -> ThreadPoolExecutor:
    """Threads that are dealt the devices in turn."""
    return ThreadPoolExecutor(width, name, _take_turn, (count(),))


def _on_own_device(task: Task, compiled: bool | None, wanted: Any) -> Arrays:
    """Run a task on the device that is `wanted`, or else on the one that this thread was dealt."""
    device = wanted = users_device() if wanted is None else wanted
    if device is None and compiled is not False:
        if not hasattr(_thread, "turn"):
            _take_turn(_turns)
        device = jax.local_devices()[_thread.turn % jax.local_device_count()]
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
    return _pool(local_workers(), "jaxmort-block")


@contextmanager
def own_threads(width: int) -> Iterator[ThreadPoolExecutor]:
    """Threads for one job alone, which must leave them idle.

    They are kept for the next job: a new thread first has to get its memory from the system, page by page, which
    adds a tenth to the time of a quick job.
    """
    pool = _idle.pop(width, None) or _pool(width, "jaxmort")
    yield pool
    if width == local_workers():
        _idle[width] = pool
    else:  # those that wait for a cluster may be thousands
        pool.shutdown()


def _forget_threads() -> None:
    _idle.clear()
    _working.clear()
    _helpers.cache_clear()


if hasattr(os, "register_at_fork"):  # a forked child has none of the threads, and would wait for them for ever
    os.register_at_fork(after_in_child=_forget_threads)


def on_every_core(tasks: Sequence[Task]) -> list[Any]:
    """The results of the short tasks of one chunk, shared out unless other chunks keep the cores busy."""
    if 2 * len(_working) > local_workers():
        return [task() for task in tasks]
    return list(_helpers().map(_on_own_device, tasks, repeat(choice.chosen()), repeat(users_device())))


def _run_chunk(task: Task, compiled: bool | None, wanted: Any) -> Arrays:
    _working.add(get_ident())
    try:
        return _on_own_device(task, compiled, wanted)
    finally:
        _working.discard(get_ident())


def run_chunks(tasks: list[Task], compiled: bool | None, wanted: Any = None) -> list[Arrays]:
    return [_run_chunk(task, compiled, wanted) for task in tasks]
