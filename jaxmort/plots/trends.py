"""A panel for each parameter: over time, or by population."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmort.checks import one_of, whole
from jaxmort.data.keys import as_list
from jaxmort.errors import InputError
from jaxmort.plots import canvas
from jaxmort.plots.selection import Estimates, Selection, evenly
from jaxmort.problems.constraints import declared

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TIMES = 1000


def _axes(ax: Any, count: int) -> list["Axes"]:
    if ax is None:
        columns = 1 if count == 1 else 2 if count in (2, 4) else 3
        size = (7, 4.5) if count == 1 else (1.5 + 3.2 * columns, 1.2 + 2.4 * -(-count // columns))
        return canvas.new_panels(count, size, columns)
    given = [canvas.axes(each) for each in as_list(ax)]
    if len(given) != count:
        raise InputError(f"{count} parameters need {count} axes, not {len(given)}; choose some with parameters=")
    return given


def _some_series(selected: Selection, along: str, limit: int) -> tuple[Selection, np.ndarray]:
    """At most `limit` series, each in the order of its axis, and the number of each population's series."""
    series, x = selected.series(along), canvas.positions(selected.table[along])[0]
    sound = np.unique(series[selected.converged] if selected.converged.any() else series)
    members = [np.flatnonzero(series == number) for number in sound[evenly(len(sound), limit)]]
    members = [each[np.argsort(x[each])][evenly(len(each), _MOST_TIMES)] for each in members]
    return selected.take(np.concatenate(members)), np.repeat(range(len(members)), [len(each) for each in members])


def _bars(ax: "Axes", x: np.ndarray, estimates: Estimates, style: dict[str, Any]) -> None:
    ax.plot(x, estimates.value, "o", markersize=4, **style)
    ax.vlines(x, *canvas.limits(estimates), color=style["color"], linewidth=1.2)


def _lines(ax: "Axes", shown: Selection, along: str, series: np.ndarray, estimates: Estimates) -> None:
    x, names = canvas.positions(shown.table[along])
    firsts = shown.take(np.unique(series, return_index=True)[1])
    keys = [key for key in firsts.varying() if key != along]
    crowd = canvas.styles(firsts)[0] if len(firsts) > canvas.NAMED else None
    for number in range(len(firsts)):
        own = series == number
        style = crowd or {"color": f"C{number}", "label": canvas.literal(firsts.name(number, keys))}
        if names is None and own.sum() > 1:
            canvas.line(ax, x[own], estimates.part(own), style | {"marker": "o", "markersize": 3 * (own.sum() < 20)})
        else:
            shift = 0 if names is None else 0.4 * ((number + 0.5) / len(firsts) - 0.5)
            _bars(ax, x[own] + shift, estimates.part(own), style)
    canvas.label_x(ax, along, x, names)


def _dots(ax: "Axes", shown: Selection, estimates: Estimates) -> None:
    x, keys = np.arange(len(shown)), shown.varying()
    _bars(ax, x, estimates, {"color": "C0"})
    ax.set_xticks(
        x, [canvas.literal(shown.name(i, keys)) for i in x.tolist()], rotation=40, ha="right", fontsize="small"
    )
    ax.set_xlim(-0.6, len(x) - 0.4)


def panels(
    selected: Selection,
    *,
    ax: Any = None,
    limit: int | None = None,
    parameters: str | Sequence[str] | None = None,
    along: str | None = None,
    level: float | None = 0.95,
    method: str | None = None,
) -> Any:
    """The axes of one parameter that is named alone, and otherwise an array with those of each."""
    problem, along = selected.fit.solved.problem, selected.axis_key(along)
    known = list(declared(problem.law, problem.loss))
    asked = list(problem.space.coordinates.free) or known if parameters is None else as_list(parameters)
    if not (names := [one_of("parameter", name, known) for name in asked]):
        raise InputError(f"parameters must name at least one of {', '.join(known)}")
    if along is None:
        shown = selected.spread(12 if limit is None else limit)
    else:
        shown, series = _some_series(selected, along, whole("limit", 6 if limit is None else limit))
        level = level if series[-1] < canvas.NAMED else None
    estimates, grid = shown.estimates("params", None, level, method), _axes(ax, len(names))
    for name, panel in zip(names, grid):
        own = estimates.part((slice(None), known.index(name)))
        if along is None:
            _dots(panel, shown, own)
        else:
            _lines(panel, shown, along, series, own)
        values = own.value[np.isfinite(own.value)]
        canvas.frame(panel, [values], own[1:], log=len(values) > 0 and 0 < 10 * values.min() < values.max())
        if panel.get_yscale() == "linear":
            panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-6, 6))
        panel.set_ylabel(canvas.literal(name))
    canvas.caption(grid[0], shown.title(), [*shown.notes(selected), *shown.band_notes(level, method)])
    handles, labels = grid[0].get_legend_handles_labels()
    if ax is None and handles and len(grid) > 1:
        grid[0].figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 4), frameon=False)
    else:
        canvas.legend(grid[0])
    return grid[0] if isinstance(parameters, str) else np.array(grid, object)
