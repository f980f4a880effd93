"""Compilation, checkpoints, devices and executors."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.engine import batches, endpoints
from jaxmort.engine.lanes import work_queue
from jaxmort.engine.scoring import Scoring
from jaxmort.inference import covariance, refitting
from jaxmort.programs.tracing import float64

AGES = (60, 89)


@pytest.fixture(scope="module")
def fit(denmark):
    return jm.fit("gompertz", denmark, ages=AGES)


@pytest.fixture(scope="module")
def replicates(fit):
    return fit.bootstrap(2000).params


def test_a_slow_fit_does_not_hold_up_the_queue(fit):
    """The loop turns about as often as the slowest fit needs, not that often for each block of lanes."""
    turns = []

    class Counting(Scoring):
        def step(self, objective, state, data):
            jax.debug.callback(lambda: turns.append(1))
            return super().step(objective, state, data)

    problem = fit.solved.problem
    batch, starts = problem.batch(np.arange(64)), fit.solved.solution.theta[:64].copy()
    starts[::8, 0] += 60
    shared = batch.shared | {"tolerance": 1e-7, "max_iterations": 500}
    with float64():
        found = jax.jit(partial(work_queue, Counting(), problem.objective, 8))(
            batch.rows | {"theta": starts}, shared, 64
        )
        iterations = np.asarray(found.iterations)
        jax.effects_barrier()
    assert iterations[::8].min() > 20
    assert len(turns) <= iterations.sum() / 8 + iterations.max() < iterations[::8].sum() / 2


def test_intervals_never_hold_every_replicate_at_every_age(fit):
    boot, ages = fit.bootstrap(2000), np.arange(100)
    boot.interval("hazard", ages)
    tracemalloc.start()
    boot.interval("hazard", ages)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 78 * 2000 * 100 * 8 * min(0.08 * os.cpu_count(), 1) + 1e7


def test_a_killed_job_resumes_with_the_same_result(fit, tmp_path, monkeypatch):
    script = f"""
import jaxmort as jm
fit = jm.fit("gompertz", jm.datasets.denmark(), ages={AGES}, checkpoint={str(tmp_path)!r})
fit.bootstrap(4000, checkpoint={str(tmp_path)!r})
"""
    process = subprocess.Popen([sys.executable, "-W", "ignore", "-c", script])
    while len(list(tmp_path.glob("bootstrap/*.npz"))) < 5:
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(signal.SIGKILL)
    process.wait()
    kept = sorted(tmp_path.glob("bootstrap/*.npz"))
    kept[0].write_bytes(kept[0].read_bytes()[:100])

    solved, solve = [], refitting._Job.__call__
    monkeypatch.setattr(refitting._Job, "__call__", lambda job: solved.append(1) or solve(job))
    again = jm.fit("gompertz", jm.datasets.denmark(), ages=AGES, checkpoint=tmp_path)
    resumed, count = again.bootstrap(4000, checkpoint=tmp_path), len(solved)
    assert count == len(list(tmp_path.glob("bootstrap/*.npz"))) - len(kept) + 1 > 1
    pd.testing.assert_frame_equal(resumed.params, fit.bootstrap(4000).params, check_exact=True)


def test_a_checkpoint_of_another_job_is_refused(denmark, fit, tmp_path):
    def law(power):
        return jm.Law(
            "same name", {"a": "positive"}, cumulative_hazard=lambda p, x: p["a"] * x**power, start={"a": 1e-3}
        )

    jm.fit(law(2), denmark, ages=AGES, checkpoint=tmp_path)
    fit.bootstrap(5, checkpoint=tmp_path)
    table = denmark.to_frame()
    table.loc[70, "deaths"] += 1
    for other in (
        partial(jm.fit, law(3), denmark, ages=AGES),
        partial(jm.fit, law(2), table, ages=AGES),
        partial(jm.fit, law(2), denmark, ages=AGES, origin=1),
        partial(fit.bootstrap, 5, seed=1),
        partial(fit.bootstrap, 5, kind="observed"),
    ):
        with pytest.raises(jm.InputError, match="made from other data or options"):
            other(checkpoint=tmp_path)


def test_a_full_disk_loses_nothing(fit, replicates, tmp_path, monkeypatch):
    written, fsync = [], os.fsync

    def filling(descriptor):
        written.append(1)
        if len(written) > 4:
            raise OSError(28, "No space left on device")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", filling)
    with pytest.warns(jm.FitWarning, match="could not be saved.*No space"):
        boot = fit.bootstrap(2000, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(boot.params, replicates, check_exact=True)
    assert {path.suffix for path in (tmp_path / "bootstrap").iterdir()} == {".json", ".npz"}


def test_ctrl_c_keeps_every_finished_chunk(fit, tmp_path, monkeypatch):
    started, solve = [], refitting._Job.__call__

    def interrupted(job):
        started.append(job)
        if len(started) >= 6 and started[5] is job:
            os.kill(os.getpid(), signal.SIGINT)
        return solve(job)

    monkeypatch.setattr(refitting._Job, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.bootstrap(10_000, checkpoint=tmp_path)
    assert 6 <= len(list(tmp_path.glob("bootstrap/*.npz"))) == len(started) < 300


def test_every_local_device_is_used_unless_one_is_chosen(replicates, tmp_path):
    script = f"""
import jax, numpy as np, jaxmort as jm
from jaxmort.inference import refitting
used, solve = set(), refitting._Job.__call__
refitting._Job.__call__ = lambda job: used.update(jax.numpy.zeros(1).devices()) or solve(job)
boot = jm.fit("gompertz", jm.datasets.denmark(), ages={AGES}).bootstrap(2000)
assert len(used) == 3
np.save({str(tmp_path / "params.npy")!r}, boot.params)
used.clear()
with jax.default_device(jax.devices()[2]):
    boot.fit.bootstrap(500)
assert used == {{jax.devices()[2]}}
"""
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", script], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    )
    np.testing.assert_array_equal(np.load(tmp_path / "params.npy"), replicates)


def test_kernels_lower_for_cuda(fit, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem = fit.solved.problem
    batch = problem.batch(np.arange(2)).plus(theta=np.zeros((2, 2)), information=np.zeros((2, 2, 2)))
    capacity, lanes = batches.shape_for(batch.rows)
    assert lanes >= 2048
    rows = {name: jax.ShapeDtypeStruct((capacity, *v.shape[1:]), v.dtype) for name, v in batch.rows.items()}
    shared = batch.shared | {"tolerance": np.float64(1e-7), "max_iterations": np.int32(9)}
    kernels = [partial(batches.blockwise, function) for function in (endpoints.appraisal, covariance._hessians)]
    with float64():
        for kernel in (partial(work_queue, Scoring()), *kernels):
            exported = jax.export.export(jax.jit(partial(kernel, problem.objective, lanes)), platforms=["cuda"])(
                rows, shared, np.int32(2)
            )
            assert exported.platforms == ("cuda",)
            assert "custom_call" not in exported.mlir_module()


def test_thread_and_process_pools(fit, replicates):
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn"))):
        with pool:
            pd.testing.assert_frame_equal(fit.bootstrap(2000, executor=pool).params, replicates, check_exact=True)
    with (
        ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as pool,
        pytest.raises(jm.InputError, match="spawn"),
    ):
        fit.bootstrap(5, executor=pool)


def test_dask_with_a_users_law_and_a_worker_killed(denmark, tmp_path):
    distributed = pytest.importorskip("distributed")
    law = jm.Law(
        "mine",
        {"a": "positive", "b": "positive"},
        cumulative_hazard=lambda p, x: p["a"] * jnp.expm1(p["b"] * x),
        start={"a": 1e-4, "b": 0.1},
        search=1,
    )
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        remote = jm.fit(law, denmark, ages=AGES, executor=client)
        victim = next(iter(client.run(os.getpid).values()))
        running = pool.submit(remote.bootstrap, 5000, executor=client, checkpoint=tmp_path)
        while len(list(tmp_path.glob("bootstrap/*.npz"))) < 5 and not running.done():
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        assert not running.done()
        boot = running.result()
    local = jm.fit(law, denmark, ages=AGES)
    pd.testing.assert_frame_equal(remote.params, local.params, check_exact=True)
    pd.testing.assert_frame_equal(boot.params, local.bootstrap(5000).params, check_exact=True)


def test_progress_bar(fit, capsys):
    fit.bootstrap(10, progress=True)
    assert "bootstrap: 100%" in capsys.readouterr().err
    fit.bootstrap(10, progress=False)
    assert capsys.readouterr().err == ""


def test_a_checkpoint_resumes_where_qr_chooses_other_signs(denmark, tmp_path, monkeypatch):
    options = {"formulas": {"a": "sex * year", "b": "sex"}, "ages": AGES, "rate": "midpoint", "checkpoint": tmp_path}
    first = jm.fit("gompertz", denmark, **options)
    qr = np.linalg.qr
    monkeypatch.setattr(np.linalg, "qr", lambda table, mode: -qr(table, mode))
    np.testing.assert_allclose(jm.fit("gompertz", denmark, **options).params, first.params, rtol=1e-10)
