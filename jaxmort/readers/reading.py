"""`read`: from files, folders and DataFrames to `Data` or `Records`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxmort.data.container import Data
from jaxmort.data.keys import as_list
from jaxmort.data.records import Records
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.formats.binary import read_parquet, read_workbook
from jaxmort.readers.formats.delimited import read_delimited
from jaxmort.readers.formats.hmd import HmdFile, read_hmd, recognise
from jaxmort.readers.formats.publishers import adapt_wpp, read_published
from jaxmort.readers.headers import NoTableError, Table, from_frame
from jaxmort.readers.individuals import read_records
from jaxmort.readers.instructions import Options
from jaxmort.readers.packing import Rows, pack, stack
from jaxmort.readers.pairing import pair
from jaxmort.readers.roles import Candidates, find_column, record_roles
from jaxmort.readers.schedules import read_schedules
from jaxmort.readers.sources import File, decode, find_files
from jaxmort.readers.wide import lengthen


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
) -> Data | Records:
    """Read deaths and exposures, rates or individual records.

    Args:
        source: A file, a folder, a glob, an open file, a DataFrame, or a list of them. `Data` and `Records` are
            returned as they are.
        by: The columns that name the populations. By default they are the usual ones (country, sex, year, ...) and
            as few others as tell repeated ages apart; individual records have none. `"file"` is each file's name.
        columns: The column for a role, where its name is unusual or there is a choice: `age`, `width`, `deaths`,
            `exposure`, `at_risk`, `mx`, `qx`, `lx`, `entry`, `exit`, `event`, `weight`, `sampling_weight`.
            None leaves a role unfilled.
        quantity: What a table with a column per year, sex or group holds: `mx`, `qx`, `lx`, `deaths` or `exposure`.
        per: 1000 if `mx` or `qx` is per 1,000, and so on.
        decimal: `"."` or `","`, where the file does not show which it uses.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.
        sheet: The one sheet of a workbook to read; by default every sheet that has a table.

    Returns:
        `Records` if the table has a row per individual, and otherwise `Data`.

    Raises:
        InputError: The source cannot be read, or could be read in more than one way.

    Example:
        jm.read(["SWE.Deaths_1x1.txt", "SWE.Exposures_1x1.txt"])
        jm.read("portfolio.xlsx", by="product", columns={"deaths": "Claims"})
    """
    if isinstance(source, Data | Records):
        return source
    keys = None if by is None else [str(key) for key in as_list(by)]
    options = Options(keys, {} if columns is None else columns, quantity, per, decimal, encoding, sheet)
    tables, hmd_files = _gather(source, options)
    roles = [record_roles(Candidates(table, options)) for table in tables]
    individuals = [(table, found) for table, found in zip(tables, roles) if found]
    if individuals and (hmd_files or len(individuals) < len(tables)):
        raise InputError(f"{individuals[0][0].source} holds individual records but the rest do not; read it separately")
    if individuals:
        return read_records(individuals, options)
    parts = [read_schedules(long, options) for table in tables for long in lengthen(adapt_wpp(table), options)]
    parts = _paired(parts) + read_hmd(hmd_files, options)
    return pack([_keys_renamed(part, keys or []) for part in parts], keys)


def _items(source: Any) -> list[Any]:
    single = isinstance(source, str | bytes | os.PathLike | pd.DataFrame | Mapping) or hasattr(source, "read")
    items = list(source) if isinstance(source, Iterable) and not single else [source]
    if not items:
        raise InputError("there is nothing to read: the list of files is empty")
    return items


def _gather(source: Any, options: Options) -> tuple[list[Table], list[HmdFile]]:
    """The tables and the HMD files of a source. A file that is named twice is read once."""
    tables: list[Table] = []
    files: dict[object, File] = {}
    items = _items(source)
    for number, item in enumerate(items, 1):
        frame = item.to_frame() if isinstance(item, Data | Records) else item
        if isinstance(frame, pd.DataFrame):
            tables.append(from_frame(frame, "the DataFrame" if len(items) == 1 else f"DataFrame {number}"))
        else:
            for file in find_files(item):
                files.setdefault(file.path.resolve() if file.content is None else number, file)
    hmd_files, passed = [], []
    for file in files.values():
        try:
            found = _open(file, options)
        except NoTableError as error:
            if not file.in_folder:
                raise InputError(str(error)) from None
            passed.append((file.path.name, error))
            continue
        if isinstance(found, HmdFile):
            hmd_files.append(found)
        else:
            named = {"file": file.path.name.partition(".")[0]} if "file" in (options.by or []) else {}
            tables += [replace(table, context=table.context | named) for table in found]
    if not tables and not hmd_files:
        raise InputError(str(passed[0][1]))
    if passed:
        warn(f"left out files that hold no mortality table: {', '.join(name for name, _ in passed)}", DataWarning)
    return tables, hmd_files


def _open(file: File, options: Options) -> list[Table] | HmdFile:
    """The content decides the format, since names are often wrong."""
    raw, source, name = file.load(), str(file), file.path.name
    if raw.startswith(b"PK\x03\x04"):
        return read_workbook(raw, source, name, options)
    if raw.startswith(b"PAR1"):
        return [read_parquet(raw, source, name)]
    text, guessed = decode(raw, source, options.encoding)
    del raw
    if hmd_file := recognise(text, file, options):
        return hmd_file
    table = read_published(text, source) or read_delimited(text, source, name, options)
    if guessed:
        cells = (cell for column in table.frame.columns for cell in table.frame[column].unique())
        if word := next((c for c in cells if isinstance(c, str) and not c.isascii() and c.isprintable()), None):
            warn(
                f"{source} is not UTF-8, so its encoding is a guess; if {word[:40]!r} looks wrong, pass encoding=",
                DataWarning,
            )
    return [table]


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
            f"columns={{{lacks!r}: ...}}, or give a second file that holds it. "
            "For individual records, name exit and event"
        )
    halves = [stack(half) for half in (deaths, exposure)]
    for half in halves:
        # The sheets "Deaths" and "Exposure" describe one population, not two.
        if "sheet" in half.labels and half.labels["sheet"].nunique() == 1:
            half.labels = half.labels.drop(columns="sheet")
    return [pair(*halves), *(part for part in parts if list(part.values) not in (["deaths"], ["exposure"]))]


def _keys_renamed(rows: Rows, keys: list[str]) -> Rows:
    """The rows with their keys spelt as the user spelt them."""
    names = {find_column(key, rows.labels.columns, rows.source): key for key in keys}
    if len(names) < len(keys):
        raise InputError(f"by={keys!r} names a column twice")
    return replace(rows, labels=rows.labels.rename(columns=names))
