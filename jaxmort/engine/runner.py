"""Spreading chunks of work over cores, devices or an executor, with a checkpoint and a progress bar."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from jaxmort.engine.checkpoint import Checkpoint
from jaxmort.engine.remote import Shipment
from jaxmort.engine.threads import Task, local_workers, own_threads, run_chunks, users_device
from jaxmort.errors import FitWarning, InputError, warn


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
        run = partial(run_chunks, list(tasks.values()), self.compiled)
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
        compute = partial(self._compute, name, prepare, sent, users_device())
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
        pending: deque[Future[list[Any]]] = deque()
        with bar, own_threads(width) as pool:
            try:
                for numbers in bundles:
                    ahead = islice(waiting, 8 * width - len(pending))
                    pending.extend(pool.submit(compute, later) for later in ahead)
                    yield from pending.popleft().result()
                    bar.update(sum(sizes[number] for number in numbers))
            except BaseException:
                # After Ctrl-C, this process's chunks under way still finish and reach the checkpoint.
                pool.shutdown(wait=self.executor is None, cancel_futures=True)
                sent.cancel()
                raise
        sent.report()
        if self.checkpoint and (failure := self.checkpoint.failure):
            self.checkpoint.failure = None
            warn(
                f"some chunks could not be saved in {self.checkpoint.folder} ({failure}); the result is whole",
                FitWarning,
            )
