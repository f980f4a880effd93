"""New populations from old ones: sums over keys or ages, and cohorts cut from periods."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmort.data.grids import keep_cells, lay_out
from jaxmort.data.keys import describe, index_rows, key_frame, summarise
from jaxmort.data.population_columns import constant_columns
from jaxmort.data.vocabulary import is_sum, is_term, name_for, plain, spelling_of
from jaxmort.errors import DataWarning, InputError, unknown, warn

if TYPE_CHECKING:
    from jaxmort.data.container import Data


def _without_double_counts(labels: pd.DataFrame, key: str) -> np.ndarray:
    """The populations to add up over one key: a total where there is one, and otherwise the parts."""
    letters = ("t", "b") if is_term(key, "sex") or plain(key) == "gender" else ()
    total = labels[key].map(lambda value: is_sum(value) or plain(value) in letters).to_numpy(dtype=bool)
    _, group = index_rows(labels.drop(columns=key), "the data")
    count = np.bincount(group, total)
    if (count > 1).any():
        raise InputError(f"{key} has several totals ({summarise(labels[key][total])}); select one before pooling")
    return total | (count[group] == 0)


def _shared_cells(data: "Data", index: pd.Index, group: np.ndarray) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
    """For populations with cells of their own: the edges of each group, and the values laid out on them."""
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    laid = []
    for position, rows in enumerate(members):
        edges, values = data.edges[rows], {name: array[rows] for name, array in data.values.items()}
        real = ~np.isnan(edges[:, 1:])
        observed = real & ~np.isnan(values["deaths"])
        edges, values = keep_cells(edges, values, observed if observed.any() else real)
        if len(edges) > 1:
            raise InputError(
                f"the populations to pool into {describe(index, position)} have different age groups; "
                "keep the ages that they share with between(first, last)"
            )
        laid.append((edges[0], values))
    width = max(len(edges) for edges, _ in laid) - 1
    dense = {name: np.full((len(data), width), np.nan) for name in data.values}
    for rows, (edges, values) in zip(members, laid):
        for name, array in values.items():
            dense[name][rows, : len(edges) - 1] = array
    return [edges for edges, _ in laid], dense


def pool(data: "Data", keys: tuple[str, ...]) -> "Data":
    """See `Data.pool`."""
    if data.kind != "counts":
        raise InputError(f"only deaths and exposures can be pooled, and these data hold {data.kind}")
    if not keys:
        raise InputError(
            f"name the keys to sum over, as in pool('sex'); the data have {', '.join(data.keys) or 'none'}"
        )
    keys = tuple(spelling_of(key, data.keys) for key in keys)
    for key in keys:
        if key not in data.keys:
            raise unknown("key", key, data.keys)
    for key in keys:
        data = data.take(_without_double_counts(key_frame(data.index), key))
    index, group = index_rows(key_frame(data.index).drop(columns=list(keys)), "the data")
    grids, values = ([], data.values) if len(data.edges) == 1 else _shared_cells(data, index, group)
    known = ~np.isnan(values["deaths"]) & ~np.isnan(values["exposure"])
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)

    def add(array: np.ndarray) -> np.ndarray:
        return np.add.reduceat(array[order], np.cumsum(sizes) - sizes, axis=0)

    count = add(known.astype(np.int64))
    sums = {name: np.where(count > 0, add(np.where(known, array, 0.0)), np.nan) for name, array in values.items()}
    partial = (count > 0) & (count < sizes[:, None])
    if partial.any():
        first = describe(index, int(np.argmax(partial.any(axis=1))))
        warn(
            f"{int(partial.sum()):,} pooled cells, the first in {first}, "
            "are missing in some populations and sum only the others",
            DataWarning,
        )
    edges = data.edges
    if grids:
        real = np.arange(known.shape[1]) < np.array([len(grid) - 1 for grid in grids])[:, None]
        rows = {name: array[real] for name, array in sums.items()}
        edges, sums = lay_out(np.arange(len(grids)), [grid[:-1] for grid in grids], [grid[1:] for grid in grids], rows)
    covariates = constant_columns(data.covariates, group).set_axis(index)
    return replace(data, index=index, edges=edges, values=sums, covariates=covariates)


def _checked_edges(edges: Any) -> np.ndarray:
    try:
        ages = np.array(list(edges), float)
    except (TypeError, ValueError):
        ages = np.zeros(0)
    if ages.ndim != 1 or len(ages) < 2 or not np.all(ages[1:] > ages[:-1]) or np.isinf(ages[0]):
        raise InputError(f"edges must be two or more rising ages, such as [0, 1, 5, 10, np.inf], not {edges!r}")
    return ages


def _places(data: "Data", edges: np.ndarray) -> np.ndarray:
    """For each row of the data's edges, where each of `edges` lies in it."""
    places = np.empty((len(data.edges), len(edges)), np.int64)
    for column, age in enumerate(edges):
        same = np.isclose(data.edges, age, rtol=1e-9, atol=0)
        if not same.any(axis=1).all():
            row = int(np.argmin(same.any(axis=1)))
            own = data.edges[row][~np.isnan(data.edges[row])]
            whose = f"the cells of {data.describe(row)}" if len(data.edges) > 1 else "the data's cells"
            if own[0] < age < own[-1]:
                after = np.searchsorted(own, age)
                cause = f"would split one of {whose}, which runs from {own[after - 1]:g} to {own[after]:g}"
            else:
                cause = f"lies outside {whose}, which run from {own[0]:g} to {own[-1]:g}"
            raise InputError(f"the edge {age:g} {cause}; choose edges at which cells start or end")
        places[:, column] = same.argmax(axis=1)
    return places


def regroup(data: "Data", edges: Any) -> "Data":
    """See `Data.regroup`."""
    if data.kind != "counts":
        raise InputError(
            f"only deaths and exposures can be regrouped, and these data hold {data.kind}; "
            "life_table(data, ages=...) gives their rates in wider groups"
        )
    edges = _checked_edges(edges)
    places = _places(data, edges)
    columns = data.edges.shape[1]
    # In one long row, the sums between each place and the next. The last of each population's is of no use.
    cuts = (places + columns * np.arange(len(data))[:, None]).ravel()

    def add(array: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.pad(array, ((0, 0), (0, 1))).ravel(), cuts).reshape(len(data), -1)[:, :-1]

    values = {
        name: np.take_along_axis(array, places[:, :-1], axis=1) if name == "at_risk" else add(array)
        for name, array in data.values.items()
    }
    known = add((~np.isnan(data.values["deaths"])).astype(np.int64))
    if (partial := (known > 0) & np.isnan(values["deaths"])).any():
        row, cell = np.argwhere(partial)[0]
        warn(
            f"{int(partial.sum()):,} regrouped cells, the first at age {edges[cell]:g} in {data.describe(int(row))}, "
            "lack some of their ages and are missing",
            DataWarning,
        )
    return replace(data, edges=edges[None], values=values)


def cohorts(data: "Data") -> "Data":
    """See `Data.cohorts`."""
    labels = key_frame(data.index)
    if "cohort" in labels:
        raise InputError("these data are by cohort already")
    year = name_for("year", labels)
    if year is None or labels[year].dtype.kind not in "iu":
        has = f"have years {summarise(labels[year])}" if year else "have no such key"
        raise InputError(f"cohorts need a key 'year' of single calendar years, and these data {has}")
    if data.kind == "lx":
        raise InputError("the survivors of different periods do not form a cohort; read mx, qx or counts instead")
    start, width = data.edges[0, :-1], np.diff(data.edges[0])
    gap = np.isnan(next(iter(data.values.values()))).all(axis=0)
    if len(data.edges) > 1 or (start % 1).any() or ((width != 1) & np.isfinite(width) & ~gap).any():
        raise InputError(
            "cohorts need single years of age, the same in every population; read 1x1 data, "
            "or keep the single ages with between(first, last)"
        )
    born = labels[year].to_numpy()[:, None] - start.astype(np.int64)
    others, family = index_rows(labels.drop(columns=year), "the data")
    first, span = born.min(), born.max() - born.min() + 1
    row, distinct = pd.factorize((family[:, None] * span + born - first).ravel())
    parent = np.empty(len(others), dtype=np.int64)
    parent[family] = np.arange(len(data))
    keys = labels.iloc[parent[distinct // span]].assign(**{year: distinct % span + first})
    index, position = index_rows(keys.rename(columns={year: "cohort"}), "the data")
    values = {name: np.full((len(index), len(start)), np.nan) for name in data.values}
    for name, array in data.values.items():
        values[name][position[row].reshape(born.shape), np.arange(len(start))] = array
    family_of = np.empty(len(index), dtype=np.int64)
    family_of[position] = distinct // span
    covariates = constant_columns(data.covariates, family).iloc[family_of].set_axis(index)
    return replace(data, index=index, values=values, covariates=covariates)
