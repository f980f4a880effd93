"""Zip archives, which are read as folders are."""

import io
import zipfile

from jaxmort.data import limits
from jaxmort.readers.raw_table import NoTableError
from jaxmort.readers.recognition import Content, Format, Turn, damage_reported
from jaxmort.readers.sources import Folder


def _read(content: Content) -> list[Folder] | None:
    if not content.raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    if content.file.member is not None:
        raise NoTableError(f"{content.source} is an archive inside an archive; unpack the outer one")
    with damage_reported(content.source, "zip"):
        archive = zipfile.ZipFile(io.BytesIO(content.raw))
        # zipfile stops at the declared size of each member, so their sum can be trusted.
        size = sum(member.file_size for member in archive.infolist())
        limits.check(content.source, size, limits.ARCHIVE_BYTES, "bytes when unpacked")
        limits.check(content.source, len(archive.infolist()), limits.ARCHIVE_FILES, "files")
        return [Folder(content.file.path, zipfile.Path(archive))]


FORMAT = Format(Turn.CONTAINER, _read, suffixes=(".zip",), stands_back=True)
