"""What pooling does to each population's estimate."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmort.data.container import Data
from jaxmort.errors import InputError, quietly
from jaxmort.inference.pooled import Pooled
from jaxmort.inference.queries import fitted_cells
from jaxmort.laws.forms import Topals
from jaxmort.laws.topals import KNOTS_ALONE, default_knots, topals
from jaxmort.models.law_fitting import fit as fit_law
from jaxmort.plots import canvas
from jaxmort.plots.observed import record_populations
from jaxmort.plots.palette import hues
from jaxmort.plots.selection import Estimates, Selection
from jaxmort.plots.sheet import Sheet
from jaxmort.plots.wording import parameter_label, quantity_label
from jaxmort.remedies import option
from jaxmort.results.fit_result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 150
_SHARED_OPTIONS = "origin", "rate", "fixed", "free", "bounds", "start", "loss"


def _alone(shown: Selection) -> tuple[Fit, np.ndarray]:
    """A fit of each population to its own data, and its deaths."""
    problem, law = shown.fit.solved.problem, shown.fit.solved.problem.law
    options = {name: value for name, value in asdict(problem.options).items() if name in _SHARED_OPTIONS}
    if isinstance(form := law.form, Topals) and isinstance(problem.data, Data):
        knots = form.knots if form.chosen else default_knots(KNOTS_ALONE, form.knots[0], form.knots[-1])
        law = topals(form.edges, form.rates, knots)
    if isinstance(problem.data, Data):
        deaths, data = problem.cells.observed[shown.rows].sum(axis=1), problem.data.take(shown.rows)
        return fit_law(law, data, **options), deaths
    population_of, spells = record_populations(shown), problem.spells
    deaths = np.bincount(population_of + 1, spells.died * spells.weight, len(shown) + 1)[1:]
    return fit_law(law, problem.data, ages=problem.options.ages, by=shown.keys, **options), deaths


def funnel(
    selected: Selection,
    sheet: Sheet,
    *,
    quantity: str = "life_expectancy",
    age: float | None = None,
    level: float | None = 0.95,
    method: str | None = None,
) -> Any:
    """Each population's own estimate of a parameter, or of a quantity at an age, beside its pooled one."""
    if not isinstance(selected.fit.solved, Pooled):
        raise InputError("this plot shows what random effects do, so it needs a fit with " + option("random"))
    shown, problem = selected.sound(), selected.fit.solved.problem
    (starts, widths), level = fitted_cells(problem), level if len(shown) <= _MOST_BARS else None
    with quietly():
        alone, deaths = _alone(shown)
        if quantity in problem.law.parameters:
            if list(alone.law.parameters) != list(problem.law.parameters):
                raise InputError("TOPALS has other knots alone than pooled; draw a quantity, such as 'mx' at an age")
            column = list(problem.law.parameters).index(quantity)
            pooled, own, words = (
                shown.estimates("params", None, level, method),
                alone.params,
                parameter_label(shown, sheet.look, quantity),
            )
        else:
            age, end = starts[0] if age is None else age, starts[-1] + widths[-1]
            until = {"until": end} if quantity == "life_expectancy" and np.isfinite(end) else {}
            pooled, own = (
                shown.estimates(quantity, [age], level, method, **until),
                alone.predict(quantity, [age], **until),
            )
            column, words = 0, quantity_label(shown, sheet.look, quantity, age, until)
    rows = slice(None) if isinstance(problem.data, Data) else shown.rows
    own = np.where(alone.stats["converged"], own.iloc[:, column], np.nan)[rows]
    for ax, which, _ in sheet.open(shown.table, shown.keys, lines=[]):
        _draw(ax, deaths[which], own[which], pooled.part((which, column)), sheet)
    notes = [*shown.notes(selected), *shown.band_notes(level, method)]
    notes += [f"{np.isnan(own).sum():,} with no estimate of their own"] * bool(np.isnan(own).any())
    return sheet.finish(shown.fit.law.title, notes, "Deaths in the population", words)


def _draw(ax: "Axes", deaths: np.ndarray, own: np.ndarray, pooled: Estimates, sheet: Sheet) -> None:
    few, colors = len(deaths) <= _MOST_BARS, sheet.look.colors
    first, second = hues(colors, 2)
    if isinstance(colors, Mapping):
        first, second = colors.get("pooled", first), colors.get("alone", second)
    marks: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 4 if few else 2}
    of_pooled: dict[str, Any] = marks | {"color": first, "markeredgewidth": 0} | dict(sheet.look.line)
    ax.vlines(deaths, *canvas.limits(pooled), color=of_pooled["color"], alpha=0.25, linewidth=2.5)
    ax.vlines(deaths, own, pooled.value, color="0.6", linewidth=0.5 if few else 0.1)
    ring: dict[str, Any] = {"markerfacecolor": "none", "markeredgewidth": 0.8, "color": second}
    ax.plot(deaths, own, label=sheet.look.word("alone", "alone"), **marks | ring)
    of_pooled["label"] = sheet.look.word("pooled", "pooled")
    ax.plot(deaths, pooled.value, **of_pooled)
    if deaths.max() > 10 * max(deaths.min(), 1):
        ax.set_xscale("log" if deaths.min() > 0 else "symlog")
        ax.xaxis.set_major_formatter("{x:,.0f}")
    canvas.frame(ax, [pooled.value, own], pooled[1:])
