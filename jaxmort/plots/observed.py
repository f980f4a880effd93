"""What was observed, as cells of age, whether the data are counts, rates or individual records."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.checks import age_range
from jaxmort.data.container import Data
from jaxmort.data.conversions import rates
from jaxmort.data.records import Records
from jaxmort.errors import InputError, quietly
from jaxmort.inference import expected_deaths
from jaxmort.inference.graduation_tests import merged_cells
from jaxmort.inference.queries import fitted_cells
from jaxmort.plots.selection import Estimates, Selection

FEWEST_PEOPLE = 10  # a continuous covariate makes each person a population, whose own rates mean nothing
_MOST_YEARS = 200
_SMALL_SAMPLE = 1000  # deaths of a population
_DEATHS_IN_A_BIN = 8  # as the fit expects them; a rate is then good to about a third, and hardly ever 0


class Schedule(NamedTuple):
    """One population's cells: their edges, the last of which may be infinite, and their death rates.

    Counts and records also have their `deaths`, and the `exposure` or else the numbers `at_risk` that gave them.
    """

    edges: np.ndarray
    rates: np.ndarray
    deaths: np.ndarray | None = None
    exposure: np.ndarray | None = None
    at_risk: np.ndarray | None = None

    @property
    def is_small(self) -> bool:
        return self.deaths is not None and np.nansum(self.deaths) < _SMALL_SAMPLE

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
    population_of = position[expected_deaths.population_of_records(fit.solved)]
    return np.where(fit.solved.problem.spells.used, population_of, -1)


def _is_inexact(populations: Selection) -> bool:
    """Whether the data are records whose time at risk is not known."""
    if isinstance(populations.fit.data, Data):
        return False
    spells = populations.fit.solved.problem.spells
    return spells.last_alive is not None or spells.right_truncation is not None


def _cell_rates(shown: Selection, edges: np.ndarray, level: float | None, method: str | None) -> Estimates:
    """The fitted rates that the observed ones are set against.

    Inexact records have no rates of their own, and get the hazard. A central rate lies the further below that the
    wider its cell is, so censuses at uneven steps would put kinks into a smooth law.
    """
    widths = np.diff(edges)
    if is_binomial(shown):
        chances = shown.estimates("qx", edges[:-1], level, method, width=widths)
        return Estimates(*(mean_hazards(part, widths) for part in chances))
    if _is_inexact(shown):
        return shown.estimates("hazard", middles(edges), level, method)
    return shown.estimates("mx", edges[:-1], level, method, width=widths)


def record_rates(populations: Selection, edges: np.ndarray) -> np.ndarray:
    """The fitted rates which, times the exposures of `tabulated`, give the expected deaths."""
    return _cell_rates(populations, edges, None, None).value


def _as_if_exact(populations: Selection, population_of: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`tabulated` for records whose time at risk is not known: counts that stray as far from the fit."""
    solved, count = populations.fit.solved, len(populations)
    edges = expected_deaths.record_edges(expected_deaths.fitted_records(solved.problem))
    group = np.where(population_of < count, population_of, -1)
    deaths, expected, variance = expected_deaths.of_records(solved, solved.solution.theta, edges, group, count)
    rates = record_rates(populations, edges)
    scale = np.divide(expected, variance, out=np.zeros_like(variance), where=variance > 0)
    return edges, deaths * scale, np.nan_to_num(expected * scale / rates)


def tabulated(populations: Selection, population_of: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges of cells, and by population the deaths and exposures in them of its records."""
    problem = populations.fit.solved.problem
    if _is_inexact(populations):
        return _as_if_exact(populations, population_of)
    entry, leave = (x + problem.options.origin for x in (problem.spells.entry, problem.spells.exit))
    edges = expected_deaths.round_edges(entry.min(), leave.max())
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


def _while_at_risk(edges: np.ndarray, deaths: np.ndarray, exposure: np.ndarray) -> Schedule:
    """A population's cells up to its own last record, so that its curve does not run on to those of others."""
    end = len(exposure) - int(np.argmax(exposure[::-1] > 0))
    deaths, exposure = deaths[:end], exposure[:end]
    return Schedule(edges[: end + 1], deaths / np.where(exposure > 0, exposure, np.nan), deaths, exposure)


def schedules(populations: Selection) -> list[Schedule]:
    data = populations.fit.data
    if populations.is_new:
        starts, widths = fitted_cells(populations.fit.solved.problem)
        edges = np.append(starts, starts[-1] + widths[-1])
        if not isinstance(data, Data):
            edges = expected_deaths.round_edges(edges[0], edges[-1])
        return [Schedule(edges, np.full(len(edges) - 1, np.nan))] * len(populations)
    if not isinstance(data, Data):
        population_of = record_populations(populations)
        people = np.bincount(population_of + 1, data.weight)
        population_of[people[population_of + 1] < FEWEST_PEOPLE] = -1
        edges, deaths, exposure = tabulated(populations, population_of)
        return [_while_at_risk(edges, *own) for own in zip(deaths, exposure)]
    data = data.take(populations.rows)
    grids = [row[~np.isnan(row)] for row in np.broadcast_to(data.edges, (len(data), data.edges.shape[1]))]
    columns = {"rates": rates(data)} | {
        name: data.values[name] for name in ("deaths", "exposure") if name in data.values
    }
    if is_binomial(populations):
        cells, widths = populations.fit.solved.problem.cells, np.diff(data.edges)
        deaths, at_risk = (values[populations.rows, : widths.shape[1]] for values in (cells.observed, cells.weight))
        columns |= {"rates": mean_hazards(deaths / np.where(at_risk > 0, at_risk, np.nan), widths), "at_risk": at_risk}
    return [
        Schedule(edges, **{name: values[row, : max(len(edges) - 1, 0)] for name, values in columns.items()})
        for row, edges in enumerate(grids)
    ]


def in_bins(observed: Schedule, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ages and rates of points, with sparse cells joined. `fitted` holds the fit's rate in each cell.

    Cells with a death or two lie above any curve, since those with none cannot be drawn. A bin stands at the mean
    age of its expected deaths, and is as far from the curve as its deaths are from those expected.
    """
    x, rates = middles(observed.edges), observed.rates
    if observed.deaths is None or observed.exposure is None:
        return x, rates
    expected = observed.exposure * fitted
    if observed.at_risk is not None:
        expected = observed.at_risk * -np.expm1(-fitted * np.diff(observed.edges))
    cells = np.flatnonzero((expected > 0) & (observed.deaths >= 0) & ~observed.is_open)
    if not len(cells):
        return x, rates
    starts = merged_cells(expected[cells], min(_DEATHS_IN_A_BIN, expected[cells].sum() / 4))
    deaths, mean, moment = (np.add.reduceat(v[cells], starts) for v in (observed.deaths, expected, expected * x))
    joined = deaths / mean * np.exp(np.interp(moment / mean, x[cells], np.log(fitted[cells])))
    alone, last = np.diff(starts, append=len(cells)) == 1, observed.is_open
    ages, values = np.where(alone, x[cells[starts]], moment / mean), np.where(alone, rates[cells[starts]], joined)
    return np.append(ages, x[last]), np.append(values, rates[last])


def age_span(observed: list[Schedule], ages: Any) -> tuple[float, float]:
    """From the start of the first age to draw to the end of the last."""
    edges = np.concatenate([closed(each.edges) for each in observed if len(each.edges)] or [np.arange(2.0)])
    first, last = (-np.inf, np.inf) if ages is None else age_range(ages)
    first, end = first if np.isfinite(first) else edges.min(), last + 1 if np.isfinite(last) else edges.max()
    if not first < end:
        raise InputError(f"ages={ages!r} leaves nothing to draw; give a first and a last age")
    return first, end


def age_steps(first: float, end: float) -> np.ndarray:
    """Edges from one age to another, a year apart unless that makes too many."""
    return np.linspace(first, end, int(min(np.ceil(max(end - first, 0)), _MOST_YEARS)) + 1)


def age_grid(first: float, end: float) -> np.ndarray:
    """The ages at which to evaluate a curve. At mid-year, a law that is stated by year of age shows no steps."""
    return np.append(first, middles(age_steps(first, end))) if end - first >= 15 else np.linspace(first, end, 100)


def fitted_rates(shown: Selection, cells: list[np.ndarray], level: float | None, method: str | None) -> list[Estimates]:
    """Each population's rates in its own cells, which are what the fit compared with the data."""
    alike: dict[bytes, list[int]] = {}
    for position, edges in enumerate(cells):
        alike.setdefault(edges.tobytes(), []).append(position)
    found: dict[int, Estimates] = {}
    for members in alike.values():
        estimates = _cell_rates(shown.take(members), cells[members[0]], level, method)
        found |= {position: estimates.part(row) for row, position in enumerate(members)}
    return [found[position] for position in range(len(cells))]


def joined_points(shown: Selection, observed: list[Schedule], binned: bool | None) -> list[Any]:
    """For each population, its points if its cells are to be joined and some are sparse, and otherwise None."""
    if shown.is_new:
        return [None] * len(observed)
    records = not isinstance(shown.fit.data, Data)
    wanted = [len(each.edges) > 1 and (records or each.is_small if binned is None else binned) for each in observed]
    found: list[Any] = [None] * len(observed)
    if len(chosen := np.flatnonzero(wanted)):
        for i, fitted in zip(chosen, fitted_rates(shown.take(chosen), [observed[i].edges for i in chosen], None, None)):
            points = in_bins(observed[i], fitted.value)
            found[i] = points if np.sum(~np.isnan(points[1])) < np.sum(~np.isnan(observed[i].rates)) else None
    return found
