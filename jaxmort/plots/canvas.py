"""The marks and words that all figures share. Only its functions import matplotlib."""

import re
from collections.abc import Iterable, Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmort.collector import loading
from jaxmort.errors import InputError
from jaxmort.plots.selection import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMED = 10  # the most lines that colours and a legend can tell apart
GREY = "0.5"
SIZE = 7.0, 4.5  # inches
DASHES = "-", "--", ":", "-."
ONE_AXES = "ax must be one matplotlib Axes, or one for each panel"

_SMALL_PANEL = 2.5  # inches
_RARE = 0.005  # the share of the limits at each end that need not be in view
_MARKERS = dict(zip(DASHES, "o^sD"))
_OF_A_STYLE = "axes.grid", "axes.spines.top", "axes.spines.right", "axes.facecolor", "axes.edgecolor", "xtick.top"
_NOTE = "jaxmort-note"
_TEX = {c: f"\\{c}" for c in "#$%&_{}"} | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}


def literal(text: object) -> str:
    """Text that matplotlib shows as it stands, also in a legend that the user builds again."""
    from matplotlib import rcParams

    plain = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text))
    if rcParams["text.usetex"]:
        return plain.translate(str.maketrans(_TEX))
    plain = plain.replace("$", r"\$") if rcParams["text.parse_math"] else plain
    return f" {plain}" if plain.startswith("_") else plain  # a legend skips labels that start with an underscore


def is_default(setting: str) -> bool:
    """Whether the user has left this entry of rcParams alone, so that a figure may choose for itself."""
    from matplotlib import rcParams, rcParamsDefault

    key: Any = setting
    return bool(rcParams[key] == rcParamsDefault[key])


def ink() -> Any:
    """The colour of text, which also shows on a dark background."""
    from matplotlib import rcParams

    return rcParams["text.color"]


def points(size: Any) -> float:
    """A size of text, such as `"small"`, in points."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points()


def small_print() -> dict[str, Any]:
    return {"size": "small", "color": ink(), "alpha": 0.65, "gid": _NOTE}


def title_place() -> dict[str, Any]:
    return {"loc": "left"} if is_default("axes.titlelocation") else {}


def axes(ax: Any) -> "Axes":
    """The user's axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        return new_grid((1, 1), SIZE).item()
    if not isinstance(ax, Axes):
        raise InputError(f"{ONE_AXES}, not a {type(ax).__name__}")
    return ax


def new_grid(shape: tuple[int, int], size: Any, **shared: Any) -> np.ndarray:
    """Rows of axes in a new figure: light ones, unless the user has chosen a style."""
    with loading():
        from matplotlib import pyplot

    grid = pyplot.subplots(*shape, figsize=size, layout="constrained", squeeze=False, **shared)[1]
    for ax in grid.flat if all(map(is_default, _OF_A_STYLE)) else ():
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.5", alpha=0.15, linewidth=0.6)
        ax.set_axisbelow(True)
    return grid


def headed(ax: "Axes", title: str, notes: Sequence[str], **font: Any) -> None:
    """A title that is ready for matplotlib and, in small print under it, what the figure leaves out and means."""
    from matplotlib import rcParams

    width = ax.bbox.width / ax.figure.dpi * 72
    lines = wrapped(notes, width)
    if "$" not in title and "\n" not in title:
        title = fill(title, max(int(width / points(rcParams["axes.titlesize"]) * 1.95), 20))
    ax.set_title(title, pad=rcParams["axes.titlepad"] + 1.55 * points("small") * len(lines), **title_place(), **font)
    for earlier in [text for text in ax.texts if text.get_gid() == _NOTE]:
        earlier.remove()
    if lines:
        ax.annotate("\n".join(lines), (0, 1), (0, 4), "axes fraction", "offset points", va="bottom", **small_print())


def wrapped(notes: Sequence[str], width: float) -> list[str]:
    """Notes as lines of small print that fit a width in points."""
    lines: list[str] = []
    for note in notes:
        if lines and len(lines[-1]) + len(note) + 2 <= max(width / points("small") * 1.8, 30):
            lines[-1] += f"; {note}"
        else:
            lines.append(note)
    return [literal(line) for line in lines]


def _is_small(ax: "Axes") -> bool:
    return ax.bbox.width / ax.figure.dpi < _SMALL_PANEL


def dots(ax: "Axes", x: np.ndarray, y: np.ndarray, style: dict[str, Any], **marks: Any) -> None:
    """Observed values, in the colour of their curve and with a shape for its dashes."""
    size = (2.8 if len(x) > 30 else 4) * (0.7 if _is_small(ax) else 1)
    own: dict[str, Any] = {
        "marker": _MARKERS.get(str(style.get("linestyle")), "o"),
        "markersize": size,
        "markeredgewidth": 0,
    }
    own |= {name: value for name, value in style.items() if name.startswith("marker")}
    ax.plot(x, y, linestyle="none", color=style["color"], alpha=style.get("alpha", 0.8), **own | marks)


def unmarked(style: dict[str, Any]) -> dict[str, Any]:
    """The style of a curve whose markers are those of its observed points."""
    return {name: value for name, value in style.items() if not name.startswith("marker")}


def line(ax: "Axes", x: np.ndarray, estimates: Estimates, style: dict[str, Any]) -> None:
    """A curve in its band."""
    ax.plot(x, np.where(np.isfinite(estimates.value), estimates.value, np.nan), **style)
    lower, upper = limits(estimates)
    if np.isfinite(lower + upper).any():
        ax.fill_between(x, lower, upper, color=style["color"], alpha=0.22, linewidth=0)


def limits(estimates: Estimates) -> tuple[np.ndarray, np.ndarray]:
    """The limits, with infinite ones moved to far outside any frame, so that they are drawn and not dropped."""
    far = 1e3 * np.max(np.abs(estimates.value), where=np.isfinite(estimates.value), initial=1)
    return np.clip(estimates.lower, -far, far), np.clip(estimates.upper, -far, far)


def frame(
    ax: "Axes", values: Iterable[np.ndarray], bands: Iterable[np.ndarray] = (), *, log: bool = False, axis: str = "y"
) -> None:
    """Set an axis's range to hold the values, and as much of the bands as does not flatten them.

    Axes that held a figure before keep what they showed in view.
    """
    inner, outer = (np.concatenate([[], *map(np.ravel, arrays)]) for arrays in (values, bands))
    with np.errstate(all="ignore"):
        inner, outer = (np.log(array) if log else array for array in (inner, outer))
    inner, outer = inner[np.isfinite(inner)], outer[~np.isnan(outer)]
    if not len(inner):
        return
    low, high = inner.min(), inner.max()
    room = max((high - low) / 2, 1.5 if log else max(-low, high)) or 1
    if rare := int(_RARE * len(outer)):  # a few wild intervals among many get little room
        outer, near = np.sort(outer), (high - low) / 10
        outer = outer.clip(min(outer[rare], low - near), max(outer[-1 - rare], high + near))
    low, high = max(outer.min(initial=low), low - room), min(outer.max(initial=high), high + room)
    margin = (high - low) / 25 if high - low > 1e-6 * room else room / 10
    with np.errstate(over="ignore"):
        ends = np.exp([low - margin, high + margin]).clip(1e-100, 1e100) if log else [low - margin, high + margin]
    is_free, shown = (ax.get_autoscalex_on(), ax.get_xlim()) if axis == "x" else (ax.get_autoscaley_on(), ax.get_ylim())
    before = [] if is_free else [end for end in shown if end > 0 or not log]
    ax.set(**{f"{axis}lim": (min(*ends, *before), max(*ends, *before))})
    if log:
        ax.set(**{f"{axis}scale": "log"})


def _decimal(value: float, position: Any = None) -> str:
    return f"{value:,.10f}".rstrip("0").rstrip(".")


def plain_ticks(ax: "Axes") -> None:
    """Numbers as a table would print them: 0.001 on a logarithmic axis, and no offset on a linear one."""
    from matplotlib import ticker

    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(ax.get_xlim() if axis is ax.xaxis else ax.get_ylim())
        if isinstance(formatter := axis.get_major_formatter(), ticker.ScalarFormatter):
            formatter.set_useOffset(False)
            formatter.set_powerlimits((-6, 7))
        elif axis.get_scale() == "log" and low > 1e-5 and high < 1e9:
            steps = (1,) if high > 100 * low else (1, 2, 5) if high > 12 * low else (1, 2, 3, 5)
            even = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
            axis.set_major_locator(even if high < 4 * low else ticker.LogLocator(subs=steps, numticks=15))
            axis.set_major_formatter(ticker.FuncFormatter(_decimal))
            axis.set_minor_locator(ticker.NullLocator())


def positions(labels: pd.Series) -> tuple[np.ndarray, list[Any] | None]:
    """Where labels lie on an axis. Periods such as 1921-1924 lie at their middles; other text gets named ticks."""
    if labels.dtype.kind in "iuf":
        return labels.to_numpy(float), None
    codes, names = pd.factorize(labels, use_na_sentinel=False)
    periods = [re.fullmatch(r"(\d{4})(?:\s*[-–]\s*(\d{4}))?", str(name)) for name in names]
    if all(periods):
        return np.array([(int(m[1]) + int(m[2] or m[1])) / 2 for m in periods if m])[codes], None
    return codes.astype(float), list(names)


def tick_x(ax: "Axes", x: np.ndarray, names: list[str] | None) -> None:
    """Ticks for `positions`. The names are ready for matplotlib."""
    from matplotlib.ticker import MaxNLocator

    if names is not None:
        ticks = range(0, len(names), -(-len(names) // 12))
        ax.set_xticks(ticks, [names[i] for i in ticks], rotation=30, ha="right")
    elif np.all(x == np.round(x)):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 2.5, 5, 10]))
