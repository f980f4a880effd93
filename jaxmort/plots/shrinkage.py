"""What pooling does to each population's estimate."""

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
from jaxmort.plots.selection import Estimates, Selection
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
    *,
    ax: Any = None,
    quantity: str = "life_expectancy",
    age: float | None = None,
    level: float | None = 0.95,
    method: str | None = None,
) -> "Axes":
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
            pooled, own, words = shown.estimates("params", None, level, method), alone.params, quantity
        else:
            age, end = starts[0] if age is None else age, starts[-1] + widths[-1]
            until = {"until": end} if quantity == "life_expectancy" and np.isfinite(end) else {}
            pooled, own = (
                shown.estimates(quantity, [age], level, method, **until),
                alone.predict(quantity, [age], **until),
            )
            column, words = (
                0,
                f"{quantity.replace('_', ' ').capitalize()} at {age:g}" + (f", to {end:g}" if until else ""),
            )
    rows = slice(None) if isinstance(problem.data, Data) else shown.rows
    own = np.where(alone.stats["converged"], own.iloc[:, column], np.nan)[rows]
    ax = _draw(canvas.axes(ax), deaths, own, pooled.part((slice(None), column)))
    ax.set_ylabel(canvas.literal(words))
    lacking = [f"{np.isnan(own).sum():,} with no estimate of their own"] * bool(np.isnan(own).any())
    canvas.caption(ax, shown.title(), [*shown.notes(selected), *shown.band_notes(level, method), *lacking])
    return ax


def _draw(ax: "Axes", deaths: np.ndarray, own: np.ndarray, pooled: Estimates) -> "Axes":
    size = 4 if len(deaths) <= _MOST_BARS else 2
    ax.vlines(deaths, *canvas.limits(pooled), color="C0", alpha=0.25, linewidth=2.5)
    ax.vlines(deaths, own, pooled.value, color="0.6", linewidth=0.5 if len(deaths) <= _MOST_BARS else 0.1)
    ax.plot(deaths, own, "o", markersize=size, markerfacecolor="none", markeredgewidth=0.8, color="C1", label="alone")
    ax.plot(deaths, pooled.value, "o", markersize=size, markeredgewidth=0, color="C0", label="pooled")
    if deaths.max() > 10 * max(deaths.min(), 1):
        ax.set_xscale("log" if deaths.min() > 0 else "symlog")
        ax.xaxis.set_major_formatter("{x:,.0f}")
    canvas.frame(ax, [pooled.value, own], pooled[1:])
    ax.set_xlabel("Deaths in the population")
    canvas.legend(ax)
    return ax
