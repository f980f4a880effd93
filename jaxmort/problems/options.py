"""The options that define a fit, checked and as plain values that can be saved."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxmort.checks import age_range, number, one_of, whole
from jaxmort.errors import InputError
from jaxmort.laws.parameter import as_bounds
from jaxmort.losses import LOSSES

COVARIANCES = ("model", "quasi", "sandwich")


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


def _random(given: Any) -> dict[str, list[str] | None]:
    """The key over which parameters vary, with their names or None for all."""
    if not given:
        return {}
    given = (
        given
        if isinstance(given, Mapping)
        else dict.fromkeys(_names(given) if isinstance(given, Iterable) else [given])
    )
    if len(given) > 1:
        raise InputError(
            f"parameters can vary over one key, not over {', '.join(map(str, given))}; name the others in a formula, "
            "or join them into one column"
        )
    return {key: None if names is None else _names(names) for key, names in given.items()}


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
    random: dict[str, list[str] | None] = field(default_factory=dict)
    search: int | None = None
    max_iterations: int | None = None
    covariance: str = "model"

    def __post_init__(self) -> None:
        self.ages = None if self.ages is None else age_range(self.ages)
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
        self.random = _random(self.random)
        self.search = None if self.search is None else whole("search", self.search)
        self.max_iterations = None if self.max_iterations is None else whole("max_iterations", self.max_iterations)

    @property
    def swept(self) -> dict[str, list[float]]:
        """The fixed parameters that take several values in turn."""
        return {name: values for name, values in self.fixed.items() if isinstance(values, list)}
