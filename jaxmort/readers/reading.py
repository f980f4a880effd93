"""`read`: from files, folders and DataFrames to `Data` or `Records`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxmort.data.container import Data
from jaxmort.data.keys import as_list
from jaxmort.data.records import Records
from jaxmort.data.vocabulary import name_for, plain
from jaxmort.errors import InputError
from jaxmort.readers.column_names import key_name
from jaxmort.readers.gathering import Gathered
from jaxmort.readers.individuals import read_records
from jaxmort.readers.instructions import Options
from jaxmort.readers.packing import Rows, pack, stack
from jaxmort.readers.pairing import pair
from jaxmort.readers.record_roles import record_roles
from jaxmort.readers.roles import find_column
from jaxmort.readers.schedules import read_schedules
from jaxmort.readers.wide import lengthen
from jaxmort.remedies import option


def read(
    source: Any,
    *,
    by: str | Sequence[str] | None = None,
    columns: Mapping[str, str | None] | None = None,
    quantity: str | None = None,
    per: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    dates: str | None = None,
    period: tuple[Any, Any] | None = None,
    died: Any = None,
) -> Data | Records:
    """Read deaths and exposures, rates or individual records.

    Args:
        source: A file, a folder, a zip archive, a glob, an open file, a DataFrame, or a list of them. `Data` and
            `Records` are returned as they are.
        by: The columns that name the populations. By default they are the usual ones (country, sex, year, ...) and
            as few others as tell repeated ages apart; individual records have none. `"file"` is each file's name.
        columns: The column for a role, where its name is unusual or there is a choice: `age`, `width`, `deaths`,
            `exposure`, `at_risk`, `mx`, `qx`, `lx`; for records `entry`, `exit`, `event`, `censored`, `last_alive`,
            `right_truncation`, `birth`, `weight`, `sampling_weight`. None leaves a role unfilled. In a table with a row
            per indicator, the name may be an indicator's.
        quantity: What a table with a column per year, sex or group holds: `mx`, `qx`, `lx`, `deaths` or `exposure`.
            In a table that has several of them, the one to read.
        per: 1000 if `mx` or `qx` is per 1,000, and so on.
        decimal: `"."` or `","`, where the file does not show which it uses.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.
        sheet: The one sheet of a workbook, or object of an R file, to read; by default all that have a table.
        dates: `"dmy"` or `"mdy"`, where no date of the records shows whether the day or the month comes first.
        period: The first and the last date of a study, either of which may be None. Records with dates are cut to it,
            and those without an exit are censored at its end.
        died: The value, or a list of those, that mean a death in the `event` column of records, such as a cause of
            exit. Any other value, or none, is censoring.

    Returns:
        `Records` if the table has a row per individual or is a census sheet, and otherwise `Data`.

    Raises:
        InputError: The source cannot be read, or could be read in more than one way.

    Example:
        jm.read(["SWE.Deaths_1x1.txt", "SWE.Exposures_1x1.txt"])
        jm.read("portfolio.xlsx", by="product", columns={"deaths": "Claims"})
    """
    if isinstance(source, Data | Records):
        return source
    keys = None if by is None else [str(key) for key in as_list(by)]
    named, causes = {} if columns is None else columns, None if died is None else as_list(died)
    options = Options(keys, named, quantity, per, decimal, encoding, sheet, dates, period, causes)
    found = Gathered(source, options)
    roles = [record_roles(table, options) for table in found.tables]
    individuals = [(table, own) for table, own in zip(found.tables, roles) if own]
    if individuals and (found.pieces or len(individuals) < len(roles)):
        raise InputError(f"{individuals[0][0].source} holds individual records but the rest do not; read it separately")
    if individuals:
        return read_records(individuals, options)
    if dates or period or causes:
        idle = "dates" if dates else "period" if period else "died"
        raise InputError(option(idle) + " is for individual records, and these are none")
    parts: list[Rows] = []
    while found.tables:  # each is let go once it is read, as it may be large
        parts += [read_schedules(long, options) for long in lengthen(found.tables.pop(0), options)]
    parts = _paired(_spelt_alike(parts))
    for kind, pieces in found.pieces.items():
        assert kind.join
        parts += kind.join(pieces, options)
    return pack([_keys_renamed(part, keys or []) for part in _spelt_alike(parts)], keys)


def _spelt_alike(parts: list[Rows]) -> list[Rows]:
    """Where tables have different words for sex or year, as `Jahr` beside `year`, all get the English one."""
    for key in ("sex", "year"):
        names = [name_for(key, part.labels.columns) for part in parts]
        if len(set(names) - {None}) > 1:
            parts = [
                replace(
                    part,
                    labels=part.labels.rename(columns={name: key}),
                    keys=[key if own == name else own for own in part.keys],
                )
                for part, name in zip(parts, names)
            ]
    return parts


def _paired(parts: list[Rows]) -> list[Rows]:
    """Join the tables that hold only deaths to those that hold only exposure."""
    deaths, exposure = ([part for part in parts if list(part.values) == [half]] for half in ("deaths", "exposure"))
    if not deaths and not exposure:
        return parts
    if not deaths or not exposure:
        part, lacks = (deaths[0], "exposure") if deaths else (exposure[0], "deaths")
        others = f" (its other columns are {', '.join(part.labels.columns[:12])})" if len(part.labels.columns) else ""
        raise InputError(
            f"{part.source} has {next(iter(part.values))} but no {lacks}{others}; name that column with "
            + option("columns", {lacks: ...})
            + ", or give a second file that holds it. For individual records, name exit and event"
        )
    halves = [stack(half) for half in (deaths, exposure)]
    for half in halves:
        # The sheets "Deaths" and "Exposure" describe one population, not two.
        if "sheet" in half.labels and half.labels["sheet"].nunique() == 1:
            half.labels = half.labels.drop(columns="sheet")
    return [pair(*halves), *(part for part in parts if list(part.values) not in (["deaths"], ["exposure"]))]


def _keys_renamed(rows: Rows, keys: list[str]) -> Rows:
    """The rows with their keys spelt as the user spelt them."""
    columns = rows.labels.columns
    # "year" finds a column "Jahr", and the reverse.
    spelt = set(map(plain, columns))
    usual = [key if plain(key) in spelt else name_for(key_name(key) or "", columns) or key for key in keys]
    names = {find_column(name, columns, rows.source): key for name, key in zip(usual, keys)}
    if len(names) < len(keys):
        raise InputError(option("by", keys) + " names a column twice")
    return replace(rows, labels=rows.labels.rename(columns=names))
