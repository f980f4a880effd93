"""The table of a contrast or a decomposition: a DataFrame that knows how to draw itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.between import Pairs
from jaxmort.data.keys import product_index


class DifferenceTable(pd.DataFrame):
    """A DataFrame whose `attrs["difference"]` says what was compared."""

    @property
    def _constructor(self) -> type["DifferenceTable"]:
        return DifferenceTable


def difference_table(
    pairs: Pairs, labels: pd.Index, columns: Mapping[str, np.ndarray], *, quantity: str, shows: str, **more: Any
) -> pd.DataFrame:
    """A row for each pair and label, from arrays of pairs by labels.

    `shows` is `"difference"`, `"ratio"`, or the level of the index by which a difference is split into parts.
    """
    index = labels if pairs.keys is None else product_index(pairs.keys, labels)
    table = DifferenceTable({name: values.ravel() for name, values in columns.items()}, index)
    table.attrs["difference"] = {"quantity": quantity, "shows": shows, "sides": list(pairs.sides), **more}
    return table


def heading(table: pd.DataFrame) -> str:
    """What a table compares, such as `Difference, female minus male, by age`."""
    about = table.attrs["difference"]
    (first, second), shows = about["sides"], about["shows"]
    if shows == "ratio":
        return f"Ratio, {first} to {second}"
    return f"Difference, {first} minus {second}" + ("" if shows == "difference" else f", by {shows}")
