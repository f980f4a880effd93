"""The figures of contrasts and decompositions, drawn from their tables alone."""

from collections.abc import Mapping
from dataclasses import replace
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.checks import one_of
from jaxmort.data.difference_table import About
from jaxmort.data.keys import key_frame, matching
from jaxmort.data.time_scale import is_time
from jaxmort.data.vocabulary import spelling_of
from jaxmort.errors import InputError, unknown
from jaxmort.inference.quantities import KINDS
from jaxmort.plots import canvas, charts, look
from jaxmort.plots.against_standards import actual_over_expected
from jaxmort.plots.palette import codes, hues
from jaxmort.plots.selection import Estimates, with_unit
from jaxmort.plots.sheet import Sheet
from jaxmort.plots.wording import age_group_words, parameter_words, quantity_words

_FEW = 6  # ages that are drawn as a line each, and times that get a panel of bars each
_MOST_NAMED_BARS = 24
_NAMED_BAR = 0.9  # inches that a parameter's description needs; a narrower bar has its symbol alone


class _Shown(NamedTuple):
    """The rows to draw, with the levels of their index as `keys`."""

    about: About
    keys: pd.DataFrame
    estimates: Estimates
    sheet: Sheet

    def take(self, rows: np.ndarray) -> "_Shown":
        return self._replace(keys=self.keys.iloc[rows].reset_index(drop=True), estimates=self.estimates.part(rows))

    def count(self, key: str) -> int:
        return self.keys[key].nunique() if key in self.keys else 0

    def others(self, *keys: str | None) -> list[str]:
        return [key for key in self.keys if key not in keys]

    @property
    def times(self) -> list[str]:
        return [key for key in self.keys if is_time(key) and self.count(key) > 1 and key not in self.sheet.panel_keys]

    @property
    def only_age(self) -> float | None:
        """The age of the quantity, if the figure has one."""
        if self.about.shows == "age":
            return self.about.groups[0]
        return float(self.keys["age"].iloc[0]) if self.count("age") == 1 else None

    def quantity(self) -> str:
        about = self.about
        return quantity_words(self.sheet.look, about.quantity, self.only_age, about.options, None)

    def measure(self, words: str) -> str:
        """The label of the axis of values."""
        kind = KINDS.get(self.about.quantity)
        return with_unit(words, kind and kind.unit if self.about.shows != "ratio" else None, self.about.unit)

    def finish(self, subject: str, notes: list[str], xlabel: Any, ylabel: Any) -> Any:
        about, sheet = self.about, self.sheet
        labels = {str(name): words for name, words in sheet.look.labels.items()}
        first, second = (labels.get(side) or canvas.literal(side) for side in about.sides)
        title = f"{subject}, {first} {'relative to' if about.shows == 'ratio' else 'minus'} {second}"
        lacking = int(np.sum(~np.isfinite(self.estimates.value)))
        notes = [*filter(None, [about.law]), *notes, *[f"{lacking:,} undefined or not converged"] * (lacking > 0)]
        xlabel = with_unit(xlabel, "age", about.unit) if xlabel == "Age" else xlabel
        return sheet.finish(title, notes, xlabel, ylabel, title_is_ready=True)

    @property
    def interval_notes(self) -> list[str]:
        value, lower, _ = self.estimates
        bare = int(np.sum(np.isfinite(value) & np.isnan(lower)))
        return [] if np.isnan(lower).all() else [self.about.intervals, *[f"{bare:,} without one"] * (bare > 0)]


def _axis(shown: _Shown, along: str | None) -> str | None:
    """The key that was asked for; or else age if there are many, time, or age if no other key varies."""
    if along is not None:
        return one_of("key in along=", spelling_of(along, shown.keys), shown.others("parameter"))
    alone = all(shown.count(key) == 1 for key in shown.others("age", "parameter"))
    if shown.count("age") > (1 if alone else _FEW):
        return "age"
    return next(iter(shown.times), None)


def _split_if_crowded(shown: _Shown, keys: list[str], most: int) -> None:
    """Give panels to the widest of the keys until `most` of their combinations are left, unless the user has a wish."""
    sheet = shown.sheet
    if sheet.look.panels is not None or sheet.given is not None:
        return
    left = sorted((key for key in keys if shown.count(key) > 1), key=shown.count)
    while left and len(sheet.panel_keys) < 2 and codes(shown.keys, left).max() >= most:
        sheet.panel_keys = [*sheet.panel_keys, left.pop()]


def _lines_or_dots(shown: _Shown, keys: pd.DataFrame, along: str | None, measures: list[charts.Measure]) -> Any:
    series = [key for key in keys if key != along and (key != "age" or shown.only_age is None)]
    if along is None:
        return charts.dots(shown.sheet, keys, series, measures)
    return charts.lines(shown.sheet, keys, series, along, measures, [*filter(is_time, series), "age"])


def _without_crowded_bands(shown: _Shown, along: str | None, *apart: str) -> _Shown:
    series = shown.others(along, *apart, *shown.sheet.panel_keys)
    if along is None or not series or codes(shown.keys, series).max() < canvas.NAMED:
        return shown
    value = shown.estimates.value
    return shown._replace(estimates=Estimates(value, *np.full((2, len(value)), np.nan)))


def _contrast(shown: _Shown, along: str | None) -> Any:
    """Lines with bands or dots with bars, beside the line of no difference. Each parameter has axes of its own."""
    along, is_ratio = _axis(shown, along), shown.about.shows == "ratio"
    if along is not None:
        names = [key for key in shown.others(along, "age", "parameter", "term") if not is_time(key)]
        has_lines = bool(shown.times) if along == "age" else shown.count("age") > 1
        _split_if_crowded(shown, names, 1 if has_lines else _FEW)
    shown = _without_crowded_bands(shown, along, "parameter")
    if "parameter" in shown.keys:
        entry = [key for key in ("parameter", "term") if key in shown.keys]
        subject, keys, measures = "Parameters", None, []
        for (name, *term), rows in shown.keys.groupby(entry, sort=False):
            words = parameter_words(shown.sheet.look, name, shown.about.parameters)
            words += "".join(f": {canvas.literal(each)}" for each in term)
            measures.append(charts.Measure(words, shown.estimates.part(rows.index), None, is_ratio, int(is_ratio)))
            if keys is not None and not keys.equals(rows.drop(columns=entry).reset_index(drop=True)):
                raise InputError("the parameters of this table have different rows; plot one at a time")
            keys = rows.drop(columns=entry).reset_index(drop=True)
        if len(measures) == 1:
            subject, measures = measures[0].label, [measures[0]._replace(label="Ratio" if is_ratio else "Difference")]
    else:
        subject, keys = shown.quantity(), shown.keys
        words = shown.measure("Ratio" if is_ratio else "Difference")
        measures = [charts.Measure(words, shown.estimates, None, is_ratio, int(is_ratio))]
    return shown.finish(subject, shown.interval_notes, *_lines_or_dots(shown, keys, along, measures))


def _part_names(shown: _Shown, part: str) -> dict[Any, str]:
    """By parameter or first age, in their order."""
    if part == "parameter":
        names = shown.keys[part].unique()
        return {name: parameter_words(shown.sheet.look, name, shown.about.parameters) for name in names}
    firsts, present = shown.about.groups, set(shown.keys[part])
    in_whole_years, groups = not any(first % 1 for first in firsts), zip(firsts, [*firsts[1:], np.inf])
    return {first: age_group_words(first, end, in_whole_years) for first, end in groups if first in present}


def _bars(shown: _Shown, part: str) -> Any:
    """A panel for each pair, with a bar and its interval for each part."""
    sheet, names = shown.sheet, _part_names(shown, part)
    keys = shown.others(part, *["age"] * (shown.only_age is not None))
    _split_if_crowded(shown, keys, 1)
    place = pd.Index(list(names)).get_indexer(shown.keys[part])
    steps = np.diff(list(names)) if part == "age" else np.ones(0)
    on_scale = part == "age" and len(names) > _MOST_NAMED_BARS
    x = shown.keys[part].to_numpy(float) if on_scale else place.astype(float)
    width = np.append(steps, steps[-1])[place] if on_scale else np.full(len(x), 0.7)
    x, pair = x + on_scale * width / 2, codes(shown.keys, keys)
    totals = []
    for ax, rows, _ in sheet.open(shown.keys, keys, shown.times):
        numbers = pd.unique(pair[rows])
        for side, number in enumerate(numbers):
            own = rows[pair[rows] == number]
            style, found = sheet.style(own[0]), shown.estimates.part(own)
            at = x[own] + width[own] * ((side + 0.5) / len(numbers) - 0.5)
            half = width[own] / len(numbers) / 2
            edges, heights = np.column_stack([at - half, at + half, at + half]), found.value[:, None] * [1, 1, np.nan]
            look_of_bars = {"color": style["color"], "alpha": style.get("alpha", 0.75), "label": style.get("label")}
            ax.fill_between(edges.ravel(), heights.ravel(), linewidth=0, **look_of_bars)
            ax.vlines(at, *canvas.limits(found), color=canvas.ink(), linewidth=0.5 if on_scale else 1, alpha=0.8)
            totals.append(found.value.sum())
        ax.axhline(0, color=canvas.GREY, linewidth=0.8)
        if not on_scale:
            upright = part == "age" and len(names) * sheet.shape[1] > 12
            texts = [text if "$" in text else fill(text, 14) for text in names.values()]
            if part == "parameter" and ax.bbox.width / ax.figure.dpi < _NAMED_BAR * len(names):
                texts = [parameter_words(sheet.look, name, dict.fromkeys(shown.about.parameters, "")) for name in names]
            ax.set_xticks(range(len(names)), texts, rotation=90 if upright else 0)
            ax.grid(False, axis="x")
        canvas.frame(ax, [shown.estimates.value[rows], np.zeros(1)], shown.estimates.part(rows)[1:])
    notes = [f"these add up to {totals[0]:.3g}"] * (len(totals) == 1 and bool(np.isfinite(totals[0])))
    notes += [f"the last bar is for {list(names.values())[-1]}"] * on_scale
    xlabel = sheet.look.word("age") if part == "age" else ""
    return shown.finish(shown.quantity(), [*shown.interval_notes, *notes], xlabel, shown.measure("Contribution"))


def _stacks(shown: _Shown, along: str) -> Any:
    """Over time, the parts of the age groups on top of each other, up and down from 0; and their sum as a line."""
    sheet, names = shown.sheet, _part_names(shown, "age")
    keys = shown.others(along, "age")
    _split_if_crowded(shown, keys, 1)
    few = len(names) <= canvas.NAMED
    colours = hues(sheet.look.colors or "viridis", len(names)) if few else []
    x, ticks = canvas.positions(shown.keys[along])
    half = np.diff(np.unique(x)).min(initial=np.inf if shown.count(along) > 1 else 1) / 2
    for ax, rows, _ in sheet.open(shown.keys, [*keys, "age"], ["age"], lines=[] if few else ["age"]):
        if keys and codes(shown.keys.iloc[rows], keys).max():
            raise InputError(f"a stack has room for one pair; select one, or give panels= some of {', '.join(keys)}")
        age = shown.keys["age"].to_numpy()[rows]
        parts = pd.Series(shown.estimates.value[rows], [x[rows], age]).unstack().reindex(columns=list(names))
        at, values = parts.index.to_numpy(), parts.to_numpy()
        up, down = (np.cumsum(np.clip(values, *ends), axis=1) for ends in ((0, None), (None, 0)))
        tops, edges = np.where(values >= 0, up, down), np.column_stack([at - half, at + half, at + half]).ravel()
        for i, (first, name) in enumerate(names.items()):
            colour = colours[i] if few else sheet.style(rows[np.argmax(age == first)])["color"]
            low, high = ((ends[:, None] * [1, 1, np.nan]).ravel() for ends in (tops[:, i] - values[:, i], tops[:, i]))
            ax.fill_between(edges, low, high, color=colour, linewidth=0, label=name if few else None)
        ax.plot(at, values.sum(axis=1), color=canvas.ink(), linewidth=1.2, label=sheet.look.word("total"))
        ax.axhline(0, color=canvas.GREY, linewidth=0.8)
        canvas.tick_x(ax, x, ticks and [sheet.look.name(along, name, bare=True) for name in ticks])
        canvas.frame(ax, [up, down])
    notes = ["by age group" if few else "the line is the total"]
    return shown.finish(shown.quantity(), notes, sheet.look.word(along), shown.measure("Contribution"))


def _parts_along(shown: _Shown, along: str) -> Any:
    """A line with its band for each parameter's part."""
    _split_if_crowded(shown, shown.others(along, "parameter"), 1)
    names, sheet = _part_names(shown, "parameter"), shown.sheet
    sheet.look = replace(sheet.look, labels={**sheet.look.labels, **names})
    shown = _without_crowded_bands(shown, along)
    measure = charts.Measure(shown.measure("Contribution"), shown.estimates, reference=0)
    return shown.finish(shown.quantity(), shown.interval_notes, *_lines_or_dots(shown, shown.keys, along, [measure]))


def _decomposition(shown: _Shown, along: str | None) -> Any:
    part = shown.about.shows
    if along is None:
        along = next((key for key in ["age", *shown.times] if key != part and shown.count(key) > _FEW), part)
    along = one_of("key in along=", spelling_of(along, shown.keys), shown.keys)
    if along == part:
        return _bars(shown, part)
    return _stacks(shown, along) if part == "age" else _parts_along(shown, along)


def draw(
    table: pd.DataFrame,
    about: About,
    *,
    along: str | None = None,
    select: Mapping[str, Any] | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw a table of `contrast` or `decompose`, and return the axes. See `DifferenceTable.plot`."""
    keys = key_frame(table.index)
    wanted = {name: options.pop(name) for name in list(options) if spelling_of(name, keys) in keys}
    for name in options.keys() - set(look.OPTIONS):
        raise unknown("key or option of this plot", name, [*map(str, keys), "along", "select", "ax", *look.OPTIONS])
    sheet = Sheet(look.Look.of(options), ax)
    sheet.panel_keys = [spelling_of(key, keys) for key in sheet.panel_keys]
    estimates = Estimates(*table.reindex(columns=about.columns).to_numpy(float).T)
    shown = _Shown(about, keys, estimates, sheet).take(np.flatnonzero(matching(keys, wanted | dict(select or {}))))
    with sheet.closed_on_error():
        if about.shows == "expected":
            return actual_over_expected(*shown)
        return (_contrast if about.shows in ("difference", "ratio") else _decomposition)(shown, along)
