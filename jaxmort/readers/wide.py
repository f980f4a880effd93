"""Tables with a column per year, sex or age, turned into a row per population and age."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.vocabulary import QUANTITIES, as_sex, as_year, plain, quantity_named, role_of, split_group
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import parse_age
from jaxmort.readers.headers import Table
from jaxmort.readers.instructions import Options
from jaxmort.readers.roles import Candidates
from jaxmort.readers.typed_numbers import is_number

_VALUES = (*QUANTITIES, "at_risk")


def _stack(table: Table, key: str, blocks: dict[Any, dict[str, str]]) -> Table:
    """One block of rows for each value of the key. A block maps the new names of its columns to the old."""
    moved = {old for block in blocks.values() for old in block.values()}
    new = {key, *(name for block in blocks.values() for name in block)}
    shared = table.frame[[name for name in table.frame.columns if name not in moved]]
    if clash := [name for name in shared.columns if plain(name) in map(plain, new)]:
        raise InputError(f"{table.source} has {clash[0]!r} both as a column and across its header; remove one")
    absent = np.nan if table.typed else ""
    parts = [
        shared.assign(
            **{key: value}, **{n: table.frame[block[n]] if n in block else absent for n in sorted(new - {key})}
        )
        for value, block in blocks.items()
    ]
    frame = pd.concat([part.astype({name: object for name in new if not table.typed}) for part in parts])
    context = {name: value for name, value in table.context.items() if name != key}
    return replace(table, frame=frame, context=context, keys=[*table.keys, *([] if key == "age" else [key])])


def _compound(table: Table, found: Candidates) -> Table | None:
    """Columns such as `deaths_female` and `deaths_male`."""
    groups = {name: group for name in found.free if (group := split_group(name))}
    keys = {key for key, _, _ in groups.values()}
    blocks: dict[Any, dict[str, str]] = {}
    for name, (_, value, rest) in groups.items():
        if blocks.setdefault(value, {}).setdefault(rest, name) != name:
            raise InputError(f"{table.source} has the column {name.strip()!r} twice; remove one")
    if len(keys) != 1:
        return None
    # Of tables side by side, the first may use the plain age column while the others have their own.
    ages = {rest for block in blocks.values() for rest in block if role_of(rest) == "age"}
    if len(ages) == 1 and "age" in found:
        age, own = found.best("age"), ages.pop()
        blocks = {value: {own: age, **block} for value, block in blocks.items()}
    return _stack(table, keys.pop(), blocks)


def _measure_column(table: Table, names: list[str]) -> str | None:
    """A column that says of each row whether it holds deaths, exposure or a rate."""
    for name in names:
        cells = table.frame[name].iloc[:100_000].dropna().unique()
        if 0 < len(cells) <= 20 and all(isinstance(cell, str) and role_of(cell) in QUANTITIES for cell in cells):
            return name if all(len(cell) > 1 for cell in cells) else None
    return None


def _quantity(table: Table, options: Options) -> str:
    quantity = options.quantity or next(filter(None, map(quantity_named, table.titles)), None)
    if quantity is None:
        raise InputError(
            f"{table.source} has a column for each year, sex or age but does not say what they hold; pass "
            "quantity='mx', 'qx' or 'lx', or give two files or sheets with deaths and exposure in their names"
        )
    return quantity


def _by_measure(table: Table, measure: str, value: str) -> list[Table]:
    """The rows of deaths and those of exposure as two tables, or else the rows of the preferred rate."""
    roles = table.frame[measure].map(lambda cell: role_of(str(cell))).astype(object)
    if roles.isna().any():
        raise InputError(f"{table.source}: {measure!r} does not say what every row holds; fill it in")
    held = [role for role in QUANTITIES if (roles == role).any()]
    chosen = held[:2] if held[:2] == ["deaths", "exposure"] else [next((r for r in held if r[1] == "x"), held[0])]
    if len(chosen) < len(held):
        warn(f"{table.source}: only the rows of {' and '.join(chosen)} are read", DataWarning)
    frame = table.frame.drop(columns=measure)
    return [replace(table, frame=frame[(roles == role).to_numpy()].rename(columns={value: role})) for role in chosen]


def _spread(table: Table, found: Candidates, options: Options) -> tuple[Table, str, dict[Any, str]] | None:
    """The key that runs across the header, and the column for each of its values."""
    free = [name for name in found.free if name not in found.all("age")[:1] + found.all("width")]
    years = [(as_year(name), name) for name in free if as_year(name)]
    first = table.frame.columns[0]
    if "age" not in found and len(years) > 1 and first == "column 1":
        table = replace(table, frame=table.frame.rename(columns={first: "age"}))
    elif "age" not in found:
        ages = [(name.strip(), name) for name in free if parse_age(name) and not as_year(name)]
        return (table, "age", _once(table, ages)) if len(ages) >= 3 else None
    if years:
        cohorts = any("cohort" in text.lower() for text in [*table.titles, *table.frame.columns])
        return table, "cohort" if cohorts else "year", _once(table, years)
    if sexes := [(as_sex(name), name) for name in free if as_sex(name)]:
        return table, "sex", _once(table, sexes)
    numeric = [name for name in free if table.frame[name].iloc[:1000].map(is_number).any()]
    groups = [(name.strip(), name) for name in numeric if plain(name) not in ("year", "cohort", "column1")]
    return (table, "group", _once(table, groups)) if options.quantity and groups else None


def _once(table: Table, pairs: list[tuple[Any, str]]) -> dict[Any, str]:
    columns: dict[Any, str] = {}
    for value, name in pairs:
        if columns.setdefault(value, name) != name:
            raise InputError(f"{table.source} has two columns for {value}; keep one, or put them in separate files")
    return columns


def lengthen(table: Table, options: Options) -> list[Table]:
    """The table in long form. It comes back as two if its rows alternate between deaths and exposure."""
    found = Candidates(table, options)
    sexes = {as_sex(name) for name in found.free}
    plain_values = [n for role in _VALUES for n in found.all(role) if not (as_sex(n) and "female" in sexes)]
    if plain_values:
        return [table]
    if compound := _compound(table, found):
        return [compound]
    measure = _measure_column(table, found.free)
    value = next((name for name in found.free if plain(name) in ("value", "values", "obsvalue")), None)
    if measure and value:
        return _by_measure(table, measure, value)
    if value and options.quantity:
        return [replace(table, frame=table.frame.rename(columns={value: options.quantity}))]
    spread = _spread(table, found, options)
    if spread is None:
        return [table]
    table, key, columns = spread
    holds = "value" if measure else _quantity(table, options)
    stray = [n for n in table.frame.columns if n not in columns.values() and role_of(n) != "age" and n[:1].isdigit()]
    if stray:
        raise InputError(f"{table.source}: the column {stray[0]!r} is not a plain {key}; rename or remove it")
    long = _stack(table, key, {value: {holds: name} for value, name in columns.items()})
    return _by_measure(long, measure, holds) if measure else [long]
