"""Residuals by age, and by age and time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmort.checks import one_of, whole
from jaxmort.data.container import Data
from jaxmort.errors import InputError
from jaxmort.plots import canvas
from jaxmort.plots.observed import closed, middles, record_populations, record_rates, tabulated
from jaxmort.plots.palette import colour_map
from jaxmort.plots.selection import Selection
from jaxmort.plots.sheet import Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLOCK = 50_000  # populations of records that are tabulated at once


def _of_records(shown: Selection, kind: str, pooled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Residuals of the deaths in cells of age. A single record's own residual tells little but its age."""
    one_of("kind of residual", kind, ["deviance", "pearson"])
    population_of, blocks = record_populations(shown), []
    for first in range(0, len(shown), _BLOCK):
        block = shown.take(slice(first, first + _BLOCK))
        edges, deaths, exposure = tabulated(block, population_of - first)
        rates = record_rates(block, edges)
        counts = np.stack([deaths, np.where(exposure > 0, exposure * rates, 0)])
        blocks.append(counts.sum(axis=1, keepdims=True) if pooled else counts)
    deaths, expected = np.sum(blocks, axis=0) if pooled else np.concatenate(blocks, axis=1)
    with np.errstate(all="ignore"):
        gap = np.where(expected > 0, deaths - expected, np.nan)
        unit = np.where(deaths > 0, deaths * np.log(deaths / expected), 0) - gap
        return edges, gap / np.sqrt(expected) if kind == "pearson" else np.sign(gap) * np.sqrt(2 * unit.clip(0))


def _by_cell(shown: Selection, kind: str, pooled: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the cells, and the residuals by population and cell; NaN where a fit failed."""
    data = shown.fit.data
    if not isinstance(data, Data):
        return _of_records(shown, kind, pooled)
    table = shown.fit.residuals(kind)
    edges, values = np.append(table.columns.to_numpy(float), np.nanmax(data.edges)), table.to_numpy()[shown.rows]
    return closed(edges), np.where(shown.converged[:, None], values, np.nan)


def _spread(ax: "Axes", x: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> None:
    lowest, low, median, high, highest = np.nanquantile(values, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    style["label"] = "median"
    ax.plot(x, median, **style)
    ax.fill_between(x, low, high, color=style["color"], alpha=0.35, linewidth=0, label="middle 50%")
    ax.fill_between(x, lowest, highest, color=style["color"], alpha=0.15, linewidth=0, label="middle 95%")


def by_age(selected: Selection, sheet: Sheet, *, limit: int = 6, residuals: str = "deviance") -> Any:
    """Each population's residuals or, for more than `limit`, their spread at each age. Records are then pooled."""
    shown = selected.sound()
    many = max(map(len, sheet.groups(shown.table))) > whole("limit", limit)
    pooled = many and not isinstance(shown.fit.data, Data)
    together = None if pooled else _by_cell(shown, residuals)
    marks: dict[str, Any] = {"marker": "o", "markersize": 3.5, "markeredgewidth": 0, "linewidth": 0.5}
    for ax, rows, _ in sheet.open(shown.table, shown.keys, shown.ordered(), lines=[] if many else None):
        edges, values = (together[0], together[1][rows]) if together else _by_cell(shown.take(rows), residuals, True)
        x, known = middles(edges), np.isfinite(values)
        if pooled or not many:
            for row, own, where in zip(rows, values, known):
                ax.plot(x[where], own[where], **marks | sheet.style(row))
        elif known.any():
            _spread(ax, x[known.any(axis=0)], values[:, known.any(axis=0)], sheet.style(rows[0]))
        ax.axhline(0, color=canvas.GREY, linewidth=0.8, zorder=1)
    notes = [f"{'pooled' if pooled else 'spread'} over {len(shown):,} populations"] * many + selected.notes(selected)
    return sheet.finish(shown.fit.law.title, notes, shown.age_label, f"{residuals.capitalize()} residual")


def _columns(x: np.ndarray) -> np.ndarray:
    """The left and the right edge for each of some rising positions, so that a missing year stays a gap."""
    gaps = np.diff(x) if len(x) > 1 else np.ones(1)
    halves = np.minimum(np.concatenate([[np.inf], np.diff(x), [np.inf]]), np.median(gaps)) / 2
    return np.column_stack([x - halves[:-1], x + halves[1:]]).ravel()


def surface(selected: Selection, sheet: Sheet, *, along: str | None = None, residuals: str = "deviance") -> Any:
    """Residuals by age and time, for one series of populations in each panel."""
    along = selected.axis_key(along)
    if along is None:
        raise InputError("a residual surface needs several years or cohorts; name another key with along=")
    series, sound = selected.series(along), selected.converged
    firsts = [series[rows[sound[rows].argmax()]] for rows in sheet.groups(selected.table)]
    shown = selected.take(np.isin(series, firsts))
    x, names = canvas.positions(shown.table[along])
    if any(len(np.unique(x[rows][~np.isnan(x[rows])])) < len(rows) for rows in sheet.groups(shown.table)):
        raise InputError(f"{along} is missing or repeated among these populations; name another key with along=")
    edges, values = _by_cell(shown, residuals)
    sizes = np.abs(values[np.isfinite(values)])
    reach = (np.quantile(sizes, 0.99) if len(sizes) else 0) or 1  # a few outliers would wash out all the rest
    colours = colour_map(sheet.look.colors, "RdBu_r")
    for ax, rows, _ in sheet.open(shown.table, shown.series_keys(along), lines=[]):
        grid = np.full((len(edges) - 1, 2 * len(rows) - 1), np.nan)
        grid[:, ::2] = values[rows[np.argsort(x[rows])]].T
        ax.grid(False)
        ax.set_facecolor("0.8")
        columns = _columns(np.sort(x[rows]))
        mesh = ax.pcolormesh(columns, edges, grid, cmap=colours, vmin=-reach, vmax=reach, rasterized=True)
        canvas.tick_x(ax, x, names and [sheet.look.name(along, name, bare=True) for name in names])
    if sheet.look.legend is not False:
        ax.figure.colorbar(
            mesh, ax=sheet.axes, label=f"{residuals.capitalize()} residual", extend="both", pad=0.02, aspect=30
        )
    return sheet.finish(shown.fit.law.title, shown.notes(selected), sheet.look.word(along), shown.age_label)
