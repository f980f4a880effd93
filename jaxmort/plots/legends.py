"""What names the lines, placed so that it never hides them: legends, colour bars and labels at the lines' ends."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmort.errors import InputError
from jaxmort.plots import canvas
from jaxmort.plots.palette import Palette, colour_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Entries = dict[str, Any]  # handles by label

_CORNERS = "upper left", "lower right", "upper right", "lower left"
_NARROWED = "jaxmort-narrowed"
_CLEARANCE = 1.15  # on a legend's size, since the layout may yet shrink the axes


def entries(axes: Sequence["Axes"], palette: Palette | None) -> Entries:
    from matplotlib.lines import Line2D

    if palette is not None and palette.guide != "legend":
        parts = palette.parts if palette.guide in ("parts", "bar") else []
        return {label: Line2D([], [], **style) for label, style in parts}
    found: Entries = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels()):
            found.setdefault(label, handle)
    return found


def settings(asked: Any) -> dict[str, Any]:
    """The arguments of `legend`, from the user's location or dict, and the user's rcParams."""
    usual = {"frameon": False, "fontsize": "small"}
    usual = {name: value for name, value in usual.items() if canvas.is_default(f"legend.{name}")}
    return usual | (dict(asked) if isinstance(asked, Mapping) else {"loc": asked} if isinstance(asked, str) else {})


def made(owner: Any, found: Entries, options: Mapping[str, Any]) -> Any:
    try:
        return owner.legend(list(found.values()), list(found), **options)
    except (TypeError, ValueError) as error:
        raise InputError(f"legend is False, a location or a dict of matplotlib's options: {error}") from None


def _marks(ax: "Axes") -> list[tuple[Any, bool]]:
    """The paths of all that is drawn, in fractions of the axes, and whether each is filled."""
    from matplotlib.collections import PolyCollection
    from matplotlib.path import Path

    ax.get_xlim(), ax.get_ylim()  # brings the automatic limits up to date
    to_axes = ax.transAxes.inverted()
    paths: list[Any] = [(line.get_path(), line.get_transform(), False) for line in ax.lines]
    for each in ax.collections:
        paths += [(path, each.get_transform(), isinstance(each, PolyCollection)) for path in each.get_paths()]
    placed = [((own + to_axes).transform(path.vertices), filled) for path, own, filled in paths if len(path.vertices)]
    return [(Path(np.vstack([points, points[-1:] + 1e-6]).clip(-1e3, 1e3)), filled) for points, filled in placed]


def _free_corner(ax: "Axes", legend: Any) -> str | None:
    from matplotlib.transforms import Bbox

    size = legend.get_window_extent().size + legend.borderaxespad * legend.prop.get_size() * ax.figure.dpi / 72
    width, height = size * _CLEARANCE / ax.bbox.size
    if not max(width, height) < 1:
        return None
    marks = _marks(ax)
    for corner in _CORNERS:
        box = Bbox.from_bounds(
            0 if "left" in corner else 1 - width, 0 if "lower" in corner else 1 - height, width, height
        )
        if not any(path.intersects_bbox(box, filled) for path, filled in marks):
            return corner
    return None


def beside_the_data(ax: "Axes", found: Entries, asked: Any = True, below: bool = False) -> None:
    """A legend in a corner that is empty, or else outside the axes: to their right or, if that is taken, `below`."""
    options = settings(asked)
    if "loc" in options or not canvas.is_default("legend.loc"):
        made(ax, found, options)
        return
    legend = made(ax, found, options | {"loc": _CORNERS[0]})
    # Among dots with intervals, a legend's own dots would pass for data.
    looks_like_data = all(getattr(handle, "get_linestyle", str)() == "None" for handle in found.values())
    if not looks_like_data and (corner := _free_corner(ax, legend)):
        legend.set_loc(corner)
    elif below:
        made(ax, found, {"ncols": len(found)} | options | {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14)})
    else:
        legend = made(ax, found, options | {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0})
        _make_room(ax, legend.get_window_extent().width)


def _make_room(ax: "Axes", width: float) -> None:
    """Narrow the axes by so many pixels, as a colour bar does, if no layout engine will."""
    if ax.figure.get_layout_engine() is None and ax.get_gid() != _NARROWED:
        ax.set_gid(_NARROWED)
        box = ax.get_position()
        ax.set_position((box.x0, box.y0, max(box.width - width / ax.figure.bbox.width, box.width / 2), box.height))


def colour_bar(axes: Sequence["Axes"], palette: Palette) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator

    at = canvas.positions(palette.lines[palette.scale])[0]
    scale = ScalarMappable(Normalize(np.nanmin(at), np.nanmax(at)), colour_map(palette.look.colors))
    ticks = MaxNLocator(6, integer=bool(np.all(at == np.round(at))), steps=[1, 2, 5, 10])
    label = palette.look.word(palette.scale)
    axes[0].figure.colorbar(scale, ax=list(axes), label=label, ticks=ticks, pad=0.02, aspect=30).outline.set_visible(
        False
    )


def _spaced(heights: np.ndarray, gap: float) -> np.ndarray:
    """Rising heights between 0 and 1, moved as little as puts `gap` between them."""
    steps = gap * np.arange(len(heights))
    up, down = np.maximum.accumulate(heights - steps), np.minimum.accumulate((heights - steps)[::-1])[::-1]
    return np.clip((up + down) / 2, gap / 2, 1 - gap / 2 - steps[-1]) + steps


def at_line_ends(ax: "Axes") -> None:
    """Each line's label to the right of the axes, level with its end as far as the others allow."""
    ax.get_xlim(), ax.get_ylim()
    ends = []
    for line in ax.lines:
        points = (ax.transData + ax.transAxes.inverted()).transform(line.get_xydata())
        points = points[np.isfinite(points).all(axis=1) & (points[:, 0] <= 1)]
        if len(points) and not str(line.get_label()).startswith("_"):
            ends.append((points[-1].clip(0, 1), line))
    if not ends:
        return
    ends.sort(key=lambda end: end[0][1])
    height = ax.bbox.height * 72 / ax.figure.dpi
    size = min(canvas.points("small"), height / (len(ends) + 1) / 1.1)
    widths = []
    for (end, line), y in zip(ends, _spaced(np.array([end[1] for end, _ in ends]), 1.1 * size / height)):
        colour = line.get_color()
        leader = {"arrowstyle": "-", "color": colour, "linewidth": 0.4, "alpha": 0.6, "relpos": (0, 0.5), "shrinkA": 0}
        text = ax.annotate(
            str(line.get_label()),
            end,
            (1.02, y),
            "axes fraction",
            arrowprops=leader,
            size=size,
            color=colour,
            va="center",
        )
        widths.append(len(text.get_text()) * 0.6 * size * ax.figure.dpi / 72)
    _make_room(ax, max(widths))
