"""A folder of finished chunks, from which an interrupted job resumes."""

import json
import zipfile
from pathlib import Path

import numpy as np

from jaxmort.engine.batches import Arrays
from jaxmort.errors import InputError
from jaxmort.files import atomically

_FORMAT = 1


class Checkpoint:
    """The chunks of one job. Each file appears whole or not at all, so a kill at any moment does no harm."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self.folder = folder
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

    def get(self, name: str) -> Arrays | None:
        """A finished chunk. A missing or damaged one is `None`, and will be computed again."""
        try:
            with (self.folder / f"{name}.npz").open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def put(self, name: str, chunk: Arrays) -> None:
        """Store a chunk. If the disk refuses, the job goes on in memory, and `failure` says why."""
        try:
            with atomically(self.folder / f"{name}.npz") as file:
                np.savez(file, **chunk)
        except OSError as error:
            self.failure = error
