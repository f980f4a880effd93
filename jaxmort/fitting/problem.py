"""A law, data and options, packed into the arrays that the engine solves."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.container import Data
from jaxmort.data.records import Records
from jaxmort.engine.backend import Arrays, Batch, shape_for
from jaxmort.engine.joint import Joint
from jaxmort.engine.objective import Lifetime, Schedule
from jaxmort.engine.starts import Space
from jaxmort.engine.status import Status
from jaxmort.errors import InputError, unknown
from jaxmort.fitting import cells, formulas
from jaxmort.fitting.design import Design, Groups, design, distinct
from jaxmort.fitting.formulas import Terms
from jaxmort.fitting.options import Options
from jaxmort.fitting.parameters import resolve
from jaxmort.laws.law import Law
from jaxmort.losses import LOSSES, Loss

_SKETCH_CELLS = 24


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
        return len(self.design.owners)

    @property
    def fit_of(self) -> np.ndarray:
        return self.groups.fit_of if self.groups else np.arange(len(self.index))

    def gather(self, arrays: Arrays, fits: np.ndarray, zeroed: tuple[str, ...] = ("y", "w")) -> Arrays:
        """Arrays by member as arrays by fit, and slot if fits are joint. Slots that only pad are `zeroed`."""
        if self.groups is None:
            together = len(fits) and fits[-1] - fits[0] == len(fits) - 1 and np.all(np.diff(fits) == 1)
            return {
                name: values[fits[0] : fits[-1] + 1] if together else values[fits] for name, values in arrays.items()
            }
        members, real = self.groups.members(fits)
        result = {name: values[members] for name, values in arrays.items()}
        for name in result.keys() & zeroed:
            result[name][~real] = 0
        return result

    def batch(self, fits: np.ndarray) -> Batch:
        """The arrays of some fits from one of `blocks`."""
        rows = self.gather(self.members, fits)
        if self.groups:
            rows |= self.gather({"design": self.design.matrix}, fits)
            rows["design"] = rows["design"] @ self.design.transform[fits]
        return Batch(rows | {"floor": self.floor[fits], "per_cell": 1 / np.maximum(self.n[fits], 1)}, self.shared)

    def blocks(self, fits: np.ndarray, most: int = 2**20, fit_of: np.ndarray | None = None) -> list[np.ndarray]:
        """`fits` in blocks of one shape, each of at most one call of a kernel and at most `most` fits.

        With `fit_of`, the entries are jobs of some other kind, each on one fit.
        """
        blocks = []
        padded = self.groups.slots[fits if fit_of is None else fit_of[fits]] if self.groups else np.ones(len(fits), int)
        for slots in np.unique(padded):
            alike = fits[padded == slots]
            shapes = {name: np.empty((0, slots, *values.shape[1:])) for name, values in self.members.items()}
            size = min(most, shape_for(shapes)[0])
            blocks += np.split(alike, range(size, len(alike), size))
        return blocks

    def sketch(self, fits: np.ndarray) -> Batch:
        """What starting values are taken from: the cells of all members of each fit together."""
        origin = {"origin": self.shared["origin"]}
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
        y, w = self.members["y"], self.members["w"]
        if self.least_squares:
            return cells.pseudo_counts(self.data, w)
        if self.loss and self.loss.family == "binomial":
            w = (w - y / 2) * np.diff((self.shared | self.members)["edges"])
        return {"deaths": y, "exposure": w}

    @cached_property
    def _binned_records(self) -> Arrays:
        m, count = self.members, len(self.index)
        used = m["w"] > 0
        low, width = m["entry"][used].min(), (m["exit"][used].max() - m["entry"][used].min()) / _SKETCH_CELLS

        def tally(age: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The weight in each cell, and the time that it has spent in each cell by `age`."""
            position = (age - low) / width
            cell = np.clip(position.astype(int), 0, _SKETCH_CELLS - 1)
            number, part = (
                np.bincount(self.fit_of * _SKETCH_CELLS + cell, v, count * _SKETCH_CELLS).reshape(count, -1)
                for v in (weight, weight * (position - cell))
            )
            return number, width * (part + number.sum(axis=1, keepdims=True) - np.cumsum(number, axis=1))

        exposure = np.maximum(tally(m["exit"], m["w"])[1] - tally(m["entry"], m["w"])[1], 0)
        deaths = np.where(exposure > 0, tally(m["exit"], m["w"] * m["y"])[0], 0)
        x = np.broadcast_to(low + width * (np.arange(_SKETCH_CELLS) + 0.5), deaths.shape)
        return {"x": x, "deaths": deaths, "exposure": exposure}

    def describe(self, fit: int) -> str:
        """A fit's keys, for messages."""
        return describe(self.index, fit)

    def fingerprint(self) -> list[Any]:
        """What a checkpoint must have in common with the call that resumes it, but for the law."""
        arrays = [*self.members.values(), *self.shared.values(), self.design.matrix, self.fit_of]
        return [
            replace(self.options, covariance="model"),
            self.loss_name,
            self.index.tolist(),
            *map(np.asarray, arrays),
        ]


def describe(index: pd.Index, position: int) -> str:
    keys = index[position] if index.nlevels > 1 else [index[position]]
    return "the population" if is_keyless(index) else ", ".join(f"{n}={key}" for n, key in zip(index.names, keys))


def is_keyless(index: pd.Index) -> bool:
    return list(index.names) == ["population"] and index.tolist() == [0]


def covariates(data: Data | Records) -> pd.DataFrame:
    """The keys and the covariates, with a row per member."""
    if isinstance(data, Records):
        return data.covariates
    keys = data.index.to_frame(index=False)[data.keys]
    return pd.concat([keys, data.covariates.reset_index(drop=True)], axis=1)


def _swept(data: Data | Records, swept: dict[str, list[float]]) -> Data | Records:
    """The data once for each combination of swept values, which become keys."""
    frame = covariates(data)
    if clash := swept.keys() & set(frame.columns):
        raise InputError(f"cannot sweep over {min(clash)}: the data have a column of that name")
    values = pd.DataFrame(list(product(*swept.values())), columns=list(swept))
    rows = np.repeat(np.arange(len(frame)), len(values))
    frame = frame.iloc[rows].reset_index(drop=True).assign(**{n: np.resize(values[n], len(rows)) for n in swept})
    index, position, first = distinct(frame, [*data.keys, *swept])
    if isinstance(data, Records):
        return Records(index, position, data.entry[rows], data.exit[rows], data.event[rows], data.weight[rows], frame)
    edges = data.edges if len(data.edges) == 1 else data.edges[rows[first]]
    extra = frame[list(data.covariates.columns)].iloc[first].set_axis(index)
    return Data(index, edges, {name: v[rows[first]] for name, v in data.values.items()}, extra)


def _pack_records(data: Records, options: Options) -> Arrays:
    if options.loss is not None or options.rate != "auto":
        raise InputError("individual records have one likelihood; for loss= or rate=, fit records.to_counts()")
    first, last = (options.ages[0], options.ages[1] + 1) if options.ages else (-np.inf, np.inf)
    entry, leave = np.clip(data.entry, first, last), np.clip(data.exit, first, last)
    used = (leave > entry) & (data.weight > 0)
    if not used.any():
        span = f"{data.entry.min():g} to {data.exit.max():g}"
        raise InputError(f"no record has time at risk in the ages asked; the records run from {span}")
    # Records that are left out take the ages of one that is not, where the law is known to be defined.
    entry, leave = (np.where(used, age, age[used.argmax()]) - options.origin for age in (entry, leave))
    return {"entry": entry, "exit": leave, "y": data.event * (used & (data.exit <= last)), "w": data.weight * used}


def _check_span(law: Law, options: Options, arrays: Arrays) -> None:
    if law._form.kind in ("relational", "shifted") and options.origin:
        raise InputError("a relational model takes its ages from its standard, so it cannot have an origin")
    x = [arrays[name] for name in ("edges", "entry", "exit") if name in arrays]
    low, high = law._span
    if (np.isfinite(low) or np.isfinite(high)) and "w" in arrays:
        used = arrays["w"] > 0
        x = [np.broadcast_to(a, used.shape)[used] for a in ((x[0][..., :-1], x[0][..., 1:]) if len(x) == 1 else x)]
        if used.any() and (x[0].min() < low - 1e-9 or x[1].max() > high + 1e-9):
            covered, asked = (
                " to ".join(f"{a + options.origin:g}" for a in ends) for ends in (law._span, (x[0].min(), x[1].max()))
            )
            raise InputError(f"{law.name} covers ages {covered}, but the data run from {asked}; set ages= or origin=")


def _fits(data: Data | Records, options: Options, terms: Terms) -> tuple[pd.Index, Groups | None]:
    by = [key for key in data.keys if key not in terms.variables]
    if options.by is not None:
        by = list(dict.fromkeys([*options.by, *options.swept]))
    if by == data.keys and not terms.names:
        return data.index, Groups(data.population, len(data)) if isinstance(data, Records) else None
    frame = covariates(data)
    for key in by:
        if key not in frame:
            raise unknown("key in by=", key, map(str, frame.columns))
    index, position, _ = distinct(frame, by)
    return index, Groups(position, len(index))


def prepare(law: Law, source: Data | Records, options: Options, terms: Terms | None = None) -> Problem:
    """Check and pack. `terms` stands in for the formulas of a loaded fit, whose data are already cut to its ages."""
    if isinstance(source, Data) and options.ages and terms is None:
        source = source.between(*options.ages)
    data = _swept(source, options.swept) if options.swept else source
    loss = (
        None
        if isinstance(data, Records)
        else LOSSES[options.loss or ("poisson" if data.kind == "counts" else "log_rate")]
    )
    space, fixed = resolve(law, loss, options)
    if terms is None:
        terms = formulas.build(options.formulas, covariates(data)) if options.formulas else Terms([], {}, {}, {})
    index, groups = _fits(data, options, terms)

    member: Schedule | Lifetime
    shared: Arrays
    if isinstance(data, Records):
        members, shared, member = _pack_records(data, options), {}, Lifetime(law, space.coordinates)
        used, offered = (members["w"] > 0).astype(int), np.ones(len(data.entry), int)
        deaths = members["y"] * members["w"]
    else:
        assert loss is not None
        members, shared, layout = cells.pack(data, loss, options.origin)
        member = Schedule(law, space.coordinates, loss, options.rate, layout, cells.in_probabilities(data, loss))
        used, offered = np.count_nonzero(members["w"], axis=1), cells.countable_cells(data)
        y, w = members["y"], members["w"]
        deaths = (
            y.sum(axis=1) if loss.counts else np.sum(w * np.abs(y) ** (1 if loss.family == "laplace" else 2), axis=1)
        )
    _check_span(law, options, members | shared)
    if options.swept:
        frame = covariates(data)
        columns = [frame[name] if name in options.swept else np.full(len(frame), v) for name, v in fixed.items()]
        members["fixed"] = np.column_stack(columns)
    else:
        shared["fixed"] = np.array(list(fixed.values()), float)

    coefficients = design(space.coordinates.free, terms, groups, used > 0)
    owners = coefficients.owners
    free = np.array([name in terms.names for name, _ in coefficients.labels], bool)
    shared |= {
        "origin": np.float64(options.origin),
        "lower": np.where(free, -np.inf, space.lower[owners]),
        "upper": np.where(free, np.inf, space.upper[owners]),
        "reach": space.reach[owners],
    }
    if groups:
        used, offered, deaths = (np.bincount(groups.fit_of, v, len(index)) for v in (used, offered, deaths))
    n = used.astype(int)
    causes = [n == 0, (deaths == 0) & (len(owners) > 0), n < len(owners), coefficients.collinear]
    statuses = [Status.NO_DATA, Status.NO_DEATHS, Status.TOO_FEW_CELLS, Status.COLLINEAR]
    return Problem(
        law=law,
        loss=loss,
        options=options,
        source=source,
        data=data,
        space=space,
        objective=member
        if isinstance(member, Schedule) and not groups
        else Joint(member, tuple(owners.tolist()), (*members, "design")),
        index=index,
        groups=groups,
        terms=terms,
        design=coefficients,
        members=members,
        shared=shared,
        n=n,
        left_out=offered.astype(int) - n,
        # Rounding in the objective grows with the deaths, or with the squares of the observed values.
        floor=1e-11 * deaths if loss and not loss.counts else 1 + 1e-7 * deaths,
        blocked=np.select(causes, statuses, Status.RUNNING).astype(np.int8),
    )
