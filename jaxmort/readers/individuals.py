"""From tables of individuals, and census sheets, to `Records`."""

import re
from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmort.data.keys import index_rows
from jaxmort.data.records import Records
from jaxmort.data.unit_names import UNITS, split_unit
from jaxmort.data.vocabulary import plain
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers import census, dates
from jaxmort.readers.age_labels import is_total, place
from jaxmort.readers.body import data_rows
from jaxmort.readers.doubts import JUDGED_ROWS, doubt_weight
from jaxmort.readers.instructions import Options
from jaxmort.readers.merged_labels import filled_down
from jaxmort.readers.outcomes import read_causes, read_events
from jaxmort.readers.packing import name_sources
from jaxmort.readers.raw_table import Table, each_cell, is_numeric, written
from jaxmort.readers.record_names import record_kind
from jaxmort.readers.roles import find_column
from jaxmort.readers.schedules import likely_mark
from jaxmort.readers.typed_numbers import read_labels, read_numbers, without_currency
from jaxmort.remedies import option

_AGES = ("entry", "exit", "death_date", "last_alive", "right_truncation")
_DAY = np.timedelta64(1, "D")
_LIKE_AN_ENTRY = re.compile(
    r"entry|enter|start|begin|join|enrol|recruit|incept|commenc|retirement|admi[st]|trunc|^t0$", re.I
)


class _Part(NamedTuple):
    """The records of one table."""

    values: dict[str, np.ndarray]
    covariates: pd.DataFrame
    unit: str | None


def _plain_type(column: pd.Series) -> pd.Series:
    """Text for categories, whose order a formula would take for the user's choice, and 64 bits for whole numbers."""
    if column.dtype.kind == "i":
        return column.astype(np.int64)
    if column.dtype != "category":
        return column
    texts = pd.Series(column.array.categories.tolist())
    return pd.Series(texts.array.take(column.array.codes, allow_fill=True), index=column.index, dtype=texts.dtype)


def _could_be_entry(name: str, column: pd.Series, leave: np.ndarray) -> bool:
    """By its name; or as an age by name, or numbers that keep close below the exits, and none of them above."""
    if _LIKE_AN_ENTRY.search(name):
        return True
    if not is_numeric(column):
        return False
    values, leave = column.iloc[:JUDGED_ROWS].to_numpy(float, na_value=np.nan), leave[:JUDGED_ROWS]
    if (
        not np.nanmax(values, initial=0) > 0
        or np.mean((values > leave) | (values < 0)) > 0.02
        or (values == leave).all()
    ):
        return False
    close = np.nanmedian(values - leave / 2) > 0 and len(np.unique(values)) > 2
    return bool(close or "age" in split_unit(name)[0] or plain(name).startswith("age"))


class _Reader:
    """One table on its way to records. `values` holds the numbers by role, for the rows of `frame`."""

    def __init__(self, table: Table, roles: dict[str, str], options: Options) -> None:
        self.table, self.roles, self.options, self.source = table, roles, options, table.source
        birth = table.frame[roles["birth"]] if "birth" in roles else None
        self.dated = [role for role in _AGES if role in roles and dates.holds_dates(table.frame[roles[role]], birth)]
        if self.dated and birth is None:
            raise InputError(
                f"{self.source}: {roles[self.dated[0]]!r} holds dates, and ages need a date of birth; name it, or any "
                "date from which ages are to count, with " + option("columns", {"birth": ...})
            )
        if "birth" in roles and not self.dated:
            raise InputError(f"{self.source}: {roles['exit']!r} holds no dates, so a date of birth has no use")
        if "exit" not in self.dated and (options.period or options.dates):
            idle = option("period" if options.period else "dates")
            raise InputError(
                f"{self.source}: " + idle + f" is for records with dates, and {roles['exit']!r} holds ages"
            )
        self.frame = table.frame if table.typed else self._data_rows()
        if amount := roles.get("sampling_weight"):
            self.frame = self.frame.copy(deep=False)
            self.frame[amount] = without_currency(self.frame[amount])
        flags = ("event", "birth") if "dead" in roles else ("event", "censored", "birth")
        numeric = {role: name for role, name in roles.items() if role not in (*flags, *self.dated)}
        self.mark = likely_mark(table, self.frame, list(numeric.values()))
        self.values = {
            role: read_numbers(self.frame[name], self.source, options.decimal, self.mark, own=not table.typed)
            for role, name in numeric.items()
        }

    def _data_rows(self) -> pd.DataFrame:
        table, roles = self.table, self.roles
        if "exit" not in self.dated:
            self.frame = frame = table.frame
            if frame.shape[1] > 2 and "last_alive" not in roles and (blank := ~written(frame[roles["exit"]])).any():
                # One who has no lifespan yet must not pass for a note, since the living are no random few.
                whole = np.all([written(frame[name]) for name in frame.columns if name != roles["exit"]], axis=0)
                self.refuse(
                    blank & whole & ("dead" not in roles) & ~each_cell(frame.iloc[:, 0], is_total),
                    f"{roles['exit']!r} is missing",
                )
            return data_rows(table, roles["exit"], list(roles.values()), by_age=False)[0]
        self.frame = frame = table.frame
        filled = np.sum([written(frame[name]) for name in frame.columns], axis=0)
        # A line of one cell is a note if it follows the table.
        notes = np.logical_and.accumulate(filled[::-1] == 1)[::-1] & (filled > 1).any()
        self.refuse(frame.index.isin(table.ragged) & ~notes, "the number of fields differs from the header's")
        return frame[~notes]

    def refuse(self, mask: np.ndarray, cause: str, remedy: str = "correct or remove the row") -> None:
        if mask.any():
            more = f" ({int(mask.sum()):,} rows are like this)" if mask.sum() > 1 else ""
            raise InputError(f"{self.source}, {place(self.frame[self.roles['exit']], mask)}: {cause}{more}; " + remedy)

    def _events(self, otherwise: np.ndarray, staying: np.ndarray | bool = False) -> np.ndarray:
        if self.options.died:
            return read_causes(self.frame[self.roles["event"]], self.options.died)
        role = next((role for role in ("event", "censored") if role in self.roles), None)
        if role is None:
            return otherwise.astype(float)
        return read_events(self.frame[self.roles[role]], self.source, role, staying)

    def _from_dates(self) -> None:
        """Ages in years, within the study's period."""
        roles, values = self.roles, self.values
        days = dates.read_dates(
            {r: self.frame[roles[r]] for r in ("birth", *self.dated)}, self.source, self.options.dates
        )
        birth = days.pop("birth")
        self.refuse(np.isnat(birth), f"{roles['birth']!r} is missing")
        for role, day in days.items():
            self.refuse(day < birth, f"{roles[role]!r} is before the birth")
            values[role] = dates.age_on(day, birth)
        if "exit" not in days:
            return
        death = values.pop("death_date", None)
        staying = np.isnan(values["exit"] if death is None else np.fmin(values["exit"], death))
        values["event"] = self._events(~np.isnan(values["exit"] if death is None else death), staying)
        if death is not None:  # a death after the exit is not part of the study
            values["event"] *= ~(death > values["exit"])
            values["exit"] = np.fmin(values["exit"], death)
        opens, closes = dates.read_period(self.options.period or (None, None))
        eve, first, last = (dates.age_on(np.full(len(birth), day), birth) for day in (opens - _DAY, opens, closes))
        # A death on the study's first day belongs to it, and counts only if it has that day at risk.
        first = np.where((values["exit"] == first) & (values["event"] > 0), eve, first)
        self.refuse(np.isnan(values["exit"]) & (values["event"] > 0), f"{roles['exit']!r} is missing for a death")
        self.refuse(
            np.isnan(values["exit"]) & np.isnan(last),
            f"{roles['exit']!r} is missing",
            "for those still alive, give the end of the study with " + option("period"),
        )
        if self.options.period:
            self._within(first, last)

    def _within(self, first: np.ndarray, last: np.ndarray) -> None:
        values = self.values
        if values.keys() & {"last_alive", "right_truncation", "dead"}:
            raise InputError(f"{self.source}: " + option("period") + " cannot cut intervals or truncated records")
        entry = values.get("entry", np.zeros(len(last)))
        self.refuse(np.isnan(entry), f"{self.roles.get('entry')!r} is missing")
        self.refuse(values["exit"] < entry, f"the exit {self.roles['exit']!r} is before the entry")
        values["event"] *= ~(values["exit"] > last)
        values["entry"], values["exit"] = np.fmax(entry, first), np.fmin(values["exit"], last)
        if not (inside := values["entry"] <= values["exit"]).all():
            if not inside.any():
                raise InputError(f"{self.source}: no record lies within the " + option("period"))
            warn(f"{self.source}: left out {np.sum(~inside):,} records that lie wholly outside the period", DataWarning)
            self.frame, self.values = self.frame[inside], {role: column[inside] for role, column in values.items()}

    def _complete(self) -> None:
        """Fill in what an empty cell or an absent column stands for, and check all numbers."""
        values, roles, count = self.values, self.roles, len(self.frame)
        if "dead" in roles:
            for role in ("dead", "censored"):
                values[role] = np.nan_to_num(values.get(role, np.zeros(count)), posinf=np.inf)
        elif "event" not in values:
            values["event"] = self._events(np.isfinite(values["exit"]) | ("last_alive" not in values))
        if "last_alive" in values and "event" in values:  # an interval without an end is censoring
            endless = ~np.isfinite(values["exit"]) & (values["event"] == 0)
            values["exit"] = np.where(endless, values["last_alive"], values["exit"])
        for role, otherwise in (("last_alive", values["exit"]), ("right_truncation", np.inf)):
            if role in values:
                values[role] = np.where(np.isnan(values[role]), otherwise, values[role])
        for role in [role for role in roles if role in values and role not in ("event", "right_truncation")]:
            self.refuse(~np.isfinite(values[role]), f"{roles[role]!r} is missing or infinite")
            self.refuse(values[role] < 0, f"{roles[role]!r} is negative")
        values |= {role: np.full(count, v) for role, v in (("entry", 0.0), ("weight", 1.0)) if role not in values}
        self.refuse(values["exit"] < values["entry"], f"the exit {roles['exit']!r} is before the entry")
        if "last_alive" in values:
            outside = (values["last_alive"] < values["entry"]) | (values["last_alive"] > values["exit"])
            self.refuse(
                outside & (values.get("event", 1) > 0), f"{roles['last_alive']!r} is not between entry and exit"
            )
        if "right_truncation" in values:
            limit, censored = values["right_truncation"], values.get("event", 1) == 0
            late = (values["exit"] > limit) | (censored & (values["exit"] == limit))
            self.refuse(late, f"the record exists only if death came by {roles['right_truncation']!r}, and it did not")

    def _covariates(self) -> pd.DataFrame:
        table, frame = self.table, self.frame
        kept = [name for name in frame.columns if name not in self.roles.values() or name == self.roles.get("birth")]
        others = {name: frame[name] for name in kept}
        if not table.typed:
            others = {name: _plain_type(read_labels(c, self.options.decimal, self.mark)) for name, c in others.items()}
        if "dead" in self.roles:
            others = {name: filled_down(column, self.values["exit"]) for name, column in others.items()}
        # This is the one copy of the covariates, which later changes to the user's table must not reach.
        context = {name: value for name, value in table.context.items() if name not in others}
        covariates = pd.DataFrame(others | context, index=frame.index, copy=table.typed)
        covariates.index, covariates.attrs = pd.RangeIndex(len(frame)), deepcopy(frame.attrs)
        return covariates

    def _doubt(self, covariates: pd.DataFrame) -> None:
        roles, asked, leave = self.roles, self.options.columns, self.values["exit"]
        free = [
            name for name in covariates.columns if name != roles.get("birth") and name not in (self.options.by or [])
        ]
        if "weight" in roles and "weight" not in asked and record_kind(roles["weight"]) is None:
            doubt_weight(self.values["weight"], roles["weight"], self.source)
        doubts = []
        if "entry" not in roles and "entry" not in asked:
            names = [name for name in free if _could_be_entry(name, covariates[name], leave)]
            doubts += [("entry", name, "to enter at age 0", "the age at entry") for name in names[:1]]
        if not roles.keys() & {"weight", "dead"} and "weight" not in asked:
            names = [
                name for name in free if (record_kind(name) or [""])[0] == "count" and is_numeric(covariates[name])
            ]
            doubts += [
                ("weight", name, "to be one individual", "their number")
                for name in names[:1]
                if covariates[name].duplicated().any()
            ]
        for role, name, taken, meaning in doubts:
            warn(
                f"{self.source}: every record is taken {taken}; if {name!r} is {meaning}, pass "
                + option("columns", {role: name})
                + ", and if there is none, "
                + option("columns", {role: None}),
                DataWarning,
            )

    def _unit(self) -> str | None:
        units = {
            "years" if role in self.dated else split_unit(self.roles[role])[1] for role in _AGES if role in self.roles
        }
        if len(stated := sorted(filter(None, units))) > 1:
            raise InputError(
                f"{self.source}: some ages are in {stated[0]} and some in {stated[1]}; give all in one unit"
            )
        noted = self.frame.attrs.get("unit")
        return stated[0] if stated else noted if noted in UNITS else None

    def read(self) -> _Part:
        if self.dated:
            self._from_dates()
        self._complete()
        values, covariates = self.values, self._covariates()
        self._doubt(covariates)
        if "dead" in self.roles:
            keys = [find_column(key, covariates.columns, self.source) for key in self.options.by or []]
            exact = "last_alive" in self.options.columns or (record_kind(self.roles["exit"]) or [""])[0] == "lifespan"
            if "censored" not in self.options.columns and not values.keys() & {"alive", "at_risk"}:
                census.doubt_losses(values, self.frame, covariates, keys, self.roles.get("censored"), self.source)
            values, rows = census.as_records(values, covariates, keys, exact, self.source, self.refuse)
            covariates = covariates.iloc[rows].reset_index(drop=True)
        if "last_alive" in values:
            values["last_alive"] = np.where(values["event"] > 0, values["last_alive"], values["exit"])
        return _Part(values, covariates, self._unit())


def _stacked(parts: Sequence[_Part], source: str) -> _Part:
    if len({"sampling_weight" in part.values for part in parts}) > 1:
        raise InputError(f"{source}: only some of the tables have a sampling weight; give it in all or in none")
    if len(units := sorted({part.unit for part in parts if part.unit})) > 1:
        raise InputError(f"{source}: some ages are in {units[0]} and some in {units[1]}; give all in one unit")
    roles = dict.fromkeys(role for part in parts for role in part.values)
    whole = [{"last_alive": own["exit"], "right_truncation": own["exit"] + np.inf} | own for own, _, _ in parts]
    values = {role: np.concatenate([own[role] for own in whole]) for role in roles}
    return _Part(values, pd.concat([part.covariates for part in parts], ignore_index=True), next(iter(units), None))


def read_records(tables: Sequence[tuple[Table, dict[str, str]]], options: Options) -> Records:
    """The records of one or more tables, each with the columns that play the roles."""
    parts = [_Reader(table, roles, options).read() for table, roles in tables]
    source = name_sources([table.source for table, _ in tables])
    values, covariates, unit = parts[0] if len(parts) == 1 else _stacked(parts, source)
    keys = options.by or []
    spelt = {find_column(key, covariates.columns, source): key for key in keys}
    covariates.columns = pd.Index([spelt.get(name, name) for name in covariates.columns])
    index, population = index_rows(covariates[keys], source)
    return Records(index=index, population=population, covariates=covariates, unit=unit, **values)
