"""Eurostat's TSV and SDMX-CSV: their codes and flags. The rest is that of any table with a row per indicator."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmort.data.vocabulary import as_year, sexes_among
from jaxmort.errors import DataWarning, warn
from jaxmort.readers.age_labels import age_of
from jaxmort.readers.raw_table import Table, each_cell, is_numeric
from jaxmort.readers.recognition import Content, Format
from jaxmort.readers.text_tables import read_text
from jaxmort.readers.typed_numbers import is_number

# The first field of a TSV file holds all the dimensions, as in "freq,sex,age,geo\TIME_PERIOD".
_TSV_HEADER = re.compile(r'^"?(?:\w+,)+\w+\\\w+"? *([\t;,])', re.MULTILINE)
_FLAG = re.compile(rb"(?<=[\d:]) @?[a-zA-Z]{1,4}(?=\t|\n|$)")
_FLAG_COLUMN = "OBS_FLAG"
_BOOKKEEPING = ["DATAFLOW", "LAST UPDATE", "STRUCTURE", "STRUCTURE_ID", "STRUCTURE_NAME", "CONF_STATUS", _FLAG_COLUMN]
_OPEN_AGE = ("Y_OPEN", "Open-ended age class")
_CODED = re.compile(r"([A-Z][A-Z0-9_-]*): ?\S.*")  # as in "F:Females"


def _report_flags(source: str, flags: pd.Series) -> None:
    if len(flags):
        kinds = ", ".join(sorted(set(map(str, flags.unique()))))
        warn(f"{source}: {len(flags):,} figures have flags ({kinds}), and are read like the rest", DataWarning)


def _read_tsv(content: Content) -> list[Table] | None:
    if not (found := _TSV_HEADER.search(content.head[:4000])):
        return None
    # A spreadsheet may have saved it again with quotes and another separator.
    text = content.utf8.replace(b'"', b"").replace(found[1].encode(), b"\t")
    text = re.sub(rb"(?m)^[^\t\n]+", lambda first: first[0].replace(b",", b"\t"), text)
    _report_flags(
        content.source, pd.Series([flag.decode() for flag in re.findall(rb"\d ([a-z]{1,4})(?=\t|\n|$)", text)])
    )
    table = read_text(_FLAG.sub(b"", text), content.source, content.name, content.options)
    return [replace(table, frame=table.frame.rename(columns=str.lower), decimal=table.decimal or ".")]


def _long(table: Table) -> pd.DataFrame:
    """A table with a column per year in the form of SDMX-CSV."""
    frame = table.frame.rename(columns=lambda name: name.partition("\\")[0])
    years = [name for name in frame.columns if as_year(name)]
    long = frame.astype(dict.fromkeys(years, object)).melt(
        frame.columns.drop(years), years, "TIME_PERIOD", "OBS_VALUE", ignore_index=False
    )
    return long.assign(TIME_PERIOD=long["TIME_PERIOD"].map(as_year), OBS_VALUE=long["OBS_VALUE"].fillna(""))


def _codes(column: pd.Series) -> pd.Series:
    if is_numeric(column):
        return column
    codes = {cell: found[1] for cell in column.unique() if (found := _CODED.fullmatch(str(cell)))}
    return column.astype(object).replace(codes) if codes else column


def _with_open_ages(frame: pd.DataFrame) -> pd.DataFrame:
    """The open class starts where the ages that have figures end, which differs by country and year."""
    is_open = frame["age"].isin(_OPEN_AGE).to_numpy()
    if not is_open.any():
        return frame
    codes, labels = pd.factorize(frame["age"])
    cells = np.array([age_of(label) or (np.nan, np.nan) for label in [*labels, None]])
    ends = (cells[:, 0] + np.nan_to_num(cells[:, 1], nan=1, posinf=np.nan))[codes]
    ends[~each_cell(frame["OBS_VALUE"], is_number)] = np.nan
    groups = [frame[name].to_numpy() for name in frame.columns.drop(["age", "OBS_VALUE"])]
    start = pd.Series(ends).groupby(groups, dropna=False).transform("max").to_numpy()
    age = frame["age"].to_numpy(dtype=object, copy=True)
    age[is_open] = ["unknown" if np.isnan(first) else f"{first:g}+" for first in start[is_open]]
    return frame.assign(age=age)


def _adapt(table: Table) -> Table:
    names = table.frame.columns
    wide = any(re.fullmatch(r"(?i)\w+\\time(_period)?\s*", name) for name in names) and any(map(as_year, names))
    if "age" not in names or not (wide or {"TIME_PERIOD", "OBS_VALUE"} <= set(names)):
        return table
    frame = _long(table) if wide else table.frame
    if _FLAG_COLUMN in frame:
        flagged = each_cell(frame[_FLAG_COLUMN], str.strip) if not is_numeric(frame[_FLAG_COLUMN]) else False
        _report_flags(table.source, frame[_FLAG_COLUMN][flagged & each_cell(frame["OBS_VALUE"], is_number)])
    # With labels, each dimension has a second column, whose name is a phrase.
    if "STRUCTURE_NAME" in frame:
        frame = frame[[name for name in frame.columns if re.fullmatch(r"[a-z0-9_]+|[A-Z_]+", name)]]
    frame = frame.drop(columns=_BOOKKEEPING, errors="ignore").apply(_codes)
    if not wide:  # a long table keeps its names and labels, and has its keys found like any other
        return replace(table, frame=_with_open_ages(frame), nested=True)
    if "sex" in frame:
        frame["sex"] = frame["sex"].astype(object).replace(sexes_among(frame["sex"].dropna().unique()))
    keys = [name for name in ("geo", "sex", "TIME_PERIOD") if name in frame]
    frame = _with_open_ages(frame[[*keys, *frame.columns.drop(keys)]])
    frame = frame.rename(columns={"TIME_PERIOD": "year"})
    return replace(table, frame=frame, keys=list(frame.columns[: len(keys)]), nested=True)


FORMAT = Format(read=_read_tsv, adapt=_adapt)
