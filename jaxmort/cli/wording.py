"""The library's remedies in the terms of the command line."""

from collections.abc import Mapping
from typing import Any

from jaxmort.remedies import Feature, Remedy, either, message_of

# By argument and function, the flags that are not the argument's own name.
_FLAGS = {
    ("by", "fit"): "fit-by",
    ("by", "expected"): "expected-by",
    ("columns", ""): "column",
    ("formulas", ""): "formula",
    ("kind", "bootstrap"): "bootstrap-kind",
}
_FEATURES = {
    "fit.stats": "stats.csv (from --out)",
    "boot.stats": "stats.csv (from --out)",
    "fit.bootstrap()": "--bootstrap",
    "fit.contrast": "--between without --decompose",
    "fit.variation": "variation.csv (from --out)",
    "jm.decompose": "`jaxmort lifetable --between`",
    "path=": "path= in Python",
    "new=": "new= in Python",
    "jm.frailty": "--frailty",
    "data.select": "--select",
}


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_text, value))
    return "" if value is None else "..." if value is ... else str(value)


def _quoted(text: str) -> str:
    return repr(text) if any(mark in text for mark in " ()&;|<>*?'\"") else text


def _worded(remedy: Remedy) -> str:
    if isinstance(remedy, Feature):
        return _FEATURES.get(remedy.name, remedy.name)
    flag = "--" + _FLAGS.get((remedy.name, remedy.of), remedy.name.replace("_", "-"))

    def value(choice: Any) -> str:
        if isinstance(choice, Mapping):  # a flag that is repeated for each entry
            return f" {flag} ".join(_quoted(f"{name}={_text(each)}") for name, each in choice.items())
        return _quoted(_text(choice))

    return f"{flag} {either(*map(value, remedy.choices))}".rstrip()


def in_flags(problem: BaseException | str) -> str:
    """A message of the library, with flags in place of the arguments that it recommends."""
    return message_of(problem).worded(_worded)
