"""Nested exports of Destatis's database GENESIS, which are refused."""

import re

from jaxmort.errors import InputError
from jaxmort.readers.recognition import Content, Format


def _refuse(content: Content) -> None:
    if re.match(r"\s*(GENESIS-)?(Tabelle|Table): \d{5}-\d{4}", content.head):
        raise InputError(
            f"{content.source} is a nested Destatis (GENESIS) export, with years and sexes as headings between the "
            "rows; rearrange it into one row per year, sex and age, with the columns year, sex, age and qx"
        )


FORMAT = Format(read=_refuse)
