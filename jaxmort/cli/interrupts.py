"""Making sure that Ctrl-C ends a command, and ends it cleanly."""

import _thread
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Timer, current_thread, main_thread
from types import FrameType
from typing import Any


def _importing(frame: FrameType | None) -> bool:
    while frame is not None and frame.f_code.co_filename != "<frozen importlib._bootstrap>":
        frame = frame.f_back
    return frame is not None


@contextmanager
def reliably() -> Iterator[None]:
    """Put off `KeyboardInterrupt` for a moment wherever it would crash the process or be lost."""
    if current_thread() is not main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    previous_hook = sys.unraisablehook
    retries: list[Timer] = []

    def put_off() -> None:
        retries.append(Timer(0.05, _thread.interrupt_main))
        retries[-1].start()

    def on_signal(number: int, frame: FrameType | None) -> None:
        # An exception while one of jaxlib's extensions loads aborts the process.
        if not _importing(frame):
            raise KeyboardInterrupt
        put_off()

    def on_unraisable(event: Any) -> None:
        # JAX runs a callback on every garbage collection, and an exception that lands in one is only printed.
        if issubclass(event.exc_type, KeyboardInterrupt):
            put_off()
        else:
            previous_hook(event)

    sys.unraisablehook = on_unraisable
    signal.signal(signal.SIGINT, on_signal)
    try:
        yield
    finally:
        for retry in retries:
            retry.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = previous_hook
