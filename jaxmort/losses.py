"""Losses: how far the law's value for a cell lies from what was observed there.

Each function takes the fitted value, the cell's `observed` and `weight` (see `engine.observations.Cells`), and the
negative binomial's dispersion `phi`. A new loss is an entry of `LOSSES`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jaxmort.numerics import failure, log, log1p, log1prel, log_gamma, stirling_remainder
from jaxmort.programs.plain import Axes, Axis

# What the law supplies for a cell: its rate (or q, for data given in q or l), its cumulative hazard, the share of the
# first age's survivors who die in it, or the cumulative hazard from the first age to its end.
Target = Literal["rate", "hazard", "deaths", "cumulative"]
Family = Literal["poisson", "binomial", "negative_binomial", "normal", "laplace"]
CellFunction = Callable[[Array, Array, Array, Any], Array]

_TINY = 1e-100


def _count_term(count: Array, mean: Array) -> Array:
    """count·ln(count/mean), and 0 at count = 0."""
    seen = count > 0
    return -count * log(jnp.where(seen, mean * (1 / jnp.where(seen, count, 1)), 1))


def _poisson(rate: Array, deaths: Array, exposure: Array, phi: Any) -> Array:
    return rate * exposure - deaths + _count_term(deaths, rate * exposure)


def _binomial(hazard: Array, deaths: Array, at_risk: Array, phi: Any) -> Array:
    return (
        _count_term(deaths, at_risk * failure(hazard))
        + (at_risk - deaths) * hazard
        + _count_term(at_risk - deaths, at_risk)
    )


def _negative_binomial(rate: Array, deaths: Array, exposure: Array, phi: Any) -> Array:
    gap = (deaths - rate * exposure) / (1 + phi * rate * exposure)
    return _count_term(deaths, rate * exposure) - (1 + phi * deaths) * gap * log1prel(phi * gap)


def _negative_binomial_saturated(deaths: Array, phi: Any) -> Array:
    # Stirling's formula takes out the terms that grow with 1/phi, so the Poisson limit phi = 0 is an ordinary point.
    return log1p(phi * deaths) / 2 - stirling_remainder(phi / (1 + phi * deaths)) + stirling_remainder(phi + 0 * deaths)


def _squares(fitted: Array, observed: Array, weight: Array, phi: Any) -> Array:
    return weight * (fitted - observed) ** 2 / 2


def _smooth_distance(fitted: Array, observed: Array) -> Array:
    """|fitted − observed| with its corner rounded off within a millionth of observed."""
    return jnp.sqrt((fitted - observed) ** 2 + (1e-6 * observed) ** 2 + 1e-24)


@dataclass(frozen=True)
class Loss:
    """One way of comparing a law with data.

    Attributes:
        half_deviance: A cell's part of the objective.
        information: The expected curvature of `half_deviance` in the fitted value: one over the assumed variance.
        link: For least squares, the scale on which values are compared. Fitted and observed are on it.
        power: For least squares, a cell's weight is the observed value to minus this power.
        saturated: What minus the log-likelihood holds of the dispersion `phi` beside `half_deviance`.
        pooled: Whether only the total over all cells is compared.
    """

    name: str
    family: Family = field(compare=False)
    target: Target = field(compare=False)
    half_deviance: CellFunction = field(compare=False, default=_squares)
    information: CellFunction = field(compare=False, default=lambda fitted, observed, weight, phi: weight)
    link: Literal["identity", "log", "survival", "logit"] = field(compare=False, default="identity")
    power: int = field(compare=False, default=0)
    saturated: Callable[[Array, Any], Array] | None = field(compare=False, default=None)
    pooled: bool = field(compare=False, default=False)

    @property
    def counts(self) -> bool:
        """Whether this is a likelihood for counts of deaths, whose variance follows from their mean."""
        return self.family not in ("normal", "laplace")

    @property
    def inherits(self) -> bool:
        """Whether an error in one cell's hazard is passed on to the values of all later cells."""
        return self.target in ("deaths", "cumulative")

    def axes(self, shapes: Mapping[str, tuple[int, ...]]) -> Axes:
        """For a kernel of a loss alone, every array of which runs over the cells."""
        return dict.fromkeys(shapes, (Axis("cells"),))

    def constant(self, deaths: Array, at_risk: Array) -> Array:
        """What minus a cell's log-likelihood holds beside `half_deviance` and `saturated`."""
        if self.family == "binomial":
            return -_count_term(deaths, at_risk) - _count_term(at_risk - deaths, at_risk)
        return log_gamma(deaths + 1) - _count_term(deaths, jnp.ones_like(deaths)) + deaths

    def scale(self, value: Any, xp: Any = None) -> Any:
        """The target on the scale of comparison. The host passes NumPy as `xp`."""
        exp, ln, dead = (xp.exp, xp.log, lambda h: -xp.expm1(-h)) if xp else (jnp.exp, log, failure)
        if self.link == "logit":
            return -value - ln(dead(value))
        return {"identity": lambda v: v, "log": ln, "survival": lambda h: exp(-h)}[self.link](value)


def _poisson_information(rate: Array, deaths: Array, exposure: Array, phi: Any) -> Array:
    return exposure / (rate + _TINY)


def _binomial_information(hazard: Array, deaths: Array, at_risk: Array, phi: Any) -> Array:
    return at_risk * jnp.exp(-hazard) / (failure(hazard) + _TINY)


def _negative_binomial_information(rate: Array, deaths: Array, exposure: Array, phi: Any) -> Array:
    return exposure / (rate * (1 + phi * rate * exposure) + _TINY)


LOSSES = {
    loss.name: loss
    for loss in (
        Loss("poisson", "poisson", "rate", _poisson, _poisson_information),
        Loss("binomial", "binomial", "hazard", _binomial, _binomial_information),
        Loss(
            "negative_binomial",
            "negative_binomial",
            "rate",
            _negative_binomial,
            _negative_binomial_information,
            saturated=_negative_binomial_saturated,
        ),
        Loss("total_deaths", "poisson", "rate", _poisson, _poisson_information, pooled=True),
        Loss("log_rate", "normal", "rate", link="log"),
        Loss("rate", "normal", "rate"),
        Loss("relative", "normal", "rate", power=2),
        Loss("chi_square", "normal", "rate", power=1),
        Loss(
            "absolute",
            "laplace",
            "rate",
            lambda fitted, observed, weight, phi: weight * _smooth_distance(fitted, observed) / 2,
            lambda fitted, observed, weight, phi: weight / _smooth_distance(fitted, observed) / 2,
        ),
        Loss("deaths", "normal", "deaths"),
        Loss("survivors", "normal", "cumulative", link="survival"),
        Loss("cloglog_survival", "normal", "cumulative", link="log"),
        Loss("logit_survival", "normal", "cumulative", link="logit"),
    )
}


def dispersion_information(rate: Array, exposure: Array, phi: Any) -> Array:
    """The negative binomial's information on `phi`, to the first order in it. It is orthogonal to the mean."""
    return (rate * exposure / (1 + phi * rate * exposure)) ** 2 / 2
