"""`jm.kaplan_meier` and `jm.log_rank`: what individual records say under no law."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import confidence_level, number, one_of
from jaxmort.data.between import paired
from jaxmort.data.keys import as_list, describe, index_rows
from jaxmort.data.records import Records
from jaxmort.data.survival_curves import Lives, RiskSets, SurvivalCurve, product_limit, rows_by_group, turnbull
from jaxmort.errors import DataWarning, InputError, unknown, warn
from jaxmort.lifetables.curve_table import CurveTable
from jaxmort.readers.reading import read
from jaxmort.remedies import feature, option

Names = str | Sequence[str] | None


def _records(source: Any) -> Records:
    records = read(source)
    if not isinstance(records, Records):
        raise InputError(
            "this needs individual records or a census sheet; for counts by age use " + feature("jm.life_table")
        )
    return records


def _grouped(records: Records, names: list[str]) -> tuple[pd.Index, np.ndarray]:
    for name in names:
        if name not in records.covariates:
            raise unknown("column", name, map(str, records.covariates.columns))
    return index_rows(records.covariates[list(dict.fromkeys(names))], "the records")


def _usable(lives: Lives) -> np.ndarray:
    """A death at the age at which everyone starts counts. With late entry, no one is at risk at their own entry."""
    idle = (lives.exit == lives.entry) & (lives.entry.min() < lives.entry.max())
    if idle.any():
        warn(f"{idle.sum():,} records have no time at risk and are left out", DataWarning)
    return ~idle & (lives.weight > 0)


def _limits(curve: SurvivalCurve, level: float, method: str) -> dict[str, np.ndarray]:
    survival, error = curve.survival, np.sqrt(curve.log_variance)
    steps = NormalDist().inv_cdf((1 + level) / 2) * error * np.array([[-1], [1]])
    with np.errstate(all="ignore"):
        if method == "loglog":
            limits = survival ** np.exp(steps / np.log(survival))
        else:
            limits = survival * (np.exp(steps) if method == "log" else 1 + steps)
    lower, upper = np.where(error == 0, survival, np.clip(limits, 0, 1))
    return {"estimate": survival, "lower": lower, "upper": upper, "se": survival * error}


def _curve(lives: Lives, label: str, doubts: dict[str, str]) -> SurvivalCurve:
    """One population's curve. `doubts` gathers what must be said of it, each thing for the first that it concerns."""
    if lives.is_ordered:
        curve = product_limit(lives)
    else:
        curve, converged = turnbull(lives)
        doubts.setdefault(
            "turnbull",
            f"the records of {label} are right-truncated or their intervals overlap, so the curve is Turnbull's "
            "estimate, which has no Greenwood intervals; fit a law for intervals",
        )
        if not converged:
            doubts.setdefault("slow", f"Turnbull's estimate for {label} was still changing when its rounds ran out")
    if (extinct := curve.ages[curve.survival == 0]).size and extinct[0] <= lives.entry.max() > lives.entry.min():
        doubts.setdefault(
            "extinct",
            f"survival of {label} reaches 0 at age {extinct[0]:g}, before others enter; start from a later age with "
            + option("since"),
        )
    return curve


def kaplan_meier(
    records: Any, by: Names = None, *, since: float | None = None, level: float = 0.95, method: str = "loglog"
) -> CurveTable:
    """The product-limit estimate of survival, with late entry and weights.

    Deaths found at common censuses count at the census. Records that are right-truncated, or whose intervals overlap,
    get Turnbull's estimate, without intervals.

    Args:
        records: Individual records, or anything that `jm.read` reads as such.
        by: The columns that name the populations; by default the keys.
        since: The age on which survival is conditional; by default the first entry.
        level: The confidence of the intervals.
        method: The scale on which Greenwood's variance gives them: `"loglog"`, `"log"` or `"linear"`.

    Returns:
        A row per population and age at which anyone leaves: `estimate`, `lower`, `upper` and `se` of survival past
        that age, and the weighted numbers `at_risk`, of `deaths` and `censored`. The table's `medians()` gives the
        median ages at death, and its `plot()` draws the curves with the options of `fit.plot`.
    """
    records, level = _records(records), confidence_level(level)
    one_of("method", method, ["loglog", "log", "linear"])
    index, group = _grouped(records, records.keys if by is None else as_list(by))
    everyone, curves, owners = Lives.of(records), [], []
    doubts: dict[str, str] = {}
    if since is not None and everyone.cut_by(np.array([number("since", since)]))[0]:
        raise InputError(option("since", since) + " lies within the interval of a death; give the age of a census")
    for position, rows in enumerate(rows_by_group(np.where(_usable(everyone), group, -1), len(index))):
        lives = everyone.take(rows) if since is None else everyone.take(rows).since(float(since))
        if len(lives.exit):
            curves.append(_curve(lives, describe(index, position), doubts))
            owners.append(np.full(len(curves[-1].ages), position))
        else:
            doubts.setdefault("empty", f"no one is at risk in {describe(index, position)}, which has no curve")
    if not curves:
        raise InputError(f"no one is at risk; the records run from {records.entry.min():g} to {records.exit.max():g}")
    for doubt in doubts.values():
        warn(doubt, DataWarning)
    curve = SurvivalCurve(*map(np.concatenate, zip(*curves)))
    keys = index[np.concatenate(owners)]
    levels = [*(keys.get_level_values(i) for i in range(keys.nlevels)), pd.Index(curve.ages, name="age")]
    numbers = {"at_risk": curve.at_risk, "deaths": curve.deaths, "censored": curve.censored}
    table = CurveTable(_limits(curve, level, method) | numbers, pd.MultiIndex.from_arrays(levels))
    start = float(records.entry.min() if since is None else since)
    table.attrs["curves"] = {"start": start, "unit": records.unit, "level": float(level)}
    return table


def _excess_deaths(lives: Lives, arm: np.ndarray, arms: int) -> tuple[np.ndarray, np.ndarray]:
    """In one stratum, each arm's deaths less those expected if all were alike, and their covariance."""
    sets, weight, member = RiskSets.of(lives), lives.weight, np.eye(arms)[arm].T
    at_risk, deaths = sets.at_risk(weight), sets.leaving(weight * lives.event)
    shares = np.array([sets.at_risk(weight * own) for own in member]) / at_risk
    excess = member @ (weight * lives.event) - shares @ deaths
    if np.ptp(lives.amount) == 0 and np.all(lives.people % 1 == 0):  # hypergeometric, which allows for ties
        unit = lives.amount[0]
        spread = unit * deaths * (at_risk - deaths) / np.maximum(at_risk - unit, unit)
        return excess, np.diag(shares @ spread) - shares * spread @ shares.T
    hazard = deaths / at_risk
    expected = member * sets.while_at_risk(hazard) - [sets.while_at_risk(hazard * share) for share in shares]
    scores = lives.event * (member - shares[:, sets.last]) - expected
    return excess, scores * (weight * lives.amount) @ scores.T


def _chi_square(lives: Lives, arm: np.ndarray, stratum: np.ndarray) -> tuple[int, float, int]:
    """The number of arms among some records, the statistic of their test, and its degrees of freedom."""
    (arms, arm), (strata, stratum) = (np.unique(codes, return_inverse=True) for codes in (arm, stratum))
    excess, covariance = np.zeros(len(arms)), np.zeros((len(arms), len(arms)))
    for rows in rows_by_group(stratum, len(strata)):
        if not (own := lives.take(rows)).is_ordered:
            raise InputError(
                "a log-rank test needs to know who was at risk at each death, and these records are right-truncated "
                "or were not checked at the same ages; put batches with their own censuses in "
                + option("strata")
                + ", or fit a law with a formula"
            )
        more, spread = _excess_deaths(own, arm[rows], len(arms))
        excess, covariance = excess + more, covariance + spread
    values, vectors = np.linalg.eigh(covariance)
    informative = values > 1e-10 * max(values.max(initial=0), np.abs(excess).max(initial=1e-100) * 1e-3)
    squares = (excess @ vectors[:, informative]) ** 2 / values[informative]
    return len(arms), squares.sum() if len(squares) else np.nan, len(squares)


def log_rank(
    records: Any, between: Names | Mapping[str, Any] = None, *, by: Names = None, strata: Names = None
) -> pd.DataFrame:
    """The log-rank test that groups have the same hazard, with late entry and weights.

    Args:
        records: Individual records, or anything that `jm.read` reads as such.
        between: The columns that name the groups; by default the keys. Or pairs, as for `fit.contrast`:
            `{"dose": ([10, 50], 0)}` tests each of two doses against the control, with no correction for their number.
        by: The columns that get a separate test each; by default the other keys.
        strata: Columns such as a batch, within whose values alone the groups are compared.

    Returns:
        A row per test: the number of `groups`, the χ² `statistic`, its `df` and `p_value`.
    """
    from scipy.special import chdtrc

    records = _records(records)
    within, separate = ([] if names is None else as_list(names) for names in (strata, by))
    compared = [key for key in records.keys if key not in within + separate] if between is None else as_list(between)
    arms, arm = _grouped(records, compared)
    if len(arms) < 2:
        raise InputError("a log-rank test needs two or more groups; name their column with " + option("between"))
    if by is None:
        separate = [key for key in records.keys if key not in compared + within]
    index, group = _grouped(records, separate + compared if isinstance(between, Mapping) else separate)
    everyone, stratum = Lives.of(records), _grouped(records, within)[1]
    tests = list(rows_by_group(np.where(_usable(everyone), group, -1), len(index)))
    if isinstance(between, Mapping):
        pairs = paired(index, between)
        tests = [np.append(tests[first], tests[second]) for first, second in zip(pairs.first, pairs.second)]
        index = _grouped(records, [])[0] if pairs.keys is None else pairs.keys
    found = [_chi_square(everyone.take(rows), arm[rows], stratum[rows]) for rows in tests]
    table = pd.DataFrame(found, index, ["groups", "statistic", "df"])
    return table.assign(p_value=chdtrc(table["df"], table["statistic"]))
