"""Life tables of many populations at once, as one long table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxmort.errors import InputError
from jaxmort.lifetables.conversions import cells

COLUMNS = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")


def assemble(index: pd.Index, edges: np.ndarray, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The long table: the keys, `age`, `width` and the life-table columns, with a row per population and cell.

    Args:
        index: The populations' keys.
        edges: As `Data.edges`: one row, or one per population. Cells that end in NaN are left out.
        columns: An array of populations by cells for each of `COLUMNS`.
    """
    keyless = list(index.names) == ["population"] and list(index) == [0]
    keys = [] if keyless else list(index.names)
    if clash := [key for key in keys if key in ("age", "width", *COLUMNS)]:
        raise InputError(f"the key {clash[0]!r} has the name of a life-table column; rename it")
    age, width = (np.broadcast_to(part, (len(index), part.shape[1])) for part in cells(edges))
    real = ~np.isnan(width)
    rows, age = np.nonzero(real)[0], age[real]
    table = {key: index.get_level_values(key).take(rows) for key in keys}
    table["age"] = age.astype(np.int64) if np.all(age == np.round(age)) else age
    table["width"] = width[real]
    table.update({name: np.asarray(columns[name], dtype=float)[real] for name in COLUMNS})
    return pd.DataFrame(table, copy=False)
