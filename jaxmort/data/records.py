"""Individual lifetimes, which may be censored and truncated on either side."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data import exposures
from jaxmort.data.container import Data
from jaxmort.data.keys import as_positions, describe, key_names, matching, subset, summarise
from jaxmort.display import Report, Table
from jaxmort.errors import InputError

# The arrays with an entry for each record, of which all after `weight` may be None.
COLUMNS = ("entry", "exit", "event", "weight", "sampling_weight", "last_alive", "right_truncation")
_SHOWN = 8  # records in a notebook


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
        sampling_weight: What each of those people counts for in an estimate, such as a survey weight or a pension;
            None unless given. Only its ratios matter.
        last_alive: A death fell after this age and not after `exit`. It equals `exit` for an exact death and for
            censoring, and is None unless given.
        right_truncation: The record exists only because death came by this age; infinite where that is not so, and
            None unless given.
        unit: The unit of the ages, such as `"days"`, if the source names it. It serves only for labels.
    """

    index: pd.Index
    population: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    event: np.ndarray
    weight: np.ndarray
    covariates: pd.DataFrame
    sampling_weight: np.ndarray | None = None
    last_alive: np.ndarray | None = None
    right_truncation: np.ndarray | None = None
    unit: str | None = None

    @property
    def keys(self) -> list[str]:
        """The names of the keys; empty for a single population without any."""
        return key_names(self.index)

    @property
    def total_weight(self) -> np.ndarray:
        """What each record counts for in an estimate: its people times their sampling weight."""
        return self.weight if self.sampling_weight is None else self.weight * self.sampling_weight

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Those of the arrays from `entry` to `right_truncation` that these records have, by name."""
        return {name: values for name in COLUMNS if (values := getattr(self, name)) is not None}

    @property
    def has_intervals(self) -> bool:
        """Whether some death is known only to lie between two ages."""
        return self.last_alive is not None and bool((self.last_alive < self.exit).any())

    @property
    def is_right_truncated(self) -> bool:
        """Whether some record exists only because its death came early enough."""
        return self.right_truncation is not None and bool(np.isfinite(self.right_truncation).any())

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        weighted = " weighted" if (self.total_weight != 1).any() else ""
        lines = [
            f"Records: {len(self.exit):,}{weighted} records of {len(self):,} population{'s' * (len(self) != 1)}, "
            f"{self.weight @ self.event:,.10g} deaths, ages {self.entry.min():g} to {self.exit.max():g}"
            + (f" {self.unit}" if self.unit else "")
        ]
        lines += [f"  {name}: {summarise(self.index.unique(name))}" for name in self.keys]
        if others := [str(name) for name in self.covariates.columns if name not in self.keys]:
            lines.append(f"  covariates: {', '.join(others)}")
        if self.has_intervals:
            lines.append(f"  deaths known only to an interval: {self.weight @ (self.last_alive < self.exit):,.10g}")
        if self.right_truncation is not None:
            lines.append(f"  right-truncated records: {np.isfinite(self.right_truncation).sum():,}")
        if idle := int((self.exit == self.entry).sum()):
            lines.append(f"  records with no time at risk: {idle:,}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        first = self._part(np.arange(len(self)), np.arange(len(self.exit)) < _SHOWN).to_frame()
        caption = f"The first {_SHOWN}" if len(self.exit) > _SHOWN else ""
        return Report(repr(self).splitlines(), [Table(caption, first, max_cols=20)]).html()

    def describe(self, position: int) -> str:
        """The label of the population at a position, such as `sex=female`."""
        return describe(self.index, position)

    def select(self, /, **keys: Any) -> "Records":
        """The records with the given values of keys or covariates: one value, a list or an inclusive slice for each."""
        rows = matching(self.covariates, keys)
        return self._part(np.flatnonzero(np.bincount(self.population[rows])), rows)

    def take(self, positions: Any) -> "Records":
        """The populations at the given positions (whole numbers, a slice or a mask), in that order."""
        chosen = as_positions(positions, len(self))
        if len(np.unique(chosen)) < len(chosen):
            raise InputError("take cannot repeat a population of individual records")
        return self._part(chosen, np.isin(self.population, chosen))

    def to_frame(self) -> pd.DataFrame:
        """A row per record: `entry`, `exit`, `event`, the other roles and the covariates. `jm.read` reads it back."""
        own = self.columns | {"event": self.event.astype(np.int64)}
        others = self.covariates.rename(columns={name: f"{name}_covariate" for name in own})
        frame = pd.concat([pd.DataFrame(own), others.reset_index(drop=True)], axis=1)
        if self.unit:
            frame.attrs["unit"] = self.unit
        return frame

    def to_counts(self, ages: Any = None, by: Any = None) -> Data:
        """Exact deaths and exposures by age, weighted, in time linear in the number of records.

        A death exactly on an edge counts in the cell that ends there, where the person was last at risk. Deaths and
        time outside the edges are left out, with a warning. Sampling weights are scaled so that each population has
        the number of deaths that would be as precise without them. Deaths found at censuses give numbers `at_risk` in
        cells from one census to the next. Right-truncated records are refused.

        Args:
            ages: The edges of the cells; the last may be infinite. By default, single years that cover all records.
            by: The columns that name the populations; by default the keys.
        """
        return exposures.to_counts(self, ages, by)

    def _part(self, populations: np.ndarray, rows: np.ndarray) -> "Records":
        position = np.zeros(len(self), dtype=np.int64)
        position[populations] = np.arange(len(populations))
        return Records(
            subset(self.index, populations),
            position[self.population[rows]],
            covariates=self.covariates[rows].reset_index(drop=True),
            unit=self.unit,
            **{name: values[rows] for name, values in self.columns.items()},
        )
