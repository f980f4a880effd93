"""Deaths and exposures, or rates, of many populations as dense arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data import regrouping
from jaxmort.data.grids import cell_label, keep_cells
from jaxmort.data.keys import as_list, as_positions, describe, key_frame, key_names, matching, subset, summarise, within
from jaxmort.display import Report, Table
from jaxmort.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Mortality by age of one or more populations. `jm.read` makes it.

    Attributes:
        index: The populations' keys, sorted and unique. Without keys it is `[0]`, named `population`.
        edges: Cell i of a population runs from `edges[i]` to `edges[i + 1]`. There is one row if all populations share
            their cells, and otherwise a row each. An open cell ends at infinity; a row with fewer cells ends in NaN.
            A gap between two ages is a cell with missing values.
        values: Arrays of populations by cells, NaN where missing: `deaths` and `exposure` (and `at_risk`, the number
            alive at the start of the cell, if given), or exactly one of `mx`, `qx` and `lx`.
        covariates: Further columns that are constant within each population, a row per population.
    """

    index: pd.Index
    edges: np.ndarray
    values: Mapping[str, np.ndarray]
    covariates: pd.DataFrame

    @property
    def kind(self) -> str:
        """`counts`, `mx`, `qx` or `lx`."""
        return "counts" if "deaths" in self.values else next(iter(self.values))

    @property
    def keys(self) -> list[str]:
        """The names of the keys; empty for a single population without any."""
        return key_names(self.index)

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        held = "deaths and exposures" if self.kind == "counts" else self.kind
        lines = [f"Data: {held} of {len(self):,} population{'s' * (len(self) != 1)}, ages {_span(self)}"]
        lines += [f"  {name}: {summarise(self.index.unique(name))}" for name in self.keys]
        if len(self.covariates.columns):
            lines.append(f"  covariates: {', '.join(map(str, self.covariates.columns))}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        ends = self if len(self) <= 2 else self.take([0, -1])
        return Report(
            repr(self).splitlines(), [Table("", ends.to_frame().set_index([*self.keys, "age"]), 6, 10)]
        ).html()

    def describe(self, position: int) -> str:
        """The label of the population at a position, such as `sex=female, year=1974`."""
        return describe(self.index, position)

    def select(self, /, **keys: Any) -> "Data":
        """The populations with the given values of keys or covariates: one value, a list or a slice for each.

        A slice includes both its ends, as with the labels of pandas, and may leave one open with None.
        `age=` keeps the cells that start at the given ages. Every key stays in the index.

        Example:
            data.select(sex="female", year=slice(2000, 2012), age=range(30, 99))
        """
        wanted = {name: value for name, value in keys.items() if name != "age"}
        data = self.take(matching(self._labels(), wanted, also=["age"]))
        keep = ~np.isnan(data.edges[:, 1:])
        if "age" in keys:
            keep &= np.isin(data.edges[:, :-1], _starting_ages(keys["age"], data.edges))
            if not keep.any():
                raise InputError(f"no cell starts at age={keys['age']!r}; the data have ages {_span(data)}")
        elif len(self.edges) == 1:
            return data
        return _kept(data, keep)

    def take(self, positions: Any) -> "Data":
        """The populations at the given positions (whole numbers, a slice or a mask), in that order."""
        rows = as_positions(positions, len(self))
        index = subset(self.index, rows)
        return Data(
            index,
            self.edges if len(self.edges) == 1 else self.edges[rows],
            {name: array[rows] for name, array in self.values.items()},
            self.covariates.iloc[rows].set_axis(index),
        )

    def between(self, first: float, last: float) -> "Data":
        """The cells that start at ages from `first` to `last`, both included: `(30, 99)` includes `99+`."""
        if not (isinstance(first, Real) and isinstance(last, Real) and first <= last):
            raise InputError(f"ages must be two numbers, the first no greater than the last; got {first!r}, {last!r}")
        start, end = self.edges[:, :-1], self.edges[:, 1:]
        keep = (start >= first) & (start <= last) & ~np.isnan(end)
        if first < np.nanmin(start) or np.nanmax(end) <= last < np.inf:
            raise InputError(
                f"ages {first:g} to {last:g} reach outside the data, which have ages {_span(self)}; "
                "ask for ages within that range"
            )
        if not keep.any():
            raise InputError(f"no cell starts at ages {first:g} to {last:g}; the data have ages {_span(self)}")
        if len(self.edges) > 1:
            return _kept(self, keep)
        low, high = np.flatnonzero(keep[0])[[0, -1]]
        values = {name: array[:, low : high + 1] for name, array in self.values.items()}
        return replace(self, edges=self.edges[:, low : high + 2], values=values)

    def pool(self, *keys: str) -> "Data":
        """Deaths and exposures summed over the given keys, which leave the index.

        Where a key has a total (`total`, `both`, `all`), that total is the sum and its parts are not added to it.
        A population adds to a cell only if it has both deaths and exposure there, so the pooled rate stays right; a
        warning counts the cells that some populations lack, and a cell that all lack is missing.
        """
        return regrouping.pool(self, keys)

    def regroup(self, edges: Any) -> "Data":
        """Deaths and exposures summed into wider cells, each from one of `edges` to the next.

        Every edge must be one of the data's own, and a last edge of `inf` makes an open cell. Ages outside the edges
        are left out. A new cell is missing if any of its parts is, and a warning counts such cells.

        Example:
            data.regroup([0, 1, *range(5, 90, 5), np.inf])
        """
        return regrouping.regroup(self, edges)

    def cohorts(self) -> "Data":
        """Birth cohorts cut from data by single year and age, with the key `cohort` in place of `year`.

        Cohort c has at age x the period cell of age x in year c + x, an open last age included. Every period cell
        goes to exactly one cohort, and the ages that a cohort lived outside the years of the data are missing.
        """
        return regrouping.cohorts(self)

    def to_frame(self) -> pd.DataFrame:
        """A tidy table, a row per cell: keys, `age`, `width`, the values, covariates. `jm.read` reads it back."""
        shape = (len(self), self.edges.shape[1] - 1)
        start, end = np.broadcast_to(self.edges[:, :-1], shape), np.broadcast_to(self.edges[:, 1:], shape)
        real = ~np.isnan(end)
        age, rows = start[real], np.nonzero(real)[0]
        cells = {"age": age if (age % 1).any() else age.astype(np.int64), "width": end[real] - age}
        cells |= {name: array[real] for name, array in self.values.items()}
        labels = self._labels().iloc[rows].reset_index(drop=True)
        frame = pd.concat([labels[self.keys], pd.DataFrame(cells), labels.drop(columns=self.keys)], axis=1)
        # A key with one value looks like a covariate; this note lets the reader tell them apart.
        frame.attrs["keys"] = self.keys
        return frame

    def _labels(self) -> pd.DataFrame:
        return pd.concat([key_frame(self.index), self.covariates.reset_index(drop=True)], axis=1)


def _kept(data: Data, keep: np.ndarray) -> Data:
    edges, values = keep_cells(data.edges, data.values, np.broadcast_to(keep, (len(data), keep.shape[1])))
    return replace(data, edges=edges, values=values)


def _span(data: Data) -> str:
    start, end = data.edges[:, :-1], data.edges[:, 1:]
    top = np.nanmax(end)
    return f"{np.nanmin(start):g} to {cell_label(start[end == top].max(), top)}"


def _starting_ages(asked: Any, edges: np.ndarray) -> list[float]:
    if isinstance(asked, slice):
        return within("age", np.unique(edges[np.isfinite(edges)]).tolist(), asked)
    if isinstance(asked, tuple) and len(asked) == 2:
        raise InputError(
            f"age={asked!r} could be two ages or a range; give a list, slice{asked!r}, or use between{asked!r}"
        )
    ages = as_list(asked)
    if not all(isinstance(age, Real) for age in ages):
        raise InputError(f"age={asked!r} must be the starting age of a cell, or a list or range of them")
    return ages
