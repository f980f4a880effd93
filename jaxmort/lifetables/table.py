"""Life tables of many populations at once, as one long table."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.data import conversions, years_lived
from jaxmort.data.container import Data
from jaxmort.data.conversions import SEXES, cells
from jaxmort.data.life_table_columns import abridge, assemble, build
from jaxmort.errors import InputError, unknown
from jaxmort.lifetables import chiang, closing, hmd_protocol
from jaxmort.lifetables.notes import Notes
from jaxmort.readers.reading import read
from jaxmort.remedies import feature, option

METHODS = ("observed", "hmd")


def life_table(
    data: Any,
    *,
    method: str = "observed",
    radix: float = 100_000,
    ages: Iterable[float] | None = None,
    sex: str | None = None,
    level: float | None = None,
) -> pd.DataFrame:
    """The life table of every population, from deaths and exposures, `mx`, `qx` or `lx`.

    Args:
        data: A `Data`, or anything that `jm.read` takes, by single ages or age groups.
        method: `"observed"` takes the rates as they are. `"hmd"` smooths old ages with a Kannisto curve and combines
            the sexes as version 6 of the HMD Methods Protocol does.
        radix: lx at the first age of the data.
        ages: The first ages of wider groups to read off the table, such as `[0, 1, *range(5, 111, 5)]`. The last
            group is open.
        sex: `"female"`, `"male"` or `"total"`, for data without a `sex` key. It selects the rule for a(0).
        level: A confidence such as 0.95 adds `ex_lower` and `ex_upper`, from Chiang's variance with that of the open
            group (Silcocks, Jenner and Reza 2001). It needs counts of deaths, and the method `"observed"`.

    Returns:
        A row per population and age: the keys, `age`, `width`, `mx`, `qx`, `ax`, `lx`, `dx`, `Lx`, `Tx` and `ex`.
        One `DataWarning` lists every rate that was assumed and every figure that is NaN.
    """
    if not isinstance(radix, Real) or not 0 < float(radix) < np.inf:
        raise InputError(f"radix must be a positive number, such as 100_000 or 1, not {radix!r}")
    first_ages, data = None if ages is None else checked_first_ages(ages), read_schedules(data, method, "life_table")
    critical = None if level is None else chiang.critical_value(data, method, level)
    data, added, m, q, a, notes = tabulated(data, method, sex)
    width = cells(data.edges)[1]
    columns = build(m, q, a, width, radix)
    limits = {} if critical is None else chiang.limits(chiang.Noise.of(data, m, q, a, notes), columns["ex"], critical)
    edges = data.edges.copy()
    if first_ages is None:
        edges[:, 1:][is_idle(added, m, q)] = np.nan
    else:
        starts = group_starts(data, first_ages)
        columns = abridge(columns, width, starts)
        limits = {name: values[starts].reshape(len(data), -1) for name, values in limits.items()}
        edges = np.append(first_ages, np.inf)
    table = assemble(data.index, edges, columns | limits)
    notes.warn()
    return table


def read_schedules(data: Any, method: str, caller: str) -> Data:
    """The data of a life table, checked."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    data = read(data)
    if not isinstance(data, Data):
        raise InputError(
            f"{caller} needs deaths and exposures, mx, qx or lx by age, not individual records; "
            f"tabulate them by age with to_counts(), or fit a law and use fit.{caller}()"
        )
    return data


class Tabulated(NamedTuple):
    """What life tables are built from. Arrays are populations by cells.

    Attributes:
        data: With a row of edges per population, which ends in an open cell.
        added: The open cells that the data did not have.
        notes: What had to be assumed, which the caller reports.
    """

    data: Data
    added: np.ndarray
    m: np.ndarray
    q: np.ndarray
    a: np.ndarray
    notes: Notes


def tabulated(data: Data, method: str, sex: str | None) -> Tabulated:
    data, added = _with_open_end(data)
    age = cells(data.edges)[0]
    notes = Notes(data.index, age)
    if data.kind == "lx":
        data = replace(data, values={"lx": closing.complete_survivors(data.values["lx"], age, notes)})
    return Tabulated(data, added, *_schedule(data, method, _female_weights(data, sex, notes), added, notes), notes)


def is_idle(added: np.ndarray, m: np.ndarray, q: np.ndarray) -> np.ndarray:
    """An added open interval is shown only if it has a rate and somebody reaches it."""
    return added & (np.isnan(m) | (np.roll(q, 1, axis=1) == 1))


def _schedule(
    data: Data, method: str, female: np.ndarray, added: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """m, q and a of every cell."""
    age, width = cells(data.edges)
    observed = conversions.rates_given_sex(data, female)
    m, infant = (
        hmd_protocol.smooth(data, observed, notes) if method == "hmd" else (observed, np.full(len(data), np.nan))
    )
    stated = conversions.probabilities(data) if data.kind in ("qx", "lx") else np.full_like(m, np.nan)
    # A table that ends in a stated q = 1 has no later ages to find rates for.
    final = np.roll(added, -1, axis=1) & (stated == 1) & (m == observed)
    unreached = np.roll(final, 1, axis=1)
    m = closing.complete(np.where(unreached, np.roll(m, 1, axis=1), m), age, width, data.values.get("exposure"), notes)
    a = years_lived.years_from_rate(m, age, width, female)
    joint = years_lived.is_infant(age, width) & ~np.isnan(infant)[:, None] & (m < 1)
    a = np.where(joint, infant[:, None], a)
    q = years_lived.probability(m, a, width)
    notes.add(
        (q == 1) & np.isfinite(width) & (m * width > 2) & np.isnan(stated),
        "a rate is so high that everyone dies within the interval; there qx = 1 and ax = 1/mx, and lx is 0 afterwards",
    )
    q = np.where(~np.isnan(stated) & ((m == observed) | np.isinf(width)), stated, q)
    notes.add(
        final & (np.nanprod(np.where(final | unreached, 1, 1 - q), axis=1, keepdims=True) > 0.01),
        "over 1% reach the last age, which has qx = 1 but is not marked open (as in '85+'), so they all die within it",
    )
    return m, q, a


def _with_open_end(data: Data) -> tuple[Data, np.ndarray]:
    """The data with a row of edges per population that ends in an open cell, and a mask of the cells added for it."""

    def widened(values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.broadcast_to(values, (len(data), values.shape[-1])), np.full(len(data), np.nan)])

    edges = widened(data.edges)
    count = np.sum(~np.isnan(edges), axis=1) - 1
    rows = np.flatnonzero(~np.isinf(edges).any(axis=1))
    added = np.zeros((len(data), edges.shape[1] - 1), dtype=bool)
    if data.kind == "lx":
        # The last lx says who reaches its age and nothing about what follows.
        edges[rows, count[rows]] = np.inf
    else:
        edges[rows, count[rows] + 1] = np.inf
        added[rows, count[rows]] = True
    return replace(data, edges=edges, values={name: widened(values) for name, values in data.values.items()}), added


def _female_weights(data: Data, sex: str | None, notes: Notes) -> np.ndarray:
    labels, found = conversions.sex_labels(data), conversions.sexes(data)
    if sex is None:
        if labels is not None:
            notes.add(
                np.array([each is None for each in found]) & years_lived.is_infant(*cells(data.edges))[:, 0],
                "sex is not labelled female, male or total, so a(0) is the mean of the female and male rules",
            )
        return conversions.female_weights(data)
    if not isinstance(sex, str) or sex not in SEXES:
        raise unknown("sex", sex, SEXES)
    if labels is not None and (len(set(labels)) > 1 or found[0] not in (sex, None)):
        raise InputError(
            option("sex", sex) + " is for data that do not give the sex, and these do; "
            "leave it out, or pick one sex with " + feature("data.select")
        )
    return np.full((len(data), 1), SEXES[sex])


def checked_first_ages(ages: Iterable[float]) -> np.ndarray:
    error = InputError(
        f"ages must be the first ages of the groups in rising order, such as [0, 1, *range(5, 111, 5)], not {ages!r}"
    )
    try:
        first = np.array(list(ages), dtype=float)
    except (TypeError, ValueError):
        raise error from None
    if first.ndim == 1 and first.size and first[-1] == np.inf:
        first = first[:-1]
    if first.ndim != 1 or not first.size or not np.isfinite(first).all() or np.any(np.diff(first) <= 0):
        raise error
    return first


def group_starts(data: Data, first_ages: np.ndarray) -> np.ndarray:
    """A mask of the cells that begin at the given ages."""
    age = cells(data.edges)[0]
    starts = np.zeros(age.shape, dtype=bool)
    for first in first_ages:
        here = np.abs(age - first) < 1e-9
        if not here.any(axis=1).all():
            row = int(here.any(axis=1).argmin())
            own = age[row][np.isfinite(age[row])]
            raise InputError(
                f"no age group of {data.describe(row)} begins at age {first:g} (the nearest begins at "
                f"{own[np.abs(own - first).argmin()]:g}); choose ages at which the data's groups begin, "
                "or split and extend groups with fit.life_table()"
            )
        starts |= here
    return starts
