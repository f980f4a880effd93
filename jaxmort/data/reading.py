"""`read`: from files, folders and DataFrames to `Data` or `Records`."""

import glob
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.ages import read_ages
from jaxmort.data.container import Data
from jaxmort.data.hmd import join_hmd, read_hmd
from jaxmort.data.packing import Rows, pack
from jaxmort.data.records import Records
from jaxmort.errors import InputError, unknown


def _rows(frame: pd.DataFrame, source: str, columns: Mapping[str, str] | None) -> Rows:
    frame = frame.rename(columns={name: role for role, name in (columns or {}).items()})
    names = next((n for n in (["deaths", "exposure"], ["mx"], ["qx"], ["lx"]) if set(n) <= set(frame)), None)
    if names is None or "age" not in frame:
        raise InputError(f"{source}: needs age, and deaths and exposure or one of mx, qx and lx")
    age, width = read_ages(frame["age"], source)
    if "width" in frame:
        width = frame["width"].to_numpy(dtype=np.float64)
    labels = frame.drop(columns=["age", "width", *names], errors="ignore")
    values = {name: frame[name].to_numpy(dtype=np.float64) for name in names}
    return Rows(source, labels, age, width, values, list(frame.attrs.get("keys", [])))


def read(
    source: Any, *, by: str | Sequence[str] | None = None, columns: Mapping[str, str] | None = None
) -> Data | Records:
    """Read mortality data from files, folders, globs or a DataFrame."""
    if isinstance(source, Data | Records):
        return source
    parts, files = [], []
    for item in source if isinstance(source, list | tuple) else [source]:
        if isinstance(item, pd.DataFrame):
            parts.append(_rows(item, "the DataFrame", columns))
            continue
        paths = sorted(Path(item).iterdir() if Path(item).is_dir() else map(Path, glob.glob(str(item))))
        if not paths:
            raise InputError(f"{item}: no such file")
        for path in paths:
            if file := read_hmd(path.read_text(), path):
                files.append(file)
            else:
                parts.append(_rows(pd.read_csv(path), str(path), columns))
    parts += join_hmd(files)
    keys = None if by is None else [by] if isinstance(by, str) else list(by)
    for key in keys or []:
        if key not in parts[0].labels:
            raise unknown("key", key, parts[0].labels.columns)
    return pack(parts, keys)
