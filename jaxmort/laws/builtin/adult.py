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
from jaxmort.numerics import exprel, log, log1p, log1prel

LEVEL_AND_SLOPE = {"a": "Level of mortality", "b": "Rate of ageing"}
_OF_PERKS = LEVEL_AND_SLOPE | {"c": "Background hazard", "d": "Deceleration"}
_OF_LINE = {"A": "Constant term", "B": "Linear coefficient"}
_OF_POLE = {"I": "Weight of the pole", "N": "Position of the pole"}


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


def modal_start(sketch: Sketch) -> dict[str, Any]:
    return _modal(_rising_start(sketch))


def _plus_constant(law: Law, name: str, start: Any, source: str, search: int = 1) -> Law:
    formula, title = f"{law.formula} + c", f"{law.title}-Makeham"
    return named(
        add(law, constant), name, start=start, search=search, formula=formula, ages="30+", source=source, title=title
    )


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
    title="Constant hazard",
    descriptions={"c": "Background hazard"},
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
    title="Gompertz",
    descriptions=LEVEL_AND_SLOPE,
)
makeham = _plus_constant(gompertz, "makeham", _makeham_start, "Makeham (1860)")

gompertz_modal = built_in(
    "gompertz_modal",
    {"b": POSITIVE, "M": POSITIVE},
    hazard=lambda p, x: p["b"] * jnp.exp(p["b"] * (x - p["M"])),
    cumulative_hazard=lambda p, x: p["b"] * jnp.exp(p["b"] * (x - p["M"])) * growth(-p["b"], x),
    start=modal_start,
    search=1,
    formula="μ = b e^{b(x−M)}",
    ages="40-90",
    source=gompertz.source,
    title="Gompertz",
    descriptions={"b": "Rate of ageing", "M": "Mode of senescent deaths"},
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
    title="Gamma-Gompertz",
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
    title="Kannisto",
    descriptions=LEVEL_AND_SLOPE,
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
    title="Beard",
    descriptions=LEVEL_AND_SLOPE | {"k": "Deceleration"},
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
    title="Perks",
    descriptions=_OF_PERKS,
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
    title="Steffensen",
    descriptions=_OF_PERKS,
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
    title="Martinelle",
    descriptions=_OF_PERKS | {"k": "Level of the unbounded term"},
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
    title="Log-quadratic",
    descriptions={"a": "Level of mortality", "b1": "Initial rate of ageing", "b2": "Deceleration"},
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
    title="Quadratic",
    descriptions=_OF_LINE | {"C": "Quadratic coefficient"},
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
    title="Van der Maen",
    descriptions={**quadratic.descriptions, **_OF_POLE},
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
    title="Van der Maen, linear",
    descriptions=_OF_LINE | _OF_POLE,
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
    title="Strehler-Mildvan",
    descriptions=LEVEL_AND_SLOPE | {"v": "Early slowing of ageing"},
)
