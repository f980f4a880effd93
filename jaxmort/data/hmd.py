"""Text files of the Human Mortality Database, and of the national databases that copy its layout."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmort.data.ages import read_ages
from jaxmort.data.packing import Rows
from jaxmort.errors import InputError

_HEADER = re.compile(r" *Year +(?:Age +(?:Cohort +)?)?(?:Female +Male +Total|mx +qx +ax +lx +dx +Lx +Tx +ex)\s*")
_SEXES = ["female", "male", "total"]


@dataclass
class HmdFile:
    """One file: a row per year and age, and a column per sex."""

    source: str
    country: str | None
    time: str
    holds: str
    table: pd.DataFrame


def read_hmd(text: str, path: Path) -> HmdFile | None:
    """The file's table, or None if it does not have the HMD's layout."""
    head = text[:2000].splitlines()[:6]
    skip = next((i for i, line in enumerate(head) if _HEADER.fullmatch(line)), None)
    if skip is None:
        return None
    table = pd.read_csv(
        io.StringIO(text), sep=r"\s+", skiprows=skip, na_values=".", dtype={"Age": "category"}
    ).rename(columns=str.lower)
    table["age"], table["width"] = read_ages(table["age"], str(path))
    holds = "deaths" if "Deaths" in path.name else "exposure"
    return HmdFile(str(path), path.name.split(".")[0], "year", holds, table.set_index(["year", "age", "width"]))


def join_hmd(files: Sequence[HmdFile]) -> list[Rows]:
    """The rows of each country, with deaths beside their exposures."""
    parts = []
    for country in dict.fromkeys(file.country for file in files):
        held = {file.holds: file for file in files if file.country == country}
        if len(held) < 2:
            raise InputError(f"{country}: give both deaths and exposures")
        cells = held["deaths"].table.index
        size = len(cells)
        labels = pd.DataFrame(
            {
                "country": pd.Categorical.from_codes(np.zeros(3 * size, dtype=np.int8), [country]),
                "sex": pd.Categorical.from_codes(np.repeat([0, 1, 2], size), _SEXES),
                "year": np.tile(cells.get_level_values(0), 3),
            }
        )
        age, width = (np.tile(cells.get_level_values(level), 3) for level in (1, 2))
        values = {name: held[name].table[_SEXES].to_numpy().ravel("F") for name in ("deaths", "exposure")}
        parts.append(replace(Rows(held["deaths"].source, labels, age, width, values, list(labels)), published=True))
    return parts
