"""Whether a job is worth compiling for.

NumPy starts at once, and XLA's code runs some twenty times as fast after seconds of compilation. The choice rests on
counts, never on a clock or on what the cache holds, so a script gives the same digits on every run.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jaxmort.errors import unknown
from jaxmort.programs.plain import Plain
from jaxmort.programs.store import Memory

# NumPy's time, right within a factor of three for bootstraps and searches of laws from Gompertz's to mixtures.
_SECONDS_PER_NUMBER, _SECONDS_PER_STEP = 0.6e-9, 2e-6
# One problem of more numbers than this cannot be split to fit the processor's cache, and is so many times slower.
_MOST_CACHED, _UNCACHED = 5e7, 8
# The time in NumPy beyond which compiling pays. It is about half of the time to compile, which grows with the
# program: what is compiled is kept, and most jobs are run again.
_PATIENCE, _PATIENCE_PER_STEP = 2.0, 1e-3
_EXPECTED_REPEATS = 2  # a job that has been repeated will go on for about as long again

_COMPILING: ContextVar[bool | None] = ContextVar("compiling", default=None)
spent = Memory(1024)  # by kernel, NumPy's time on the small jobs of this process


@contextmanager
def compiling(chosen: bool | None) -> Iterator[None]:
    """Hold to a job's choice in all its parts."""
    token = _COMPILING.set(chosen)
    try:
        yield
    finally:
        _COMPILING.reset(token)


def chosen() -> bool | None:
    """Whether to compile, if the running job or the user has settled that."""
    if (held := _COMPILING.get()) is not None:
        return held
    wish = os.environ.get("JAXMORT_ENGINE") or "auto"
    if wish not in ("auto", "numpy", "compiled"):
        raise unknown("JAXMORT_ENGINE", wish, ["auto", "numpy", "compiled"])
    return None if wish == "auto" else wish == "compiled"


def pays(kernel: Plain | None, problems: float, calls: float = 1, alone: bool = False) -> bool:
    """Whether to compile for a job that runs `kernel` on so many problems, in at least so many calls.

    Many small jobs of one kind add up to a large one, unless this one is to be judged `alone`.
    """
    if kernel is None:
        return True
    program, runs = kernel.program, calls + problems / kernel.together
    arithmetic = problems * program.numbers * _SECONDS_PER_NUMBER
    if program.numbers > _MOST_CACHED:
        arithmetic *= _UNCACHED
    seconds = arithmetic + runs * program.steps * _SECONDS_PER_STEP
    if not alone:  # only arithmetic adds up: a compiled call has about as much overhead as NumPy's steps
        before = spent.get(kernel.key, lambda: [0.0])
        seconds += _EXPECTED_REPEATS * before[0]
        before[0] += arithmetic
    return seconds > _PATIENCE + _PATIENCE_PER_STEP * len(program.calls)
