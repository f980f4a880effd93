"""The quick way through a long table of text, for when every line below the header is a plain row of data.

pandas parses it in pieces, on several threads. Whatever might make the result differ from that of the careful way
sends the file there instead.
"""

import io
import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.readers.age_labels import BLANKS
from jaxmort.readers.typed_numbers import evident_mark

_WINDOW_BYTES = 2**16  # scanned at a time, to stay in the processor's cache
_PIECE_BYTES = 2**22  # parsed at a time
_THREADS = 8
_LONGEST_WHOLE = 15  # digits; more may be an identifier, which a float would round
# Before 3.1, pandas is off in the last digit unless it is asked not to be.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_SPACE, _QUOTE, _ZERO = b' "0'


class _NotCleanError(Exception):
    """The lines are not all plain rows."""


class _NotNumbersError(Exception):
    """Some columns, which are its arguments, began as plain numbers but must be read as text."""


class _Plan(NamedTuple):
    """Among `width` columns, those of numbers, of numbers with decimals and of texts that seldom repeat."""

    separator: str
    mark: str
    width: int
    numbers: frozenset[int]
    fractions: frozenset[int]
    identifiers: frozenset[int]


def _windows(text: bytes | memoryview, overlap: int) -> Iterator[np.ndarray]:
    whole = np.frombuffer(text, dtype=np.uint8)
    return (whole[start : start + _WINDOW_BYTES + overlap] for start in range(0, len(whole), _WINDOW_BYTES))


def count_byte(text: bytes | memoryview, character: str) -> int:
    """As `text.count`, several times faster."""
    return sum(int(np.count_nonzero(window == ord(character))) for window in _windows(text, 0))


def count_words(text: bytes) -> int:
    """The number of runs of characters other than white space."""
    starts = (np.count_nonzero((window[:-1] <= _SPACE) & (window[1:] > _SPACE)) for window in _windows(text, 1))
    return int(sum(starts)) + (text[:1] > b" ")


def _has_codes(text: bytes, separator: str) -> bool:
    """Whether any field begins as `007` does."""
    for window in _windows(text, 2):
        before, first, second = window[:-2], window[1:-1], window[2:]
        if ((first == _ZERO) & (second - _ZERO < 10) & ((before <= _QUOTE) | (before == ord(separator)))).any():
            return True
    return bool(re.match(rb"0\d", text))


def _plan(sample: Sequence[Sequence[str]], separator: str, mark: str) -> _Plan:
    numeral = re.compile(rf"-?(0|[1-9]\d{{0,{_LONGEST_WHOLE - 1}}})([{mark}]\d+)?([eE][-+]?\d+)?", re.ASCII)
    numbers, fractions, identifiers = set(), set(), set()
    for i, column in enumerate(zip(*sample)):
        cells = {cell.strip() for cell in column}.difference(BLANKS)
        if cells and mark != separator and all(map(numeral.fullmatch, cells)):
            numbers.add(i)
            if any(mark in cell for cell in cells):
                fractions.add(i)
        elif 2 * len(cells) > len(sample):
            identifiers.add(i)
    return _Plan(separator, mark, len(sample[0]), frozenset(numbers), frozenset(fractions), frozenset(identifiers))


def _read_csv(piece: bytes, plan: _Plan, **settings: Any) -> pd.DataFrame:
    try:
        return pd.read_csv(
            io.BytesIO(piece),
            sep=r"\s+" if plan.separator == " " else plan.separator,
            header=None,
            decimal=plan.mark,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **settings,
            **_EXACT,
        )
    except (ValueError, OverflowError):
        raise _NotCleanError from None


def _stripped(texts: Any) -> np.ndarray:
    return np.array(list(map(str.strip, texts)), dtype=object)


def _texts(column: pd.Series, piece: bytes, plan: _Plan) -> Any:
    if column.name in plan.identifiers:
        return _stripped(column.to_numpy())
    codes, texts = column.array.codes, column.array.categories.tolist()
    # Some versions of pandas make numbers or truth values of categories that all look like them.
    if not all(isinstance(text, str) for text in texts):
        codes, texts = pd.factorize(_read_csv(piece, plan, usecols=[column.name], dtype=object).iloc[:, 0].to_numpy())
    if (codes < 0).any():
        raise _NotCleanError
    tidy, names = pd.factorize(_stripped(texts))
    codes = codes if len(names) == len(texts) else tidy[codes]
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object), validate=False)


def _check_fields(piece: bytes, frame: pd.DataFrame, plan: _Plan) -> None:
    """pandas refuses a line that is too long, but fills out one that is too short: only a count shows it."""
    rows, separator = count_byte(piece, "\n") + 1, plan.separator
    if separator == " ":
        excess = count_words(piece) - rows * plan.width
    else:
        excess = count_byte(piece, separator) - rows * (plan.width - 1)
    if excess and b'"' in piece:
        for name in frame.select_dtypes(exclude="number"):
            counts = frame[name].value_counts(sort=False)
            excess -= sum(str(text).count(separator) * count for text, count in counts.items())
    if excess or frame.shape != (rows, plan.width):
        raise _NotCleanError


def _not_numbers(piece: bytes, frame: pd.DataFrame, plan: _Plan) -> list[int]:
    """The columns that were taken for numbers, but hold text, long identifiers or codes such as `007`."""
    columns = {i: frame[i].to_numpy() for i in plan.numbers}
    odd = [i for i, cells in columns.items() if cells.dtype.kind not in "if"]
    odd = odd or [i for i, cells in columns.items() if np.fmax.reduce(cells) >= 10**_LONGEST_WHOLE]
    if columns and not odd and _has_codes(piece, plan.separator):
        texts = _read_csv(piece, plan, usecols=list(columns), dtype=object)
        odd = [i for i in columns if re.search(r"\n0\d", "\n" + "\n".join(texts[i].to_numpy()))]
    return odd


def _narrowed(numbers: np.ndarray) -> np.ndarray:
    """Whole numbers in the smallest type that holds them: fresh memory is a large part of the time."""
    if numbers.dtype.kind != "i":
        return numbers
    return numbers.astype(np.min_scalar_type(-max(-int(numbers.min()), int(numbers.max())) - 1))


def _parse_piece(piece: bytes, plan: _Plan) -> list[Any]:
    types = {i: object if i in plan.identifiers else "category" for i in range(plan.width) if i not in plan.numbers}
    frame = _read_csv(piece, plan, dtype=types, na_values=dict.fromkeys(plan.numbers, BLANKS))
    _check_fields(piece, frame, plan)
    if odd := _not_numbers(piece, frame, plan):
        raise _NotNumbersError(*odd)
    return [
        _narrowed(frame[i].to_numpy()) if i in plan.numbers else _texts(frame[i], piece, plan)
        for i in range(plan.width)
    ]


def _joined(pieces: Sequence[Any]) -> pd.Series:
    if isinstance(pieces[0], pd.Categorical):
        return pd.Series(pd.api.types.union_categoricals(pieces))
    column = np.concatenate(pieces)
    return pd.Series(column, dtype=column.dtype, copy=False)


def _pieces(text: bytes, start: int) -> Iterator[slice]:
    """Runs of whole lines, each without its last line end."""
    tail = text[-1000:]
    last = len(text) - len(tail) + len(tail.rstrip(b"\n"))
    while start < last:
        end = text.find(b"\n", start + _PIECE_BYTES, last)
        yield slice(start, last if end < 0 else end)
        start = last if end < 0 else end + 1


def _parse(text: bytes, start: int, plan: _Plan) -> pd.DataFrame:
    pieces = list(_pieces(text, start))
    ends = np.cumsum([0, *(count_byte(memoryview(text)[lines], "\n") + 1 for lines in pieces)])
    # Fractions go straight to their place, so that the widest columns are not held twice.
    fractions = {i: np.empty(ends[-1]) for i in plan.fractions & plan.numbers}

    def parse(number: int) -> list[Any]:
        parsed = _parse_piece(text[pieces[number]], plan)
        for i, column in fractions.items():
            column[ends[number] : ends[number + 1]], parsed[i] = parsed[i], None
        return parsed

    with ThreadPoolExecutor(min(_THREADS, os.cpu_count() or 1)) as pool:
        parts = list(zip(*pool.map(parse, range(len(pieces)))))
        columns = pool.map(lambda i: fractions[i] if i in fractions else _joined(parts[i]), range(plan.width))
        return pd.DataFrame(dict(enumerate(columns)), copy=False)


def parse_clean(
    text: bytes, start: int, sample: Sequence[Sequence[str]], separator: str, decimal: str | None
) -> tuple[pd.DataFrame, str] | None:
    """The rows from the byte `start` on, in numbered columns, and their decimal mark; or None if they are not clean.

    `sample` has the fields of the first of them.
    """
    if any(len(row) != len(sample[0]) for row in sample):
        return None
    mark = decimal or ("." if separator == "," else evident_mark(cell for row in sample for cell in row))
    if mark is None and (text.find(b".", start) >= 0 or text.find(b",", start) >= 0):
        return None
    plan = _plan(sample, separator, mark or ".")
    while True:
        try:
            return _parse(text, start, plan), plan.mark
        except _NotNumbersError as error:
            plan = plan._replace(numbers=plan.numbers - set(error.args))
        except _NotCleanError:
            return None
