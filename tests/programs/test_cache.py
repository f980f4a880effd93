"""What one process prepared, the next reuses."""

import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxmort.programs import store

JOB = """
import jax, jaxmort as jm
from jaxmort.programs import compiled, plain
settings, events = dict(jax.config.values), []
for module, name in ((plain, "_trace"), (compiled, "_compile")):
    setattr(module, name, lambda *given, real=getattr(module, name): events.append(1) or real(*given))
law = jm.Law("flat", {"c": "positive"}, cumulative_hazard=lambda p, x: p["c"] * x, start={"c": 0.01})
fit = jm.fit(law, jm.datasets.denmark().select(year=2012, sex="male"), ages=(60, 89))
assert dict(jax.config.values) == settings
print(len(events), fit.params["c"].item().hex())
"""

has_modes = pytest.mark.skipif(os.name == "nt", reason="Windows has no modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXMORT_NO_CACHE", raising=False)
    return tmp_path / "jaxmort"


def job(_=None):
    """How many kernels a new process prepares, and its estimate."""
    run = subprocess.run([sys.executable, "-W", "ignore", "-c", JOB], capture_output=True, text=True, check=True)
    count, estimate = run.stdout.split()
    return int(count), estimate


def test_processes_that_race_leave_a_cache_for_the_next(folder, engine):
    with ThreadPoolExecutor(2) as pool:
        (first, estimate), (second, other) = pool.map(job, range(2))
    assert first + second > 0
    assert job() == (0, estimate) == (0, other)


@has_modes
def test_the_folder_is_private(folder):
    folder.mkdir(mode=0o755)
    store.keep("key", 1)
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_a_damaged_entry_is_not_used_and_is_replaced(folder):
    store.keep("key", [1.5])
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(len(whole))]
    for damaged in [b"", whole[:-1], *flipped]:
        path.write_bytes(damaged)
        assert store.fetch("key") is None
    store.keep("key", [1.5])
    assert store.fetch("key") == [1.5]


def test_other_software_gets_nothing(folder, monkeypatch):
    store.keep("key", 1)
    for position in range(len(store.SOFTWARE)):
        with monkeypatch.context() as patch:
            patch.setattr(store, "SOFTWARE", (*store.SOFTWARE[:position], "other", *store.SOFTWARE[position + 1 :]))
            assert store.fetch("key") is None
    assert store.fetch("key") == 1


def test_what_was_used_longest_ago_makes_room(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        store.keep(key, bytes(1000))
        os.utime(store._path(key), (age, age))
    store.fetch("a")
    store.keep("d", bytes(1000))
    assert [key for key in "abcd" if store.fetch(key)] == ["a", "c", "d"]


def test_the_cache_can_be_turned_off(folder, monkeypatch):
    store.keep("old", 1)
    monkeypatch.setenv("JAXMORT_NO_CACHE", "1")
    store.keep("new", 1)
    assert store.fetch("old") is None
    assert len(list(folder.iterdir())) == 1


@pytest.mark.filterwarnings("error")
def test_a_home_that_cannot_be_written_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file" / "cache"))
    store.keep("key", 1)
    assert store.fetch("key") is None


@has_modes
@pytest.mark.parametrize("fault", ["writable", "writable parent", "foreign"])
def test_a_cache_that_others_control_is_not_used(folder, monkeypatch, fault):
    folder.mkdir(mode=0o700)
    if fault == "foreign":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    else:
        (folder if fault == "writable" else folder.parent).chmod(0o777)
    with pytest.warns(UserWarning, match="not cached"):
        store.keep("key", 1)
    assert not list(folder.iterdir())
