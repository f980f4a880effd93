"""Limits on input, far above real use, so that a wrong or hostile file is refused before it fills the memory."""

from jaxmort.errors import InputError

FILE_BYTES = 2**29  # a file, and what a compressed file unpacks to
ARCHIVE_BYTES = 2**32  # what all the files of a zip archive unpack to
ARCHIVE_FILES = 20_000
WORKBOOK_BYTES = 2**28  # what a workbook unpacks to; its cells cost far more than text does
WORKBOOK_CELLS = 10_000_000
XML_BYTES = 2**25
LINES = 20_000_000
COLUMNS = 5_000
OLDEST = 1_000_000  # an age, which may be in days or hours
AGES = 5_000  # cells of one population
CELLS = 100_000_000  # populations times cells, and rows times columns of one file


def check(source: str, size: int, limit: int, unit: str) -> None:
    """Refuse a source that is over a limit."""
    if size > limit:
        raise InputError(
            f"{source} is over the limit of {limit:,} {unit}; split it, or load what you need into a DataFrame"
        )
