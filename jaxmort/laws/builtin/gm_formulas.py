"""The formulas GM(R, S) with which actuaries graduate: a polynomial plus the exponential of another.

As in Forfar, McCutcheon and Wilkie (1988), both are sums of Chebyshev polynomials of t = (age − 70)/50. Their
coefficients stay of one size at any order, where those of powers of age would cancel each other.
"""

from collections.abc import Sequence
from functools import cache, partial
from math import log
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmort.errors import InputError
from jaxmort.laws.builtin.adult import growth
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import Law, built_in
from jaxmort.laws.parameter import REAL, Parameter
from jaxmort.laws.sketch import Sketch
from jaxmort.quadrature import gauss_legendre, integrate

MOST_TERMS = 12
FORMULA = "μ = Σ a_i T_i(t) + exp(Σ b_j T_j(t)), t = (age − centre)/half_range"
AGES = "any adult range"
SCALE = {"centre": Parameter(fixed=70.0, age=True), "half_range": Parameter(fixed=50.0)}

# Far from its data a polynomial can take any value. The cap keeps H small enough to take differences of.
_HIGHEST_EXPONENT = log(1e3)
_RULE = gauss_legendre(24)


def _chebyshev(coefficients: Sequence[Any], t: Array) -> Array:
    """Σ coefficients[i]·T_i(t), by Clenshaw's recurrence."""
    nearer = further = jnp.zeros_like(t)
    for coefficient in reversed(coefficients[1:]):
        nearer, further = coefficient + 2 * t * nearer - further, nearer
    return coefficients[0] + t * nearer - further


def _part(letter: str, count: int, p: Params, x: Array) -> Array:
    return _chebyshev([p[f"{letter}{i}"] for i in range(count)], (x - p["centre"]) / p["half_range"])


def _exponential(s: int, p: Params, x: Array) -> Array:
    exponent = _part("b", s, p, x)
    return jnp.exp(exponent if s <= 2 else jnp.where(exponent > _HIGHEST_EXPONENT, _HIGHEST_EXPONENT, exponent))


def _hazard(r: int, s: int, p: Params, x: Array) -> Array:
    return jnp.asarray((_part("a", r, p, x) if r else 0) + (_exponential(s, p, x) if s else 0))


def _cumulative(r: int, s: int, p: Params, x: Array) -> Array:
    total = integrate(partial(_part, "a", r, p), 0, x, gauss_legendre((r + 1) // 2)) if r else 0
    if s > 2:
        # From the centre, so that what the formula does at ages below the data is the same constant at all ages.
        centre, curve = jnp.asarray(p["centre"], x.dtype), partial(_exponential, s, p)
        total += integrate(curve, centre, x - centre, _RULE) - integrate(curve, centre, -centre, _RULE)
    elif s:
        total += _exponential(s, p, jnp.zeros((), x.dtype)) * growth(p.get("b1", 0) / p["half_range"], x)
    return jnp.asarray(total)


def _start(r: int, s: int, sketch: Sketch) -> dict[str, Any]:
    """A level hazard. The first steps of scoring give it its slope, on whatever scale of age the fit has."""
    values: dict[str, Any] = {f"a{i}": 0.0 for i in range(r)} | {f"b{j}": 0.0 for j in range(s)}
    return values | ({"b0": jnp.log(sketch.level())} if s else {"a0": sketch.level()})


@cache
def gm(r: int, s: int) -> Law:
    """GM(r, s), with r terms `a0`, `a1`, ... in the polynomial and s terms `b0`, `b1`, ... in the exponent."""
    if not 0 < r + s <= MOST_TERMS:
        raise InputError(f"GM({r},{s}) has {r + s} terms; a formula may have 1 to {MOST_TERMS}")
    if r and s == 1:
        raise InputError(f"GM({r},1) has two constant terms, which no data can tell apart; use gm_{r}_0")
    # With both parts a formula can have several optima, which differ in the shape of the exponent.
    searched = r > 0 and s > 0 and r + s > 3
    ranges = {"b1": (1.0, 8.0), "b2": (-2.0, 1.0), "b3": (-0.5, 0.5)} if searched else {}
    names = [*(f"a{i}" for i in range(r)), *(f"b{j}" for j in range(s))]
    return built_in(
        f"gm_{r}_{s}",
        {name: REAL.near(*ranges[name]) if name in ranges else REAL for name in names} | SCALE,
        hazard=partial(_hazard, r, s),
        cumulative_hazard=partial(_cumulative, r, s),
        start=partial(_start, r, s),
        search=16 if searched else 1,
        formula=FORMULA,
        ages=AGES,
        source="Forfar, McCutcheon and Wilkie (1988)",
        title=f"GM({r},{s})",
        descriptions={
            name: "Polynomial's coefficient" if name[0] == "a" else "Exponent's coefficient" for name in names
        },
    )


def is_gm(law: Law) -> bool:
    """Whether this is a law of `gm`, and not one of the user's with such a name."""
    if law.formula != FORMULA or law.identity.code is None:
        return False
    r, s = (sum(name[0] == letter for name in law.parameters) for letter in "ab")
    return law.name == f"gm_{r}_{s}" and law == gm(r, s)
