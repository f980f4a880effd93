"""`jm.fit_cohort_frailty`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import age_range, number, one_of, whole
from jaxmort.data.container import Data
from jaxmort.data.keys import as_list
from jaxmort.engine.panel import solve
from jaxmort.errors import FitWarning, InputError, warn
from jaxmort.inference.cohort_solved import CohortSolved, End
from jaxmort.laws.catalogue import get
from jaxmort.laws.freezing import frozen
from jaxmort.laws.law import Law
from jaxmort.losses import LOSSES
from jaxmort.problems.cohort_model import Settings, pose
from jaxmort.problems.cohort_paths import trace
from jaxmort.problems.diagnosis import failures
from jaxmort.problems.options import COVARIANCES
from jaxmort.readers.reading import read
from jaxmort.remedies import either, feature, option
from jaxmort.results.cohort_result import CohortFit

_LOSSES = ("poisson", "binomial", "log_rate", "rate", "relative", "chi_square")


def fit_cohort_frailty(
    cohorts: Any,
    *,
    period_effect: Any = None,
    disaster: Any = None,
    disaster_years: Sequence[int] = (),
    baseline: Any = None,
    ages: tuple[float, float] | range | None = None,
    loss: str | None = None,
    smoothing: float = 0,
    anchor: float = 0.002635,
    covariance: str = "model",
    max_iterations: int = 500,
) -> CohortFit:
    """Fit Hansen's model: a person of frailty z, aged x in year t, has the hazard z·ε(t)·baseline(x) + δ(t).

    The baseline is common to all cohorts. Frailty is gamma, with a shape and a
    scale for each. Cohort c is aged x in year c + x, and its ε is relative to the year in which it is first seen.

    Args:
        cohorts: Counts or rates by single years of age with the key `cohort`, or anything that `jm.read` reads so.
        period_effect: ε, as from `jm.period_effect`, or one dict or Series by year for all; by default constant.
        disaster: δ in the same forms, in deaths per person-year; 0 in the years and populations that it omits.
        disaster_years: Years in which δ is estimated, as one value for all cohorts, beyond any that is given.
        baseline: A law or its name, whose parameters are estimated; or a known baseline, as a `CohortFit` or as a
            dict or Series by age. By default it has a free value for each year of age.
        ages: The first and the last age to use, both included.
        loss: `"poisson"` (the default for counts), `"binomial"`, `"log_rate"` (the default for rates), `"rate"` (the
            paper's), `"relative"` or `"chi_square"`.
        smoothing: The weight, in units of deviance, on the squared second differences of the log baseline from age 1.
        anchor: The baseline at the youngest age with deaths, which sets the unit of frailty; by default the paper's.
        covariance: `"quasi"` widens the errors of a likelihood by the overdispersion of all cohorts together, and
            `"sandwich"` takes each cell's variance from its residual.
        max_iterations: The limit for the solver.

    Raises:
        InputError: If the data or an option cannot be used.
    """
    data, span = read(cohorts), None if ages is None else age_range(ages)
    if not isinstance(data, Data):
        raise InputError("the cohort model needs counts or rates by age; use records.to_counts(by='cohort')")
    data = data.between(*span) if span else data
    default = "poisson" if data.kind == "counts" else "log_rate"
    chosen = LOSSES[one_of("loss for cohorts", default if loss is None else loss, _LOSSES)]
    smoothing, anchor = number("smoothing", smoothing), number("anchor", anchor)
    if smoothing < 0 or anchor <= 0:
        raise InputError(f"smoothing must be 0 or more and anchor positive, not {smoothing:g} and {anchor:g}")
    covariance, limit = one_of("covariance", covariance, COVARIANCES), whole("max_iterations", max_iterations)
    years = sorted({whole("a year of disaster", year) for year in as_list(disaster_years)})

    paths, law = (
        trace(data, chosen, period_effect, disaster),
        get(baseline) if isinstance(baseline, str | Law) else None,
    )
    known = None if baseline is None or law else _known(baseline, paths.ages)
    study = pose(
        data, paths, Settings(chosen.name, smoothing, anchor, covariance, limit, years, known), law and frozen(law)
    )
    rows = {name: values[None] for name, values in study.rows.items()}
    end = solve(study.panel, rows, study.start[None], limit, study.reach)
    fit = CohortFit(law, CohortSolved(study, End(end.trial[0], end.status[0], end.iterations[0])))
    _report(fit.solved)
    return fit


def _known(baseline: Any, ages: np.ndarray) -> list[float]:
    """A given baseline at each of these ages."""
    given = baseline.baseline if isinstance(baseline, CohortFit) else baseline
    try:
        values = (
            pd.Series(dict(given.items()), dtype=float).reindex(ages)
            if isinstance(given, Mapping | pd.Series)
            else None
        )
    except (TypeError, ValueError):
        values = None
    if values is None:
        raise InputError("baseline must be a law, a cohort fit, or a dict or Series of hazards by age")
    if (lacking := ~(np.isfinite(values) & (values >= 0))).any() or not values.any():
        raise InputError(f"the baseline has no hazard at age {lacking.idxmax()}; add one, or set " + option("ages"))
    return values.tolist()


def _report(solved: CohortSolved) -> None:
    data, ages = solved.study.data, solved.study.paths.ages
    if (failed := ~solved.converged).any():
        warn(
            f"{failed.sum():,} of {len(data):,} cohorts were not fitted: {failures(solved.status)}. "
            f"The first is {data.describe(int(failed.argmax()))}. See " + feature("fit.stats") + ".",
            FitWarning,
        )
    if solved.runaway.any():
        warn(
            f"the baseline has no finite optimum at {solved.runaway.sum():,} ages, the first of them "
            f"{ages[solved.runaway.argmax()]}, and stopped on its limit; set "
            + either(option("ages"), option("smoothing"))
            + ".",
            FitWarning,
        )
    solved.warn_if_contradicted(solved.own_kind)
