import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

import jaxmort as jm

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling takes most of the time, so the workers and subprocesses of one run share a cache."""
    gc.set_threshold(50_000)  # tracing makes many small objects that live on, and are slow to search for cycles
    os.environ["MPLBACKEND"] = "agg"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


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
def quick_jit():
    """`jax.jit` for a function that runs once or twice, and so is not worth optimising."""
    import jax

    return lambda function: jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
