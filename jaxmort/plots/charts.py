"""Estimates with intervals by keys: as lines along a key that has an order, or else as sorted dots."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.plots import canvas
from jaxmort.plots.palette import codes
from jaxmort.plots.selection import Estimates
from jaxmort.plots.sheet import Room, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_ROWS = 60
_UNSORTED_ROWS = 4  # so few are read at a glance, and their own order may mean something
_ROW_HEIGHT = 0.19  # inches
_LETTER = 0.07  # inches
_MARKED_POINTS = 20  # a line through fewer shows where they are
_SIDE_BY_SIDE = 3  # values of a key, such as sex, whose dots share a row


class Measure(NamedTuple):
    """One quantity, with a value for each row of a table.

    Attributes:
        label: Ready for matplotlib.
        observed: Points to draw beside the estimates; NaN where there is none.
        may_be_logged: Whether its axis is logarithmic if the values span more than a factor of 10.
        reference: A value to mark with a line, such as 1 for a ratio.
    """

    label: str
    estimates: Estimates
    observed: np.ndarray | None = None
    may_be_logged: bool = False
    reference: float | None = None


def _labels(measures: Sequence[Measure]) -> str | list[str]:
    return measures[0].label if len(measures) == 1 else [measure.label for measure in measures]


def _marks(style: dict[str, Any]) -> dict[str, Any]:
    return {"marker": "o", "markersize": 4} | style | {"linestyle": "none"}


def lines(
    sheet: Sheet,
    table: pd.DataFrame,
    keys: Sequence[str],
    along: str,
    measures: Sequence[Measure],
    ordered: Collection[str] = (),
) -> tuple[str, str | list[str]]:
    """A line along a column of the table for each combination of `keys`. Returns the axes' labels, for `finish`."""
    (x, names), series = canvas.positions(table[along]), codes(table, list(keys))
    for ax, rows, which in sheet.open(table, keys, ordered, measures=len(measures)):
        measure, numbers = measures[which], pd.unique(series[rows])
        for place, number in enumerate(numbers):
            own = rows[series[rows] == number]
            own, style = own[np.argsort(x[own], kind="stable")], sheet.style(own[0])
            estimates = measure.estimates.part(own)
            if measure.observed is not None:
                canvas.dots(ax, x[own], measure.observed[own], style)
                style = canvas.unmarked(style)
            elif len(own) < _MARKED_POINTS and "linestyle" not in style:  # markers would hide the dashes
                style = {"marker": "o", "markersize": 3} | style
            if names is None and np.isfinite(estimates.value).sum() > 1:
                canvas.line(ax, x[own], estimates, style)
            else:
                at = x[own] + (0 if names is None else 0.4 * ((place + 0.5) / len(numbers) - 0.5))
                ax.plot(at, estimates.value, **_marks(style))
                ax.vlines(at, *canvas.limits(estimates), color=style["color"], linewidth=1.2)
        if measure.reference is not None:
            ax.axhline(measure.reference, color=canvas.GREY, linewidth=0.8, zorder=1)
        canvas.tick_x(ax, x, names and [sheet.look.name(along, name, bare=True) for name in names])
        _frame(ax, measure, slice(None) if sheet.look.sharey else rows, "y")
    return sheet.look.word(along), _labels(measures)


def _frame(ax: "Axes", measure: Measure, rows: Any, axis: str) -> None:
    values, *bands = measure.estimates.part(rows)
    known = values[np.isfinite(values)]
    log = measure.may_be_logged and len(known) > 0 and bool(0 < 10 * known.min() < known.max())
    seen = [] if measure.observed is None else [measure.observed[rows]]
    marked = [] if measure.reference is None else [np.array(measure.reference)]
    canvas.frame(ax, [values, *seen, *marked], bands, log=log, axis=axis)


def _heights(row_of: np.ndarray, values: np.ndarray, by_value: bool) -> np.ndarray:
    """The height of each dot's row: with the largest mean on top, or else with the first on top."""
    row_of = pd.factorize(row_of)[0]
    if not by_value:
        return row_of.max() - row_of
    means = pd.Series(values).groupby(row_of).mean().fillna(-np.inf).to_numpy()
    return np.argsort(np.argsort(means, kind="stable"))[row_of]


def dots(
    sheet: Sheet, table: pd.DataFrame, keys: Sequence[str], measures: Sequence[Measure], sort: bool = True
) -> tuple[str | list[str], str]:
    """A row of dots with intervals for each combination of `keys`. Returns the axes' labels, for `finish`."""
    groups, look = sheet.groups(table), sheet.look
    sizes = {key: max(table[key].iloc[rows].nunique() for rows in groups) for key in keys}
    named = [key for key in keys if sizes[key] > 1]
    beside = [key for key in named[::-1] if sizes[key] <= _SIDE_BY_SIDE and len(named) > 1][:1]
    named = [key for key in named if key not in beside]
    row_of, side = codes(table, named), codes(table, beside)
    count = max(len(np.unique(row_of[rows])) for rows in groups)
    labelled, sort = count <= _MOST_NAMED_ROWS, sort and count > _UNSORTED_ROWS
    alike = all(len(np.unique(row_of[rows])) == row_of.max() + 1 for rows in groups)
    height = max(count * _ROW_HEIGHT * (1.3 if beside else 1), 0.9) if labelled else None
    firsts = np.unique(row_of, return_index=True)[1][: len(row_of) * labelled]
    texts = [look.names({key: table[key].iloc[row] for key in named}, named) for row in firsts]
    room = Room(height, max(map(len, texts), default=0) * _LETTER, not alike)
    panels = sheet.open(table, keys, measures=len(measures), lines=beside, room=room)
    for ax, rows, which in panels:
        measure = measures[which]
        if labelled and alike:  # one order for all panels, so that a row is read across them
            y = _heights(row_of, measures[0].estimates.value, sort)[rows]
        else:
            y = _heights(row_of[rows], measure.estimates.value[rows], sort)
        for number in np.unique(side[rows]):
            own = side[rows] == number
            shift = 0.45 * (0.5 - (number + 0.5) / (side.max() + 1))
            _row_marks(ax, y[own] + shift, measure.estimates.part(rows[own]), sheet.style(rows[own][0]), labelled)
        if measure.reference is not None:
            ax.axvline(measure.reference, color=canvas.GREY, linewidth=0.8, zorder=1)
        heights, firsts = np.unique(y if labelled and named else y[:0], return_index=True)
        ax.set_yticks(heights, [texts[row] for row in row_of[rows[firsts]]])
        if count > canvas.NAMED and canvas.is_default("ytick.labelsize"):
            ax.tick_params(axis="y", labelsize="small")
        cell = ax.get_subplotspec()
        ax.tick_params(
            axis="y", length=0, labelleft=not alike or sheet.given is not None or cell is None or cell.is_first_col()
        )
        ax.set_ylim(-0.6 - y.max() / 100, y.max() * 1.01 + 0.6)
        _frame(ax, measure, slice(None) if look.sharex else rows, "x")
    return _labels(measures), "" if labelled else f"{count:,} populations, ranked"


def _row_marks(ax: "Axes", y: np.ndarray, estimates: Estimates, style: dict[str, Any], few: bool) -> None:
    ax.plot(estimates.value, y, **_marks(style if few else {"markersize": 2} | style))
    bars: dict[str, Any] = {"linewidth": 1.2} if few else {"linewidth": min(150 / len(y), 1), "alpha": 0.45}
    ax.hlines(y, *canvas.limits(estimates), color=style["color"], zorder=1.5, **bars)
