"""JAX's persistent compilation cache. It holds executable code, so its folder must be the user's alone."""

import os
import stat
import sys
from pathlib import Path

from jaxmort.errors import warn

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
_KEEP_ALL = {"jax_persistent_cache_min_compile_time_secs": 0, "jax_persistent_cache_min_entry_size_bytes": -1}


def default_folder() -> Path:
    for variable in ("XDG_CACHE_HOME", *["LOCALAPPDATA"] * (os.name == "nt")):
        if (base := Path(os.environ.get(variable, ""))).is_absolute():
            return base / "jaxmort"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxmort"


def _private(folder: Path) -> Path:
    """The folder's true path, made if need be; `PermissionError` if others could plant code there."""
    for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
        missing.mkdir(mode=0o700, exist_ok=True)
    folder = folder.resolve()
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is not a folder")
    if os.name == "nt":  # a user's own folders are private there, and modes say nothing
        return folder
    # Whoever can write a folder above this one can put another in its place, unless the sticky bit forbids that.
    for path in (folder, *folder.parents):
        status, above = path.stat(), path != folder
        if status.st_uid != os.getuid() and not (above and status.st_uid == 0):
            raise PermissionError(f"{path} belongs to someone else")
        if status.st_mode & _OTHERS_WRITE and not (above and status.st_mode & stat.S_ISVTX):
            raise PermissionError(f"others can write to {path}")
    folder.chmod(0o700)
    return folder


def configure(wanted: bool) -> None:
    """Turn the cache on or off for this process. What the user has set through JAX's own variables stays."""
    import jax

    settings = jax.config.values
    if not wanted and settings["jax_compilation_cache_dir"]:
        jax.config.update("jax_enable_compilation_cache", False)
    if not wanted or settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    try:
        folder = _private(default_folder())
    except (OSError, RuntimeError) as error:  # the second is for a user without a home
        warn(f"compiled code is not cached: {error}. Set XDG_CACHE_HOME, or pass --no-cache.", UserWarning)
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    for name, value in _KEEP_ALL.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)
