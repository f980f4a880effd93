"""Laws for infancy and childhood, where the hazard falls with age."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmort.laws.builtin.adult import growth
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import built_in
from jaxmort.laws.parameter import NONNEGATIVE, POSITIVE, REAL, SLOPE, Parameter
from jaxmort.laws.sketch import Sketch
from jaxmort.numerics import exprel, log1p, power


def _falling_start(sketch: Sketch) -> dict[str, Any]:
    b = jnp.maximum(-sketch.line()[1], 0.1 / sketch.oldest)
    return {"a": sketch.level(jnp.exp(-b * sketch.x)), "b": b}


def _power_start(sketch: Sketch) -> dict[str, Any]:
    shift = 0.1 * sketch.year
    return {"a": sketch.level(1 / (sketch.x + shift)), "b": 1.0, "c": shift, "d": 0.0}


def _shifted_power(p: Params, x: Array) -> Array:
    return p["a"] * power(x + p["c"], -p["b"])


def _shifted_power_cumulative(p: Params, x: Array) -> Array:
    span = log1p(x / p["c"])
    return p["a"] * power(p["c"], 1 - p["b"]) * span * exprel((1 - p["b"]) * span)


def _opperman_cumulative(p: Params, x: Array) -> Array:
    root = jnp.sqrt(x + 1)
    return 2 * p["A"] * (root - 1) - p["B"] * x + 2 / 3 * p["C"] * (root**3 - 1)


_SHIFT = Parameter(guess=(1e-3, 3), time=1)

opperman = built_in(
    "opperman",
    {"A": REAL, "B": REAL, "C": REAL},
    cumulative_hazard=_opperman_cumulative,
    start=lambda sketch: {"A": sketch.level(1 / jnp.sqrt(sketch.x + 1)), "B": 0.0, "C": 0.0},
    search=1,
    formula="μ = A/√(x+1) − B + C√(x+1)",
    ages="0-20",
    source="Oppermann (1870)",
    title="Oppermann",
    descriptions={"A": "Falling term", "B": "Constant term", "C": "Rising term"},
)

negative_gompertz = built_in(
    "negative_gompertz",
    {"a": POSITIVE, "b": SLOPE},
    hazard=lambda p, x: p["a"] * jnp.exp(-p["b"] * x),
    cumulative_hazard=lambda p, x: p["a"] * growth(-p["b"], x),
    start=_falling_start,
    search=1,
    formula="μ = a e^{−bx}",
    ages="0-10",
    source="Thiele (1871)",
    title="Negative Gompertz",
    descriptions={"a": "Level of early mortality", "b": "Rate of decline"},
)

pareto = built_in(
    "pareto",
    {"a": POSITIVE, "c": _SHIFT},
    hazard=lambda p, x: p["a"] / (x + p["c"]),
    cumulative_hazard=lambda p, x: p["a"] * log1p(x / p["c"]),
    start=_power_start,
    search=1,
    formula="μ = a/(x + c)",
    ages="0-10",
    source="the Pareto II distribution",
    title="Pareto",
    descriptions={"a": "Level of early mortality", "c": "Shift of age"},
)

shifted_power = built_in(
    "shifted_power",
    {"a": POSITIVE, "b": SLOPE.near(0.2, 3), "c": _SHIFT},
    hazard=_shifted_power,
    cumulative_hazard=_shifted_power_cumulative,
    start=_power_start,
    search=4,
    formula="μ = a (x + c)^{−b}",
    ages="0-10",
    source="Schöley",
    title="Shifted power",
    descriptions={**pareto.descriptions, "b": "Power of decline"},
)

scholey = built_in(
    "scholey",
    {**shifted_power.parameters, "d": NONNEGATIVE},
    hazard=lambda p, x: _shifted_power(p, x) * jnp.exp(-p["d"] * x),
    start=_power_start,
    search=4,
    formula="μ = a (x + c)^{−b} e^{−dx}",
    ages="0-10",
    source=shifted_power.source,
    title="Schöley",
    descriptions={**shifted_power.descriptions, "d": "Rate of decline"},
)
