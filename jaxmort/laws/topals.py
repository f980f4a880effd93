"""TOPALS: a standard's log hazard plus a linear spline (de Beer 2012; Gonzaga and Schmertmann 2016)."""

from collections.abc import Sequence
from math import ceil, floor

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.laws.builtin.adult import constant
from jaxmort.laws.forms import Topals
from jaxmort.laws.hazards import Params, stepwise
from jaxmort.laws.law import Law, derive, padded
from jaxmort.laws.parameter import POSITIVE
from jaxmort.laws.sketch import Sketch
from jaxmort.numerics import log
from jaxmort.programs.signatures import Known

KNOTS_ALONE = 0, 1, 10, 20, 40, 70, 99  # Schmertmann's
KNOTS_POOLED = 0, 1, 5, 10, 15, 20, 30, 40, 50, 60, 70, 80, 90, 99

# How populations differ from each other, with ages as shares of the last knot. Differences fade out towards this age,
# and smooth ones last for about this long. Both were chosen on the HMD's schedules since 1970.
_FADED_OUT, _SMOOTH_LENGTH = 1.1, 0.15

_EDGES, _RATES, _BASIS = 0, 1, 2  # the rows of the law's known numbers; the spline's basis takes the rest


def default_knots(knots: Sequence[float], first: float, last: float) -> list[float]:
    """Those of the usual knots that lie between two ages, with the outer ones moved onto these."""
    first, last = max(first, knots[0]), min(last, knots[-1])
    return sorted({float(first), *(float(knot) for knot in knots if first < knot < last), float(last)})


def _steps(edges: Sequence[float], knots: Sequence[float]) -> np.ndarray:
    """Where the hazard may change: at the standard's edges, and at each whole age along the spline."""
    years = np.arange(floor(knots[0]), ceil(knots[-1]) + 1)
    return np.union1d(edges[:-1], years[(years > edges[0]) & (years < edges[-1])])


def topals(
    edges: Sequence[float],
    rates: Sequence[float],
    knots: Sequence[float],
    deaths: Sequence[float] | None = None,
    chosen: bool = False,
    penalised: bool = True,
) -> Law:
    """The law of `forms.Topals`. Its parameters are the ratios to the standard at the knots, and x is the true age."""
    starts, names = _steps(edges, knots), [f"r{knot:g}".replace(".", "_") for knot in knots]
    own = np.array(rates)[np.searchsorted(edges, starts, "right") - 1]
    basis = [np.interp(starts, knots, unit) for unit in np.eye(len(knots))]
    rows = ([*padded(list(row), row[-1]), 0] for row in (own, *basis))
    table = Known([[*padded(starts.tolist(), starts[-1]), edges[-1]], *rows])

    def logs(p: Params) -> Array:
        return log(jnp.stack([p[name] for name in names]))

    def stepped(p: Params) -> Array:
        known = table.get()[:, :-1]
        return known[_RATES] * jnp.exp(logs(p) @ known[_BASIS:])

    curves = stepwise(starts, edges[-1], stepped, lambda: table.get()[_EDGES])
    if not (starts % 1).any():
        hazard = curves.hazard
        curves = curves._replace(increments=lambda p, x: hazard(p, jnp.floor(x[:-1])) * jnp.diff(x))
    if penalised:
        curves = curves._replace(roughness=lambda p: jnp.diff(logs(p)))

    def start(sketch: Sketch) -> Params:
        standard = curves.hazard(dict.fromkeys(names, jnp.ones(())), sketch.x)
        return dict.fromkeys(names, sketch.level(jnp.where(sketch.exposure > 0, standard, 0)))

    counts = None if deaths is None else list(deaths)
    return derive(
        constant,
        name="topals",
        title="TOPALS",
        descriptions={name: f"Ratio to the standard at {knot:g}," for name, knot in zip(names, knots)},
        parameters=dict.fromkeys(names, POSITIVE),
        formula="ln μ = ln μs + a linear spline through ln r at the knots",
        ages="those of the standard",
        source="de Beer (2012); Gonzaga and Schmertmann (2016)",
        start=start,
        curves=curves,
        form=Topals(list(edges), list(rates), list(knots), counts, chosen, penalised, known=table),
    )


def for_pooling(form: Topals, first: float, last: float) -> Law:
    """The law without its penalty and, unless the user chose the knots, with more of them between two ages."""
    knots = form.knots if form.chosen else default_knots(KNOTS_POOLED, first, last)
    return topals(form.edges, form.rates, knots, form.deaths, form.chosen, penalised=False)


def components(knots: Sequence[float]) -> np.ndarray:
    """The ways in which the splines of populations differ, as covariances at the knots.

    They are a level, a level that fades with age, smooth waves, and noise at each knot.
    """
    age = np.array(knots) / max(knots[-1], 1e-300)
    left = 1 - age / _FADED_OUT
    fading = np.outer(left, left)
    waves = np.exp(-(((age[:, None] - age) / _SMOOTH_LENGTH) ** 2) / 2)
    return np.array([np.ones_like(fading), fading, waves * np.sqrt(fading), np.diag(left**2)])


def errors_of_standard(form: Topals) -> np.ndarray:
    """By cell of a standard that was given as counts, what one standard error of its log rate is in each known step."""
    assert form.deaths is not None
    cell = np.searchsorted(form.edges, _steps(form.edges, form.knots), "right") - 1
    columns = np.array([*padded(cell.tolist(), cell[-1]), -1])
    return (columns == np.arange(len(form.deaths))[:, None]) / np.sqrt(form.deaths)[:, None]


def with_errors(table: Array, errors: Array) -> Array:
    """The known numbers with `errors` added to the logarithms of the standard's rates."""
    return jnp.concatenate([table[:_RATES], table[_RATES, None] * jnp.exp(errors), table[_BASIS:]])
