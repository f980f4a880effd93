"""Integrals over the remaining lifetime under a law, for one set of parameters and one age."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmort.laws.hazards import YEARS, Params
from jaxmort.laws.law import Law
from jaxmort.numerics import log
from jaxmort.quadrature import survival_nodes

_EXTINCT = 36.0  # a cumulative hazard that leaves less than rounding error alive
_TIMES = 4.0 ** np.arange(-32, 33)  # beyond any life in any unit, and within the range of float32
_FINE_PANELS = 9
_MOST_PAYMENTS = 1024


def first_passage(beyond: Callable[[Array], Array], low: Any, high: Any, rounds: int) -> Array:
    """The last point before `beyond` first holds, to within 16^−rounds of the range."""

    def narrow(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        start, step = bracket[0], bracket[1] / 16
        passed = jnp.append(beyond(start + step * np.arange(1.0, 16)), True)
        return start + step * jnp.argmax(passed), step

    start = low + jnp.zeros_like(high)
    return lax.fori_loop(0, rounds, narrow, (start, high - start))[0]


class Times(NamedTuple):
    """The scales of the life that is left at some age, found from the law alone and so in its own unit.

    Attributes:
        typical: Within a factor of 4, the time by which a good part of those who ever die have died.
        end: The time until nobody is left or the law ends, and at most the last of `_TIMES`.
    """

    typical: Array
    end: Array


def _times(law: Law, params: Params, x: Array, level: float = _EXTINCT) -> Times:
    """`end` is where the cumulative hazard since x reaches `level`, to within 0.04%."""
    params, x = lax.stop_gradient((dict(params), x))
    before, times = law.curves.cumulative(params, x), jnp.asarray(_TIMES, x.dtype)

    def since(time: Array) -> Array:
        return law.curves.cumulative(params, x + time) - before

    hazards = since(times)
    last = jnp.argmax(jnp.append(~(hazards[1:-1] < level), True))
    most = jnp.max(jnp.where(np.arange(len(_TIMES)) <= last, hazards, 0))
    typical = times[jnp.argmax(~(hazards < jnp.minimum(most, 1) / 2))]
    growth = first_passage(lambda u: ~(since(times[last] * jnp.exp(u)) < level), 0, jnp.full_like(x, np.log(4)), 3)
    return Times(typical, times[last] * jnp.exp(growth))


def horizon(law: Law, params: Params, x: Array) -> Array:
    """The time from x until nobody is left or the law ends."""
    return _times(law, params, x).end


def _with_jumps(law: Law, x: Array, ends: Array, breaks: int) -> Array:
    """The ends of panels of time from x, and among them the next `breaks` jumps of the hazard."""
    if not (law.curves.breaks and breaks):
        return ends
    jumps = law.identity.jumps.get(x.dtype)[1:]
    following = jnp.sum(jumps <= x) + np.arange(min(breaks, len(jumps) - 1))
    return jnp.sort(jnp.concatenate([ends, jnp.minimum(jumps.at[following].get(mode="clip") - x, ends[-1])]))


def _hazard_since(law: Law, params: Params, x: Array, times: Array) -> Array:
    hazard = law.curves.cumulative(params, x + jnp.append(times, 0))
    return hazard[:-1] - hazard[-1]


def years_in_cell(law: Law, params: Params, x: Array, width: Array, breaks: int) -> Array:
    """Person-years within a closed cell, per person alive at its start."""
    ends = _with_jumps(law, x, width * np.array([0, 0.1, 1]), breaks)
    times, weights = (part.ravel() for part in survival_nodes(ends))
    return jnp.sum(weights * jnp.exp(-_hazard_since(law, params, x, times)))


def _lifetime_nodes(law: Law, x: Array, span: Array, typical: Array, panels: int) -> tuple[Array, Array]:
    """Times and their weights, in even panels of which the first is split ever more finely.

    The finest reaches down to infancy, and below the `typical` time however long the tail. All but that one are
    integrated in the logarithm of time, in which a power law is smooth.
    """
    first = jnp.maximum(span, _TIMES[0]) / panels
    depth = jnp.maximum(log(64 * first / typical), _FINE_PANELS * np.log(4))
    fine = jnp.exp(depth * np.arange(-_FINE_PANELS, 0) / _FINE_PANELS)
    ends = first * jnp.concatenate([fine, jnp.arange(1, panels + 1, dtype=fine.dtype)])
    ends = _with_jumps(law, x, ends, 10 * panels)
    early, early_weights = survival_nodes(ends[0] * np.array([0.0, 1]))
    logs, weights = survival_nodes(log(ends / first))
    times = first * jnp.exp(logs)
    return jnp.append(early, times), jnp.append(early_weights, weights * times)


def remaining(
    law: Law,
    params: Params,
    x: Array,
    limit: Any = np.inf,
    weight: Callable[[Array, Array], Array] | None = None,
    panels: int = 16,
) -> Array:
    """The integral of S(x + t)/S(x), times `weight(t, H)` if given, over the next `limit` units of time.

    It is infinite where survival dies out too slowly or never, and NaN where the law ends or its hazard turns
    negative first.
    """
    typical, end = _times(law, params, x)
    span, whole_term = jnp.minimum(end, limit), end >= limit * (1 - 1e-3)
    times, weights = _lifetime_nodes(law, x, span, typical, panels)
    hazard = _hazard_since(law, params, x, jnp.append(times, 1.001 * end))
    hazard, goes_on = hazard[:-1], jnp.isfinite(hazard[-1])
    heights = jnp.exp(-hazard) * (weight(times, hazard) if weight else 1)
    total = jnp.where(span > 0, jnp.sum(weights * heights), 0)

    # Beyond the span, survival is taken to fall as the power of time that it has reached. Up to 1, that has no mean.
    time, rate = times[-1], law.curves.hazard(params, x + times[-1])
    power = time * rate
    tail = heights[-1] * (time / jnp.where(power > 1, power - 1, 1) - (span - time))
    negligible = jnp.abs(heights[-1]) <= 1e-3 * jnp.abs(total) * rate + jnp.exp(1 - _EXTINCT) * ~goes_on
    long_tailed = goes_on & (power > 1 + 1e-6) & (power < _EXTINCT / 2)
    endless = goes_on & ~(power > 1 + 1e-6)
    lifelong = jnp.where(long_tailed, total + tail, jnp.where(endless, np.inf, jnp.where(negligible, total, np.nan)))
    within_term = total + (jnp.where(limit < np.inf, limit, 0) - span) * heights[-1]
    falling = jnp.any(jnp.diff(hazard) < -1e-9)
    return jnp.where(falling, np.nan, jnp.where(whole_term, within_term, lifelong))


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

    still, rough = lax.stop_gradient(dict(params)), _times(law, params, x, np.log(2)).end
    end = x + 1.001 * rough
    age = first_passage(lambda ages: ~(excess(still, ages) < 0), x + rough, end, 7)
    # Newton steps from the root change nothing, but each gives it one more derivative of the implicit function.
    found, rate = age, law.curves.hazard(still, age)
    for _ in range(2):
        found -= excess(params, found) / rate
    return jnp.where(excess(still, end) >= 0, found, jnp.where(rough > _TIMES[-2], np.inf, np.nan))


def peak(law: Law, params: Params, x: Array, curve: Callable[[Params, Array], Array]) -> Array:
    """Where `curve` has its highest local maximum after `x`, or `x` itself if it only falls from there."""
    still, times = lax.stop_gradient(dict(params)), _times(law, params, x)
    end = jnp.minimum(times.end, 2.0**14 * times.typical)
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
    for _ in range(1 if law.curves.breaks else 2):  # the second parabola makes second derivatives right
        before, middle, after = curve(params, age + step * np.array([-1.0, 0, 1]))
        age -= step * (after - before) / (2 * (after - 2 * middle + before))
    return jnp.where(jnp.any(local), age, jnp.where(heights[1] <= heights[0], x, np.nan))
