"""The tables of the UN's World Population Prospects."""

from dataclasses import replace

from jaxmort.readers.raw_table import Table
from jaxmort.readers.recognition import Format

_COLUMNS = {"Location": "country", "Sex": "sex", "Time": "year", "AgeGrpStart": "age", "AgeGrpSpan": "width"}
_UNUSED = ["SortOrder", "Notes", "SDMX_code", "LocTypeID", "ParentID", "VarID", "MidPeriod", "SexID", "AgeGrp"]


def _adapt(table: Table) -> Table:
    if not {"LocID", *_COLUMNS} <= set(table.frame.columns):
        return table
    frame = table.frame.drop(columns=_UNUSED, errors="ignore").rename(columns=_COLUMNS)
    frame["sex"] = frame["sex"].astype(str).str.lower()
    # The UN marks the open age group by a span of -1.
    frame["width"] = frame["width"].astype(object).mask(frame["width"].isin([-1, "-1"]), float("inf"))
    keys = ["country", "sex", "year"]
    return replace(table, frame=frame[[*keys, *frame.columns.drop(keys)]], keys=keys)


FORMAT = Format(adapt=_adapt)
