"""Simulated health histories and their summaries."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.keys import product_index
from jaxmort.data.records import Records
from jaxmort.display import Report, Table
from jaxmort.inference.queries import ages_index
from jaxmort.models.simulation.rates import rising


class HealthHistories:
    """Lives that move between health and illness. `jm.simulate_illness` makes it.

    Attributes:
        records: A record per life, as from `jm.simulate`, with its `cause` of death and its `state` at exit.
        spells: A row per stay in one state: `person`, the position in `records`; `state`, which is `healthy` or a
            diagnosis; and the ages at its `start` and `end`.
    """

    def __init__(self, records: Records, spells: pd.DataFrame) -> None:
        self.records: Records = records
        self.spells: pd.DataFrame = spells

    def _by_state(self) -> tuple[np.ndarray, pd.Index]:
        """For each spell the number of its population and state together, and the states."""
        state = self.spells["state"].cat
        population = self.records.population[self.spells["person"].to_numpy()]
        return population * len(state.categories) + state.codes.to_numpy(), state.categories.rename("state")

    def prevalence(self, ages: Any = None) -> pd.DataFrame:
        """The share of the living in each state: a row per population and state, a column per exact age.

        The ages are by default all whole ones. The share is NaN where no one is left.
        """
        records, (group, states) = self.records, self._by_state()
        whole = np.arange(np.floor(records.entry.min()), np.ceil(records.exit.max()))
        x = rising("ages", whole if ages is None else np.atleast_1d(ages).tolist())
        start, end, person = (self.spells[name].to_numpy() for name in ("start", "end", "person"))
        # Those who are censored at an age are still alive at it.
        end = np.where((end == records.exit[person]) & (records.event[person] == 0), np.nextafter(end, np.inf), end)
        shape = len(records), len(states), len(x) + 1
        joins, leaves = (
            np.bincount(group * shape[2] + np.searchsorted(x, age), minlength=np.prod(shape)) for age in (start, end)
        )
        present = (joins - leaves).reshape(shape).cumsum(axis=2)[..., :-1]
        with np.errstate(invalid="ignore"):
            shares = present / present.sum(axis=1, keepdims=True)
        return pd.DataFrame(shares.reshape(-1, len(x)), product_index(records.index, states), ages_index(x))

    def years(self) -> pd.DataFrame:
        """The mean years lived in each state until death or censoring, a row per population."""
        group, states = self._by_state()
        total = np.bincount(group, self.spells["end"] - self.spells["start"], len(self.records) * len(states))
        mean = total.reshape(-1, len(states)) / np.bincount(self.records.population)[:, None]
        return pd.DataFrame(mean, self.records.index, states)

    def deaths(self) -> pd.DataFrame:
        """The deaths by cause: a row per population and cause, a column per year of age."""
        records, cause = self.records, self.records.covariates["cause"].cat
        ages, died = np.arange(np.floor(records.entry.min()), np.ceil(records.exit.max())), records.event > 0
        group = records.population * len(cause.categories) + cause.codes.to_numpy()
        cell = np.searchsorted(ages, records.exit) - 1
        counts = np.bincount(
            (group * len(ages) + cell)[died], minlength=len(records) * len(cause.categories) * len(ages)
        )
        index = product_index(records.index, cause.categories.rename("cause"))
        return pd.DataFrame(counts.reshape(len(index), -1), index, ages_index(ages))

    def _title(self) -> str:
        return f"Health histories: {len(self.records.exit):,} lives, {len(self.spells):,} spells; mean years by state"

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.years().to_string(max_rows=12, float_format='{:.2f}'.format)}"

    def _repr_html_(self) -> str:
        return Report([self._title()], [Table("", self.years(), 4)]).html()
