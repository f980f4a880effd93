"""Life annuities that may be deferred, and paid several times a year."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.laws import lifetimes
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import Law

_INSTANT = 1e-6  # by which a term is stretched to include a payment at its very end


def _endowment(law: Law, params: Params, x: Array, wait: Array, force: Array) -> Array:
    """The present value of 1 paid after `wait` to those still alive."""
    return jnp.exp(law.curves.cumulative(params, x) - law.curves.cumulative(params, x + wait) - force * wait)


def _starting_after(wait: Array, limit: Array, endowment: Array, annuity: Array) -> Array:
    return jnp.where((wait >= limit) | (endowment == 0), 0, endowment * annuity)


def continuous(law: Law, params: Params, x: Array, limit: Array, force: Array, deferment: Array) -> Array:
    """The present value at x of 1 a year, paid continuously from `deferment` to `limit` years on."""
    term = jnp.maximum(limit - deferment, 0)
    annuity = lifetimes.remaining(law, params, x + deferment, term, lambda t, h: jnp.exp(-force * t))
    return _starting_after(deferment, limit, _endowment(law, params, x, deferment, force), annuity)


def in_advance(law: Law, params: Params, x: Array, limit: Array, force: Array, deferment: Array, parts: int) -> Array:
    """The same in `parts` equal payments a year, each at the start of its period: the mean of as many yearly ones."""

    def yearly(wait: Array) -> Array:
        annuity = lifetimes.annuity_due(law, params, x + wait, jnp.maximum(limit - wait, 0), force)
        return _starting_after(wait, limit, _endowment(law, params, x, wait, force), annuity)

    return yearly(deferment) if parts == 1 else jnp.mean(jax.vmap(yearly)(deferment + np.arange(parts) / parts))


def in_arrears(law: Law, params: Params, x: Array, limit: Array, force: Array, deferment: Array, parts: int) -> Array:
    """The same with each payment at the end of its period."""
    return in_advance(law, params, x, limit + _INSTANT, force, deferment + 1 / parts, parts)
