"""What goes to the terminal: results on standard output, and a line for each warning or error on standard error."""

import re
import sys
from collections.abc import Callable
from typing import Any, TextIO

# A label from a file must not move the cursor or retitle the window.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")

_FLAGS = {"columns": "column", "formulas": "formula", "kind": "bootstrap-kind", "max_iterations": "max-iterations"}
_WITH_VALUE = "covariance|decimal|encoding|kind|loss|method|per|quantity|sheet"
_ALONE = f"{_WITH_VALUE}|ages|bounds|by|cluster|columns|fixed|formulas|free|interest|origin|rate|start|until"
_REWORDINGS: list[tuple[str, Any]] = [
    (r"bootstrap\(kind='(\w+)'\)", r"--bootstrap-kind \1"),
    (rf"\b({_WITH_VALUE})=('\w+'(?:(?:, | or )'\w+')+)", lambda m: _flag(m[1]) + " " + m[2].replace("'", "")),
    (r"See (fit|boot)\.stats", "See stats.csv, which --out writes"),
    (r"\b(fit\.stats|stats\['undetermined'\])", "stats.csv"),
    (r"\bjm\.frailty\b", "--frailty"),
    (r"\bkey in by=", "key in --fit-by"),
    (r"\bfree=\['(\w+)'\]", r"--free \1"),
    (r"\bby=\['file', \.\.\.\]", "--by file,..."),
    (r"\bcolumns=\{('\w+': [^{}]+)\}", lambda m: _column_flags(m[1])),
    (rf"(?<!has )\b({_WITH_VALUE})=(?:'([^']*)'|(\d[\d.]*))", lambda m: f"{_flag(m[1])} {m[2] or m[3] or ''}"),
    (rf"(?<!--column )\b({_ALONE})=(?=$|[\s,;:)]|\.(?!\d))", lambda m: _flag(m[1])),
]


def _flag(name: str) -> str:
    return f"--{_FLAGS.get(name, name)}"


def _column_flags(pairs: str) -> str:
    found = re.findall(r"'(\w+)': (?:'([^']*)'|None|(\.\.\.))", pairs)
    assignments = [f"{role}={name or dots}" for role, name, dots in found]
    return " ".join(f"--column {text!r}" if " " in text else f"--column {text}" for text in assignments) or pairs


def in_flags(message: str) -> str:
    """A message of the library, with flags in place of the keyword arguments that it recommends."""
    for pattern, replacement in _REWORDINGS:
        message = re.sub(pattern, replacement, message)
    return message


def _print(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(_CONTROL.sub(" ", text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def show(text: str) -> None:
    _print(text, sys.stdout)


def tell(message: str) -> None:
    _print(f"jaxmort: {' '.join(message.split())}", sys.stderr)


def fail(message: str, status: int) -> int:
    tell(f"error: {message}")
    return status


def warning_printer() -> Callable[..., None]:
    """A stand-in for `warnings.showwarning` that says each thing once, without a place in the source."""
    said: set[str] = set()

    def show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
        if (text := str(message)) not in said:
            said.add(text)
            tell(f"warning: {in_flags(text)}")

    return show_warning
