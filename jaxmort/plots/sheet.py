"""A figure from its empty panels to its last label. Every kind of plot opens a `Sheet`, draws and finishes it."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.checks import one_of
from jaxmort.data.keys import as_list
from jaxmort.data.vocabulary import spelling_of
from jaxmort.errors import InputError
from jaxmort.plots import canvas, legends
from jaxmort.plots.look import Look
from jaxmort.plots.palette import Palette, Style, codes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 100
_PANEL = 1.9, 1.7  # inches, among many; five fill a page's width


class Panels(np.ndarray):
    """An array of axes which, like one of them, has a `figure`."""

    @property
    def figure(self) -> Any:
        return self.flat[0].figure


class Panel(NamedTuple):
    """Axes, with the rows of the table that belong on them and the number of the measure that they show."""

    ax: "Axes"
    rows: np.ndarray
    measure: int


class Room(NamedTuple):
    """What rows of dots need, in inches: a panel's height, and the width of their names beside the first or `each`."""

    height: float | None
    names: float
    each: bool


def _wrapping(count: int) -> int:
    """The number of columns that leaves the fewest places empty in a grid somewhat wider than high."""
    if count <= 4:
        return 2 if count == 4 else count
    least = int(np.ceil(np.sqrt(count)))
    return min(range(least, least + 2), key=lambda columns: -count % columns)


class Sheet:
    """The axes of one figure, new or the user's, and the user's options.

    for ax, rows, _ in sheet.open(table, keys):
        for row in rows:
            ax.plot(x, y[row], **sheet.style(row))
    return sheet.finish("Title", notes, "Age", "Hazard")
    """

    def __init__(self, look: Look | None = None, ax: Any = None) -> None:
        self.look, self.given = look or Look(), ax
        self.panel_keys = self.look.panel_keys
        self.panels: list[Panel] = []
        self.palette: Palette | None = None

    @property
    def axes(self) -> list["Axes"]:
        return [panel.ax for panel in self.panels]

    def groups(self, table: pd.DataFrame) -> list[np.ndarray]:
        """The rows of each panel, by those of its keys that the table has."""
        keys = [key for key in (spelling_of(key, table) for key in self.panel_keys) if key in table]
        numbers = codes(table, keys)
        return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])

    def is_crowded(self, table: pd.DataFrame) -> bool:
        """Whether a line for each row would leave no room for bands."""
        return max(map(len, self.groups(table))) > canvas.NAMED

    def open(
        self,
        table: pd.DataFrame,
        keys: Sequence[str],
        ordered: Collection[str] = (),
        *,
        measures: int = 1,
        lines: Sequence[str] | None = None,
        room: Room | None = None,
    ) -> list[Panel]:
        """Make the panels for a table with a row for each line or point.

        Args:
            table: Its columns hold `keys` and those of the panels.
            keys: What identifies a line. Those that are the same throughout go into the title.
            ordered: Those of the keys that are times or amounts, and may get a colour scale.
            measures: How many different quantities are drawn of each row, each on axes of its own.
            lines: The keys that styles tell apart, if not all that vary in a panel.
            room: For rows of dots, whose values run along the horizontal axis.
        """
        table = table.reset_index(drop=True)
        choices = [str(name) for name in table]
        self.panel_keys = [one_of("key in panels=", spelling_of(key, table), choices) for key in self.panel_keys]
        groups = self.groups(table)
        if len(groups) > MOST_PANELS:
            raise InputError(f"panels={self.look.panels!r} makes {len(groups):,} panels; select up to {MOST_PANELS}")
        if measures > 1 and len(self.panel_keys) > 1:
            raise InputError("two keys in panels= leave room for one parameter; choose it with parameters=")
        inner = [key for key in keys if any(table[key].iloc[rows].nunique() > 1 for rows in groups)]
        common = [key for key in keys if table[key].nunique() <= 1 and key not in self.panel_keys]
        outer = [key for key in keys if key not in (*inner, *common, *self.panel_keys)]
        self.common = self._names(table, 0, common)
        self.titles = [self._names(table, rows[0], self.panel_keys + outer) for rows in groups] * measures
        lines = inner if lines is None else list(lines)
        most = max(len(np.unique(codes(table.iloc[rows], lines))) for rows in groups) if lines else 1
        self.palette = Palette(table, lines, ordered, self.look, most)
        self.measures = measures
        self._place(table, groups)
        axes = self._given() if self.given is not None else self._new(room)
        self.panels = [Panel(ax, groups[i % len(groups)], i // len(groups)) for i, ax in enumerate(axes)]
        return self.panels

    def _names(self, table: pd.DataFrame, row: int, keys: list[str]) -> str:
        return self.look.names({key: table[key].iloc[row] for key in keys}, keys)

    def _place(self, table: pd.DataFrame, groups: list[np.ndarray]) -> None:
        """Set the `shape` of the grid, and the `places` of the panels in it as counted along the rows."""
        count = len(groups) * self.measures
        self.places = np.arange(count)
        self.is_grid = len(self.panel_keys) + (self.measures > 1) == 2
        if len(self.panel_keys) == 2:
            row, column = (codes(table.iloc[[rows[0] for rows in groups]], [key]) for key in self.panel_keys)
            self.shape, self.places = (row.max() + 1, column.max() + 1), row * (column.max() + 1) + column
        elif self.is_grid:
            self.shape = self.measures, len(groups)
        else:
            columns = min(self.look.columns or _wrapping(count), count)
            self.shape = -(-count // columns), columns

    def _given(self) -> list["Axes"]:
        given, count = [canvas.axes(each) for each in as_list(self.given)], len(self.places)
        if self.look.figsize is not None:
            raise InputError("figsize is for a new figure; with ax=, give it to pyplot.subplots")
        if len(given) == np.prod(self.shape):
            return [given[place] for place in self.places]
        if len(given) != count:
            what = "panels" if self.panel_keys or count == 1 else "parameters"
            remedy = "; choose some with parameters=" * (what == "parameters")
            raise InputError(
                f"{count} {what} need {count} axes, not {len(given)}{remedy}" if count > 1 else canvas.ONE_AXES
            )
        return given

    def _size(self, room: Room | None) -> tuple[float, ...]:
        from matplotlib import rcParams

        (rows, columns), height = self.shape, room and room.height
        size = canvas.SIZE
        if rows * columns > 1:
            wide = max(_PANEL[0] + 0.7 * (self.measures > 1), 6.8 / columns if columns > 1 else 5)
            size = 0.7 + wide * columns, 1.1 + rows * max(_PANEL[1], min(3.0, 4.8 / rows, 0.9 * wide))
        size = size if height is None else (size[0], 1.2 + (height + 0.3) * rows)
        if room is not None:
            size = size[0] + max(room.names - 0.7, 0) + room.names * (columns - 1) * room.each, size[1]
        if not canvas.is_default("figure.figsize"):  # the user's width, and the proportions that the contents need
            width = rcParams["figure.figsize"][0]
            usual = rows * columns == 1 and height is None
            size = tuple(rcParams["figure.figsize"]) if usual else (width, size[1] * min(width / size[0] * 1.15, 1))
        return size

    def _new(self, room: Room | None) -> list["Axes"]:
        look, columns = self.look, self.shape[1]
        of_values: Any = True if self.measures == 1 else "row" if self.is_grid else False
        x, y = (True, of_values) if room is None else (of_values, False)
        size = self._size(room) if look.figsize is None else look.figsize
        grid = canvas.new_grid(self.shape, size, sharex=look.sharex and x, sharey=look.sharey and y)
        for place in np.setdiff1d(np.arange(grid.size), self.places):
            grid.flat[place].remove()
            if place >= columns:
                grid.flat[place - columns].tick_params(labelbottom=True)
            if place % columns == 0 and columns > 1:
                grid.flat[place + 1].tick_params(labelleft=True)
        return [grid.flat[place] for place in self.places]

    def style(self, row: int) -> Style:
        """The colour, dashes and label of a row of the table, with the user's line properties."""
        assert self.palette is not None, "a sheet is opened before it is drawn on"
        thin = self.shape[1] > 2 or self.palette.most > canvas.NAMED
        return ({"linewidth": 1.0} if thin and canvas.is_default("lines.linewidth") else {}) | self.palette.style(row)

    def finish(
        self,
        title: str,
        notes: Sequence[str],
        xlabel: str | list[str],
        ylabel: str | list[str],
        *,
        title_is_ready: bool = False,
    ) -> Any:
        """Add the words, limits and legend, and return the axes: one, or `Panels` if there may be several.

        The notes are plain text, and so is the title unless it is ready for matplotlib, as an axis's label is. That
        may be a list by measure.
        """
        look, palette = self.look, self.palette
        assert palette is not None, "a sheet is opened before it is finished"
        title = (title if title_is_ready else canvas.literal(title)) + f": {self.common}" * bool(self.common)
        title = title if look.title is None else str(look.title or "")
        notes = [*notes, *palette.notes] if look.notes else []
        own = self.given is None and len(self.panels) > 1
        for ax in self.axes:
            self._set_limits(ax)
        self._label("x", xlabel if look.xlabel is None else look.xlabel, own)
        self._label("y", ylabel if look.ylabel is None else look.ylabel, own)
        found = {} if look.legend is False else legends.entries(self.axes, palette)
        if look.legend is not False and palette.guide == "bar":
            legends.colour_bar(self.axes, palette)
        if look.legend is not False and palette.guide == "direct":
            for ax in self.axes:
                legends.at_line_ends(ax)
        self._title_panels()
        if own:
            self._heading(title, notes, found)
        else:
            if found:
                legends.beside_the_data(self.axes[0], found, look.legend, below=palette.guide == "bar")
            first = self.titles[0] if len(self.panels) > 1 else ", ".join(filter(None, [title, self.titles[0]]))
            canvas.headed(self.axes[0], look.title or first or title, notes, **self._font())
        return self._result()

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """Leave no half-drawn figure behind, unless it is the user's."""
        try:
            yield
        except Exception:
            if self.panels and self.given is None:
                from matplotlib import pyplot

                pyplot.close(self.axes[0].figure)  # type: ignore[arg-type]
            raise

    def _result(self) -> Any:
        if len(self.panels) == 1 and not self.panel_keys:
            return self.axes[0]
        found = np.full(np.prod(self.shape) if self.is_grid else len(self.panels), None)
        found[self.places] = self.axes
        for place in np.flatnonzero(found == None):  # noqa: E711
            found[place] = self.axes[0].figure.add_subplot(self.shape[0], self.shape[1], int(place) + 1, visible=False)
        return found.reshape(self.shape if self.is_grid else -1).view(Panels)

    def _set_limits(self, ax: "Axes") -> None:
        look = self.look
        for axis, scale, ends in (("x", look.xscale, look.xlim), ("y", look.yscale, look.ylim)):
            if scale is not None and scale != getattr(ax, f"get_{axis}scale")():
                ax.set(**{f"{axis}scale": scale})
                ax.autoscale(axis=axis)  # type: ignore[arg-type]
            if ends is not None:
                ax.set(**{f"{axis}lim": tuple(ends)})
        if look.grid is not None:
            ax.grid(look.grid)
        canvas.plain_ticks(ax)

    def _label(self, axis: str, words: str | list[str], own: bool) -> None:
        from matplotlib import rcParams

        figure: Any = self.axes[0].figure
        if own and isinstance(words, str):
            font = {"size": rcParams["axes.labelsize"], "weight": rcParams["axes.labelweight"]}
            getattr(figure, f"sup{axis}label")(words, color=rcParams["axes.labelcolor"], **font)
            return
        for panel, place in zip(self.panels, self.places):
            text = words if isinstance(words, str) else words[panel.measure]
            if not (own and self.is_grid and axis == "y" and place % self.shape[1]):
                panel.ax.set(
                    **{f"{axis}label": fill(text, 26 if axis == "y" else 34) if own and "$" not in text else text}
                )

    def _font(self) -> dict[str, Any]:
        """That of the titles of axes."""
        return {"size": "medium"} if len(self.panels) > 1 and canvas.is_default("axes.titlesize") else {}

    def _title_panels(self) -> None:
        width = self.axes[0].figure.bbox.width / self.shape[1] * 72 / self.axes[0].figure.dpi
        for panel, title in zip(self.panels, self.titles):
            if title and len(self.panels) > 1 and (panel.measure == 0 or self.given is not None):
                text = title if "$" in title else fill(title, max(int(width / canvas.points("medium") * 1.5), 10))
                panel.ax.set_title(text, **canvas.title_place(), **self._font())

    def _heading(self, title: str, notes: Sequence[str], found: legends.Entries) -> None:
        """The title, the notes and the one legend, each under the other across the top of all panels."""
        from matplotlib import rcParams

        figure: Any = self.axes[0].figure
        (width, height), used, left = figure.get_size_inches() * 72, 4.0, 0.008
        if title:
            size = canvas.points(rcParams["figure.titlesize"])
            title = title if "$" in title else fill(title, int(width / size * 1.8))
            figure.suptitle(title, x=left, y=1 - used / height, ha="left", va="top")
            used += 1.35 * size * (1 + title.count("\n"))
        if lines := canvas.wrapped(notes, width):
            figure.text(left, 1 - used / height, "\n".join(lines), va="top", **canvas.small_print())
            used += 1.35 * canvas.points("small") * len(lines)
        if found and "loc" in (options := legends.settings(self.look.legend)):
            legends.made(figure, found, options)
        elif found:
            entry = (max(map(len, found)) * 0.6 + 5) * canvas.points(
                options.get("fontsize", rcParams["legend.fontsize"])
            )
            rows = -(-len(found) // max(int(width / entry), 1))
            place = {"loc": "upper left", "bbox_to_anchor": (left, 1 - used / height), "borderaxespad": 0}
            legend = legends.made(figure, found, {"ncols": -(-len(found) // rows), **place} | options)
            used += legend.get_window_extent().height * 72 / figure.dpi
        top = max(1 - used / height, 0.5)
        figure.get_layout_engine().set(rect=(0, 0, 1, top))
        for text in figure.texts:
            if text.get_rotation() == 90:  # the label of the vertical axes
                text.set_y((top + 20 / height) / 2)
