"""Death rates by age, observed and fitted, and the components of a hazard."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmort.laws.anatomy import component_names, whose_shares
from jaxmort.plots import canvas
from jaxmort.plots.observed import (
    Schedule,
    age_grid,
    age_span,
    age_steps,
    closed,
    fitted_rates,
    is_binomial,
    joined_points,
    middles,
    schedules,
)
from jaxmort.plots.selection import Estimates, Selection
from jaxmort.plots.sheet import Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _cells(edges: np.ndarray, span: tuple[float, float] | None) -> np.ndarray:
    """The data's cells, or else their closed ones within a span, with single years to fill it."""
    if span is None:
        return edges if len(edges) > 1 else np.arange(2.0)
    inside = edges[(edges >= span[0]) & (edges <= span[1])]
    if not len(inside):
        return age_steps(*span)
    return np.concatenate([age_steps(span[0], inside[0])[:-1], inside, age_steps(inside[-1], span[1])[1:]])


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
    inside, is_open = (starts >= span[0]) & (starts < span[1]), observed.is_open[-1] & (x >= observed.edges[-2])
    shown = inside & (rates > 0) & (rates < np.inf)
    canvas.dots(ax, x[shown & ~is_open], rates[shown & ~is_open], style)
    if (shown & is_open).any():
        canvas.dots(ax, x[-1:], rates[-1:], style, markersize=5, markerfacecolor="none", markeredgewidth=1)
    return rates[inside]


def _zero_notes(rates: list[np.ndarray]) -> list[str]:
    zeros = sum(int(np.sum(each == 0)) for each in rates)
    ends = sum(int(np.sum(each == np.inf)) for each in rates)
    notes = [f"{zeros:,} rate{'s' * (zeros > 1)} of zero not drawn"] * (zeros > 0)
    return notes + [f"{ends:,} cell{'s' * (ends > 1)} in which all died not drawn"] * (ends > 0)


def rates(
    selected: Selection,
    sheet: Sheet,
    *,
    limit: int = 6,
    ages: Any = None,
    level: float | None = 0.95,
    method: str | None = None,
    binned: bool | None = None,
    observed: bool = True,
) -> Any:
    """Observed death rates as points and fitted ones as lines."""
    shown = selected.in_panels(sheet.groups(selected.table), limit)
    own, level = schedules(shown), None if sheet.is_crowded(shown.table) else level
    span, converged = age_span(own, ages), shown.converged
    cells = [_cells(each.edges, None if ages is None else span) for each in own]
    fitted, bins = fitted_rates(shown, cells, level, method), joined_points(shown, own, observed and binned)
    seen = [np.empty(0)] * len(shown)
    for ax, rows, _ in sheet.open(shown.table, shown.keys, shown.ordered()):
        for row in rows:
            edges, style = cells[row], sheet.style(row)
            if not converged[row] and style.get("label"):
                style["label"] += " (not converged)"
            if observed and not shown.is_new:
                seen[row], style = _points(ax, own[row], span, style, bins[row]), canvas.unmarked(style)
            finite = np.isfinite(edges[1:])
            canvas.line(ax, middles(edges)[finite], fitted[row].part(finite), style)
            if not finite[-1]:  # the mean over all later ages does not lie on the curve
                canvas.line(ax, closed(edges)[-2:], fitted[row].part([-1, -1]), style | {"label": None})
        # A fitted rate can fall towards zero without end, and would squeeze the data into a corner.
        points = np.concatenate([seen[row] for row in rows])
        floor = points[points > 0].min(initial=np.inf) / 1e3
        values = [np.maximum(fitted[row].value, floor if np.isfinite(floor) else 0) for row in rows]
        canvas.frame(ax, [points, *values], [limit for row in rows for limit in fitted[row][1:]], log=True)
    words = shown.with_unit("Mean hazard in the interval" if is_binomial(shown) else "Death rate", "rate")
    notes = [*shown.notes(selected), *shown.band_notes(level, method), *_zero_notes(seen)]
    notes += ["ages with few deaths joined"] * any(bins)
    return sheet.finish(shown.fit.law.title, notes, shown.age_label, words)


def _without_artefacts(share: Estimates) -> Estimates:
    """The delta method's band of a share that is all but 0 or 1 can leap across the whole range, and tells nothing."""
    wild = share.upper - share.lower > np.maximum(100 * np.minimum(share.value, 1 - share.value), 0.02)
    return Estimates(share.value, *(np.where(wild, np.nan, limit) for limit in share[1:]))


def components(
    selected: Selection,
    sheet: Sheet,
    *,
    shares: bool = False,
    ages: Any = None,
    level: float | None = 0.95,
    method: str | None = None,
    observed: bool = True,
) -> Any:
    """The terms of a sum or groups of a mixture, for one population in each panel: their hazards, or their shares."""
    law, shown = selected.fit.law, selected.in_panels(sheet.groups(selected.table), 1)
    names, own = component_names(law), schedules(shown)
    span = age_span(own, ages)
    x, quantity = age_grid(*span), "component_share" if shares else "component_hazard"
    parts = [shown.estimates(quantity, x, level, method, component=i + 1) for i in range(len(names))]
    limits = sum(np.isfinite(part.upper).sum() for part in parts)
    parts = [_without_artefacts(part) if shares and shown.bootstrap is None else part for part in parts]
    gaps = ["none where a share is all but 0 or 1"] * bool(
        limits > sum(np.isfinite(part.upper).sum() for part in parts)
    )
    totals, bins = shown.estimates("hazard", x, None, None), joined_points(shown, own, None)
    if selected.fit.solved.problem.options.rate == "start":  # the fit takes a rate for the hazard at its first age
        bins = [joined or (each.edges[:-1], each.rates) for joined, each in zip(bins, own)]
    table = shown.table.merge(pd.DataFrame({"component": names}), how="cross", suffixes=("_key", ""))
    seen = []
    for ax, rows, _ in sheet.open(table, [*shown.keys, "component"]):
        for row in rows:
            canvas.line(ax, x, parts[row % len(names)].part(row // len(names)), sheet.style(row))
        if shares:
            ax.set_ylim(-0.02, 1.02)
            continue
        position = rows[0] // len(names)
        total, label = totals.part(position), sheet.look.word("total", "Total")
        canvas.line(ax, x, total, {"color": canvas.ink(), "label": label, "linewidth": 1, "zorder": 3})
        if observed:
            seen.append(_points(ax, own[position], span, {"color": canvas.GREY}, bins[position]))
        # A group that dies young can have a hazard above all that was observed, and must still come into view.
        lowest = np.array([np.fmin.reduce(part.value[position]) for part in parts])
        above = lowest[lowest > np.fmax.reduce(total.value)]
        canvas.frame(ax, [*seen[-1:], total.value, total.value / 10, 2 * above], log=True)
    notes = [*shown.notes(selected), *shown.band_notes(level, method), *gaps, *_zero_notes(seen)]
    words = f"Share of the {whose_shares(law)}" if shares else shown.with_unit("Hazard", "rate")
    return sheet.finish(law.title, notes, shown.age_label, words)
