"""How ages, lists, ranges and assignments are written on the command line."""

import math
import re
from collections.abc import Iterable

from jaxmort.errors import InputError

_NUMBER = r"\d+(?:\.\d*)?|\.\d+"
_RANGE = re.compile(rf"({_NUMBER})\s*[-–]\s*({_NUMBER})(?::({_NUMBER}))?")
_AGES = re.compile(rf"({_NUMBER})(?:\+|\s*[-–]\s*(?:({_NUMBER})\+?)?)")
_MOST_VALUES = 5000


def names(texts: Iterable[str] | None) -> list[str]:
    """Names that are separated by commas, or given one at a time. The comma of `GM(1,3)` is part of its name."""
    return [name.strip() for text in texts or () for name in re.split(r",(?!\s*\d+\s*\))", text) if name.strip()]


def assignments(flag: str, texts: Iterable[str] | None, example: str) -> dict[str, str]:
    """The uses of a repeatable `NAME=VALUE` flag."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign):
            raise InputError(f"{flag} takes a name, '=' and a value, as in {flag} {example}; not {text!r}")
        if name in found:
            raise InputError(f"{flag} names {name!r} twice; give it once")
        found[name] = value
    return found


def number(flag: str, text: str) -> float:
    try:
        if not math.isnan(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{flag} needs a number, not {text!r}")


def span(text: str) -> tuple[float, float, float | None] | None:
    """The ends and the step of a range such as `5-95:5`, or None if the text is no range."""
    if not (match := _RANGE.fullmatch(text)):
        return None
    first, last, step = float(match[1]), float(match[2]), float(match[3]) if match[3] else None
    if first > last or step == 0:
        raise InputError(f"the range {text} must rise, by a step above 0")
    return first, last, step


def numbers(flag: str, text: str) -> list[float]:
    """A list of numbers and ranges, such as `0,1,5-95:5`."""
    values: list[float] = []
    for item in text.split(","):
        first, last, step = span(item.strip()) or (number(flag, item), None, None)
        steps = 0 if last is None else (last - first) / (step or 1) + 1e-9
        if not len(values) + steps < _MOST_VALUES:
            raise InputError(f"{flag} lists more than {_MOST_VALUES:,} values; use a wider step, as in 0-100:5")
        values += [first, *(round(first + i * (step or 1), 12) for i in range(1, int(steps) + 1))]
    return values


def age_range(text: str | None) -> tuple[float, float] | None:
    """`30-99`, or `30+` for all ages from 30."""
    if text is None:
        return None
    if not (match := _AGES.fullmatch(text.strip())) or float(match[1]) > float(match[2] or "inf"):
        raise InputError(f"--ages takes a first and a last age, as in 30-99, or a first alone, as in 30+; not {text!r}")
    return float(match[1]), float(match[2] or "inf")


def bounds(text: str) -> tuple[float | None, float | None]:
    """`LOW:HIGH`, either of which may be empty."""
    low, colon, high = (part.strip() for part in text.partition(":"))
    if not colon:
        raise InputError(f"--bounds takes LOW:HIGH, as in b=0.05:0.2, with an end left empty for none; not {text!r}")
    return number("--bounds", low) if low else None, number("--bounds", high) if high else None
