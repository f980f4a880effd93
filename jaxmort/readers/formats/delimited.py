"""Text with commas, semicolons, tabs, bars or spaces between its fields."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from jaxmort.data import limits
from jaxmort.errors import InputError
from jaxmort.readers.headers import HEADER_ROWS, Table, find_header, from_cells
from jaxmort.readers.instructions import Options

# Two spaces stand for columns aligned by runs of spaces, whose fields may hold single ones.
_SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_SAMPLE = 2**18
_CHUNK = 50_000


def _lines(text: str) -> Iterator[str]:
    """The lines one by one, without a second copy of the text."""
    return (found[0] for found in re.finditer(r"[^\n]*\n|[^\n]+", text))


def split_rows(text: str, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and fields."""
    if separator[0] == " ":
        for number, line in enumerate(_lines(text), 1):
            line = line.strip().removeprefix("# ") if number == 1 else line.strip()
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


def _separator(text: str, options: Options) -> str:
    """The separator that reveals the best header, and then the most rows as long as it."""

    def merit(separator: str) -> tuple[int, bool, int]:
        rows: list[list[str]] = []
        try:
            for _, row in islice(split_rows(text[:_SAMPLE], separator, ""), HEADER_ROWS):
                rows.append(row)
        except InputError:
            # The rows so far are enough to judge by, and the full pass reports the fault.
            rows.append([])
        rank, top = find_header(rows, options)
        size = len(rows[top])
        # A header without spaces around its commas is no sign of columns set apart by spaces.
        rank -= separator[0] == " " and any(mark in " ".join(rows[top]) for mark in ",;|")
        return rank, size > 1, sum(len(row) == size for row in rows[top:])

    return max((s for s in _SEPARATORS if s in text[:_SAMPLE] or s == ","), key=merit)


def _cells(text: str, separator: str, source: str) -> tuple[np.ndarray, np.ndarray]:
    limits.check(source, text.count("\n"), limits.LINES, "lines")
    if separator[0] != " ":
        limits.check(source, text.count(separator), limits.CELLS, "cells")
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


def read_delimited(text: str, source: str, name: str, options: Options) -> Table:
    """The table in the text of the file called `name`."""
    separator = _separator(text, options)
    table = from_cells(source, *_cells(text, separator, source), [name], options)
    # Where commas separate the fields, the decimal mark is a point. Other separators go with either mark.
    table.decimal = "." if separator == "," else None
    if separator[0] == " ":
        # Spaces do not show which field a short line lacks, so none of its fields can be trusted.
        short = table.frame.index[table.frame.iloc[:, -1].isna()]
        table.ragged = [*table.ragged, *short]
    return table
