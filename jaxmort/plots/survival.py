"""Fitted survival over that observed."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmort.checks import age_range
from jaxmort.data.container import Data
from jaxmort.data.conversions import probabilities
from jaxmort.data.survival_curves import Lives, product_limit, rows_by_group, turnbull
from jaxmort.errors import InputError
from jaxmort.inference.expected_deaths import fitted_records
from jaxmort.plots import canvas
from jaxmort.plots.observed import FEWEST_PEOPLE, age_span, is_binomial, record_populations, schedules
from jaxmort.plots.selection import Estimates, Selection, evenly
from jaxmort.plots.sheet import Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 120  # on a fitted curve
_MOST_STEPS = 2000
_TRUNCATED = "among those who died by the last truncation"


class _Observed(NamedTuple):
    """Survival from the first age of the figure.

    Attributes:
        stepped: Whether it is known between its ages too, as it is not between censuses.
        limit: The age by which all had to die to be seen, or infinity.
    """

    ages: np.ndarray
    survival: np.ndarray
    stepped: bool = False
    limit: float = np.inf


_NOTHING = _Observed(np.empty(0), np.empty(0))


def _well_observed_from(lives: Lives) -> float:
    """The age by which enough have entered for one death not to move the whole curve."""
    order = np.argsort(lives.entry)
    entered = np.cumsum(lives.people[order])
    return lives.entry[order][np.argmax(entered >= min(2 * FEWEST_PEOPLE, entered[-1] / 2))]


def _of_records(shown: Selection, start: float | None) -> tuple[float, float, list[_Observed], str]:
    records = fitted_records(shown.fit.solved.problem)
    everyone = Lives.of(records)
    groups = [everyone.take(rows) for rows in rows_by_group(record_populations(shown), len(shown))]
    enough = [lives for lives in groups if lives.people.sum() >= FEWEST_PEOPLE]
    if start is None:
        start = max(map(_well_observed_from, enough), default=records.entry.min())
    curves, method = [], "Kaplan-Meier"
    for lives in groups:
        if lives.people.sum() < FEWEST_PEOPLE or not len((lives := lives.since(start)).exit):
            curves.append(_NOTHING)
            continue
        curve, method = (product_limit(lives), method) if lives.is_ordered else (turnbull(lives)[0], "Turnbull")
        some = evenly(len(curve.ages), _MOST_STEPS)
        exact, limit = bool(np.all(lives.last_alive == lives.exit)), lives.right_truncation.max()
        curves.append(_Observed(curve.ages[some], curve.survival[some], exact, limit))
    end = max((each.ages[-1] for each in curves if len(each.ages)), default=records.exit.max())
    return start, end, curves, f"observed: {method}" if enough else ""


def _of_table(shown: Selection, start: float | None) -> tuple[float, float, list[_Observed], str]:
    assert isinstance(shown.fit.data, Data)
    data = shown.fit.data.take(shown.rows)
    edges, q = np.broadcast_to(data.edges, (len(data), data.edges.shape[1])), probabilities(data)
    if is_binomial(shown):
        q = data.values["deaths"] / np.where(data.values["at_risk"] > 0, data.values["at_risk"], np.nan)
    known = np.isfinite(q) & np.isfinite(edges[:, 1:])
    if start is None:
        start = np.nanmax(edges[np.arange(len(q)), known.argmax(axis=1)])
    curves = []
    for own, chances in zip(edges, q):
        cells = (own[:-1] >= start) & np.isfinite(own[1:])
        curves.append(_Observed(own[1:][cells], np.cumprod(1 - chances[cells])) if start in own else _NOTHING)
    return start, edges[np.isfinite(edges)].max(), curves, ""


def _fitted(shown: Selection, start: float, ages: np.ndarray, level: float | None, method: str | None) -> Estimates:
    """Survival from `start` to each of some later ages."""
    dead = shown.estimates("qx", np.full(len(ages), start), level, method, width=ages - start)
    return Estimates(1 - dead.value, 1 - dead.upper, 1 - dead.lower)


def _steps(ax: "Axes", start: float, seen: _Observed, style: dict[str, Any]) -> None:
    marks = {"color": style["color"], "alpha": style.get("alpha", 0.85)}
    if seen.stepped:
        ax.step(np.append(start, seen.ages), np.append(1, seen.survival), where="post", linewidth=0.9, **marks)
    else:
        canvas.dots(ax, seen.ages, seen.survival, style)


def _of_new(shown: Selection, start: float | None) -> tuple[float, float, list[_Observed], str]:
    first, end = age_span(schedules(shown), None)
    return first if start is None else start, end, [_NOTHING] * len(shown), ""


def survival(
    selected: Selection,
    sheet: Sheet,
    *,
    limit: int = 6,
    ages: Any = None,
    level: float | None = 0.95,
    method: str | None = None,
    observed: bool = True,
) -> Any:
    """The share still alive of those alive at the first age: observed as steps or points, and fitted as lines."""
    shown = selected.in_panels(sheet.groups(selected.table), limit)
    level = None if sheet.is_crowded(shown.table) else level
    first, last = age_range((-np.inf, np.inf) if ages is None else ages)
    observe = _of_new if shown.is_new else _of_table if isinstance(shown.fit.data, Data) else _of_records
    start, end, curves, source = observe(shown, first if np.isfinite(first) else None)
    end = last + 1 if np.isfinite(last) else end
    if not start < end:
        raise InputError(f"there is nothing to draw from age {start:g} to {end:g}; give other ages")
    x = np.linspace(start, end, _POINTS + 1)
    fitted, notes = _fitted(shown, start, x[1:], level, method), [source] * bool(source and observed)
    for ax, rows, _ in sheet.open(shown.table, shown.keys, shown.ordered()):
        for row in rows:
            seen, style = curves[row], sheet.style(row)
            curve = Estimates(*(np.append(1, part) for part in fitted.part(row)))
            if np.isfinite(seen.limit):  # a register tells nothing of those who outlived it
                unseen = _fitted(shown.take([row]), start, np.array([seen.limit]), None, None).value.item()
                curve = Estimates(*(np.maximum(part - unseen, 0) / (1 - unseen) for part in curve))
                notes += [_TRUNCATED] * (unseen > 1e-3 and _TRUNCATED not in notes)
            if not shown.converged[row] and style.get("label"):
                style["label"] += " (not converged)"
            if observed and not shown.is_new:
                inside = seen.ages <= end
                _steps(ax, start, seen._replace(ages=seen.ages[inside], survival=seen.survival[inside]), style)
                style = canvas.unmarked(style)
            canvas.line(ax, x, curve, style)
        ax.set_ylim(-0.02, 1.02)
    words = "Share alive" + (f", of those alive at {start:.4g}" if start else "")
    notes += [*shown.notes(selected), *shown.band_notes(level, method)]
    return sheet.finish(shown.fit.law.title, notes, shown.age_label, words)
