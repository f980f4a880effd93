"""Residuals by age, and by age and time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmort.checks import one_of, whole
from jaxmort.data.container import Data
from jaxmort.errors import InputError
from jaxmort.plots import canvas
from jaxmort.plots.observed import closed, middles, record_populations, tabulated
from jaxmort.plots.selection import Selection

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
        rates = block.estimates("mx", edges[:-1], None, None, width=np.diff(edges)).value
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


def _spread(ax: "Axes", x: np.ndarray, values: np.ndarray) -> None:
    lowest, low, median, high, highest = np.nanquantile(values, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    ax.plot(x, median, color="C0", label="median")
    ax.fill_between(x, low, high, color="C0", alpha=0.35, linewidth=0, label="middle 50%")
    ax.fill_between(x, lowest, highest, color="C0", alpha=0.15, linewidth=0, label="middle 95%")


def by_age(selected: Selection, *, ax: Any = None, limit: int = 6, residuals: str = "deviance") -> "Axes":
    """Each population's residuals or, for more than `limit`, their spread at each age. Records are then pooled."""
    shown = selected.sound()
    many = len(shown) > whole("limit", limit)
    pooled = many and not isinstance(shown.fit.data, Data)
    edges, values = _by_cell(shown, residuals, pooled)
    ax, x, known = canvas.axes(ax), middles(edges), np.isfinite(values)
    if pooled or not many:
        for row, own, style in zip(values, known, [{"color": "C0"}] if pooled else canvas.styles(shown)):
            ax.plot(x[own], row[own], "o-", **{"markersize": 3.5, "markeredgewidth": 0, "linewidth": 0.5} | style)
    elif known.any():
        _spread(ax, x[known.any(axis=0)], values[:, known.any(axis=0)])
    ax.axhline(0, color=canvas.GREY, linewidth=0.8, zorder=1)
    ax.set(xlabel=shown.age_label, ylabel=f"{residuals.capitalize()} residual")
    canvas.legend(ax)
    notes = [f"{'pooled' if pooled else 'spread'} over {len(shown):,} populations"] * many
    canvas.caption(ax, shown.title(), [*notes, *selected.notes(selected)])
    return ax


def _columns(x: np.ndarray) -> np.ndarray:
    """The left and the right edge for each of some rising positions, so that a missing year stays a gap."""
    gaps = np.diff(x) if len(x) > 1 else np.ones(1)
    halves = np.minimum(np.concatenate([[np.inf], np.diff(x), [np.inf]]), np.median(gaps)) / 2
    return np.column_stack([x - halves[:-1], x + halves[1:]]).ravel()


def surface(selected: Selection, *, ax: Any = None, along: str | None = None, residuals: str = "deviance") -> "Axes":
    """One series of populations' residuals, by age and time."""
    along = selected.axis_key(along)
    if along is None:
        raise InputError("a residual surface needs several years or cohorts; name another key with along=")
    series = selected.series(along)
    shown = selected.take(series == series[selected.converged.argmax()])
    x, names = canvas.positions(shown.table[along])
    if len(np.unique(x[~np.isnan(x)])) < len(x):
        raise InputError(f"{along} is missing or repeated among these populations; name another key with along=")
    edges, values = _by_cell(shown, residuals)
    grid = np.full((len(edges) - 1, 2 * len(x) - 1), np.nan)
    grid[:, ::2] = values[np.argsort(x)].T
    sizes = np.abs(values[np.isfinite(values)])
    reach = (np.quantile(sizes, 0.99) if len(sizes) else 0) or 1  # a few outliers would wash out all the rest
    ax = canvas.axes(ax)
    ax.grid(False)
    ax.set_facecolor("0.8")
    mesh = ax.pcolormesh(_columns(np.sort(x)), edges, grid, cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=f"{residuals.capitalize()} residual", extend="both", pad=0.02)
    canvas.label_x(ax, along, x, names)
    ax.set_ylabel(shown.age_label)
    canvas.caption(ax, shown.title(), shown.notes(selected))
    return ax
