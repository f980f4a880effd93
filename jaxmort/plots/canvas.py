"""What all figures share: axes, colours, bands and wording. Only its functions import matplotlib."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmort.collector import loading
from jaxmort.errors import InputError
from jaxmort.plots.selection import Estimates, Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMED = 10  # the most lines that colours and a legend can tell apart
GREY = "0.35"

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


def axes(ax: Any) -> "Axes":
    """The user's axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        return new_panels(1, (7, 4.5))[0]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}")
    return ax


def new_panels(count: int, size: tuple[float, float], columns: int = 1, **shared: Any) -> list["Axes"]:
    with loading():
        from matplotlib import pyplot

    figure, grid = pyplot.subplots(
        -(-count // columns), columns, figsize=size, layout="constrained", squeeze=False, **shared
    )
    for ax in grid.flat[count:]:
        figure.delaxes(ax)
    for ax in grid.flat[:count]:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.5", alpha=0.15, linewidth=0.6)
        ax.set_axisbelow(True)
    return list(grid.flat[:count])


def caption(ax: "Axes", title: str, notes: Sequence[str]) -> None:
    """A title and, in small print under it, what the figure leaves out and what its marks mean."""
    lines = _wrapped(notes, max(ax.bbox.width / ax.figure.dpi * 15, 30))
    ax.set_title(literal(title), loc="left", pad=7 + 11 * len(lines))
    for earlier in [text for text in ax.texts if text.get_gid() == _NOTE]:
        earlier.remove()
    if lines:
        text = "\n".join(map(literal, lines))
        ax.annotate(
            text, (0, 1), (0, 4), "axes fraction", "offset points", va="bottom", size=8.5, color=GREY, gid=_NOTE
        )


def _wrapped(notes: Sequence[str], width: float) -> list[str]:
    lines: list[str] = []
    for note in notes:
        if lines and len(lines[-1]) + len(note) + 2 <= width:
            lines[-1] += f"; {note}"
        else:
            lines.append(note)
    return lines


def legend(ax: "Axes") -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")


def styles(populations: Selection) -> list[dict[str, Any]]:
    """Each population's colour and label: a hue for each series, darker with time, where there are few of both."""
    from matplotlib.colors import to_rgb

    count, keys, along = len(populations), populations.varying(), populations.axis_key()
    if count > NAMED:
        return [{"color": "C0", "alpha": max(count**-0.4, 0.05), "linewidth": 0.8}] * count
    series = populations.series(along)
    sizes = np.bincount(series)
    colours: list[Any] = [f"C{i}" for i in range(count)]
    if len(sizes) > 1 and 1 < sizes.max() <= 3:
        later = pd.Series(series).groupby(series).cumcount(ascending=False).to_numpy()
        for i, paleness in enumerate(later / (sizes.max() - 1)):
            dark, pale = (np.array(to_rgb(f"C{series[i]}")) * share + white for share, white in ((0.75, 0), (0.6, 0.4)))
            colours[i] = tuple(dark + (pale - dark) * paleness)
    return [{"color": colour, "label": literal(populations.name(i, keys))} for i, colour in enumerate(colours)]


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


def frame(ax: "Axes", values: Iterable[np.ndarray], bands: Iterable[np.ndarray] = (), *, log: bool = False) -> None:
    """Set the vertical range to hold the values, and as much of the bands as does not flatten them.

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
    low, high = max(outer.min(initial=low), low - room), min(outer.max(initial=high), high + room)
    margin = (high - low) / 25 if high - low > 1e-6 * room else room / 10
    with np.errstate(over="ignore"):
        ends = np.exp([low - margin, high + margin]).clip(1e-100, 1e100) if log else [low - margin, high + margin]
    before = [] if ax.get_autoscaley_on() else [end for end in ax.get_ylim() if end > 0 or not log]
    ax.set_ylim(min(*ends, *before), max(*ends, *before))
    if log:
        ax.set_yscale("log")


def positions(labels: pd.Series) -> tuple[np.ndarray, list[str] | None]:
    """Where labels lie on an axis. Periods such as 1921-1924 lie at their middles; other text gets named ticks."""
    if labels.dtype.kind in "iuf":
        return labels.to_numpy(float), None
    codes, names = pd.factorize(labels.astype(str))
    periods = [re.fullmatch(r"(\d{4})(?:\s*[-–]\s*(\d{4}))?", name) for name in names]
    if all(periods):
        return np.array([(int(m[1]) + int(m[2] or m[1])) / 2 for m in periods if m])[codes], None
    return codes.astype(float), list(names)


def label_x(ax: "Axes", key: str, x: np.ndarray, names: list[str] | None) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.set_xlabel(literal(key.capitalize() if key in ("year", "cohort", "period") else key))
    if names is not None:
        ticks = range(0, len(names), -(-len(names) // 12))
        ax.set_xticks(ticks, [literal(names[i][:20]) for i in ticks], rotation=30, ha="right")
    elif np.all(x == np.round(x)):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
