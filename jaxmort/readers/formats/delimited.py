"""Any other text, which is taken for a table with separators between its fields."""

from jaxmort.errors import DataWarning, warn
from jaxmort.readers.raw_table import Table, is_numeric
from jaxmort.readers.recognition import Content, Format, Turn
from jaxmort.readers.text_tables import read_text
from jaxmort.remedies import option


def _read(content: Content) -> list[Table]:
    table = read_text(content.utf8, content.source, content.name, content.options)
    if content.guessed:
        texts = (table.frame[name] for name in table.frame.columns if not is_numeric(table.frame[name]))
        cells = (cell for column in texts for cell in column.unique() if isinstance(cell, str))
        if word := next((cell for cell in cells if not cell.isascii() and cell.isprintable()), None):
            warn(
                f"{content.source} is not UTF-8, so its encoding is a guess; if {word[:40]!r} looks wrong, pass "
                + option("encoding"),
                DataWarning,
            )
    return [table]


FORMAT = Format(Turn.LAST_RESORT, _read, suffixes=(".csv", ".tsv", ".txt", ".tab", ".dat"))
