"""PC-Axis (`.px`) files, PxWeb's own format. Its CSV and Excel exports are ordinary tables."""

import math
import re

import pandas as pd

from jaxmort.data import limits
from jaxmort.errors import InputError
from jaxmort.readers.raw_table import Table, distinct_names
from jaxmort.readers.recognition import Content, Format

_START = re.compile(r"\s*(CHARSET|AXIS-VERSION|CODEPAGE|LANGUAGE|MATRIX|DECIMALS)\s*=")
# A keyword in the file's main language, the variable that it is about, and its value.
_ENTRY = re.compile(r'^([A-Z-]+)(?:\("([^"]*)"\))?\s*=((?:[^";]|"[^"]*")*+);', re.MULTILINE)


def _texts(value: str) -> list[str]:
    """The quoted texts of a list. A long one is written in pieces with no comma between them."""
    return re.findall(r'"([^"]*)"', re.sub(r'"\s*\n\s*"', "", value))


def _read(content: Content) -> list[Table] | None:
    if not _START.match(content.head):
        return None
    about, *data = re.split(r"^DATA\s*=", content.utf8.decode(), maxsplit=1, flags=re.MULTILINE)
    entries = {(keyword, variable): _texts(value) for keyword, variable, value in _ENTRY.findall(about)}
    variables = entries.get(("STUB", ""), []) + entries.get(("HEADING", ""), [])
    labels = [entries.get(("VALUES", variable), []) for variable in variables]
    size = math.prod(map(len, labels))
    limits.check(content.source, size * len(labels), limits.CELLS, "cells")
    figures = re.sub(r'[";,]', " ", "".join(data)).split(maxsplit=size)
    if not variables or not size or len(figures) != size:
        raise InputError(
            f"{content.source} is a PC-Axis file whose figures do not match its labels; export the table as CSV"
        )
    frame = pd.MultiIndex.from_product(labels).to_frame(index=False).astype(object)
    # One to six dots stand for the reasons why a figure is missing.
    frame[len(labels)] = pd.Series([figure if figure.strip(".") else "" for figure in figures], dtype=object)
    frame.columns = pd.Index(distinct_names([*variables, "value"]))
    titles = [" ".join(entries.get((keyword, ""), [])) for keyword in ("CONTENTS", "UNITS", "TITLE")]
    return [Table(content.source, frame, titles=[" ".join(titles[:2]), titles[2], content.name], nested=True)]


FORMAT = Format(read=_read, suffixes=(".px",), stands_back=True)
