"""A table with named columns, and finding it among the titles and notes of a sheet."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data import limits
from jaxmort.data.key_finding import USUAL_KEYS
from jaxmort.data.vocabulary import as_sex, as_year, event_rank, plain, role_of, split_group
from jaxmort.errors import InputError
from jaxmort.readers.age_labels import parse_age
from jaxmort.readers.instructions import Options
from jaxmort.readers.typed_numbers import is_number

HEADER_ROWS = 200
_VALUES = {"deaths", "exposure", "ex", "population", "at_risk", "mx", "qx", "lx"}


class NoTableError(InputError):
    """A file or sheet has no row that looks like the header of a mortality table."""


@dataclass
class Table:
    """Named columns whose roles are still to be found.

    Attributes:
        source: The name of the file and sheet, for messages.
        frame: The columns, under distinct names. The index holds line numbers or the user's row labels.
        typed: The columns come with types, as in a DataFrame. Otherwise they are cells as written, and None where
            a line ended early.
        titles: Text that describes the table, the nearest first: rows above the header, the sheet's name, the file's.
        decimal: The decimal mark that the format suggests.
        context: Labels that hold for every row.
        keys: Columns that the source declares to be keys.
        ragged: Lines whose fields do not line up with the header.
    """

    source: str
    frame: pd.DataFrame
    typed: bool = False
    titles: list[str] = field(default_factory=list)
    decimal: str | None = "."
    context: dict[str, Any] = field(default_factory=dict)
    keys: list[str] = field(default_factory=list)
    ragged: Sequence[int] = ()


def _text(cell: Any) -> str:
    return "" if cell is None else " ".join(str(cell).split())


def _distinct_names(names: Sequence[str]) -> list[str]:
    """Names made distinct by trailing spaces, which change nothing in their meaning."""
    seen: dict[str, None] = {}
    for position, name in enumerate(names):
        name = name or f"column {position + 1}"
        while name in seen:
            name += " "
        seen[name] = None
    return list(seen)


def from_frame(frame: pd.DataFrame, source: str, titles: Sequence[str] = ()) -> Table:
    """The table of a DataFrame. Named levels of its index count as columns."""
    keys = frame.attrs.get("keys")
    limits.check(source, frame.shape[1], limits.COLUMNS, "columns")
    names = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns]
    frame = frame.copy(deep=False)  # before pandas 3, set_axis would copy the values too
    frame.columns = pd.Index(_distinct_names(names))
    levels = [name for name in frame.index.names if name is not None and str(name) not in frame.columns]
    if levels:
        frame = frame.reset_index(levels).rename(columns=str)
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        if pd.api.types.infer_dtype(frame[name]).startswith(("mixed", "unknown")):
            hashable = frame[name].map(lambda cell: cell if pd.api.types.is_hashable(cell) else str(cell))
            frame = frame.assign(**{name: hashable})
    if not len(frame):
        raise InputError(f"{source} has no rows")
    declared = [key for key in keys if key in frame] if isinstance(keys, list) else []
    return Table(source, frame, typed=True, titles=list(titles), keys=declared)


def header_rank(row: Sequence[Any], options: Options) -> int:
    """How much a row looks like a header: 3 has all that a table needs, 2 has ages by groups, 1 has a known name."""
    names = [_text(cell) for cell in row[: limits.COLUMNS]]
    chosen = {plain(name): role for role, name in options.columns.items() if name is not None}
    roles: set[str | None] = set()
    for name in filter(None, names):
        group = split_group(name)
        roles.add(chosen.get(plain(name)) or role_of(group[2] if group else name))
    events = "event" in roles or any(event_rank(name) is not None for name in names)
    if ("age" in roles and roles & _VALUES) or (events and roles & {"entry", "exit"}):
        return 3
    filled = [name for name in names[1:] if name]
    groups = sum(bool(as_year(name) or as_sex(name)) for name in filled)
    ages = sum(parse_age(name) is not None for name in filled)
    if "age" in roles and (groups or (options.quantity and filled)):
        return 2
    if names and not names[0] and groups == len(filled) > 1 and as_year(filled[0]):
        return 2
    if names and plain(names[0]) in USUAL_KEYS and ages >= 3:
        return 2
    return int(bool(roles - {None}))


def find_header(rows: Sequence[Sequence[Any]], options: Options) -> tuple[int, int]:
    """The rank and position of the likeliest header among the first rows."""
    best, position, numbers_seen = 0, 0, False
    for i, row in enumerate(rows[:HEADER_ROWS]):
        rank = header_rank(row, options)
        # Of equals the lower wins, as a title can look like a header; but only until the figures begin.
        if rank > best or (rank == best > 0 and not numbers_seen):
            best, position, numbers_seen = rank, i, False
        elif sum(bool(_text(cell)) for cell in row) > 1 and any(map(is_number, row[: limits.COLUMNS])):
            numbers_seen = True
            if best == 3:
                break
    return best, position


def _two_row_names(upper: list[str], lower: list[str]) -> list[str] | None:
    """Names such as `Males qx` from a header whose upper row spans columns, or None if it is not of that kind."""
    names, span = [], ""
    for above, below in zip(upper, lower):
        span = above or span
        joined = f"{span} {below}"
        names.append(joined if below and split_group(joined) else below or above)
    groups = {group[1] for name in names if name not in lower and (group := split_group(name))}
    return names if len(groups) > 1 else None


def from_cells(source: str, cells: np.ndarray, lines: np.ndarray, titles: list[str], options: Options) -> Table:
    """The table in a sheet of cells, which are "" where empty and None where a line ended early."""
    rank, top = find_header(cells[:HEADER_ROWS].tolist(), options)
    if not rank:
        first: Sequence[Any] = next((row for row in cells[:HEADER_ROWS].tolist() if any(map(_text, row))), [])
        raise NoTableError(
            f"{source}: no header with age and deaths and exposure (or mx, qx or lx) was found; it begins "
            f"{', '.join(filter(None, map(_text, first)))[:80]!r}. Add a header row, or name the columns in columns="
        )
    names, title_rows = [_text(cell) for cell in cells[top]], top
    for upper in (top - 1, top):
        if 0 <= upper < len(cells) - 1:
            pair = [[_text(cell) for cell in row] for row in cells[upper : upper + 2]]
            if joined := _two_row_names(*pair):
                names, title_rows, top = joined, upper, upper + 1
                break
    width = max(i + 1 for i, cell in enumerate(cells[top]) if cell is not None)
    body, lines = cells[top + 1 :], lines[top + 1 :]
    filled = np.not_equal(body, None) & (body != "")  # type: ignore[call-overload]
    rows = filled.any(axis=1)
    if not rows.any():
        raise (InputError if rank > 1 else NoTableError)(f"{source} has no rows below its header")
    used = [i for i in range(width) if names[i] or filled[:, i].any()]
    distinct = _distinct_names(names[:width])
    frame = pd.DataFrame(
        body[np.ix_(rows, used)], pd.Index(lines[rows], name="line"), [distinct[i] for i in used], dtype=object
    )
    above = [text for row in cells[:title_rows] if (text := " ".join(filter(None, map(_text, row))))]
    sexes = {as_sex(text) for text in above if len(text) > 1} & {"female", "male"}
    return Table(
        source,
        frame,
        titles=["\n".join(above), *titles],
        context={"sex": sexes.pop()} if len(sexes) == 1 else {},
        ragged=lines[filled[:, width:].any(axis=1)].tolist(),
    )
