"""Losses: how far the fitted value `f` of a cell lies from the observed `y`, which has the weight `w`."""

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


def _count_term(y: Array, mean: Array) -> Array:
    """y·ln(y/mean), and 0 at y = 0."""
    seen = y > 0
    return -y * log(jnp.where(seen, mean * (1 / jnp.where(seen, y, 1)), 1))


def _poisson(f: Array, y: Array, w: Array, phi: Any) -> Array:
    return f * w - y + _count_term(y, f * w)


def _binomial(f: Array, y: Array, w: Array, phi: Any) -> Array:
    return _count_term(y, w * failure(f)) + (w - y) * f + _count_term(w - y, w)


def _negative_binomial(f: Array, y: Array, w: Array, phi: Any) -> Array:
    gap = (y - f * w) / (1 + phi * f * w)
    return _count_term(y, f * w) - (1 + phi * y) * gap * log1prel(phi * gap)


def _negative_binomial_saturated(y: Array, phi: Any) -> Array:
    # Stirling's formula takes out the terms that grow with 1/phi, so the Poisson limit phi = 0 is an ordinary point.
    return log1p(phi * y) / 2 - stirling_remainder(phi / (1 + phi * y)) + stirling_remainder(phi + 0 * y)


def _smooth_distance(f: Array, y: Array) -> Array:
    """|f − y| with its corner rounded off within a millionth of y."""
    return jnp.sqrt((f - y) ** 2 + (1e-6 * y) ** 2 + 1e-24)


@dataclass(frozen=True)
class Loss:
    """One way of comparing a law with data.

    Attributes:
        unit: Half of a cell's deviance.
        information: The expected curvature of `unit` in f, which is one over the variance that the loss assumes.
        link: For least squares, the scale on which values are compared. Both f and y are on it.
        power: For least squares, a cell's weight is the observed value to minus this power.
        saturated: What minus the log-likelihood holds of the dispersion `phi` beside `unit`.
        pooled: Whether only the total over all cells is compared.
    """

    name: str
    family: Family = field(compare=False)
    target: Target = field(compare=False)
    unit: CellFunction = field(compare=False, default=lambda f, y, w, phi: w * (f - y) ** 2 / 2)
    information: CellFunction = field(compare=False, default=lambda f, y, w, phi: w)
    link: Literal["identity", "log", "survival", "logit"] = field(compare=False, default="identity")
    power: int = field(compare=False, default=0)
    saturated: Callable[[Array, Any], Array] | None = field(compare=False, default=None)
    pooled: bool = field(compare=False, default=False)

    @property
    def counts(self) -> bool:
        """Whether this is a likelihood for counts of deaths, whose variance follows from their mean."""
        return self.family not in ("normal", "laplace")

    def axes(self, shapes: Mapping[str, tuple[int, ...]]) -> Axes:
        """For a kernel of a loss alone, every array of which runs over the cells."""
        return dict.fromkeys(shapes, (Axis("cells"),))

    def constant(self, y: Array, w: Array) -> Array:
        """What minus a cell's log-likelihood holds beside `unit` and `saturated`."""
        if self.family == "binomial":
            return -_count_term(y, w) - _count_term(w - y, w)
        return log_gamma(y + 1) - _count_term(y, jnp.ones_like(y)) + y

    def scale(self, value: Any, xp: Any = None) -> Any:
        """The target on the scale of comparison. The host passes NumPy as `xp`."""
        exp, ln, dead = (xp.exp, xp.log, lambda h: -xp.expm1(-h)) if xp else (jnp.exp, log, failure)
        if self.link == "logit":
            return -value - ln(dead(value))
        return {"identity": lambda v: v, "log": ln, "survival": lambda h: exp(-h)}[self.link](value)


def _poisson_information(f: Array, y: Array, w: Array, phi: Any) -> Array:
    return w / (f + _TINY)


LOSSES = {
    loss.name: loss
    for loss in (
        Loss("poisson", "poisson", "rate", _poisson, _poisson_information),
        Loss("binomial", "binomial", "hazard", _binomial, lambda f, y, w, phi: w * jnp.exp(-f) / (failure(f) + _TINY)),
        Loss(
            "negative_binomial",
            "negative_binomial",
            "rate",
            _negative_binomial,
            lambda f, y, w, phi: w / (f * (1 + phi * f * w) + _TINY),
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
            lambda f, y, w, phi: w * _smooth_distance(f, y) / 2,
            lambda f, y, w, phi: w / _smooth_distance(f, y) / 2,
        ),
        Loss("deaths", "normal", "deaths"),
        Loss("survivors", "normal", "cumulative", link="survival"),
        Loss("cloglog_survival", "normal", "cumulative", link="log"),
        Loss("logit_survival", "normal", "cumulative", link="logit"),
    )
}


def dispersion_information(f: Array, w: Array, phi: Any) -> Array:
    """The negative binomial's information on `phi`, to the first order in it. It is orthogonal to the mean."""
    return (f * w / (1 + phi * f * w)) ** 2 / 2
