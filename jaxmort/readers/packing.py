"""From the rows of a table to a checked `Data`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxmort.data import limits
from jaxmort.data.container import Data
from jaxmort.data.grids import cell_label, lay_out, patterns
from jaxmort.data.keys import combine, describe, index_rows, key_names
from jaxmort.data.population_columns import constant_columns, find_keys
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import cell_ends
from jaxmort.readers.nesting import needless_groups
from jaxmort.readers.raw_table import some_names
from jaxmort.remedies import option


@dataclass
class Rows:
    """What every reader makes of its source: a row per population and age, in any order.

    Attributes:
        source: The name of the file, for messages.
        labels: The columns that may be keys or covariates.
        age, width: The start and width of each cell. The width is NaN where the source does not give it.
        values: Columns under the names of `Data.values`.
        keys: The labels that the format itself declares to be keys.
        published: The figures are a publisher's, so the user cannot mend deaths without exposure.
        nested: Wide age groups may stand beside their parts.
        unread: Columns of numbers to be reported, unless they turn out to be keys or covariates.
        implied: See `Table.implied`.
    """

    source: str
    labels: pd.DataFrame
    age: np.ndarray
    width: np.ndarray
    values: dict[str, np.ndarray]
    keys: list[str] = field(default_factory=list)
    published: bool = False
    nested: bool = False
    unread: list[str] = field(default_factory=list)
    implied: list[str] = field(default_factory=list)

    def found_keys(self) -> list[str]:
        """The labels that name the populations, where the user has not said."""
        return find_keys(self.labels, self.cells(), self.keys, self.implied)

    def cells(self) -> np.ndarray:
        """A number for each row that is the same only for the same ages."""
        if not self.nested:
            return self.age
        return combine((pd.factorize(side)[0] + 1 for side in (self.age, self.width)), len(self.age))


def name_sources(sources: Sequence[str]) -> str:
    """Several files in a few words."""
    return " and ".join(sources) if len(sources) <= 2 else f"{sources[0]} and {len(sources) - 1} other files"


def stack_labels(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames of labels one below the other. Categories stay categories, which keeps millions of rows small."""
    if len(frames) == 1:
        return frames[0].reset_index(drop=True)
    columns = {}
    for name in dict.fromkeys(name for frame in frames for name in frame.columns):
        parts = [frame[name] if name in frame else pd.Series([None] * len(frame), dtype=object) for frame in frames]
        dtypes = [part.dtype for part in parts]
        if all(isinstance(d, pd.CategoricalDtype) and d.categories.dtype == dtypes[0].categories.dtype for d in dtypes):
            columns[name] = pd.Series(pd.api.types.union_categoricals(parts, ignore_order=True))
        else:
            same = all(dtype == dtypes[0] or dtype.kind == dtypes[0].kind == "i" for dtype in dtypes)
            columns[name] = pd.concat(parts if same else [part.astype(object) for part in parts], ignore_index=True)
    return pd.DataFrame(columns, index=range(sum(map(len, frames))))


def stack(parts: Sequence[Rows]) -> Rows:
    """The rows of several sources, which must hold the same quantities."""
    if len(parts) == 1:
        return replace(parts[0], labels=parts[0].labels.reset_index(drop=True))
    for part in parts[1:]:
        if {"year", "cohort"} == {*part.keys, *parts[0].keys} - {*part.keys}.intersection(parts[0].keys):
            raise InputError(f"of {parts[0].source} and {part.source}, only one is by cohort; read them separately")
        if list(part.values) != list(parts[0].values):
            raise InputError(
                f"{parts[0].source} holds {' and '.join(parts[0].values)} but {part.source} holds "
                f"{' and '.join(part.values)}; read them separately"
            )
    stated = {name for part in parts for name in part.labels.columns if name not in part.implied}
    return Rows(
        name_sources([part.source for part in parts]),
        stack_labels([part.labels for part in parts]),
        np.concatenate([part.age for part in parts]),
        np.concatenate([part.width for part in parts]),
        {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values},
        list(dict.fromkeys(key for part in parts for key in part.keys)),
        nested=all(part.nested for part in parts),
        unread=list(dict.fromkeys(name for part in parts for name in part.unread)),
        implied=list({name for part in parts for name in part.implied} - stated),
    )


def _order(population: np.ndarray, age: np.ndarray) -> np.ndarray | slice:
    """The order of the rows by population and age."""
    changes = population[1:] != population[:-1]
    ages_rise = (changes | (age[1:] >= age[:-1])).all()
    if ages_rise and (population[1:] >= population[:-1]).all():
        return slice(None)
    if ages_rise and np.count_nonzero(changes) == population.max():
        return np.argsort(population, kind="stable")
    codes, ages = pd.factorize(age, sort=True)
    return np.argsort(population * len(ages) + codes, kind="stable")


def finest(rows: Rows, keys: list[str]) -> Rows:
    """The rows without the age groups that finer ones make up."""
    _, population = index_rows(rows.labels[keys], rows.source)
    order = np.lexsort((rows.age, population))
    empty = np.all([np.isnan(column) for column in rows.values.values()], axis=0)
    bounds = np.r_[0, np.cumsum(np.bincount(population))]
    keep = np.empty(len(order), dtype=bool)
    keep[order] = ~needless_groups(bounds, rows.age[order], rows.width[order], empty[order], limits.AGES)
    if (lost := ~keep & ~empty).any():
        groups = np.unique(np.column_stack([rows.age, rows.age + rows.width])[lost], axis=0)
        names = some_names([cell_label(*group) for group in groups])
        warn(f"{rows.source}: left out the ages {names} where finer groups make them up", DataWarning)
    values = {name: column[keep] for name, column in rows.values.items()}
    labels = rows.labels[keep].reset_index(drop=True)
    return replace(rows, labels=labels, age=rows.age[keep], width=rows.width[keep], values=values, nested=False)


def _duplicate_remedy(labels: pd.DataFrame, keys: list[str], across_files: bool) -> str:
    if across_files:
        return "pass " + option("by", ["file", *keys])
    if spare := [str(name) for name in labels.columns if name not in keys][:8]:
        return (
            "name the columns that tell the populations apart in " + option("by") + f" (there are {', '.join(spare)})"
        )
    return "add a column that tells the populations apart"


def pack(parts: Sequence[Rows], by: list[str] | None) -> Data:
    """Check the rows of one or more sources, find their populations and lay them out."""
    parts = [finest(part, part.found_keys() if by is None else by) if part.nested else part for part in parts]
    rows = stack(parts)
    keys = find_keys(rows.labels, rows.age, rows.keys, rows.implied) if by is None else by
    index, population = index_rows(rows.labels[keys], rows.source)
    covariates = constant_columns(rows.labels.drop(columns=keys), population).set_axis(index)
    order = _order(population, rows.age)
    population, age, width = population[order], rows.age[order], rows.width[order]
    values = {name: column[order] for name, column in rows.values.items()}
    part_of = np.repeat(np.arange(len(parts), dtype=np.min_scalar_type(len(parts))), [len(part.age) for part in parts])[
        order
    ]

    def where(row: int) -> str:
        whose = f", {describe(index, population[row])}" if key_names(index) else ""
        return f"{parts[part_of[row]].source}{whose}, age {cell_label(age[row], age[row] + width[row])}"

    same = np.r_[False, population[1:] == population[:-1]]
    repeated = same & np.r_[False, age[1:] == age[:-1]]
    if repeated.any():
        row = int(np.argmax(repeated))
        other = f" (also in {parts[part_of[row - 1]].source})" if part_of[row] != part_of[row - 1] else ""
        remedy = _duplicate_remedy(rows.labels, keys, parts[part_of[row]].source != parts[part_of[row - 1]].source)
        raise InputError(f"{where(row)}: duplicate age{other}; remove or sum the repeated rows, or " + remedy)
    if unread := [name for name in rows.unread if name not in (*keys, *covariates.columns)]:
        warn(
            f"{rows.source}: read {' and '.join(values)}, and left out the numbers in {some_names(unread)}; "
            "name a column in " + option("columns") + " to read it instead",
            DataWarning,
        )
    _check_values(values, age, same, where)
    if "deaths" in values:
        _check_exposure(values, np.array([part.published for part in parts])[part_of], where)

    bounds = np.r_[np.flatnonzero(~same), len(age)]
    lone = np.diff(bounds) == 1
    if lone.any() and np.median(np.diff(bounds)) >= 3:
        warn(
            f"{where(bounds[np.argmax(lone)])}: this row is a population by itself (such rows: {int(lone.sum()):,}); "
            "look for a misspelt key",
            DataWarning,
        )
    pattern, examples = patterns(bounds, age, width)
    ends, gap = [], None
    for example in examples:
        end, skipped = _ends(age, width, example, "lx" not in values, where)
        ends.append(end)
        if gap is None and skipped.any():
            gap = example.start + int(np.argmax(skipped))
    if gap is not None:
        warn(
            f"{where(gap)}: the next age is {age[gap + 1]:g}, and the ages between are taken as missing, here and at "
            "any other such gap; if the row is a wider group, add a width column",
            DataWarning,
        )
    edges, dense = lay_out(pattern, [age[example] for example in examples], ends, values)
    if "at_risk" in dense and "exposure" not in dense:
        dense = {"deaths": dense["deaths"], "exposure": _exposure(edges, dense, rows.source), **dense}
    return Data(index, edges, dense, covariates)


def _ends(
    age: np.ndarray, width: np.ndarray, rows: slice, gaps: bool, where: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray]:
    start = age[rows]
    if len(start) > limits.AGES:
        raise InputError(
            f"{where(rows.start)}: {len(start):,} ages in one population exceed the limit of {limits.AGES:,}; "
            "group the ages, or name entry, exit and event in " + option("columns") + " if these are individual records"
        )
    end, skipped = cell_ends(start, width[rows], gaps)
    if (end <= start).any():
        raise InputError(f"{where(rows.start + int(np.argmax(end <= start)))}: the width must be above zero")
    overlap = end[:-1] > start[1:]
    if overlap.any():
        i = int(np.argmax(overlap))
        raise InputError(
            f"{where(rows.start + i)}: this group overlaps the one that starts at {start[i + 1]:g}; "
            "keep one grouping of ages and remove subtotals"
        )
    return end, skipped


def _check_values(values: dict[str, np.ndarray], age: np.ndarray, same: np.ndarray, where: Callable) -> None:
    def refuse(mask: np.ndarray, name: str, cause: str) -> None:
        if mask.any():
            row = int(np.argmax(mask))
            more = f" ({int(mask.sum()):,} cells are like this)" if mask.sum() > 1 else ""
            raise InputError(f"{where(row)}: {name} is {values[name][row]:g}{more}; " + cause)

    for name, column in values.items():
        refuse(np.isinf(column), name, "it must be finite: correct it, or leave it empty if it is missing")
        logs = "; if these are logarithms, take their exponential" if name in ("mx", "qx") else ""
        refuse(column < 0, name, f"it cannot be negative: correct it, or leave it empty if it is missing{logs}")
    if "qx" in values:
        refuse(
            values["qx"] > 1,
            "qx",
            "a probability lies between 0 and 1: correct it, or give its scale, as in " + option("per", 1000),
        )
    if "lx" in values:
        known = np.flatnonzero(~np.isnan(values["lx"]))
        population, rising = np.cumsum(~same)[known], np.zeros(len(age), dtype=bool)
        rising[known[1:]] = (np.diff(values["lx"][known]) > 0) & (np.diff(population) == 0)
        refuse(
            rising, "lx", "survivors cannot rise with age: correct it, or name the right column in " + option("columns")
        )
    if "at_risk" in values:
        refuse(values["deaths"] > values["at_risk"], "deaths", "that is more than at_risk: correct one of them")


def _check_exposure(values: dict[str, np.ndarray], published: np.ndarray, where: Callable[[int], str]) -> None:
    if "exposure" not in values:
        return
    unexposed = (values["deaths"] > 0) & (values["exposure"] == 0)
    if (unexposed & ~published).any():
        row = int(np.argmax(unexposed & ~published))
        raise InputError(
            f"{where(row)}: {values['deaths'][row]:g} deaths without exposure; correct the exposure, "
            "merge the cell with its neighbour, or leave both values empty"
        )
    if unexposed.any():
        warn(
            f"{where(int(np.argmax(unexposed)))}: deaths without exposure, as published ({int(unexposed.sum()):,} "
            "cells in all); fits leave such cells out",
            DataWarning,
        )


def _exposure(edges: np.ndarray, values: dict[str, np.ndarray], source: str) -> np.ndarray:
    """Person-years from the number alive at the start of each cell, with deaths at its middle."""
    width = np.diff(edges)
    lived = values["at_risk"] - values["deaths"] / 2
    if (np.isinf(width) & (lived > 0)).any():
        warn(
            f"{source}: at_risk gives no exposure for an open age group, so its exposure is missing; "
            "add an exposure column to use it",
            DataWarning,
        )
    return np.where(np.isinf(width), np.nan, width) * lived
