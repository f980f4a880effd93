"""The tables of the Society of Actuaries, as CSV or XML (XTbML)."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree

import pandas as pd

from jaxmort.data import limits
from jaxmort.errors import InputError
from jaxmort.readers.raw_table import NoTableError, Table
from jaxmort.readers.recognition import Content, Format
from jaxmort.readers.text_tables import split_rows

_NOT_MORTALITY = re.compile(
    "projection|improvement|termination|lapse|claim|incidence|selection factor|remarriage|recovery|premium", re.I
)


def _read(content: Content) -> list[Table] | None:
    head = content.head[:4000].lstrip()
    if re.match(r"<[?!a-zA-Z]", head):
        return [_soa_xml(content.utf8.decode().lstrip(), content.source)]
    if re.match(r'"?Table Name:"?,', head) and "Table Identity:" in head:
        return [_soa_csv(content.utf8.decode(), content.source)]
    return None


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


FORMAT = Format(read=_read, suffixes=(".xml",))
