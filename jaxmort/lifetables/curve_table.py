"""The table of `jm.kaplan_meier`: a DataFrame that knows its medians, and how to draw itself."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmort.collector import loading
from jaxmort.data.own_plot import OwnPlot

_HALF = 0.5 + 1e-12  # a product of fractions may miss a half by rounding


class CurveTable(pd.DataFrame):
    """What `jm.kaplan_meier` returns. Whatever is cut from it is a plain DataFrame, since its curves may not be whole.

    `attrs["curves"]` holds the age at which they `start`, the `unit` of the ages and the `level` of the intervals.
    """

    def medians(self) -> pd.DataFrame:
        """A row per population: its `deaths` and `censored`, and the `median` age at death with `lower` and `upper`.

        These are the first ages at which the curve and its limits are down to a half, and NaN where one never is.
        """
        keys, ages = list(range(self.index.nlevels - 1)), self.index.get_level_values("age")
        halved = {
            name: np.where(self[column] <= _HALF, ages, np.nan)
            for name, column in (("median", "estimate"), ("lower", "lower"), ("upper", "upper"))
        }
        counts = self[["deaths", "censored"]].groupby(level=keys).sum(min_count=1)
        return pd.concat([counts, pd.DataFrame(halved, self.index).groupby(level=keys).min()], axis=1)

    @property
    def plot(self) -> OwnPlot:
        """`curves.plot(**options)` draws the curves as steps in their bands, and returns the axes.

        A key selects curves, as in `sex="female"`, `level=None` leaves out the bands, and `limit` is the most curves in
        a panel. The options for panels, words and looks are those of `fit.plot`. With `kind`, `x` or `y`, it is the
        plot of pandas.
        """
        is_whole = "curves" in self.attrs and self.index.names[-1] == "age" and "estimate" in self
        return OwnPlot(self, self._draw if is_whole else None)

    def _draw(self, **options: Any) -> Any:
        with loading():
            from jaxmort.plots.steps import draw

        return draw(self, **options)
