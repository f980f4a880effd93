"""The curves of `jm.kaplan_meier`, under no law."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import whole
from jaxmort.data.keys import key_frame, matching
from jaxmort.data.vocabulary import spelling_of
from jaxmort.errors import InputError, unknown
from jaxmort.plots import canvas, look
from jaxmort.plots.selection import evenly, with_unit
from jaxmort.plots.sheet import Sheet

_OWN_OPTIONS = "select", "limit", "level", "unit", "ax"


def draw(
    table: pd.DataFrame,
    *,
    select: Mapping[str, Any] | None = None,
    limit: int = canvas.NAMED,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw a table of `jm.kaplan_meier`, and return the axes. See `CurveTable.plot`."""
    about, (curve_of, groups) = table.attrs["curves"], table.index.droplevel("age").factorize()
    keys = key_frame(groups.set_names(table.index.names[:-1]))
    wanted = {name: options.pop(name) for name in list(options) if spelling_of(name, keys) in keys}
    level, unit = options.pop("level", about["level"]), options.pop("unit", about["unit"])
    if level not in (None, about["level"]):
        raise InputError(f"these intervals have the level {about['level']:g}; give another to jm.kaplan_meier")
    for name in options.keys() - set(look.OPTIONS):
        raise unknown("key or option of this plot", name, [*map(str, keys), *_OWN_OPTIONS, *look.OPTIONS])
    sheet = Sheet(look.Look.of(options), ax)
    sheet.look.check_names([keys[key].unique() for key in keys], [*keys, "age"])
    chosen = keys[matching(keys, wanted | dict(select or {}))]
    some = [rows[evenly(len(rows), whole("limit", limit))] for rows in sheet.groups(chosen)]
    drawn = chosen.iloc[np.sort(np.concatenate(some))]
    ages, values = table.index.get_level_values("age"), table.reindex(columns=["estimate", "lower", "upper"]).to_numpy()
    banded = level is not None and not sheet.is_crowded(drawn) and bool(np.isfinite(values[:, 1:]).any())
    with sheet.closed_on_error():
        for panel, rows, _ in sheet.open(drawn, list(keys)):
            for row in rows:
                own, style = curve_of == drawn.index[row], sheet.style(row)
                style.setdefault("drawstyle", "steps-post")
                x, (value, low, high) = np.append(about["start"], ages[own]), np.vstack([np.ones(3), values[own]]).T
                panel.plot(x, value, **style)
                if banded:
                    panel.fill_between(x, low, high, step="post", color=style["color"], alpha=0.18, linewidth=0)
            panel.set_ylim(-0.02, 1.02)
        notes = [f"{len(drawn)} of {len(chosen):,} populations drawn"] * (len(drawn) < len(chosen))
        notes += [f"{100 * about['level']:g}% Greenwood intervals"] * banded
        return sheet.finish(
            "Observed survival", notes, sheet.look.word("age", with_unit("Age", "age", unit)), "Share alive"
        )
