"""From the flags of `Source` to data."""

from numbers import Real
from typing import Any

import pandas as pd

from jaxmort import datasets
from jaxmort.cli import notation
from jaxmort.cli.flags import Source, given
from jaxmort.data.container import Data
from jaxmort.data.keys import key_frame, matching, summarise
from jaxmort.data.records import Records
from jaxmort.errors import InputError, unknown
from jaxmort.readers.reading import read

_FOR_FILES = (
    "--by",
    "--column",
    "--quantity",
    "--per",
    "--decimal",
    "--encoding",
    "--sheet",
    "--dates",
    "--period",
    "--died",
)


def _example(source: Source, name: str) -> Data:
    if source.files:
        raise InputError(f"--example stands in for files, so it cannot go with {source.files[0]}")
    if idle := [flag for flag in given(source) if flag in _FOR_FILES]:
        raise InputError(f"{idle[0]} says how to read a file, so it cannot go with --example")
    if name not in datasets.BY_NAME:
        raise unknown("example", name, datasets.BY_NAME)
    return datasets.BY_NAME[name]()


def _files(source: Source) -> Data | Records:
    if not source.files:
        raise InputError("name a file or a folder to read, or try --example denmark")
    columns = notation.assignments("--column", source.column, "deaths=Claims")
    period: Any = None if source.period is None else tuple(day.strip() or None for day in source.period.split(","))
    try:
        return read(
            source.files,
            by=notation.names(source.by) if source.by else None,
            columns={role: name or None for role, name in columns.items()},
            quantity=source.quantity,
            per=source.per,
            decimal=source.decimal,
            encoding=source.encoding,
            sheet=source.sheet,
            dates=source.dates,
            period=period,
            died=None if source.died is None else notation.names([source.died]),
        )
    except MemoryError:
        # Selection comes after reading, so it is no remedy here.
        raise InputError("out of memory while reading; give fewer files at a time, or split the file") from None


def _labels(data: Data | Records) -> pd.DataFrame:
    if isinstance(data, Records):
        return data.covariates
    return pd.concat([key_frame(data.index), data.covariates.reset_index(drop=True)], axis=1)


def _matches(item: str, labels: list[Any]) -> list[Any]:
    """The labels that are spelt so, or else the numbers that equal it or lie in its range."""
    if spelt := [label for label in labels if str(label) == item]:
        return spelt
    numeric = [label for label in labels if isinstance(label, Real)]
    if numeric and (span := notation.span(item)):
        first, last, step = span
        if step is None:
            return [label for label in numeric if first <= float(label) <= last]
    try:
        wanted = set(notation.numbers("--select", item))
    except InputError:
        return []
    return [label for label in numeric if label in wanted]


def _values(key: str, text: str, column: pd.Series) -> list[Any]:
    """The values of a column that the text stands for. A label with a comma or a dash in it is first tried whole."""
    labels, values = column.dropna().unique().tolist(), []
    for item in [text] if text in map(str, labels) else notation.names([text]) or [text]:
        if not (found := _matches(item, labels)):
            raise InputError(f"nothing has {key} {item!r}; the data have {key} {summarise(column)}")
        values += found
    return values


def _selected(data: Data | Records, asked: dict[str, str]) -> Data | Records:
    labels = _labels(data)
    for key in asked:
        if key == "age" and key not in labels:
            raise InputError("--select chooses populations; choose ages with --ages")
        if key not in labels:
            raise unknown("key in --select", key, map(str, labels.columns))
    wanted = {key: _values(key, text, labels[key]) for key, text in asked.items()}
    if not wanted:
        return data
    return data.select(**wanted) if isinstance(data, Records) else data.take(matching(labels, wanted))


def _sides(key: str, text: str, column: pd.Series) -> tuple[Any, Any]:
    """The second value follows the last comma, unless it is a label with commas of its own."""
    commas = [place for place, letter in enumerate(text) if letter == ","]
    if not commas:
        raise InputError(f"--between takes a first and a second value, as in sex=female,male; not {key}={text}")
    labels = set(map(str, column.dropna().unique()))
    comma = next((place for place in commas if text[place + 1 :].strip() in labels), commas[-1])
    first, second = (_values(key, part.strip(), column) for part in (text[:comma], text[comma + 1 :]))
    if len(second) > 1:
        raise InputError(f"the last {key} in --between is what the others are compared with, so it is one value")
    return first[0] if len(first) == 1 else first, second[0]


def between(data: Data | Records, texts: list[str] | None) -> dict[str, tuple[Any, Any]]:
    """The uses of `--between`, with the data's own values."""
    asked = notation.assignments("--between", texts, "sex=female,male")
    if not asked:
        return {}
    labels = data.covariates if isinstance(data, Records) else key_frame(data.index)
    for key in asked.keys() - set(labels):
        raise unknown("key in --between", key, map(str, labels.columns))
    return {key: _sides(key, text, labels[key]) for key, text in asked.items()}


def load(source: Source) -> Data | Records:
    """Read, select, cut into cohorts and pool, in that order. The ages are left to the command."""
    asked = notation.assignments("--select", source.select, "sex=female")
    data = _files(source) if source.example is None else _example(source, source.example)
    born = {"cohort": asked.pop("cohort")} if source.cohorts and "cohort" in asked else {}
    data = _selected(data, asked)
    if isinstance(data, Records):
        if source.cohorts or source.pool:
            raise InputError("--cohorts and --pool need deaths and exposures; group individual records with --by")
        return data
    if source.cohorts:
        data = _selected(data.cohorts(), born)
    assert isinstance(data, Data)
    return data.pool(*notation.names(source.pool)) if source.pool else data
