"""Workbooks (xlsx, xlsb, xls and ods), through calamine."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxmort.data import limits
from jaxmort.errors import DataWarning, InputError, unknown, warn
from jaxmort.readers.headers import HEADER_ROWS, KNOWN_NAME, find_header, from_cells
from jaxmort.readers.named_tables import with_names
from jaxmort.readers.raw_table import NoTableError, Table, some_names
from jaxmort.readers.recognition import Content, Format, Turn, damage_reported
from jaxmort.readers.record_names import names_lifespans
from jaxmort.readers.typed_numbers import UNSAVED_FORMULA, is_number
from jaxmort.remedies import option

_OLD_EXCEL, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_ODS_PART = "content.xml"
_FIGURES_OF_A_TABLE = 10
# calamine gives an empty cell both for an error and for a formula that was never calculated; the XML tells them apart.
_PLACE = re.compile(rb' r="([A-Z]{0,3})(\d{1,9})"[^>/]*>')
_CELL = rb'<(?:\w+:)?c (?=[^>]*\br="([A-Z]{1,3})(\d{1,9})")'
_FORMULA = rb"<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)"
_ERROR = re.compile(_CELL + rb'[^>]*\bt="e"[^>]*>(?:' + _FORMULA + rb")?<(?:\w+:)?v>([^<]+)<")
_UNSAVED = re.compile(_CELL + rb'(?![^>]*\bt="str")[^>]*>' + _FORMULA + rb"(?:<v ?/>|<v></v>)?</(?:\w+:)?c>")
_ODS_UNSAVED = re.compile(rb"<table:table-cell (?![^>]*office:value-type)[^>]*table:formula=")
_ODS_ROW = re.compile(rb"<table:table-row\b([^>]*?)(?:/>|>(.*?)</table:table-row>)|<table:table\s", re.DOTALL)
_ODS_CELL = re.compile(rb"<table:(?:covered-)?table-cell\b([^>]*)>")

Marks = dict[tuple[int, int], str]


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def _checked_part(archive: zipfile.ZipFile, name: str, source: str) -> bytes:
    xml = archive.read(name)
    # Without its zero bytes, UTF-16 is searched as well.
    if b"<!ENTITY" in xml.replace(b"\0", b""):
        raise InputError(f"{source} declares XML entities, which no spreadsheet does; save it again")
    return xml


def _sheet_parts(archive: zipfile.ZipFile, source: str) -> dict[str, str]:
    """The part of an xlsx file that holds each sheet."""
    book, links = (
        ElementTree.fromstring(_checked_part(archive, name, source))
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", ""))[1:] for link in links}
    return {
        sheet.get("name", ""): targets[link]
        for sheet in book.iterfind("{*}sheets/{*}sheet")
        for attribute, link in sheet.items()
        if attribute.endswith("}id") and targets.get(link) in archive.namelist()
    }


def _xlsx_size(xml: bytes, source: str) -> int:
    """The cells of the rectangle that a sheet's values span. The size that it declares is often wrong."""
    limits.check(source, xml.count(b"</c>"), limits.WORKBOOK_CELLS, "cells")
    columns, last = set(), b"0"
    for found in _PLACE.finditer(xml):
        letters, row = found.groups()
        columns.add(letters)
        if row != last and int(row) > int(last):
            last = row
    width = max(map(_column_number, columns), default=0)
    limits.check(source, width, limits.COLUMNS, "columns")
    return width * int(last)


def _xlsx_marks(xml: bytes) -> Marks:
    errors = _ERROR.findall(xml) if b't="e"' in xml else []
    unsaved = _UNSAVED.findall(xml) if re.search(rb"<(?:\w+:)?f[ >]", xml) else []
    found = [*errors, *((letters, row, UNSAVED_FORMULA.encode()) for letters, row in unsaved)]
    return {(int(row) - 1, _column_number(letters) - 1): text.decode() for letters, row, text in found}


def _repeats(attributes: bytes) -> int:
    found = re.search(rb'-repeated="(\d{1,12})"', attributes) if b"-repeated" in attributes else None
    return int(found[1]) if found else 1


def _ods_sizes(xml: bytes, source: str) -> Iterator[int]:
    """The cells that the sheets' values span, so far, after each row. An ods file writes equal cells only once."""
    limits.check(source, xml.count(b"office:value-type"), limits.WORKBOOK_CELLS, "cells")
    before = size = rows = width = 0
    for found in _ODS_ROW.finditer(xml):
        if found[1] is None:
            before, size, rows, width = before + size, 0, 0, 0
            continue
        rows, column = rows + _repeats(found[1]), 0
        for attributes in _ODS_CELL.findall(found[2] or b""):
            column += _repeats(attributes)
            if b"office:value-type" in attributes:
                width = max(width, column)
                size = rows * width
        yield before + size


def _inspect(archive: zipfile.ZipFile, source: str, wanted: str | None) -> dict[str, Marks]:
    """Refuse a workbook that is over the limits before it is loaded. Give each sheet's cells that calamine loses."""
    # zipfile stops at the declared size of each part, so their sum can be trusted.
    size = sum(part.file_size for part in archive.infolist())
    limits.check(source, size, limits.WORKBOOK_BYTES, "bytes when unpacked")
    if _ODS_PART in archive.namelist():
        xml = _checked_part(archive, _ODS_PART, source)
        for size in _ods_sizes(xml, source):
            limits.check(source, size, limits.WORKBOOK_CELLS, "cells")
        if count := len(_ODS_UNSAVED.findall(xml)):
            warn(f"{source}: {UNSAVED_FORMULA} is taken as missing (cells like this: {count:,})", DataWarning)
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    parts, marks, size = _sheet_parts(archive, source), {}, 0
    for part in set(archive.namelist()) - set(parts.values()):
        _checked_part(archive, part, source)
    for name, part in parts.items():
        if wanted in (None, name):
            xml = _checked_part(archive, part, source)
            size += _xlsx_size(xml, source)
            limits.check(source, size, limits.WORKBOOK_CELLS, "cells")
            marks[name] = _xlsx_marks(xml)
    return marks


def _tidy(value: Any) -> Any:
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    return value.strip() if isinstance(value, str) else value


def _cells(sheet: Any, marks: Marks) -> np.ndarray:
    rows = sheet.to_python(skip_empty_area=False)
    height = max([len(rows), *(row + 1 for row, _ in marks)])
    width = max([*map(len, rows[:1]), *(column + 1 for _, column in marks)], default=0)
    cells = np.full((height, width), "", dtype=object)
    for i, row in enumerate(rows):
        cells[i, : len(row)] = [_tidy(value) for value in row]
    for place, text in marks.items():
        cells[place] = text
    return cells


def _sheets(content: Content, archive: zipfile.ZipFile | None) -> tuple[dict[str, np.ndarray], list[str]]:
    """The cells of each sheet that has any, and the names of the hidden sheets."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    source, wanted = content.source, None if content.options.sheet is None else str(content.options.sheet)
    marks = _inspect(archive, source, wanted) if archive else {}
    book = CalamineWorkbook.from_filelike(io.BytesIO(content.raw))
    listed = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in listed]
    if wanted is not None and wanted not in names:
        raise InputError(f"{source}: {unknown('sheet', wanted, names)}")
    sheets, size = {}, 0
    for name in names if wanted is None else [wanted]:
        sheet = book.get_sheet_by_name(name)
        if sheet.end:
            size += (sheet.end[0] + 1) * (sheet.end[1] + 1)
            limits.check(source, sheet.end[1] + 1, limits.COLUMNS, "columns")
            limits.check(source, size, limits.WORKBOOK_CELLS, "cells")
            sheets[name] = _cells(sheet, marks.get(name, {}))
    return sheets, [sheet.name for sheet in listed if sheet.visible != SheetVisibleEnum.Visible and wanted is None]


def _tables(sheets: dict[str, np.ndarray], hidden: list[str], content: Content) -> list[Table]:
    source, options = content.source, content.options
    ranks = {name: find_header(cells[:HEADER_ROWS].tolist(), options).rank for name, cells in sheets.items()}
    lifespans = [name for name, cells in sheets.items() if names_lifespans(list(map(str, cells[:10].flat)))]
    chosen = [name for name in sheets if ranks[name] > KNOWN_NAME] or lifespans or [max(sheets, key=ranks.__getitem__)]
    passed = [name for name in sheets if name not in chosen]
    if passed := [name for name in passed if sum(map(is_number, sheets[name][:50].flat)) >= _FIGURES_OF_A_TABLE]:
        warn(f"{source}: left out sheets with figures but no mortality table: {', '.join(passed)}", DataWarning)
    if hidden := [name for name in chosen if name in hidden]:
        shown = [name for name in chosen if name not in hidden]
        warn(
            f"{source}: read the hidden sheet{'s' * (len(hidden) > 1)} {some_names(hidden)}; "
            + option("sheet", (shown or hidden)[0])
            + " reads one sheet alone",
            DataWarning,
        )
    tables = {}
    for name in chosen:
        table = from_cells(f"{source}, sheet {name!r}", sheets[name], np.arange(1, len(sheets[name]) + 1), options)
        table.titles += [name, content.name]
        table.decimal = None  # numbers stored as text may follow any convention
        tables[name] = table
    return with_names(tables, source, options)


def _read(content: Content) -> list[Table] | None:
    archive, kind = None, "xls or unprotected xlsx"
    if content.raw.startswith(_ZIP):
        with damage_reported(content.source, "xlsx, ods or zip"):
            archive = zipfile.ZipFile(io.BytesIO(content.raw))
        kind = "ods" if _ODS_PART in archive.namelist() else "xlsx"
        if kind == "xlsx" and not any(name.startswith("xl/workbook.") for name in archive.namelist()):
            return None
    elif not content.raw.startswith(_OLD_EXCEL):
        return None
    with damage_reported(content.source, kind):
        sheets, hidden = _sheets(content, archive)
    if not sheets:
        raise NoTableError(f"{content.source} is empty")
    return _tables(sheets, hidden, content)


FORMAT = Format(Turn.BINARY, _read, suffixes=(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"))
