"""The columns of life tables from their m, q and a, and wider groups read off them. Arrays are populations by cells."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxmort.data.conversions import cells
from jaxmort.data.keys import key_names
from jaxmort.errors import InputError
from jaxmort.quadrature import expectancies, if_reached

COLUMNS = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")


def years_in_cells(q: np.ndarray, a: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The years lived in each cell per person alive at its start."""
    return np.where(np.isinf(width), 0, width) * (1 - q) + a * q


def build(m: np.ndarray, q: np.ndarray, a: np.ndarray, width: np.ndarray, radix: float) -> dict[str, np.ndarray]:
    """All columns. lx is `radix` at the first age with a q, and a NaN spreads to whatever depends on it."""
    begun = np.cumsum(~np.isnan(q), axis=1) > 0
    passing = np.where(begun, 1 - q, 1)
    reaching = np.cumprod(np.column_stack([np.ones(len(q)), passing[:, :-1]]), axis=1)
    alive = np.where(begun, radix * reaching, np.nan)
    lived = years_in_cells(q, a, width)
    expectancy = expectancies(lived, 1 - q)
    return {
        "mx": m,
        "qx": q,
        "ax": a,
        "lx": alive,
        "dx": alive * q,
        "Lx": alive * lived,
        "Tx": alive * expectancy,
        "ex": expectancy,
    }


def abridge(columns: dict[str, np.ndarray], width: np.ndarray, starts: np.ndarray) -> dict[str, np.ndarray]:
    """The columns for groups of cells, the last of them open. `starts` marks equally many first cells in each row."""
    q, a, span = columns["qx"], columns["ax"], np.where(np.isinf(width), 0, width)
    # Per person alive at the start of a cell and up to the end of its group: deaths, the years that those who die
    # live, and all years lived. Ratios of these exist where lx is zero, and lose no digits where deaths are rare.
    dying, lived_by_dying, lived = q.copy(), a * q, span * (1 - q) + a * q
    for cell in reversed(range(q.shape[1] - 1)):
        going_on = np.where(starts[:, cell + 1], 0, 1 - q[:, cell])
        dying_later = if_reached(going_on, dying[:, cell + 1])
        dying[:, cell] += dying_later
        lived_by_dying[:, cell] += span[:, cell] * dying_later + if_reached(going_on, lived_by_dying[:, cell + 1])
        lived[:, cell] += if_reached(going_on, lived[:, cell + 1])

    def at_starts(values: np.ndarray) -> np.ndarray:
        return values[starts].reshape(len(values), -1)

    dying, lived_by_dying, lived = np.minimum(at_starts(dying), 1), at_starts(lived_by_dying), at_starts(lived)
    dying[:, -1] = np.where(np.isnan(dying[:, -1]), np.nan, 1)
    alive = at_starts(columns["lx"])
    return {
        "mx": dying / lived,
        "qx": dying,
        "ax": np.divide(lived_by_dying, dying, out=lived / 2, where=dying > 0),
        "lx": alive,
        "dx": alive * dying,
        "Lx": alive * lived,
        "Tx": at_starts(columns["Tx"]),
        "ex": at_starts(columns["ex"]),
    }


def assemble(index: pd.Index, edges: np.ndarray, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The long table: the keys, `age`, `width` and the life-table columns, with a row per population and cell.

    Args:
        index: The populations' keys.
        edges: As `Data.edges`: one row, or one per population. Cells that end in NaN are left out.
        columns: An array of populations by cells for each of `COLUMNS`, and for any that are to follow them.
    """
    keys, names = key_names(index), list(dict.fromkeys([*COLUMNS, *columns]))
    if clash := [key for key in keys if key in ("age", "width", *names)]:
        raise InputError(f"the key {clash[0]!r} has the name of a life-table column; rename it")
    age, width = (np.broadcast_to(part, (len(index), part.shape[1])) for part in cells(edges))
    real = ~np.isnan(width)
    rows, age = np.nonzero(real)[0], age[real]
    table = {key: index.get_level_values(key).take(rows) for key in keys}
    table["age"] = age.astype(np.int64) if np.all(age == np.round(age)) else age
    table["width"] = width[real]
    table.update({name: np.asarray(columns[name], dtype=float)[real] for name in names})
    return pd.DataFrame(table, copy=False)
