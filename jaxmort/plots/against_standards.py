"""Mortality against a standard: a fit's ratio to it, and actual over expected deaths by band of age."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.difference_table import About
from jaxmort.laws.anatomy import standard_of
from jaxmort.laws.forms import Table
from jaxmort.laws.law import Law
from jaxmort.models.standards import matched
from jaxmort.plots import charts
from jaxmort.plots.counterparts import standard_hazards
from jaxmort.plots.selection import Estimates, Selection, with_unit
from jaxmort.plots.sheet import Sheet
from jaxmort.plots.wording import age_group_words

_MOST_NAMED_BANDS = 12


def standards_of(shown: Selection, standard: Any) -> list[Law]:
    """The standard of each population, such as the table of its sex."""
    own = {int(row): law for law, belongs in matched(standard, shown.table) for row in np.flatnonzero(belongs)}
    return [own[row] for row in range(len(shown))]


def _compared_at(law: Law, ages: np.ndarray) -> np.ndarray:
    """A table's rate is a mean over its cell, so a fitted hazard meets it at the middle of that cell."""
    if not isinstance(form := standard_of(law)[0].form, Table):
        return ages
    edges = np.array(form.edges)
    middles = np.concatenate([[np.inf], (edges[:-1] + edges[1:]) / 2, [np.inf]])[np.searchsorted(edges, ages, "right")]
    return np.where(np.isfinite(middles), middles, ages)


def ratios(
    shown: Selection, standard: Any, ages: np.ndarray, hazards: Callable[[Selection, np.ndarray], Estimates]
) -> Estimates:
    """Populations by ages: the fitted `hazards` over those of each one's standard."""
    found = np.full((len(Estimates._fields), len(shown), len(ages)), np.nan)
    for law, belongs in matched(standard, shown.table):
        rates = standard_hazards(law, ages)
        found[:, belongs] = np.array(hazards(shown.take(belongs), _compared_at(law, ages)))
        found[:, belongs] /= np.where(rates > 0, rates, np.nan)
    return Estimates(*found)


def actual_over_expected(about: About, keys: pd.DataFrame, estimates: Estimates, sheet: Sheet) -> Any:
    """The table of `fit.expected`: a dot with its interval for each band of age, or a line through many."""
    ends = dict(zip(about.groups, about.groups[1:]))
    series = [key for key in keys if key != "age" and (key != "population" or keys[key].nunique() > 1)]
    order = np.argsort(keys["age"].to_numpy(), kind="stable")
    keys, estimates = keys.iloc[order].reset_index(drop=True), estimates.part(order)
    measures, bands = [charts.Measure("Actual over expected", estimates, reference=1)], keys["age"].nunique()
    if bands <= _MOST_NAMED_BANDS:
        names = {first: age_group_words(first, end, not (first % 1 or end % 1)) for first, end in ends.items()}
        keys = keys.assign(age=[names[first] for first in keys["age"]])
    xlabel: Any
    ylabel: Any
    if bands == 1:
        xlabel, ylabel = charts.dots(sheet, keys, series, measures)
    else:
        xlabel, ylabel = charts.lines(sheet, keys, series, "age", measures)
    xlabel = with_unit(xlabel, "age", about.unit) if xlabel == "Age" else xlabel
    title = f"{about.quantity}, {about.sides[0]} over {about.sides[1]}"
    notes = [f"ages {keys['age'].iloc[0]}"] * (bands == 1) + [about.intervals]
    return sheet.finish(title, notes, xlabel, ylabel, title_is_ready=True)
