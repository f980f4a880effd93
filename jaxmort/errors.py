"""The exception and the warnings that jaxmort raises."""

import functools
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from inspect import currentframe
from pathlib import Path

_QUIET = ContextVar("quiet", default=False)
_GATHERED: ContextVar[tuple[type[Warning], list[str]] | None] = ContextVar("gathered", default=None)


class InputError(ValueError):
    """The data or an option cannot be used. It is a `ValueError` whose message names the cause and a remedy."""


class DataWarning(UserWarning):
    """Part of the data was left out or needed an assumption."""


class FitWarning(UserWarning):
    """A fit or replicate failed, or a figure that was asked for does not exist."""


class OverdispersionWarning(UserWarning):
    """The counts vary more than the loss assumes, so the plain intervals are too narrow."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest of them."""
    known = list(known)
    near = get_close_matches(str(name).lower(), known, n=1) or get_close_matches(str(name), known, n=1)
    hint = f"did you mean {near[0]!r}? " if near else ""
    return InputError("unknown " + kind + f" {name!r}; {hint}choose from {', '.join(known) or 'none'}")


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back jaxmort's warnings in this thread, for work that would repeat what has been said."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


@contextmanager
def gathering(category: type[Warning]) -> Iterator[list[str]]:
    """Collect the messages of one category of warning in this thread, for the caller to give as one."""
    messages: list[str] = []
    token = _GATHERED.set((category, messages))
    try:
        yield messages
    finally:
        _GATHERED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside jaxmort, however deep the call."""
    if _QUIET.get():
        return
    if (gathered := _GATHERED.get()) and category is gathered[0]:
        gathered[1].append(message)
        return
    package, frame, level = str(Path(__file__).parent), currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith((package, functools.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message), stacklevel=level)
