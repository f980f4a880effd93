"""Deciding whether a table holds individuals or a census, and which column plays which role in it.

Beside the roles that users name, a table may have `death_date` with `exit`; and a census sheet has `dead` in place of
`event`, and may have `alive` or `at_risk`.
"""

import re

import numpy as np
import pandas as pd

from jaxmort.data.vocabulary import FURTHER_RECORD_ROLES, QUANTITIES, RECORD_ROLES, is_term, plain, role_of
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.dates import holds_dates
from jaxmort.readers.instructions import Options
from jaxmort.readers.outcomes import is_flag
from jaxmort.readers.raw_table import Table, some_names
from jaxmort.readers.record_names import record_kind
from jaxmort.readers.roles import Candidates
from jaxmort.remedies import option

_ROLES = (*RECORD_ROLES, *FURTHER_RECORD_ROLES)
_WEIGHTS = {"weight", "sampling_weight"}
_OF_SCHEDULES = (*QUANTITIES[1:], "at_risk", "population", "ex")
_OUTCOME = re.compile(r"cens|status|event|dead|died|alive|outcome|lost|fail|observed|reason|fate", re.I)
_CALENDAR = 1500, 2300


def _numbers(column: pd.Series) -> np.ndarray:
    """A first look at a column: NaN where it holds no plain number."""
    values = column if column.dtype.kind in "iufb" else pd.to_numeric(column.astype(object), errors="coerce")
    return values.to_numpy(float, na_value=np.nan)


class _Finder:
    """The roles found so far, and the columns that are left by their kind."""

    def __init__(self, found: Candidates) -> None:
        self.table, self.options, self.found = found.table, found.options, found
        self.roles = {role: self.found.best(role) for role in _ROLES if role in self.found}
        ranked = sorted((kind[1], i, kind[0]) for i, name in enumerate(self.found.free) if (kind := record_kind(name)))
        self.kinds = [(kind, self.found.free[i]) for _, i, kind in ranked]

    def first(self, kind: str) -> str | None:
        return next((name for own, name in self.kinds if own == kind and name not in self.roles.values()), None)

    def fill(self, role: str, name: str | None) -> bool:
        """Give a role to a column, unless the role is taken or the user has ruled it out."""
        if name is None or role in self.roles or role in self.options.columns or name in self.roles.values():
            return False
        self.roles[role] = name
        return True

    def best(self, role: str) -> str | None:
        return self.found.all(role)[0] if role in self.found else None

    def flag(self, name: str | None) -> str | None:
        return name if name is not None and is_flag(self.table.frame[name]) else None

    @property
    def has_date_of_exit(self) -> bool:
        """Whether the exit is named as one, and not as a death."""
        return "birth" in self.roles and (record_kind(self.roles["exit"]) or [""])[0] == "exit"

    def find_exit(self) -> str:
        """Fill the roles of ages, and say of which kind the exit is, or "" if there is none."""
        for role in ("entry", "exit", "last_alive", "right_truncation"):
            # A schedule's `start age` or `date` is not an entry.
            self.fill(role, name if (name := self.first(role)) and role_of(name) != "age" else None)
        birth, death = self.roles.get("birth") or self.first("birth"), self.first("death_date")
        frame = self.table.frame
        if birth and death and ("exit" not in self.roles or holds_dates(frame[self.roles["exit"]], frame[birth])):
            self.fill("death_date" if "exit" in self.roles else "exit", death)
        ages = [self.roles[role] for role in ("entry", "exit") if role in self.roles]
        if birth and any(holds_dates(frame[name], frame[birth]) for name in ages):
            self.fill("birth", birth)
        if "exit" in self.roles:
            kind = (record_kind(self.roles["exit"]) or ("exit",))[0]
            return kind if kind in ("lifespan", "death_date", "clock", "time") else "exit"
        if self.fill("exit", self.first("lifespan")):
            return "lifespan"
        if "entry" in self.roles:
            # Beside an age at entry, a plain `age` is the age at exit, and a `time` could be either that or a duration.
            age = self.best("age") or self.first("clock")
            return (
                "exit"
                if "age" in plain(self.roles["entry"]) and age and "age" in plain(age) and self.fill("exit", age)
                else ""
            )
        if time := self.first("time"):
            years = _numbers(frame[time].iloc[:1000])
            if not np.all((years >= _CALENDAR[0]) & (years <= _CALENDAR[1]) | np.isnan(years)) and self.fill(
                "exit", time
            ):
                return "time"
        return "clock" if self.fill("exit", self.best("age") or self.first("clock")) else ""

    def find_outcome(self, kind: str) -> None:
        """Fill `event` and `censored`, or `dead` and what goes with it if the outcomes are counts."""
        if self.options.died:  # causes, whatever they look like
            self.fill("event", self.first("event"))
            if "event" not in self.roles:
                raise self.lacks("event", ", to hold the values in " + option("died"))
            self.roles.pop("censored", None)
            return
        named = "censored" in self.found.named
        if named and "event" not in self.found.named and self.flag(self.roles.get("event")):
            is_count = role_of(self.roles["event"]) == "deaths" and kind != "exit"
            self.roles = {role: name for role, name in self.roles.items() if role != "event" or is_count}
        self.fill("event", self.flag(self.first("event")))
        dead = self.roles.get("event") or (
            None if "event" in self.options.columns else self.best("deaths") or self.first("deaths")
        )
        lost = self.roles.get("censored") or self.first("censored") or self.first("unclear_flag")
        if dead and self._are_counts(kind, dead, lost):
            self.roles = {role: name for role, name in self.roles.items() if role != "event"} | {"dead": dead}
            self.fill("censored", lost)
            self.fill("at_risk", self.best("at_risk"))
            self.fill("alive", self.first("alive") or self.best("lx"))
            return
        if "event" not in self.roles and not named:
            self.fill("event", self.flag(dead))
        if "event" not in self.roles:
            self.fill("censored", self.first("censored") or self.flag(self.first("alive")))
        # Beside dates, a cause of exit can be nothing else, and unknown causes are refused when they are read.
        if self.has_date_of_exit and not self.roles.keys() & {"censored", "death_date"}:
            self.fill("event", self.first("event"))

    def _are_counts(self, kind: str, dead: str, lost: str | None) -> bool:
        if (kind == "exit" and "exit" not in self.found.named) or role_of(dead) == "event":
            return False
        deaths = _numbers(self.table.frame[dead])
        if np.isnan(deaths).all():
            return False
        if lost is None:  # a column that the user named may be in R's coding
            return bool(
                np.nanmax(deaths) > (2 if dead == self.found.named.get("event") and role_of(dead) != "deaths" else 1)
            )
        people = np.nan_to_num(deaths) + np.nan_to_num(_numbers(self.table.frame[lost]))
        return bool(
            np.nanmax(deaths) > 1 or (people[~np.isnan(_numbers(self.table.frame[self.roles["exit"]]))] != 1).any()
        )

    def is_schedule(self, kind: str) -> bool:
        """Whether a table with no telling name for its exit is one by age after all, or half of one."""
        found, has_outcome = self.found, self.roles.keys() & {"event", "censored", "dead"}
        if kind in ("exit", "death_date"):
            return not has_outcome and "age" in found and "birth" not in self.roles
        if kind == "lifespan":
            return "age" in found and "deaths" in found
        if "age" in found and "deaths" in found and "censored" not in self.roles:
            outcome = self.roles.get("event")
            return outcome is None or (kind == "clock" and role_of(outcome) == "deaths") or not self.flag(outcome)
        return not has_outcome or ("event" in self.roles and "age" in found and not self.flag(self.roles["event"]))

    def lacks(self, role: str, remedy: str = "") -> InputError:
        return InputError(
            f"{self.table.source}: individual records need an {role} column; name it with "
            + option("columns", {role: ...})
            + remedy
            + f" (there are {some_names(list(self.table.frame.columns), 15)})"
        )

    def refuse_unread_deaths(self) -> None:
        """A census sheet whose deaths have an unknown name would pass for individuals with a flag."""
        if "event" in self.options.columns or "censored" in self.found.named:
            return
        for name in self.found.free:
            if name not in self.roles.values() and re.search("dead|died|deaths", name, re.I):
                raise InputError(
                    f"{self.table.source}: if {name!r} counts the deaths of a census, pass "
                    + option("columns", {"event": name})
                    + ", and if each row is one individual, "
                    + option("columns", {"censored": self.roles["censored"]})
                )

    def settle_no_outcome(self, kind: str) -> None:
        """Without a column of outcomes all have died, where the table or the user says so."""
        source, sure = self.table.source, "event" in self.options.columns
        if sure or kind == "death_date" or self.roles.keys() & {"death_date", "last_alive", "right_truncation"}:
            return
        if unclear := self.first("unclear_flag"):
            raise InputError(
                f"{source}: a 1 in {unclear!r} means censoring in some programs and a death in others; say which with "
                + option("columns", {"censored": unclear}, {"event": unclear})
            )
        all_died = option("columns", {"event": None})
        if kind != "lifespan" and "entry" in self.roles:
            raise self.lacks("event", ", or if all have died pass " + all_died)
        doubtful = [name for name in self.found.free if name not in self.roles.values() and _OUTCOME.search(name)]
        if not doubtful and self.has_date_of_exit:
            warn(
                f"{source}: every date in {self.roles['exit']!r} is taken for a death; name the cause of exit with "
                + option("columns", {"event": ...})
                + ", or if all are deaths pass "
                + all_died,
                DataWarning,
            )
        for name in doubtful[:1]:
            warn(
                f"{source}: all are taken to have died; if {name!r} says who did not, pass "
                + option("columns", {"event": name}, {"censored": name})
                + ", and if all did, "
                + all_died,
                DataWarning,
            )


def _has_schedule(found: Candidates) -> bool:
    """Whether the names alone show a table by age."""
    if "exposure" in found:
        return True
    values = any(role in found for role in _OF_SCHEDULES) or any(is_term(name, "value") for name in found.free)
    return values and "age" in found and not ("event" in found and ("exit" in found or "entry" in found))


def record_roles(table: Table, options: Options) -> dict[str, str] | None:
    """The columns of individual records or of a census sheet, or None if the table is neither."""
    named = {role for role, name in options.columns.items() if name is not None} - _WEIGHTS
    asked = bool(named & set(_ROLES) or options.died)
    # A census sheet's columns may have been named as those of a table by age.
    censors = any((record_kind(name) or [""])[0] == "censored" for name in table.frame.columns)
    if not asked and (options.quantity or (named and not (censors and named <= {"age", "deaths"}))):
        return None
    found = Candidates(table, options)
    if not asked and _has_schedule(found):
        return None
    finder = _Finder(found)
    if not (kind := finder.find_exit()):
        if asked or ({"entry", "event"} <= finder.roles.keys() and "age" not in finder.found):
            raise finder.lacks("exit", ", which is an age and no duration")
        return None
    finder.find_outcome(kind)
    if not asked and finder.is_schedule(kind):
        return None
    if not finder.roles.keys() & {"event", "censored", "dead"}:
        finder.settle_no_outcome(kind)
    if "censored" in finder.roles and not finder.roles.keys() & {"event", "dead"}:
        finder.refuse_unread_deaths()
    if kind == "lifespan" and "dead" not in finder.roles:
        finder.fill("weight", finder.first("count"))
    return finder.roles
