"""Finding files, and getting their bytes and text."""

import codecs
import glob
import gzip
import io
import os
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxmort.data import limits
from jaxmort.errors import InputError

_SUFFIXES = {".csv", ".tsv", ".txt", ".tab", ".dat", ".gz", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".xml"}
_FOLDER_DEPTH = 3
# UTF-32 goes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook; save it as xlsx or CSV",
    b"%PDF": "a PDF; copy its table into a CSV file",
    b"BZh9": "a bzip2 archive; unpack it first",
    b"\xfd7zXZ": "an xz archive; unpack it first",
    b"\x1f\x8b": "gzipped twice; unpack it first",
    b"RDX": "an R data file; save its table with write.csv",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file itself with git lfs pull",
}


@dataclass(frozen=True)
class File:
    """A file on disk, or the content of an open one. `in_folder` says that the user did not name it."""

    path: Path
    content: bytes | None = None
    in_folder: bool = False

    def __str__(self) -> str:
        return str(self.path)

    def load(self) -> bytes:
        """The content, unpacked if it is gzipped."""
        raw = _contents(self.path) if self.content is None else self.content
        if raw.startswith(b"\x1f\x8b"):
            raw = _gunzip(raw, str(self))
        for magic, what in _FOREIGN.items():
            if raw.startswith(magic):
                raise InputError(f"{self} is {what}")
        return raw


def _contents(path: Path) -> bytes:
    try:
        limits.check(str(path), path.stat().st_size, limits.FILE_BYTES, "bytes")
        with path.open("rb") as stream:
            return _drain(stream, str(path))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None


def _drain(stream: Any, source: str) -> bytes:
    """Read in pieces, since a pipe does not tell its size."""
    content = io.BytesIO()
    while piece := stream.read(2**22):
        content.write(piece.encode(errors="replace") if isinstance(piece, str) else piece)
        limits.check(source, content.tell(), limits.FILE_BYTES, "bytes")
    return content.getvalue()


def _gunzip(raw: bytes, source: str) -> bytes:
    try:
        # The size that a gzip file declares can be false, so measure it first and keep nothing.
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as stream:
            while stream.read(2**22):
                limits.check(source, stream.tell(), limits.FILE_BYTES, "bytes when unpacked")
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source} is a damaged gzip file ({error}); download or pack it again") from None


def _visible(path: Path) -> bool:
    return not path.name.startswith((".", "~$", "__MACOSX"))


def _in_folder(folder: Path, depth: int) -> list[Path]:
    """The tables in a folder or, if it has none, those in its subfolders."""
    entries = sorted(filter(_visible, folder.iterdir()))
    found = [path for path in entries if path.suffix.lower() in _SUFFIXES and path.is_file()]
    if found or not depth:
        return found
    return [path for entry in entries if entry.is_dir() for path in _in_folder(entry, depth - 1)]


def find_files(item: Any) -> list[File]:
    """The files that a path, a folder, a glob or an open file stands for."""
    if hasattr(item, "read"):
        name = str(getattr(item, "name", "the stream"))
        try:
            return [File(Path(name), _drain(item, name))]
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"{name} cannot be read ({error}); pass its path instead") from None
    if not isinstance(item, str | os.PathLike):
        raise InputError(f"cannot read a {type(item).__name__}; give a path, a glob, a DataFrame or a list of them")
    name = os.path.expanduser(os.fsdecode(item))
    if re.match(r"[a-z]{2,8}://", name):
        raise InputError(f"{name}: jaxmort does not download; save the file and give its path")
    if not name or "\0" in name or "\n" in name:
        raise InputError(f"{name[:40]!r} is not a path; to read text, wrap it in io.StringIO")
    try:
        paths = [Path(name)] if os.path.exists(name) else sorted(map(Path, glob.glob(name, recursive=True)))
        if not paths:
            raise InputError(f"{name}: no such file or folder")
        files = []
        for path in paths:
            if path.is_dir():
                files += [File(inner, in_folder=True) for inner in _in_folder(path, _FOLDER_DEPTH)]
            else:
                # A pipe can be read only once.
                files.append(File(path, None if path.is_file() else _contents(path)))
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}") from None
    if not files:
        raise InputError(f"{name} holds no data files (CSV, TSV, txt, xlsx, Parquet, XML or gzip)")
    return files


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy_text(raw: bytes) -> str:
    """Windows-1252, unless this is UTF-8 with a few stray bytes."""
    sample = raw[:1_000_000].decode("utf-8", errors="replace")
    invalid = sample.count("\ufffd")
    valid = len(sample) - len(sample.encode("ascii", errors="ignore")) - invalid
    return raw.decode("utf-8" if valid > invalid or sample[:1] == "\ufeff" else "cp1252", errors="replace")


def decode(raw: bytes, source: str, encoding: str | None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its encoding had to be guessed."""
    known, guessed = encoding or _marked_encoding(raw), False
    try:
        text = raw.decode(known or "utf-8")
    except (UnicodeError, LookupError):
        if known:
            raise InputError(f"{source} is not valid {known} text; name its encoding in encoding=") from None
        text, guessed = _legacy_text(raw), True
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{source} is not a text file; save the table as CSV, xlsx or Parquet")
    if not text or text.isspace():
        raise InputError(f"{source} is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guessed
