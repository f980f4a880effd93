"""Finding the header of a table, of one row or several, among the titles and notes of a sheet."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.data import limits
from jaxmort.data.vocabulary import as_sex, as_year, event_rank, is_term, makes_sex_a_key, role_of, stated_scale
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import is_total, parse_age
from jaxmort.readers.column_names import VALUES, key_name, read_cell, read_headings
from jaxmort.readers.instructions import Options
from jaxmort.readers.raw_table import NoTableError, Table, cell_text, distinct_names, written
from jaxmort.readers.record_names import heads_records, names_lifespans
from jaxmort.readers.spans import stacks_of
from jaxmort.readers.typed_numbers import is_number
from jaxmort.remedies import option

HEADER_ROWS = 200  # how far down a header is looked for
_DATE = re.compile(r"\d{1,4}[-/. ]?(?:\d\d?[-/.]|[A-Za-z]{3,9}[-/. ]?)\d{1,4}\b|[A-Za-z]{3,9} \d\d?,? \d{4}$")
_DEEPEST = 6  # rows of one header
_NUMBERED = 5  # columns from which a row of 1, 2, 3, ... is taken to number them
# How much a header shows: a known name; ages, and columns that may be populations; all that a table needs.
KNOWN_NAME, AGES_BY_GROUPS, COMPLETE = 1, 2, 3

Row = Sequence[str]


class Header(NamedTuple):
    """How much the header shows, or 0 if there is none; the positions of its rows; and where the body starts."""

    rank: int
    rows: list[int]
    body: int


def _names_age(cell: str, options: Options) -> bool:
    return (options.role_named(cell) or role_of(cell)) == "age"


def _has_ages_across(row: Row) -> bool:
    """As in `Year, 60, 61, 62`, or in `Area, <1, 1-4, 5-9`."""
    ages = [age for cell in row[1:] if not as_year(cell) and (age := parse_age(cell))]
    ranges = sum(not np.isnan(width) for _, width in ages)
    rising = all(left[0] < right[0] for left, right in pairwise(ages))
    return len(ages) >= 3 and bool(key_name(row[0]) or (ranges >= 3 and (rising or ranges == len(ages))))


def _numbers_columns(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    counted = [cell.strip("()") for cell in cells] == [str(n + 1) for n in range(len(cells))]
    return counted and len(cells) > 1 and (len(cells) >= _NUMBERED or cells[0] == "(1)")


def _is_data(row: Row, neighbours: Sequence[Row], options: Options) -> bool:
    """Whether a row has figures or ages, other than the years and ages that head columns."""
    figures = [cell for cell in row if cell and (is_number(cell) or parse_age(cell) or _DATE.match(cell))]
    if all(map(as_year, figures)):
        return bool(figures) and is_total(row[0])
    if sum(map(bool, row)) == 1 or _has_ages_across(row) or _numbers_columns(row):
        return False
    # A column may say "Age group" in every row.
    named = [i for i, cell in enumerate(row) if len(cell) > 1 and _names_age(cell, options)]
    return all(any(other[i : i + 1] == row[i : i + 1] for other in neighbours) for i in named)


def _rank(stacks: Sequence[Sequence[str]], options: Options) -> int:
    """How much the columns with these cells above them look like a mortality table."""
    names = [" ".join(filter(None, stack)) for stack in stacks]
    headings = list(read_headings(dict(zip(distinct_names(names), stacks)), options).values())
    roles = {heading.role for heading in headings if not heading.qualified} - {None}
    events = "event" in roles or any(event_rank(name) is not None for name in names)
    valued = any(is_term(name, "value") for name in names)
    if ("age" in roles and roles & {*VALUES, "ex", "population"}) or (events and roles & {"entry", "exit"}):
        return COMPLETE
    if heads_records(names, options):
        return COMPLETE
    groups = sum(bool(heading.keys or heading.qualified) for heading in headings[1:])
    filled = sum(map(bool, names[1:]))
    if "age" in roles and (groups or valued or (options.quantity and filled)):
        return AGES_BY_GROUPS
    if valued and any(is_term(name, "indicator") for name in names):
        return AGES_BY_GROUPS
    if names and not names[0] and groups == filled > 0:
        return AGES_BY_GROUPS
    if names and _has_ages_across([stack[-1] for stack in stacks]):
        return AGES_BY_GROUPS
    return KNOWN_NAME if roles or names_lifespans(names) else 0


def _stacks(rows: Sequence[Row], chosen: Sequence[int]) -> list[tuple[str, ...]]:
    width = max(len(rows[i]) for i in chosen)
    return stacks_of([[*rows[i], *[""] * (width - len(rows[i]))] for i in chosen])


def _age_column(stacks: Sequence[Sequence[str]], options: Options) -> int | None:
    return next((i for i, stack in enumerate(stacks) if any(_names_age(cell, options) for cell in stack)), None)


def _joins_from_above(row: Row, figures: Row, stacks: Sequence[tuple[str, ...]], rank: int, options: Options) -> bool:
    """Whether a row is part of the header below it, rather than a title."""
    age = _age_column(stacks, options)
    unnamed = [
        i for i, (cell, stack, figure) in enumerate(zip(row, stacks, figures)) if cell and figure and not any(stack)
    ]
    if age is None and any(_names_age(row[i], options) for i in unnamed):
        return True
    if not any(row[1:]):
        return False
    if _repeated(stacks) and any(row[_repeated(stacks) :]):
        return True
    if age is not None and any(i > age for i in unnamed) and sum(map(bool, row)) > 2:
        return True
    if row[0] and not key_name(row[0]) and not _names_age(row[0], options):
        return False
    labels = {cell for cell in row[1:] if cell and not key_name(cell) and not _names_age(cell, options)}
    headings = [read_cell(cell, options) for cell in labels]
    if rank == COMPLETE or (age is not None and _names_age(row[0], options)):
        return len(labels) > 1 and all(heading.keys for heading in headings)
    return len(labels) > 1 or any(heading.keys or heading.role in VALUES for heading in headings)


def _repeated(stacks: Sequence[tuple[str, ...]]) -> int:
    """The first column whose heading has come before, or 0 if there is none."""
    first: dict[tuple[str, ...], int] = {}
    return next((i for i, stack in enumerate(stacks) if any(stack) and first.setdefault(stack, i) < i), 0)


def _joins_from_below(row: Row, stacks: Sequence[tuple[str, ...]], rank: int, options: Options) -> bool:
    """Whether a row between the header and the figures is part of the header, rather than a note."""
    cells = [cell for cell in row[1:] if cell]
    if rank < COMPLETE or _repeated(stacks):
        return bool(cells)
    heads_new_column = any(cell and not any(stack) for cell, stack in zip(row, stacks))
    headings = [read_cell(cell, options) for cell in cells]
    return heads_new_column or any(map(stated_scale, cells)) or all(h.keys or h.role for h in headings)


def _header_among(rows: Sequence[Row], run: Sequence[int], figures: Row, options: Options) -> Header:
    """The header in a run of rows above `figures`. It grows from the lowest row that would do by itself."""
    ranks: dict[int, int] = {}
    for i in reversed(run):
        ranks[i] = _rank([(cell,) for cell in rows[i]], options)
        if ranks[i] >= AGES_BY_GROUPS:
            break
    core = max(ranks, key=lambda i: (min(ranks[i], AGES_BY_GROUPS), i))
    chosen, rank = [core], ranks[core]
    for i in [i for i in run if i > core][: _DEEPEST - 1]:
        if not any(rows[i][1:]) or not _joins_from_below(rows[i], _stacks(rows, chosen), rank, options):
            break
        chosen.append(i)
    for i in [i for i in reversed(run) if i < core][: _DEEPEST - len(chosen)]:
        stacks = _stacks(rows, chosen)
        # An empty row ends the header, unless the row above it is indented or is needed to tell columns apart.
        apart = i + 1 < chosen[0] and bool(rows[i][0]) and not _repeated(stacks)
        if apart or not _joins_from_above(rows[i], figures, stacks, rank, options):
            break
        chosen.insert(0, i)
    return Header(max(rank, _rank(_stacks(rows, chosen), options)) if len(chosen) > 1 else rank, chosen, chosen[-1] + 1)


def find_header(cells: Sequence[Sequence[Any]], options: Options) -> Header:
    """The first header that has ages, or else the likeliest. A header stands above figures, and has none itself."""
    rows = [[cell_text(cell) for cell in row[: limits.COLUMNS]] for row in cells[:HEADER_ROWS]]
    best, figures = Header(0, [0], 1), False
    run: list[int] = []
    for i, row in enumerate(rows):
        if _is_data(row, rows[max(i - 1, 0) : i] + rows[i + 1 : i + 2], options):
            figures = True
            if run and (found := _header_among(rows, run, row, options)).rank > best.rank:
                numbered = found.body < i and _numbers_columns(rows[found.body])
                best = found._replace(body=found.body + numbered)
            if best.rank >= AGES_BY_GROUPS:
                return best
            run = []
        elif any(row) and not _numbers_columns(row):
            run.append(i)
    if best.rank or not run:
        return best
    # With no figures below it, a row is at best a header whose table is empty or unreadable.
    ranks = {i: _rank([(cell,) for cell in rows[i]], options) for i in run}
    top = max(ranks, key=ranks.__getitem__)
    return Header(min(ranks[top], KNOWN_NAME if figures or top < run[-1] else COMPLETE), [top], top + 1)


def sex_in_titles(titles: Sequence[str]) -> str | None:
    """The sex that stands by itself in a title, or between its commas."""
    parts = [part for title in titles for part in re.split(r"[,;:\t\n()]| [-–] ", title) if len(part.strip()) > 1]
    sexes = {as_sex(part) for part in parts} & {"female", "male"}
    mentioned = {as_sex(word) for title in titles for word in title.split() if len(word) > 2} & {"female", "male"}
    return sexes.pop() if len(sexes) == 1 and (mentioned <= sexes or any(map(as_sex, titles))) else None


def _column_names(stacks: Sequence[tuple[str, ...]], options: Options) -> list[str]:
    """The cells above each column as one name; or the cell that says it all, if no other column has it."""
    joined = distinct_names([" ".join(dict.fromkeys(filter(None, stack))) for stack in stacks])
    if len(stacks[0]) == 1:
        return joined
    headings = read_headings(dict(zip(joined, stacks)), options)
    short = [heading.name for heading in headings.values()]
    alone = [bool(h.name) and not h.keys and not h.qualified and short.count(h.name) == 1 for h in headings.values()]
    return distinct_names([name if enough else whole.strip() for name, whole, enough in zip(short, joined, alone)])


def under_header(
    source: str, head: Sequence[Sequence[Any]], header: Header, body: pd.DataFrame, options: Options
) -> Table:
    """The table whose first rows are `head`. The columns of its body are numbered from 0."""
    rows = [[cell_text(cell) for cell in row] for row in head[: header.body]]
    stacks = _stacks(rows, header.rows)[: body.shape[1]]
    names = _column_names(stacks, options)
    used = [i for i in body.columns if any(stacks[i]) or written(body[i]).any()]
    above = rows[: header.rows[0]]
    if sum(sum(map(is_number, row)) > 1 for row in above) >= 3:
        warn(f"{source}: left out the rows of figures above the header in line {header.rows[0] + 1}", DataWarning)
    # The first cell of an upper row of the header may be a title as well.
    captions = [rows[i][0] for i in header.rows[:-1] if rows[i] and not _names_age(rows[i][0], options)]
    titles = [text for row in above if (text := " ".join(filter(None, row)))]
    sex = sex_in_titles([", ".join(filter(None, row)) for row in above])
    frame = body[used]
    frame.columns = pd.Index([names[i] for i in used])
    return Table(
        source,
        frame,
        titles=["\n".join([*titles, *filter(None, captions)])],
        context={"sex": sex} if sex else {},
        implied=["sex"] if sex and not any(map(makes_sex_a_key, titles)) else [],
        stacks={names[i]: stacks[i] for i in used} if len(header.rows) > 1 else {},
        after_gap=[names[i] for before, i in pairwise(used) if i > before + 1],
    )


def from_cells(source: str, cells: np.ndarray, lines: np.ndarray, options: Options) -> Table:
    """The table in a sheet of cells, which are "" where empty and None where a line ended early."""
    head = cells[:HEADER_ROWS].tolist()
    header = find_header(head, options)
    if not header.rank:
        first: Sequence[Any] = next((row for row in head if any(map(cell_text, row))), [])
        raise NoTableError(
            f"{source}: no header with age and deaths and exposure (or mx, qx or lx) was found; it begins "
            f"{', '.join(filter(None, map(cell_text, first)))[:80]!r}. Add a header row, or name the columns in "
            + option("columns")
        )
    width = max(i + 1 for row in header.rows for i, cell in enumerate(cells[row]) if cell is not None)
    body, lines = cells[header.body :], lines[header.body :]
    filled = np.not_equal(body, None) & (body != "")  # type: ignore[call-overload]
    rows = filled.any(axis=1)
    if not rows.any():
        raise (InputError if header.rank > KNOWN_NAME else NoTableError)(f"{source} has no rows below its header")
    frame = pd.DataFrame(body[rows, :width], pd.Index(lines[rows], name="line"), dtype=object)
    table = under_header(source, head, header, frame, options)
    table.ragged = lines[filled[:, width:].any(axis=1)].tolist()
    return table
