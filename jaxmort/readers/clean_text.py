"""The quick way through a long table of text, for when every line below the header is a plain row of data.

pandas parses it. Whatever might make the result differ from that of the careful way sends the file there instead.
"""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.readers.typed_numbers import evident_mark

_PIECE_BYTES = 2**20
_PIECE_CELLS = 2**20
_EMPTY = ["", "NA", "NaN", "nan", ".", "..", ":"]
_LONGEST_WHOLE = 15  # digits; more may be an identifier, which a float would round
# Before 3.1, pandas is off in the last digit unless it is asked not to be.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_SPACE, _ZERO = ord(" "), ord("0")


class _Plan(NamedTuple):
    """The positions of the columns of numbers and of texts that seldom repeat, and the decimal mark."""

    numbers: list[int]
    identifiers: list[int]
    mark: str


def _pieces(text: bytes, overlap: int) -> Iterator[np.ndarray]:
    """The bytes as arrays that are small enough for the processor's cache."""
    whole = np.frombuffer(text, dtype=np.uint8)
    return (whole[start : start + _PIECE_BYTES + overlap] for start in range(0, len(whole), _PIECE_BYTES))


def count_byte(text: bytes, character: str) -> int:
    """As `text.count`, several times faster."""
    return sum(int(np.count_nonzero(piece == ord(character))) for piece in _pieces(text, 0))


def count_words(text: bytes) -> int:
    """The number of runs of characters other than white space."""
    starts = sum(int(np.count_nonzero((piece[:-1] <= _SPACE) & (piece[1:] > _SPACE))) for piece in _pieces(text, 1))
    return starts + (text[:1] > b" ")


def _has_codes(text: bytes, separator: str) -> bool:
    """Whether any field begins as `007` does."""
    for piece in _pieces(text, 2):
        zeros = np.flatnonzero((piece[1:-1] == _ZERO) & (piece[2:] - _ZERO < 10) & (piece[:-2] - _ZERO >= 10))
        if np.isin(piece[zeros], list(f'{separator}\n" '.encode())).any():
            return True
    return False


def _plan(
    text: bytes, start: int, sample: Sequence[Sequence[str]], separator: str, decimal: str | None
) -> _Plan | None:
    columns = [{cell.strip() for cell in column} for column in zip(*sample)]
    mark = decimal or ("." if separator == "," else evident_mark(cell for row in sample for cell in row))
    if mark is None and (text.find(b".", start) >= 0 or text.find(b",", start) >= 0):
        return None
    mark = mark or "."
    numeral = re.compile(rf"-?(?:0|[1-9]\d{{0,{_LONGEST_WHOLE - 1}}})([{mark}]\d+)?([eE][-+]?\d+)?", re.ASCII)
    codes, plan = _has_codes(text, separator), _Plan([], [], mark)
    for i, cells in enumerate(columns):
        numerals = [numeral.fullmatch(cell) for cell in cells.difference(_EMPTY)]
        whole = not any(found and found.lastindex for found in numerals)
        if numerals and all(numerals) and not (codes and whole) and mark != separator:
            plan.numbers.append(i)
        elif 2 * len(cells) > len(sample):
            plan.identifiers.append(i)
    return plan


def _stripped(texts: np.ndarray) -> np.ndarray:
    return np.array(list(map(str.strip, texts)), dtype=object)


def _categories(texts: np.ndarray) -> pd.Categorical:
    """pandas's own reading of categories would make numbers of codes."""
    codes, distinct = pd.factorize(texts)
    tidy, names = pd.factorize(_stripped(distinct))
    return pd.Categorical.from_codes(tidy[codes], pd.Index(names, dtype=object), validate=False)


def _joined(pieces: list[Any]) -> pd.Series:
    if isinstance(pieces[0], pd.Categorical):
        return pd.Series(pd.api.types.union_categoricals(pieces))
    column = np.concatenate(pieces)
    return pd.Series(column, dtype=column.dtype, copy=False)


def _parse(text: bytes, start: int, shape: tuple[int, int], separator: str, plan: _Plan) -> pd.DataFrame | None:
    stream = io.BytesIO(text)
    stream.seek(start)
    pieces: list[list[Any]] = [[] for _ in range(shape[1])]
    with pd.read_csv(
        stream,
        sep=r"\s+" if separator == " " else separator,
        header=None,
        nrows=shape[0],
        dtype={i: object for i in range(shape[1]) if i not in plan.numbers},
        decimal=plan.mark,
        keep_default_na=False,
        na_values=dict.fromkeys(plan.numbers, _EMPTY),
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        chunksize=_PIECE_CELLS // shape[1],
        **_EXACT,
    ) as reader:
        for piece in reader:
            if piece.shape[1] != shape[1]:
                return None
            for i, column in enumerate(pieces):
                cells = piece[i].to_numpy()
                if i not in plan.numbers:
                    column.append(_stripped(cells) if i in plan.identifiers else _categories(cells))
                elif cells.dtype.kind in "if" and not (np.abs(cells) >= 10**_LONGEST_WHOLE).any():
                    column.append(cells)
                else:
                    return None
    return pd.DataFrame({i: _joined(pieces.pop(0)) for i in range(shape[1])}, copy=False)


def _inside_quotes(frame: pd.DataFrame, character: str) -> int:
    counts = (frame[name].value_counts(sort=False) for name in frame.select_dtypes(exclude="number"))
    return sum(text.count(character) * count for each in counts for text, count in each.items() if character in text)


def parse_clean(
    text: bytes, start: int, sample: Sequence[Sequence[str]], separator: str, decimal: str | None
) -> tuple[pd.DataFrame, str] | None:
    """The rows from the byte `start` on, in numbered columns, and their decimal mark; or None if they are not clean.

    `sample` has the fields of the first of them.
    """
    width = len(sample[0])
    if any(len(row) != width for row in sample) or (plan := _plan(text, start, sample, separator, decimal)) is None:
        return None
    tail = text[-1000:]
    rows = count_byte(text, "\n") - text.count(b"\n", 0, start) - tail[len(tail.rstrip(b"\n")) :].count(b"\n") + 1
    try:
        frame = _parse(text, start, (rows, width), separator, plan)
    except (ValueError, TypeError, OverflowError):
        return None
    if frame is None or len(frame) != rows:
        return None
    # pandas refuses a line that is too long, but fills out one that is too short: only the count shows it.
    if separator == " ":
        excess = count_words(text) - count_words(text[:start]) - rows * width
    else:
        excess = count_byte(text, separator) - text.count(separator.encode(), 0, start) - rows * (width - 1)
    if excess != (_inside_quotes(frame, separator) if b'"' in text else 0):
        return None
    return frame, plan.mark
