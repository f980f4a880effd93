"""Looking inside a built law: its frailty, its components and its standard."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaln, xlogy

from jaxmort.errors import InputError
from jaxmort.laws.forms import Frailty, Mixture, Relational, Shifted, Sum, Topals
from jaxmort.laws.frailty import DISTRIBUTIONS
from jaxmort.laws.hazards import YEARS, Params
from jaxmort.laws.law import Law
from jaxmort.laws.mixtures import discrete_components, initial_shares, is_discrete, surviving
from jaxmort.numerics import slope
from jaxmort.remedies import feature

_LEAST_VARIANCE = 1e-6


def frailties(law: Law, p: Params | None = None) -> list[tuple[Frailty, Params]]:
    """The frailties of a law and of the terms of its sums, each with its own among the parameters `p`."""
    p = law.parameters if p is None else p
    if isinstance(law.form, Sum):
        return [found for part in law.form.parts for found in frailties(part.law, part.of(p))]
    return [(law.form, p)] if isinstance(law.form, Frailty) else []


def _frailty(law: Law, p: Params, x: Array) -> tuple[str, Any, Array]:
    """The distribution of the law's one frailty, its parameter, and the baseline's cumulative hazard."""
    found = frailties(law, p)
    if len(found) != 1:
        raise InputError(
            f"this quantity needs a law with one frailty, and {law.name} has {len(found)}; see " + feature("jm.frailty")
        )
    ((form, own),) = found
    (part,) = form.parts
    return form.distribution, own[form.parameter], part.law.curves.cumulative(part.of(own), x)


def has_components(law: Law) -> bool:
    return isinstance(law.form, Sum | Mixture)


def whose_shares(law: Law) -> str:
    """What the components have shares of."""
    return "deaths" if isinstance(law.form, Sum) else "survivors"


def mean_frailty(law: Law, p: Params, x: Array) -> Array:
    """The mean frailty of the survivors."""
    distribution, value, cumulative = _frailty(law, p, x)
    mean = slope(lambda h: DISTRIBUTIONS[distribution].transform(value, h), cumulative)[1]
    return jnp.where((cumulative == 0) & (value < 1), jnp.inf, mean) if distribution == "positive_stable" else mean


def gamma_cdf(sigma2: Any, cumulative: Array, z: Array) -> Array:
    """Of the survivors' frailty after a baseline's `cumulative` hazard. It began with mean 1 and variance `sigma2`."""
    shape = 1 / jnp.maximum(sigma2, _LEAST_VARIANCE)
    return jnp.where(sigma2 > 0, gammainc(shape, z * (shape + cumulative)), z >= 1)


def gamma_density(sigma2: Any, cumulative: Array, z: Array) -> Array:
    """The density of `gamma_cdf`. Without variance there is none."""
    shape = 1 / jnp.where(sigma2 > 0, sigma2, np.nan)
    rate = shape + cumulative
    return rate * jnp.exp(xlogy(shape - 1, rate * z) - rate * z - gammaln(shape))


def _of_gamma(law: Law, p: Params, x: Array) -> tuple[Any, Array]:
    distribution, sigma2, cumulative = _frailty(law, p, x)
    if distribution != "gamma":
        raise InputError(f"the survivors' distribution is known for gamma frailty only, not {distribution}")
    return sigma2, cumulative


def frailty_cdf(law: Law, p: Params, x: Array, z: Array) -> Array:
    """The share of the survivors whose frailty is at most z."""
    return gamma_cdf(*_of_gamma(law, p, x), z)


def frailty_density(law: Law, p: Params, x: Array, z: Array) -> Array:
    return gamma_density(*_of_gamma(law, p, x), z)


def baseline_hazard(law: Law, p: Params, x: Array) -> Array:
    """The hazard of an individual with frailty 1."""
    _frailty(law, p, x)

    def without(law: Law, p: Params) -> Any:
        if isinstance(law.form, Sum):
            return sum(without(part.law, part.of(p)) for part in law.form.parts)
        if isinstance(law.form, Frailty):
            return law.form.parts[0].law.curves.hazard(law.form.parts[0].of(p), x)
        return law.curves.hazard(p, x)

    return without(law, p)


def component_names(law: Law) -> list[str]:
    """A label for each term of a sum or component of a mixture: its position from 1, and its law."""
    if not has_components(law):
        raise InputError(f"{law.name} is not built as a sum or a mixture, so it has no components")
    return [f"{position} {part.law.title}" for position, part in enumerate(law.form.parts, 1)]


def standard_of(law: Law) -> tuple[Law, dict[str, float]]:
    """The standard of a relational law, as a law and its parameters."""
    if isinstance(law.form, Relational):
        return law.form.parts[0].law, {}
    if isinstance(law.form, Shifted | Topals):
        return law, dict.fromkeys(law.parameters, 0.0 if isinstance(law.form, Shifted) else 1.0)
    raise InputError(f"{law.name} has no standard to compare with; see " + feature("jm.relational"))


def has_standard(law: Law) -> bool:
    return isinstance(law.form, Relational | Shifted | Topals)


def standard_curve(law: Law, x: Array, cumulative: bool = False) -> Array:
    """The hazard of a relational law's standard, or its integral."""
    standard, values = standard_of(law)
    curve = standard.curves.cumulative if cumulative else standard.curves.hazard
    return curve({name: jnp.asarray(value, x.dtype) for name, value in values.items()}, x)


def component_hazards(law: Law, p: Params, x: Array) -> Array:
    """Components by ages: each term of a sum, or the hazard within each group of a mixture."""
    return jnp.stack([part.law.curves.hazard(part.of(p), x) for part in law.form.parts])


def component_shares(law: Law, p: Params, x: Array) -> Array:
    """Components by ages: each term's share of the deaths, or each group's share of the survivors."""
    parts = law.form.parts
    if is_discrete(law):
        return discrete_components(parts, p)[0][:, jnp.clip(x, 0, YEARS - 1).astype(int)]
    if isinstance(law.form, Sum):
        weights = component_hazards(law, p, x)
    else:
        hazards = [part.law.curves.cumulative(part.of(p), x) for part in parts]
        weights = jnp.stack(surviving(initial_shares(p, len(parts)), hazards)[0])
    return weights / jnp.sum(weights, axis=0)
