"""What goes to the terminal: results on standard output, and a line for each warning or error on standard error."""

import io
import re
import sys
from collections.abc import Callable
from typing import Any, TextIO

from jaxmort.cli.wording import in_flags

# A label from a file must not move the cursor or retitle the window.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def _print(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(_CONTROL.sub(" ", text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def show(text: str) -> None:
    _print(text, sys.stdout)


def data_stream() -> TextIO:
    """Standard output for a table that a program will read: UTF-8 as in our files, whatever the code page."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        if sys.stdout.isatty():
            sys.stdout.reconfigure(errors="backslashreplace")
        else:
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    return sys.stdout


def tell(message: str) -> None:
    _print(f"jaxmort: {' '.join(message.split())}", sys.stderr)


def fail(message: str, status: int) -> int:
    tell(f"error: {message}")
    return status


def warning_printer() -> Callable[..., None]:
    """A stand-in for `warnings.showwarning` that says each thing once, without a place in the source."""
    said: set[str] = set()

    def show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
        if (text := in_flags(message)) not in said:
            said.add(text)
            tell(f"warning: {text}")

    return show_warning
