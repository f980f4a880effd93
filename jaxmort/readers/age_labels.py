"""Age labels as people write them, and the cells that a list of starting ages implies."""

import html
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from jaxmort.data import limits
from jaxmort.data.vocabulary import phrases
from jaxmort.errors import InputError


def _unaccented(text: str) -> str:
    """Lower case without accents, and with one kind of dash and of apostrophe."""
    text = re.sub("[‐‑‒–—−]", "-", text.lower()).replace("’", "'")
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))


def _any_of(texts: Iterable[str]) -> str:
    return "|".join(map(re.escape, sorted(set(texts), key=lambda text: (-len(text), text))))


_FILLER = re.compile(rf"(?<![^\W\d_])(?:d'|(?:{_any_of(map(_unaccented, phrases('filler')))})(?![^\W\d_])\.?)")
_FOOTNOTE = re.compile(r"(?<=[\w+)]) ?(?:[*†‡¹²³]+|\[\w{1,7}(?: \d+)?\]|\([a-z]\))$")


def _clean(label: str) -> str:
    """A label without footnote marks and the words that add nothing."""
    text = _unaccented(_FOOTNOTE.sub("", html.unescape(label).strip().lower())).lstrip("'")
    text = re.sub(r"-(?=jahrig|jarig|vuotia|year|standard)", " ", text)
    return " ".join(_FILLER.sub(" ", text).split()).rstrip(":")


def _words(entry: str) -> str:
    """A pattern for any phrase of an entry in the table of words."""
    return _any_of(map(_clean, phrases(entry)))


BLANKS = ("", "NA", "NaN", "nan", ".", "..", ":")  # the usual ways to write that a number is missing
_NUMBER = r"(\d{1,9}(?:[.,]\d{1,17})?)"
_PLAIN = re.compile(r"-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?")
_SINGLE = re.compile(_NUMBER)
_RANGE = re.compile(rf"{_NUMBER} ?(?:-{{1,2}}|\.\.|_|t|{_words('to')}) ?{_NUMBER}")
_TO_UNDER = re.compile(rf"{_NUMBER} ?(?:(?:-|to|bis) ?(?:<|{_words('under')})|{_words('to_under')}) ?{_NUMBER}")
_INTERVAL = re.compile(r"\[ ?(\d{1,9}(?:\.\d+)?) ?[,;-] ?(\d{1,9}(?:\.\d+)?|inf) ?[)\[]")
_UNDER = re.compile(rf"_?(?:<|{_words('under')}) ?(?:{_NUMBER}|{_words('one')})")
_UP_TO = re.compile(rf"(?:<=|≤|{_words('up_to')}) ?{_NUMBER}")
_OPEN = re.compile(
    rf"{_NUMBER} ?(?:(?:&|{_words('and')})? ?(?:\+|{_words('over')})|-|\.\.\.)|_?(?:>=|≥|{_words('from')}) ?{_NUMBER}"
)
_PART_OF_YEAR = re.compile(r"(?:(\d{1,3}) ?(?:-|to) ?(\d{1,3})|(?:<|under) ?(\d{1,3})) ?(day|week|month)s?")
_IN_YEARS = {"day": 1 / 365, "week": 7 / 365, "month": 1 / 12}
_NEONATAL_DAYS = 28
_NEONATAL = {
    "early neonatal": "0-6 days",
    "late neonatal": "7-27 days",
    "neonatal": "0-27 days",
    "post neonatal": "28-364 days",
}
_INFANT = re.compile(_words("infant"))
_TOTAL = re.compile(rf"totals? ?,? ?\(?all ?\)?|{_words('total')}")
_UNKNOWN = re.compile(_words("unknown"))


def _number(text: str) -> float:
    return float(text.replace(",", "."))


@lru_cache(maxsize=4096)
def parse_age(label: str) -> tuple[float, float] | None:
    """The start and width of an age label, or None if it is none. A bare number has the width NaN."""
    if len(label) > 80:
        return None
    if _PLAIN.fullmatch(label):
        return float(label), np.nan
    text = _clean(label)
    if _SINGLE.fullmatch(text):
        return _number(text), np.nan
    if found := _OPEN.fullmatch(text):
        return _number(found[1] or found[2]), np.inf
    if found := _UNDER.fullmatch(text):
        return 0.0, _number(found[1] or "1")
    if found := _UP_TO.fullmatch(text):
        return 0.0, _number(found[1]) + 1
    if found := _PART_OF_YEAR.fullmatch(_NEONATAL.get(text.replace("-n", " n"), text)):
        first, end = (0, int(found[3])) if found[3] else (int(found[1]), int(found[2]) + 1)
        return round(first * _IN_YEARS[found[4]], 12), round((end - first) * _IN_YEARS[found[4]], 12)
    if _INFANT.fullmatch(text):
        return 0.0, 1.0
    if found := _TO_UNDER.fullmatch(text) or _INTERVAL.fullmatch(text):
        return _number(found[1]), _number(found[2]) - _number(found[1])
    if found := _RANGE.fullmatch(text):
        return _number(found[1]), _number(found[2]) - _number(found[1]) + 1
    return None


def is_total(label: object) -> bool:
    """Whether a label marks the sum over all ages."""
    return isinstance(label, str) and len(label) <= 80 and bool(_TOTAL.fullmatch(_clean(label)))


def is_unknown(label: object) -> bool:
    """Whether a label marks the deaths whose age is not known."""
    return isinstance(label, str) and len(label) <= 80 and bool(_UNKNOWN.fullmatch(_clean(label)))


def _is_range(label: object) -> bool:
    return isinstance(label, str) and bool(_RANGE.fullmatch(_clean(label)))


def age_of(label: object) -> tuple[float, float] | None:
    """`parse_age` for a cell of any type."""
    if isinstance(label, pd.Interval):
        whole = label.closed == "both"
        return float(label.left), float(label.length) + whole
    if isinstance(label, int | float | np.number) and not isinstance(label, bool):
        return float(label), np.nan
    return parse_age(label) if isinstance(label, str) else None


def is_age(label: object) -> bool:
    """Whether a cell can be read as an age."""
    return age_of(label) is not None


def _not_an_age(label: object) -> str:
    months = "jan|feb|mar|mär|apr|may|mai|jun|jul|aug|sep|oct|okt|nov|dec|dez"
    if hasattr(label, "month") or re.search(rf"\b({months})\b|\d+[-/.]\d+[-/.]\d+", str(label).lower()):
        return "it looks like a date, which is what a spreadsheet makes of '1-4'; format the column as text"
    return "write ages as in 30, 30-34, <1 or 85+"


def read_ages(column: pd.Series, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The start and width of each row's age. The column's index says where each row is, for messages."""
    if column.dtype.kind in "iuf":
        age = column.to_numpy(dtype=np.float64, na_value=np.nan)
        width = np.broadcast_to(np.nan, age.shape)
    else:
        codes, labels = pd.factorize(column)
        cells = [age_of(label) for label in labels]
        for code, cell in enumerate(cells):
            if labels[code] in BLANKS:
                cells[code] = np.nan, np.nan
            elif cell is None or cell[1] <= 0:
                raise InputError(
                    f"{source}, {place(column, codes == code)}: {str(labels[code])[:60]!r} is not an age; "
                    f"{_not_an_age(labels[code])}"
                )
        table = np.array([*cells, (np.nan, np.nan)], dtype=np.float64)
        # In "0-1, 1-5, 5-10" each range ends where the next begins, so the upper age is not part of it.
        ranges = np.flatnonzero([_is_range(label) for label in labels])
        ranges = ranges[np.argsort(table[ranges, 0])]
        low, high = table[ranges, 0], table[ranges].sum(axis=1) - 1
        if len(ranges) > 1 and (high > low).all() and np.isin(high[:-1], low).all():
            table[ranges, 1] -= 1
        # After "<28 days", "1-5 months" starts where the neonatal period ends.
        if np.isclose(table.sum(axis=1), neonatal := _NEONATAL_DAYS * _IN_YEARS["day"]).any():
            table[np.isclose(table[:, 0], _IN_YEARS["month"])] += (neonatal - 1 / 12, 1 / 12 - neonatal)
        age, width = table[codes, 0], table[codes, 1]
    bad = ~((age >= 0) & (age <= limits.OLDEST))
    if bad.any():
        value = age[bad][0]
        cause = "is missing" if np.isnan(value) else f"{value:g} is negative or above {limits.OLDEST:,}"
        raise InputError(f"{source}, {place(column, bad)}: the age {cause}; correct it or remove the row")
    return age, width


def place(column: pd.Series, mask: np.ndarray) -> str:
    """Where the first marked value of a column stands: `line 7` in a file, `row 6` in a DataFrame."""
    return f"{'line' if column.index.name == 'line' else 'row'} {column.index[int(np.argmax(mask))]}"


def _skips(start: np.ndarray, step: np.ndarray, usual: float) -> np.ndarray:
    """Which steps between starting ages jump over absent rows, rather than span a wider group."""
    regular = step == usual
    later = np.logical_or.accumulate(regular[::-1])[::-1]
    multiple = (step > usual) & (np.round(step / usual, 6) % 1 == 0)
    if usual == 1:
        # Single years may give way to groups, as in 0, 1, 5, 10; groups do not give way to single years.
        return multiple & (later | (step < 4) | (start[1:] % 5 != 0))
    return multiple & later & np.logical_or.accumulate(regular)


def cell_ends(start: np.ndarray, width: np.ndarray, gaps: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where one population's cells end, and which of them were taken to be followed by absent rows.

    `start` is sorted, and `width` is NaN where the table does not give it. Without `gaps` no row is taken as absent.
    """
    free, skipped = np.isnan(width), np.zeros(len(start), dtype=bool)
    end = start + width
    if len(start) == 1:
        return np.where(free, start + 1, end), skipped
    step = np.round(np.diff(start), 9)
    end[:-1] = np.where(free[:-1], start[1:], end[:-1])
    if gaps and free[:-1].any():
        steps, counts = np.unique(step, return_counts=True)
        usual = max(steps[np.argmax(counts)], 1e-9)
        skipped[:-1] = free[:-1] & _skips(start, step, usual)
        end[skipped] = start[skipped] + usual
    # Widths such as 1/12 do not add up exactly.
    end[:-1] = np.where(np.isclose(end[:-1], start[1:], rtol=1e-9, atol=1e-9), start[1:], end[:-1])
    if free[-1]:
        end[-1] = start[-1] + (end[-2] - start[-2])
    return end, skipped
