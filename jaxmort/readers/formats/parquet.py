"""Parquet files, through pyarrow."""

import io

from jaxmort.data import limits
from jaxmort.errors import InputError
from jaxmort.readers.raw_table import Table, from_frame
from jaxmort.readers.recognition import Content, Format, Turn, damage_reported


def _read(content: Content) -> list[Table] | None:
    if not content.raw.startswith(b"PAR1"):
        return None
    source = content.source
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{source} is a Parquet file, which needs pyarrow: pip install 'jaxmort[parquet]'") from None
    with damage_reported(source, "Parquet"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content.raw))
        about = file.metadata
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        counts = [group.column(i).num_values for group in groups for i in range(group.num_columns)]
        limits.check(source, max(sum(counts), about.num_rows * about.num_columns), limits.CELLS, "cells")
        limits.check(source, sum(group.total_byte_size for group in groups), limits.FILE_BYTES, "bytes when unpacked")
        frame = file.read().to_pandas()
    return [from_frame(frame, source, [content.name])]


FORMAT = Format(Turn.BINARY, _read, suffixes=(".parquet",))
