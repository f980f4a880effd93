"""R's `.rds` and `.RData` files, through the package rdata, which runs no R code."""

import re
from typing import Any

import pandas as pd

from jaxmort.data.vocabulary import as_year
from jaxmort.errors import DataWarning, InputError, unknown, warn
from jaxmort.readers.headers import find_header
from jaxmort.readers.named_tables import with_names
from jaxmort.readers.raw_table import NoTableError, Table, from_frame, some_names
from jaxmort.readers.recognition import Content, Format, Turn, damage_reported

_WORKSPACE = re.compile(rb"RD[AX][23]\n")
_ONE_OBJECT = re.compile(rb"X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n")  # binary, or saved as text


def _frame(thing: Any) -> pd.DataFrame | None:
    """A data frame, or a matrix of ages by years or groups, as a DataFrame."""
    if isinstance(thing, pd.DataFrame):
        frame = thing.rename(columns=str)
        # Row names may be the ages, as they are in a matrix.
        return frame if frame.index.dtype.kind in "iu" else frame.reset_index(names="column 1")
    if getattr(thing, "ndim", 0) == 2 and len(getattr(thing, "coords", ())) == 2:
        frame = thing.to_pandas().rename(columns=str)
        return frame.reset_index(names="year" if all(map(as_year, frame.index)) else "age")
    return None


def _objects(content: Content) -> dict[str, Any]:
    try:
        import rdata
    except ImportError:
        raise InputError(f"{content.source} is an R data file, which needs rdata: pip install 'jaxmort[r]'") from None
    workspace = bool(_WORKSPACE.match(content.raw))
    # A tibble or a data.table is a data frame as well, and rdata would warn of each.
    plain = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"]
    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        **dict.fromkeys(["tbl_df", "spec_tbl_df", "data.table"], plain),
    }
    with damage_reported(content.source, "R data"):
        parsed = rdata.parser.parse_data(content.raw, extension=".rda" if workspace else ".rds")
        found = rdata.conversion.convert(parsed, classes, default_encoding=content.options.encoding or "utf-8")
    return {str(name): thing for name, thing in found.items()} if isinstance(found, dict) else {"": found}


def _read(content: Content) -> list[Table] | None:
    if not (_WORKSPACE.match(content.raw) or _ONE_OBJECT.match(content.raw)):
        return None
    objects, source, options = _objects(content), content.source, content.options
    if options.sheet is not None:
        if options.sheet not in objects:
            raise InputError(f"{source}: {unknown('object', options.sheet, objects)}")
        objects = {options.sheet: objects[options.sheet]}
    frames = {name: frame for name, thing in objects.items() if (frame := _frame(thing)) is not None}
    if not frames:
        raise NoTableError(f"{source} holds no data frame, and no matrix with names for its rows and columns")
    ranks = {name: find_header([list(frame.columns)], options).rank for name, frame in frames.items()}
    chosen = [name for name in frames if ranks[name] > 1] or [max(frames, key=ranks.__getitem__)]
    if left := [name for name in objects if name not in chosen]:
        warn(f"{source}: left out objects that hold no mortality table: {some_names(left)}", DataWarning)
    tables = {
        name: from_frame(frames[name], f"{source}, object {name!r}" if name else source, [name, content.name])
        for name in chosen
    }
    return with_names(tables, source, options)


FORMAT = Format(Turn.BINARY, _read, suffixes=(".rds", ".rda", ".rdata"), stands_back=True)
