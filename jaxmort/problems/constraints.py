"""Which parameters are estimated, within what bounds and on what scales."""

from dataclasses import replace
from math import inf

import numpy as np

from jaxmort.engine.coordinates import Coordinates
from jaxmort.engine.starts import Space
from jaxmort.errors import InputError, unknown
from jaxmort.laws.law import Law
from jaxmort.laws.parameter import NONNEGATIVE, Link, Parameter
from jaxmort.losses import Loss
from jaxmort.problems.options import Options
from jaxmort.remedies import option

_FIRST_PHI = 0.01


def declared(law: Law, loss: Loss | None) -> dict[str, Parameter]:
    """The law's parameters, and then the loss's."""
    if loss is None or not loss.saturated:
        return dict(law.parameters)
    if "phi" in law.parameters:
        raise InputError(f"the {loss.name} loss calls its dispersion phi; give the law's parameter another name")
    return {**law.parameters, "phi": NONNEGATIVE}


def _bounded(name: str, p: Parameter, options: Options) -> Parameter:
    if name in options.formulas:
        # The link keeps a positive parameter positive. Other bounds cannot be put on coefficients.
        return replace(p, lower=-inf if p.link == "identity" else 0, upper=1 if p.link == "logit" else inf, zero=False)
    if name not in options.bounds:
        return p
    lower, upper = options.bounds[name]
    if p.link == "logit":
        return replace(p, lower=max(lower, 0), upper=min(upper, 1))
    if lower == -inf and p.link == "log" and upper > 0:
        lower = 0
    return replace(p, lower=lower, upper=upper, link="identity" if lower < 0 else p.link)


def _scale(p: Parameter) -> Link:
    # Zero is often the true optimum of a level or a variance, and a logarithm would never get there.
    return "identity" if p.zero else p.link


def _check_value(given_in: str, name: str, value: float, p: Parameter) -> None:
    if not p.lower <= value <= p.upper:
        raise InputError(
            f"{given_in} {name} = {value:g} lies outside [{p.lower:g}, {p.upper:g}]; change it or " + option("bounds")
        )


def _check_names(law: Law, parameters: dict[str, Parameter], options: Options, fixed: dict[str, object]) -> None:
    for argument in ("fixed", "free", "bounds", "start", "formulas"):
        for name in getattr(options, argument):
            if name not in parameters:
                raise unknown(f"parameter of {law.name} in " + option(argument), name, parameters)
            if argument in ("free", "start", "formulas") and name in fixed:
                remedy = "leave it out of one" if name in options.fixed else "add " + option("free", [name])
                raise InputError(f"{name} is fixed, so it cannot be in " + option(argument) + "; " + remedy)
    if both := options.bounds.keys() & options.formulas.keys():
        raise InputError(f"{min(both)} has a formula, so it cannot have bounds")


def resolve(
    law: Law, loss: Loss | None, options: Options, year: float = 1.0
) -> tuple[Space, dict[str, float | list[float]]]:
    """The space of the free parameters, and the values of the others."""
    parameters = {name: p.scaled(year) for name, p in declared(law, loss).items()}
    defaults = {name: p.fixed for name, p in parameters.items() if p.fixed is not None and name not in options.free}
    fixed = {name: value for name in parameters if (value := (defaults | options.fixed).get(name)) is not None}
    _check_names(law, parameters, options, dict(fixed))
    parameters = {name: _bounded(name, p, options) for name, p in parameters.items()}
    for argument, values in (("fixed", fixed), ("start", options.start)):
        for name, value in values.items():
            for each in np.atleast_1d(value):
                _check_value(argument, name, each, parameters[name])

    free = {name: p for name, p in parameters.items() if name not in fixed}
    shares = [name for name, p in parameters.items() if p.link == "logit"]
    if len(shares) > 1 and (options.bounds.keys() | options.swept.keys()) & set(shares):
        raise InputError("the shares of a mixture of three or more can be fixed at one value, but not bounded or swept")
    whole = 1 - sum(np.max(fixed[name]) for name in shares if name in fixed)
    if whole < 0 or (whole == 0 and free.keys() & set(shares)):
        raise InputError("the fixed shares add up to 1 or more")
    coordinates = Coordinates(
        free=tuple(free),
        scales=tuple(_scale(p) for p in free.values()),
        fixed=tuple(fixed),
        fixed_shares=tuple(name for name in shares if name in fixed),
        ages=tuple(name for name, p in parameters.items() if p.age),
    )
    given = ({"phi": _FIRST_PHI} if loss and loss.saturated else {}) | options.start
    return Space(coordinates, tuple(free.values()), np.array([given.get(n, np.nan) for n in free]), whole), fixed
