"""Exports of CDC WONDER by cause of death, which are refused. Its other exports are ordinary tables."""

import re

from jaxmort.errors import InputError
from jaxmort.readers.recognition import Content, Format


def _refuse(content: Content) -> None:
    first = content.head.lstrip().partition("\n")[0]
    if re.match(r'"?Notes"?[\t,]', first) and "Deaths" in first and re.search("ICD|Cause|Injury", first):
        raise InputError(
            f"{content.source} is a CDC WONDER export of deaths by cause, which hides suppressed and zero rows, so "
            "its causes do not add up to all deaths; export it again grouped by age without the cause"
        )


FORMAT = Format(read=_refuse)
