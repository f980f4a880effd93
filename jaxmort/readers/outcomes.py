"""Who died, from a column of numbers or words."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.keys import coded
from jaxmort.data.vocabulary import plain
from jaxmort.errors import DataWarning, InputError, unknown, warn
from jaxmort.readers.age_labels import place
from jaxmort.readers.record_names import record_kind
from jaxmort.remedies import option

_YES = {"1", "1.0", "1,0", "true", "t", "yes", "y", "wahr", "vrai"}
_NO = {"0", "0.0", "0,0", "false", "f", "no", "n", "falsch", "faux"}
_TWO = {"2", "2.0", "2,0"}
_BLANK = {"", "nan", "none", "<na>"}
_DIED = {"dead", "died", "death", "deceased", "uncensored", "found dead"}
_LEFT = {"alive", "living", "censored", "censor", "lost", "escaped", "withdrawn", "withdrawal", "active", "in force"}
_LEFT |= {"inforce", "in-force", "lapse", "lapsed", "surrender", "surrendered", "matured", "maturity", "transferred"}
_JUDGED_ROWS = 1000
_SHOWN_CAUSES = 12


def _words(cells: np.ndarray | pd.Index) -> list[str]:
    return [str(cell).strip().lower() for cell in cells]


def is_flag(column: pd.Series) -> bool:
    """Whether most of a column's first cells, and all of its numbers, could say who died."""
    words = [word for word in _words(column.iloc[:_JUDGED_ROWS].to_numpy()) if word not in _BLANK]
    unknown = [word for word in words if word not in _YES | _NO | _TWO | _DIED | _LEFT]
    return 2 * len(unknown) < len(words) and not any(word[0].isdigit() for word in unknown)


def _causes(cells: np.ndarray | pd.Index) -> list[str]:
    """Words, in which a code is the same whether or not blanks beside it have made it a float."""
    return [word.removesuffix(".0") for word in _words(cells)]


def _listed(cells: np.ndarray | pd.Index) -> list[str]:
    return [str(cell) for cell, word in zip(cells, _words(cells)) if word not in _BLANK][:_SHOWN_CAUSES]


def read_causes(column: pd.Series, died: Sequence[Any]) -> np.ndarray:
    """1 where the column holds one of the causes in `died`, and 0 for any other or none."""
    codes, cells = coded(column)
    causes, deaths = _causes(cells), _causes(np.array(died, object))
    for given, cause in zip(died, deaths):
        if cause not in causes:
            raise unknown(f"value of {column.name!r} in " + option("died"), given, _listed(cells))
    return np.array([*(cause in deaths for cause in causes), False], float)[codes]


def read_events(column: pd.Series, source: str, role: str, staying: np.ndarray | bool = False) -> np.ndarray:
    """1 for a death and 0 for censoring, from a column in the role of `event` or of `censored`.

    Those who are `staying` have no date of exit, and so need no cause of it.
    """
    name, opposite = str(column.name), role == "censored"
    misnamed = not opposite and record_kind(name) in (("censored", 0), ("censored", 1))
    numeric = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    if numeric and not misnamed and (column.dtype == bool or ((column == 0) | (column == 1)).all()):
        flags = column.to_numpy(np.float64, copy=True)
        return 1 - flags if opposite else flags
    codes, cells = coded(column)
    words = [*_words(cells), ""]
    seen = {word for word, count in zip(words, np.bincount(codes % len(words), minlength=len(words))) if count}
    if misnamed and seen & (_YES | _NO):
        warn(
            f"{source}: {name!r} was given as the event, but its name says that it marks the censored, and it is "
            "read so; if it marks the deaths, rename it",
            DataWarning,
        )
    opposite |= misnamed
    meanings = dict.fromkeys(_YES, 1.0 - opposite) | dict.fromkeys(_NO, float(opposite))
    if opposite and not seen & _NO:  # only the censored are marked
        meanings |= dict.fromkeys(_BLANK, 1.0) | {"x": 0.0, "c": 0.0}
    if not opposite and seen & _TWO and seen <= {"1", "1.0", "1,0"} | _TWO:
        meanings = {word: float(word in _TWO) for word in seen}
        if plain(name) != "status":
            warn(f"{source}: in {name!r}, 2 is taken as a death and 1 as censoring, as in R", DataWarning)
    meanings |= dict.fromkeys(_DIED, 1.0) | dict.fromkeys(_LEFT, 0.0)
    event = np.array([meanings.get(word, np.nan) for word in words])[codes]
    event[staying & np.isnan(event) & np.array([word in _BLANK for word in words])[codes]] = 0
    if (bad := np.isnan(event)).any():
        rule = (
            "an event is 1 or TRUE for a death, and 0 or FALSE for censoring. Or say which of its values "
            f"({', '.join(name[:40] for name in _listed(cells))}) are deaths, with " + option("died", ...)
        )
        raise InputError(
            f"{source}, {place(column, bad)}: {column.name!r} is {str(column[bad].iloc[0])[:40]!r}; "
            + ("it must be 1 or TRUE for censoring, and 0 or FALSE for a death" if opposite else rule)
        )
    return event
