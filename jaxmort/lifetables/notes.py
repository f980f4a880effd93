"""The assumptions behind a batch of life tables, gathered into one warning."""

import numpy as np
import pandas as pd

from jaxmort.data.keys import describe, key_names
from jaxmort.errors import DataWarning, warn
from jaxmort.remedies import joined


class Notes:
    """One line for each kind of assumption, with the number of tables that it concerns and the first of them."""

    def __init__(self, index: pd.Index, age: np.ndarray) -> None:
        self._index, self._age = index, age
        self._lines: list[str] = []

    def add(self, where: np.ndarray, text: str) -> None:
        """Record `text` if `where`, a mask of populations or of populations by cells, is true anywhere."""
        rows = np.flatnonzero(where if where.ndim == 1 else where.any(axis=1))
        if not rows.size:
            return
        first = rows[0]
        place = [describe(self._index, first)] if key_names(self._index) else []
        if where.ndim == 2:
            place.append(f"age {self._age[first, where[first].argmax()]:g}")
        count = f"{rows.size:,} of {len(self._index):,} tables, first " if len(self._index) > 1 else ""
        self._lines.append(text + f" ({count}{', '.join(place)})" if place else text)

    def warn(self) -> None:
        """Issue the warning, if there is anything to say."""
        if self._lines:
            warn(
                joined("\n- ", ["life_table could not take all of the data as they stand:", *self._lines]), DataWarning
            )
