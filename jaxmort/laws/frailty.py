"""Frailty: individuals whose hazards are Z times a common baseline.

The population's survival is the Laplace transform of Z at the baseline's cumulative hazard.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmort.errors import unknown
from jaxmort.laws.forms import Frailty
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import Law, derive, transformed
from jaxmort.laws.parameter import NONNEGATIVE, Parameter
from jaxmort.laws.sketch import Sketch
from jaxmort.laws.sums import gathered, starts_of, term
from jaxmort.numerics import log, log1p, log1prel, power


class Distribution(NamedTuple):
    """A distribution of frailty: its one parameter, and minus the log of its Laplace transform."""

    parameter: str
    domain: Parameter
    start: float
    transform: Callable[[Any, Array], Array]
    title: str
    description: str = "Variance of frailty"


def gamma_transform(sigma2: Any, h: Array) -> Array:
    """ln(1 + σ²H)/σ²."""
    return h * log1prel(sigma2 * h)


def _inverse_gaussian(sigma2: Any, h: Array) -> Array:
    return 2 * h / (1 + jnp.sqrt(1 + 2 * sigma2 * h))


_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def _lognormal(sigma2: Any, h: Array) -> Array:
    # ln Z has variance v and mean −v/2. The survivors' ln Z peaks W(v·H·e^{−v/2}) lower, with Lambert's W, and the
    # Gauss-Hermite nodes follow that peak: fixed nodes would miss it at old ages.
    v = log1p(sigma2)
    small = v * (1 + h) ** 2 < 1e-4
    safe_v, safe_h = jnp.where(small, 1, v), jnp.where(small, 1, h)
    level = safe_h * jnp.exp(-safe_v / 2)
    target = lax.stop_gradient(jnp.maximum(safe_v * level, 0))
    shift = log1p(target)
    for _ in range(3):
        shift = (shift**2 + target * jnp.exp(-shift)) / (1 + shift)
    nodes, weights = (a.astype(h.dtype).reshape(-1, *[1] * h.ndim) for a in (_NODES, _WEIGHTS / _WEIGHTS.sum()))
    t = nodes * jnp.sqrt(safe_v / (1 + shift)) - shift
    peak = level * jnp.exp(-shift) + shift**2 / (2 * safe_v)
    excess = level * jnp.exp(t) + t**2 / (2 * safe_v) - nodes**2 / 2 - peak
    quadrature = peak + log1p(shift) / 2 - log(jnp.sum(weights * jnp.exp(-excess), axis=0))
    # √v has no derivative at 0, where the series in Z's cumulants takes over.
    s, g = sigma2, jnp.where(small, h, 0)
    series = g - s * g**2 / 2 + s**2 * (3 + s) * g**3 / 6 - s**3 * (16 + 15 * s) * g**4 / 24
    return jnp.where(small, series, quadrature)


_VARIANCE = NONNEGATIVE.near(0.01, 3)
DISTRIBUTIONS = {
    "gamma": Distribution("sigma2", _VARIANCE, 0.05, gamma_transform, "gamma"),
    "inverse_gaussian": Distribution("sigma2", _VARIANCE, 0.05, _inverse_gaussian, "inverse Gaussian"),
    "lognormal": Distribution("sigma2", _VARIANCE, 0.05, _lognormal, "lognormal"),
    "positive_stable": Distribution(
        "nu", Parameter(0, 1, guess=(0.2, 1)), 0.9, lambda nu, h: power(h, nu), "positive stable", "Index of frailty"
    ),
}


@lru_cache(maxsize=256)
def with_frailty(law: Law, distribution: str) -> Law:
    """The population law of individuals who follow `law` times a frailty."""
    if distribution not in DISTRIBUTIONS:
        raise unknown("frailty distribution", distribution, DISTRIBUTIONS)
    z, part = DISTRIBUTIONS[distribution], term(law)
    name = z.parameter
    while name in law.parameters:
        name = f"frailty_{name}"

    def cumulative(p: Params, h: Array) -> Array:
        ended = h == np.inf
        return jnp.where(ended, np.inf, z.transform(p[name], jnp.where(ended, 1, h)))

    def start(sketch: Sketch) -> Params:
        return {**starts_of(part, sketch), name: z.start}

    result = transformed(
        f"{distribution}_frailty({law.name})",
        Frailty(distribution, name, parts=(part,)),
        cumulative,
        parameters={**gathered([part]), name: z.domain},
        search=max(law.search, 8),
        start=start,
        title=f"({law.title}) with {z.title} frailty" if " + " in law.title else f"{law.title} with {z.title} frailty",
        descriptions={name: z.description},
    )
    return _stable_hazard(result, law, name) if distribution == "positive_stable" else result


def _stable_hazard(result: Law, law: Law, name: str) -> Law:
    """The chain rule through H^ν misses the pole at H = 0."""

    def hazard(p: Params, x: Array) -> Array:
        own = term(law).of(p)
        return p[name] * power(law.curves.cumulative(own, x), p[name] - 1) * law.curves.hazard(own, x)

    return derive(result, curves=result.curves._replace(hazard=hazard))
