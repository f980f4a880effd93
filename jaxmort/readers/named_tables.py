"""The sheets of a workbook, or the objects of an R file: what their names say, and which of them to read."""

from dataclasses import replace

from jaxmort.data.vocabulary import QUANTITIES, as_sex, as_year, is_derived, makes_sex_a_key, sexes_among
from jaxmort.errors import DataWarning, warn
from jaxmort.readers.column_names import read_cell
from jaxmort.readers.indicators import best_quantities
from jaxmort.readers.instructions import Options
from jaxmort.readers.raw_table import Table, some_names
from jaxmort.readers.roles import warn_of_population


def _of_the_best_quantity(tables: dict[str, Table], source: str, options: Options) -> dict[str, Table]:
    """Of tables named `mx`, `qx`, `ex` and so on, those to be read."""
    roles = {name: "derived" if is_derived(name) else read_cell(name, options).role for name in tables if len(name) > 1}
    roles = {
        name: role
        for name, role in roles.items()
        if role in (*QUANTITIES, "population", "ex", "years_lived", "derived")
    }
    best = best_quantities(roles.values(), options)
    if len(set(roles.values())) < 2 or not best:
        return tables
    if left := [name for name, role in roles.items() if role not in best]:
        warn(f"{source}: read {' and '.join(best)}, and left out {some_names(left)}", DataWarning)
    if "population" in best:
        warn_of_population(source, next(name for name, role in roles.items() if role == "population"))
    holds = {name: "exposure" if role == "population" else role for name, role in roles.items()}
    return {name: replace(table, holds=holds.get(name)) for name, table in tables.items() if name not in left}


def _keys(names: list[str], options: Options) -> list[dict[str, object]]:
    """What each name says of its population. All get the same keys."""
    if all(map(as_year, names)):
        return [{"year": as_year(name)} for name in names]
    sexes = sexes_among(names)
    if all(map(as_sex, names)) or (len(names) > 1 and {"female", "male"} <= set(sexes.values())):
        # The `U` beside `M` and `F` may be unisex or unknown, so it stays as it is written.
        return [{"sex": sexes.get(name, name)} for name in names]
    headings = [read_cell(name, options) for name in names]
    alike = len({frozenset(heading.keys) for heading in headings}) == 1
    if alike and len({heading.role for heading in headings}) > 1 and not any(any(h.words) for h in headings):
        return [dict(heading.keys) for heading in headings]
    return [{"sheet": name} if len(names) > 1 else {} for name in names]


def with_names(tables: dict[str, Table], source: str, options: Options) -> list[Table]:
    """The tables to read, each with the `year` or `sex` in its name, or else the name itself as its `sheet`."""
    tables = _of_the_best_quantity(tables, source, options)
    keys = _keys(list(tables), options)
    only_implied = all(list(own) == ["sex"] for own in keys) and not any(map(makes_sex_a_key, tables))
    only_implied &= not any(read_cell(name, options).role for name in tables)
    named = []
    for (name, table), own in zip(tables.items(), keys):
        implied = [key for key in table.implied if key not in own]
        if only_implied:
            implied = [] if "sex" in table.context and not table.implied else ["sex"]
            own |= {"sheet": name} if len(tables) > 1 else {}
        named.append(replace(table, context=table.context | own, implied=implied))
    return named
