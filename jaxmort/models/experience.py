"""`fit.expected` and `fit.tests`: actual deaths against those that a fit or a standard expects."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import confidence_level, number
from jaxmort.data import limits
from jaxmort.data.container import Data
from jaxmort.data.difference_table import About, DifferenceTable
from jaxmort.data.keys import as_list, describe, key_names, product_index
from jaxmort.data.records import Records
from jaxmort.data.survival_curves import Lives, rows_by_group
from jaxmort.data.time_scale import unit_of
from jaxmort.errors import DataWarning, InputError, quietly, unknown, warn
from jaxmort.inference import expected_deaths, graduation_tests
from jaxmort.inference.cohort_solved import CohortSolved
from jaxmort.inference.expected_deaths import Tally
from jaxmort.inference.queries import ages_index
from jaxmort.inference.solved import Solved
from jaxmort.models.law_fitting import fit as fit_law
from jaxmort.models.standards import matched
from jaxmort.problems.design import distinct
from jaxmort.problems.problem import Problem, covariates
from jaxmort.readers.typed_numbers import read_numbers, without_currency
from jaxmort.remedies import option
from jaxmort.results.fit_result import Fit
from jaxmort.student import critical_values

_MOST_LEVELS = 12  # a covariate of records with more distinct numbers is continuous, and makes no groups
_STEP = 1e-6  # in standard errors, for the direction in which each coefficient moves the expected deaths


def _default_groups(solved: Solved) -> list[str]:
    problem, keys = solved.problem, key_names(solved.populations.index)
    if isinstance(problem.data, Data):
        return keys
    frame, own = problem.data.covariates, key_names(problem.index)
    return [k for k in keys if k in own or frame[k].dtype.kind not in "iuf" or frame[k].nunique() <= _MOST_LEVELS]


def _bands(bands: Any, first: float, last: float) -> np.ndarray:
    """Edges from a width or from a list."""
    if isinstance(bands, Real):
        width = number("bands", bands)
        if width > 0 and (last - first) / width < limits.AGES:
            return width * np.arange(np.floor(first / width), np.ceil(last / width) + 1)
    else:
        edges = pd.to_numeric(pd.Series(as_list(bands)), errors="coerce").to_numpy(float, copy=True)
        if 2 <= len(edges) <= limits.AGES and np.isfinite(edges[:-1]).all() and (np.diff(edges) > 0).all():
            return edges
    raise InputError(option("bands") + f" is a width such as 5, or rising edges such as 60, 70, 80, inf; not {bands!r}")


def _amounts(problem: Problem, name: str | None) -> Any:
    if name is None:
        return 1.0
    if not isinstance(problem.data, Records):
        raise InputError(
            option("amounts")
            + " needs individual records; for tables of amounts, give tests their "
            + option("dispersion")
        )
    if name not in problem.data.covariates:
        if problem.data.sampling_weight is not None:
            raise InputError(
                f"these records have no covariate {name!r}. If it is their sampling weight, they count by amounts "
                "already: leave out " + option("amounts")
            )
        raise unknown("column in " + option("amounts"), name, map(str, problem.data.covariates.columns))
    column = without_currency(problem.data.covariates[name])
    values = read_numbers(column.astype(float) if column.dtype.kind == "b" else column, "the amounts")
    if (bad := ~((values >= 0) & (values < np.inf))).any():
        raise InputError(f"the amount {name!r} is missing, negative or infinite in {bad.sum():,} records")
    return values


def _standards(problem: Problem, standard: Any) -> list[tuple[Solved, np.ndarray]]:
    """The data under each of the standard's populations, and which members belong to it."""
    options: dict[str, Any] = {"ages": problem.options.ages}
    if problem.loss:
        options = {"loss": "binomial" if problem.loss.family == "binomial" else "poisson", "rate": problem.options.rate}
    found = []
    for law, belongs in matched(standard, covariates(problem.data)):
        try:
            with quietly():
                found.append((fit_law(law, problem.data, fixed={"g": 1}, **options).solved, belongs))
        except InputError as error:
            raise InputError(str(error).replace(law.name, "the standard").partition("; set")[0]) from None
    return found


class _Study:
    """Groups and bands of age, and what is expected in them."""

    def __init__(self, solved: Solved, standard: Any, bands: Any, by: list[str], amounts: str | None) -> None:
        problem, data = solved.problem, solved.problem.data
        if isinstance(data, Data) and data.kind != "counts":
            raise InputError(f"expected deaths need deaths and exposures or individual records, not {data.kind}")
        members = covariates(data)
        for name in by:
            if name not in members:
                raise unknown("column in " + option("by", of="expected"), name, map(str, members.columns))
        self.index, self.group, first = distinct(members, list(dict.fromkeys(by)))
        self.fit_of, self.amount = problem.fit_of[first], _amounts(problem, amounts)
        self.bases = [(solved, np.ones(len(members), bool))] if standard is None else _standards(problem, standard)
        self.cut: float | None = None  # an edge within the interval of a death
        if isinstance(data, Data):
            self.edges, self.band = self._of_cells(data, bands)
        else:
            records = expected_deaths.fitted_records(problem)
            span = records.entry.min(), records.exit.max()
            self.edges = expected_deaths.record_edges(records) if bands is None else _bands(bands, *span)
            self.cut = next(iter(self.edges[Lives.of(records).cut_by(self.edges)]), None)
        if any(isinstance(basis, CohortSolved) for basis, _ in self.bases):
            raise InputError("a cohort fit is no graduation; judge it by its residuals, or compare it with a standard")
        if len(self.index) * len(self.edges) > limits.CELLS // 10:
            raise InputError(f"{len(self.index):,} groups by {len(self.edges) - 1:,} ages are too many; take fewer")

    @staticmethod
    def _of_cells(data: Data, bands: Any) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the bands, and the band of each cell or −1."""
        starts, ends = data.edges[:, :-1], data.edges[:, 1:]
        real = ~np.isnan(ends)
        if bands is None:
            edges = np.append(np.unique(starts[real]), np.inf)
        else:
            edges = _bands(bands, starts[real].min(), np.where(np.isinf(ends), starts + 1e-6, ends)[real].max())
            edges[-1] = np.inf if isinstance(bands, Real) else edges[-1]
            for edge in edges:
                if (across := (starts < edge) & (edge < ends)).any():
                    cell = f"{starts[across][0]:g} to {ends[across][0]:g}"
                    raise InputError(option("bands") + f" has an edge at {edge:g}, within the data's cell from {cell}")
        band = np.searchsorted(edges, starts, side="right") - 1
        return edges, np.where(real & (band < len(edges) - 1), band, -1)

    def _under(self, solved: Solved, own: np.ndarray, shift: Any) -> Tally:
        theta = np.where(solved.converged[:, None], solved.solution.theta + shift, np.nan)
        shape = len(self.index), len(self.edges) - 1
        if isinstance(solved.problem.data, Records):
            group = np.where(own, self.group, -1)
            return expected_deaths.of_records(solved, theta, self.edges, group, shape[0], self.amount)
        inside, place = own[:, None] & (self.band >= 0), self.group[:, None] * shape[1] + self.band
        sums = (np.bincount(place[inside], v[inside], np.prod(shape)) for v in expected_deaths.of_cells(solved, theta))
        return Tally(*(values.reshape(shape) for values in sums))

    def tally(self, shift: Any = 0.0) -> Tally:
        """By group and band, with the fit's coordinates moved by `shift`."""
        return Tally(*np.sum([self._under(solved, own, shift) for solved, own in self.bases], axis=0))


def _limits(deaths: np.ndarray, mean: np.ndarray, variance: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The score interval: the factors on the expected deaths, and on their variance, under which z would pass."""
    reach = critical_values(level) ** 2 * variance / mean / 2
    middle, half = deaths + reach, np.sqrt(reach * (2 * deaths + reach))
    return {"lower": np.maximum(middle - half, 0) / mean, "upper": (middle + half) / mean}


def expected(fit: Fit, standard: Any, bands: Any, by: Any, amounts: str | None, level: float | None) -> pd.DataFrame:
    """See `Fit.expected`."""
    groups = _default_groups(fit.solved) if by is None else [*as_list(by), *fit.solved.problem.options.swept]
    study = _Study(fit.solved, standard, bands, groups, amounts)
    deaths, mean, variance = (values.ravel() for values in study.tally())
    if study.cut is not None:
        warn(
            f"age {study.cut:g} lies within the interval of a death. Such deaths are shared out among the bands as "
            "the law expects, so z understates the misfit",
            DataWarning,
        )
    with np.errstate(all="ignore"):
        columns = {"deaths": deaths, "expected": mean, "ratio": deaths / mean, "z": (deaths - mean) / np.sqrt(variance)}
        columns |= {} if level is None else _limits(deaths, mean, variance, confidence_level(level))
    table = pd.DataFrame(columns, product_index(study.index, ages_index(study.edges[:-1])))
    if level is not None:
        weighted = amounts is not None or getattr(fit.data, "sampling_weight", None) is not None
        table = DifferenceTable(table)
        table.attrs["difference"] = About(
            quantity="Deaths by amounts" if weighted else "Deaths",
            shows="expected",
            sides=("actual", "expected under the " + ("fit" if standard is None else "standard")),
            intervals=f"{100 * level:g}% intervals",
            unit=unit_of(fit.data, fit.solved.problem.shared["year"]),
            options={},
            parameters={},
            groups=study.edges.tolist(),
        )._asdict()
    if not (seen := (deaths != 0) | (mean != 0)).any():
        raise InputError("no one is at risk in these " + option("bands"))
    return table[seen]


def _slopes(study: _Study, solved: Solved, at: Tally) -> np.ndarray:
    """Groups by bands by coordinates: the direction in which each moves the expected deaths; 0 if it is on a bound."""
    steps = _STEP * np.sqrt(np.abs(np.einsum("fkk->fk", solved.solution.variances[:, 1])))
    moved = [study.tally(steps * unit).expected - at.expected for unit in np.eye(solved.problem.size)]
    free = ~solved.problem.bounds.touched(solved.solution.theta)[study.fit_of]
    return np.stack(moved, axis=-1) * free[:, None] if moved else np.zeros((*at.expected.shape, 0))


def _absorbed(problem: Problem, amount: Any) -> np.ndarray:
    """By fit, the squared correlation between its deaths as they were fitted and the same by amounts."""
    if np.ndim(amount) == 0:
        return np.ones(len(problem.index))
    spells = problem.spells
    deaths = spells.died * spells.weight * (1 if spells.sampling_weight is None else spells.sampling_weight)
    count, first, second = (np.bincount(problem.fit_of, deaths * amount**k, len(problem.index)) for k in range(3))
    return first**2 / np.maximum(count * second, 1e-300)


def tests(fit: Fit, standard: Any, bands: Any, amounts: str | None, dispersion: float) -> pd.DataFrame:
    """See `Fit.tests`."""
    solved, problem = fit.solved, fit.solved.problem
    if number("dispersion", dispersion) <= 0:
        raise InputError(f"dispersion is a factor on the variance of the deaths, so it is positive, not {dispersion!r}")
    study = _Study(solved, standard, bands, _default_groups(solved), amounts)
    if standard is None and not solved.has_profiles:
        raise InputError(
            "the tests do not hold for a fit that is smoothed by random effects or a penalty; judge it by its "
            "residuals, or test the data against a standard"
        )
    if study.cut is not None:
        raise InputError(
            f"the tests need the deaths in each band, and age {study.cut:g} lies within the interval of a death; give "
            + option("bands")
            + " at ages of a census that all records share"
        )
    at = study.tally()
    slopes = _slopes(study, solved, at) if standard is None else np.zeros((*at.expected.shape, 0))
    weighted = amounts is not None or getattr(problem.data, "sampling_weight", None) is not None
    with np.errstate(all="ignore"):
        sizes = (at.expected**2 / at.variance if weighted else np.minimum(at.expected, at.variance)) / dispersion
    sizes, absorbed = np.nan_to_num(sizes), _absorbed(problem, study.amount)
    ungrouped = isinstance(problem.data, Records) and amounts is None
    rows: list[dict[str, float]] = []
    for number_of_fit, groups in enumerate(rows_by_group(study.fit_of, len(problem.index))):
        group, band = np.nonzero((at.expected[groups] != 0) | (at.deaths[groups] != 0))
        place = groups[group], band
        if not len(band) or not np.isfinite(at.expected[place].sum() + slopes[place].sum()):
            rows.append({})
            continue
        firsts = np.flatnonzero(np.diff(group, prepend=-1))
        runs = np.split(sizes[place], firsts[1:])
        starts = np.concatenate(
            [
                first + graduation_tests.merged_cells(run, graduation_tests.FEWEST_EXPECTED)
                for first, run in zip(firsts, runs)
            ]
        )
        excess, variance, slope = (
            np.add.reduceat(v[place], starts) for v in (at.deaths - at.expected, at.variance, slopes)
        )
        ages, follows = study.edges[band[starts]], ~np.isin(starts, firsts)
        cells = graduation_tests.Deviations(
            excess, variance * dispersion, ages, follows, slope, absorbed[number_of_fit], ungrouped
        )
        rows.append(graduation_tests.tested(cells) if variance.min() > 0 else {})
    table = pd.DataFrame(rows, problem.index, list(graduation_tests.COLUMNS))
    if (untested := table["chi_square"].isna().to_numpy() & solved.converged).any():
        warn(
            f"{untested.sum():,} fits have too few deaths or bands to test, first "
            + describe(problem.index, int(untested.argmax())),
            DataWarning,
        )
    return table
