"""A law, data and options, packed into the arrays that the engine solves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.container import Data
from jaxmort.data.keys import describe
from jaxmort.data.records import Records
from jaxmort.engine.batches import Arrays, Batch, aligned_zeros, shape_for
from jaxmort.engine.joint import Joint
from jaxmort.engine.objective import Schedule
from jaxmort.engine.observations import Cells, Spells
from jaxmort.engine.starts import Space
from jaxmort.engine.stopping import Bounds, Noise
from jaxmort.laws.law import Law
from jaxmort.losses import Loss
from jaxmort.problems.cells import pseudo_counts
from jaxmort.problems.design import Design, Groups
from jaxmort.problems.formula_terms import Terms
from jaxmort.problems.options import Options
from jaxmort.problems.spells import binned


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything about a set of fits but their solutions. A member is a population, or an individual record.

    Attributes:
        source: The data as given, cut to the ages asked. `data` is the same, repeated for each swept value.
        index: The keys of the fits.
        groups: The members of each fit, or None if every population is a fit.
        members, shared: The arrays with a row per member, and those that all share.
        n, left_out: By fit, the cells or records that are used, and those that are not.
        floor: By fit, the scale of the objective below which differences are noise.
        blocked: By fit, the status that forbids solving it, or `RUNNING`.
    """

    law: Law
    loss: Loss | None
    options: Options
    source: Data | Records
    data: Data | Records
    space: Space
    objective: Schedule | Joint
    index: pd.Index
    groups: Groups | None
    terms: Terms
    design: Design
    members: Arrays
    shared: Arrays
    n: np.ndarray
    left_out: np.ndarray
    floor: np.ndarray
    blocked: np.ndarray

    @property
    def loss_name(self) -> str:
        return self.loss.name if self.loss else "likelihood of individual records"

    @property
    def least_squares(self) -> bool:
        """Whether the variance of the errors is estimated from the residuals."""
        return self.loss is not None and not self.loss.counts

    @property
    def size(self) -> int:
        """The number of coefficients in each fit."""
        return len(self.design.parameter_of)

    @property
    def fit_of(self) -> np.ndarray:
        return self.groups.fit_of if self.groups else np.arange(len(self.index))

    @property
    def cells(self) -> Cells:
        """Of data by age, with a row per population. `edges` and `open` have no rows if all share them."""
        return Cells.of(self.shared | self.members)

    @property
    def spells(self) -> Spells:
        """Of individual records."""
        return Spells.of(self.members)

    @property
    def sample_size(self) -> np.ndarray:
        """By fit, the cells that are used, or the people that its records stand for."""
        if self.loss is not None or self.groups is None:
            return self.n
        return np.maximum(self.groups.totals(self.spells.weight), 1)

    @cached_property
    def counts_people(self) -> np.ndarray:
        """By fit of records, whether all weights are whole. If not, the sandwich and the bootstrap sample rows."""
        assert isinstance(self.data, Records)
        assert self.groups is not None
        return self.groups.totals((self.data.weight != np.rint(self.data.weight)) & self.spells.used) == 0

    @property
    def bounds(self) -> Bounds:
        return Bounds.of(self.shared)

    @property
    def has_curvature(self) -> bool:
        """Whether the objective is smooth at its optimum, as errors from a Hessian or a profile need."""
        return self.loss is None or self.loss.family != "laplace"

    def noise(self, fits: np.ndarray) -> Noise:
        return Noise(self.floor[fits], 1 / np.maximum(self.n[fits], 1))

    def gather(
        self, arrays: Arrays, fits: np.ndarray, zeroed: tuple[str, ...] = ("observed", "died", "weight")
    ) -> Arrays:
        """Arrays by member as arrays by fit, and by member within a joint fit. Padding is `zeroed`."""
        if self.groups is None:
            together = len(fits) and fits[-1] - fits[0] == len(fits) - 1 and np.all(np.diff(fits) == 1)
            return {
                name: values[fits[0] : fits[-1] + 1] if together else values[fits] for name, values in arrays.items()
            }
        shape = len(fits), int(self.groups.padded_sizes[fits].max())
        result = {name: aligned_zeros((*shape, *values.shape[1:]), values.dtype) for name, values in arrays.items()}
        for places, members, real in self.groups.windows(fits):
            for name, values in arrays.items():
                result[name][:, places] = values[members]
                if name in zeroed:
                    result[name][:, places][~real] = 0
        return result

    def batch(self, fits: np.ndarray) -> Batch:
        """The arrays of some fits from one of `blocks`."""
        return self._only_batch if self.groups and len(fits) == len(self.index) == 1 else self._batch(fits)

    @cached_property
    def _only_batch(self) -> Batch:
        """A single joint fit may be huge, and its search, errors and replicates all read the same arrays."""
        return self._batch(np.zeros(1, int))

    def _batch(self, fits: np.ndarray) -> Batch:
        rows = self.gather(self.members, fits)
        if self.groups and isinstance(self.objective, Joint):
            size = self.objective.block_size(rows["weight"].shape[1], rows["weight"][0, 0].size)
            rows["design"] = self.design.in_blocks(self.groups, fits, size)
        return Batch(rows | self.noise(fits)._asdict(), self.shared)

    def blocks(
        self, fits: np.ndarray, most: int = 2**20, fit_of: np.ndarray | None = None, calls: int = 1
    ) -> list[np.ndarray]:
        """`fits` in blocks of one shape, each of at most so many `calls` of a kernel and at most `most` fits.

        With `fit_of`, the entries are jobs of some other kind, each on one fit.
        """
        blocks = []
        padded = (
            self.groups.padded_sizes[fits if fit_of is None else fit_of[fits]]
            if self.groups
            else np.ones(len(fits), int)
        )
        for count in np.unique(padded):
            alike = fits[padded == count]
            shapes = {name: np.empty((0, count, *values.shape[1:])) for name, values in self.members.items()}
            size = min(most, calls * shape_for(shapes)[0])
            blocks += np.split(alike, range(size, len(alike), size))
        return blocks

    def in_units_of(self, fits: np.ndarray, unit: int) -> float:
        """How many fits of the size of `unit` are as much work as `fits`."""
        return self.groups.padded_sizes[fits].sum() / self.groups.padded_sizes[unit] if self.groups else len(fits)

    def sketch(self, fits: np.ndarray) -> Batch:
        """What starting values are taken from: the cells of all members of each fit together."""
        origin = {name: self.shared[name] for name in ("origin", "year")}
        if isinstance(self.data, Records):
            return Batch(self._binned_records, origin).take(fits)
        rows = self.gather(self._counts, fits, ("deaths", "exposure"))
        edges = self.gather({"edges": self.members["edges"]}, fits)["edges"] if "edges" in self.members else None
        edges = self.shared["edges"] if edges is None else edges
        x = (edges[..., 1:] + edges[..., :-1]) / 2
        if x.ndim == 1 and self.groups is None:
            return Batch(rows, origin | {"x": x})
        rows["x"] = np.broadcast_to(x, rows["deaths"].shape)
        return Batch({name: values.reshape(len(fits), -1) for name, values in rows.items()}, origin)

    @cached_property
    def _counts(self) -> Arrays:
        assert isinstance(self.data, Data)
        observed, weight, edges = self.cells[:3]
        if self.least_squares:
            return pseudo_counts(self.data, weight)
        if self.loss and self.loss.family == "binomial":
            return {"deaths": observed, "exposure": (weight - observed / 2) * np.diff(edges)}
        return {"deaths": observed, "exposure": weight}

    @cached_property
    def _binned_records(self) -> Arrays:
        return binned(self.spells, self.fit_of, len(self.index))

    def describe(self, fit: int) -> str:
        """A fit's keys, for messages."""
        return describe(self.index, fit)

    def fingerprint(self) -> list[Any]:
        """What a checkpoint must have in common with the call that resumes it, but for the law."""
        arrays = [*self.members.values(), *self.shared.values(), self.design.matrix(), self.fit_of]
        return [
            replace(self.options, covariance="model"),
            self.loss_name,
            self.index.tolist(),
            *map(np.asarray, arrays),
        ]


def covariates(data: Data | Records) -> pd.DataFrame:
    """The keys and the covariates, with a row per member."""
    if isinstance(data, Records):
        return data.covariates
    keys = data.index.to_frame(index=False)[data.keys]
    return pd.concat([keys, data.covariates.reset_index(drop=True)], axis=1)
