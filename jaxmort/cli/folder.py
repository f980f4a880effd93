"""The folder of results. Its files have fixed names, so nothing in the data can steer where they go."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import pandas as pd

from jaxmort.checks import one_of
from jaxmort.cli.csv_output import write_csv
from jaxmort.cli.flags import Output, Source
from jaxmort.cli.xlsx_output import write_workbook
from jaxmort.errors import InputError, warn
from jaxmort.files import inherit_access

WORKBOOK = "results.xlsx"


class Folder:
    """Where a command writes. Making one checks, before any long work, that it can and may.

    Args:
        names: Every file that the command might write. With any of them there, results of two runs could be mixed.
    """

    def __init__(self, path: Path, force: bool, names: Sequence[str], inputs: Sequence[str]) -> None:
        self.path, self.force, self.names = path.expanduser(), force, names
        self.written: list[str] = []
        try:
            self._check_writable()
            self._check_free()
            read = {os.path.realpath(os.path.expanduser(name)) for name in inputs}
            if both := [name for name in self._present() if os.path.realpath(self.path / name) in read]:
                raise InputError(f"{self.path / both[0]} is an input and would be replaced; name another --out")
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from error

    @classmethod
    def of(cls, output: Output, source: Source, tables: Sequence[str], files: Sequence[str] = ()) -> "Folder | None":
        """For a command that might write these tables and these other files."""
        workbook = one_of("--format", output.format, ["csv", "xlsx"]) == "xlsx"
        if output.out is None:
            if workbook:
                raise InputError("--format xlsx writes a file, so it needs --out DIR")
            return None
        names = [WORKBOOK] if workbook else [f"{name}.csv" for name in tables]
        return cls(output.out, output.force, [*names, *files], source.files or [])

    def _present(self) -> list[str]:
        return [name for name in self.names if os.path.lexists(self.path / name)]

    def _check_writable(self) -> None:
        nearest = next(path for path in (self.path, *self.path.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"--out names a folder, but {nearest} is a file")
        TemporaryFile(dir=nearest).close()

    def _check_free(self) -> None:
        present = self._present()
        if folders := [name for name in present if (self.path / name).is_dir()]:
            raise InputError(f"{self.path / folders[0]} is a folder, and a result has that name; name another --out")
        if present and not self.force:
            raise InputError(f"{self.path} already holds {', '.join(present)}; add --force, or name another --out")

    @contextmanager
    def writing(self, tables: Mapping[str, pd.DataFrame]) -> Iterator[Path]:
        """A scratch folder with the tables in it, whose files take their places only once all of them are whole."""
        self.path.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".partial-", dir=self.path) as name:
            scratch = Path(name)
            if WORKBOOK in self.names:
                write_workbook(tables, scratch / WORKBOOK)
            else:
                for title, table in tables.items():
                    write_csv(table, scratch / f"{title}.csv")
            yield scratch
            self.written = [name for name in self.names if (scratch / name).exists()]
            for each in self.written:
                with (scratch / each).open("rb+") as file:
                    os.fsync(file.fileno())
            self._check_free()  # another run may have finished in the meantime
            for each in self.written:
                inherit_access(scratch / each, self.path / each)
                (scratch / each).replace(self.path / each)
        if stale := [name for name in self._present() if name not in self.written]:
            warn(f"not from this run, and left as they were in {self.path}: {', '.join(stale)}", UserWarning)

    def write(self, tables: Mapping[str, pd.DataFrame]) -> None:
        with self.writing(tables):
            pass

    def receipt(self) -> str:
        return f"Wrote to {self.path}: {', '.join(self.written)}"
