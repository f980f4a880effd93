"""Checks of a user's arguments. Each returns the value in its plain form, or raises `InputError`."""

import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

from jaxmort.errors import InputError, unknown


def one_of(kind: str, value: Any, choices: Iterable[str]) -> Any:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise unknown(kind, value, choices)
    return value


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def number(name: str, value: Any) -> float:
    try:
        if math.isfinite(result := float(value)):
            return result
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a finite number, not {value!r}")


def age_range(ages: Any) -> tuple[float, float]:
    if isinstance(ages, range) and len(ages) and ages.step == 1:
        return float(ages[0]), float(ages[-1])
    try:
        first, last = (float(age) for age in ([] if isinstance(ages, str) else ages))
    except (TypeError, ValueError):
        raise InputError(f"ages must be a pair (first, last), such as (30, 99), not {ages!r}") from None
    if not first <= last:
        raise InputError(f"ages must be (first, last) with the first not above the last, not {ages!r}")
    return first, last


def confidence_level(level: Any) -> float:
    if not 0 < number("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return float(level)
