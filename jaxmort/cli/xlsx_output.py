"""Tables as the sheets of one xlsx workbook."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.cli.csv_output import flat
from jaxmort.errors import InputError

MOST_ROWS = 2**20 - 1  # under the header
_LONGEST_TEXT = 32_767
_FORBIDDEN = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # a spreadsheet would read what follows as the code of a character


def write_workbook(tables: Mapping[str, pd.DataFrame], target: Path) -> None:
    """Write each table's keys and columns. Text is stored as text, so that a spreadsheet never runs it as a formula."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    if long := [name for name, table in tables.items() if len(table) > MOST_ROWS]:
        raise InputError(f"{long[0]} has more rows than the {MOST_ROWS:,} that a sheet holds; use --format csv")

    def text(sheet: Any, value: Any) -> Any:
        cell = WriteOnlyCell(sheet, _ESCAPE.sub("_x005F_", _FORBIDDEN.sub(" ", str(value)))[:_LONGEST_TEXT])
        cell.data_type, cell.quotePrefix = "s", str(value)[:1] in "=+-@"  # the prefix holds when the cell is edited
        return cell

    def stored(sheet: Any, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if pd.isna(value) or value == "":
            return None
        return value if isinstance(value, int | float) and math.isfinite(value) else text(sheet, value)

    book = Workbook(write_only=True)
    for name, table in tables.items():
        sheet, frame = book.create_sheet(name), flat(table)
        sheet.freeze_panes, header = "A2", [text(sheet, column) for column in frame.columns]
        for position, cell in enumerate(header, 1):
            cell.font = Font(bold=True)
            sheet.column_dimensions[get_column_letter(position)].width = min(max(len(cell.value) + 2, 12), 40)
        sheet.append(header)
        for row in frame.itertuples(index=False, name=None):
            sheet.append([stored(sheet, value) for value in row])
    book.save(target)
