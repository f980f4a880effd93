"""Numbers and labels from cells as people type them."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.keys import coded
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import place
from jaxmort.remedies import option

UNSAVED_FORMULA = "a formula with no stored value"  # what a workbook's reader puts in such a cell
_MISSING = {"", ".", "..", "...", "…", ":", "na", "n/a", "n.a.", "nan", "<na>", "null", "none", "#n/a", "missing"}
_WITHHELD = {"-", "–", "—", "x", "*", "suppressed", "unreliable", "not applicable", "#div/0!", "#value!", "#num!"}
_WITHHELD |= {UNSAVED_FORMULA, "#ref!", "#name?", "#null!"}
_EXPONENT = r"(?:[eE][-+]?\d{1,3})?"
_FORMS = {
    ".": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d\d)*(?:,\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}", re.ASCII),
    ",": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}", re.ASCII),
}
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[\s'’]\d{3})+(?:[.,]\d*)?")
_UNUSUAL = re.compile(r"[^0-9.eE+\-\n]")
_TO_ASCII = str.maketrans("０１２３４５６７８９．，－−", "0123456789.,--")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_CURRENCIES = "£$€¥"
_UNTIDY = re.compile(r"[^!-~ \0]|  | \0|\0 ")


def _bare(text: str) -> tuple[str, int]:
    """A numeral without grouping spaces or marks, and what to divide it by."""
    text = text.strip().lstrip("'").translate(_TO_ASCII)
    divisor = {"%": 100, "‰": 1000}.get(text[-1:], 1)
    text = text.rstrip("%‰*†‡¹²³").rstrip()
    return re.sub(r"[\s'’]", "", text) if _SPACED.fullmatch(text) else text, divisor


def _marks(text: str) -> list[str]:
    """The decimal marks under which a bare numeral is well formed."""
    return [mark for mark, form in _FORMS.items() if len(text) < 400 and form.fullmatch(text)]


def is_number(cell: object) -> bool:
    """Whether a cell holds a number in any spelling."""
    if isinstance(cell, str):
        return bool(_marks(_bare(cell)[0]))
    return isinstance(cell, Real | Decimal) and cell == cell


def is_missing(cell: object) -> bool:
    """Whether a cell says that its number is missing or withheld."""
    return str(cell).strip().lower() in _MISSING | _WITHHELD


def evident_mark(cells: Iterable[Any]) -> str | None:
    """The decimal mark, going by the first numeral that can be read in one way only."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell) and len(marks := _marks(_bare(cell)[0])) == 1:
            return marks[0]
    return None


def _value(cell: Any, mark: str) -> float | None:
    """A cell's number, NaN if it is missing, or None if it is neither."""
    if not isinstance(cell, str):
        real = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
        return float(Decimal(cell) if isinstance(cell, int) else cell) if real else None
    word = cell.strip().lower()
    if word in _MISSING:
        return np.nan
    if word.lstrip("+-") in ("inf", "infinity", "∞"):
        return -np.inf if word[0] == "-" else np.inf
    text, divisor = _bare(cell)
    if mark not in _marks(text):
        return None
    return float(text.replace("," if mark == "." else ".", "").replace(",", ".")) / divisor


def _plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """The quick way, for text with nothing but digits and decimal points."""
    try:
        return None if _UNUSUAL.search("\n".join(cells)) else np.where(cells == "", "nan", cells).astype(np.float64)
    except (TypeError, ValueError):
        return None


def _distinct(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    codes, cells = coded(column)
    return codes, np.asarray(cells, dtype=object)


def without_currency(column: pd.Series) -> pd.Series:
    """Amounts such as `£8,748.88` without their sign, if they all have the same."""
    if column.dtype.kind in "iufb":
        return column
    codes, cells = _distinct(column)
    texts = [str(cell).strip() for cell in cells]
    signs = {sign for text in texts for sign in text[:1] + text[-1:] if sign in _CURRENCIES}
    if len(signs) != 1:
        return column
    bare = np.array([*(text.strip(_CURRENCIES).strip() for text in texts), None], object)
    return pd.Series(bare[codes], column.index, object, column.name)


def read_numbers(
    column: pd.Series,
    source: str,
    decimal: str | None = None,
    likely: str | None = ".",
    counts: bool = False,
    own: bool = False,
) -> np.ndarray:
    """A column as floats, NaN where missing.

    The decimal mark is `decimal`, or else the one that the column shows, or else `likely`. With none of them a
    numeral such as 1.234 is refused. In `counts` a dash is refused too, since it may stand for zero. A column
    that is the reader's `own`, and not the user's, need not be copied.
    """
    if column.dtype.kind in "iuf":
        floats = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=not own)
        floats.flags.writeable = True
        return floats
    codes, cells = _distinct(column)

    def where(code: int) -> str:
        return f"{source}, {place(column, codes == code)}: {str(cells[code])[:60]!r} in column {column.name!r}"

    mark = decimal or evident_mark(cells) or likely
    if mark is None:
        for code, cell in enumerate(cells):
            if isinstance(cell, str) and _EITHER.fullmatch(_bare(cell)[0]):
                raise InputError(f"{where(code)} may have decimals or thousands; pass " + option("decimal", ".", ","))
    numbers = None if mark == "," else _plain_numbers(cells)
    if numbers is None:
        numbers, withheld = np.full(len(cells), np.nan), []
        for code, cell in enumerate(cells):
            if (value := _value(cell, mark or ".")) is not None:
                numbers[code] = value
            elif (word := str(cell).strip().lower()) not in _WITHHELD:
                marked = f" with {mark!r} as its decimal mark, like the rest" if is_number(str(cell)) else ""
                raise InputError(f"{where(code)} is not a number{marked}; correct it, or leave it empty if missing")
            elif counts and word in "-–—":
                raise InputError(f"{where(code)} may mean zero or missing; write 0, or leave the cell empty")
            else:
                withheld.append(code)
        if withheld:
            count = np.isin(codes, withheld).sum()
            warn(f"{where(withheld[0])} is taken as missing (cells like this: {count:,})", DataWarning)
    return np.append(numbers, np.nan)[codes]


def _label_numbers(cells: np.ndarray, mark: str) -> np.ndarray | None:
    """The numbers of a column of labels, or None if it is text. Codes such as `007` are text."""
    if not all(_value(cell, mark) is not None for cell in cells[:10]):
        return None
    if any(isinstance(cell, str) and (cell[:1] == "0" and cell[1:2].isdigit()) for cell in cells):
        return None
    numbers = None if mark == "," else _plain_numbers(cells)
    if numbers is None:
        numbers = np.empty(len(cells))
        for code, cell in enumerate(cells):
            if (value := _value(cell, mark)) is None or str(cell).endswith("%"):
                return None
            numbers[code] = value
    known = numbers[~np.isnan(numbers)]
    # Long identifiers would lose digits as floats.
    exact = known.size and np.abs(known).max() < 2**53
    return numbers if exact else None


def read_labels(column: pd.Series, decimal: str | None, likely: str | None) -> pd.Series:
    """A file's column in its natural type: whole numbers, numbers, truth values or text. `NA` among text is text."""
    if column.dtype.kind in "iuf":
        whole = column.dtype.kind == "f" and (column.iloc[:1000] % 1 == 0).all() and (column % 1 == 0).all()
        return column.astype(np.int64) if whole and column.abs().max() < 2**53 else column
    codes, cells = _distinct(column)
    numbers = _label_numbers(cells, decimal or evident_mark(cells[:1000]) or likely or ".")
    if numbers is not None:
        values = np.append(numbers, np.nan)[codes]
        return pd.Series(values if (values % 1 != 0).any() else values.astype(np.int64), index=column.index)
    words = list(map(str, cells))
    if _UNTIDY.search("\0".join(["", *words, ""])):
        words = [unicodedata.normalize("NFC", " ".join(word.split())) for word in words]
    if (codes >= 0).all() and all(word.lower() in ("true", "false") for word in words):
        return pd.Series(np.array([word.lower() == "true" for word in words], dtype=bool)[codes], index=column.index)
    texts = np.array([*(word or None for word in words), None], dtype=object)
    if 2 * len(words) > len(codes):
        return pd.Series(texts[codes], index=column.index)
    # Categories keep millions of rows small, and quick to group.
    tidy, names = pd.factorize(texts)
    return pd.Series(
        pd.Categorical.from_codes(tidy.astype(codes.dtype)[codes], pd.Index(names, dtype=object)), index=column.index
    )
