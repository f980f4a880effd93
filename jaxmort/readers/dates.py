"""Dates as people write them, and exact ages from them."""

import datetime as dt
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.data.keys import coded
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import place
from jaxmort.readers.record_names import says_date
from jaxmort.readers.typed_numbers import is_missing
from jaxmort.remedies import option

_MONTHS = "jan|feb fev fév|mar mär|apr avr abr|may mai|jun juin|jul juil|aug aoû ago|sep|oct okt|nov|dec dez déc dic"
_MONTH_OF = {word: number for number, words in enumerate(_MONTHS.split("|"), 1) for word in words.split()}
_CLOCK = re.compile(r"[ T]\d{1,2}:\d\d.*")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)(?:\.0)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_GAP, _DAY, _NAME = r"[-/., ]*", r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[^\W\d_]{3,9})"
_NAMED = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"{_DAY}{_GAP}{_NAME}{_GAP}(?P<year>\d{{4}}|\d\d)",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]+(?P<year>\d{{4}}|\d\d)",
        rf"(?P<year>\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}",
    )
]
_CALENDAR = 1500, 2300
_SPREADSHEET_EPOCH, _LAST_SERIAL = np.datetime64("1899-12-30"), 150_000
_RECENT_SERIAL = 25_000  # a day in 1968
_NO_DATE = np.datetime64("NaT", "D")
_JUDGED_ROWS = 200


class _Written(NamedTuple):
    """A date's parts. If it has a `separator`, its day and month may be the other way round."""

    year: int
    month: int
    day: int
    separator: str = ""


def _written(cell: Any) -> _Written | None:
    if isinstance(cell, dt.date | pd.Period):
        return _Written(cell.year, cell.month, cell.day)
    text = _CLOCK.sub("", str(cell).strip()[:60])
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in found.groups() if part)
        return _Written(year, month, day)
    if found := _YEAR_LAST.fullmatch(text):
        return _Written(int(found[4]), int(found[3]), int(found[1]), found[2])
    for found in filter(None, (pattern.fullmatch(text) for pattern in _NAMED)):
        if number := _MONTH_OF.get(found["month"][:4].lower()) or _MONTH_OF.get(found["month"][:3].lower()):
            return _Written(int(found["year"]), number, int(found["day"]))
    return None


def _plain_numbers(column: pd.Series) -> np.ndarray | None:
    """The column's numbers, if it has some and nothing else."""
    if column.dtype.kind == "M":
        return None
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    rest = column[np.isnan(values)].dropna().unique()
    return values if not np.isnan(values).all() and all(map(is_missing, rest)) else None


def _are_years(values: np.ndarray | None) -> bool:
    return values is not None and _CALENDAR[0] <= np.nanmin(values) and np.nanmax(values) <= _CALENDAR[1]


def holds_dates(column: pd.Series, birth: pd.Series | None = None) -> bool:
    """Numbers are dates only beside a date of birth: years, or a spreadsheet's days, as that is."""
    if column.dtype.kind == "M":
        return True
    sample = column.iloc[:_JUDGED_ROWS]
    cells = [cell for cell in sample.dropna().unique() if not is_missing(cell)]
    if 2 * sum(_written(cell) is not None for cell in cells[:20]) > len(cells[:20]):
        return True
    if birth is None:
        return False
    own, born = _plain_numbers(sample), _plain_numbers(birth.iloc[:_JUDGED_ROWS])
    if own is None or born is None or says_date(str(column.name)):
        return says_date(str(column.name))
    if _are_years(born):
        return _are_years(own)
    return bool(np.nanmin(own) > _RECENT_SERIAL and not (own < born).any())


def _from_numbers(values: np.ndarray) -> np.ndarray:
    """Calendar years with fractions, or days as a spreadsheet counts them."""
    known = np.nan_to_num(values)
    if _are_years(values):
        first, following = ((np.floor(known) - 1970 + k).astype("M8[Y]").astype("M8[D]") for k in (0, 1))
        dates = first + np.round((following - first).astype(float) * (known % 1)).astype("m8[D]")
    else:
        dates = _SPREADSHEET_EPOCH + np.floor(known).astype("m8[D]")
    return np.where(np.isnan(values), _NO_DATE, dates)


def _day_first(dates: list[_Written], source: str, order: str | None) -> bool:
    """All columns of a table are in one order, which any day above 12 gives away."""
    either = [date for date in dates if date.separator and date.day != date.month]
    shown = {date.day > 12: date for date in either if max(date.day, date.month) > 12}

    def spelt(date: _Written) -> str:
        return date.separator.join(f"{part:02}" for part in (date.day, date.month, date.year))

    if order or not either:
        return order != "mdy"
    if len(shown) == 2:
        raise InputError(
            f"{source}: {spelt(shown[True])} has the day first and {spelt(shown[False])} the month; "
            "write all dates alike, best as in 1950-12-31"
        )
    if not shown and any(date.separator != "." for date in either):
        raise InputError(
            f"{source}: no date shows whether the day or the month comes first, so {spelt(either[0])} is ambiguous; "
            "pass " + option("dates", "dmy", "mdy")
        )
    return False not in shown


def _date(written: _Written | None, day_first: bool) -> np.datetime64:
    """A year of two digits is the last such that has begun."""
    if written is None:
        return _NO_DATE
    year, month, day, separator = written
    month, day = (day, month) if separator and not day_first else (month, day)
    this_year = dt.date.today().year
    try:
        return np.datetime64(dt.date(this_year - (this_year - year) % 100 if year < 100 else year, month, day), "D")
    except ValueError:
        return _NO_DATE


def read_dates(columns: Mapping[str, pd.Series], source: str, order: str | None) -> dict[str, np.ndarray]:
    """Columns by role as days, NaT where a cell is empty. `order` is `"dmy"` or `"mdy"`, if the user has given it."""
    dates, texts = {}, {}
    for role, column in columns.items():
        if column.dtype.kind == "M":
            dates[role] = column.dt.tz_localize(None).to_numpy().astype("M8[D]")
            continue
        codes, cells = coded(column)
        numbers = _plain_numbers(pd.Series(np.asarray(cells, object)))
        if numbers is not None and np.nanmax(np.abs(numbers)) < _LAST_SERIAL:
            dates[role] = np.append(_from_numbers(numbers), _NO_DATE)[codes]
        else:
            texts[role] = codes, cells, [_written(cell) for cell in cells]
    every = [date for *_, written in texts.values() for date in written if date]
    day_first = _day_first(every, source, order)
    for role, (codes, cells, written) in texts.items():
        found = np.array([*(_date(date, day_first) for date in written), _NO_DATE])
        bad = np.isnat(found) & np.array([*(not is_missing(cell) for cell in cells), False])
        if bad[codes].any():
            column = columns[role]
            raise InputError(
                f"{source}, {place(column, bad[codes])}: {str(column[bad[codes]].iloc[0])[:40]!r} in column "
                f"{column.name!r} is not a date; write it as in 1950-12-31"
            )
        dates[role] = found[codes]
    if any(date.year < 100 for date in every):
        warn(
            f"{source}: years of two digits are taken to lie in the last 100 years, and births before the rest",
            DataWarning,
        )
        if "birth" in texts:
            codes, _, written = texts["birth"]
            short = np.array([*(bool(date and date.year < 100) for date in written), False])[codes]
            late = np.any([dates["birth"] > values for values in dates.values()], axis=0)
            dates["birth"] = np.where(short & late, _years_after(dates["birth"], -100), dates["birth"])
    return dates


def _years_after(date: np.ndarray, years: Any) -> np.ndarray:
    """29 February gives 1 March in other years."""
    month = date.astype("M8[M]")
    return (month + 12 * np.asarray(years).astype("m8[M]")).astype("M8[D]") + (date - month)


def age_on(date: np.ndarray, birth: np.ndarray) -> np.ndarray:
    """Completed years, plus the share of the year between the birthdays. NaN where there is no date."""
    known = ~np.isnat(date) & ~np.isnat(birth)
    date, birth = (np.where(known, each, _SPREADSHEET_EPOCH) for each in (date, birth))
    years = (date.astype("M8[Y]") - birth.astype("M8[Y]")).astype(np.int64)
    years -= _years_after(birth, years) > date
    last, following = _years_after(birth, years), _years_after(birth, years + 1)
    return np.where(known, years + (date - last) / (following - last), np.nan)


def read_period(period: Any) -> tuple[np.datetime64, np.datetime64]:
    """The first and the last day of a study, either of which may be None."""
    given = list(period) if isinstance(period, tuple | list) and len(period) == 2 else ["?", "?"]
    written = [_written(each) for each in given]
    first, last = (_date(date if date and not date.separator else None, True) for date in written)
    if any(np.isnat(date) and each is not None for date, each in zip((first, last), given)) or first > last:
        raise InputError(
            option("period") + f" is a first and a last date, such as 2019-01-01 and 2023-12-31, not {period!r}"
        )
    return first, last
