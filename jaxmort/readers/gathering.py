"""Opening everything that the user has named: files, folders, archives and DataFrames."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxmort.data.container import Data
from jaxmort.data.records import Records
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.instructions import Options
from jaxmort.readers.raw_table import NoTableError, Table, from_frame, some_names
from jaxmort.readers.recognition import Format, adapted, known_formats, open_file
from jaxmort.readers.sources import COMPRESSED, File, Folder, find_files

_FOLDER_DEPTH = 4


def _items(source: Any) -> list[Any]:
    single = isinstance(source, str | bytes | os.PathLike | pd.DataFrame | Mapping) or hasattr(source, "read")
    items = list(source) if isinstance(source, Iterable) and not single else [source]
    if not items:
        raise InputError("there is nothing to read: the list of files is empty")
    return items


class Gathered:
    """The tables of a source, and the pieces of the formats that join their own. A file named twice is read once."""

    def __init__(self, source: Any, options: Options) -> None:
        self.tables: list[Table] = []
        self.pieces: dict[Format, list[Any]] = {}
        self._options = options
        self._opened: dict[object, bool] = {}
        self._without_table: list[tuple[str, NoTableError]] = []
        self._passed_over: list[str] = []
        items = _items(source)
        for number, item in enumerate(items, 1):
            self._add(item, "the DataFrame" if len(items) == 1 else f"DataFrame {number}")
        if not self.tables and not self.pieces:
            raise InputError(*self._without_table[0][1].args)
        if self._without_table:
            names = ", ".join(name for name, _ in self._without_table)
            warn(f"left out files that hold no mortality table: {names}", DataWarning)
        if self._passed_over:
            names = some_names(self._passed_over)
            warn(f"left out {names}, which stand beside the tables that were read; name one to read it", DataWarning)

    def _add(self, item: Any, name: str) -> None:
        frame = item.to_frame() if isinstance(item, Data | Records) else item
        if isinstance(frame, pd.DataFrame):
            self.tables.append(adapted(from_frame(frame, name)))
            return
        for found in find_files(item):
            if isinstance(found, Folder):
                self._search(found)
                continue
            try:
                self._open(found)
            except NoTableError as error:
                raise InputError(*error.args) from None

    def _search(self, folder: Folder) -> bool:
        """Read a folder that the user named, or an archive."""
        before = len(self._without_table)
        found = self._in_folder(folder, _FOLDER_DEPTH)
        if not found and len(self._without_table) == before:
            raise NoTableError(f"{folder.path} holds no data files (CSV, TSV, txt, spreadsheets, Parquet and the like)")
        return found

    def _in_folder(self, folder: Folder, depth: int) -> bool:
        """Read the tables in a folder or, if it has none, those in its subfolders. Say whether there were any."""
        files, folders = folder.entries()
        kinds = known_formats()
        usual = {*COMPRESSED, *(suffix for kind in kinds if not kind.stands_back for suffix in kind.suffixes)}
        others = {suffix for kind in kinds if kind.stands_back for suffix in kind.suffixes}
        spare = [file for file in files if file.path.suffix.lower() in others]
        side = {name for kind in kinds for name in kind.side_folders}
        found = sum(self._try(file) for file in files if file.path.suffix.lower() in usual)
        if not found and depth:
            main = [inner for inner in folders if inner.path.name.lower() not in side]
            found = sum(self._in_folder(inner, depth - 1) for inner in main)
            self._passed_over += [inner.path.name for inner in folders if found and inner not in main]
        if found:
            self._passed_over += [file.path.name for file in spare]
        return bool(found or sum(map(self._try, spare)))

    def _try(self, file: File) -> bool:
        try:
            return self._open(file)
        except NoTableError as error:
            self._without_table.append((file.path.name, error))
            return False

    def _open(self, file: File) -> bool:
        if (identity := file.identity()) in self._opened:
            return self._opened[identity]
        kind, found = open_file(file, self._options)
        named = {"file": file.path.name.partition(".")[0]} if "file" in (self._options.by or []) else {}
        self._opened[identity] = True
        for each in found:
            if isinstance(each, Table):
                self.tables.append(adapted(replace(each, context=each.context | named)))
            elif isinstance(each, Folder):
                self._opened[identity] = self._search(each)
            else:
                self.pieces.setdefault(kind, []).append(each)
        return self._opened[identity]
