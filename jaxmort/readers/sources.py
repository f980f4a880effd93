"""Finding files, and getting their bytes and text."""

import bz2
import codecs
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxmort.data import limits
from jaxmort.errors import InputError
from jaxmort.remedies import option

COMPRESSED = (".gz", ".bz2", ".xz")
_UNPACKERS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_PIECE = 2**22
# UTF-32 goes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"%PDF": "a PDF; copy its table into a CSV file",
    b"\x1f\x8b": "gzipped twice; unpack it first",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file itself with git lfs pull",
}


@dataclass(frozen=True)
class File:
    """A file on disk, the content of an open one, or a member of a zip archive."""

    path: Path
    content: bytes | None = None
    member: zipfile.Path | None = None

    def __str__(self) -> str:
        return str(self.path)

    def identity(self) -> object:
        """What is the same for a file under any of its names."""
        return self.path.resolve() if self.content is None and self.member is None else object()

    def load(self) -> bytes:
        """The content, unpacked if it is compressed."""
        if self.member is not None:
            raw = _unpacked(lambda: self.member.open("rb"), str(self), "zip")  # type: ignore[union-attr]
        else:
            raw = _contents(self.path) if self.content is None else self.content
        for kind, (magic, unpack) in _UNPACKERS.items():
            if re.match(magic, raw):
                raw = _unpacked(lambda: unpack(io.BytesIO(raw)), str(self), kind)  # noqa: B023
                break
        for magic, what in _FOREIGN.items():
            if raw.startswith(magic):
                raise InputError(f"{self} is {what}")
        return raw


@dataclass(frozen=True)
class Folder:
    """A folder on disk or, with `member`, in a zip archive."""

    path: Path
    member: zipfile.Path | None = None

    def entries(self) -> tuple[list[File], list["Folder"]]:
        """Its files and its folders in order, without the hidden ones."""
        try:
            listed: list[Any] = list((self.path if self.member is None else self.member).iterdir())
        except OSError as error:
            raise InputError(f"{self.path} cannot be read: {error.strerror or error}") from None
        files, folders = [], []
        for entry in sorted(listed, key=lambda entry: entry.name):
            if entry.name.startswith((".", "~$", "__MACOSX")):
                continue
            member = None if self.member is None else entry
            if entry.is_dir():
                folders.append(Folder(self.path / entry.name, member))
            elif entry.is_file():
                files.append(File(self.path / entry.name, member=member))
        return files, folders


def _contents(path: Path) -> bytes:
    try:
        limits.check(str(path), path.stat().st_size, limits.FILE_BYTES, "bytes")
        with path.open("rb") as stream:
            return stream.read() if path.is_file() else _drain(stream, str(path))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None


def _drain(stream: Any, source: str) -> bytes:
    """Read in pieces, since a pipe does not tell its size."""
    content = io.BytesIO()
    while piece := stream.read(_PIECE):
        content.write(piece.encode(errors="replace") if isinstance(piece, str) else piece)
        limits.check(source, content.tell(), limits.FILE_BYTES, "bytes")
    return content.getvalue()


def _unpacked(open_stream: Callable[[], Any], source: str, kind: str) -> bytes:
    try:
        # The size that a compressed file declares can be false, so measure it first and keep nothing.
        with open_stream() as stream:
            first = stream.read(_PIECE)
            while stream.read(_PIECE):
                limits.check(source, stream.tell(), limits.FILE_BYTES, "bytes when unpacked")
            limits.check(source, size := stream.tell(), limits.FILE_BYTES, "bytes when unpacked")
            stream.seek(0)
            return first if size == len(first) else stream.read()
    # zipfile raises RuntimeError for a password, and for a method of compression that it lacks.
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{source} is a damaged {kind} file ({error}); download or pack it again") from None


def find_files(item: Any) -> list[File | Folder]:
    """The files and folders that a path, a glob or an open file stands for."""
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
        # A pipe can be read only once.
        return [Folder(p) if p.is_dir() else File(p, None if p.is_file() else _contents(p)) for p in paths]
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}") from None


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


def as_utf8(raw: bytes, source: str, encoding: str | None) -> tuple[bytes, bool]:
    """The text in UTF-8 with plain line ends, and whether its encoding had to be guessed."""
    guessed = False
    if encoding or not raw.isascii() or b"\0" in raw[:1000]:
        text, guessed = _decoded(raw, source, encoding)
        raw = text.replace("\ufeff", "").encode(errors="replace")
    raw = raw.rstrip(b"\x1a\0")
    if b"\0" in raw:
        raise InputError(f"{source} is not a text file; save the table as CSV, xlsx or Parquet")
    if not raw or raw.isspace():
        raise InputError(f"{source} is empty")
    return (raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw), guessed


def _decoded(raw: bytes, source: str, encoding: str | None) -> tuple[str, bool]:
    known = encoding or _marked_encoding(raw)
    try:
        return raw.decode(known or "utf-8"), False
    except (UnicodeError, LookupError):
        if known:
            raise InputError(
                f"{source} is not valid {known} text; name its encoding in " + option("encoding")
            ) from None
        return _legacy_text(raw), True
