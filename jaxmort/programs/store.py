"""What has been prepared, kept in memory and in the user's cache folder for the next process.

The folder holds code, so it must be the user's alone. Nothing that goes wrong with it stops a job.
"""

import hashlib
import os
import pickle
import stat
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs

from jaxmort.errors import warn
from jaxmort.files import atomically

MOST_BYTES = 2**28
_SUFFIX = ".prepared"
_CHECKSUM_BYTES = 32
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


class _NotPrivateError(Exception):
    """Someone else could plant code in the folder."""


class Memory:
    """The most recently used of some things. One thread makes each, while others that need it wait."""

    def __init__(self, most: int) -> None:
        self.most, self.lock = most, Lock()
        self.entries: OrderedDict[Any, tuple[Lock, list[Any]]] = OrderedDict()

    def get(self, key: Any, make: Callable[[], Any]) -> Any:
        with self.lock:
            making, made = self.entries.setdefault(key, (Lock(), []))
            self.entries.move_to_end(key)
            if len(self.entries) > self.most:
                self.entries.popitem(last=False)
        with making:
            if not made:
                made.append(make())
        return made[0]


def _check_private(folder: Path) -> None:
    if os.name == "nt":  # a user's own folders are private there, and modes say nothing
        return
    # Whoever can write a folder above this one can put another in its place, unless the sticky bit forbids that.
    for path in (folder, *folder.parents):
        status, above = path.stat(), path != folder
        if status.st_uid != os.getuid() and not (above and status.st_uid == 0):
            raise _NotPrivateError(f"{path} belongs to someone else")
        if status.st_mode & _OTHERS_WRITE and not (above and status.st_mode & stat.S_ISVTX):
            raise _NotPrivateError(f"others can write to {path}")
    if stat.S_IMODE(folder.stat().st_mode) & 0o077:
        folder.chmod(0o700)


@cache
def _opened(folder: Path) -> Path | None:
    """The folder's true path, made if need be. A home that cannot be written is common, and gets no warning."""
    try:
        for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
            missing.mkdir(mode=0o700, exist_ok=True)
        folder = folder.resolve()
        if not folder.is_dir():
            raise _NotPrivateError(f"{folder} is not a folder")
        _check_private(folder)
    except _NotPrivateError as error:
        warn(f"prepared code is not cached: {error}. Set XDG_CACHE_HOME, or JAXMORT_NO_CACHE=1.", UserWarning)
        return None
    except OSError:
        return None
    return folder


def folder() -> Path | None:
    """The cache folder, unless it is turned off or cannot be used."""
    if os.environ.get("JAXMORT_NO_CACHE", "").strip().lower() not in ("", "0", "false", "f", "no", "n", "off"):
        return None
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    try:
        wanted = base / "jaxmort" if base.is_absolute() else platformdirs.user_cache_path("jaxmort", appauthor=False)
    except (OSError, RuntimeError):  # a user without a home
        return None
    return _opened(wanted) if wanted.is_absolute() else None


def _source_digest() -> str:
    """Of jaxmort's own code, whose version number stays the same while it is edited."""
    package, state = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        state.update(path.relative_to(package).as_posix().encode() + path.read_bytes().replace(b"\r\n", b"\n"))
    return state.hexdigest()


# Read at import, since the files may be replaced while this process runs the code that they held.
SOURCE = _source_digest()
SOFTWARE = SOURCE, jax.__version__, jaxlib.__version__, np.__version__


def _path(key: Any) -> Path | None:
    home = folder()
    return home and home / (hashlib.sha256(repr((SOFTWARE, key)).encode()).hexdigest()[:40] + _SUFFIX)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def fetch(key: Any) -> Any:
    """What was kept under a key, or None. A damaged entry counts as none, and `keep` then replaces it."""
    path = _path(key)
    if path is None:
        return None
    try:
        stored = path.read_bytes()
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        value = pickle.loads(content) if checksum == _checksum(path, content) else None
    except Exception:  # unpickling can raise anything
        return None
    with suppress(OSError):
        os.utime(path)  # the time of the last use decides what `_trim` removes
    return value


def keep(key: Any, value: Any) -> None:
    path = _path(key)
    if path is None:
        return
    content = pickle.dumps(value)
    with suppress(OSError):
        with atomically(path, durable=False) as file:
            file.write(_checksum(path, content) + content)
        _trim(path.parent)


def _trim(home: Path) -> None:
    """Remove the entries that were used longest ago, and what killed writers left, until the rest fit."""
    files = []
    for entry in os.scandir(home):
        if _SUFFIX in entry.name:
            with suppress(OSError):  # another process may have just removed it
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = 0
    for _, size, name in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            Path(name).unlink(missing_ok=True)
