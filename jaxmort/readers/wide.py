"""Tables with a column per year, sex, group or age, turned into a row per population and age."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.vocabulary import (
    RATES,
    as_year,
    is_aside,
    is_derived,
    is_term,
    makes_sex_a_key,
    meaning,
    plain,
    quantity_named,
    role_of,
    sexes_among,
    stated_scale,
    term,
    words_of,
)
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import parse_age
from jaxmort.readers.column_names import VALUES, Heading, key_name
from jaxmort.readers.indicators import by_indicator, find_indicator
from jaxmort.readers.instructions import Options
from jaxmort.readers.merged_labels import filled_outline
from jaxmort.readers.raw_table import Table, distinct_names, is_numeric, some_names
from jaxmort.readers.side_by_side import SAMPLE_ROWS, Block, blocks_of, has_figures, has_labels
from jaxmort.remedies import option

_FIGURE = "value"  # the name of the stacked columns until it is known what they hold
_LAST_KEYS = ("sex", "year", "cohort", "age")
Headings = dict[str, Heading]


def _stack(table: Table, columns: dict[str, tuple[dict[str, Any], str]]) -> Table:
    """One run of rows for each population. `columns` gives the keys and the new name of each column that moves."""
    runs: dict[tuple[Any, ...], dict[str, str]] = {}
    keys = list(next(iter(columns.values()))[0])
    keys.sort(key=lambda key: _LAST_KEYS.index(key) if key in _LAST_KEYS else -1)
    for old, (labels, new) in columns.items():
        if runs.setdefault(tuple(labels[key] for key in keys), {}).setdefault(new, old) != old:
            whose = ", ".join(map(str, labels.values())) or "the same"
            raise InputError(
                f"{table.source} has two columns for {whose} ({old.strip()!r}); add a row above the header that "
                "says whose each is, or keep one"
            )
    names = sorted({new for _, new in columns.values()})
    shared = table.frame[[name for name in table.frame.columns if name not in columns]]
    if clash := [name for name in shared.columns if (key_name(name) or plain(name)) in map(plain, keys + names)]:
        raise InputError(f"{table.source} has {clash[0]!r} both as a column and across its header; remove one")
    size = len(shared)
    frame = shared.iloc[np.tile(np.arange(size), len(runs))].copy()
    for position, key in enumerate(keys):
        labels = pd.Series([run[position] for run in runs], dtype=None if table.typed else object)
        frame[key] = labels.repeat(size).array
    absent = pd.Series(np.full(size, np.nan) if table.typed else [""] * size)
    for name in names:
        parts = [table.frame[run[name]] if name in run else absent for run in runs.values()]
        if not table.typed and not all(map(is_numeric, parts)):
            parts = [part.astype(object).fillna("") if is_numeric(part) else part.astype(object) for part in parts]
        frame[name] = pd.concat(parts).set_axis(frame.index)
    context = {name: value for name, value in table.context.items() if name not in keys}
    declared = [*table.keys, *(key for key in keys if key != "age")]
    implied = [name for name in table.implied if name not in keys]
    return replace(table, frame=frame, context=context, keys=declared, implied=implied)


def _alike(table: Table, columns: Headings, among: Headings) -> Headings:
    """The columns that have the commonest set of keys `among` some of them."""
    # The "Total" of a table that has a column of sexes is no sex.
    for key in {key_name(name) or "" for name in table.frame.columns if name not in columns}:
        if len({heading.keys.get(key) for heading in among.values()}) == 1:
            for heading in columns.values():
                heading.keys.pop(key, None)
    usual = Counter(frozenset(heading.keys) for heading in among.values())
    keys = max(usual, key=lambda keys: (usual[keys], len(keys)))
    return {name: heading for name, heading in columns.items() if heading.keys.keys() == keys}


def _with_quantities(table: Table, headings: Headings) -> Table:
    """The long form of columns that say what they hold, such as `deaths_female`."""
    keyed = {name: heading for name, heading in headings.items() if heading.keys}
    columns = _alike(table, keyed, {name: heading for name, heading in keyed.items() if heading.role in VALUES})
    told: set[str | None] = set()
    spelling: dict[Any, str] = {}
    moves: dict[str, tuple[dict[str, Any], str]] = {}
    for name, heading in columns.items():
        lost = [words for words in heading.words if len(words) > 2 and words not in heading.keys.values()]
        if heading.qualified and lost and heading.role not in told:
            told.add(heading.role)
            warn(f"{table.source}: {name.strip()!r} and the like are taken as {heading.role}", DataWarning)
        own = heading.name or heading.words[-1] or name
        new = spelling.setdefault((meaning(own), stated_scale(own)) if meaning(own) else own.casefold(), own)
        # Only what is to be fitted must be there once for each population.
        while heading.role not in VALUES and (heading.keys, new) in moves.values():
            new += " "
        moves[name] = heading.keys, new
    return _stack(table, moves)


def _may_be_population(heading: Heading, options: Options) -> bool:
    """Whether a column may hold the table's quantity, given that it does not name one that can be fitted."""
    if heading.role:
        return heading.role == "population" and options.quantity == "exposure"
    # By itself, SE may be Sweden and Low a level of income.
    alone = not heading.keys and len(words_of(" ".join(heading.words))) == 1
    return not heading.name and not any((is_aside(words) and not alone) or is_derived(words) for words in heading.words)


def _precedes_ages(table: Table, name: str) -> bool:
    return "age" not in map(role_of, table.frame.columns[: table.frame.columns.get_loc(name)])


def _across(table: Table, headings: Headings, options: Options, known: bool) -> Headings:
    """The columns that are a population each, or an age each, with their keys. `known`: their quantity is."""
    frame = table.frame
    free = {name: heading for name, heading in headings.items() if _may_be_population(heading, options)}
    free = {name: heading for name, heading in free.items() if not has_labels(frame[name])}
    if not any(role_of(name) == "age" or options.role_named(name) == "age" for name in frame.columns):
        ages = {name: h for name, h in free.items() if parse_age(h.words[-1]) and not as_year(h.words[-1])}
        for heading in ages.values():
            heading.keys = {key: label for key, label in heading.keys.items() if label != heading.words[-1]}
            heading.keys["age"] = heading.words[-1]
        return _alike(table, ages, ages) if len(ages) >= 3 else {}
    keyed = {name: heading for name, heading in free.items() if heading.keys}
    others = [name for name in free if name not in keyed and has_figures(frame[name]) and name != "column 1"]
    others = [name for name in others if not (is_aside(name) and _precedes_ages(table, name))]
    # Beside plain names of groups, "Total" and "Area 2001" are such names too.
    incidental = all(heading.keys == {"sex": "total"} or heading.words[-1] for heading in keyed.values())
    if incidental and others and known:
        return {name: Heading(keys={"group": name.strip()}) for name in [*others, *keyed]}
    if stray := [name for name in others if keyed and name[:1].isdigit()]:
        raise InputError(f"{table.source}: the column {stray[0]!r} is not a plain year or sex; rename or remove it")
    return _alike(table, keyed, keyed) if keyed else {}


def _is_plain(name: str, heading: Heading) -> bool:
    """Whether a name is just a year or a sex, or one of them with a quantity, as in `qx_female`."""
    if len(heading.keys) != 1 or any(heading.words):
        return False
    if "year" in heading.keys:
        return not name.strip().endswith("*")
    return makes_sex_a_key(name) or bool(heading.role and any(map(makes_sex_a_key, words_of(name))))


def _free_names(table: Table, headings: Headings, options: Options) -> Headings:
    """The columns of a stated quantity under names such as `Males Employee` or `CSO 1980`, which are labels whole."""
    has_ages = options.columns.get("age") or "age" in map(role_of, table.frame.columns)
    if not options.quantity or (table.stacks and not table.typed) or not has_ages:
        return {}
    columns = {name: h for name, h in headings.items() if name != "column 1" and has_figures(table.frame[name])}
    for name, heading in columns.items():
        fits = heading.role in (options.quantity, *RATES) and (heading.keys or heading.qualified)
        if _is_plain(name, heading) or is_term(name, "value") or not (fits or _may_be_population(heading, options)):
            return {}
    if len({heading.role for heading in columns.values()} - {None}) > 1:
        return {}
    if len({name.strip() for name in columns}) < len(columns) or find_indicator(table, _texts(table, []), options)[0]:
        return {}
    return columns if any(heading.keys or heading.qualified for heading in columns.values()) else {}


def _as_groups(table: Table, columns: Headings, options: Options) -> Table:
    """The long form with the names as the key `group`. A sex or year that all of them mention is implied."""
    quantity = _quantity(table, options, list(columns))
    scales = {stated_scale(name) or stated_scale(heading.name) for name, heading in columns.items()}
    if len(scales) > 1 and quantity in ("mx", "qx"):
        raise InputError(f"{table.source}: the columns {some_names(list(columns))} differ in scale; give them one")
    name = f"{quantity} per {scale}" if (scale := scales.pop()) and quantity in ("mx", "qx") else quantity
    stated = {*map(key_name, table.frame.columns), *(key for key in table.context if key not in table.implied)}
    implied = [key for key in ("sex", "year") if key not in stated and all(key in h.keys for h in columns.values())]
    moves = {old: ({"group": old.strip()} | {key: h.keys[key] for key in implied}, name) for old, h in columns.items()}
    if "sex" in table.implied and any("sex" in heading.keys for heading in columns.values()):
        table = replace(table, context={key: label for key, label in table.context.items() if key != "sex"})
    long = _stack(table, moves)
    return replace(long, keys=[*table.keys, "group"], implied=[*long.implied, *implied])


def _quantity(table: Table, options: Options, words: list[str]) -> str:
    """What a table holds that does not say so in the names of its columns."""
    named = next(filter(None, map(quantity_named, [*words, *table.titles])), None)
    if options.quantity and named and options.quantity != named and not table.holds:
        warn(f"{table.source} speaks of {named}, but is read as " + option("quantity", options.quantity), DataWarning)
    if quantity := table.holds or options.quantity or named:
        return quantity
    raise InputError(
        f"{table.source} has figures by age but does not say what they hold; pass "
        + option("quantity", "mx", "qx", "lx")
        + ", or give two files or sheets with deaths and exposure in their names"
    )


def _renamed(block: Block, options: Options) -> Block:
    """The block with its ages and keys called by the one cell of their heading that names them."""
    table, headings = block
    names = [
        heading.name if heading.role == "age" or (heading.name and key_name(heading.name)) else name
        for name, heading in headings.items()
    ]
    names = distinct_names(["age" if h.role == "age" and not n else n for n, h in zip(names, headings.values())])
    found_by_content = "age" in names and "age" not in headings and not table.stacks
    if found_by_content and "sex" not in map(key_name, names):
        for position, name in enumerate(headings):
            cells = table.frame[name].iloc[:SAMPLE_ROWS].dropna().unique()
            if (
                len(cells)
                and len(sexes_among(cells)) == len(cells)
                and {"female", "male"} & {*sexes_among(cells).values()}
            ):
                names[position] = "sex"
                break
    if names != list(headings):
        table = replace(table, frame=table.frame.set_axis(names, axis=1))
    keys = {plain(name) for name in [*(options.by or []), *table.keys]}
    free = {
        name: heading
        for name, heading in zip(names, headings.values())
        if heading.role not in ("age", "age_end", "width") and plain(name) not in keys and not key_name(name)
    }
    return Block(table, free)


def _lengthen(block: Block, options: Options, alone: bool) -> list[Table]:
    table, headings = _renamed(block, options)
    table = filled_outline(table, [name for name, heading in headings.items() if heading.role or heading.keys])
    if alone and (groups := _free_names(table, headings, options)):
        return [_as_groups(table, groups, options)]
    valued = {name: heading for name, heading in headings.items() if heading.role in VALUES}
    unkeyed = [name for name, heading in valued.items() if not heading.keys and not heading.qualified]
    if unkeyed:
        short = {name: heading.name for name, heading in headings.items() if heading.role and not heading.keys}
        names = [short[name] if name in table.stacks and name in short else name for name in table.frame.columns]
        named = [name for name in unkeyed if options.role_named(name)]
        if len(named) != 1 or len(unkeyed) > 1 or not find_indicator(table, _texts(table, named), options)[0]:
            return [
                replace(table, frame=table.frame.set_axis(distinct_names(names), axis=1)) if table.stacks else table
            ]
        value = named[0]
    elif any(heading.keys for heading in valued.values()):
        return [_with_quantities(table, headings)]
    else:
        ranked = sorted((term(name), name) for name in headings if is_term(name, "value"))
        value = ranked[0][1] if ranked else ""
    column, unit = find_indicator(table, _texts(table, [value]), options)
    words: list[str] = []
    if not value:
        across = _across(table, headings, options, known=bool(options.quantity or table.holds or column))
        if not across:
            return [table]
        words = list({" ".join(heading.words) for heading in across.values()})
        cohorts = any("cohort" in text.lower() for text in [*table.titles, *table.frame.columns])
        moves = {
            name: ({"cohort" if cohorts and key == "year" else key: label for key, label in h.keys.items()}, _FIGURE)
            for name, h in across.items()
        }
        table, value = _stack(table, moves), _FIGURE
        others = {name: heading for name, heading in headings.items() if name not in across}
        if unlike := [name for name, h in others.items() if h.keys or h.role or _is_figure_aside(table, name)]:
            warn(f"{table.source}: left out the columns {some_names(unlike)}, which are unlike the rest", DataWarning)
            table = replace(table, frame=table.frame.drop(columns=unlike))
    if column:
        return by_indicator(table, column, unit, value, options)
    quantity = _quantity(table, options, words if len(words) == 1 else [])
    scale = stated_scale(words[0]) if len(words) == 1 and quantity in ("mx", "qx") else None
    name = f"{quantity} per {scale}" if scale else quantity
    return [replace(table, frame=table.frame.rename(columns={value: name}))]


def _is_figure_aside(table: Table, name: str) -> bool:
    """Whether a column to the right of the ages holds errors, bounds or the like."""
    aside = is_aside(name) or is_derived(name)
    return aside and not _precedes_ages(table, name) and has_figures(table.frame[name])


def _texts(table: Table, values: list[str]) -> list[str]:
    """The columns that might say what each row holds."""
    return [
        name for name in table.frame.columns if name not in values and role_of(name) != "age" and not key_name(name)
    ]


def lengthen(table: Table, options: Options) -> list[Table]:
    """The table in long form. Blocks side by side come back apart, and so do rows of deaths and rows of exposure."""
    blocks = blocks_of(table, options)
    return [long for block in blocks for long in _lengthen(block, options, alone=len(blocks) == 1)]
