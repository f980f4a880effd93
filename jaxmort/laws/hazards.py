"""A law's functions of age, completed from those that were written."""

from collections.abc import Callable, Mapping
from functools import partial
from math import inf
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmort.laws.parameter import Range
from jaxmort.numerics import floating, log1p, once, slope
from jaxmort.quadrature import FROM_ZERO, gauss_legendre, integrate

Params = Mapping[str, Any]
Curve = Callable[[Params, Array], Array]

YEARS = 200  # a law stated by year of age is tabulated this far
_ALMOST_ZERO = 1e-30  # a power of zero itself has no derivative by its base


class Curves(NamedTuple):
    """Unchecked functions of scalar parameters and an array of x, for traced code.

    Attributes:
        hazard, cumulative: μ and H.
        increments: H over cells within one year of age each, from their edges; given where that is cheaper than H.
        breaks: Where the hazard jumps.
        span: The x for which the law is defined.
        roughness: A vector whose sum of squares is taken from the log-likelihood.
    """

    hazard: Curve
    cumulative: Curve
    increments: Curve | None = None
    breaks: tuple[float, ...] = ()
    span: Range = (-inf, inf)
    roughness: Callable[[Params], Array] | None = None

    def over_cells(self, params: Params, edges: Array) -> Array:
        """H over consecutive cells that each lie within one year of age."""
        return self.increments(params, edges) if self.increments else jnp.diff(once(self.cumulative(params, edges)))

    def at_edges(self, params: Params, edges: Array) -> Array:
        """H at the edges of consecutive cells that each lie within one year of age."""
        if self.increments is None:
            return self.cumulative(params, edges)
        return jnp.cumsum(jnp.concatenate([self.cumulative(params, edges[:1]), self.increments(params, edges)]))


def _step_of(starts: Array, x: Array) -> Array:
    """The position of the last of some rising `starts` that is not above x, or else 0: by bisection."""
    step = jnp.zeros(x.shape, np.int32)
    for power in reversed(range((len(starts) - 1).bit_length())):
        ahead = jnp.minimum(step + 2**power, len(starts) - 1)
        step = jnp.where(starts.at[ahead].get(mode="clip", wrap_negative_indices=False) <= x, ahead, step)
    return step


def stepwise(
    starts: np.ndarray, end: float, rates: Callable[[Params], Array], edges: Callable[[], Array] | None = None
) -> Curves:
    """A law whose hazard is `rates(params)[i]` from `starts[i]` to the next start, or to `end`.

    The `edges` of a standard give the starts and the end again, from a `Known`, and may repeat the last start.
    """
    yearly = edges is None and np.array_equal(starts, np.arange(len(starts)))

    def locate(x: Array) -> tuple[Array, Array, Array]:
        """The starts, which of them x follows, and whether the law reaches that far."""
        known = (edges() if edges else jnp.asarray([*starts, end])).astype(x.dtype)
        step = jnp.floor(jnp.clip(x, 0, len(starts) - 1)).astype(np.int32) if yearly else _step_of(known[:-1], x)
        return known[:-1], step, x <= known[-1]

    def hazard(p: Params, x: Array) -> Array:
        begins, step, covered = locate(x)
        return jnp.where(covered & (x >= begins[0]), rates(p)[step], np.nan)

    def cumulative(p: Params, x: Array) -> Array:
        (begins, step, covered), rate = locate(x), rates(p)
        before = jnp.cumsum(jnp.concatenate([jnp.zeros(1, rate.dtype), rate[:-1] * jnp.diff(begins)]))
        since = jnp.where(x < begins[step], 0, x - begins[step])  # unlike a maximum, it has its whole slope at a break
        return jnp.where(covered, before[step] + rate[step] * since, np.nan)

    return Curves(hazard, cumulative, None, tuple(starts[starts > 0].tolist()), (float(starts[0]), end))


def yearly(rate: Curve) -> Curves:
    """A law whose hazard is `rate(params, age)` throughout each year of age."""

    def table(p: Params) -> Array:
        return rate(p, floating(jnp.arange(YEARS)))

    def hazard(p: Params, x: Array) -> Array:
        return rate(p, jnp.floor(x))

    def increments(p: Params, edges: Array) -> Array:
        return hazard(p, edges[:-1]) * jnp.diff(edges)

    return stepwise(np.arange(float(YEARS)), YEARS, table)._replace(hazard=hazard, increments=increments)


def _hazard_of_qx(qx: Curve, p: Params, age: Array) -> Array:
    # Many formulas for q pass 1 at some old age. The cap ends life there and keeps H finite.
    q = qx(p, jnp.where(age == 0, _ALMOST_ZERO, age)) + jnp.zeros_like(age)
    cap = 1 - 1e3 * jnp.finfo(q.dtype).eps
    return -log1p(-jnp.where(q > cap, cap, q))


def from_qx(qx: Curve) -> Curves:
    """A law from its probabilities of dying within each year of age."""
    return yearly(partial(_hazard_of_qx, qx))


def completed(hazard: Curve | None, cumulative: Curve | None) -> Curves:
    """A law from its hazard, its cumulative hazard or both."""

    def mu(p: Params, x: Array) -> Array:
        if hazard:
            return hazard(p, x) + jnp.zeros_like(x)
        assert cumulative is not None
        return slope(lambda x: cumulative(p, x) + jnp.zeros_like(x), x)[1]

    def big_h(p: Params, x: Array) -> Array:
        if cumulative:
            # H(0) is 0 for all parameters, whatever autodiff makes of a power of zero.
            values = cumulative(p, x) + jnp.zeros_like(x)
            return jnp.where(x == 0, lax.stop_gradient(values), values)
        return jnp.where(x == 0, 0, integrate(partial(mu, p), 0, jnp.where(x == 0, 1, x), FROM_ZERO))

    def steps(p: Params, edges: Array) -> Array:
        # Hazards are often steep or singular in the first cell, so that gets the finer rule. Cells of no width pad
        # the ends, and must not touch a singularity.
        width = jnp.diff(edges)
        empty = width == 0
        safe = jnp.where(empty, jnp.maximum(edges[-1] - edges[0], 1) * 1e-6, width)
        rest = integrate(partial(mu, p), edges[:-1], safe, gauss_legendre(5))
        first = jnp.argmax(~empty)
        fine = integrate(partial(mu, p), edges[0], safe[first], FROM_ZERO)
        return jnp.where(empty, 0, jnp.where(jnp.arange(width.size) == first, fine, rest))

    return Curves(mu, big_h, None if cumulative else steps)
