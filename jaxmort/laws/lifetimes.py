"""Integrals over the remaining lifetime under a law, for one set of parameters and one age."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmort.laws.hazards import YEARS, Params
from jaxmort.laws.law import Law
from jaxmort.quadrature import survival_nodes

_EXTINCT = 36.0  # a cumulative hazard that leaves less than rounding error alive
_SHORTEST, _LONGEST = 2.0**-20, 2.0**20
_MOST_PAYMENTS = 1024


def first_passage(beyond: Callable[[Array], Array], low: Any, high: Any, rounds: int) -> Array:
    """The last point before `beyond` first holds, to within 16^−rounds of the range."""

    def narrow(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        start, step = bracket[0], bracket[1] / 16
        passed = jnp.append(beyond(start + step * np.arange(1.0, 16)), True)
        return start + step * jnp.argmax(passed), step

    start = low + jnp.zeros_like(high)
    return lax.fori_loop(0, rounds, narrow, (start, high - start))[0]


def horizon(law: Law, params: Params, x: Array) -> Array:
    """The time from x until nobody is left or the law ends, and at most about a million units."""
    params, x = lax.stop_gradient((dict(params), x))
    level = law.curves.cumulative(params, x) + _EXTINCT

    def beyond(log_time: Array) -> Array:
        return ~(law.curves.cumulative(params, x + jnp.exp(log_time)) < level)

    return jnp.exp(first_passage(beyond, np.log(_SHORTEST), jnp.full_like(x, np.log(_LONGEST)), 4))


def survivors(law: Law, params: Params, x: Array, span: Array, knots: np.ndarray, breaks: int) -> tuple[Array, ...]:
    """Times from x to x + span, their quadrature weights, and the cumulative hazard since x at each.

    Panels end at the fractions `knots` of the span and at the next `breaks` jumps of the hazard.
    """
    ends = span * knots
    if law.curves.breaks and breaks:
        jumps = law.identity.jumps.get(x.dtype)[1:]
        following = jnp.sum(jumps <= x) + np.arange(min(breaks, len(jumps) - 1))
        ends = jnp.sort(jnp.concatenate([ends, jnp.minimum(jumps.at[following].get(mode="clip") - x, span)]))
    times, weights = (part.ravel() for part in survival_nodes(ends))
    hazard = law.curves.cumulative(params, x + jnp.append(times, 0))
    return times, weights, hazard[:-1] - hazard[-1]


def _knots(panels: int) -> np.ndarray:
    """Even panels, the first of them split ever more finely for infancy and for long tails."""
    return np.concatenate([[0], 4.0 ** np.arange(-9, 0), np.arange(1, panels + 1)]) / panels


def years_in_cell(law: Law, params: Params, x: Array, width: Array, breaks: int) -> Array:
    """Person-years within a closed cell, per person alive at its start."""
    _, weights, hazard = survivors(law, params, x, width, np.array([0, 0.1, 1]), breaks)
    return jnp.sum(weights * jnp.exp(-hazard))


def remaining(
    law: Law,
    params: Params,
    x: Array,
    limit: Any = np.inf,
    weight: Callable[[Array, Array], Array] | None = None,
    panels: int = 16,
) -> Array:
    """The integral of S(x + t)/S(x), times `weight(t, H)` if given, over the next `limit` units of time.

    It is infinite where survival never dies out, and NaN where the law ends or its hazard turns negative first.
    """
    end = horizon(law, params, x)
    span = jnp.minimum(end, limit)
    times, weights, hazard = survivors(law, params, x, span, _knots(panels), 10 * panels)
    heights = jnp.exp(-hazard) * (weight(times, hazard) if weight else 1)
    total = jnp.sum(weights * heights)
    # What lies beyond the span is about the last height times the mean time to death there.
    tail = jnp.abs(heights[-1]) / jnp.maximum(law.curves.hazard(params, x + times[-1]), 1 / _LONGEST)
    cut_short = (end < limit * (1 - 1e-3)) & ~(tail <= 1e-3 * jnp.abs(total) + 1e-12)
    total = jnp.where(
        end >= limit * (1 - 1e-3), total + (jnp.where(limit < np.inf, limit, 0) - span) * heights[-1], total
    )
    unknown = jnp.where(end > 0.99 * _LONGEST, np.inf, np.nan)
    falling = jnp.any(jnp.diff(hazard) < -1e-9)
    return jnp.where(falling, np.nan, jnp.where(cut_short, unknown, total))


def annuity_due(law: Law, params: Params, x: Array, limit: Array, force: Array) -> Array:
    """The present value of 1 paid now and after each further year of life within `limit`, at a force of interest."""
    years = np.arange(float(_MOST_PAYMENTS))
    last = jnp.minimum(jnp.ceil(limit - 1e-9) - 1, jnp.floor(horizon(law, params, x) * (1 + 1e-9)))
    times = jnp.minimum(years, jnp.maximum(last, 0))
    hazard = law.curves.cumulative(params, x + times)
    values = jnp.where(years <= last, jnp.exp(hazard[0] - hazard - force * times), 0)
    # The continuous annuity tells whether the law covers the term, and what is left after the last payment here.
    whole = remaining(law, params, x, limit, lambda t, h: jnp.exp(-force * t))
    return jnp.where(jnp.isfinite(whole), jnp.where(values[-1] < 1e-9, jnp.sum(values), np.nan), whole)


def median_age(law: Law, params: Params, x: Array) -> Array:
    """The x by which half of those alive at `x` have died."""

    def excess(p: Params, age: Array) -> Array:
        return law.curves.cumulative(p, age) - law.curves.cumulative(p, x) - np.log(2)

    still, end = lax.stop_gradient(dict(params)), x + horizon(law, params, x)
    age = first_passage(lambda ages: ~(excess(still, ages) < 0), x, end, 10)
    # A Newton step from the root changes nothing, but gives it the derivative of the implicit function.
    found = age - excess(params, age) / law.curves.hazard(still, age)
    return jnp.where(excess(still, end) >= 0, found, jnp.where(end - x > 0.99 * _LONGEST, np.inf, np.nan))


def peak(law: Law, params: Params, x: Array, curve: Callable[[Params, Array], Array]) -> Array:
    """Where `curve` has its highest local maximum after `x`, or `x` itself if it only falls from there."""
    still, end = lax.stop_gradient(dict(params)), horizon(law, params, x)
    if law.curves.breaks:  # steps have no peak, so a parabola through three years stands in
        ages = jnp.floor(x) + 0.5 + np.arange(float(YEARS))
    else:
        ages = x + end * np.concatenate([2.0 ** np.arange(-20, -8, 0.25), np.arange(1, 257) / 256])
    heights = jnp.where(ages <= x + end, curve(still, ages), np.nan)
    local = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    best = 1 + jnp.argmax(jnp.where(local, heights[1:-1], -np.inf))
    age, step = ages[best], ages[best + 1] - ages[best]
    for _ in range(0 if law.curves.breaks else 3):
        step /= 8
        near = age + step * np.arange(-8.0, 9)
        age = near[jnp.argmax(curve(still, near))]
    step *= 1 if law.curves.breaks else 4
    before, middle, after = curve(params, age + step * np.array([-1.0, 0, 1]))
    vertex = age - step * (after - before) / (2 * (after - 2 * middle + before))
    return jnp.where(jnp.any(local), vertex, jnp.where(heights[1] <= heights[0], x, np.nan))
