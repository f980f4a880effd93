"""A folder of finished chunks, from which an interrupted job resumes."""

import hashlib
import io
import json
from pathlib import Path

import numpy as np

from jaxmort.engine.batches import Arrays
from jaxmort.errors import InputError
from jaxmort.files import atomically

_FORMAT = 2
_CHECKSUM_BYTES = 32


class Checkpoint:
    """The chunks of one job. Each file appears whole or not at all, so a kill at any moment does no harm."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self.folder, self.fingerprint = folder, fingerprint
        self.failure: OSError | None = None
        manifest, expected = folder / "job.json", {"format": _FORMAT, "fingerprint": fingerprint}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not manifest.exists() and not any(folder.glob("*.npz")):
                with atomically(manifest) as file:
                    file.write(json.dumps(expected).encode())
            same = json.loads(manifest.read_bytes()) == expected
        except (FileNotFoundError, ValueError):
            same = False
        except OSError as error:
            raise InputError(f"cannot use {folder} as a checkpoint: {error.strerror}") from error
        if not same:
            raise InputError(
                f"the checkpoint in {folder} was made from other data or options, or by another version of jaxmort; "
                "repeat that call, or name another folder"
            )

    def _checksum(self, name: str, content: bytes) -> bytes:
        """It ends each file. A zip's own leaves out the directory, and cannot tell one chunk from another."""
        return hashlib.sha256(f"{self.fingerprint}/{name}/".encode() + content).digest()

    def get(self, name: str) -> Arrays | None:
        """A finished chunk. A missing or damaged one is `None`, and will be computed again."""
        try:
            whole = (self.folder / f"{name}.npz").read_bytes()
        except OSError:
            return None
        content, checksum = whole[:-_CHECKSUM_BYTES], whole[-_CHECKSUM_BYTES:]
        if checksum != self._checksum(name, content):
            return None
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            return dict(stored)

    def put(self, name: str, chunk: Arrays) -> None:
        """Store a chunk. If the disk refuses, the job goes on in memory, and `failure` says why."""
        buffer = io.BytesIO()
        np.savez(buffer, **chunk)
        content = buffer.getvalue()
        try:
            with atomically(self.folder / f"{name}.npz") as file:
                file.write(content + self._checksum(name, content))
        except OSError as error:
            self.failure = error
