"""What was observed, as cells of age, whether the data are counts, rates or individual records."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmort.data.container import Data
from jaxmort.data.conversions import rates
from jaxmort.data.records import Records
from jaxmort.errors import quietly
from jaxmort.plots.selection import Selection
from jaxmort.problems.design import distinct

_MOST_CELLS = 120
_FEWEST_RECORDS = 10  # a continuous covariate makes each person a population, whose own rates mean nothing


class Schedule(NamedTuple):
    """One population's cells: their edges, the last of which may be infinite, and their death rates."""

    edges: np.ndarray
    rates: np.ndarray

    @property
    def is_open(self) -> np.ndarray:
        return np.isinf(self.edges[1:])


def closed(edges: np.ndarray) -> np.ndarray:
    """The edges with an open cell as wide as the one before it."""
    if np.isfinite(edges[-1]):
        return edges
    return np.append(edges[:-1], edges[-2] + (edges[-2] - edges[-3] if len(edges) > 2 else 1))


def middles(edges: np.ndarray) -> np.ndarray:
    edges = closed(edges)
    return (edges[:-1] + edges[1:]) / 2


def record_populations(populations: Selection) -> np.ndarray:
    """For each record, its position among the populations, or −1."""
    fit = populations.fit
    position = np.full(len(fit.solved.populations.fit), -1)
    position[populations.rows] = np.arange(len(populations))
    population_of = position[distinct(fit.data.covariates, populations.keys)[1]]
    return np.where(fit.solved.problem.spells.used, population_of, -1)


def _round_edges(first: float, last: float) -> np.ndarray:
    """Single years where there are neither too few nor too many of them, and otherwise other round steps."""
    span = last - first
    steps = 10 ** np.floor(np.log10(span / 40)) * np.array([1, 2, 5, 10])
    step = 1 if 10 <= span <= _MOST_CELLS else steps[np.argmax(span / steps <= 40)]
    return step * np.arange(np.floor(first / step), np.ceil(last / step) + 1)


def tabulated(populations: Selection, population_of: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges of cells, and by population the deaths and exposures in them of its records."""
    problem = populations.fit.solved.problem
    entry, leave = (x + problem.options.origin for x in (problem.spells.entry, problem.spells.exit))
    edges = _round_edges(entry.min(), leave.max())
    deaths, exposure = np.zeros((2, len(populations), len(edges) - 1))
    if (used := (population_of >= 0) & (population_of < len(populations))).any():
        present, position = np.unique(population_of[used], return_inverse=True)
        index, keys = pd.Index(present, name="group"), pd.DataFrame({"group": population_of[used]})
        event, weight = problem.spells.died[used], problem.spells.weight[used]
        if problem.spells.sampling_weight is not None:  # as many deaths as would be as precise without weights
            weight = weight * weight.sum() / (weight @ problem.spells.sampling_weight[used])
        with quietly():
            counts = Records(index, position, entry[used], leave[used], event, weight, keys).to_counts(edges)
        deaths[present], exposure[present] = counts.values["deaths"], counts.values["exposure"]
    return edges, deaths, exposure


def is_binomial(populations: Selection) -> bool:
    """Whether deaths out of those at risk were fitted. A cell's rate is then its mean hazard, −ln(1 − q)/width."""
    data = populations.fit.data
    return (
        populations.fit.solved.problem.loss_name == "binomial" and isinstance(data, Data) and "at_risk" in data.values
    )


def mean_hazards(q: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Infinite where all die, and NaN in an open cell."""
    with np.errstate(all="ignore"):
        return -np.log1p(-q) / np.where(np.isinf(widths), np.nan, widths)


def schedules(populations: Selection) -> list[Schedule]:
    data = populations.fit.data
    if not isinstance(data, Data):
        population_of = record_populations(populations)
        population_of[np.bincount(population_of + 1)[population_of + 1] < _FEWEST_RECORDS] = -1
        edges, deaths, exposure = tabulated(populations, population_of)
        return [Schedule(edges, row) for row in deaths / np.where(exposure > 0, exposure, np.nan)]
    data = data.take(populations.rows)
    grids = [row[~np.isnan(row)] for row in np.broadcast_to(data.edges, (len(data), data.edges.shape[1]))]
    seen = rates(data)
    if is_binomial(populations):
        cells, widths = populations.fit.solved.problem.cells, np.diff(data.edges)
        deaths, at_risk = (values[populations.rows, : widths.shape[1]] for values in (cells.observed, cells.weight))
        seen = mean_hazards(deaths / np.where(at_risk > 0, at_risk, np.nan), widths)
    return [Schedule(edges, row[: max(len(edges) - 1, 0)]) for edges, row in zip(grids, seen)]
