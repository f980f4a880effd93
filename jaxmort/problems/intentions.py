"""Warnings for calls that are valid, but seldom mean what they say."""

import re
from collections.abc import Iterator

import numpy as np

from jaxmort.data.container import Data
from jaxmort.data.conversions import rates
from jaxmort.data.records import COLUMNS, Records
from jaxmort.errors import DataWarning, FitWarning, warn
from jaxmort.laws.law import Law
from jaxmort.problems.defaults import is_census
from jaxmort.problems.problem import Problem, covariates
from jaxmort.remedies import option

_QUANTITY = re.compile(r"year|cohort|period|time|date|decade|born|birth|dose|temp|duration|(\b|_)(age|day|t)s?(\b|_)")
_CODE = re.compile(r"(\b|_)(id|code|region|county|area|district|state|country|site|group|strain|race|cause|arm)(\b|_)")
_CALENDAR = 1500, 2300
_MANY_PEOPLE = 5  # in the typical record
_ENOUGH_ROWS = 5000
_MANY_ZEROS = 0.1  # of the cells of a fit; and the share of such fits that is worth a warning
_COARSE_GROUP = 0.5  # a probability of dying at which the number at risk from an exposure is out by several percent
_MANY_DEATHS = 0.05  # the share of deaths in such cells; and the share of such fits that is worth a warning
_COARSE_CENSUS = 0.3  # a probability of dying at which the exposure from `at_risk` puts the hazard out by 1%


def _weibulls(law: Law) -> Iterator[tuple[str, str]]:
    """The law's own names for `M` and `sigma` of each Weibull term in it."""
    if law.name in ("weibull", "inverse_weibull") and {"M", "sigma"} <= law.parameters.keys():
        yield "M", "sigma"
    for part in law.form.parts:
        yield from ((part.names[m], part.names[s]) for m, s in _weibulls(part.law) if {m, s} <= part.names.keys())


def _moving_shape(problem: Problem) -> None:
    terms = problem.terms.names
    for scale, spread in dict.fromkeys(_weibulls(problem.law)):
        if len(terms.get(scale, [])) > 1 and not set(terms[scale]) <= set(terms.get(spread, [])):
            warn(
                f"the formula on {scale} also moves Weibull's shape, which is {scale}/{spread}, so its coefficients "
                "are not ratios of lifetimes. For a common shape use the law weibull_aft with the formula on scale; "
                f"for separate shapes give {spread} the same formula.",
                FitWarning,
            )


def _codes_as_slopes(problem: Problem) -> None:
    bare = {factor for terms in problem.terms.names.values() for term in terms for factor in term.split(":")}
    frame = covariates(problem.data)
    for name in (name for name in problem.terms.variables if name in bare):
        column, words = frame[name], name.lower()
        named_so = name in problem.data.keys or _CODE.search(words)
        if not named_so or _QUANTITY.search(words) or name in problem.options.swept or column.dtype.kind not in "iuf":
            continue
        values = np.asarray(column.unique(), float)
        years = _CALENDAR[0] <= values.min() and values.max() <= _CALENDAR[1] and not _CODE.search(words)
        if len(values) > 2 and not (values % 1).any() and not years:
            warn(
                f"{name} holds {len(values):,} whole numbers, and is fitted as one slope. If they are codes, write "
                f"C({name}) in the formula; I({name}) confirms the slope.",
                FitWarning,
            )


def _is_tally(records: Records) -> bool:
    """Whether the rows could be a table of frequencies: many people share an age only if ages are rounded."""
    ages = np.unique(records.exit.round(9))
    filled = len(ages) * np.diff(ages).min() / np.ptp(ages) if len(ages) >= 10 else 1
    if filled < (1 / 3 if len(ages) >= 50 else 1 / 30):
        return False
    if records.has_intervals and records.is_right_truncated:  # a register's deaths by age and cohort
        return True
    # A table lists each outcome once. Columns with about a value for each row only tell the rows apart.
    table = records.to_frame().drop(columns="weight").head(_ENOUGH_ROWS).astype(str)
    kinds = [name for name in table if name in COLUMNS or table[name].nunique() < len(table) / 2]
    return len(table) < 50 or table[kinds].duplicated().mean() < 0.25


def _weights_as_people(problem: Problem, records: Records) -> None:
    weight = records.weight
    if weight.min() == weight.max() == 1:
        return
    if (weight % 1).any():
        cause = "they are not whole numbers" if problem.options.covariance == "model" else ""
    else:
        typical = np.median(weight)
        cause = f"a typical row has {typical:,.0f}" if typical >= _MANY_PEOPLE and not _is_tally(records) else ""
    if cause:
        warn(
            f"the weights are taken to count people, {weight.sum():,.0f} in {len(weight):,} rows, although {cause}. "
            "If they are survey weights or amounts, errors and tests are wrong: read them with "
            + option("columns", {"sampling_weight": ...})
            + ".",
            DataWarning,
        )


def _guessed_exposures(problem: Problem, data: Data) -> None:
    if problem.loss is None or problem.loss.family == "binomial" or not is_census(data):
        return
    if (data.values["deaths"] > _COARSE_CENSUS * data.values["at_risk"]).any():
        warn(
            f"the {problem.loss_name} loss uses exposures guessed from at_risk, which understate high hazards and can "
            "invent a plateau. Use " + option("loss", "binomial") + ".",
            DataWarning,
        )


def _guessed_numbers_at_risk(problem: Problem, data: Data) -> None:
    """E/n + D/2 spreads the deaths evenly over a cell, which fails where many die in it."""
    if problem.loss is None or problem.loss.family != "binomial" or "at_risk" in data.values:
        return
    deaths, at_risk = problem.cells.observed, problem.cells.weight
    widths = np.diff(data.edges)
    wide = np.pad(widths > 1, ((0, 0), (0, deaths.shape[1] - widths.shape[1])))
    coarse = np.sum(deaths * (wide & (deaths > _COARSE_GROUP * at_risk)), axis=1)
    if (coarse > _MANY_DEATHS * deaths.sum(axis=1)).mean() > _MANY_DEATHS:
        warn(
            "the binomial loss guesses the numbers at risk from the exposures, which overstates mortality in wide age "
            "groups where most die. Use " + option("loss", "poisson") + ".",
            DataWarning,
        )


def _dropped_zeros(problem: Problem, data: Data) -> None:
    loss = problem.loss
    if loss is None or loss.target != "rate" or not (loss.link == "log" or loss.power) or not problem.left_out.any():
        return
    zeros = np.sum(rates(data) == 0, axis=1)
    zeros = problem.groups.totals(zeros) if problem.groups else zeros
    if (many := zeros > _MANY_ZEROS * (zeros + problem.n)).mean() > _MANY_ZEROS:
        remedy = (
            "Use " + option("loss", "poisson") if data.kind == "counts" else "Fit deaths and exposures, or wider ages"
        )
        warn(
            f"in {many.sum():,} of {len(many):,} fits more than a tenth of the rates are zero. The {loss.name} loss "
            "leaves them out, so the fitted rates are too high. " + remedy + ".",
            DataWarning,
        )


def warn_if_unintended(problem: Problem) -> None:
    if problem.terms.names:
        _moving_shape(problem)
        _codes_as_slopes(problem)
    if isinstance(problem.source, Records):
        _weights_as_people(problem, problem.source)
    if isinstance(problem.data, Data):
        _guessed_exposures(problem, problem.data)
        _guessed_numbers_at_risk(problem, problem.data)
        _dropped_zeros(problem, problem.data)
