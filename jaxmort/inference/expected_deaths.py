"""The deaths that a fit expects in cells of age, beside those observed."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmort.data.container import Data
from jaxmort.data.keys import key_names
from jaxmort.data.records import Records
from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.coordinates import Coordinates
from jaxmort.inference.solved import Solved
from jaxmort.laws.law import Law
from jaxmort.problems.design import distinct
from jaxmort.problems.problem import Problem
from jaxmort.programs.plain import Axes, Axis

_AT_ONCE = 2**16  # records
_MOST_CELLS = 120
_CERTAIN = 50.0  # a cumulative hazard that no one survives
_NEAREST_END = 1e-6  # the share of a window that is left at a death on its very end, where the hazard is infinite


class Tally(NamedTuple):
    """Arrays of groups by cells: the deaths, those expected, and the variance of their difference."""

    deaths: np.ndarray
    expected: np.ndarray
    variance: np.ndarray


def round_edges(first: float, last: float) -> np.ndarray:
    """Whole ages where there are neither too few nor too many of them, and otherwise other round steps."""
    span = last - first
    steps = 10 ** np.floor(np.log10(span / 40)) * np.array([1, 2, 5, 10])
    step = 1 if 10 <= span <= _MOST_CELLS else steps[np.argmax(span / steps <= 40)]
    return step * np.arange(np.floor(first / step), np.ceil(last / step) + 1)


def fitted_records(problem: Problem) -> Records:
    """The records as they were fitted, in true ages. Those that were left out have no weight."""
    data, spells = problem.data, problem.spells
    assert isinstance(data, Records)
    ages = {name: getattr(spells, name) for name in ("entry", "exit", "last_alive", "right_truncation")}
    # Adding the origin back must not move an age across a whole number.
    origin = problem.options.origin
    true: dict[str, Any] = {k: x if x is None or not origin else np.round(x + origin, 10) for k, x in ages.items()}
    weight = data.weight * spells.used
    own = {"event": spells.died, "weight": weight, "sampling_weight": data.sampling_weight, "unit": data.unit}
    return Records(data.index, data.population, covariates=data.covariates, **true | own)


def record_edges(records: Records) -> np.ndarray:
    """The usual cells of records: from one census to the next if all share them, and otherwise round steps."""
    first, last = records.entry.min(), records.exit.max()
    if records.last_alive is not None:
        censuses = np.unique(np.concatenate([[first, last], records.last_alive, records.exit]))
        wide = records.last_alive < records.exit
        steps = np.searchsorted(censuses, records.exit[wide]) - np.searchsorted(censuses, records.last_alive[wide])
        if len(censuses) <= 2 * _MOST_CELLS and np.all(steps == 1):
            return censuses
    return round_edges(first, last)


def population_of_records(solved: Solved) -> np.ndarray:
    """For each record, its position among the fit's populations."""
    return distinct(solved.problem.data.covariates, key_names(solved.populations.index))[1]


@dataclass(frozen=True)
class _Cumulative:
    law: Law
    coordinates: Coordinates

    def axes(self, shapes: Any) -> Axes:
        return {"x": (Axis("ages"),)}

    def values(self, data: Arrays) -> Array:
        p = self.coordinates.for_law(list(data["theta"]), data)
        return self.law.curves.cumulative({name: p[name] for name in self.law.parameters}, data["x"])


def _cumulative(solved: Solved, theta: np.ndarray, population: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """H at a row of ages for each of some populations."""
    problem, populations = solved.problem, solved.populations
    own = populations.theta(theta[populations.fit[population]], population)
    rows = {name: values[population] for name, values in populations.rows.items()}
    batch = Batch(rows | {"theta": own, "x": ages - problem.options.origin}, {"origin": problem.shared["origin"]})
    return apply(_Cumulative.values, _Cumulative(problem.law, problem.space.coordinates), batch)


class _Course(NamedTuple):
    """By record, H at its entry, when it was last alive, at its exit, and at its truncation or else infinity."""

    entry: np.ndarray
    last_alive: np.ndarray
    exit: np.ndarray
    limit: np.ndarray

    def borne(self, hazard: np.ndarray) -> np.ndarray:
        """H as it is for someone who is known to die by the truncation, up to a constant for each record."""
        hazard = np.minimum(hazard, self.last_alive + _CERTAIN)
        if np.isinf(self.limit).all():
            return hazard
        left = np.maximum(self.limit - hazard, _NEAREST_END * np.minimum(self.limit - self.entry, 1))
        return hazard - np.log(-np.expm1(-left))


def _in_cell(course: _Course, low: np.ndarray, high: np.ndarray, dies_here: np.ndarray, wide: np.ndarray) -> Any:
    """By record, its share of a death, the hazard that it bore, and the share of information that its death keeps.

    `low` and `high` are H at the ends of its time in the cell. The age of a death within a `wide` interval is unknown,
    so the first two are expectations over that age.
    """
    low, high, alive, end = map(course.borne, (low, high, course.last_alive, course.exit))
    expected = np.minimum(high, alive) - np.minimum(low, alive)
    if not wide.any():
        return dies_here, expected, dies_here
    begin, stop, whole = np.maximum(low - alive, 0), np.maximum(high - alive, 0), np.where(wide, end - alive, 1)
    share = np.exp(-begin) * np.expm1(begin - stop) / np.expm1(-whole)
    deaths = np.where(wide, share, dies_here)
    kept = np.where(wide, (whole / 2 / np.sinh(whole / 2)) ** 2, 1)
    return deaths, expected + np.where(wide, share - (stop - begin) / np.expm1(whole), 0), deaths * kept


def of_records(
    solved: Solved, theta: np.ndarray, edges: np.ndarray, group: np.ndarray, count: int, amount: Any = 1.0
) -> Tally:
    """Each record adds the hazard that it bore in a cell, times its weights and `amount`, to the cell of its `group`.

    A record whose group is negative adds to none.
    """
    records, population = fitted_records(solved.problem), population_of_records(solved)
    amount = amount * (1.0 if records.sampling_weight is None else records.sampling_weight) * np.ones(len(group))
    alive = records.exit if records.last_alive is None else records.last_alive
    limit = np.full(len(group), np.inf) if records.right_truncation is None else records.right_truncation
    reached = np.clip(edges, records.entry.min(), records.exit.max())
    sums, chosen = np.zeros((4, count, len(edges) - 1)), np.flatnonzero((group >= 0) & (records.weight > 0))
    for rows in np.split(chosen, range(_AT_ONCE, len(chosen), _AT_ONCE)) if len(chosen) else []:
        entry, leave, truncated = records.entry[rows], records.exit[rows], np.isfinite(limit[rows])
        ages = np.column_stack([entry, alive[rows], leave, np.where(truncated, limit[rows], leave)])
        hazards = _cumulative(solved, theta, population[rows], ages)
        hazards[~truncated, 3] = np.inf
        present, own = np.unique(population[rows], return_inverse=True)
        at_edges = _cumulative(solved, theta, present, np.tile(reached, (len(present), 1)))
        for cell, (first, last) in enumerate(pairwise(edges)):
            here = np.flatnonzero((entry < last) & (leave > first))
            course, who = _Course(*hazards[here].T), rows[here]
            low = np.where(entry[here] >= first, course.entry, at_edges[own[here], cell])
            high = np.where(leave[here] <= last, course.exit, at_edges[own[here], cell + 1])
            with np.errstate(all="ignore"):
                dies_here = records.event[who] * (leave[here] <= last)
                deaths, expected, kept = _in_cell(course, low, high, dies_here, alive[who] < leave[here])
            weight = records.weight[who] * amount[who]
            for total, values in zip(sums, (deaths, expected, expected * amount[who], kept)):
                total[:, cell] += np.bincount(group[who], weight * values, count)
    deaths, expected, variance, kept = sums
    return Tally(deaths, expected, variance * np.divide(kept, deaths, out=np.ones_like(kept), where=deaths > 0))


def of_cells(solved: Solved, theta: np.ndarray) -> Tally:
    """By population and cell of counts; 0 in a cell that the fit left out."""
    problem, data, populations = solved.problem, solved.problem.data, solved.populations
    assert isinstance(data, Data)
    assert problem.loss is not None
    deaths, size, binomial = data.values["deaths"], data.edges.shape[1] - 1, problem.loss.family == "binomial"
    base = problem.cells.weight[:, :size] if problem.loss.counts else np.nan_to_num(data.values["exposure"])
    used, fitted = (base > 0) & ~np.isnan(deaths), np.zeros(deaths.shape)
    grids, grid = np.unique(np.nan_to_num(data.edges, nan=-1, posinf=np.inf), axis=0, return_inverse=True)
    for number, edges in enumerate(grids):
        rows, edges = np.flatnonzero(np.broadcast_to(grid.ravel(), len(data)) == number), edges[edges >= 0]
        if len(edges) > 1:
            query = solved.only(rows).query("qx" if binomial else "mx", edges[:-1], width=np.diff(edges))
            fitted[rows, : len(edges) - 1] = query.values(theta)
    with np.errstate(invalid="ignore"):
        expected = np.where(used, base * fitted, 0)
    variance = expected * np.where(used, 1 - fitted, 0) if binomial else expected
    if problem.loss.saturated:
        own = populations.theta(theta[populations.fit])
        phi = problem.space.coordinates.natural(list(own.T), list(populations.rows["fixed"].T), np)["phi"]
        variance = expected * (1 + phi[:, None] * expected)
    return Tally(np.where(used, deaths, 0), expected, variance)
