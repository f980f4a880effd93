"""Curves by age: rates, components, frailty and the rate of aging."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmort.checks import age_range
from jaxmort.data.container import Data
from jaxmort.errors import InputError
from jaxmort.laws.anatomy import component_names, whose_shares
from jaxmort.plots import canvas
from jaxmort.plots.observed import Schedule, closed, in_bins, is_binomial, mean_hazards, middles, schedules
from jaxmort.plots.selection import Estimates, Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_YEARS = 200


def _span(observed: list[Schedule], ages: Any) -> tuple[float, float]:
    """From the start of the first age to draw to the end of the last."""
    edges = np.concatenate([closed(each.edges) for each in observed if len(each.edges)] or [np.arange(2.0)])
    first, last = (-np.inf, np.inf) if ages is None else age_range(ages)
    first, end = first if np.isfinite(first) else edges.min(), last + 1 if np.isfinite(last) else edges.max()
    if not first < end:
        raise InputError(f"ages={ages!r} leaves nothing to draw; give a first and a last age")
    return first, end


def _steps(first: float, end: float) -> np.ndarray:
    """Edges from one age to another, a year apart unless that makes too many."""
    return np.linspace(first, end, int(min(np.ceil(max(end - first, 0)), _MOST_YEARS)) + 1)


def _grid(first: float, end: float) -> np.ndarray:
    """The ages at which to evaluate a curve. At mid-year, a law that is stated by year of age shows no steps."""
    return np.append(first, middles(_steps(first, end))) if end - first >= 15 else np.linspace(first, end, 100)


def _cells(edges: np.ndarray, span: tuple[float, float] | None) -> np.ndarray:
    """The data's cells, or else their closed ones within a span, with single years to fill it."""
    if span is None:
        return edges if len(edges) > 1 else np.arange(2.0)
    inside = edges[(edges >= span[0]) & (edges <= span[1])]
    if not len(inside):
        return _steps(*span)
    return np.concatenate([_steps(span[0], inside[0])[:-1], inside, _steps(inside[-1], span[1])[1:]])


def _points(
    ax: "Axes", observed: Schedule, span: tuple[float, float], style: dict[str, Any], bins: Any = None
) -> np.ndarray:
    """Draw observed rates, an open cell's as a ring, and return them. A logarithmic axis has no place for zero.

    `bins` are ages and rates to draw in place of the cells'.
    """
    if len(observed.edges) < 2:
        return observed.rates
    x, rates = bins or (middles(observed.edges), observed.rates)
    starts = observed.edges[np.searchsorted(observed.edges, x, side="right") - 1]
    inside, is_open = (starts >= span[0]) & (starts < span[1]), observed.is_open[-1] & (x > observed.edges[-2])
    shown = inside & (rates > 0) & (rates < np.inf)
    marks = {"linestyle": "none", "marker": "o", "color": style["color"], "alpha": style.get("alpha", 0.8)}
    size = 2.8 if len(x) > 30 else 4
    ax.plot(x[shown & ~is_open], rates[shown & ~is_open], markersize=size, markeredgewidth=0, **marks)
    if (shown & is_open).any():
        ax.plot(x[-1:], rates[-1:], markersize=size + 2, markerfacecolor="none", **marks)
    return rates[inside]


def _zero_notes(rates: list[np.ndarray]) -> list[str]:
    zeros = sum(int(np.sum(each == 0)) for each in rates)
    ends = sum(int(np.sum(each == np.inf)) for each in rates)
    notes = [f"{zeros:,} rate{'s' * (zeros > 1)} of zero not drawn"] * (zeros > 0)
    return notes + [f"{ends:,} cell{'s' * (ends > 1)} in which all died not drawn"] * (ends > 0)


def _fitted_rates(
    shown: Selection, cells: list[np.ndarray], level: float | None, method: str | None
) -> list[Estimates]:
    """Each population's rates in its own cells, which are what the fit compared with the data."""
    alike: dict[bytes, list[int]] = {}
    for position, edges in enumerate(cells):
        alike.setdefault(edges.tobytes(), []).append(position)
    found: dict[int, Estimates] = {}
    for members in alike.values():
        edges = cells[members[0]]
        quantity, widths = "qx" if is_binomial(shown) else "mx", np.diff(edges)
        estimates = shown.take(members).estimates(quantity, edges[:-1], level, method, width=widths)
        if quantity == "qx":
            estimates = Estimates(*(mean_hazards(part, widths) for part in estimates))
        found |= {position: estimates.part(row) for row, position in enumerate(members)}
    return [found[position] for position in range(len(cells))]


def _bins(shown: Selection, observed: list[Schedule], binned: bool | None) -> list[Any]:
    """For each population, its points if its cells are to be joined and some are sparse, and otherwise None."""
    records = not isinstance(shown.fit.data, Data)
    wanted = [len(each.edges) > 1 and (records or each.is_small if binned is None else binned) for each in observed]
    found: list[Any] = [None] * len(observed)
    if len(chosen := np.flatnonzero(wanted)):
        for i, fitted in zip(
            chosen, _fitted_rates(shown.take(chosen), [observed[i].edges for i in chosen], None, None)
        ):
            points = in_bins(observed[i], fitted.value)
            found[i] = points if np.sum(~np.isnan(points[1])) < np.sum(~np.isnan(observed[i].rates)) else None
    return found


def rates(
    selected: Selection,
    *,
    ax: Any = None,
    limit: int = 6,
    ages: Any = None,
    level: float | None = 0.95,
    method: str | None = None,
    binned: bool | None = None,
) -> "Axes":
    """Observed death rates as points and fitted ones as lines."""
    shown = selected.spread(limit)
    observed, level = schedules(shown), level if len(shown) <= canvas.NAMED else None
    span = _span(observed, ages)
    cells = [_cells(each.edges, None if ages is None else span) for each in observed]
    fitted, bins = _fitted_rates(shown, cells, level, method), _bins(shown, observed, binned)
    ax, seen = canvas.axes(ax), []
    for position, (edges, estimates, style) in enumerate(zip(cells, fitted, canvas.styles(shown))):
        if not shown.converged[position] and style.get("label"):
            style["label"] += " (not converged)"
        seen.append(_points(ax, observed[position], span, style, bins[position]))
        finite = np.isfinite(edges[1:])
        canvas.line(ax, middles(edges)[finite], estimates.part(finite), style)
        if not finite[-1]:  # the mean over all later ages does not lie on the curve
            canvas.line(ax, closed(edges)[-2:], estimates.part([-1, -1]), style | {"label": None})
    bands = [limit for each in fitted for limit in each[1:]]
    # A fitted rate can fall towards zero without end, and would squeeze the data into a corner.
    floor = min((each[each > 0].min(initial=np.inf) for each in seen), default=np.inf) / 1e3
    values = [np.maximum(each.value, floor if np.isfinite(floor) else 0) for each in fitted]
    canvas.frame(ax, [*seen, *values], bands, log=True)
    words = "Mean hazard in the interval" if is_binomial(shown) else "Death rate"
    ax.set(xlabel=shown.age_label, ylabel=words + (f", {shown.per_unit}" if shown.unit else ""))
    canvas.legend(ax)
    notes = [*shown.notes(selected), *shown.band_notes(level, method), *_zero_notes(seen)]
    canvas.caption(ax, shown.title(), notes + ["ages with few deaths joined"] * any(bins))
    return ax


def components(
    selected: Selection,
    *,
    ax: Any = None,
    shares: bool = False,
    ages: Any = None,
    level: float | None = 0.95,
    method: str | None = None,
) -> "Axes":
    """One population's terms of a sum or groups of a mixture: their hazards, or their shares."""
    law, shown = selected.fit.law, selected.spread(1)
    names, observed = component_names(law), schedules(shown)
    span = _span(observed, ages)
    x, quantity = _grid(*span), "component_share" if shares else "component_hazard"
    parts = [shown.estimates(quantity, x, level, method, component=i + 1).part(0) for i in range(len(names))]
    ax, notes = canvas.axes(ax), [*shown.notes(selected), *shown.band_notes(level, method)]
    for i, (name, part) in enumerate(zip(names, parts)):
        canvas.line(ax, x, part, {"color": f"C{i}", "label": canvas.literal(name)})
    if shares:
        ax.set(ylim=(-0.02, 1.02), ylabel=f"Share of the {whose_shares(law)}")
    else:
        total = shown.estimates("hazard", x, None, None).part(0)
        canvas.line(ax, x, total, {"color": "0.1", "label": "total", "linewidth": 1, "zorder": 3})
        seen = _points(ax, observed[0], span, {"color": canvas.GREY, "alpha": 0.6}, _bins(shown, observed, None)[0])
        # A group that dies young can have a hazard above all that was observed, and must still come into view.
        lowest = np.array([np.fmin.reduce(part.value) for part in parts])
        above = lowest[lowest > np.fmax.reduce(total.value)]
        canvas.frame(ax, [seen, total.value, total.value / 10, 2 * above], log=True)
        ax.set_ylabel("Hazard")
        notes += _zero_notes([seen])
    ax.set_xlabel(shown.age_label)
    canvas.legend(ax)
    canvas.caption(ax, shown.title(), notes)
    return ax


def _curves(
    quantity: str, words: str, selected: Selection, ax: Any, limit: int, ages: Any, level: Any, method: Any
) -> "Axes":
    shown = selected.sound().spread(limit)
    x, level = _grid(*_span(schedules(shown), ages)), level if len(shown) <= canvas.NAMED else None
    estimates = shown.estimates(quantity, x, level, method)
    ax = canvas.axes(ax)
    for position, style in enumerate(canvas.styles(shown)):
        canvas.line(ax, x, estimates.part(position), style)
    # The steep fall of infant mortality would leave no room for the rest of life.
    steep = (estimates.value < -0.1) & np.any(estimates.value > 0)
    canvas.frame(ax, [np.where(steep, -0.1, estimates.value)], estimates[1:] if not steep.any() else ())
    ax.set(xlabel=shown.age_label, ylabel=words)
    canvas.legend(ax)
    canvas.caption(ax, shown.title(), [*shown.notes(selected), *shown.band_notes(level, method)])
    return ax


def frailty(
    selected: Selection,
    *,
    ax: Any = None,
    limit: int = 6,
    ages: Any = None,
    level: float | None = 0.95,
    method: str | None = None,
) -> "Axes":
    """The mean frailty of the survivors."""
    return _curves("mean_frailty", "Mean frailty of survivors", selected, ax, limit, ages, level, method)


def aging_rate(
    selected: Selection,
    *,
    ax: Any = None,
    limit: int = 6,
    ages: Any = None,
    level: float | None = 0.95,
    method: str | None = None,
) -> "Axes":
    """The slope of the logarithm of the hazard."""
    return _curves("aging_rate", f"Aging rate, {selected.per_unit}", selected, ax, limit, ages, level, method)
