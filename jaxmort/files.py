"""Writing files so that they appear whole or not at all."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4


def inherit_access(new: Path, old: Path) -> None:
    """Give a file the owner, the group and the permissions of the one that it is about to replace, if there is one."""
    try:
        before = old.stat()
    except OSError:
        return
    mode = stat.S_IMODE(before.st_mode) & 0o777
    if hasattr(os, "chown"):
        for owner in (-1, before.st_uid):
            with suppress(OSError):
                os.chown(new, owner, before.st_gid)
        if new.stat().st_gid != before.st_gid:  # what one group was allowed must not pass to another
            mode &= ~stat.S_IRWXG
    with suppress(OSError):  # some file systems have no permissions
        new.chmod(mode)


@contextmanager
def atomically(path: Path, durable: bool = True) -> Iterator[BinaryIO]:
    """A file to write that takes the place of `path` only if the block ends without an error.

    A `durable` file is on the disk by then, and so survives a loss of power.
    """
    partial = path.with_name(f".{path.name[:100]}.{uuid4().hex[:12]}.partial")
    mode = 0o600 if path.exists() else 0o666  # nobody else may open it before it has the old file's permissions
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        inherit_access(partial, path)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
