"""Deciding which column of a table plays which role."""

import re
from collections.abc import Iterable

from jaxmort.data.vocabulary import RECORD_ROLES, event_rank, meaning, plain, split_group
from jaxmort.errors import DataWarning, InputError, unknown, warn
from jaxmort.readers.headers import NoTableError, Table
from jaxmort.readers.instructions import Options
from jaxmort.readers.typed_numbers import is_number

_RATES = ("mx", "qx", "lx")
_LONGEST_LIFE = 150


def find_column(name: object, columns: Iterable[str], source: str) -> str:
    """The column of that name, whatever its case and punctuation."""
    columns = list(columns)
    if str(name) in columns:
        return str(name)
    alike = [column for column in columns if plain(column) == plain(name)]
    if len(alike) != 1:
        raise InputError(f"{source}: {unknown('column', name, columns[:40])}")
    return alike[0]


class Candidates:
    """The columns that could play each role: the one that the user named, or else those with a usual name."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, columns = table, list(table.frame.columns)
        # The `qx` of "Males qx" and "Females qx" becomes a column only once the table is in long form.
        later = {plain(group[2]) for name in columns if (group := split_group(name))} - set(map(plain, columns))
        self.named = {
            role: find_column(name, columns, table.source)
            for role, name in options.columns.items()
            if name is not None and plain(name) not in later
        }
        if len(set(self.named.values())) < len(self.named):
            raise InputError(f"columns={dict(options.columns)!r} gives one column two roles")
        keys = {plain(name) for name in [*(options.by or []), *table.keys]}
        self.free = [name for name in columns if name not in self.named.values() and plain(name) not in keys]
        self.ranked: dict[str, list[tuple[int, str]]] = {role: [(-1, name)] for role, name in self.named.items()}
        for name in self.free:
            if (found := meaning(name)) and found[0] not in options.columns:
                self.ranked.setdefault(found[0], []).append((found[1], name))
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
            if not self.table.frame[first].equals(self.table.frame[other]):
                raise InputError(
                    f"{self.table.source}: both {first.strip()!r} and {other.strip()!r} could be {role}; "
                    f"rename one, or choose with columns={{{role!r}: ...}}"
                )
        return first

    def drop(self, role: str, pattern: str) -> None:
        """Rule out the unnamed candidates whose spelling matches."""
        kept = [(rank, name) for rank, name in self.ranked.get(role, []) if rank < 0 or not re.match(pattern, name)]
        self.ranked[role] = kept


def record_roles(found: Candidates) -> dict[str, str] | None:
    """The columns of individual records, or None if the table is not one."""
    asked = any(role in found.named for role in RECORD_ROLES[:3])
    if not asked and (
        found.named.keys() - {"weight", "sampling_weight"} or "exposure" in found or "event" not in found
    ):
        return None
    roles = {role: found.best(role) for role in RECORD_ROLES if role in found}
    # Beside an age at entry, a plain `age` is the age at exit.
    if "exit" not in roles and "age" in plain(roles.get("entry", "")) and "age" in found:
        roles["exit"] = found.best("age")
    if {"exit", "event"} <= roles.keys():
        return roles
    if asked or ("entry" in roles and "age" not in found):
        lacking = "exit" if "exit" not in roles else "event"
        raise InputError(
            f"{found.table.source}: individual records need an {lacking} column; name it with "
            f"columns={{{lacking!r}: ...}} (there are {_listed(found.table)})"
        )
    return None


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


def _exposure(found: Candidates) -> str | None:
    """The column of person-years. `ex` may be life expectancy, and `Nx` an actuary's commutation column."""
    if "exposure" in found:
        return found.best("exposure")
    if "deaths" not in found:
        return None
    life_table = "lx" in found
    for name in found.all("ex"):
        spelt = name.strip() in ("Ex", "E(x)", "E_x", "E") and not life_table
        if spelt or _too_long_for_a_life(found.table, name):
            return name
    if "population" in found and "at_risk" not in found and not life_table:
        name = found.best("population")
        if found.table.frame[name].iloc[:1000].map(is_number).any():
            warn(
                f"{found.table.source}: {name!r} is taken as person-years, which is right for the mid-year population "
                f"of one year; columns={{'exposure': {name!r}}} confirms it, and 'at_risk' is for numbers at the start",
                DataWarning,
            )
            return name
    return None


def value_roles(found: Candidates) -> dict[str, str]:
    """The columns of counts if there are any, or else of mx, qx or lx; a lone half of the counts comes last."""
    source = found.table.source
    asked = [role for role in _RATES if role in found.named]
    counts_asked = found.named.keys() & {"deaths", "exposure", "at_risk"}
    if len(asked) > 1 or (asked and counts_asked and (asked, counts_asked) != (["mx"], {"exposure"})):
        raise InputError(f"{source}: columns= may choose deaths and exposure, or one of mx, qx and lx, not several")
    if asked:
        return {role: found.named[role] for role in [*asked, *counts_asked]}
    exposure = _exposure(found)
    if "deaths" in found and (exposure or "at_risk" in found):
        roles = {"deaths": found.best("deaths"), **({"exposure": exposure} if exposure else {})}
        return roles | ({"at_risk": found.best("at_risk")} if "at_risk" in found else {})
    # Capitals matter in a life table: Lx is years lived, and Mx beside Dx and Nx is a commutation column.
    years_lived = found.all("lx")
    found.drop("lx", r"\s*L\W?_?x")
    if "lx" in found and "population" in found:
        found.drop("mx", r"\s*M\W?_?[xX]")
    # A lone `m` beside `f` is a sex.
    if any(plain(name) == "f" for name in found.free):
        found.drop("mx", r"\s*[mM]\s*$")
    if "mx" in found and exposure:
        return {"mx": found.best("mx"), "exposure": exposure}
    for role in () if counts_asked else _RATES:
        if role in found:
            return {role: found.best(role)}
    if "ex" in found and "exposure" not in found:
        name = found.all("ex")[0]
        alone = "" if "deaths" in found else " and add the deaths"
        raise InputError(
            f"{source}: {name!r} may be exposure or life expectancy. If it is exposure, pass "
            f"columns={{'exposure': {name!r}}}{alone}; life expectancies alone cannot be fitted"
        )
    if years_lived and "lx" not in found:
        raise InputError(
            f"{source}: {years_lived[0]!r} with a capital L usually means years lived, which cannot be fitted; "
            f"if it is survivors, pass columns={{'lx': {years_lived[0]!r}}}"
        )
    return {role: found.best(role) for role in ("deaths", "exposure") if role in found}


def lacking(table: Table, what: str, known: bool) -> InputError:
    """The error for a table without a column that it needs. `known` says that it has some other one."""
    return (InputError if known else NoTableError)(
        f"{table.source}: no column of {what} among {_listed(table)}; name it with columns={{role: name}}. "
        "A table needs age with deaths and exposure, mx, qx or lx; individual records need exit and event"
    )
