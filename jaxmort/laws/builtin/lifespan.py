"""Laws for the whole life span that add up childhood, a young-adult hump and senescence."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf

from jaxmort.laws.builtin.adult import constant, gompertz
from jaxmort.laws.builtin.childhood import negative_gompertz
from jaxmort.laws.hazards import Curve, Params, yearly
from jaxmort.laws.law import Law, built_in, derive
from jaxmort.laws.parameter import NONNEGATIVE, POSITIVE, SLOPE, Parameter
from jaxmort.laws.sketch import Sketch
from jaxmort.laws.sums import named, summed, term
from jaxmort.numerics import failure, log, log1p, power

_DECLINE = Parameter(0.01, 20, guess=(0.1, 8), time=-1)
_PEAK = Parameter(10, 50, "identity", guess=(14, 50), time=1)


def _infancy(sketch: Sketch) -> Array:
    return sketch.part(0, 0).level()


def _hump_height(sketch: Sketch) -> Array:
    return 0.5 * sketch.between(18 * sketch.year, 30 * sketch.year).level()


def _siler_start(sketch: Sketch) -> dict[str, Any]:
    a2, b2 = sketch.senescence()
    return {"a1": 2 * _infancy(sketch), "b1": 1.5 / sketch.year, "c": 0.7 * sketch.floor(), "a2": a2, "b2": b2}


def _thiele_start(sketch: Sketch) -> dict[str, Any]:
    a3, b3 = sketch.senescence()
    hump = {"a2": _hump_height(sketch), "b2": 0.01 / sketch.year**2, "c": 25 * sketch.year}
    return {"a1": 2 * _infancy(sketch), "b1": 1.5 / sketch.year, **hump, "a3": a3, "b3": b3}


def _bell_cumulative(p: Params, x: Array) -> Array:
    scale = jnp.sqrt(p["b"] / 2)
    return p["a"] * jnp.sqrt(jnp.pi) / (2 * scale) * (erf(scale * (x - p["c"])) + erf(scale * p["c"]))


_infant = term(negative_gompertz, a="a1", b="b1")
_bell = built_in(
    "hump",
    {"a": NONNEGATIVE, "b": Parameter(1e-4, 1, guess=(3e-4, 0.3), time=-2), "c": _PEAK},
    hazard=lambda p, x: p["a"] * jnp.exp(-p["b"] * (x - p["c"]) ** 2 / 2),
    cumulative_hazard=_bell_cumulative,
    title="Hump",
    descriptions={"a": "Height of the hump", "b": "Narrowness of the hump", "c": "Age of the hump"},
)

siler = named(
    summed((_infant, term(constant), term(gompertz, a="a2", b="b2"))),
    "siler",
    {"b1": _DECLINE, "b2": SLOPE},
    _siler_start,
    search=4,
    formula="μ = a1 e^{−b1 x} + c + a2 e^{b2 x}",
    ages="0+",
    source="Siler (1979)",
    title="Siler",
    descriptions={"a2": "Level of senescent mortality"},
)

thiele = named(
    summed((_infant, term(_bell, a="a2", b="b2"), term(gompertz, a="a3", b="b3"))),
    "thiele",
    {"b1": _DECLINE, "b3": SLOPE},
    _thiele_start,
    search=24,
    formula="μ = a1 e^{−b1 x} + a2 exp(−b2 (x − c)²/2) + a3 e^{b3 x}",
    ages="0+",
    source="Thiele (1871)",
    title="Thiele",
    descriptions={"a3": "Level of senescent mortality"},
)


def _rogers_planck(p: Params, x: Array) -> Array:
    since = x - p["U"]
    hump = jnp.exp(-p["B"] * since - jnp.exp(jnp.minimum(-p["C"] * since, 50)))
    return p["A0"] + p["A1"] * jnp.exp(-p["A"] * x) + p["A2"] * hump + p["A3"] * jnp.exp(p["D"] * x)


def _rogers_planck_start(sketch: Sketch) -> dict[str, Any]:
    a, b = sketch.senescence()
    last = jnp.exp(b * sketch.oldest)
    levels = {"A0": sketch.floor() / 2, "A1": failure(_infancy(sketch)), "A2": 2 * _hump_height(sketch)}
    return {**levels, "A3": 0.8 * failure(a * last) / last, "A": 1.5, "B": 0.1, "C": 0.3, "D": b, "U": 20 * sketch.year}


rogers_planck = built_in(
    "rogers_planck",
    {
        **{"A0": NONNEGATIVE, "A1": POSITIVE, "A2": POSITIVE, "A3": POSITIVE, "A": _DECLINE},
        # Without bounds the hump can drift for ever towards a normal curve, or narrow into a single year.
        **{"B": Parameter(1e-3, 1, guess=(0.01, 1)), "C": Parameter(0.05, 5, guess=(0.05, 1)), "D": SLOPE, "U": _PEAK},
    },
    qx=_rogers_planck,
    start=_rogers_planck_start,
    search=32,
    formula="q = A0 + A1 e^{−Ax} + A2 exp(−B(x−U) − e^{−C(x−U)}) + A3 e^{Dx}",
    ages="0-100",
    source="Rogers and Planck (1983)",
    title="Rogers-Planck",
    descriptions={
        **{"A0": "Background mortality", "A1": "Level of early mortality", "A": "Rate of decline"},
        **{"A2": "Height of the hump", "B": "Fall of the hump", "C": "Rise of the hump", "U": "Age of the hump"},
        **{"A3": "Level of senescent mortality", "D": "Rate of ageing"},
    },
)


def _wittstein(p: Params, x: Array) -> Array:
    rate = log(p["A"])
    young, old = power(p["B"] * x, p["N"]), power(jnp.maximum(p["M"] - x, 0), p["N"])
    return jnp.exp(-rate * young) / p["B"] + jnp.exp(-rate * old)


wittstein = built_in(
    "wittstein",
    {"A": Parameter(1, guess=(1.1, 2.5)), "B": POSITIVE, "M": POSITIVE, "N": POSITIVE.near(0.4, 0.9)},
    qx=_wittstein,
    start=lambda sketch: {"A": 1.5, "B": 1 / failure(_infancy(sketch)), "M": sketch.oldest + 8, "N": 0.65},
    search=8,
    formula="q = A^{−(Bx)^N}/B + A^{−(M−x)^N}",
    ages="0-95",
    source="Wittstein (1883)",
    title="Wittstein",
    descriptions={"A": "Base", "B": "Inverse of infant mortality", "M": "Limit of life", "N": "Power of age"},
)

_SPREAD = Parameter(0.1, 100, guess=(0.3, 100))
_HELIGMAN_POLLARD = {
    "A": Parameter(1e-7, 0.9),
    "B": Parameter(1e-8, 5, guess=(1e-3, 1)),
    "C": Parameter(0.001, 1, guess=(0.05, 0.4)),
    "D": Parameter(0, 0.5, zero=True),
    "E": _SPREAD,
    "F": _PEAK,
    "G": Parameter(1e-10, 0.1),
    "H": Parameter(1, 1.5),
}
_DESCRIPTIONS = {
    **{"A": "Level of child mortality", "B": "Shift of age in infancy", "C": "Decline in childhood"},
    **{"D": "Height of the hump", "E": "Narrowness of the hump", "F": "Age of the hump"},
    **{"E1": "Steepness of the hump's rise", "E2": "Steepness of the hump's fall"},
    **{"G": "Level of senescent mortality", "H": "Yearly factor of ageing", "K": "Bend at old ages"},
}


def _child(p: Params, x: Array) -> Array:
    return jnp.exp(log(p["A"]) * jnp.exp(p["C"] * log(x + p["B"])))


def _hump(p: Params, x: Array) -> Array:
    spread = p["E"] if "E" in p else jnp.where(x <= p["F"], p["E1"], p["E2"])
    distance = log(jnp.where(x == 0, 1, x)) - log(p["F"])
    return jnp.where(x == 0, 0, p["D"] * jnp.exp(-spread * distance**2))


def _old(p: Params, x: Array) -> Array:
    return p["G"] * jnp.exp(log(p["H"]) * x)


def _heligman_pollard_start(sketch: Sketch) -> dict[str, Any]:
    a, b = sketch.senescence()
    child = {"A": sketch.between(1, 4).level() * 1.5, "B": 0.03, "C": 0.12}
    hump = {"D": _hump_height(sketch), "E": 8.0, "E1": 8.0, "E2": 8.0, "F": 22 * sketch.year}
    return {**child, **hump, "G": a, "H": jnp.exp(b), "K": 1.0}


def _bent_start(sketch: Sketch) -> dict[str, Any]:
    """Starts with several powers K of age, which all have the same level and slope at an old age."""
    values, old, k = _heligman_pollard_start(sketch), sketch.age_at(0.85), jnp.array([1, 1.4, 1.15, 1.65])
    rise = log(values["H"]) * old
    return values | {"G": values["G"] * jnp.exp(rise * (1 - 1 / k)), "H": jnp.exp(rise / (k * old**k)), "K": k}


def _heligman_pollard(name: str, domains: Mapping[str, Parameter], qx: Curve, formula: str, source: str = "") -> Law:
    source = source or "Heligman and Pollard (1980)"
    words: dict[str, Any] = {"formula": formula, "ages": "0+", "source": source}
    words["title"] = name.title().replace("_", "-", 1).replace("_", " ")
    words["descriptions"] = {key: _DESCRIPTIONS[key] for key in domains}
    return built_in(name, domains, qx=qx, start=_heligman_pollard_start, search=24, **words)


def _in_odds(name: str, domains: Mapping[str, Parameter], formula: str, source: str = "") -> Law:
    def odds(p: Params, x: Array) -> Array:
        return _child(p, x) + _hump(p, x) + _old(p, x)

    law = _heligman_pollard(name, domains, lambda p, x: 1 / (1 + 1 / odds(p, x)), formula, source)
    return derive(law, curves=yearly(lambda p, x: log1p(odds(p, x))))  # exact where q rounds to 1


def _in_q(name: str, extra: Mapping[str, Parameter], old: Callable[[Params, Array], Array], formula: str) -> Law:
    formula = f"q = A^{{(x+B)^C}} + D exp(−E ln²(x/F)) + {formula}"
    domains = {**_HELIGMAN_POLLARD, **extra}
    return _heligman_pollard(name, domains, lambda p, x: _child(p, x) + _hump(p, x) + old(p, x), formula)


heligman_pollard = _in_odds("heligman_pollard", _HELIGMAN_POLLARD, "q/(1−q) = A^{(x+B)^C} + D exp(−E ln²(x/F)) + G H^x")
heligman_pollard_2 = _in_q("heligman_pollard_2", {}, lambda p, x: _old(p, x) / (1 + _old(p, x)), "GH^x/(1 + GH^x)")
heligman_pollard_3 = _in_q(
    "heligman_pollard_3",
    {"K": NONNEGATIVE},
    lambda p, x: _old(p, x) / (1 + p["K"] * _old(p, x)),
    "GH^x/(1 + K GH^x)",
)
heligman_pollard_4 = _in_q(
    "heligman_pollard_4",
    {"K": POSITIVE},
    lambda p, x: 1 / (1 + jnp.exp(-log(p["H"]) * power(x, p["K"])) / p["G"]),
    "GH^{x^K}/(1 + GH^{x^K})",
)
heligman_pollard_4 = derive(heligman_pollard_4, start=_bent_start)
kostaki = _in_odds(
    "kostaki",
    {name: _HELIGMAN_POLLARD[name[0]] for name in ("A", "B", "C", "D", "E1", "E2", "F", "G", "H")},
    "heligman_pollard with E1 up to F and E2 beyond",
    "Kostaki (1992)",
)
