"""Text with commas, semicolons, tabs, bars or spaces between its fields."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from jaxmort.data import limits
from jaxmort.errors import InputError
from jaxmort.readers.clean_text import count_byte, count_words, parse_clean
from jaxmort.readers.headers import HEADER_ROWS, find_header, from_cells, under_header
from jaxmort.readers.instructions import Options
from jaxmort.readers.raw_table import Table

# Two spaces stand for columns aligned by runs of spaces, whose fields may hold single ones.
_SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_SAMPLE = 2**18  # bytes; a longer text is worth trying the quick way
_SAMPLE_ROWS = 2000
_CHUNK = 50_000


def _lines(text: str) -> Iterator[str]:
    """The lines one by one, without a second copy of the text."""
    return (found[0] for found in re.finditer(r"[^\n]*\n|[^\n]+", text))


def split_rows(text: str, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and fields."""
    if separator[0] == " ":
        for number, line in enumerate(_lines(text), 1):
            line = line.strip().removeprefix("# ") if number == 1 else line.strip()
            if len(line) > 2 * limits.COLUMNS and source:
                limits.check(source, len(line.split(maxsplit=limits.COLUMNS)), limits.COLUMNS, "columns")
            words = [quoted or word for quoted, word in _WORD.findall(line)] if separator == " " else None
            yield number, re.split(r" {2,}", line) if words is None else words
        return
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if reader.line_num > number and _swallowed(row, separator):
                raise InputError(f"{source}, line {number}: a quotation mark is not closed on its line; close it")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {number}: {error}; look for a quotation mark that is not closed") from None


def _swallowed(row: list[str], separator: str) -> bool:
    """Whether a quoted field of several lines holds what look like rows of figures."""
    figures = re.compile(rf"(?:^|{re.escape(separator)})\d[\d.+-]*{re.escape(separator)}\d")
    return any(figures.search(line) for field in row for line in field.split("\n")[1:])


def _first_rows(head: str, separator: str, most: int) -> list[tuple[int, list[str]]]:
    rows: list[tuple[int, list[str]]] = []
    try:
        for row in islice(split_rows(head, separator, ""), most):
            rows.append(row)
    except InputError:
        # The rows so far are enough to judge by, and the full pass reports the fault.
        rows.append((0, []))
    return rows


def _separator(head: str, options: Options) -> str:
    """The separator that reveals the best header, and then the most rows as long as it."""

    def merit(separator: str) -> tuple[int, bool, int]:
        rows = [row for _, row in _first_rows(head, separator, HEADER_ROWS)] or [[]]
        header = find_header(rows, options)
        names = max((rows[i] for i in header.rows), key=len)
        # A header without spaces around its commas is no sign of columns set apart by spaces.
        rank = header.rank - (separator[0] == " " and any(mark in " ".join(names) for mark in ",;|"))
        return rank, len(names) > 1, sum(len(row) == len(names) for row in rows[header.rows[0] :])

    return max((separator for separator in _SEPARATORS if separator in head or separator == ","), key=merit)


def _cells(text: str, separator: str, source: str) -> tuple[np.ndarray, np.ndarray]:
    rows, fields, sizes, lines = split_rows(text, separator, source), [], [], []
    width = count = 0
    while chunk := list(islice(rows, _CHUNK)):
        lines.append(np.array([number for number, _ in chunk]))
        sizes.append(np.array([len(row) for _, row in chunk]))
        width, count = max(width, int(sizes[-1].max())), count + len(chunk)
        limits.check(source, width, limits.COLUMNS, "columns")
        limits.check(source, width * count, limits.CELLS, "cells")
        # Equal fields share one string, which is most of the memory of a long table.
        codes, distinct = pd.factorize(np.array(list(chain.from_iterable(row for _, row in chunk)), dtype=object))
        fields.append(np.array([field.strip() for field in distinct], dtype=object)[codes])
    cells = np.full((count, width), None, dtype=object)
    cells[np.arange(width) < np.concatenate(sizes)[:, None]] = np.concatenate(fields)
    return cells, np.concatenate(lines)


def _quickly(text: bytes, head: str, separator: str, source: str, options: Options) -> Table | None:
    """The table, if its rows are clean."""
    numbered = _first_rows(head, separator, _SAMPLE_ROWS)[:-1]
    rows = [row for _, row in numbered]
    header = find_header(rows, options)
    sample = rows[header.body :]
    if not header.rank or not sample or len(sample[0]) != max(len(rows[i]) for i in header.rows):
        return None
    limits.check(source, len(sample[0]), limits.COLUMNS, "columns")
    if separator == "  " and any(" " in field for row in sample for field in row):
        return None
    line = numbered[header.body][0]
    start = len("".join(islice(_lines(head), line - 1)).encode())
    if (parsed := parse_clean(text, start, sample, separator[0], options.decimal)) is None:
        return None
    frame, mark = parsed
    frame.index = pd.RangeIndex(line, line + len(frame), name="line")
    table = under_header(source, rows, header, frame, options)
    table.decimal = mark
    return table


def _carefully(text: bytes, separator: str, source: str, options: Options) -> Table:
    table = from_cells(source, *_cells(text.decode(), separator, source), options)
    # Where commas separate the fields, the decimal mark is a point. Other separators go with either mark.
    table.decimal = "." if separator == "," else None
    if separator[0] == " ":
        # Spaces do not show which field a short line lacks, so none of its fields can be trusted.
        short = table.frame.index[table.frame.iloc[:, -1].isna()]
        table.ragged = [*table.ragged, *short]
    return table


def check_size(text: bytes, separator: str, source: str) -> None:
    """Refuse a text that is over the limits, before it is parsed."""
    limits.check(source, count_byte(text, "\n"), limits.LINES, "lines")
    limits.check(
        source, count_words(text) if separator[0] == " " else count_byte(text, separator), limits.CELLS, "cells"
    )


def read_text(text: bytes, source: str, name: str, options: Options) -> Table:
    """The table in the UTF-8 text of the file called `name`."""
    head = text[:_SAMPLE].decode(errors="ignore")
    separator = _separator(head, options)
    check_size(text, separator, source)
    table = _quickly(text, head, separator, source, options) if len(text) > _SAMPLE else None
    table = table or _carefully(text, separator, source, options)
    table.titles.append(name)
    return table
