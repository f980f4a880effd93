"""The options that define a fit, checked and as plain values that can be saved."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from jaxmort.errors import InputError, unknown
from jaxmort.laws.parameter import as_bounds
from jaxmort.losses import LOSSES

COVARIANCES = ("model", "quasi", "sandwich")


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


def _by_parameter(option: str, values: Any) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"{option} must be a dict by parameter name, not {values!r}")
    return dict(values or {})


def _names(values: Any) -> list[str]:
    return [values] if isinstance(values, str) else list(values)


def _fixed_value(name: str, value: Any) -> float | list[float]:
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return number(f"fixed {name}", value)
    values = [number(f"fixed {name}", v) for v in value]
    if not values or len(set(values)) < len(values):
        raise InputError(f"the values of {name} to sweep over must be distinct, and at least one")
    return sorted(values)


def _age_range(ages: Any) -> tuple[float, float]:
    if isinstance(ages, range) and len(ages) and ages.step == 1:
        return float(ages[0]), float(ages[-1])
    try:
        first, last = (float(age) for age in ([] if isinstance(ages, str) else ages))
    except (TypeError, ValueError):
        raise InputError(f"ages must be a pair (first, last), such as (30, 99), not {ages!r}") from None
    if not first <= last:
        raise InputError(f"ages must be (first, last) with the first not above the last, not {ages!r}")
    return first, last


@dataclass
class Options:
    """See `jm.fit`."""

    ages: tuple[float, float] | None = None
    loss: str | None = None
    origin: float = 0.0
    rate: Any = "auto"
    fixed: dict[str, Any] = field(default_factory=dict)
    free: list[str] = field(default_factory=list)
    bounds: dict[str, Any] = field(default_factory=dict)
    start: dict[str, float] = field(default_factory=dict)
    formulas: dict[str, str] = field(default_factory=dict)
    by: list[str] | None = None
    search: int | None = None
    max_iterations: int | None = None
    covariance: str = "model"

    def __post_init__(self) -> None:
        self.ages = None if self.ages is None else _age_range(self.ages)
        self.loss = None if self.loss is None else one_of("loss", self.loss, LOSSES)
        self.origin = number("origin", self.origin)
        one_of("rate", self.rate, ["auto", "midpoint", "start"])
        one_of("covariance", self.covariance, COVARIANCES)
        self.fixed = {name: _fixed_value(name, v) for name, v in _by_parameter("fixed", self.fixed).items()}
        self.free = _names(self.free or [])
        self.bounds = {name: as_bounds(name, v) for name, v in _by_parameter("bounds", self.bounds).items()}
        self.start = {name: number(f"start {name}", v) for name, v in _by_parameter("start", self.start).items()}
        self.formulas = _by_parameter("formulas", self.formulas)
        for name, formula in self.formulas.items():
            if not isinstance(formula, str):
                raise InputError(f"the formula of {name} must be text, such as 'sex + year', not {formula!r}")
        self.by = None if self.by is None else _names(self.by)
        self.search = None if self.search is None else whole("search", self.search)
        self.max_iterations = None if self.max_iterations is None else whole("max_iterations", self.max_iterations)

    @property
    def swept(self) -> dict[str, list[float]]:
        """The fixed parameters that take several values in turn."""
        return {name: values for name, values in self.fixed.items() if isinstance(values, list)}
