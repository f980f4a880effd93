"""Rates for the ages that the data leave unknown: gaps, and the oldest ages. Arrays are populations by cells."""

import numpy as np

from jaxmort.lifetables.notes import Notes
from jaxmort.quadrature import years_at_constant_hazard
from jaxmort.remedies import option

# An assumed rate is acceptable from this age on, or once no more than this share is alive.
OLD_AGE = 80
_FEW_SURVIVORS = 0.1
_LONGEST_GAP = 5
_LONGEST_OLD_AGE = 15
_TREND_YEARS = 15
# Fewer deaths than this say less about the slope of the log rates than the slope usual in human adults does.
_FEW_DEATHS = 10
_USUAL_SLOPE = 0.1

# The times into an open interval at which `open_rate` takes the hazard.
_STEP = 0.25
OPEN_TIMES = np.arange(_STEP / 2, 60, _STEP)


def open_rate(hazard: np.ndarray) -> np.ndarray:
    """The death rate 1/e of open intervals, from a row of hazards at `OPEN_TIMES` each. The last one holds forever."""
    alive = np.exp(-_STEP * (np.cumsum(hazard, axis=1) - hazard))
    dying = -np.expm1(-_STEP * hazard)
    dying[:, -1] = 1
    return 1 / np.sum(alive * dying / hazard, axis=1)


def stationary_exposure(m: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Person-years per birth under the rates, which stand in for exposures where there are none. NaN where m is."""
    hazard = _hazard(m, width)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.exp(hazard - np.cumsum(hazard, axis=1)) * years_at_constant_hazard(m, width)[0]


def complete(
    m: np.ndarray, age: np.ndarray, width: np.ndarray, exposure: np.ndarray | None, notes: Notes
) -> np.ndarray:
    """The rates with the oldest ages extrapolated and gaps interpolated, and NaN where neither can be trusted.

    Every row must end in an open cell, before any padding.
    """
    is_open = np.isinf(width)
    # Without deaths, an open interval would be lived in forever.
    m = np.where(is_open & (m == 0), np.nan, m)
    highest = np.max(m, axis=1, where=(age >= OLD_AGE) & ~np.isnan(m), initial=0, keepdims=True)
    notes.add(
        is_open & (m < np.minimum(1 / _LONGEST_OLD_AGE, highest / 2)),
        f"the open interval's rate is far below those before it and gives it an ex of over {_LONGEST_OLD_AGE} years, "
        "which is kept; check the counts, or smooth them with " + option("method", "hmd"),
    )
    late = (age >= OLD_AGE) | (_survivors(m, width) <= _FEW_SURVIVORS)
    begun = np.cumsum(~np.isnan(m), axis=1) > 0
    empty = ~begun[:, -1]
    notes.add(empty, "no age has a rate, so the table is NaN")
    notes.add(~begun[:, 0] & ~empty, "the youngest ages have no rate and are NaN; lx starts at the first age with one")

    unknown = begun & ~_at_or_before_last(~np.isnan(m)) & ~np.isnan(width)
    rows = np.flatnonzero(unknown.any(axis=1) & ~np.any(unknown & ~late, axis=1))
    tail = ~_at_or_before_last(m[rows] > 0) & ~np.isnan(width[rows])
    trend = _trend(m[rows], age[rows], width[rows], None if exposure is None else exposure[rows])
    extrapolated = np.zeros_like(is_open)
    extrapolated[rows] = tail & ~np.isnan(trend)
    m[rows] = np.where(extrapolated[rows], trend, m[rows])
    notes.add(
        extrapolated,
        "the oldest ages have no deaths or no rate, or the last age is not marked open (as in '100+'); "
        "the rates from there on are extrapolated from the trend before",
    )
    notes.add(
        unknown & ~extrapolated,
        "the rates end too early, or with too few deaths, to close the table, so Tx and ex are NaN; "
        "mark the last age open (as in '75+') and give its deaths or mx, or extend a fitted law with fit.life_table()",
    )

    gap = begun & np.isnan(m) & _at_or_before_last(~np.isnan(m))
    m[gap] = _interpolate(m, age, width, late, gap)
    notes.add(gap & ~np.isnan(m), "ages without a rate or without exposure are interpolated between their neighbours")
    notes.add(
        gap & np.isnan(m),
        f"more than {_LONGEST_GAP} years of age in a row have no rate, so ex before them and lx after them are NaN",
    )
    return m


def complete_survivors(lx: np.ndarray, age: np.ndarray, notes: Notes) -> np.ndarray:
    """lx with short gaps interpolated. Interpolating the rates instead would move every lx given after a gap."""
    lx, known = lx.copy(), ~np.isnan(lx)
    gap = ~known & (np.cumsum(known, axis=1) > 0) & _at_or_before_last(known)
    lx[gap] = _interpolate(lx, age, np.zeros_like(age), age >= OLD_AGE, gap)
    notes.add(gap & ~np.isnan(lx), "missing values of lx are interpolated between their neighbours")
    return lx


def _hazard(m: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The cumulative hazard of each closed cell, as if nobody dies where the rate is unknown."""
    return np.nan_to_num(m * np.where(np.isfinite(width), width, 0))


def _survivors(m: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Roughly the share alive at the start of each cell. It is 0 after a q(x) of 1."""
    hazard = _hazard(m, width)
    passing = np.maximum(2 - hazard, 0) / (2 + hazard)
    return np.cumprod(np.column_stack([np.ones(len(m)), passing[:, :-1]]), axis=1)


def _at_or_before_last(mask: np.ndarray) -> np.ndarray:
    return np.logical_or.accumulate(mask[:, ::-1], axis=1)[:, ::-1]


def _trend(m: np.ndarray, age: np.ndarray, width: np.ndarray, exposure: np.ndarray | None) -> np.ndarray:
    """The rate of every cell on a Gompertz line through the last known rates; NaN if they hold no deaths.

    The slope compares the pooled rates of two halves of the last years with deaths, and the level reproduces the
    deaths of the later half. Pooling keeps single ages with a death or none from deciding the line.
    """
    weight = np.nan_to_num(stationary_exposure(m, width) if exposure is None else np.where(np.isnan(m), 0, exposure))
    deaths = np.nan_to_num(m) * weight
    known = ~np.isnan(m)
    middle = np.where(np.isfinite(width), age + width / 2, np.nan)
    last = np.max(middle, axis=1, where=m > 0, initial=-np.inf, keepdims=True)
    x = np.nan_to_num(middle - last)
    window = known & (x > -_TREND_YEARS)
    later = window & (x >= np.min(x, axis=1, where=window, initial=0, keepdims=True) / 2)
    earlier = window & ~later

    def total(values: np.ndarray, part: np.ndarray) -> np.ndarray:
        return np.sum(values, axis=1, where=part, keepdims=True)

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        rate_1, rate_2 = (total(deaths, part) / total(weight, part) for part in (earlier, later))
        age_1, age_2 = (total(weight * x, part) / total(weight, part) for part in (earlier, later))
        fewest = np.minimum(total(deaths, earlier), total(deaths, later))
        informative = fewest > 0 if exposure is None else fewest >= _FEW_DEATHS
        slope = np.where(informative, np.maximum(np.log(rate_2 / rate_1) / (age_2 - age_1), 0), _USUAL_SLOPE)
        anchor = np.where(informative, later, window)
        level = total(deaths, anchor) / total(weight * np.exp(slope * x), anchor)
        level[~(level > 0)] = np.nan
        # Human death rates level off below 1; data that are already above it are held where they are.
        ceiling = np.fmax(1, total(deaths, anchor) / total(weight, anchor))
        trend = np.minimum(level * np.exp(slope * x), ceiling)
        start = age[np.isinf(width)][:, None] - last
        trend[np.isinf(width)] = open_rate(np.minimum(level * np.exp(slope * (start + OPEN_TIMES)), ceiling))
    return trend


def _interpolate(m: np.ndarray, age: np.ndarray, width: np.ndarray, late: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """The values of the cells in `gap`: log-linear between the neighbours, or linear where one of them is zero."""
    position, known = np.arange(m.shape[1]), ~np.isnan(m)
    before = np.maximum.accumulate(np.where(known, position, 0), axis=1)[gap]
    after = np.minimum.accumulate(np.where(known, position, position[-1])[:, ::-1], axis=1)[:, ::-1][gap]
    rows = np.nonzero(gap)[0]
    middle = age + np.where(np.isfinite(width), width / 2, 0)
    share = (middle[gap] - middle[rows, before]) / (middle[rows, after] - middle[rows, before])
    left, right = m[rows, before], m[rows, after]
    positive = (left > 0) & (right > 0)
    ratio = np.divide(right, left, out=np.ones_like(left), where=positive)
    between = np.where(positive, left * ratio**share, left + share * (right - left))
    # Rounding must not make lx rise.
    between = np.clip(between, np.minimum(left, right), np.maximum(left, right))
    trusted = (age[rows, after] - age[rows, before + 1] <= _LONGEST_GAP) | late[rows, before + 1]
    return np.where(trusted, between, np.nan)
