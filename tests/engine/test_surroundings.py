"""Threads, executors, damaged checkpoints and consoles."""

import io
import os
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Thread, current_thread
from threading import enumerate as threads

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli.app import main
from jaxmort.engine import remote
from jaxmort.engine.checkpoint import Checkpoint
from jaxmort.engine.runner import Runner
from jaxmort.engine.threads import local_workers


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_the_filters_of_warnings_are_never_touched(denmark, monkeypatch):
    """`catch_warnings` swaps a list that all threads share, and may put back another thread's."""
    callers, enter = [], warnings.catch_warnings.__enter__
    monkeypatch.setattr(
        warnings.catch_warnings,
        "__enter__",
        lambda self: callers.append(sys._getframe(1).f_globals["__name__"]) or enter(self),
    )
    jm.life_table(denmark.select(year=2012), method="hmd")
    fit = jm.fit("gompertz", denmark.select(sex="male"), ages=(80, 89), formulas={"a": "C(year // 10)"})
    fit.predict("hazard", [80], new={"year": [2001]})
    with pytest.raises(jm.InputError, match="has no level '150'"):
        fit.predict("hazard", [80], new={"year": [1500]})
    assert not [name for name in callers if name.startswith("jaxmort")]


def test_every_flipped_bit_of_a_chunk_is_noticed(tmp_path):
    checkpoint, path = Checkpoint(tmp_path, "job"), tmp_path / "one.npz"
    checkpoint.put("one", {"theta": np.arange(2.0)})
    assert checkpoint.get("one")["theta"].tolist() == [0, 1]
    whole = path.read_bytes()
    (tmp_path / "two.npz").write_bytes(whole)
    assert checkpoint.get("two") is None
    for bit in range(8 * len(whole)):
        path.write_bytes((int.from_bytes(whole) ^ 1 << bit).to_bytes(len(whole)))
        assert checkpoint.get("one") is None


class Elsewhere(ThreadPoolExecutor):
    """Workers to which the driver's jaxmort (0) or libraries (1) look different."""

    def __init__(self, differing):
        super().__init__(1)
        self.differing = differing

    def submit(self, function, *arguments):
        return super().submit(function, *("other" if i == self.differing else a for i, a in enumerate(arguments)))


def test_workers_versions_are_checked(women_2012):
    with Elsewhere(0) as pool, pytest.raises(jm.InputError, match="a worker runs jaxmort"):
        jm.fit("gompertz", women_2012, executor=pool)
    with Elsewhere(1) as pool, pytest.raises(jm.InputError, match=r"a worker with JAX.*failed"):
        remote.Shipment(pool).result(lambda: 1 / 0)


def test_ctrl_c_withdraws_work_that_has_no_workers_yet(women_2012):
    distributed = pytest.importorskip("distributed")
    before = set(threads())
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
    ):
        tasks = cluster.scheduler.tasks
        Thread(target=lambda: wait_until(lambda: tasks) or os.kill(os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            jm.fit("gompertz", women_2012, executor=client)
        wait_until(lambda: not tasks)
        wait_until(lambda: not [each for each in set(threads()) - before if each.name.startswith("jaxmort_")])


def test_a_table_is_utf_8_under_any_code_page(women_2012, tmp_path, monkeypatch):
    women_2012.to_frame().assign(region="Łódź").to_csv(tmp_path / "in.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["lifetable", str(tmp_path / "in.csv"), "--by", "region"]) == 0
    sys.stdout.flush()
    assert set(pd.read_csv(io.BytesIO(sys.stdout.buffer.getvalue()))["region"]) == {"Łódź"}


def test_threads_serve_the_next_job_but_never_two_at_once():
    def threads_of(task):
        return set(Runner(compiled=False).map("job", lambda number: task, [1] * width))

    def own_thread():
        together.wait(timeout=30)
        return current_thread()

    width = local_workers()
    together = Barrier(width)
    first = threads_of(own_thread)
    assert threads_of(own_thread) == first
    assert len(first) == width

    def with_inner_job():
        """Every thread of the outer job is taken, so an inner one that waited for them would never end."""
        own_thread()
        return frozenset(threads_of(current_thread))

    assert all(inner.isdisjoint(first) for inner in threads_of(with_inner_job))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_gets_threads_of_its_own():
    script = """
import os, signal
from jaxmort.engine.runner import Runner
from jaxmort.engine.threads import on_every_core
from jaxmort.programs.choice import compiling

def work():
    with compiling(False):
        helped = on_every_core([lambda: 1] * 99)
    return sum(helped) + sum(Runner(compiled=False).map("job", lambda number: lambda: 1, [1] * 99))

assert work() == 198
if os.fork() == 0:
    signal.alarm(30)
    os._exit(work())
assert os.waitstatus_to_exitcode(os.wait()[1]) == 198
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
