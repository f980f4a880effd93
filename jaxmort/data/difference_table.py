"""The table of a contrast or a decomposition: a DataFrame that knows how to draw itself."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.collector import loading
from jaxmort.data.between import Pairs
from jaxmort.data.keys import product_index
from jaxmort.data.own_plot import OwnPlot


class About(NamedTuple):
    """What a table compares. It travels in the table's `attrs`, in types that any file format can hold.

    Attributes:
        quantity, options: As for `predict`.
        shows: `"difference"`, `"ratio"`, or the level of the index by which a difference is split into parts.
            `"expected"` is the table of `fit.expected`.
        sides: The first and the second population in words.
        intervals: Their kind in words.
        unit: That of the ages, if it is known.
        law, parameters: The title of the law that was fitted, and the description of each of its parameters.
        groups: In a decomposition by age, the first age of each part. For expected deaths, the bands' edges.
    """

    quantity: str
    shows: str
    sides: Sequence[str]
    intervals: str
    unit: str | None
    options: Mapping[str, float]
    parameters: Mapping[str, str]
    law: str = ""
    groups: Sequence[float] = ()

    @classmethod
    def of(cls, table: pd.DataFrame) -> "About":
        return cls(**table.attrs["difference"])

    @property
    def columns(self) -> list[str]:
        """Those of the estimate and its limits."""
        return ["ratio" if self.shows == "expected" else "estimate", "lower", "upper"]

    @property
    def heading(self) -> str:
        """Such as `Difference, female minus male, by age`."""
        first, second = self.sides
        if self.shows == "ratio":
            return f"Ratio, {first} to {second}"
        return f"Difference, {first} minus {second}" + ("" if self.shows == "difference" else f", by {self.shows}")


class DifferenceTable(pd.DataFrame):
    """What `contrast`, `decompose` and `expected` with a level return: a DataFrame whose `plot()` draws it."""

    @property
    def _constructor(self) -> type["DifferenceTable"]:
        return DifferenceTable

    @property
    def plot(self) -> OwnPlot:
        """`table.plot(**options)` draws the estimates with their intervals, and returns the axes.

        A key selects rows, as in `sex="female"`, and `along` names the key on the horizontal axis. The options for
        panels, words and looks are those of `fit.plot`. With `kind`, `x` or `y`, and as `table.plot.bar()`, it is
        the plot of pandas.
        """
        return OwnPlot(self, self._draw if self._is_whole() else None)

    def _is_whole(self) -> bool:
        keys = self.index.names
        if "difference" not in self.attrs or None in keys:
            return False
        about = About.of(self)
        has_levels = "age" in keys if about.shows == "expected" else about.shows in ("difference", "ratio", *keys)
        return has_levels and about.columns[0] in list(self.columns)

    def _draw(self, **options: Any) -> Any:
        with loading():
            from jaxmort.plots.differences import draw

        return draw(self, About.of(self), **options)


def difference_table(pairs: Pairs, labels: pd.Index, columns: Mapping[str, np.ndarray], about: About) -> pd.DataFrame:
    """A row for each pair and label, from arrays of pairs by labels."""
    index = labels if pairs.keys is None else product_index(pairs.keys, labels)
    table = DifferenceTable({name: values.ravel() for name, values in columns.items()}, index)
    table.attrs["difference"] = about._asdict()
    return table
