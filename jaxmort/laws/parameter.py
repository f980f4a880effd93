"""A law's parameters and their domains."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Any, Literal

from jaxmort.errors import InputError, unknown
from jaxmort.remedies import option

Link = Literal["log", "identity", "logit"]
Range = tuple[float, float]


@dataclass(frozen=True)
class Parameter:
    """The domain of one parameter. The default is any positive number.

    Attributes:
        lower, upper: The default bounds.
        link: The scale on which covariates act. All `logit` parameters of a law are shares of one whole.
        zero: Whether a parameter with a log link may be exactly 0.
        guess: The range from which the global search draws starting values. Without it the search stays near the
            value taken from the data.
        fixed: The value at which the parameter is held unless it is named in `free=`.
        age: Whether it is a true age, so that the law's functions receive it less the origin.
        time: The power of time in its unit: 1 for an age, −1 for a rate. If it is not 0, the bounds and the guess are
            those for humans in years, and are scaled to data with lives of another length or in another unit.
    """

    lower: float = 0.0
    upper: float = inf
    link: Link = "log"
    zero: bool = False
    guess: Range | None = None
    fixed: float | None = None
    age: bool = False
    time: int = 0

    def __post_init__(self) -> None:
        if self.link not in ("log", "identity", "logit"):
            raise unknown("link", self.link, ["log", "identity", "logit"])
        if not self.lower < self.upper:
            raise InputError(f"a domain's lower bound must be below its upper bound, not {self.lower} and {self.upper}")
        if self.link != "identity" and self.lower < 0:
            raise InputError(f"a parameter with a {self.link} link cannot be negative; use link='identity'")

    def near(self, low: float, high: float) -> "Parameter":
        """The same domain, searched between `low` and `high`."""
        return replace(self, guess=(low, high))

    def scaled(self, year: float) -> "Parameter":
        """The domain for data in which `year` plays the part of a human year."""
        factor = year**self.time
        if factor == 1:
            return self
        guess = self.guess and (self.guess[0] * factor, self.guess[1] * factor)
        return replace(self, lower=self.lower * factor, upper=self.upper * factor, guess=guess)


POSITIVE = Parameter()
NONNEGATIVE = Parameter(zero=True)
REAL = Parameter(-inf, inf, "identity")
SLOPE = Parameter(0, inf, "identity")
SHARE = Parameter(0, 1, "logit")

Domain = Parameter | str | tuple[float | None, float | None]


def as_parameter(name: str, domain: Domain) -> Parameter:
    """A parameter from its short form: `positive`, `nonnegative`, `real` or a pair of bounds."""
    words = {"positive": POSITIVE, "nonnegative": NONNEGATIVE, "real": REAL}
    if isinstance(domain, Parameter):
        return domain
    if isinstance(domain, str):
        if domain not in words:
            raise unknown(f"domain of {name}", domain, words)
        return words[domain]
    lower, upper = as_bounds(name, domain)
    return Parameter(lower, upper, "log" if lower >= 0 else "identity", zero=lower == 0)


def as_bounds(name: str, pair: object) -> Range:
    """Two bounds as numbers; `None` stands for no bound."""
    try:
        lower, upper = pair  # type: ignore[misc]
        bounds = -inf if lower is None else float(lower), inf if upper is None else float(upper)  # type: ignore[has-type]
    except (TypeError, ValueError):
        raise InputError(f"the bounds of {name} must be a pair (lower, upper), not {pair!r}") from None
    if not bounds[0] < bounds[1]:
        raise InputError(
            f"the bounds of {name} must rise, not {pair!r}; to hold it at one value, use " + option("fixed")
        )
    return bounds


def with_defaults(law: str, parameters: Mapping[str, Parameter], given: Mapping[str, Any]) -> dict[str, Any]:
    """A value for every parameter, in their order: the one given, or else that at which the law fixes it."""
    values = {name: p.fixed for name, p in parameters.items()} | dict(given)
    for name in values.keys() - parameters.keys():
        raise unknown(f"parameter of {law}", name, parameters)
    if missing := [name for name, value in values.items() if value is None]:
        raise InputError(f"{law} needs a value for {', '.join(missing)}")
    return values
