"""Cutting a table into the blocks that stand side by side in it, each with a column of ages of its own."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmort.data.vocabulary import is_aside, is_derived, is_term, plain
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import age_of, is_age, place
from jaxmort.readers.column_names import VALUES, Heading, key_name, read_headings
from jaxmort.readers.instructions import Options
from jaxmort.readers.raw_table import Table, distinct_names, each_cell, is_numeric, some_names, written
from jaxmort.readers.typed_numbers import is_missing, is_number

SAMPLE_ROWS = 1000  # by which a column's kind is judged
_OLDEST_YEARS = 130


class Block(NamedTuple):
    """A table with one set of ages, and the heading of each of its columns."""

    table: Table
    headings: dict[str, Heading]


def has_figures(column: pd.Series) -> bool:
    """Whether a column holds numbers, going by its first rows."""
    return is_numeric(column) or any(map(is_number, column.iloc[:SAMPLE_ROWS].unique()))


def has_labels(column: pd.Series) -> bool:
    """Whether a column holds words and no numbers, going by its first rows."""
    return not has_figures(column) and not all(map(is_missing, column.iloc[:SAMPLE_ROWS].dropna().unique()))


def _starts(column: pd.Series) -> np.ndarray:
    return np.array([(age_of(cell) or [np.nan])[0] for cell in column.iloc[:SAMPLE_ROWS]])


def _counts_like_ages(column: pd.Series) -> bool:
    starts = _starts(column)
    starts = starts[~np.isnan(starts)]
    return len(starts) >= 3 and starts.max() <= _OLDEST_YEARS and set(np.diff(starts)) <= {1, 4, 5, 10}


def _called(name: str, headings: dict[str, Heading]) -> str:
    """A column's name without the caption of its block."""
    return headings[name].name or headings[name].words[-1] or name.strip()


def _first_columns(table: Table, headings: dict[str, Heading]) -> list[int]:
    """Where each block begins: at an age column that has figures both before and after it."""
    names, frame = list(headings), table.frame
    ages = [
        i
        for i, (name, heading) in enumerate(headings.items())
        if heading.role == "age"
        or (name in table.after_gap and not heading.role and not heading.keys and _counts_like_ages(frame[name]))
    ]
    if len(ages) < 2:
        return [0]
    figures = [
        i
        for i, name in enumerate(names)
        if i not in ages and not key_name(headings[name].name) and has_figures(frame[name])
    ]
    firsts, last, stub = [0], ages[0], {_called(name, headings) for name in names[: ages[0]]}
    for age, following in pairwise([*ages[1:], len(names)]):
        before = [i for i in figures if last < i < age]
        if not before or not any(age < i < following for i in figures):
            continue
        repeats = plain(headings[names[age]].name) == plain(headings[names[last]].name)
        same_ages = np.array_equal(_starts(frame[names[age]]), _starts(frame[names[last]]), equal_nan=True)
        gaps = [i for i in range(before[0] + 1, age + 1) if names[i] in table.after_gap]
        if repeats or gaps or not same_ages:
            # The keys to the left of a block's ages are its own.
            own = [i for i in range(before[-1] + 1, age) if _called(names[i], headings) in stub]
            firsts.append(gaps[-1] if gaps and gaps[-1] > before[-1] else min(own, default=age))
            headings[names[age]].role, last = "age", age
    return firsts


def _is_of_values(heading: Heading) -> bool:
    return heading.role in VALUES or not (heading.name or is_aside(heading.words[-1]) or is_derived(heading.words[-1]))


def _columns_of_figures(block: dict[str, Heading], frame: pd.DataFrame) -> dict[str, Heading]:
    """The columns to the right of the ages that hold no labels. They may be empty."""
    roles = [heading.role for heading in block.values()]
    names = list(block)[roles.index("age") + 1 if "age" in roles else 0 :]
    return {
        name: block[name]
        for name in names
        if block[name].role != "age" and not key_name(block[name].name) and not has_labels(frame[name])
    }


def _name_groups(blocks: list[dict[str, Heading]], frame: pd.DataFrame) -> None:
    """Make a key of each row of the header whose words tell columns of the same quantity apart."""
    figures = [_columns_of_figures(block, frame) for block in blocks]
    columns = [
        (number, name, heading)
        for number, block in enumerate(figures)
        for name, heading in block.items()
        if _is_of_values(heading) and (heading.name or heading.keys or sum(map(bool, heading.words)) > 1)
    ]
    if any(heading.role and not heading.qualified for *_, heading in columns):
        columns = [column for column in columns if column[2].role and not column[2].qualified]
    levels = list(range(len(columns[0][2].words))) if columns else []

    def distinct(levels: list[int]) -> int:
        return len({(n, plain(h.name), *h.keys.items(), *(h.words[i] for i in levels)) for n, _, h in columns})

    for level in levels[::-1]:
        pairs = {(plain(heading.name), heading.words[level]) for *_, heading in columns}
        varies = len(pairs) > len({name for name, _ in pairs}) and all(words for _, words in pairs)
        # Captions such as "Table 1, males" and "Table 2, females" say no more than the sex.
        sexes = {(heading.keys.get("sex"), heading.words[level]) for *_, heading in columns}
        only_sex = len(sexes) == len({sex for sex, _ in sexes}) > 1
        rest = [other for other in levels if other != level]
        if distinct(rest) == distinct(levels) and (only_sex or not varies):
            levels = rest
    for count, level in enumerate(levels, 1):
        key = "group" if count == 1 else f"group_{count}"
        # Beside "Crude qx" and "Graduated qx", "Upper bound" is no third group.
        groups = {heading.words[level] for *_, heading in columns if heading.role}
        for block in figures:
            if any(heading.words[level] for heading in block.values() if _is_of_values(heading)):
                for name, heading in block.items():
                    stray = groups and not heading.role and heading.words[level] not in groups
                    if heading.keys or (heading.words[level] and not stray):
                        heading.keys[key] = heading.words[level] or name.strip()


def _without_repeated_headers(table: Table, age: str) -> Table:
    """A header may come again among the rows, but only as it was."""
    frame = table.frame
    if table.typed or is_numeric(frame[age]):
        return table
    cells = {name: {"", *map(plain, table.stacks.get(name, [name]))} for name in frame.columns}
    repeated = each_cell(frame[age], lambda cell: plain(cell) in cells[age] - {""} and not is_age(cell))
    for name in frame.columns if repeated.any() else ():
        other = each_cell(frame[name][repeated], lambda cell, own=cells[name]: plain(cell) not in own)  # type: ignore[misc]
        if other.any() and name in table.stacks.keys() | {n for n in cells if not n.startswith("column ")}:
            raise InputError(
                f"{table.source}, {place(frame[name][repeated], other)}: another header starts here; "
                "put each table in a file or sheet of its own"
            )
    return replace(table, frame=frame[~repeated]) if repeated.any() else table


def _cut(table: Table, own: dict[str, Heading], shared: dict[str, Heading]) -> Block:
    """One block, with the keys that stand only to the left of the first."""
    repeated = {_called(name, own) for name in own}
    shared = {name: heading for name, heading in shared.items() if _called(name, shared) not in repeated}
    rows = np.any([written(table.frame[name]) for name in own], axis=0)
    headings = shared | own
    names = distinct_names([h.name or "age" if h.role == "age" else name.strip() for name, h in headings.items()])
    frame = table.frame.loc[rows, list(headings)].set_axis(names, axis=1)
    stacks = {new: table.stacks[old] for old, new in zip(headings, names) if old in table.stacks}
    return Block(replace(table, frame=frame, stacks=stacks), dict(zip(names, headings.values())))


def _kind(block: Block) -> set[tuple[str, ...]]:
    """What its columns of figures hold and are keyed by. Blocks of one table are of one kind."""
    valued = [heading for heading in block.headings.values() if heading.role in VALUES]
    halves = {"exposure": "deaths"}
    if valued:
        return {(halves.get(h.role or "", h.role or ""), *sorted(h.keys)) for h in valued}
    keyed = {tuple(sorted(heading.keys)) for heading in block.headings.values() if heading.role != "age"}
    return keyed - {()} or {tuple(name for name, heading in block.headings.items() if heading.role != "age")}


def _age_name(block: Block) -> str | None:
    return next((name for name, heading in block.headings.items() if heading.role == "age"), None)


def _related(blocks: list[Block]) -> list[Block]:
    """The first block that has something to fit, and those like it."""
    main = next((block for block in blocks if any(h.role in VALUES or h.keys for h in block.headings.values())), None)
    kept = [block for block in blocks if _kind(block) == _kind(main or blocks[0])]
    source = blocks[0].table.source
    if left_out := [name for block in blocks if _kind(block) != _kind(kept[0]) for name in block.headings]:
        warn(
            f"{source}: left out the columns {some_names(left_out)}, which have ages of their own and are unlike "
            "the others; to read them, put them in a file or sheet of their own",
            DataWarning,
        )
    for left, right in pairwise(kept):
        labels = [
            [(h.role, h.keys) for h in block.headings.values() if h.role in VALUES or h.keys] for block in (left, right)
        ]
        stubs = [
            block.table.frame.loc[:, : _age_name(block)].iloc[:1, :-1].to_numpy().tolist() for block in (left, right)
        ]
        ages = [_starts(block.table.frame[_age_name(block)]) for block in (left, right)]
        if labels[0] != labels[1] or stubs[0] != stubs[1] or np.isnan(ages[1]).all():
            continue
        if np.isin(ages[1], ages[0]).any():
            raise InputError(
                f"{source}: blocks side by side have the same columns and ages, and nothing says whose they are; "
                "add a row above the header that names each, such as Males and Females"
            )
        if np.nanmin(ages[1]) < np.nanmax(ages[0], initial=0):
            warn(f"{source}: a block of lower ages to the right is taken as part of the same table", DataWarning)
    return kept


def _ages_by_content(table: Table, headings: dict[str, Heading]) -> str | None:
    """A column of ages that is not called so: one with labels such as `1-4 years`, or an unnamed first one."""
    for name, heading in headings.items():
        cells = [] if heading.name or heading.keys else table.frame[name].iloc[:SAMPLE_ROWS].dropna().unique()
        ages = [cell for cell in cells if isinstance(cell, str) and not is_number(cell) and age_of(cell)]
        if len(ages) > max(1, len(cells) / 2) and all(age_of(cell)[0] <= _OLDEST_YEARS for cell in ages):  # type: ignore[index]
            return name
    across = Counter(key for heading in headings.values() for key in heading.keys)
    first = next(iter(headings))
    return first if first == "column 1" and max(across.values(), default=0) > 1 else None


def blocks_of(table: Table, options: Options) -> list[Block]:
    """The blocks of a table that are to be read. Most tables are one block."""
    stacks = {name: table.stacks.get(name, (name,)) for name in table.frame.columns}
    headings = read_headings(stacks, options)
    if not any(heading.role == "age" for heading in headings.values()) and "age" not in options.columns:
        keyed = any(heading.keys or heading.role or is_term(name, "value") for name, heading in headings.items())
        if keyed and (name := _ages_by_content(table, headings)):
            headings[name] = Heading("age", "age", words=headings[name].words)
    names = list(headings)
    parts = [
        {name: headings[name] for name in names[first:end]}
        for first, end in pairwise([*_first_columns(table, headings), len(names)])
    ]
    _name_groups(parts, table.frame)
    if len(parts) == 1:
        age = _age_name(Block(table, headings))
        return [Block(_without_repeated_headers(table, age) if age else table, headings)]
    first_age = next(i for i, heading in enumerate(headings.values()) if heading.role == "age")
    stub = {name: headings[name] for name in names[:first_age]}
    blocks = _related([_cut(table, part, stub) for part in parts])
    return [block._replace(table=_without_repeated_headers(block.table, _age_name(block) or "")) for block in blocks]
