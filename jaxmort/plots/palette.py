"""How the lines of a figure are told apart: by colours and dashes, and what explains these."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.keys import as_list, combine
from jaxmort.errors import InputError
from jaxmort.plots import canvas
from jaxmort.plots.look import Look

Style = dict[str, Any]

_SHADES = 3  # of one hue that the eye can tell apart
_MOST_DIRECT_LABELS = 30
_SCALE_END = 0.88  # viridis ends in a yellow that is too pale for a line


def codes(table: pd.DataFrame, keys: list[str]) -> np.ndarray:
    """A number from 0 for each combination of the keys' values, in the order in which they first appear."""
    each = (pd.factorize(table[key], use_na_sentinel=False)[0] for key in keys)
    return pd.factorize(combine(each, len(table)))[0]


def colour_map(colors: Any, default: str = "viridis") -> Any:
    """The colour map that `colors` names or lists, or else the user's usual one, or else the default."""
    from matplotlib import colormaps, rcParams
    from matplotlib.colors import Colormap, LinearSegmentedColormap

    if isinstance(colors, Colormap):
        return colors
    if isinstance(colors, str) and colors in colormaps:
        return colormaps[colors]
    if colors is not None and not isinstance(colors, Mapping):
        return LinearSegmentedColormap.from_list("own", _checked(colors) * (1 + (len(as_list(colors)) == 1)))
    if default != "viridis":
        return colormaps[default]
    if not canvas.is_default("image.cmap"):
        return colormaps.get_cmap(rcParams["image.cmap"])
    return LinearSegmentedColormap.from_list("time", colormaps[default](np.linspace(0, _SCALE_END, 32)))


def _checked(colors: Any) -> list[Any]:
    from matplotlib.colors import is_color_like

    listed = as_list(colors)
    if not listed or not all(map(is_color_like, listed)):
        raise InputError(f"colors must be a list of colours, a dict of them or a colour map's name, not {colors!r}")
    return listed


def hues(colors: Any, count: int) -> list[Any]:
    """So many distinct colours: the user's, or those of matplotlib's cycle if it has enough."""
    from matplotlib import colormaps, rcParams
    from matplotlib.colors import Colormap

    if isinstance(colors, Colormap) or (isinstance(colors, str) and colors in colormaps):
        scale = colour_map(colors)
        return list(scale(np.arange(count) % scale.N if scale.N <= 20 else np.linspace(0.1, 0.9, count)))
    if colors is not None and not isinstance(colors, Mapping):
        if len(listed := _checked(colors)) < count:
            raise InputError(f"this figure needs {count} colours, and colors= has {len(listed)}")
        return listed[:count]
    if count <= len(rcParams["axes.prop_cycle"].by_key().get("color", [])):
        return [f"C{i}" for i in range(count)]
    return list(colormaps["tab10"](np.arange(count) % 10))


def _shaded(colour: Any, paleness: float) -> tuple[float, ...]:
    from matplotlib.colors import to_rgb

    dark, pale = (np.array(to_rgb(colour)) * share + white for share, white in ((0.75, 0), (0.6, 0.4)))
    return tuple(dark + (pale - dark) * paleness)


class Palette:
    """The style of each row of a table. Rows with the same values of `keys` look alike in every panel.

    One set of keys gives the hue. The others give a shade of it, if they are a few times, or else dashes.

    Attributes:
        guide: What names the lines: a `legend` of them all, a legend of `parts` (hues and dashes), a colour `bar`,
            `direct` labels at their ends, or `none` for a crowd.
        scale: The ordered key whose values lie along a colour scale, if any.
        parts: The labels and styles of the hues, unless a bar explains these, and of the dashes.
    """

    def __init__(self, table: pd.DataFrame, keys: list[str], ordered: Collection[str], look: Look, most: int) -> None:
        """`ordered` keys are times or amounts. `most` is the number of lines in the fullest panel."""
        self.look, self.keys, self.line_of = look, keys, codes(table, keys)
        self.lines = table.iloc[np.unique(self.line_of, return_index=True)[1]]
        self.scale: str | None = None
        self.shade: str | None = None
        self.hue_keys = self._hue_keys([key for key in keys if key in ordered])
        self.dash_keys = [key for key in keys if key not in self.hue_keys and key != self.shade]
        self.hue, self.dash = codes(self.lines, self.hue_keys), codes(self.lines, self.dash_keys)
        colours, dashes = self.hue.max() + 1, self.dash.max() + 1
        if len(self.lines) <= canvas.NAMED and dashes <= len(canvas.DASHES):
            self.guide = "legend"
        elif dashes <= len(canvas.DASHES) and (self.scale or colours <= canvas.NAMED):
            self.guide = "parts" if colours <= canvas.NAMED else "bar"
        else:
            self.guide = "direct" if most <= _MOST_DIRECT_LABELS else "bar" if self.scale else "none"
        self.colours = self._colours()
        self.dashed = 1 < dashes <= len(canvas.DASHES) or (dashes > 1 and self.guide == "direct")
        self.most = most

    def _hue_keys(self, ordered: list[str]) -> list[str]:
        """Choose the keys that give the hue, and with them the `scale` or the `shade`."""
        keys, count, colors = self.keys, len(self.lines), self.look.colors
        sizes = {key: self.lines[key].nunique() for key in keys}
        time = max(ordered, key=sizes.__getitem__, default=None)
        if "color" in self.look.line:
            return keys if "linestyle" in self.look.line else []
        named = [key for key in keys if isinstance(colors, Mapping) and self.lines[key].isin(list(colors)).any()][:1]
        if time and not named and sizes[time] > _SHADES:
            self.scale = time
            return [time]
        if time and len(keys) > 1 and named != [time] and sizes[time] <= _SHADES and count <= canvas.NAMED:
            self.shade = time
            return named or [key for key in keys if key != time]
        fewest = min(reversed(keys), key=sizes.__getitem__, default=None)
        if not named and fewest and len(keys) > 1 and sizes[fewest] <= len(canvas.DASHES):
            return [key for key in keys if key != fewest]
        return named or keys

    def _colours(self) -> list[Any]:
        """By line."""
        colors = self.look.colors
        if self.scale and self.guide != "bar" and isinstance(colors, list | tuple) and len(colors) > self.hue.max():
            return [_checked(colors)[hue] for hue in self.hue]
        if self.scale:
            at = canvas.positions(self.lines[self.scale])[0]
            return list(map(tuple, colour_map(colors)((at - np.nanmin(at)) / (np.nanmax(at) - np.nanmin(at)))))
        if self.guide == "none" and not isinstance(colors, Mapping):
            return hues(colors, 1) * len(self.lines)
        distinct = hues(colors, self.hue.max() + 1)
        found = [distinct[hue] for hue in self.hue]
        if isinstance(colors, Mapping) and self.hue_keys:
            _checked(list(colors.values()))
            found = [colors.get(value, "0.7") for value in self.lines[self.hue_keys[0]]]
        if self.shade:
            rank = np.unique(canvas.positions(self.lines[self.shade])[0], return_inverse=True)[1]
            found = [_shaded(colour, 1 - own / max(rank.max(), 1)) for colour, own in zip(found, rank)]
        return found

    def label(self, line: int, keys: list[str]) -> str:
        return self.look.names({key: self.lines[key].iloc[line] for key in keys}, keys)

    def style(self, row: int) -> Style:
        """The arguments of `ax.plot` for a row of the table."""
        line, own = self.line_of[row], dict(self.look.line)
        style: Style = {"color": self.colours[line]}
        if self.dashed:
            style["linestyle"] = canvas.DASHES[self.dash[line] % len(canvas.DASHES)]
        if self.guide == "none":
            return style | {"alpha": max(self.most**-0.4, 0.05)} | own | {"label": None}
        label = ", ".join(filter(None, [str(own.pop("label", "")), self.label(line, self.keys)]))
        return style | {"label": label or None} | own

    @property
    def parts(self) -> list[tuple[str, Style]]:
        def firsts(numbers: np.ndarray, keys: list[str]) -> np.ndarray:
            return np.unique(numbers, return_index=True)[1][: len(numbers) * bool(keys)]

        coloured = firsts(self.hue, self.hue_keys if self.guide == "parts" else [])
        dashes = firsts(self.dash, self.dash_keys if self.dashed else [])
        ink = self.look.line.get("color", canvas.ink())
        return [(self.label(line, self.hue_keys), {"color": self.colours[line]}) for line in coloured] + [
            (self.label(line, self.dash_keys), {"color": ink, "linestyle": canvas.DASHES[self.dash[line]]})
            for line in dashes
        ]

    @property
    def notes(self) -> list[str]:
        """What neither colours nor labels say."""
        untold = self.guide == "none" or (self.guide == "bar" and bool(self.dash_keys) and not self.dashed)
        return [f"a line for each {' and '.join(map(str, self.keys))}"] * untold
