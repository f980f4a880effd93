"""Tables as CSV that is safe to open in a spreadsheet."""

import re
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

# A spreadsheet runs a cell that starts with one of these signs. Set to another separator than the comma, it also starts
# a cell after a semicolon, a tab or a line break, and drops the quotes that it finds there.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\n]))(?=[\s\"]*[=+\-@＝＋－＠])")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def as_text(value: Any) -> Any:
    """The value, with an apostrophe wherever a spreadsheet would start a formula. A number stays a number."""
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return _FORMULA.sub("'", _CONTROL.sub(" ", value))


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its keys as columns. A single population without keys has none."""
    index = table.index
    keyless = index.names[0] is None or (index.names[0] == "population" and index.unique(0).tolist() == [0])
    keys = [pd.Series(index.get_level_values(level)) for level in range(int(keyless), index.nlevels)]
    return pd.concat([*keys, table.reset_index(drop=True)], axis=1)


def write_csv(table: pd.DataFrame, target: Path | TextIO) -> None:
    """Write the keys and the columns, with every digit."""
    frame = flat(table)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            codes, labels = pd.factorize(frame.iloc[:, position])
            frame.isetitem(position, np.array([*map(as_text, labels), ""], object)[codes])
    frame.to_csv(target, index=False, header=[as_text(str(name)) for name in frame.columns], lineterminator="\n")


def preview(table: pd.DataFrame, rows: int = 12) -> str:
    """The first and the last rows, for the terminal."""
    return flat(table).to_string(index=False, max_rows=rows, min_rows=rows, float_format="{:.5g}".format)
