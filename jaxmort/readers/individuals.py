"""From tables of individuals to `Records`."""

import re
from collections.abc import Sequence
from copy import deepcopy

import numpy as np
import pandas as pd

from jaxmort.data.keys import index_rows
from jaxmort.data.records import Records
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import place
from jaxmort.readers.body import data_rows
from jaxmort.readers.doubts import doubt_weight
from jaxmort.readers.instructions import Options
from jaxmort.readers.packing import name_sources
from jaxmort.readers.raw_table import Table, is_numeric
from jaxmort.readers.roles import find_column
from jaxmort.readers.schedules import likely_mark
from jaxmort.readers.typed_numbers import read_labels, read_numbers
from jaxmort.remedies import option

_EVENTS = dict.fromkeys(["1", "1.0", "1,0", "true", "t", "yes", "y", "dead", "died", "death", "wahr", "vrai"], 1.0)
_EVENTS |= dict.fromkeys(["0", "0.0", "0,0", "false", "f", "no", "n", "alive", "censored", "falsch", "faux"], 0.0)


def _events(column: pd.Series, source: str) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and is_numeric(column) and ((column == 0) | (column == 1)).all():
        return column.to_numpy(dtype=np.float64, copy=True)
    codes, cells = pd.factorize(column)
    event = np.array([*(_EVENTS.get(str(cell).strip().lower(), np.nan) for cell in cells), np.nan])[codes]
    bad = np.isnan(event)
    if bad.any():
        raise InputError(
            f"{source}, {place(column, bad)}: {column.name!r} is {str(column[bad].iloc[0])[:40]!r}; "
            "an event is 1 or TRUE for a death, and 0 or FALSE for censoring"
        )
    return event


def _plain_type(column: pd.Series) -> pd.Series:
    """Text for categories, whose order a formula would take for the user's choice, and 64 bits for whole numbers."""
    if column.dtype.kind == "i":
        return column.astype(np.int64)
    if column.dtype != "category":
        return column
    texts = pd.Series(column.array.categories.tolist())
    return pd.Series(texts.array.take(column.array.codes, allow_fill=True), index=column.index, dtype=texts.dtype)


def _columns(table: Table, roles: dict[str, str], options: Options) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    source, frame = table.source, table.frame
    numeric = {role: name for role, name in roles.items() if role != "event"}
    if not table.typed:
        frame, _ = data_rows(table, roles["exit"], list(roles.values()), by_age=False)

    def refuse(mask: np.ndarray, cause: str) -> None:
        if mask.any():
            more = f" ({int(mask.sum()):,} rows are like this)" if mask.sum() > 1 else ""
            raise InputError(f"{source}, {place(frame[roles['exit']], mask)}: {cause}{more}; correct or remove the row")

    mark = likely_mark(table, frame, list(numeric.values()))
    values = {role: np.full(len(frame), v) for role, v in (("entry", 0.0), ("weight", 1.0)) if role not in numeric}
    for role, name in numeric.items():
        values[role] = read_numbers(frame[name], source, options.decimal, mark, own=not table.typed)
        refuse(~np.isfinite(values[role]), f"{name!r} is missing or infinite")
        refuse(values[role] < 0, f"{name!r} is negative")
    refuse(values["exit"] < values["entry"], f"the exit {roles['exit']!r} is before the entry")
    if "weight" in roles and "weight" not in options.columns:
        doubt_weight(values["weight"], roles["weight"], source)
    values["event"] = _events(frame[roles["event"]], source)
    others = {name: frame[name] for name in frame.columns if name not in roles.values()}
    if not table.typed:
        others = {name: _plain_type(read_labels(column, options.decimal, mark)) for name, column in others.items()}
    # This is the one copy of the covariates, which later changes to the user's table must not reach.
    context = {name: value for name, value in table.context.items() if name not in others}
    covariates = pd.DataFrame(others | context, index=frame.index, copy=table.typed)
    covariates.index, covariates.attrs = pd.RangeIndex(len(frame)), deepcopy(frame.attrs)
    if "entry" not in roles and "entry" not in options.columns:
        for name in [name for name in others if re.search("entry|enter|start|begin", name, re.I)][:1]:
            warn(
                f"{source}: every record is taken to enter at age 0; if {name!r} is the age at entry, pass "
                + option("columns", {"entry": name})
                + ", and if there is none, "
                + option("columns", {"entry": None}),
                DataWarning,
            )
    return values, covariates


def read_records(tables: Sequence[tuple[Table, dict[str, str]]], options: Options) -> Records:
    """The records of one or more tables, each with the columns that play the roles."""
    parts = [_columns(table, roles, options) for table, roles in tables]
    source = name_sources([table.source for table, _ in tables])
    values, covariates = parts[0]
    if len(parts) > 1:
        if len({"sampling_weight" in part for part, _ in parts}) > 1:
            raise InputError(f"{source}: only some of the tables have a sampling weight; give it in all or in none")
        values = {role: np.concatenate([part[role] for part, _ in parts]) for role in values}
        covariates = pd.concat([frame for _, frame in parts], ignore_index=True)
    keys = options.by or []
    spelt = {find_column(key, covariates.columns, source): key for key in keys}
    covariates.columns = pd.Index([spelt.get(name, name) for name in covariates.columns])
    index, population = index_rows(covariates[keys], source)
    return Records(index=index, population=population, covariates=covariates, unit=None, **values)
