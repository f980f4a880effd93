"""Stata's data files, through pandas."""

import io
import re

import pandas as pd

from jaxmort.data.vocabulary import RECORD_ROLES, SCHEDULE_ROLES, role_of
from jaxmort.readers.raw_table import Table, from_frame
from jaxmort.readers.recognition import Content, Format, Turn, damage_reported

# Since Stata 13 a tag; before it, the release (102 to 115), the byte order and the number 1.
_START = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00")


def _read(content: Content) -> list[Table] | None:
    if not _START.match(content.raw):
        return None
    with damage_reported(content.source, "Stata"):
        with pd.read_stata(io.BytesIO(content.raw), iterator=True) as reader:
            frame, title = reader.read(), reader.data_label
        labelled = list(frame.select_dtypes("category"))
        # The label of a count or an event may be any word, while its number is plain. Ages go by their labels.
        numbered = [name for name in labelled if role_of(name) in (*SCHEDULE_ROLES[1:], *RECORD_ROLES)]
        if numbered:
            frame[numbered] = pd.read_stata(io.BytesIO(content.raw), columns=numbered, convert_categoricals=False)
    # Stata's usual type has seven digits: its 0.1 is to be 0.1, and not 0.100000001.
    for name in frame.select_dtypes("float32"):
        codes, values = pd.factorize(frame[name].to_numpy(), use_na_sentinel=False)
        frame[name] = values.astype(str).astype(float)[codes]
    return [from_frame(frame, content.source, [title, content.name])]


FORMAT = Format(Turn.BINARY, _read, suffixes=(".dta",), stands_back=True)
