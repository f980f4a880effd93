"""Writing small files for the readers' tests, and reading them back with what was said."""

import io
import warnings
import zipfile

import numpy as np

import jaxmort as jm


def grid(text, separator=","):
    """Rows of cells, with numerals as numbers and None where empty."""

    def cell(field):
        try:
            return float(field)
        except ValueError:
            return field or None

    return [[cell(field) for field in line.split(separator)] for line in text.splitlines()]


def as_text(rows, separator=","):
    return "".join(separator.join("" if cell is None else str(cell) for cell in row) + "\n" for row in rows)


def xlsx(sheets, hidden=()):
    import openpyxl

    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def xls(sheets, hidden=()):
    import xlwt

    book, content = xlwt.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        sheet.visibility = int(name in hidden)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell)
    book.save(content)
    return content.getvalue()


def ods(sheets):
    import pandas as pd

    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="odf") as book:
        for name, rows in sheets.items():
            pd.DataFrame(rows, dtype=object).to_excel(book, sheet_name=name, header=False, index=False)
    return content.getvalue()


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def read(source, **options):
    """The data in a text, bytes or anything else, and the warnings as one text."""
    if isinstance(source, str | bytes):
        source = io.BytesIO(source.encode() if isinstance(source, str) else source)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = jm.read(source, **options)
    return data, "\n".join(str(each.message) for each in caught)


def at(data, age):
    """By population, the values in the cell that starts at an age: a rate, or deaths and exposure."""
    rows = data.to_frame().query("age == @age")
    labels = [tuple(row) if len(row) != 1 else row[0] for row in rows[data.keys].to_numpy(dtype=object).tolist()]
    values = np.round(rows[list(data.values)].to_numpy(), 12).tolist()
    return {label: row[0] if len(row) == 1 else tuple(row) for label, row in zip(labels, values)}
