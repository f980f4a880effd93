"""Deaths and exposures, or rates, of many populations as dense arrays."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Mortality by age of one or more populations. `jm.read` makes it.

    Attributes:
        index: The populations' keys, sorted and unique. Without keys it is `[0]`, named `population`.
        edges: Cell i of a population runs from `edges[i]` to `edges[i + 1]`. There is one row if all populations share
            their cells, and otherwise a row each. An open cell ends at infinity; a row with fewer cells ends in NaN.
            A gap between two ages is a cell with missing values.
        values: Arrays of populations by cells, NaN where missing: `deaths` and `exposure` (and `at_risk`, the number
            alive at the start of the cell, if given), or exactly one of `mx`, `qx` and `lx`.
        covariates: Further columns that are constant within each population, a row per population.
    """

    index: pd.Index
    edges: np.ndarray
    values: Mapping[str, np.ndarray]
    covariates: pd.DataFrame

    @property
    def kind(self) -> str:
        """`counts`, `mx`, `qx` or `lx`."""
        return "counts" if "deaths" in self.values else next(iter(self.values))

    def __len__(self) -> int:
        return len(self.index)
