"""Deciding which column of a table plays which role."""

import re
from collections.abc import Iterable

from jaxmort.data.vocabulary import QUANTITIES, RATES, as_sex, event_rank, meaning, plain
from jaxmort.errors import DataWarning, InputError, unknown, warn
from jaxmort.readers.instructions import Options
from jaxmort.readers.raw_table import NoTableError, Table
from jaxmort.readers.typed_numbers import is_number
from jaxmort.remedies import option

_LONGEST_LIFE = 150


def find_column(name: object, columns: Iterable[str], source: str) -> str:
    """The column of that name, whatever its case and punctuation."""
    columns = list(columns)
    if str(name) in columns:
        return str(name)
    alike = [column for column in columns if plain(column) == plain(name)]
    if len(alike) > 1:  # as for lx beside Lx
        alike = [column for column in alike if meaning(column) == meaning(str(name))]
    if len(alike) != 1:
        raise InputError(f"{source}: {unknown('column', name, columns[:40])}")
    return alike[0]


class Candidates:
    """The columns that could play each role: the one that the user named, or else those with a usual name."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options, columns = table, options, list(table.frame.columns)
        asked = {role: name for role, name in options.columns.items() if name is not None}
        if table.settled:
            asked = {role: name for role, name in asked.items() if role not in QUANTITIES} | table.settled
        self.named = {role: find_column(name, columns, table.source) for role, name in asked.items()}
        if len(set(self.named.values())) < len(self.named):
            raise InputError(option("columns", dict(options.columns)) + " gives one column two roles")
        for role, name in self.named.items():
            for twin in columns:
                if twin != name and twin.strip() == name.strip():
                    self._must_agree(role, name, twin)
        keys = {plain(name) for name in [*(options.by or []), *table.keys]}
        self.free = [name for name in columns if name not in self.named.values() and plain(name) not in keys]
        self.ranked: dict[str, list[tuple[int, str]]] = {role: [(-1, name)] for role, name in self.named.items()}
        for name in self.free:
            found = meaning(name)
            if found and found.role not in options.columns and not (table.settled and found.role in QUANTITIES):
                self.ranked.setdefault(found.role, []).append((found.rank, name))
        if "event" not in options.columns:
            self.ranked["event"] = [(rank, name) for name in self.free if (rank := event_rank(name)) is not None]

    def __contains__(self, role: str) -> bool:
        return bool(self.ranked.get(role))

    def all(self, role: str) -> list[str]:
        """Every candidate, the best first."""
        return [name for _, name in sorted(self.ranked.get(role, []))]

    def best(self, role: str) -> str:
        """The candidate with the most telling name; two with the same name must agree."""
        top = min(self.ranked[role])[0]
        first, *others = (name for rank, name in self.ranked[role] if rank == top)
        for other in others:
            self._must_agree(role, first, other)
        return first

    def _must_agree(self, role: str, first: str, other: str) -> None:
        if self.table.frame[first].equals(self.table.frame[other]):
            return
        both = f"{self.table.source}: both {first.strip()!r} and {other.strip()!r} could be {role}; "
        if first.strip() == other.strip():
            raise InputError(both + "add a row above the header that says whose each is, or keep one")
        raise InputError(both + "choose with " + option("columns", {role: first.strip()}, {role: other.strip()}))

    def drop(self, role: str, pattern: str) -> None:
        """Rule out the unnamed candidates whose spelling matches."""
        kept = [(rank, name) for rank, name in self.ranked.get(role, []) if rank < 0 or not re.match(pattern, name)]
        self.ranked[role] = kept


def _listed(table: Table) -> str:
    names = [name.strip()[:30] for name in table.frame.columns]
    return ", ".join(names[:15]) + (", ..." if len(names) > 15 else "")


def _too_long_for_a_life(table: Table, name: str) -> bool:
    """Whether a column has values that no life expectancy could have."""
    column = table.frame[name]
    if column.dtype.kind in "iuf":
        return bool((column > _LONGEST_LIFE).any())
    for cell in filter(is_number, column.iloc[:100_000].unique()):
        # 1.234 may be a thousand, but only the format can be proof of one.
        grouped = table.decimal == "." and re.search(r",\d{3}$", str(cell))
        whole = str(cell) if grouped else re.sub(r"[.,]\d*$", "", str(cell))
        if float(re.sub(r"\D", "", whole) or 0) > _LONGEST_LIFE:
            return True
    return False


def warn_of_population(source: str, name: str, remedy: str = "") -> None:
    """Say that a population is taken for exposure."""
    right = "which is right for the mid-year population of one year"
    warn(f"{source}: {name!r} is taken as person-years, {right}" + remedy, DataWarning)


def _exposure(found: Candidates) -> str | None:
    """The column of person-years. `ex` may be life expectancy, and `Nx` an actuary's commutation column."""
    if "exposure" in found:
        return found.best("exposure")
    if "deaths" not in found:
        return None
    life_table = "lx" in found or "years_lived" in found
    for name in found.all("ex"):
        spelt = name.strip() in ("Ex", "E(x)", "E_x", "E") and not life_table
        if spelt or _too_long_for_a_life(found.table, name):
            return name
    if "population" in found and "at_risk" not in found and not life_table:
        name = found.best("population")
        if found.table.frame[name].iloc[:1000].map(is_number).any():
            confirm = option("columns", {"exposure": name}) + " confirms it, and 'at_risk' is for numbers at the start"
            warn_of_population(found.table.source, name, "; " + confirm)
            return name
    return None


def value_roles(found: Candidates) -> dict[str, str]:
    """The columns of counts if there are any, or else of mx, qx or lx; a lone half of the counts comes last."""
    source = found.table.source
    asked = [role for role in RATES if role in found.named]
    counts_asked = found.named.keys() & {"deaths", "exposure", "at_risk"}
    if len(asked) > 1 or (asked and counts_asked and (asked, counts_asked) != (["mx"], {"exposure"})):
        raise InputError(
            f"{source}: " + option("columns") + " may choose deaths and exposure, or one of mx, qx and lx, not several"
        )
    if asked:
        return {role: found.named[role] for role in [*asked, *counts_asked]}
    if found.options.quantity in RATES and found.options.quantity in found and not counts_asked:
        role = str(found.options.quantity)
        if role != "mx" or "exposure" not in found or "deaths" in found:
            return {role: found.best(role)}
    exposure = _exposure(found)
    if "deaths" in found and (exposure or "at_risk" in found):
        roles = {"deaths": found.best("deaths"), **({"exposure": exposure} if exposure else {})}
        return roles | ({"at_risk": found.best("at_risk")} if "at_risk" in found else {})
    # Mx beside Dx and Nx is a commutation column.
    if "lx" in found and "population" in found:
        found.drop("mx", r"\s*M\W?_?[xX]")
    # A lone `m` beside `f` is a sex.
    if any(as_sex(name) == "female" for name in found.free):
        found.drop("mx", r"\s*[mM]\s*$")
    if "mx" in found and exposure:
        return {"mx": found.best("mx"), "exposure": exposure}
    for role in () if counts_asked else RATES:
        if role in found:
            return {role: found.best(role)}
    if "ex" in found and "exposure" not in found:
        name = found.all("ex")[0]
        alone = "" if "deaths" in found else " and add the deaths"
        raise InputError(
            f"{source}: {name!r} may be exposure or life expectancy. If it is exposure, pass "
            + option("columns", {"exposure": name})
            + f"{alone}; life expectancies alone cannot be fitted"
        )
    if years_lived := found.all("years_lived"):
        raise InputError(
            f"{source}: {years_lived[0]!r} with a capital L usually means years lived, which cannot be fitted; "
            "if it is survivors, pass " + option("columns", {"lx": years_lived[0]})
        )
    return {role: found.best(role) for role in ("deaths", "exposure") if role in found}


def lacking(table: Table, what: str, known: bool) -> InputError:
    """The error for a table without a column that it needs. `known` says that it has some other one."""
    return (InputError if known else NoTableError)(
        f"{table.source}: no column of {what} among {_listed(table)}; name it with "
        + option("columns", {"age" if what == "ages" else "deaths": ...})
        + ". A table needs age with deaths and exposure, mx, qx or lx; individual records need exit and event"
    )
