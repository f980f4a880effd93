"""Warnings for tables that can be read in two ways, and for columns of numbers that go unread."""

import re

import numpy as np
import pandas as pd

from jaxmort.data.vocabulary import QUANTITIES, is_aside, is_derived, is_symbol, is_term, plain, role_of, words_of
from jaxmort.errors import DataWarning, warn
from jaxmort.readers.age_labels import age_of
from jaxmort.readers.column_names import key_name, read_cell
from jaxmort.readers.instructions import Options
from jaxmort.readers.raw_table import is_numeric
from jaxmort.readers.typed_numbers import is_number
from jaxmort.remedies import option

JUDGED_ROWS = 5000  # the first rows, which are enough to judge by
_WIDE_STEP, _WIDEST_GROUP = 4, 20  # years
_ABRIDGED = [0, 1, 5, 10]
_FUNCTIONS_OF_A_LIFE_TABLE = 3
_IN_THOUSANDS = re.compile(
    r"thousands|\b000s|'000|\b(?:milliers|milhares|migliaia|tusental|in tausend|en miles)\b"
    r"|\((?:miles|(?:in |[x×] ?)?1[ ,.]?000s?)\)",
    re.IGNORECASE,
)
# Among the middle 90% of a species' adults, the heaviest is not this many times the lightest.
_SPREAD_OF_BODIES = 4
_LIGHTEST_WHOLE_WEIGHT = 10


def doubt_midpoints(age: np.ndarray, width: np.ndarray, name: str, source: str) -> None:
    """Ages such as 0.5, 1.5 or 62, 67 are more likely the middles of cells than their starts."""
    ages = np.unique(age[:JUDGED_ROWS])
    if len(ages) < 2:
        return
    step = np.median(np.diff(ages))
    halves = step >= 1 and np.mean(ages % 1 == 0.5) > 0.5
    fives = step == 5 and np.mean(ages % 5 == 2) > 0.5 and np.isnan(width[:JUDGED_ROWS]).all()
    if halves or fives or "mid" in plain(name):
        warn(
            f"{source}: the ages {ages[0]:g}, {ages[1]:g}, ... are taken as the starts of their cells; "
            "if they are midpoints, give the starts instead",
            DataWarning,
        )


def doubt_spaced_qx(
    qx: np.ndarray, lx: np.ndarray | None, age: np.ndarray, width: np.ndarray, name: str, source: str
) -> None:
    """Probabilities at every fifth or tenth age may each be for one year, or for all the years to the next age."""
    ages = np.unique(age[:JUDGED_ROWS][np.isnan(width[:JUDGED_ROWS])])
    if len(ages) < 2 or (step := np.sort(np.diff(ages))[(len(ages) - 1) // 2]) < _WIDE_STEP:
        return
    if lx is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            dying = (1 - lx[1:] / lx[:-1]) / qx[:-1]
        dying = dying[(np.diff(age) > 1) & np.isfinite(dying)]
        settled = bool(dying.size) and abs(np.median(dying) - 1) < 0.1
    else:
        settled = ages[:4].tolist() == _ABRIDGED[: max(3, len(ages))] or bool(re.match(r"\s*(n|5|10)\W?q", name))
    if not settled:
        warn(
            f"{source}: {name!r} is given at ages {step:g} years apart, and is taken as the probability of dying "
            f"before the next of them; if it is for one year, add a column 'width' of 1, and if not, of {step:g}",
            DataWarning,
        )


def doubt_thousands(texts: list[str], source: str) -> None:
    """Counts are never scaled, whatever the titles or the names of their columns say."""
    if any(map(_IN_THOUSANDS.search, texts)):
        warn(
            f"{source} speaks of thousands, but its counts are read as they stand; multiply any that are in thousands",
            DataWarning,
        )


def doubt_weight(weight: np.ndarray, name: str, source: str) -> None:
    """Numbers of people start near 1 or vary widely; the weights of bodies do neither."""
    sample = weight[:JUDGED_ROWS]
    low, high = np.quantile(sample, [0.05, 0.95])
    if low < high < _SPREAD_OF_BODIES * low and (low >= _LIGHTEST_WHOLE_WEIGHT or (sample % 1 != 0).any()):
        warn(
            f"{source}: {name!r} is taken as the number of people that each row stands for, but looks like body "
            "weight; if it is, pass "
            + option("columns", {"weight": None})
            + ", and if not, "
            + option("columns", {"weight": name}),
            DataWarning,
        )


def _is_counter(column: pd.Series, age: np.ndarray) -> bool:
    """Whether a column numbers the rows, or says the age again."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    steps = np.diff(values)
    numbered = values[0] in (0, 1) and (np.abs(steps[np.diff(age) > 0]) == 1).all()
    return bool(len(values) > 2 and (numbered or (steps == 1).all() or np.ptp(values - age) == 0))


def _agrees(column: pd.Series, age: np.ndarray) -> bool:
    """Whether a second column of ages, perhaps of their groups or midpoints, keeps close to the first."""
    codes, cells = pd.factorize(column)
    starts = np.array([*((age_of(cell) or [np.nan])[0] for cell in cells), np.nan])[codes]
    return not (np.abs(starts - age[: len(starts)]) >= _WIDEST_GROUP).any()


def unread_columns(frame: pd.DataFrame, used: dict[str, str], age: np.ndarray, options: Options) -> list[str]:
    """The columns of numbers that the user may have meant to be read, going by a table's first rows.

    Not among them are a life table's other functions, bounds, errors, codes and row numbers.
    """
    functions = [
        name for name in frame.columns if role_of(name) in (*QUANTITIES, "ex", "years_lived") or is_derived(name)
    ]
    life_table = len(functions) >= _FUNCTIONS_OF_A_LIFE_TABLE and any(
        role_of(name) in ("lx", "years_lived") for name in functions
    )
    unread = []
    for name in frame.columns:
        column, role = frame[name], role_of(name)
        if name in used.values() or key_name(name) or is_aside(name) or is_derived(name):
            continue
        cells = [cell for cell in column.dropna().unique() if cell != ""]
        if not cells or not (is_numeric(column) or 2 * sum(map(is_number, cells[:100])) > len(cells[:100])):
            continue
        if role == "age":
            doubtful = not _agrees(column, age)
        elif role in ("deaths", "exposure") and role not in used:
            chosen = role in options.columns or options.quantity or any(map(options.columns.get, used))
            doubtful = not (life_table or chosen or is_symbol(name))
        elif role:
            rival = role in used and role in QUANTITIES and not column.equals(frame[used[role]])
            doubtful = rival and not options.columns.get(role) and len(words_of(name)[0]) > 2 * life_table
        else:
            heading = read_cell(name, options)
            unknown = not life_table and not is_term(name, "value") and not _is_counter(column, age[:JUDGED_ROWS])
            doubtful = bool(heading.keys or heading.name or unknown)
        if doubtful:
            unread.append(name)
    return unread
