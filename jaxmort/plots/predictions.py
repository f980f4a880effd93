"""Any quantity of `predict`: by age, along a key such as the year, or as dots by population."""

from dataclasses import dataclass, replace
from inspect import Parameter, signature
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import number, one_of
from jaxmort.data.keys import as_list
from jaxmort.errors import InputError
from jaxmort.inference.quantities import KINDS, Kind
from jaxmort.laws.anatomy import component_names, has_standard
from jaxmort.plots import against_standards, canvas, charts, trends
from jaxmort.plots.counterparts import Points, observed_points
from jaxmort.plots.observed import age_grid, age_span, age_steps, schedules
from jaxmort.plots.selection import Estimates, Selection
from jaxmort.plots.sheet import Sheet
from jaxmort.plots.wording import quantity_label

_FEW = 6  # ages that are drawn as a line each, and populations that are drawn as a curve each
_LOGGED = "hazard", "mx", "qx", "cumulative_hazard", "baseline_hazard", "component_hazard", "hazard_ratio"
_STEEPEST_FALL = -0.1  # the fall of infant mortality would leave no room for the rest of life
_FRAILTIES = np.linspace(0, 3, 121)[1:]  # times the mean


def is_range(ages: Any) -> bool:
    """A pair in round brackets is a first and a last age. A list holds particular ages."""
    return (isinstance(ages, tuple) and len(ages) == 2) or (isinstance(ages, range) and ages.step == 1)


@dataclass(frozen=True)
class _Request:
    """A quantity with its `options` for `predict`, and the user's other wishes.

    Attributes:
        standard: What a ratio refers to: the fitted relational law, or else the user's standard.
        is_foreign: Whether that standard is not the fitted law's own.
    """

    quantity: Any
    options: dict[str, Any]
    level: float | None
    method: str | None
    observed: bool
    binned: bool | None
    standard: Any
    is_foreign: bool

    @property
    def kind(self) -> Kind | None:
        return None if callable(self.quantity) else KINDS[self.quantity]

    def takes(self, option: str) -> bool:
        return self.kind is not None and option in self.kind.options

    @property
    def is_by_age(self) -> bool:
        if self.kind is not None:
            return True
        arguments = signature(self.quantity).parameters.values()
        places = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
        return sum(each.default is each.empty and each.kind in places for each in arguments) > 1

    def estimates(self, shown: Selection, ages: Any) -> tuple[Estimates, pd.DataFrame]:
        """Populations by entries, and each entry's keys: its age, and its component if all are drawn."""
        quantity, variants, fit = "hazard" if self.is_foreign else self.quantity, [self.options], shown.own_fit()
        if self.takes("component") and "component" not in self.options:
            variants = [self.options | {"component": i + 1} for i in range(len(component_names(fit.law)))]
        entries = fit.solved.query(quantity, ages, **variants[0]).labels.to_frame(index=False)  # with its warnings

        def values(some: Selection, at: Any) -> Estimates:
            parts = [some.estimates(quantity, at, self.level, self.method, **options) for options in variants]
            return Estimates(*map(np.hstack, zip(*parts)))

        if self.is_foreign:
            found = against_standards.ratios(shown, self.standard, entries["age"].to_numpy(float), values)
        else:
            found = values(shown, ages)
        if not np.isfinite(found.value).any():
            fit.predict(quantity, ages, **variants[0])  # to say why
        if self.takes("component"):
            names = [component_names(fit.law)[options["component"] - 1] for options in variants]
            entries = pd.DataFrame({"component": names}).merge(entries, how="cross")
        return found, entries

    def points(self, shown: Selection) -> tuple[list[Points], list[str]]:
        if not self.observed:
            return [], []
        own = against_standards.standards_of(shown, self.standard) if self.is_foreign else [self.standard] * len(shown)
        return observed_points(shown, self.quantity, self.options, self.binned, own)

    def counted_from(self, shown: Selection, first: float | None) -> "_Request":
        """Survivors and deaths count from the figure's first age, as those that were observed must."""
        if not self.takes("since") or "since" in self.options:
            return self
        if first is None:
            known = (each.edges[:-1][~np.isnan(each.rates)] for each in schedules(shown))
            first = max((ages[0] for ages in known if len(ages)), default=age_span(schedules(shown), None)[0])
        return replace(self, options=self.options | {"since": max(first, shown.fit.solved.problem.options.origin)})

    def notes(self, shown: Selection, selected: Selection) -> list[str]:
        bands = shown.band_notes(self.level, self.method)
        return [*shown.notes(selected), *bands, *["the standard taken as exact"] * bool(self.is_foreign and bands)]


def _crossed(shown: Selection, entries: pd.DataFrame) -> pd.DataFrame:
    """A row for each population and entry."""
    for name in set(entries) & set(shown.table):
        raise InputError(f"this figure has a key {name!r} of its own; give that column of the data another name")
    rows = shown.table.iloc[np.repeat(np.arange(len(shown)), len(entries))].reset_index(drop=True)
    return rows.assign(**{name: np.tile(entries[name].to_numpy(), len(shown)) for name in entries})


def _curve_ages(request: _Request, first: float, end: float) -> np.ndarray:
    if request.kind is not None and request.kind.lifetime:
        last = min(end - 1, np.min(request.options.get("until", np.inf)))
        return age_steps(first, last) if last - first >= 15 else np.linspace(first, max(last, first), 30)
    first = max(first, number("since", request.options.get("since", first)))
    if first >= end:
        raise InputError(f"since must lie below the last age of the figure, {end - 1:g}")
    return age_steps(first, end)[:-1] if request.takes("width") else age_grid(first, end)


def _by_age(request: _Request, selected: Selection, sheet: Sheet, ages: Any, limit: int | None) -> Any:
    sound = selected.sound()
    shown = sound.in_panels(sheet.groups(sound.table), _FEW if limit is None else limit)
    request = replace(request, level=None, observed=False) if sheet.is_crowded(shown.table) else request
    listed = None if ages is None or is_range(ages) else np.sort(np.asarray(as_list(ages)))
    first, end = age_span(schedules(shown), ages if listed is None else (listed[0], listed[-1]))
    request = request.counted_from(shown, first if is_range(ages) and np.isfinite(ages[0]) else None)
    x = _curve_ages(request, first, end) if listed is None else listed
    estimates, entries = request.estimates(shown, x)
    curves = entries.iloc[:: len(x)].drop(columns="age")
    estimates = Estimates(*(part.reshape(-1, len(x)) for part in estimates))
    (points, notes), zeros = request.points(shown), 0
    logged = request.quantity in _LOGGED if sheet.look.yscale is None else sheet.look.yscale == "log"
    for ax, rows, _ in sheet.open(_crossed(shown, curves), [*shown.keys, *curves], shown.ordered()):
        seen: list[np.ndarray] = []
        for row in rows:
            style = sheet.style(row)
            if points:
                at, values = points[row]
                inside = (at >= first) & (at <= end) & np.isfinite(values)
                drawn, zeros = inside & ((values > 0) | (not logged)), zeros + logged * int(np.sum(values[inside] == 0))
                canvas.dots(ax, at[drawn], values[drawn], style)
                seen, style = [*seen, values[drawn]], canvas.unmarked(style)
            canvas.line(ax, x, estimates.part(row), style)
        _frame(ax, request.quantity, estimates.part(rows), np.concatenate([[], *seen]), logged)
    notes = [
        *request.notes(shown, selected),
        *notes,
        *[f"{zeros:,} observed zero{'s' * (zeros > 1)} not drawn"] * (zeros > 0),
    ]
    label = quantity_label(shown, sheet.look, request.quantity, None, request.options)
    return sheet.finish(shown.fit.law.title, notes, sheet.look.word("age", shown.age_label), label)


def _frame(ax: Any, quantity: Any, estimates: Estimates, seen: np.ndarray, logged: bool) -> None:
    values, bands = estimates.value.ravel(), list(estimates[1:])
    if quantity == "hazard_ratio":
        ax.axhline(1, color=canvas.GREY, linewidth=0.8, zorder=1)
        values = np.append(values, 1)
    if quantity == "aging_rate":
        if (np.append(values, seen) < _STEEPEST_FALL).any() and (values > 0).any():
            values, seen, bands = np.maximum(values, _STEEPEST_FALL), seen[seen > _STEEPEST_FALL], []
    elif logged and np.isfinite(values).any():  # a curve that falls towards zero would squeeze the rest into a corner
        values = np.maximum(values, seen.min() / 1e3 if len(seen) else values[np.isfinite(values)].max() / 1e7)
    canvas.frame(ax, [values, seen], bands, log=logged)


def _by_key(request: _Request, selected: Selection, sheet: Sheet, ages: Any, along: Any, limit: int | None) -> Any:
    if along is not None:
        trends.split_if_crowded(selected, sheet, along)
    chosen = trends.Chosen.of(selected, sheet, along, limit, canvas.NAMED)
    shown = chosen.shown
    request = (request if chosen.has_room else replace(request, level=None)).counted_from(shown, None)
    estimates, entries = request.estimates(shown, ages)
    at = entries["age"].to_numpy(float) if "age" in entries else np.empty(0)
    seen = None
    if along is not None and (points := replace(request, binned=False).points(shown)[0]):
        seen = np.array([pd.Series(values, own).reindex(at) for own, values in points]).ravel()
    age = at[0] if len(set(at)) == 1 else None
    if ages is None and request.kind is not None and request.kind.unit == "age":
        age = None
    entries = entries[[name for name in entries if entries[name].nunique() > 1 or name == "component"]]
    measure = charts.Measure(
        quantity_label(shown, sheet.look, request.quantity, age, request.options),
        Estimates(*(part.ravel() for part in estimates)),
        seen if seen is not None and np.isfinite(seen).any() else None,
        request.quantity in _LOGGED,
        1 if request.quantity == "hazard_ratio" else None,
    )
    lacking = int(np.sum(~np.isfinite(estimates.value[shown.converged])))
    notes = request.notes(shown, selected) + [f"{lacking:,} undefined or infinite"] * (lacking > 0)
    return chosen.draw(sheet, _crossed(shown, entries), [measure], notes)


def _by_frailty(request: _Request, selected: Selection, sheet: Sheet, ages: Any, limit: int | None) -> Any:
    """The distribution of the survivors' frailty at a few ages."""
    sound = selected.sound()
    shown = sound.in_panels(sheet.groups(sound.table), 2 if limit is None else limit)
    if ages is None or is_range(ages):
        first, end = age_span(schedules(shown), ages)
        ages = np.unique([first, np.floor((first + 2 * end) / 3), max(end - 1, first)])
    ages, values = as_list(ages), request.options.get("frailty")
    if values is None:
        means = shown.estimates("mean_frailty", ages, None, None).value
        values = _FRAILTIES * (means[np.isfinite(means)].max(initial=0) or 1)
    values = np.asarray(as_list(values))
    request = replace(request, options={"frailty": np.tile(values, len(ages))})
    estimates, entries = request.estimates(shown, np.repeat(ages, len(values)))
    table = _crossed(shown, entries.assign(frailty=request.options["frailty"]))
    label = quantity_label(shown, sheet.look, request.quantity, None, {})
    measure = charts.Measure(label, Estimates(*(part.ravel() for part in estimates)))
    labels = charts.lines(sheet, table, [*shown.keys, "age"], "frailty", [measure], [*shown.ordered(), "age"])
    return sheet.finish(shown.fit.law.title, request.notes(shown, selected), *labels)


def _axis(request: _Request, selected: Selection, sheet: Sheet, ages: Any, along: str | None) -> str | None:
    """`age`, `frailty`, a key, or None for dots."""
    own = ["age"] * request.is_by_age + ["frailty"] * request.takes("frailty")
    if along is not None:
        return one_of("key in along=", along, [*own, *map(str, selected.table)])
    if request.takes("frailty") and np.size(request.options.get("frailty", ())) != 1:
        return "frailty"
    key = trends.axis_of(selected, sheet, None)
    if not request.is_by_age:
        return key
    if ages is not None:
        count = len(as_list(ages))
        return "age" if is_range(ages) or count > _FEW or (count > 1 and len(selected) == 1) else key
    if request.kind is None or not request.kind.lifetime:
        return "age"
    few = max(map(len, sheet.groups(selected.table))) <= _FEW
    return "age" if key is None and few and request.kind.unit != "age" else key


def predicted(
    quantity: Any,
    selected: Selection,
    sheet: Sheet,
    *,
    ages: Any = None,
    along: str | None = None,
    limit: int | None = None,
    level: float | None = 0.95,
    method: str | None = None,
    observed: bool = True,
    binned: bool | None = None,
    standard: Any = None,
    **options: Any,
) -> Any:
    """A quantity by name or as a function. `options` are those of `predict`."""
    law, is_foreign = selected.fit.solved.problem.law, standard is not None
    if is_foreign and quantity != "hazard_ratio":
        raise InputError("standard= belongs to the plot of 'hazard_ratio'")
    if quantity == "hazard_ratio":
        if not is_foreign and not has_standard(law):
            raise InputError(
                f"{law.name} has no standard of its own; give standard=, a table or a fit of one population"
            )
        standard = standard if is_foreign else law
    if ages is not None and not is_range(ages):
        try:
            np.asarray(as_list(ages), float).max()
        except (TypeError, ValueError):
            raise InputError(f"ages must be a list such as [65, 80], or a range (first, last), not {ages!r}") from None
        ages = as_list(ages)
    options = {name: value for name, value in options.items() if value is not None}
    request = _Request(quantity, options, level, method, observed, binned, standard, is_foreign)
    axis = _axis(request, selected, sheet, ages, along)
    if axis == "age" and request.is_by_age:
        return _by_age(request, selected, sheet, ages, limit)
    if axis == "frailty" and request.takes("frailty"):
        return _by_frailty(request, selected, sheet, ages, limit)
    if is_range(ages) and not isinstance(ages, range):
        raise InputError(f"along={axis!r} needs particular ages, as in ages={list(ages)}; a pair in ( ) is a range")
    if ages is None and request.is_by_age and not (request.kind and request.kind.lifetime):
        raise InputError(f"along={axis!r} needs the ages at which to draw, such as ages=[65]")
    return _by_key(request, selected, sheet, ages, axis, limit)
