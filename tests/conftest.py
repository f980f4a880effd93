import gc
import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

import jaxmort as jm
from jaxmort.programs import choice

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """The workers and subprocesses of one run share a cache, which starts empty and is not the user's."""
    gc.set_threshold(50_000)  # tracing makes many small objects that live on, and are slow to search for cycles
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C, which tests send
    os.environ["MPLBACKEND"] = "agg"
    if not hasattr(config, "workerinput"):
        import matplotlib

        os.environ["MPLCONFIGDIR"] = matplotlib.get_cachedir()  # or its list of fonts would be built again
        folder = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def _no_past():
    """How a test's small jobs run must not depend on the tests before it."""
    choice.spent.entries.clear()


@pytest.fixture(params=["numpy", "compiled"])
def engine(request, monkeypatch):
    """Run a test in both ways, whatever the size of its jobs."""
    monkeypatch.setenv("JAXMORT_ENGINE", request.param)
    return request.param


@pytest.fixture(scope="session")
def shared():
    """The folder of data that may not be shipped with the project."""
    if not SHARED.is_dir():
        pytest.skip("needs ../shared/data, which is not part of the repository")
    return SHARED


@pytest.fixture(scope="session")
def hmd(shared):
    """A function from country codes to their HMD deaths and exposures."""
    return lambda *countries: jm.read([path for c in countries for path in (shared / "hmd").glob(f"{c}.*")])


@pytest.fixture(scope="session")
def denmark():
    return jm.datasets.denmark()


@pytest.fixture(scope="session")
def women_2012(denmark):
    return denmark.select(sex="female", year=2012)


@pytest.fixture(scope="session")
def quick_options():
    """XLA's options for code that runs once or twice. They compile in a fifth of the time, and run slowly."""
    from jaxmort.programs.compiled import known_options

    return known_options({"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False})


@pytest.fixture(scope="session")
def quick_jit(quick_options):
    """`jax.jit` for a function that is not worth optimising."""
    import jax

    return lambda function: jax.jit(function, compiler_options=quick_options)


@pytest.fixture
def quick_kernels(quick_options, monkeypatch):
    """Compile the library's kernels with those options, and keep them from other tests."""
    from jaxmort.programs import compiled, store

    monkeypatch.setattr(compiled, "_cpu_options", lambda: quick_options)
    monkeypatch.setattr(compiled, "_executables", store.Memory(8))
    monkeypatch.setenv("JAXMORT_NO_CACHE", "1")
