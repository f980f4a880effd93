"""Individual lifetimes with late entry and right censoring."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Records:
    """Individual records of one or more populations. `jm.read` makes it.

    Attributes:
        index: The populations' keys, as in `Data`. Only the columns named in `by=` are keys.
        population: Each record's position in `index`.
        entry, exit: The ages between which each record was observed. They may be equal.
        event: 1.0 for a death at `exit`, 0.0 for censoring.
        weight: The number of people that a record stands for; 1.0 unless given.
        covariates: Every other column, the keys included, a row per record in the order read.
    """

    index: pd.Index
    population: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    event: np.ndarray
    weight: np.ndarray
    covariates: pd.DataFrame

    def __len__(self) -> int:
        return len(self.index)
