"""Mixtures: subpopulations that each follow a law of their own."""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmort.errors import InputError
from jaxmort.laws.forms import Mixture, Part
from jaxmort.laws.hazards import YEARS, Params, stepwise
from jaxmort.laws.law import Law, derive, transformed
from jaxmort.laws.parameter import SHARE
from jaxmort.laws.sketch import Sketch
from jaxmort.laws.sums import gathered, numbered, starts_of
from jaxmort.numerics import floating, log, once, softplus

_CORNER = 1e-4


def share_names(count: int) -> list[str]:
    """The parameters that hold the shares at x = 0. The last component has the rest."""
    return [f"rho{j}" for j in range(1, count)]


def initial_shares(params: Params, count: int) -> list[Any]:
    """Every component's share at x = 0."""
    shares = [params[name] for name in share_names(count)]
    rest = 1 - sum(shares)
    # Rounding must not leave less than nothing. A plain maximum would halve the slope where nothing is left.
    return [*shares, rest - lax.stop_gradient(jnp.minimum(rest, 0))]


def surviving(shares: Sequence[Any], hazards: Sequence[Array]) -> tuple[list[Array], Array]:
    """ρ·exp(−H) of each component, times exp(H) of the most robust one to keep them in range; and that H."""
    capped = [jnp.where(h > 1e30, 1e30, h) for h in hazards]
    least = lax.stop_gradient(reduce(jnp.minimum, [jnp.where(rho > 0, h, 1e30) for rho, h in zip(shares, capped)]))
    return [rho * jnp.exp(jnp.where(least - h > 50, 50, least - h)) for rho, h in zip(shares, capped)], least


def mixed_hazard(shares: Sequence[Any], hazards: Sequence[Array]) -> Array:
    """−ln Σ ρ·exp(−H)."""
    weights, least = surviving(shares, hazards)
    return least - log(reduce(jnp.add, weights))


@lru_cache(maxsize=256)
def mix(*laws: Law) -> Law:
    """The law of a population whose members follow one of `laws` each."""
    if any(p.link == "logit" for law in laws for p in law.parameters.values()):
        raise InputError("a mixture cannot hold another mixture; list all components in one")
    parts, count = numbered(laws, always=True), len(laws)
    shares = share_names(count)
    if set(shares) & gathered(parts).keys():
        raise InputError("the components of a mixture cannot have a parameter named rho, which names the shares")

    def start(sketch: Sketch) -> Params:
        # The last component takes the old ages. Each other one is a small group that dies in a younger stretch.
        values = starts_of(parts[-1], sketch.part(0.4, 1))
        for j, part in enumerate(parts[:-1]):
            stretch = sketch.part(0.5 * (j / (count - 1)) ** 2, 0.5 * ((j + 1) / (count - 1)) ** 2 + 0.05)
            values |= starts_of(part, stretch.scaled(30))
        return values | dict.fromkeys(shares, 0.03)

    alike, titles = len(set(laws)) == 1, [law.title for law in laws]
    return transformed(
        f"mixture({laws[0].name}, {count})" if alike else f"mixture({', '.join(law.name for law in laws)})",
        Mixture(parts=parts),
        lambda p, *hazards: mixed_hazard(initial_shares(p, count), hazards),
        parameters=gathered(parts) | dict.fromkeys(shares, SHARE.near(1e-4, 0.5)),
        search=16 * count,
        start=start,
        title="Mixture of "
        + (f"{count} {titles[0]} groups" if alike else f"{', '.join(titles[:-1])} and {titles[-1]}"),
        descriptions={name: f"Initial share of group {j}" for j, name in enumerate(shares, 1)},
    )


def discrete_components(parts: Sequence[Part], params: Params) -> tuple[Array, Array]:
    """Shares of the survivors and probabilities of dying, components by years of age, for deaths in yearly steps."""
    ages = floating(jnp.arange(YEARS))
    rates = jnp.stack([part.law.curves.hazard(part.of(params), ages) for part in parts])
    # q reaches 1 at a rate of 2. That corner is rounded off, since an optimum often lies on it.
    half = jnp.where(rates < 4, rates, 4) / 2
    spared = _CORNER * softplus((1 - half) / _CORNER) + 1e-30
    q, steps = jnp.where(half < 0.5, 2 * half / (1 + half), 1 - spared / (1 + half)), -log(spared / (1 + half))
    steps = once(steps)
    weights = once(
        jnp.stack(surviving(initial_shares(params, len(parts)), list(once(jnp.cumsum(steps, 1) - steps)))[0])
    )
    return weights / once(reduce(jnp.add, weights)), once(q)


def discrete(law: Law) -> Law:
    """A mixture in yearly steps, whose hazard within a year is that year's deaths over its mean survivors."""

    def rates(p: Params) -> Array:
        shares, q = discrete_components(law.form.parts, p)
        mean = once(reduce(jnp.add, shares * q))
        return mean / (1 - mean / 2)

    curves = stepwise(np.arange(float(YEARS)), YEARS, rates)
    return derive(
        law, curves=curves, form=Mixture(discrete=True, parts=law.form.parts), title=f"{law.title}, in yearly steps"
    )


def is_discrete(law: Law) -> bool:
    return isinstance(law.form, Mixture) and law.form.discrete


def exchangeable(law: Law) -> bool:
    """Whether the law is a mixture of copies of one law, whose components can swap labels."""
    return isinstance(law.form, Mixture) and len({part.law for part in law.form.parts}) == 1


@lru_cache(maxsize=256)
def one_fewer(law: Law) -> Law:
    """An exchangeable mixture without its last component. Of two that leaves a mixture of one."""
    smaller = mix(*[part.law for part in law.form.parts[:-1]])
    return discrete(smaller) if is_discrete(law) else smaller
