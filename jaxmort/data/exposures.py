"""Exact deaths and exposures by age from individual records."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmort.data import limits
from jaxmort.data.container import Data
from jaxmort.data.keys import as_list, index_rows
from jaxmort.data.population_columns import constant_columns
from jaxmort.data.vocabulary import ROLES
from jaxmort.errors import DataWarning, InputError, unknown, warn

if TYPE_CHECKING:
    from jaxmort.data.records import Records


def _edges(records: "Records", ages: Any) -> np.ndarray:
    if ages is None and records.last_alive is not None and records.has_intervals:
        ages = np.unique(np.concatenate([records.entry, records.last_alive, records.exit]))[: limits.AGES + 1]
    if ages is None:
        first = np.floor(records.entry.min())
        last = max(np.ceil(records.exit.max()), first + 1)
        if last - first > limits.AGES:
            raise InputError(
                f"ages {first:g} to {last:g} make more than the limit of {limits.AGES:,} single years; "
                "convert the ages to years, or give the edges of wider cells"
            )
        return np.arange(first, last + 1)
    try:
        edges = np.array(as_list(ages), dtype=np.float64)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.ndim != 1 or not 2 <= len(edges) <= limits.AGES + 1 or edges[0] < 0 or not (edges[1:] > edges[:-1]).all():
        raise InputError(
            f"ages= must be the edges of 1 to {limits.AGES:,} cells, rising from 0 or more, "
            "such as range(60, 101, 5) or [60, 70, 80, math.inf]"
        )
    return edges


def _exposure(records: "Records", edges: np.ndarray, offset: np.ndarray, size: int) -> np.ndarray:
    """Each record adds part of its first and last cells; the whole cells between come from a running sum."""
    cells = len(edges) - 1
    entry, exit_ = np.clip(records.entry, edges[0], edges[-1]), np.clip(records.exit, edges[0], edges[-1])
    first = np.clip(np.searchsorted(edges, entry, side="right") - 1, 0, cells - 1)
    last = np.clip(np.searchsorted(edges, exit_, side="left") - 1, first, cells - 1)
    exposure = np.bincount(offset + first, records.weight * (np.minimum(exit_, edges[first + 1]) - entry), size)
    exposure += np.bincount(offset + last, records.weight * np.where(last > first, exit_ - edges[last], 0), size)
    through = (last > first + 1) & (records.weight > 0)
    joins, leaves = (offset + first + 1)[through], (offset + last)[through]

    def present(weight: np.ndarray | None) -> np.ndarray:
        change = np.bincount(joins, weight, size) - np.bincount(leaves, weight, size)
        return np.cumsum(change.reshape(-1, cells), axis=1)

    # A running sum of fractional weights leaves rounding error where no one is present.
    whole = np.where(present(None) > 0, np.maximum(present(records.weight[through]), 0), 0)
    return exposure.reshape(-1, cells) + whole * np.nan_to_num(np.diff(edges), posinf=0)


def _as_people(records: "Records", population: np.ndarray) -> "Records":
    """Sampling weights as counts, scaled to Kish's effective number of deaths, (Σw)²/Σw², in each population."""
    if records.sampling_weight is None:
        return records
    counted = np.where(np.bincount(population, records.total_weight * records.event)[population] > 0, records.event, 1)
    first, second = (
        np.bincount(population, counted * records.total_weight * records.sampling_weight**power) for power in (0, 1)
    )
    warn(
        "counts cannot hold sampling weights, so deaths and exposures are scaled to each population's effective number "
        "of deaths: the rates are exact, and errors approximate. Fit the records themselves for exact errors",
        DataWarning,
    )
    scale = first / np.where(second > 0, second, 1)
    return replace(records, weight=records.total_weight * scale[population], sampling_weight=None)


def _at_censuses(
    records: "Records", edges: np.ndarray, offset: np.ndarray, deaths: np.ndarray
) -> dict[str, np.ndarray]:
    """The numbers at risk in cells from one census to the next, and exposures as if deaths fell in the middle."""
    assert records.last_alive is not None
    inside = (records.exit > edges[0]) & (records.entry < edges[-1]) & (records.weight > 0)
    entry, leave = (np.clip(ages, edges[0], edges[-1]) for ages in (records.entry, records.exit))
    first, last = np.searchsorted(edges, entry), np.searchsorted(edges, leave)
    across = np.searchsorted(edges, records.last_alive, "right") < np.searchsorted(edges, records.exit)
    between = (edges[first] != entry) | ((edges[last] != leave) & (records.event == 0))
    if np.isinf(edges[-1]) or (inside & (across | between)).any():
        raise InputError(
            "deaths that are known only to an interval can be counted only in closed cells from one census to "
            "another, with no entry or censoring between; select records with the same censuses, or fit a law"
        )
    weight, cells = records.weight * inside, len(edges) - 1
    places = offset // cells * (cells + 1)
    leaving, joining = (np.bincount(places + end, weight, len(deaths) * (cells + 1)) for end in (last, first))
    change = (leaving - joining).reshape(-1, cells + 1)
    at_risk = np.maximum(np.cumsum(change[:, :0:-1], axis=1)[:, ::-1], deaths)
    return {"deaths": deaths, "exposure": np.diff(edges) * (at_risk - deaths / 2), "at_risk": at_risk}


def to_counts(records: "Records", ages: Any, by: Any) -> Data:
    """See `Records.to_counts`."""
    if records.is_right_truncated:
        raise InputError(
            "right-truncated records lack the people who died later, so they give no exposures; fit them as they are"
        )
    edges, keys = _edges(records, ages), records.keys if by is None else list(dict.fromkeys(as_list(by)))
    for key in keys:
        if key not in records.covariates:
            raise unknown("column", key, map(str, records.covariates.columns))
        if key in ROLES:
            raise InputError(f"a key cannot be called {key!r}, which is a column of the counts; rename it")
    index, population = index_rows(records.covariates[keys], "the records")
    cells = len(edges) - 1
    size, offset = len(index) * cells, population * cells
    if size > limits.CELLS:
        raise InputError(f"{len(index):,} populations by {cells:,} ages exceed the limit of {limits.CELLS:,} cells")
    records = _as_people(records, population)
    died = records.weight * records.event
    # Someone who dies at the first edge was never at risk above it, unless they also entered there.
    above = (records.exit > edges[0]) | (records.entry == edges[0])
    inside = above & (records.exit <= edges[-1])
    cell = np.clip(np.searchsorted(edges, records.exit, side="left") - 1, 0, cells - 1)
    deaths = np.bincount(offset + cell, died * inside, size).reshape(-1, cells)
    exposure = _exposure(records, edges, offset, size)
    if (records.entry < edges[0]).any() or (records.exit > edges[-1]).any():
        lost = max(float(records.weight @ (records.exit - records.entry) - exposure.sum()), 0.0)
        warn(
            f"{died[~inside].sum():,g} deaths and {lost:,g} of exposure lie outside ages {edges[0]:g} to "
            f"{edges[-1]:g} and are left out",
            DataWarning,
        )
    others = records.covariates[[name for name in records.covariates.columns if name not in (*keys, *ROLES)]]
    covariates = constant_columns(others, population).set_axis(index)
    if records.has_intervals:
        return Data(index, edges[None], _at_censuses(records, edges, offset, deaths), covariates)
    return Data(index, edges[None], {"deaths": deaths, "exposure": exposure}, covariates)
