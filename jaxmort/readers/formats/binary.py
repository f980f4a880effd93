"""Excel workbooks and Parquet files."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxmort.data import limits
from jaxmort.data.vocabulary import as_sex, as_year
from jaxmort.errors import DataWarning, InputError, unknown, warn
from jaxmort.readers.headers import HEADER_ROWS, NoTableError, Table, find_header, from_cells, from_frame
from jaxmort.readers.instructions import Options
from jaxmort.readers.typed_numbers import is_number

_SHEET_ROWS = 2**20  # the most that Excel allows


@contextmanager
def _damage_reported(source: str, kind: str) -> Iterator[None]:
    """The libraries raise errors of a dozen types for a damaged file, and they all have one remedy."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{source} is not a sound {kind} file ({cause}); save it again") from error


def _check_archive(raw: bytes, source: str) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        if not any(part.filename.startswith("xl/") and part.filename.endswith(".xml") for part in parts):
            raise InputError(f"{source} is a zip archive but no xlsx workbook; unpack it, or save it as xlsx or CSV")
        # zipfile stops at the declared size of each part, so their sum can be trusted.
        limits.check(source, sum(part.file_size for part in parts), limits.WORKBOOK_BYTES, "bytes when unpacked")
        for part in parts:
            with archive.open(part) as stream:
                tail = b""
                while piece := stream.read(2**20):
                    # Without its zero bytes, UTF-16 is searched as well.
                    tail = tail[-8:] + piece.replace(b"\0", b"")
                    if b"<!ENTITY" in tail:
                        raise InputError(f"{source} declares XML entities, which no spreadsheet does; save it again")


def _sheet_cells(sheet: Any, source: str, before: int) -> np.ndarray:
    # The size that a sheet declares is often wrong, in either direction.
    sheet.reset_dimensions()
    rows, width, seen = [], 0, before
    for values in sheet.iter_rows(values_only=True):
        row = ["" if value is None else value.strip() if isinstance(value, str) else value for value in values]
        seen += len(row)
        while row and row[-1] == "":
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        limits.check(source, len(rows), _SHEET_ROWS, "rows in a sheet")
        limits.check(source, width, limits.COLUMNS, "columns")
        limits.check(source, max(seen, before + width * len(rows)), limits.WORKBOOK_CELLS, "cells")
    cells = np.full((len(rows), width), "", dtype=object)
    for i, row in enumerate(rows):
        cells[i, : len(row)] = row
    return cells


def _sheets(raw: bytes, source: str, wanted: str | None) -> dict[str, np.ndarray]:
    import openpyxl

    with _damage_reported(source, "xlsx"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it ignores; none of them holds data.
        warnings.simplefilter("ignore", UserWarning)
        _check_archive(raw, source)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
        names = [sheet.title for sheet in book.worksheets]
        if wanted is not None and str(wanted) not in names:
            raise InputError(f"{source}: {unknown('sheet', wanted, names)}")
        sheets: dict[str, np.ndarray] = {}
        for name in names if wanted is None else [str(wanted)]:
            sheets[name] = _sheet_cells(book[name], source, sum(cells.size for cells in sheets.values()))
        return sheets


def read_workbook(raw: bytes, source: str, name: str, options: Options) -> list[Table]:
    """The table of each sheet that has one. A sheet's name gives its `year` or `sex`, or else its `sheet`."""
    sheets = {title: cells for title, cells in _sheets(raw, source, options.sheet).items() if cells.size}
    if not sheets:
        raise NoTableError(f"{source} is empty")
    ranks = {title: find_header(cells[:HEADER_ROWS].tolist(), options)[0] for title, cells in sheets.items()}
    chosen = [title for title in sheets if ranks[title] > 1] or [max(sheets, key=ranks.__getitem__)]
    passed = [title for title in sheets if title not in chosen and sum(map(is_number, sheets[title][:50].flat)) >= 10]
    tables = []
    for title in chosen:
        cells = sheets[title]
        table = from_cells(f"{source}, sheet {title!r}", cells, np.arange(1, len(cells) + 1), [title, name], options)
        # Numbers stored as text may follow any convention.
        table.decimal = None
        if year := as_year(title):
            table.context["year"] = year
        elif sex := as_sex(title):
            table.context["sex"] = sex
        elif len(chosen) > 1:
            table.context["sheet"] = title
        tables.append(table)
    if passed:
        warn(f"{source}: left out sheets with figures but no mortality table: {', '.join(passed)}", DataWarning)
    return tables


def read_parquet(raw: bytes, source: str, name: str) -> Table:
    """The table of a Parquet file."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{source} is a Parquet file, which needs pyarrow: pip install 'jaxmort[parquet]'") from None
    with _damage_reported(source, "Parquet"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        about = file.metadata
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        counts = [group.column(i).num_values for group in groups for i in range(group.num_columns)]
        limits.check(source, max(sum(counts), about.num_rows * about.num_columns), limits.CELLS, "cells")
        limits.check(source, sum(group.total_byte_size for group in groups), limits.FILE_BYTES, "bytes when unpacked")
        frame = file.read().to_pandas()
    return from_frame(frame, source, [name])
