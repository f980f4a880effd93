"""Laws for the whole life span that mix subpopulations: Avraam's, Carriere's and Hannerz's."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmort.laws.builtin.adult import gompertz, gompertz_modal
from jaxmort.laws.builtin.location_spread import inverse_gompertz, inverse_weibull, weibull
from jaxmort.laws.builtin.mixture_starts import BY_COUNT
from jaxmort.laws.builtin.typical_optima import CARRIERE_1, CARRIERE_2, HANNERZ_HUMP, Optima
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import Law, built_in
from jaxmort.laws.mixtures import discrete, mix, mixed_hazard
from jaxmort.laws.parameter import NONNEGATIVE, POSITIVE, REAL, SHARE, Parameter
from jaxmort.laws.sketch import Sketch
from jaxmort.laws.sums import named
from jaxmort.numerics import log, softplus

_component = named(
    gompertz,
    "gompertz",
    {"a": Parameter(0, 20, guess=(1e-6, 5), time=-1), "b": Parameter(0, 1, "identity", guess=(0, 0.35), time=-1)},
)


def _avraam(name: str, law: Law, formula: str) -> Law:
    typical = BY_COUNT.get(len(law.form.parts))
    start = typical.after(law.start) if typical and law.start else None
    return named(law, name, start=start, formula=formula, ages="0+", source="Avraam, de Magalhães, Arnold and Vasiev")


def _gompertz_mixtures(count: int) -> list[Law]:
    law, name = mix(*[_component] * count), f"gompertz_mixture_{count}"
    return [
        _avraam(name, law, "S = Σ rho_j exp(−a_j (e^{b_j x} − 1)/b_j)"),
        _avraam(f"discrete_{name}", discrete(law), "the same in yearly steps, q_j = m_j/(1 + m_j/2)"),
    ]


gompertz_mixtures = [law for count in range(2, 7) for law in _gompertz_mixtures(count)]


def _carriere(name: str, hump: Law, middle: str, typical: Optima) -> Law:
    def start(sketch: Sketch) -> dict[str, Any]:
        a, b = sketch.senescence()
        old = {"b3": b, "M3": jnp.maximum(log(b / a), 0.1) / b}
        shares = {"rho1": jnp.minimum(2 * sketch.part(0, 0).level() * sketch.year, 0.5), "rho2": 0.02}
        young = {"M1": 2, "sigma1": 5, "M2": 25, "sigma2": 8}
        return {key: years * sketch.year for key, years in young.items()} | old | shares

    ranges = {"M1": (0.3, 100), "sigma1": (1, 60), "M2": (0.1, 100), "sigma2": (0.2, 25)}
    return named(
        mix(weibull, hump, gompertz_modal),
        name,
        {key: Parameter(guess=span, time=1) for key, span in ranges.items()},
        typical.after(start),
        search=24,
        formula=f"S = rho1·weibull + rho2·{middle} + (1 − rho1 − rho2)·gompertz_modal",
        ages="0+",
        source="Carriere (1992)",
        title=f"Carriere {name[-1]}",
    )


carriere_1 = _carriere("carriere_1", inverse_weibull, "inverse_weibull", CARRIERE_1)
carriere_2 = _carriere("carriere_2", inverse_gompertz, "inverse_gompertz", CARRIERE_2)


def _hannerz(p: Params, x: Array, level: str = "a0", infancy: str = "a1") -> Array:
    """H = softplus(G), with G the log odds of having died."""
    t = jnp.where(x == 0, 1, x)
    log_odds = p[level] - p[infancy] / t + p["a2"] * t**2 / 2 + p["a3"] / p["c"] * jnp.exp(p["c"] * t)
    return jnp.where(x == 0, 0, jnp.where(x < 0, jnp.nan, softplus(log_odds)))


def _hannerz_hump(p: Params, x: Array) -> Array:
    return mixed_hazard([p["alpha"], 1 - p["alpha"]], [_hannerz(p, x), _hannerz(p, x, "a4", "a5")])


def _hannerz_start(sketch: Sketch) -> dict[str, Any]:
    a, b = sketch.senescence()
    infant = jnp.minimum(sketch.part(0, 0).level() * sketch.year, 0.5)
    level = log(1.4 * infant / (1 - infant))
    # The log odds pass zero near the median age at death, and at the oldest ages their slope is the hazard.
    median = jnp.maximum(log(0.7 * b / a), 1) / b
    bend = jnp.maximum(-level - 0.5, 0.3) * 2 / median**2
    usual = {"a0": level, "a2": bend, "a3": 0.5 * a, "c": b, "a4": 5.0, "a5": 140.0, "alpha": 0.99}
    # A second kind of optimum, with a slow exponential and a negative a2, is the better one in a quarter of tables.
    slow = {"a0": level - 1.3, "a2": -0.2 * b**2, "a3": 0.35 * b, "c": 0.28 * b, "a4": 0.0, "a5": 110.0, "alpha": 0.75}
    values = {name: jnp.array([usual[name], slow[name]]) for name in usual}
    return values | {"a1": 0.3 * sketch.year, "a5": values["a5"] * sketch.year}


_HANNERZ = {"a0": REAL, "a1": NONNEGATIVE, "a2": REAL, "a3": POSITIVE, "c": POSITIVE}

hannerz = built_in(
    "hannerz",
    _HANNERZ,
    cumulative_hazard=_hannerz,
    start=_hannerz_start,
    search=16,
    formula="logit F = G = a0 − a1/x + a2 x²/2 + (a3/c) e^{cx}",
    ages="0+",
    source="Hannerz (2001)",
    title="Hannerz",
    descriptions={
        "a0": "Level of the log odds",
        "a1": "Infant term",
        "a2": "Mid-life term",
        "a3": "Level of senescent mortality",
        "c": "Rate of ageing",
    },
)

hannerz_hump = built_in(
    "hannerz_hump",
    {**_HANNERZ, "a4": REAL.near(-8, 12), "a5": Parameter(guess=(0.3, 400), time=1), "alpha": SHARE.near(0.1, 0.999)},
    cumulative_hazard=_hannerz_hump,
    start=HANNERZ_HUMP.after(_hannerz_start),
    search=48,
    formula="F = alpha·expit(G) + (1 − alpha)·expit(G with a4, a5 for a0, a1)",
    ages="0+",
    source=hannerz.source,
    title="Hannerz with a hump",
    descriptions={
        **hannerz.descriptions,
        "a4": "Level of the hump",
        "a5": "Delay of the hump",
        "alpha": "Share outside the hump",
    },
)
