"""Laws under which nobody outlives a greatest age."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmort.laws.builtin.adult import LEVEL_AND_SLOPE
from jaxmort.laws.frailty import with_frailty
from jaxmort.laws.hazards import Curve, Params
from jaxmort.laws.law import built_in
from jaxmort.laws.parameter import POSITIVE, SLOPE, Parameter
from jaxmort.laws.sketch import Sketch
from jaxmort.laws.sums import named
from jaxmort.numerics import exprel, log1p, power


def _before(limit: str, curve: Callable[[Params, Array], Array]) -> Curve:
    """`curve` below the parameter `limit`, and infinity from there on."""

    def limited(p: Params, x: Array) -> Array:
        alive = x < p[limit]
        return jnp.where(alive, curve(p, jnp.where(alive, x, p[limit] / 2)), jnp.inf)

    return limited


def _used(p: Params, x: Array) -> Array:
    """−ln(1 − x/w)."""
    return -log1p(-x / p["omega"])


def _modified_cumulative(p: Params, x: Array) -> Array:
    used = _used(p, x)
    return p["a"] * p["omega"] * used * exprel((p["b"] * p["omega"] - 1) * used)


def _modified_start(sketch: Sketch) -> dict[str, Any]:
    # The slope of ln μ grows towards the limit, so b starts below the Gompertz slope.
    a, b = sketch.senescence(0)
    return {"a": 3 * a, "b": 0.6 * b, "omega": 1.3 * sketch.oldest + 2 * sketch.year}


def _mitra_cumulative(p: Params, x: Array) -> Array:
    return p["A"] * power(x, p["m"]) * power(p["alpha"] - x, -p["n"])


def _mitra_hazard(p: Params, x: Array) -> Array:
    left = p["alpha"] - x
    return p["A"] * power(x, p["m"] - 1) * power(left, -p["n"]) * (p["m"] + p["n"] * x / left)


def _mitra_start(sketch: Sketch) -> dict[str, Any]:
    shape = {"m": 0.2, "n": 2.0, "alpha": 1.2 * sketch.oldest + 6 * sketch.year}
    return {"A": sketch.level(_mitra_hazard({"A": 1.0, **shape}, jnp.maximum(sketch.x, 0.1 * sketch.year))), **shape}


demoivre = built_in(
    "demoivre",
    {"omega": Parameter(age=True)},
    hazard=_before("omega", lambda p, x: 1 / (p["omega"] - x)),
    cumulative_hazard=_before("omega", _used),
    start=lambda sketch: {"omega": 1.1 * sketch.oldest + 6 * sketch.year},
    search=1,
    formula="μ = 1/(w − x), w = omega − origin",
    ages="historical interest",
    source="De Moivre, in Kohler and Kohler (2000)",
    title="De Moivre",
    descriptions={"omega": "Greatest age"},
)

modified_demoivre = built_in(
    "modified_demoivre",
    {"a": POSITIVE, "b": SLOPE, "omega": Parameter(fixed=122.45, age=True)},
    hazard=_before("omega", lambda p, x: p["a"] * jnp.exp(p["b"] * p["omega"] * _used(p, x))),
    cumulative_hazard=_before("omega", _modified_cumulative),
    start=_modified_start,
    search=1,
    formula="μ = a (1 − x/w)^{−bw}, w = omega − origin",
    ages="40+",
    source="Kohler and Kohler (2000)",
    title="Modified De Moivre",
    descriptions={**LEVEL_AND_SLOPE, **demoivre.descriptions},
)

gamma_modified_demoivre = named(
    with_frailty(modified_demoivre, "gamma"),
    "gamma_modified_demoivre",
    start=lambda sketch: {**_modified_start(sketch), "sigma2": 0.3},
    search=1,
    formula="gamma frailty on modified_demoivre",
    ages="40+",
    source=modified_demoivre.source,
    title="Modified De Moivre with gamma frailty",
)

mitra = built_in(
    "mitra",
    {"A": POSITIVE, "m": Parameter(0, 1, guess=(0.05, 0.6)), "n": POSITIVE, "alpha": POSITIVE},
    hazard=_before("alpha", _mitra_hazard),
    cumulative_hazard=_before("alpha", _mitra_cumulative),
    start=_mitra_start,
    search=4,
    formula="H = A x^m/(alpha − x)^n",
    ages="0-85",
    source="Mitra, Modelling Life Table Functions",
    title="Mitra",
    descriptions={
        "A": "Level of mortality",
        "m": "Power of early mortality",
        "n": "Power of late mortality",
        "alpha": "Limit of life",
    },
)
