"""The layouts of particular publishers: the Society of Actuaries, the UN, Destatis and CDC WONDER."""

import re
from collections.abc import Sequence
from dataclasses import replace
from xml.etree import ElementTree

import pandas as pd

from jaxmort.data import limits
from jaxmort.errors import InputError
from jaxmort.readers.formats.delimited import split_rows
from jaxmort.readers.headers import NoTableError, Table

_NOT_MORTALITY = re.compile(
    "projection|improvement|termination|lapse|claim|incidence|selection factor|remarriage|recovery|premium", re.I
)
_WPP_COLUMNS = {"Location": "country", "Sex": "sex", "Time": "year", "AgeGrpStart": "age", "AgeGrpSpan": "width"}
_WPP_UNUSED = ["SortOrder", "Notes", "SDMX_code", "LocTypeID", "ParentID", "VarID", "MidPeriod", "SexID", "AgeGrp"]


def read_published(text: str, source: str) -> Table | None:
    """The table of a file whose layout is a publisher's own, or None. One that cannot be fitted is refused."""
    head = text[:4000].lstrip()
    if re.match(r"<[?!a-zA-Z]", head):
        return _soa_xml(text.lstrip(), source)
    if re.match(r'"?Table Name:"?,', head) and "Table Identity:" in head:
        return _soa_csv(text, source)
    if re.match(r"(GENESIS-)?(Tabelle|Table): \d{5}-\d{4}", head):
        raise InputError(
            f"{source} is a nested Destatis (GENESIS) export, with years and sexes as headings between the rows; "
            "rearrange it into one row per year, sex and age, with the columns year, sex, age and qx"
        )
    first = head.partition("\n")[0]
    if re.match(r'"?Notes"?[\t,]', first) and "Deaths" in first and re.search("ICD|Cause|Injury", first):
        raise InputError(
            f"{source} is a CDC WONDER export of deaths by cause, which hides suppressed and zero rows, so its causes "
            "do not add up to all deaths; export it again grouped by age without the cause"
        )
    return None


def adapt_wpp(table: Table) -> Table:
    """A table of the UN's World Population Prospects under the usual names; any other table as it is."""
    if not {"LocID", *_WPP_COLUMNS} <= set(table.frame.columns):
        return table
    frame = table.frame.drop(columns=_WPP_UNUSED, errors="ignore").rename(columns=_WPP_COLUMNS)
    frame["sex"] = frame["sex"].astype(str).str.lower()
    # The UN marks the open age group by a span of -1.
    frame["width"] = frame["width"].astype(object).mask(frame["width"].isin([-1, "-1"]), float("inf"))
    keys = ["country", "sex", "year"]
    return replace(table, frame=frame[[*keys, *frame.columns.drop(keys)]], keys=keys)


def _soa_table(
    source: str, name: str, content: str, axes: Sequence[Sequence[str]], scaling: str, rows: Sequence[Sequence[str]]
) -> Table:
    """`axes` has the names of the axes of each table in the file."""
    if any(len(names) > 1 for names in axes):
        names = next(names for names in axes if len(names) > 1)
        kind = "a select table" if "duration" in " ".join(names).lower() else "a table"
        raise InputError(
            f"{source} is {kind} by {' and '.join(names).lower()}, but a law needs one age axis; "
            "save one column of it, such as the ultimate rates, as a CSV file with age and qx"
        )
    if len(axes) != 1 or [axis.lower() for axis in axes[0]] != ["age"]:
        raise InputError(f"{source} does not hold exactly one table by age; save the one you need with age and qx")
    if _NOT_MORTALITY.search(content):
        raise InputError(f"{source} holds {content!r}, not probabilities of death")
    if scaling.strip() not in ("", "0"):
        raise InputError(f"{source} has the scaling factor {scaling}; save its plain probabilities with age and qx")
    if not rows:
        raise InputError(f"{source} has no values")
    # Even where only every fifth age is listed, each value is the probability of dying within one year.
    frame = pd.DataFrame(rows, columns=["age", "qx"], index=range(1, len(rows) + 1), dtype=object).assign(width=1)
    return Table(source, frame, context={"table": name} if name else {})


def _soa_xml(text: str, source: str) -> Table:
    limits.check(source, len(text), limits.XML_BYTES, "bytes of XML")
    if "<!ENTITY" in text:
        raise InputError(f"{source} declares XML entities, which are not read; remove the DOCTYPE")
    if re.search("<html|<!doctype html", text[:4000], re.I):
        raise NoTableError(
            f"{source} is a web page, perhaps a login page saved in place of the data; download it again"
        )
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{source} is not well-formed XML ({error}); download it again") from None
    if root.tag.rpartition("}")[2] != "XTbML":
        raise NoTableError(f"{source} is XML but not an SOA (XTbML) table; save the table as CSV")
    axes = [
        [axis.findtext("{*}AxisName", axis.get("id", "")).strip() for axis in table.iterfind("{*}MetaData/{*}AxisDef")]
        for table in root.iterfind("{*}Table")
    ]
    rows = [(value.get("t", ""), (value.text or "").strip()) for value in root.iterfind(".//{*}Y")]
    name, content, scaling = (
        root.findtext(f".//{{*}}{tag}", "") for tag in ("TableName", "ContentType", "ScalingFactor")
    )
    return _soa_table(source, name.strip(), content, axes, scaling, rows)


def _soa_csv(text: str, source: str) -> Table:
    limits.check(source, len(text), limits.XML_BYTES, "bytes for an SOA table")
    about: dict[str, str] = {}
    axes, rows, in_values = [], [], False
    for _, row in split_rows(text, ",", source):
        label, value = (field.strip() for field in [*row, "", ""][:2])
        if label.endswith("AxisName:"):
            axes.append([field.strip() for field in row[1:] if field.strip()])
        elif label.startswith(("Row\\Column", "Table #")):
            in_values = label.startswith("Row")
        elif in_values and (label or value):
            rows.append((label, value))
        else:
            about.setdefault(label, value)
    name, content, scaling = (about.get(f"{label}:", "") for label in ("Table Name", "Content Type", "Scaling Factor"))
    return _soa_table(source, name, content, axes, scaling, rows)
