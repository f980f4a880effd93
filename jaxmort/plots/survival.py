"""Fitted survival over that observed."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.checks import age_range
from jaxmort.data.container import Data
from jaxmort.data.conversions import probabilities
from jaxmort.data.keys import key_frame
from jaxmort.data.survival_curves import Lives, product_limit, rows_by_group, turnbull
from jaxmort.errors import InputError
from jaxmort.inference.expected_deaths import fitted_records
from jaxmort.plots import canvas
from jaxmort.plots.observed import FEWEST_PEOPLE, is_binomial, record_populations
from jaxmort.plots.selection import Estimates, Selection, evenly, in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 120  # on a fitted curve
_MOST_STEPS = 2000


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
        ax.plot(seen.ages, seen.survival, "o", markersize=2.8 if len(seen.ages) > 30 else 4, markeredgewidth=0, **marks)


def survival(
    selected: Selection,
    *,
    ax: Any = None,
    limit: int = 6,
    ages: Any = None,
    level: float | None = 0.95,
    method: str | None = None,
) -> "Axes":
    """The share still alive of those alive at the first age: observed as steps or points, and fitted as lines."""
    shown, problem = selected.spread(limit), selected.fit.solved.problem
    level, (first, last) = (
        level if len(shown) <= canvas.NAMED else None,
        age_range((-np.inf, np.inf) if ages is None else ages),
    )
    observe = _of_table if isinstance(problem.data, Data) else _of_records
    start, end, observed, source = observe(shown, first if np.isfinite(first) else None)
    end = last + 1 if np.isfinite(last) else end
    if not start < end:
        raise InputError(f"there is nothing to draw from age {start:g} to {end:g}; give other ages")
    x = np.linspace(start, end, _POINTS + 1)
    fitted, notes = _fitted(shown, start, x[1:], level, method), [source] * bool(source)
    ax = canvas.axes(ax)
    for position, (seen, style) in enumerate(zip(observed, canvas.styles(shown))):
        curve = Estimates(*(np.append(1, part) for part in fitted.part(position)))
        if np.isfinite(seen.limit):  # a register tells nothing of those who outlived it
            unseen = _fitted(shown.take([position]), start, np.array([seen.limit]), None, None).value.item()
            curve = Estimates(*(np.maximum(part - unseen, 0) / (1 - unseen) for part in curve))
            notes += ["among those who died by the last truncation"] * (unseen > 1e-3 and len(notes) < 2)
        if not shown.converged[position] and style.get("label"):
            style["label"] += " (not converged)"
        inside = seen.ages <= end
        _steps(ax, start, seen._replace(ages=seen.ages[inside], survival=seen.survival[inside]), style)
        canvas.line(ax, x, curve, style)
    words = "Share alive" + (f", of those alive at {start:.4g}" if start else "")
    ax.set(xlabel=shown.age_label, ylabel=words, ylim=(-0.02, 1.02))
    canvas.legend(ax)
    canvas.caption(ax, shown.title(), [*notes, *shown.notes(selected), *shown.band_notes(level, method)])
    return ax


def kaplan_meier(table: pd.DataFrame, start: float, unit: str | None, level: float) -> "Axes":
    """The curves of `jm.kaplan_meier` alone."""
    ax, groups = canvas.axes(None), table.index.droplevel("age").unique()
    drawn, keys = evenly(len(groups), canvas.NAMED), key_frame(groups)
    for number, position in enumerate(drawn):
        own = table.xs(groups[position], level=None if groups.nlevels > 1 else 0)
        x, (value, lower, upper) = np.append(start, own.index), (np.append(1, own[name]) for name in own.columns[:3])
        label = canvas.literal(", ".join(in_words(key, keys[key].iloc[position]) for key in keys))
        ax.step(x, value, where="post", color=f"C{number}", label=label or None)
        ax.fill_between(x, lower, upper, step="post", color=f"C{number}", alpha=0.18, linewidth=0)
    ax.set(xlabel=f"Age ({unit})" if unit else "Age", ylabel="Share alive", ylim=(-0.02, 1.02))
    canvas.legend(ax)
    notes = [f"{len(drawn)} of {len(groups):,} populations drawn"] * (len(drawn) < len(groups))
    has_bands = table["se"].notna().any()
    canvas.caption(ax, "Observed survival", notes + [f"{100 * level:g}% Greenwood intervals"] * int(has_bands))
    return ax
