"""Parameters and coefficients over time, or by population; and which populations such a figure shows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.checks import one_of, whole
from jaxmort.data.keys import as_list, key_names
from jaxmort.errors import InputError
from jaxmort.plots import canvas, charts
from jaxmort.plots.palette import codes
from jaxmort.plots.selection import Estimates, Selection, evenly
from jaxmort.plots.sheet import Panels, Sheet
from jaxmort.plots.wording import parameter_label
from jaxmort.problems.constraints import declared

_USUAL_SERIES = 6
_MOST_TIMES = 1000
_MOST_DOTS = 5000
_MOST_BARS = 2000
_MOST_AUTOMATIC_PANELS = 48


def axis_of(selected: Selection, sheet: Sheet, along: str | None) -> str | None:
    """The key that was asked for, or else the first ordered one along which the populations form series."""
    if along is not None:
        return selected.axis_key(along)
    ordered = [key for key in selected.ordered() if key not in sheet.panel_keys]
    return next((key for key in ordered if selected.series(key).max() + 1 <= len(selected) / 2), None)


def split_if_crowded(selected: Selection, sheet: Sheet, along: str) -> None:
    """Give a panel to each value of the widest key, if the series are too many for one and the user has no wish."""
    if sheet.look.panels is None and sheet.given is None and selected.series(along).max() >= canvas.NAMED:
        sizes = {key: selected.table[key].nunique() for key in selected.series_keys(along)}
        fitting = [key for key, size in sizes.items() if 1 < size <= _MOST_AUTOMATIC_PANELS]
        sheet.panel_keys = sorted(fitting, key=sizes.__getitem__)[-1:]


class Chosen(NamedTuple):
    """The populations to draw along a key, or as dots if that is None, and whether there is room for intervals."""

    shown: Selection
    along: str | None
    has_room: bool

    @classmethod
    def of(cls, selected: Selection, sheet: Sheet, along: str | None, limit: int | None, usual: int) -> "Chosen":
        """In each panel at most `limit` dots or series, which by default are all dots or the `usual` series."""
        groups = sheet.groups(selected.table)
        if along is None:
            shown = selected.in_panels(groups, _MOST_DOTS if limit is None else limit)
            return cls(shown, None, len(shown) <= _MOST_BARS)
        series, x = selected.series(along), canvas.positions(selected.table[along])[0]
        sound, members, most = selected.converged, [], 0
        for rows in groups:
            numbers = np.unique(series[rows[sound[rows]] if sound[rows].any() else rows])
            numbers = numbers[evenly(len(numbers), whole("limit", usual if limit is None else limit))]
            most = max(most, len(numbers))
            members += [rows[series[rows] == number] for number in numbers]
        members = [each[np.argsort(x[each])][evenly(len(each), _MOST_TIMES)] for each in members]
        return cls(selected.take(np.concatenate(members)), along, most <= canvas.NAMED)

    def draw(self, sheet: Sheet, table: pd.DataFrame, measures: list[charts.Measure], notes: list[str]) -> Any:
        """The figure. The table has the populations' columns, and perhaps further keys such as `age`."""
        shown = self.shown
        extra = [key for key in table if key not in shown.table]
        keys = [*shown.series_keys(self.along), *extra]
        labels: tuple[Any, Any]
        if self.along is None:
            labels = charts.dots(sheet, table, keys, measures)
        else:
            labels = charts.lines(sheet, table, keys, self.along, measures, [*shown.ordered(), "age"])
            if self.along in shown.fit.solved.problem.options.swept:
                labels = parameter_label(shown, sheet.look, self.along), labels[1]
        return sheet.finish(shown.fit.law.title, notes, *labels)


def parameters(
    selected: Selection,
    sheet: Sheet,
    *,
    limit: int | None = None,
    parameters: str | Sequence[str] | None = None,
    along: str | None = None,
    level: float | None = 0.95,
    method: str | None = None,
) -> Any:
    """The axes of one parameter that is named alone, and otherwise an array with those of each."""
    problem = selected.fit.solved.problem
    known = list(declared(problem.law, problem.loss))
    asked = list(problem.space.coordinates.free) or known if parameters is None else as_list(parameters)
    if not (names := [one_of("parameter", name, known) for name in asked]):
        raise InputError(f"parameters must name at least one of {', '.join(known)}")
    chosen = Chosen.of(selected, sheet, axis_of(selected, sheet, along), limit, _USUAL_SERIES)
    shown, level = chosen.shown, level if chosen.has_room else None
    estimates = shown.estimates("params", None, level, method)
    measures = [
        charts.Measure(parameter_label(shown, sheet.look, name), estimates.part((..., known.index(name))), None, True)
        for name in names
    ]
    axes = chosen.draw(sheet, shown.table, measures, [*shown.notes(selected), *shown.band_notes(level, method)])
    return axes if isinstance(parameters, str) or isinstance(axes, Panels) else np.array([axes]).view(Panels)


def one_parameter(
    name: str,
    selected: Selection,
    sheet: Sheet,
    *,
    limit: int | None = None,
    along: str | None = None,
    level: float | None = 0.95,
    method: str | None = None,
) -> Any:
    """`fit.plot("b")`."""
    if along := axis_of(selected, sheet, along):
        split_if_crowded(selected, sheet, along)
        limit = canvas.NAMED if limit is None else limit
    return parameters(selected, sheet, limit=limit, parameters=name, along=along, level=level, method=method)


def coefficients(selected: Selection, sheet: Sheet, *, level: float | None = 0.95, method: str | None = None) -> Any:
    """A joint fit's coefficients, on the scales of their links. Intercepts would dwarf them, and are left out."""
    result = selected.bootstrap or selected.fit
    options: dict[str, Any] = {"level": level or 0.95} | ({"method": method} if method else {})
    found = result.interval("coef", **options)
    table = found.index.to_frame(index=False)[[*key_names(selected.fit.stats.index), "parameter", "term"]]
    fits = np.repeat(np.arange(len(selected.fit)), len(found) // len(selected.fit))
    wanted = np.isin(fits, selected.fit.solved.populations.fit[selected.rows]) & (table["term"] != "Intercept")
    if not wanted.any():
        raise InputError("this fit has no formulas, and so no coefficients but intercepts; plot 'parameters'")
    table, found = table[wanted], found[wanted.to_numpy()]
    estimates = Estimates(*(found[name].to_numpy() for name in ("estimate", "lower", "upper")))
    if level is None:
        estimates = Estimates(estimates.value, *np.full((2, len(found)), np.nan))
    names = [f"{name}: {term}" for name, term in zip(table.pop("parameter"), table["term"])]
    table = table.assign(term=names)
    order = np.argsort(codes(table, ["term"]), kind="stable")
    measure = charts.Measure("Coefficient, on the scale of its link", estimates.part(order), reference=0)
    labels = charts.dots(sheet, table.iloc[order], list(table), [measure], sort=False)
    return sheet.finish(selected.fit.law.title, selected.band_notes(level, method), *labels)
