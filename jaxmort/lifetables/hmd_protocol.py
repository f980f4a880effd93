"""Old-age smoothing and both sexes together, after version 6 of the HMD Methods Protocol."""

import numpy as np
import pandas as pd

from jaxmort.data.container import Data
from jaxmort.data.conversions import SEXES, cells, sexes
from jaxmort.data.vocabulary import as_sex, is_term
from jaxmort.data.years_lived import infant_years
from jaxmort.errors import InputError
from jaxmort.lifetables import closing, kannisto
from jaxmort.lifetables.kannisto import FIRST_AGE, LAST_AGE
from jaxmort.lifetables.notes import Notes
from jaxmort.remedies import option

_LATEST_START = 95
_FEW_DEATHS = 100
# One more than the curve has parameters.
_FEWEST_AGES = 3


def smooth(data: Data, m: np.ndarray, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """The rates with Kannisto's from age Y on, and a(0) per population where it is an average of the sexes, else NaN.

    `data` has a row of edges per population, each ending in an open cell.
    """
    age, width = cells(data.edges)
    old = (age >= FIRST_AGE) & ~np.isnan(width)
    if np.max(np.sum(old & np.isfinite(width), axis=1)) < _FEWEST_AGES:
        raise InputError(
            f"the HMD method fits a curve to ages {FIRST_AGE} and over and needs at least {_FEWEST_AGES} closed age "
            "groups there; give older ages, or use " + option("method", "observed")
        )
    female, male, total = _families(data)
    paired = np.isin(np.arange(len(data)), np.concatenate([female, male, total]))
    if data.kind == "counts":
        deaths, exposure = data.values["deaths"], data.values["exposure"]
        sparse = ~(deaths > _FEW_DEATHS * np.where(np.isinf(width), 1, width)) | np.isnan(m)
    else:
        # The scale of the weights does not move the optimum; this one resembles a national population.
        exposure = 1e6 * closing.stationary_exposure(m, width)
        exposure[np.isinf(exposure)] = np.nan
        deaths, sparse, total = m * exposure, ~(m > 0), np.full_like(total, -1)
    sparse[female] = sparse[male] = sparse[female] | sparse[male]
    with_total = total >= 0
    female, male, total = female[with_total], male[with_total], total[with_total]
    sparse[total] = sparse[female]
    replaced = old & np.logical_or.accumulate(old & (sparse | (age >= _LATEST_START)), axis=1)

    # HMD takes 110+ as one more single age.
    span = np.where(np.isinf(width), np.roll(width, 1, axis=1), width)
    middle = age + span / 2
    # An earlier open interval is too long for that: it stays out of the fit, and gets the curve's own death rate.
    long_open = np.isinf(width) & (age < LAST_AGE)
    used = old & ~long_open & (age <= LAST_AGE) & ~np.isnan(m)
    fitted = np.sum(used & (m > 0), axis=1) >= _FEWEST_AGES
    fitted[total] = False
    parameters = np.full((len(data), 2), np.nan)
    if fitted.any():
        counts = (np.where(used, values, np.nan)[fitted] for values in (deaths, exposure))
        parameters[fitted] = kannisto.estimate(data.edges[fitted], *counts)
    curve = kannisto.hazard(parameters, middle)
    hazard = kannisto.hazard(parameters[long_open.any(axis=1)], age[long_open][:, None] + closing.OPEN_TIMES)
    curve[long_open] = closing.open_rate(hazard)
    share = _female_share(exposure[female], exposure[male], middle[female], used[female] & used[male])
    curve[total] = share * curve[female] + (1 - share) * curve[male]

    failed = np.any(replaced & np.isnan(curve), axis=1)
    replaced &= ~failed[:, None]
    smoothed = replaced.any(axis=1)
    notes.add(
        failed & ~np.isnan(m).all(axis=1),
        f"too few deaths from age {FIRST_AGE} on to fit the Kannisto curve, so old ages are not smoothed",
    )
    if data.kind == "counts":
        notes.add(
            replaced & ~paired[:, None],
            "HMD's rules need the counts of both females and males, under a key named sex; "
            "smoothing follows each population's own deaths, and can differ from HMD's",
        )
        notes.add(
            replaced & np.isnan(deaths),
            "the counts are missing or end without an open age (as in '110+'); the Kannisto curve extends them",
        )
    else:
        notes.add(
            replaced,
            "HMD's rules need deaths and exposures; with rates alone the Kannisto fit is weighted by the table's own "
            f"person-years and applies from age {_LATEST_START} or the first zero or missing rate, so it can differ "
            "from HMD's",
        )
    notes.add(
        smoothed & np.any(used & (span > 1.5), axis=1),
        "HMD's rules need single ages; the Kannisto curve is taken at the middle of each age group",
    )
    infant = np.full(len(data), np.nan)
    infant[total] = _joint_infant_years(m[female, 0], m[male, 0], deaths[female, 0], deaths[male, 0])
    return np.where(replaced, curve, m), infant


def _names_sexes(data: Data, key: str) -> bool:
    return all(map(as_sex, data.index.unique(key)))


def _families(data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of females and males that share their other keys and their ages, and of their total or else -1."""
    # A key that follows the sex, as the sheets "Hombres" and "Mujeres" do, cannot tell families apart.
    names = [name for name in data.index.names if not is_term(name, "sex") and not _names_sexes(data, name)]
    others = [data.index.get_level_values(name) for name in names]
    ages = [row.tobytes() for row in np.nan_to_num(data.edges, nan=-1)]
    groups: dict[tuple[object, ...], dict[str | None, int]] = {}
    for row, (sex, *key) in enumerate(zip(sexes(data), ages, *(pd.factorize(values)[0] for values in others))):
        groups.setdefault(tuple(key), {})[sex] = row
    rows = [[group.get(sex, -1) for sex in SEXES] for group in groups.values() if {"female", "male"} <= set(group)]
    female, male, total = np.array(rows, dtype=int).reshape(-1, 3).T
    return female, male, total


def _female_share(female: np.ndarray, male: np.ndarray, age: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The female share of the exposure, as a quadratic in age on the logit scale, by weighted least squares."""
    x = np.nan_to_num(age - _LATEST_START) / 10
    basis = np.stack([np.ones_like(x), x, x**2], axis=-1)
    female, male = np.where(used, female, 1), np.where(used, male, 1)
    weighted = np.swapaxes(basis * np.where(used, female + male, 0)[..., None], 1, 2)
    coefficients = np.linalg.pinv(weighted @ basis) @ weighted @ np.log(female / male)[..., None]
    return (1 + np.tanh((basis @ coefficients)[..., 0] / 2)) / 2


def _joint_infant_years(m_girls: np.ndarray, m_boys: np.ndarray, girls: np.ndarray, boys: np.ndarray) -> np.ndarray:
    """a(0) of the two sexes, averaged by their infant deaths. NaN without any."""
    years = girls * infant_years(m_girls, 1.0) + boys * infant_years(m_boys, 0.0)
    return np.divide(years, girls + boys, out=np.full_like(years, np.nan), where=girls + boys > 0)
