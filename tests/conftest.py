from pathlib import Path

import pytest
from hypothesis import settings

import jaxmort as jm

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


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
