"""What a file format is, and finding the format of a file.

A format is one module in `formats/` that defines `FORMAT`. Nothing else needs to know of it.
"""

import importlib
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, cached_property
from typing import Any

from jaxmort.errors import InputError
from jaxmort.readers.instructions import Options
from jaxmort.readers.packing import Rows
from jaxmort.readers.raw_table import Table
from jaxmort.readers.sources import File, as_utf8

HEAD_BYTES = 2**18


class Content:
    """A file's bytes, unpacked if they were compressed, and its text for the formats that want it."""

    def __init__(self, file: File, options: Options) -> None:
        self.file, self.options = file, options
        self.source, self.name = str(file), file.path.name
        self.raw = file.load()
        self.guessed = False  # whether the encoding of the text is a guess

    @cached_property
    def utf8(self) -> bytes:
        """The text in UTF-8 with plain line ends. It takes the place of `raw`, so that a large file is held once."""
        self.raw, self.guessed = as_utf8(self.raw, self.source, self.options.encoding)
        return self.raw

    @cached_property
    def head(self) -> str:
        """The beginning of the text."""
        return self.utf8[:HEAD_BYTES].decode(errors="ignore")


class Turn(IntEnum):
    """The order in which formats are tried. The content decides, since names are often wrong."""

    BINARY = 1  # known by the first bytes
    CONTAINER = 2  # what other binary formats are packed in
    TEXT = 3  # known by the first lines
    LAST_RESORT = 4


@dataclass(frozen=True)
class Format:
    """One kind of file.

    Attributes:
        turn: When it is tried.
        read: The file's tables, or None if the file is of another kind. It may also give a `Folder` to search, or
            pieces of its own for `join`.
        suffixes: The endings by which its files are picked from a folder.
        stands_back: In a folder, its files are passed over if other tables are there, being likely copies of them.
        join: The rows of all the pieces that `read` gave, for a format whose files make sense only together.
        adapt: Called on every table, from any source, to put one in this format's layout into the usual terms.
        side_folders: The names of folders that stand beside its files and hold no finished tables.
    """

    turn: Turn = Turn.TEXT
    read: Callable[[Content], Sequence[Any] | None] | None = None
    suffixes: tuple[str, ...] = ()
    stands_back: bool = False
    join: Callable[[Sequence[Any], Options], list[Rows]] | None = None
    adapt: Callable[[Table], Table] | None = None
    side_folders: tuple[str, ...] = ()


@cache
def known_formats() -> list[Format]:
    """Every format, in the order in which they are tried."""
    formats = importlib.import_module(f"{__package__}.formats")
    modules = [f"{formats.__name__}.{module.name}" for module in pkgutil.iter_modules(formats.__path__)]
    return sorted((importlib.import_module(name).FORMAT for name in modules), key=lambda each: each.turn)


def open_file(file: File, options: Options) -> tuple[Format, Sequence[Any]]:
    """The format of a file, and what it makes of it."""
    content = Content(file, options)
    for kind in known_formats():
        if kind.read and (found := kind.read(content)) is not None:
            return kind, found
    raise AssertionError("delimited text is the last resort")


def adapted(table: Table) -> Table:
    """The table in the usual terms."""
    for kind in known_formats():
        table = kind.adapt(table) if kind.adapt else table
    return table


@contextmanager
def damage_reported(source: str, kind: str) -> Iterator[None]:
    """The libraries raise errors of a dozen types for a damaged file, and they all have one remedy."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except BaseException as error:
        # A library written in Rust reports a panic by a class that it does not export.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{source} is not a sound {kind} file ({cause}); save it again") from error
