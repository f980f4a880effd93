"""The `plot` of a table that knows how to draw itself."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from pandas.plotting import PlotAccessor


class OwnPlot(PlotAccessor):
    """pandas' own `plot`, but for a call that names neither a kind nor columns, if there is a `draw` to take it."""

    def __init__(self, table: pd.DataFrame, draw: Callable[..., Any] | None) -> None:
        super().__init__(table)
        self._draw = draw

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if self._draw is None or arguments or options.keys() & {"kind", "x", "y"}:
            return super().__call__(*arguments, **options)
        return self._draw(**options)
