"""Pausing Python's garbage collector while libraries load and laws are traced.

Both make many small objects that live on. Searching them for cycles, again and again, takes a sixth of a small job.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Whoever finds the collector running restarts it, so blocks may nest, or overlap in threads."""
    running = gc.isenabled()
    if running:
        gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
