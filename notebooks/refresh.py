"""Run the notebooks and store their outputs in place: `make notebooks`, or `python notebooks/refresh.py [NOTEBOOK...]`.

A notebook's text describes its stored outputs, so it is only run on the data that those came from. Its metadata list
the files under `jaxmort.needs`, by the environment variable that names their folder. An error or a warning leaves the
notebook as it was.
"""

import hashlib
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode
from traitlets.config import Config

FOLDERS = ("JAXMORT_HMD", "JAXMORT_PAPER_DATA")
# These would change the outputs or hide warnings.
_SETTINGS = ("JAXMORT_ENGINE", "MPLBACKEND", "PYTHONWARNINGS")
_SECONDS_PER_CELL = 1800


class NotStoredError(Exception):
    """The reason why a notebook was left as it was."""


def code_of(notebook: NotebookNode) -> list[str]:
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


def digest(notebook: NotebookNode) -> str:
    """Of the code alone, so that the text can be edited without a new run."""
    return hashlib.sha256("\0".join(code_of(notebook)).encode()).hexdigest()


def complaints(notebook: NotebookNode) -> list[str]:
    """The warnings and errors among the outputs."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    errors = [f"{output.ename}: {output.evalue}" for output in outputs if output.output_type == "error"]
    return errors + [output.text for output in outputs if output.get("name") == "stderr"]


def environment(notebook: NotebookNode) -> dict[str, str]:
    """The variables under which the notebook finds the data that it needs, and no other."""
    variables = {name: value for name, value in os.environ.items() if name not in FOLDERS + _SETTINGS}
    for name, files in notebook.metadata.get("jaxmort", {}).get("needs", {}).items():
        folder = os.environ.get(name)
        if missing := [file for file in files if not folder or not (Path(folder) / file).is_file()]:
            raise NotStoredError(f"its outputs need {name} to name a folder with {', '.join(missing)}")
        variables[name] = str(Path(os.environ[name]).resolve())
    return variables


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    variables = environment(notebook)
    with tempfile.TemporaryDirectory() as empty:
        # The kernel listens on a private socket file where the system has them, and not on a port.
        config = Config({"KernelManager": {"transport": "ipc", "ip": f"{empty}/kernel"}} if os.name == "posix" else {})
        client = NotebookClient(
            notebook, config=config, timeout=_SECONDS_PER_CELL, record_timing=False, coalesce_streams=True
        )
        try:
            client.execute(cwd=empty, env=variables)
        except CellExecutionError as error:
            raise NotStoredError(str(error)) from None
    if found := complaints(notebook):
        raise NotStoredError("it warned:\n" + "".join(found))
    notebook.metadata["language_info"] = {"name": "python"}  # without this machine's versions
    notebook.metadata.setdefault("jaxmort", {})["code_sha256"] = digest(notebook)
    nbformat.write(notebook, path)


def main(paths: list[Path]) -> int:
    """Refresh each notebook, and return the exit status."""
    status = 0
    for path in paths:
        try:
            refresh(path)
            print(f"{path.name}: stored")
        except NotStoredError as reason:
            print(f"{path.name} is left as it was: {reason}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main([Path(name) for name in sys.argv[1:]] or sorted(Path(__file__).parent.glob("*.ipynb"))))
