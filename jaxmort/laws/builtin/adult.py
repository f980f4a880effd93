"""Laws for adult and old ages."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, vmap

from jaxmort.laws.builtin.typical_optima import MARTINELLE
from jaxmort.laws.frailty import with_frailty
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import Law, built_in
from jaxmort.laws.parameter import NONNEGATIVE, POSITIVE, REAL, SLOPE, Parameter
from jaxmort.laws.sketch import Sketch
from jaxmort.laws.sums import add, named
from jaxmort.numerics import exprel, log, log1p, log1prel, log_failure, power


def growth(b: Any, x: Array) -> Array:
    """The integral of e^{bt} from 0 to x."""
    return x * exprel(b * x)


def _logistic(b: Any, d: Any, x: Array) -> Array:
    """e^{bx}/(1 + d e^{bx})."""
    return 1 / (jnp.exp(-b * x) + d)


def _logistic_growth(b: Any, d: Any, x: Array) -> Array:
    """The integral of `_logistic` from 0 to x."""
    plain = growth(b, x) / (1 + d)
    return plain * log1prel(d * b * plain)


def _gompertz_start(sketch: Sketch) -> dict[str, Any]:
    return dict(zip("ab", sketch.exponential()))


def _rising_start(sketch: Sketch) -> dict[str, Any]:
    return dict(zip("ab", sketch.senescence(0)))


def _makeham_start(sketch: Sketch) -> dict[str, Any]:
    # The old ages give the exponential, and what it leaves unexplained at the young ones gives c.
    a, b = sketch.senescence()
    young = sketch.part(0, 0.25)
    rate = young.level()
    return {"a": a, "b": b, "c": jnp.maximum(rate * (1 - a / young.level(jnp.exp(b * sketch.x))), 0.05 * rate)}


def _modal(values: Params) -> dict[str, Any]:
    rest = {name: value for name, value in values.items() if name != "a"}
    return {**rest, "M": jnp.maximum(log(values["b"] / values["a"]), 0.1) / values["b"]}


def _plus_constant(law: Law, name: str, start: Any, source: str, search: int = 1) -> Law:
    formula = f"{law.formula} + c"
    return named(add(law, constant), name, start=start, search=search, formula=formula, ages="30+", source=source)


def _perks_start(sketch: Sketch) -> dict[str, Any]:
    values = _makeham_start(sketch)
    return {**values, "d": 0.3 * values["a"] * sketch.year}


def _martinelle_start(sketch: Sketch) -> dict[str, Any]:
    values = _perks_start(sketch)
    return {**values, "k": 0.1 * values["a"], "d": 3 * values["d"]}


def _polynomial_start(sketch: Sketch) -> dict[str, Any]:
    return {"A": sketch.level(), "B": 0.0, "C": 0.0}


def _pole_start(sketch: Sketch) -> dict[str, Any]:
    pole = 1.1 * sketch.oldest + 2 * sketch.year
    return {"A": sketch.floor() / 2, "B": 0.0, "I": sketch.level(1 / (pole - sketch.x)) / 2, "N": pole}


def _van_der_maen_start(sketch: Sketch) -> dict[str, Any]:
    # The optimum lies in a long curved valley. The law is linear given its pole, so more starts can lie on its floor.
    def given(pole: Array) -> list[Array]:
        return sketch.regression([jnp.ones_like(sketch.x), sketch.x, sketch.x**2, 1 / (pole - sketch.x)])

    shares = np.array([1, 0.4, 0.7, 0.2, 0.85, 0.55, 0.1])
    poles = shares * _POLE.upper * sketch.year + (1 - shares) * sketch.oldest
    first, rest = {**_pole_start(sketch), "C": 0.0}, [*vmap(given)(poles), poles]
    return {name: jnp.append(first[name], values) for name, values in zip("ABCIN", rest)}


def _pole(p: Params, x: Array) -> Array:
    return jnp.where(x < p["N"], -p["I"] * log1p(-jnp.where(x < p["N"], x / p["N"], 0)), jnp.inf)


def _weibull_start(sketch: Sketch) -> dict[str, Any]:
    x = jnp.maximum(sketch.x, 1e-3 * sketch.year)
    shape = jnp.clip(sketch.line(log(x))[1] + 1, 0.15, 40)
    scale = sketch.oldest * sketch.level(shape / x * power(x / sketch.oldest, shape)) ** (-1 / shape)
    return {"M": scale, "sigma": scale / shape}


def _weibull_aft_start(sketch: Sketch) -> dict[str, Any]:
    start = _weibull_start(sketch)
    return {"scale": start["M"], "shape": start["M"] / start["sigma"]}


def _location_start(sketch: Sketch) -> dict[str, Any]:
    mode = _modal(_rising_start(sketch))
    return {"M": 0.9 * mode["M"], "sigma": jnp.maximum(1.5 / mode["b"], 0.25 * mode["M"])}


def _inverse_weibull(p: Params, x: Array) -> Array:
    ratio = jnp.where(x == 0, 1, x / p["M"])
    return jnp.where(x == 0, 0, -log_failure(-p["M"] / p["sigma"] * log(ratio)))


constant = built_in(
    "constant",
    {"c": NONNEGATIVE},
    hazard=lambda p, x: p["c"],
    cumulative_hazard=lambda p, x: p["c"] * x,
    start=lambda sketch: {"c": sketch.level()},
    search=1,
    formula="μ = c",
    ages="any short range",
    source="the exponential distribution",
)

gompertz = built_in(
    "gompertz",
    {"a": POSITIVE, "b": REAL},
    hazard=lambda p, x: p["a"] * jnp.exp(p["b"] * x),
    cumulative_hazard=lambda p, x: p["a"] * growth(p["b"], x),
    start=_gompertz_start,
    search=1,
    formula="μ = a e^{bx}",
    ages="40-90",
    source="Gompertz (1825)",
)
makeham = _plus_constant(gompertz, "makeham", _makeham_start, "Makeham (1860)")

gompertz_modal = built_in(
    "gompertz_modal",
    {"b": POSITIVE, "M": POSITIVE},
    hazard=lambda p, x: p["b"] * jnp.exp(p["b"] * (x - p["M"])),
    cumulative_hazard=lambda p, x: p["b"] * jnp.exp(p["b"] * (x - p["M"])) * growth(-p["b"], x),
    start=lambda sketch: _modal(_rising_start(sketch)),
    search=1,
    formula="μ = b e^{b(x−M)}",
    ages="40-90",
    source=gompertz.source,
)
makeham_modal = _plus_constant(
    gompertz_modal, "makeham_modal", lambda sketch: _modal(_makeham_start(sketch)), makeham.source
)

gamma_gompertz = named(
    with_frailty(gompertz, "gamma"),
    "gamma_gompertz",
    search=1,
    formula="μ = a e^{bx}/(1 + sigma2·a (e^{bx} − 1)/b)",
    ages="50+",
    source="Vaupel, Manton and Stallard (1979)",
)
gamma_gompertz_makeham = _plus_constant(
    gamma_gompertz,
    "gamma_gompertz_makeham",
    lambda sketch: {**_makeham_start(sketch), "sigma2": 0.02},
    "Vaupel, Manton and Stallard (1979); Makeham (1860)",
)

kannisto = built_in(
    "kannisto",
    {"a": POSITIVE, "b": SLOPE},
    hazard=lambda p, x: p["a"] * _logistic(p["b"], p["a"], x),
    cumulative_hazard=lambda p, x: p["a"] * _logistic_growth(p["b"], p["a"], x),
    start=_rising_start,
    search=1,
    formula="μ = a e^{bx}/(1 + a e^{bx})",
    ages="80+",
    source="Thatcher, Kannisto and Vaupel (1998)",
)
kannisto_makeham = _plus_constant(kannisto, "kannisto_makeham", _makeham_start, kannisto.source)

beard = built_in(
    "beard",
    {"a": POSITIVE, "b": SLOPE, "k": NONNEGATIVE},
    hazard=lambda p, x: p["a"] * _logistic(p["b"], p["k"] * p["a"], x),
    cumulative_hazard=lambda p, x: p["a"] * _logistic_growth(p["b"], p["k"] * p["a"], x),
    start=lambda sketch: {**_rising_start(sketch), "k": 0.3 * sketch.year},
    search=1,
    formula="μ = a e^{bx}/(1 + k a e^{bx})",
    ages="50+",
    source="Beard (1971)",
)
beard_makeham = _plus_constant(beard, "beard_makeham", lambda s: {**_makeham_start(s), "k": 0.3 * s.year}, beard.source)

_PERKS = {"a": POSITIVE, "b": SLOPE, "c": NONNEGATIVE, "d": NONNEGATIVE}
perks = built_in(
    "perks",
    _PERKS,
    hazard=lambda p, x: p["c"] + (p["a"] - p["c"] * p["d"]) * _logistic(p["b"], p["d"], x),
    cumulative_hazard=lambda p, x: p["c"] * x + (p["a"] - p["c"] * p["d"]) * _logistic_growth(p["b"], p["d"], x),
    start=_perks_start,
    search=1,
    formula="μ = (c + a e^{bx})/(1 + d e^{bx})",
    ages="30+",
    source="Perks (1932)",
)


def _steffensen(p: Params, x: Array) -> Array:
    fall = jnp.exp(-p["b"] * x)
    return (p["c"] * fall + p["a"]) / (p["a"] * fall**2 + fall + p["d"])


steffensen = built_in(
    "steffensen",
    _PERKS,
    hazard=_steffensen,
    start=_perks_start,
    search=4,
    formula="μ = (c + a e^{bx})/(a e^{−bx} + 1 + d e^{bx})",
    ages="30+",
    source="Steffensen (1930)",
)

martinelle = built_in(
    "martinelle",
    {**_PERKS, "k": NONNEGATIVE},
    hazard=lambda p, x: perks.curves.hazard(p, x) + p["k"] * jnp.exp(p["b"] * x),
    cumulative_hazard=lambda p, x: perks.curves.cumulative(p, x) + p["k"] * growth(p["b"], x),
    start=MARTINELLE.after(_martinelle_start),
    formula="μ = (c + a e^{bx})/(1 + d e^{bx}) + k e^{bx}",
    ages="30+",
    source="Martinelle (1987)",
)


def _log_quadratic_start(start: Any, sketch: Sketch) -> dict[str, Any]:
    values = start(sketch)
    return {"b1": values.pop("b"), "b2": 0.0, **values}


log_quadratic = built_in(
    "log_quadratic",
    {"a": POSITIVE, "b1": SLOPE, "b2": REAL},
    hazard=lambda p, x: p["a"] * jnp.exp((p["b1"] - p["b2"] * x) * x),
    start=partial(_log_quadratic_start, _rising_start),
    search=1,
    formula="μ = a exp(b1 x − b2 x²)",
    ages="60+",
    source="the quadratic model of Coale and Kisker",
)
log_quadratic_makeham = _plus_constant(
    log_quadratic, "log_quadratic_makeham", partial(_log_quadratic_start, _makeham_start), log_quadratic.source, 4
)

quadratic = built_in(
    "quadratic",
    {"A": REAL, "B": REAL, "C": REAL},
    cumulative_hazard=lambda p, x: x * (p["A"] + x * (p["B"] / 2 + x * p["C"] / 3)),
    start=_polynomial_start,
    search=1,
    formula="μ = A + Bx + Cx²",
    ages="80+",
    source="a polynomial graduation",
)

# Without a limit the pole often recedes for ever, towards a polynomial that the law cannot reach.
_POLE = Parameter(0, 200, time=1)

van_der_maen = built_in(
    "van_der_maen",
    {**quadratic.parameters, "I": NONNEGATIVE, "N": _POLE},
    cumulative_hazard=lambda p, x: quadratic.curves.cumulative(p, x) + _pole(p, x),
    start=_van_der_maen_start,
    search=8,
    formula="μ = A + Bx + Cx² + I/(N − x)",
    ages="60+",
    source="Van der Maen (1943)",
)

van_der_maen_2 = built_in(
    "van_der_maen_2",
    {"A": REAL, "B": REAL, "I": NONNEGATIVE, "N": _POLE},
    cumulative_hazard=lambda p, x: x * (p["A"] + x * p["B"] / 2) + _pole(p, x),
    start=_pole_start,
    search=8,
    formula="μ = A + Bx + I/(N − x)",
    ages="60+",
    source=van_der_maen.source,
)

strehler_mildvan = built_in(
    "strehler_mildvan",
    {"a": POSITIVE, "b": SLOPE, "v": Parameter(zero=True, guess=(1e-3, 1), time=-1)},
    hazard=lambda p, x: p["a"] * jnp.exp(p["b"] * x - p["v"] * growth(-p["b"], x)),
    start=lambda sketch: {**_rising_start(sketch), "v": 0.0},
    search=8,
    formula="μ = a e^{bx} exp(−(v/b)(1 − e^{−bx}))",
    ages="20-90",
    source="Strehler and Mildvan (1960)",
)

_LOCATION_AND_SPREAD: dict[str, Parameter] = {"M": POSITIVE, "sigma": POSITIVE}

weibull = built_in(
    "weibull",
    _LOCATION_AND_SPREAD,
    hazard=lambda p, x: power(x / p["M"], p["M"] / p["sigma"] - 1) / p["sigma"],
    cumulative_hazard=lambda p, x: power(x / p["M"], p["M"] / p["sigma"]),
    start=_weibull_start,
    search=1,
    formula="S = exp(−(x/M)^{M/sigma})",
    ages="childhood, or 40+",
    source="Weibull (1951)",
)

weibull_aft = built_in(
    "weibull_aft",
    {"scale": POSITIVE, "shape": POSITIVE},
    hazard=lambda p, x: p["shape"] / p["scale"] * power(x / p["scale"], p["shape"] - 1),
    cumulative_hazard=lambda p, x: power(x / p["scale"], p["shape"]),
    start=_weibull_aft_start,
    search=1,
    formula="S = exp(−(x/scale)^shape)",
    ages="childhood, or 40+",
    source="Weibull (1951)",
)

inverse_weibull = built_in(
    "inverse_weibull",
    _LOCATION_AND_SPREAD,
    cumulative_hazard=_inverse_weibull,
    start=_location_start,
    search=8,
    formula="S = 1 − exp(−(x/M)^{−M/sigma})",
    ages="10-40",
    source="Carriere (1992)",
)

inverse_gompertz = built_in(
    "inverse_gompertz",
    _LOCATION_AND_SPREAD,
    cumulative_hazard=lambda p, x: log_failure(p["M"] / p["sigma"]) - log_failure((p["M"] - x) / p["sigma"]),
    start=_location_start,
    search=8,
    formula="S = (1 − exp(−e^{−(x−M)/sigma}))/(1 − exp(−e^{M/sigma}))",
    ages="10-40",
    source="Carriere (1992)",
)
