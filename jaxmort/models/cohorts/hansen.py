"""`jm.fit_cohort_frailty`."""

from typing import Any

from jaxmort.checks import age_range, number, one_of, whole
from jaxmort.data.container import Data
from jaxmort.engine.status import Status, codes_of, is_converged
from jaxmort.errors import FitWarning, InputError, OverdispersionWarning, warn
from jaxmort.losses import LOSSES
from jaxmort.models.cohorts.cohort_result import CohortFit
from jaxmort.models.cohorts.estimation import estimate
from jaxmort.models.cohorts.paths import trace
from jaxmort.problems.cells import in_probabilities
from jaxmort.problems.diagnosis import failures
from jaxmort.problems.overdispersion import is_overdispersed
from jaxmort.readers.reading import read

_LOSSES = ("poisson", "binomial", "log_rate", "rate", "relative", "chi_square")


def fit_cohort_frailty(
    cohorts: Any,
    *,
    period_effect: Any = None,
    disaster: Any = None,
    ages: tuple[float, float] | range | None = None,
    loss: str | None = None,
    smoothing: float = 0,
    anchor: float = 0.002635,
    covariance: str = "model",
    max_iterations: int = 500,
) -> CohortFit:
    """Fit Hansen's model: a person of frailty z, aged x in year t, has the hazard z·ε(t)·baseline(x) + δ(t).

    The baseline has a value for each year of age and is common to all cohorts. Frailty is gamma, with a shape and a
    scale for each. Cohort c is aged x in year c + x, and its ε is relative to the year in which it is first seen.

    Args:
        cohorts: Counts or rates by single years of age with the key `cohort`, or anything that `jm.read` reads so.
        period_effect: ε, as from `jm.period_effect`, or one dict or Series by year for all; by default constant.
        disaster: δ in the same forms, in deaths per person-year; 0 in the years and populations that it omits.
        ages: The first and the last age to use, both included.
        loss: `"poisson"` (the default for counts), `"binomial"`, `"log_rate"` (the default for rates), `"rate"` (the
            paper's), `"relative"` or `"chi_square"`.
        smoothing: The weight, in units of deviance, on the squared second differences of the log baseline from age 1.
        anchor: The baseline at the youngest age with deaths, which sets the unit of frailty; by default the paper's.
        covariance: `"quasi"` widens the errors of a likelihood by the overdispersion of all cohorts together.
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
    quasi = one_of("covariance", covariance, ["model", "quasi"]) == "quasi"
    smoothing, anchor = number("smoothing", smoothing), number("anchor", anchor)
    if smoothing < 0 or anchor <= 0:
        raise InputError(f"smoothing must be 0 or more and anchor positive, not {smoothing:g} and {anchor:g}")
    limit = whole("max_iterations", max_iterations)

    paths = trace(data, chosen, period_effect, disaster)
    found = estimate(paths, chosen, in_probabilities(data, chosen), smoothing, anchor, limit)
    fit = CohortFit(data, chosen, paths, found, quasi)

    status = codes_of(fit.stats["status"])
    if (failed := ~is_converged(status)).any():
        warn(
            f"{failed.sum():,} of {len(fit):,} cohorts were not fitted: {failures(status)}. "
            f"The first is {data.describe(int(failed.argmax()))}. See fit.stats.",
            FitWarning,
        )
    if found.runaway.any():
        warn(
            f"the baseline has no finite optimum at {found.runaway.sum():,} ages, the first of them "
            f"{paths.ages[found.runaway][0]}, and stopped on its limit; set ages= or smoothing=.",
            FitWarning,
        )
    over = is_overdispersed(found.dispersion, found.freedom)
    if over and chosen.counts and not quasi and found.status == Status.CONVERGED:
        warn(
            f"the cohorts are overdispersed (dispersion {found.dispersion:.1f}), so the standard errors are too narrow "
            "and too few shapes are marked as undetermined. Use covariance='quasi'.",
            OverdispersionWarning,
        )
    return fit
