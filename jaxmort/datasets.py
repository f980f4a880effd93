"""Small public data sets that come with jaxmort, and the simulated files of its tutorials."""

import os
from importlib.resources import as_file, files
from pathlib import Path
from typing import cast

from jaxmort.data.container import Data
from jaxmort.errors import InputError
from jaxmort.readers.reading import read

__all__ = ["denmark", "swedish_insured_1982", "swedish_men_1983", "write_examples"]

_EXAMPLES = "pensioners.csv", "standard.csv", "worms.csv"


def _bundled(name: str, keys: list[str]) -> Data:
    with as_file(files("jaxmort.data") / "bundle" / f"{name}.csv") as path:
        return cast(Data, read(path, by=keys))


def denmark() -> Data:
    """Deaths and person-years in Denmark by `sex` and `year`, 1974-2012, at ages 0 to 98 and 99+.

    Source: Statistics Denmark (StatBank; free to reuse with credit), as tabulated in `M.dk` of the R package Epi 2.47.
    Person-years are rounded.
    """
    return _bundled("denmark", ["sex", "year"])


def swedish_men_1983() -> Data:
    """Deaths and person-years of Swedish men by `group`, in five-year age groups from 35-39 to 85-89.

    The groups are `all`, `single`, `married`, `divorced`, `insured`, `psychosis`, `drug_abuse` and `infarction`.
    They overlap, so their sum means nothing.

    Source: Hannerz (2001), Demographic Research 4(10).
    """
    return _bundled("swedish_men_1983", ["group"])


def swedish_insured_1982() -> Data:
    """Deaths and person-years of insured Swedes by `sex` and time `insured`, in age groups from 15-19 to 90-94.

    The times insured are `1-5 years`, `6-10 years` and `11+ years`.

    Source: Hannerz (2001), Demographic Research 4(10).
    """
    return _bundled("swedish_insured_1982", ["sex", "insured"])


BY_NAME = {read_set.__name__: read_set for read_set in (denmark, swedish_insured_1982, swedish_men_1983)}


def write_examples(folder: str | os.PathLike[str] = ".") -> None:
    """Write the simulated files of the tutorials to a folder: `pensioners.csv`, `standard.csv` and `worms.csv`.

    Raises:
        InputError: If the folder has another file under one of these names. Nothing is overwritten.
    """
    contents = {Path(folder) / name: (files("jaxmort.data") / "bundle" / name).read_bytes() for name in _EXAMPLES}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and is not the example; move it, or name another folder")
    Path(folder).mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
