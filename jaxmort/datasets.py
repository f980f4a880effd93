"""Small public data sets that come with jaxmort."""

from importlib.resources import as_file, files
from typing import cast

from jaxmort.data.container import Data
from jaxmort.readers.reading import read

__all__ = ["denmark", "swedish_insured_1982", "swedish_men_1983"]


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
