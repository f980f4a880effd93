"""Hansen's model, posed for the solver.

The cohorts share the coordinates of the baseline, and then δ in each year for which it is estimated. Each has two of
its own: the log of its mean frailty and ln(1 + σ²), where σ² = 1/shape. A cohort without heterogeneity is then a point
on a bound, and not at infinity.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmort.data.container import Data
from jaxmort.engine.batches import Arrays
from jaxmort.engine.coordinates import Coordinates
from jaxmort.engine.panel import Panel, proportional_start
from jaxmort.engine.runner import Runner
from jaxmort.engine.status import Status, is_converged
from jaxmort.errors import InputError, quietly
from jaxmort.laws.frailty import gamma_transform
from jaxmort.laws.law import Law
from jaxmort.losses import LOSSES
from jaxmort.problems.cells import in_probabilities, padded_size
from jaxmort.problems.cohort_paths import Paths
from jaxmort.problems.options import Options
from jaxmort.problems.preparation import prepare
from jaxmort.problems.search import Search
from jaxmort.remedies import either, option

MOST_SIGMA2 = 1e4
LOG_RANGE = 100.0  # how far a logarithm may move from its start
_MOST_SLOPES = 2**28  # cohorts × ages², the derivatives that are held at once: 2 GiB
_FIRST_SIGMA2 = 0.5
_FIRST_DISASTER = 1e-4
_LOG_REACH, _DISASTER_REACH = 3.0, 0.1


@dataclass(frozen=True)
class Hansen:
    """The rates of one cohort, from the `common` coordinates, its own, and its row of arrays by year of age.

    Attributes:
        law, coordinates: Of a baseline that is a law. Otherwise its logarithm at each age is a coordinate.
        disasters: The number of years in which δ is estimated.
    """

    law: Law | None
    coordinates: Coordinates | None
    disasters: int

    def baseline(self, common: Array, row: Arrays) -> Array:
        if self.law is None or self.coordinates is None:
            return jnp.exp(common[: len(row["effect"])])
        p = self.coordinates.for_law(list(common[: len(self.coordinates.free)]), {"fixed": row["held"], "origin": 0.0})
        steps = jnp.diff(self.law.curves.cumulative(p, row["edges"]))
        return jnp.where(steps < 0, np.nan, steps)

    def disaster(self, common: Array, row: Arrays) -> Array:
        return row["disaster"] + row["struck"] @ common[-self.disasters :] if self.disasters else row["disaster"]

    def __call__(self, common: Array, own: Array, row: Arrays) -> Array:
        """The mean hazard in each year of age, from the frailty of those who are alive at its start."""
        steps, sigma2 = jnp.exp(own[0]) * row["effect"] * self.baseline(common, row), jnp.expm1(own[1])
        before = steps @ np.triu(np.ones((len(steps), len(steps))), 1)
        return gamma_transform(sigma2, steps / (1 + sigma2 * before)) + self.disaster(common, row)


@dataclass(frozen=True)
class Settings:
    """The options of `jm.fit_cohort_frailty` as plain values. `known` is a given baseline at the ages of `Paths`."""

    loss: str
    smoothing: float
    anchor: float
    covariance: str
    max_iterations: int
    disaster_years: list[int] = field(default_factory=list)
    known: list[float] | None = None


class _Baseline(NamedTuple):
    """The baseline's coordinates, and the starts of the cohorts' log mean frailties that go with them."""

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    reach: np.ndarray
    log_mean: np.ndarray
    coordinates: Coordinates | None = None
    held: Any = ()


class Study(NamedTuple):
    """All of a cohort fit but its solution.

    Attributes:
        law: The baseline's, if it has one.
        fitted: The positions of the cohorts that take part.
        rows: The arrays of the `panel`, padded, with `lower` and `upper` for the coordinates.
    """

    data: Data
    paths: Paths
    settings: Settings
    law: Law | None
    model: Hansen
    panel: Panel
    fitted: np.ndarray
    rows: Arrays
    start: np.ndarray
    reach: np.ndarray

    @property
    def shared(self) -> int:
        """The number of common coordinates."""
        return self.rows["roughness"].shape[1]

    def split(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the solver's coordinates along a last axis, the common ones, and each cohort's log mean and σ²."""
        own = np.full((*theta.shape[:-1], len(self.data), 2), np.nan)
        own[..., self.fitted, :] = theta[..., self.shared :].reshape(*theta.shape[:-1], -1, 2)[
            ..., : len(self.fitted), :
        ]
        own[..., 1] = np.expm1(own[..., 1])
        return theta[..., : self.shared], own


def _padded(values: np.ndarray, *shape: int) -> np.ndarray:
    """With zeros up to a shape of the leading axes."""
    return np.pad(values, [(0, size - have) for size, have in zip((*shape, *values.shape[len(shape) :]), values.shape)])


def _proportional(paths: Paths, fitted: np.ndarray, counts: bool) -> tuple[np.ndarray, np.ndarray]:
    """Deaths and exposures whose rates are about a factor by age times one by cohort.

    Under gamma frailty the survivors' mean frailty is S^σ², which this takes out.
    """
    used = paths.weight[fitted] > 0
    rates = np.where(used, np.maximum(paths.rates - paths.disaster, paths.rates / 10)[fitted], 0)
    capped = np.minimum(rates, 1)
    selected = np.where(used, paths.effect[fitted], 0) * np.exp(-_FIRST_SIGMA2 * (capped.cumsum(axis=1) - capped / 2))
    weight = paths.weight[fitted] if counts else used / np.maximum(rates.sum(axis=0) / used.sum(axis=0).clip(1), 1e-9)
    return rates * weight, selected * weight


def _by_age(start: np.ndarray, free: np.ndarray, log_mean: np.ndarray) -> _Baseline:
    start, free = (_padded(values, padded_size(len(start))) for values in (start, free))
    return _Baseline(
        start, start - LOG_RANGE * free, start + LOG_RANGE * free, np.full(len(start), _LOG_REACH), log_mean
    )


def _free_baseline(
    paths: Paths, counts: tuple[np.ndarray, np.ndarray], smoothed: np.ndarray, anchor: float
) -> _Baseline:
    """A value for each age. It is `anchor` at the youngest with deaths, and 0 where there are none."""
    deadly = np.any((paths.weight > 0) & (paths.rates > 0), axis=0)
    if (gaps := ~paths.weight.any(axis=0) & ~smoothed).any():
        raise InputError(
            f"no cohort has a usable cell at age {paths.ages[gaps][0]}, so the baseline has a gap; bridge it with "
            + option("smoothing")
            + ", or keep to one side with "
            + option("ages")
        )
    held, (start, log_mean) = int(deadly.argmax()), proportional_start(*counts)
    shift = np.log(anchor) - start[held]
    start = np.interp(paths.ages, paths.ages[deadly], start[deadly]) + shift
    start[~deadly & ~smoothed] = np.log(anchor) - LOG_RANGE
    return _by_age(start, (deadly | smoothed) & (np.arange(len(start)) != held), log_mean - shift)


def _known_baseline(known: list[float], counts: tuple[np.ndarray, np.ndarray]) -> _Baseline:
    values = np.maximum(known, np.exp(-LOG_RANGE) * max(known))
    return _by_age(np.log(values), np.zeros(len(known), bool), np.log(counts[0].sum(axis=1) / (counts[1] @ values)))


def _law_baseline(law: Law, paths: Paths, counts: tuple[np.ndarray, np.ndarray]) -> _Baseline:
    """The law is the hazard of frailty 1, which is the first cohort's mean."""
    log_mean = proportional_start(*counts)[1]
    log_mean, index = log_mean - log_mean[0], pd.Index([0], name="population")
    values = {"deaths": counts[0].sum(axis=0)[None], "exposure": (np.exp(log_mean) @ counts[1])[None]}
    rough = Data(index, np.append(paths.ages, paths.ages[-1] + 1.0)[None], values, pd.DataFrame(index=index))
    if law.curves.roughness:
        raise InputError("TOPALS cannot be the baseline; smooth a free one with " + option("smoothing"))
    with quietly():
        problem = prepare(law, rough, Options())
        solution = Search(problem, None, Runner()).run()
    if not is_converged(solution.status).all():
        raise InputError(f"{law.name} could not be fitted to the ages of the cohorts; try other " + option("ages"))
    lower, upper, reach = problem.bounds
    return _Baseline(
        solution.theta[0], lower, upper, reach, log_mean, problem.space.coordinates, problem.shared["fixed"]
    )


def _struck(data: Data, paths: Paths, years: list[int]) -> np.ndarray:
    """By cohort, age and year of disaster, whether they meet."""
    born = data.index.get_level_values("cohort").to_numpy()
    begun = np.arange(len(paths.ages)) >= paths.first[:, None]
    struck = ((born[:, None] + paths.ages)[..., None] == np.array(years, int)) & begun[..., None]
    for year, met in zip(years, (struck & (paths.weight > 0)[..., None]).any(axis=(0, 1))):
        if not met:
            raise InputError(f"no cohort is observed in {year}; leave it out of " + option("disaster_years"))
    return struck.astype(float)


def rows_of(study: Study, which: Any = slice(None)) -> Arrays:
    """What `Hansen` needs of some cohorts, with the ages padded as in the study."""
    ages = study.rows["observed"].shape[1]
    return _rows(study.data, study.paths, study.settings, ages, study.rows["held"][0], which)


def _rows(data: Data, paths: Paths, settings: Settings, ages: int, held: Any, which: Any) -> Arrays:
    edges = np.minimum(paths.ages[0] + np.arange(ages + 1.0), paths.ages[-1] + 1)
    by_age = {
        "effect": paths.effect,
        "disaster": paths.disaster,
        "struck": _struck(data, paths, settings.disaster_years),
    }
    rows = {name: _padded(np.nan_to_num(values), len(data), ages) for name, values in by_age.items()}
    rows |= {"edges": np.tile(edges, (len(data), 1)), "held": np.tile(np.array(held, float), (len(data), 1))}
    return {name: values[which] for name, values in rows.items()}


def pose(data: Data, paths: Paths, settings: Settings, law: Law | None) -> Study:
    """The study of the cohorts that are not blocked. `law` is frozen."""
    loss, fitted, ages = LOSSES[settings.loss], np.flatnonzero(paths.blocked == Status.RUNNING), len(paths.ages)
    if len(fitted) > (most := _MOST_SLOPES // ages**2):
        raise InputError(
            f"a baseline of {ages:,} ages can be fitted to {most:,} cohorts, not {len(fitted):,}; select fewer"
        )
    if settings.smoothing and (law or settings.known):
        raise InputError(
            "only a free baseline is smoothed; leave out " + either(option("smoothing"), option("baseline"))
        )
    # Second differences, but for the one that holds age 0: the fall after infancy is no roughness.
    roughness = np.sqrt(settings.smoothing) * np.diff(np.eye(ages), 2, axis=0) * (paths.ages[:-2, None] > 0)
    counts = _proportional(paths, fitted, loss.counts)
    if law is not None:
        baseline, roughness = _law_baseline(law, paths, counts), np.zeros((1, 0))
    elif settings.known is not None:
        baseline = _known_baseline(settings.known, counts)
    else:
        baseline = _free_baseline(paths, counts, roughness.any(axis=0), settings.anchor)

    shape, disasters = (padded_size(len(fitted)), padded_size(ages)), len(settings.disaster_years)
    # Cohorts that only pad repeat the first one's arrays, and have no weight.
    extra = _rows(data, paths, settings, shape[1], baseline.held, np.resize(fitted, shape[0]))
    rows = extra | {name: _padded(getattr(paths, name)[fitted], *shape) for name in ("observed", "weight")}
    rows["roughness"] = _padded(roughness, shape[1], len(baseline.start) + disasters)

    def joined(common: np.ndarray, disaster: float, log_mean: np.ndarray, log_sigma2: float) -> np.ndarray:
        own = _padded(np.column_stack([log_mean, np.full(len(fitted), log_sigma2)]), shape[0])
        return np.concatenate([common, np.full(disasters, disaster), own.ravel()])

    room = LOG_RANGE * ((np.arange(len(fitted)) > 0) | (law is None))
    rows["lower"] = joined(baseline.lower, 0, baseline.log_mean - room, 0)
    rows["upper"] = joined(baseline.upper, np.inf, baseline.log_mean + room, np.log1p(MOST_SIGMA2))
    start = joined(baseline.start, _FIRST_DISASTER, baseline.log_mean, np.log1p(_FIRST_SIGMA2))
    reach = np.concatenate([baseline.reach, np.full(disasters, _DISASTER_REACH), np.full(2 * shape[0], _LOG_REACH)])
    model = Hansen(law, baseline.coordinates, disasters)
    panel = Panel(model, loss, tuple(extra), in_probabilities(data, loss))
    return Study(data, paths, settings, law, model, panel, fitted, rows, start, reach)
