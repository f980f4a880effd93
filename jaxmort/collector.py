"""Pausing Python's garbage collector while libraries load and laws are traced.

Both make many small objects that live on. Searching them for cycles, again and again, takes a sixth of a small job.
"""

import gc
import sys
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


@contextmanager
def loading() -> Iterator[None]:
    """Around imports. What they make lives for good, so it goes straight to the generation that is searched least."""
    modules = len(sys.modules)
    with collector_paused():
        yield
        if len(sys.modules) > modules and not gc.get_freeze_count():  # what a user has frozen stays so
            gc.freeze()
            gc.unfreeze()
