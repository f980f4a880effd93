"""Laws that give the age at death a location and a spread: Weibull's, and the inverse laws of Carriere."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmort.laws.builtin.adult import modal_start
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import built_in
from jaxmort.laws.parameter import POSITIVE, Parameter
from jaxmort.laws.sketch import Sketch
from jaxmort.numerics import log, log_failure, power


def _weibull_start(sketch: Sketch) -> dict[str, Any]:
    x = jnp.maximum(sketch.x, 1e-3 * sketch.year)
    shape = jnp.clip(sketch.line(log(x))[1] + 1, 0.15, 40)
    scale = sketch.oldest * sketch.level(shape / x * power(x / sketch.oldest, shape)) ** (-1 / shape)
    return {"M": scale, "sigma": scale / shape}


def _weibull_aft_start(sketch: Sketch) -> dict[str, Any]:
    start = _weibull_start(sketch)
    return {"scale": start["M"], "shape": start["M"] / start["sigma"]}


def _location_start(sketch: Sketch) -> dict[str, Any]:
    mode = modal_start(sketch)
    return {"M": 0.9 * mode["M"], "sigma": jnp.maximum(1.5 / mode["b"], 0.25 * mode["M"])}


def _inverse_weibull(p: Params, x: Array) -> Array:
    ratio = jnp.where(x == 0, 1, x / p["M"])
    return jnp.where(x == 0, 0, -log_failure(-p["M"] / p["sigma"] * log(ratio)))


_LOCATION_AND_SPREAD: dict[str, Parameter] = {"M": POSITIVE, "sigma": POSITIVE}
_DESCRIPTIONS = {"M": "Location of deaths", "sigma": "Spread of deaths"}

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
    title="Weibull",
    descriptions=_DESCRIPTIONS,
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
    title="Weibull",
    descriptions={"scale": "Weibull scale", "shape": "Weibull shape"},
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
    title="Inverse Weibull",
    descriptions=_DESCRIPTIONS,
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
    title="Inverse Gompertz",
    descriptions=_DESCRIPTIONS,
)
