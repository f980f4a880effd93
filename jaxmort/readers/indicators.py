"""Tables with a row per indicator, as databases export them: taking the rows of the best quantity."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.data.vocabulary import QUANTITIES, RATES, is_aside, is_derived, is_term, meaning, role_of, stated_scale
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import is_age
from jaxmort.readers.instructions import Options
from jaxmort.readers.raw_table import Table, each_cell, is_numeric, some_names
from jaxmort.readers.roles import warn_of_population
from jaxmort.remedies import option

_MOST_INDICATORS = 100


class Indicator(NamedTuple):
    """What some rows hold: the role, the rank of its name, and a name for their figures that states any scale."""

    role: str | None
    rank: int
    name: str


def best_quantities(held: Collection[str | None], options: Options) -> list[str]:
    """Of the quantities at hand, those that the user asks for, or else counts, or else the first of the rates."""
    held = {role for role in held if role and options.columns.get(role, role) is not None}
    exposure = [role for role in ("exposure", "population") if role in held][:1]
    asked = [role for role in QUANTITIES if options.columns.get(role) or role == options.quantity]
    if rates := [role for role in asked if role in RATES]:
        return [role for role in rates[:1] if role in held]
    # Beside survivors, "deaths" and "population" are those of the life table.
    if "deaths" in held and exposure and (asked or exposure == ["exposure"] or "lx" not in held):
        return ["deaths", *exposure]
    return [role for role in asked or (*RATES, "deaths", "exposure") if role in held][:1]


def _labels(column: pd.Series) -> list[str]:
    """The distinct texts of a column, if they are few."""
    if is_numeric(column) or column.iloc[: 10 * _MOST_INDICATORS].nunique() > _MOST_INDICATORS:
        return []
    cells = [cell for cell in column.dropna().unique() if cell != ""]
    return cells if len(cells) <= _MOST_INDICATORS and all(isinstance(cell, str) for cell in cells) else []


def _is_unit(name: str, labels: list[str]) -> bool:
    return is_term(name, "unit") or all(
        is_term(label, "number", "rate") or stated_scale(label) == 100 for label in labels
    )


def find_indicator(table: Table, names: Collection[str], options: Options) -> tuple[str | None, str | None]:
    """The column that says what each row holds, and the one that gives its unit."""
    frame = table.frame
    if not table.typed and (ages := [name for name in frame.columns if role_of(name) == "age"]):
        frame = frame if is_numeric(frame[ages[0]]) else frame[each_cell(frame[ages[0]], is_age)]
    texts = {name: labels for name in names if (labels := _labels(frame[name]))}
    units = [name for name, labels in texts.items() if _is_unit(name, labels)]
    for name in sorted(texts, key=lambda name: (name in units, not is_term(name, "indicator"))):
        # Single letters are more often sexes than symbols.
        roles = [options.role_named(label) or role_of(label) for label in texts[name] if len(label) > 1]
        known = sum(map(bool, roles)) + sum(is_derived(label) or is_aside(label) for label in texts[name])
        if set(roles) & set(QUANTITIES) and (is_term(name, "indicator") or 2 * known >= len(texts[name])):
            return name, next((unit for unit in units if unit != name), None)
        if is_term(name, "indicator") and not _says_nothing(texts[name], options):
            return name, None
    return None, None


def _says_nothing(labels: list[str], options: Options) -> bool:
    """Whether the rows all hold the same, and the user has said what."""
    told = options.quantity or any(options.columns.get(role) for role in QUANTITIES)
    return len(labels) == 1 and (bool(told) or not (is_derived(labels[0]) or role_of(labels[0])))


def _indicator(label: str, unit: str, options: Options) -> Indicator:
    name = f"{label} ({unit})" if unit else label
    if role := options.role_named(label):
        rated = is_term(unit, "rate") or stated_scale(unit)
        # The label "Deaths" may stand over both numbers and rates.
        fits = not unit or bool(rated) == (role in ("mx", "qx")) or role_of(label) != "deaths"
        return Indicator(role if fits else None, -1, name if stated_scale(unit) else label)
    found = meaning(f"{label} per {scale}" if (scale := stated_scale(unit)) and not stated_scale(label) else label)
    if found and found.role == "deaths" and is_term(unit, "rate"):
        found = meaning("death rate")
    if not found or "thousand" in unit.lower():
        return Indicator(None, 0, name)
    return Indicator(found.role, found.rank, name)


def _no_quantity(table: Table, column: str, held: Mapping[Any, Indicator], options: Options) -> InputError:
    asked = [role for role in QUANTITIES if options.columns.get(role) or role == options.quantity]
    names = list(dict.fromkeys(indicator.name for indicator in held.values()))
    return InputError(
        f"{table.source}: the rows hold {some_names(names)} (column {column!r}), of which none is known to be "
        f"{' or '.join(asked) or 'deaths, exposure, mx, qx or lx'}; if one is, name it, as in "
        + option("columns", {asked[0] if asked else "qx": ...})
    )


def by_indicator(table: Table, column: str, unit: str | None, value: str, options: Options) -> list[Table]:
    """The rows of deaths and those of exposure as two tables, or else the rows of the best rate."""
    frame = table.frame
    label_codes, labels = pd.factorize(frame[column])
    unit_codes, units = pd.factorize(frame[unit]) if unit else (np.full(len(frame), -1), [])
    codes, pairs = pd.factorize((label_codes + 1) * (len(units) + 1) + unit_codes + 1)
    texts = [(["", *labels][pair // (len(units) + 1)], ["", *units][pair % (len(units) + 1)]) for pair in pairs]
    # Notes below the table have no figure, and are told from the data later.
    figures = np.bincount(codes, frame[value].notna() & (frame[value].astype(object) != "")) > 0
    held = {code: _indicator(str(label), str(per), options) for code, (label, per) in enumerate(texts) if figures[code]}
    if any(not texts[code][0] for code in held):
        raise InputError(f"{table.source}: {column!r} does not say what every row holds; fill it in")
    tables, taken = [], set()
    for role in best_quantities([indicator.role for indicator in held.values()], options):
        best = min((each for each in held.values() if each.role == role), key=lambda each: each.rank)
        same = [
            c for c, each in held.items() if each[:2] == best[:2] and stated_scale(each.name) == stated_scale(best.name)
        ]
        taken |= set(same)
        if role == "population":
            warn_of_population(table.source, best.name)
        # Labels of the same meaning may still be different populations, so they stay.
        spent = [name for name in (column, unit) if name and len(same) == 1 and name not in (options.by or [])]
        own = [*same, *(code for code in range(len(texts)) if code not in held and not texts[code][1])]
        rows = frame[np.isin(codes, own) & (np.isin(codes, same) | _lacks_age(frame))].drop(columns=spent)
        name = best.name if best.name not in rows.columns else value
        settled = {"exposure" if role == "population" else role: name}
        tables.append(replace(table, frame=rows.rename(columns={value: name}), settled=settled, nested=True))
    if not tables:
        raise _no_quantity(table, column, held, options)
    if left := list(dict.fromkeys(each.name for code, each in held.items() if code not in taken)):
        read = " and ".join(f"{name!r} as {role}" for part in tables for role, name in part.settled.items())
        warn(f"{table.source}: read the rows of {read}, and left out those of {some_names(left)}", DataWarning)
    return tables


def _lacks_age(frame: pd.DataFrame) -> np.ndarray:
    ages = [name for name in frame.columns if role_of(name) == "age" and not is_numeric(frame[name])]
    return ~each_cell(frame[ages[0]], is_age) if ages else np.zeros(len(frame), dtype=bool)
