"""The sampling error of a life table: Chiang's (1984), with that of the open group (Silcocks, Jenner and Reza 2001).

Each closed cell's q has the binomial variance q²(1 − q)/D, and the open group's e = 1/m the variance e²/D, with D the
deaths. Cells err independently. Arrays are populations by cells.
"""

from typing import NamedTuple

import numpy as np

from jaxmort import student
from jaxmort.data.container import Data
from jaxmort.data.conversions import cells, rates
from jaxmort.data.life_table_columns import years_in_cells
from jaxmort.errors import InputError
from jaxmort.lifetables.notes import Notes
from jaxmort.quadrature import expectancies, if_reached
from jaxmort.remedies import option

_FEW_DEATHS = 10  # in a whole table; down to so many, a 95% interval for e(0) covers 92% or more


def has_errors(data: Data, method: str) -> bool:
    return data.kind == "counts" and method == "observed"


def critical_value(data: Data, method: str, level: float) -> float:
    """How many standard errors an interval reaches to each side, for tables that can have one."""
    if data.kind != "counts":
        raise InputError(
            f"the precision of a life table depends on the numbers of deaths, and these data are {data.kind}; "
            "give deaths and exposures, or leave out " + option("level")
        )
    if method != "observed":
        raise InputError(
            "the HMD method smooths the old ages, and Chiang's intervals are for rates as observed; use "
            + option("method", "observed")
            + ", or leave out "
            + option("level")
        )
    return float(student.critical_values(level))


def _nearest_deaths(deaths: np.ndarray) -> np.ndarray:
    """Those of the nearest cell at or before each that has any; 1 where there is none."""
    last = np.maximum.accumulate(np.where(deaths > 0, np.arange(deaths.shape[1]), 0), axis=1)
    found = np.take_along_axis(deaths, last, axis=1)
    return np.where(found > 0, found, 1)


def _in_group(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For each cell, the sum over the cells of its group."""
    group = np.cumsum(starts | (np.arange(starts.shape[1]) == 0)) - 1
    return np.bincount(group, np.nan_to_num(values).ravel())[group].reshape(values.shape)


class Noise(NamedTuple):
    """A life table's cells, and how one standard error in each changes it.

    Attributes:
        lived, passing: Per person alive at the start of the cell, the years lived in it and the share that survives it.
        more_lived, more_passing: What one standard error adds to each.
        tail: The last cells, which err as one: the open group, with any before it whose rates are extrapolated.
    """

    lived: np.ndarray
    passing: np.ndarray
    more_lived: np.ndarray
    more_passing: np.ndarray
    tail: np.ndarray

    @classmethod
    def of(
        cls, data: Data, m: np.ndarray, q: np.ndarray, a: np.ndarray, notes: Notes, starts: np.ndarray | None = None
    ) -> "Noise":
        """A cell without deaths has no error. But if `starts` marks groups of cells, each has at least one death's.

        A rate that had to be assumed is taken to be as precise as the last that was observed before it.
        """
        width, counted = cells(data.edges)[1], data.values["deaths"]
        observed = m == rates(data)
        reached = np.cumsum(q == 1, axis=1) - (q == 1) == 0
        assumed = reached & ~observed & ~np.isnan(m)
        deaths = _nearest_deaths(np.where(observed, counted, 0))
        tail = ~np.logical_or.accumulate((observed & np.isfinite(width))[:, ::-1], axis=1)[:, ::-1]
        notes.add(assumed, "intervals take an assumed rate to be as precise as the last one observed before it")
        total = np.sum(counted, axis=1, where=observed)
        notes.add(
            (total < _FEW_DEATHS) & ~np.isnan(m).all(axis=1),
            f"with fewer than {_FEW_DEATHS} deaths in all, the intervals are only rough; pool years or areas",
        )

        error = q * np.sqrt((1 - q) / deaths)
        if starts is not None:
            exposure = data.values["exposure"]
            with np.errstate(all="ignore"):
                share_of_one = np.minimum(width / np.sqrt(exposure * _in_group(exposure, starts)), 1 / 2)
            error = np.where((q == 0) & (_in_group(counted, starts) == 0), share_of_one, error)
        lived, whole = years_in_cells(q, a, width), tail | (q == 1)  # where all die, the years lived are 1/m
        more_lived = np.where(whole, lived / np.sqrt(deaths), (np.where(whole, 0, width) - a) * error)
        return cls(lived, 1 - q, more_lived, np.where(whole, 0, error), tail)


def limits(noise: Noise, ex: np.ndarray, critical: float) -> dict[str, np.ndarray]:
    """`ex_lower` and `ex_upper`."""
    following = np.column_stack([ex[:, 1:], np.zeros(len(ex))])
    own = noise.more_lived + if_reached(noise.more_passing, following)
    # Errors within the tail add up as they are, and the others as their squares.
    of_tail = expectancies(np.where(noise.tail, own, 0), noise.passing)
    variance = of_tail**2 + expectancies(np.where(noise.tail, 0, own**2), noise.passing**2)
    reach = critical * np.sqrt(variance)
    return {"ex_lower": np.maximum(ex - reach, 0), "ex_upper": ex + reach}
