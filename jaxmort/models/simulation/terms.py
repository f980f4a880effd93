"""A law as its individuals live it: a hazard that is a weighted sum of fixed curves, with weights drawn at birth."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxmort.errors import InputError
from jaxmort.laws.forms import Frailty, Mixture, Sum
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import Law
from jaxmort.laws.mixtures import share_names

_LARGEST = 1e100  # a frailty that still leaves its products finite


class Kind(NamedTuple):
    """How a term's weight is drawn: the mixture `component` that has it (0 for all), and its frailty if any."""

    component: int
    distribution: str | None


class Term(NamedTuple):
    """A curve of the sum: the law with its parameters, and the parameter of its frailty."""

    kind: Kind
    law: Law
    params: Params
    value: float = 0.0


def _is_mixture(law: Law) -> bool:
    # The groups of a discrete mixture do not add up to its hazard, so that is taken as it stands.
    return isinstance(law.form, Mixture) and not law.form.discrete


def terms(law: Law, params: Params, component: int = 0) -> list[Term]:
    """The terms of a law. What lies inside a frailty stays whole, since the frailty multiplies its overall hazard."""
    form = law.form
    if isinstance(form, Frailty):
        distribution, name = form.distribution, form.parameter
        if not (0 < params[name] <= 1 if distribution == "positive_stable" else params[name] >= 0):
            raise InputError(f"{distribution} frailty cannot have {name} = {params[name]:g}")
        return [Term(Kind(component, distribution), form.parts[0].law, form.parts[0].of(params), params[name])]
    if not isinstance(form, Sum) and not _is_mixture(law):
        return [Term(Kind(component, None), law, params)]
    return [
        term
        for position, part in enumerate(form.parts, 1)
        for term in terms(part.law, part.of(params), position if _is_mixture(law) else component)
    ]


def thresholds(law: Law, params: Params) -> list[float]:
    """The running sums of the shares of the law's one mixture, but for the last; none if it has no mixture."""
    if isinstance(law.form, Sum):
        return [level for part in law.form.parts for level in thresholds(part.law, part.of(params))]
    if not _is_mixture(law):
        return []
    shares = [params[name] for name in share_names(len(law.form.parts))]
    if min(shares) < 0 or sum(shares) > 1 + 1e-9:
        raise InputError(f"the shares of a mixture must be 0 or more and sum to at most 1, not {shares}")
    return np.cumsum(shares).tolist()


def _positive_stable(key: Array, nu: Array) -> Array:
    """By Kanter's representation, in logarithms."""
    first, second = random.split(key)
    angle, wait = np.pi * random.uniform(first, minval=1e-300), random.exponential(second)
    rest = jnp.where(nu < 1, (1 - nu) * jnp.log(jnp.sin((1 - nu) * angle) / wait), 0)
    return jnp.exp(jnp.log(jnp.sin(nu * angle)) + (rest - jnp.log(jnp.sin(angle))) / nu)


_SAMPLERS: dict[str, Callable[[Array, Array], Array]] = {
    "gamma": lambda key, sigma2: random.gamma(key, 1 / sigma2) * sigma2,
    "inverse_gaussian": lambda key, sigma2: random.wald(key, sigma2) / sigma2,
    "lognormal": lambda key, sigma2: jnp.exp(random.normal(key) * jnp.sqrt(jnp.log1p(sigma2))) / jnp.sqrt(1 + sigma2),
    "positive_stable": _positive_stable,
}


def draw_frailty(distribution: str | None, key: Array, value: Array) -> Array:
    """One life's frailty, with the Laplace transform of `laws.frailty`."""
    if distribution is None:
        return jnp.ones_like(value)
    varies = value > 1e-30
    return jnp.where(varies, jnp.minimum(_SAMPLERS[distribution](key, jnp.where(varies, value, 1)), _LARGEST), 1)
