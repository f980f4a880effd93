"""The notebooks run on the bundled data, and their stored outputs are those of their code."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import nbformat
import pytest

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
refresh = SimpleNamespace(**runpy.run_path(str(FOLDER / "refresh.py")))
each_notebook = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)


@each_notebook
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_notebooks_run_on_bundled_data_without_a_warning(path, tmp_path, monkeypatch):
    """In this process, which spares each a kernel, its imports and the rendering of its figures."""
    for name in refresh.FOLDERS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.chdir(tmp_path)
    namespace = {}
    try:
        for code in refresh.code_of(nbformat.read(path, as_version=4)):
            exec(compile(code, path.name, "exec"), namespace)
        assert plt.get_fignums()
    finally:
        plt.close("all")


@each_notebook
def test_stored_outputs_belong_to_the_stored_code(path):
    notebook = nbformat.read(path, as_version=4)
    assert notebook.metadata.jaxmort.code_sha256 == refresh.digest(notebook), "run make notebooks"
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
    assert refresh.complaints(notebook) == []
    texts = [output.get("text") or output.data["text/plain"] for cell in cells for output in cell.outputs]
    assert not re.search(r" at 0x|/(tmp|home|Users)/", "".join(texts))
    assert path.stat().st_size < 750_000


def written(folder, code, **needs):
    path = folder / "trial.ipynb"
    cells = [nbformat.v4.new_code_cell(code)]
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata={"jaxmort": {"needs": needs}}), path)
    return path


def test_refreshing_stores_outputs_without_times_and_hides_data_that_are_not_needed(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMORT_HMD", str(tmp_path))
    path = written(tmp_path, "import os; 'JAXMORT_HMD' in os.environ")
    assert refresh.main([path]) == 0
    notebook = nbformat.read(path, as_version=4)
    assert notebook.cells[0].outputs[0].data["text/plain"] == "False"
    assert notebook.cells[0].metadata == {}
    before = notebook.metadata.jaxmort.code_sha256
    assert before == refresh.digest(notebook)
    notebook.cells[0].source += " or 1"
    assert before != refresh.digest(notebook)


@pytest.mark.parametrize(
    ("code", "needs", "reason"),
    [
        ("1 / 0", {}, "ZeroDivisionError"),
        ("import warnings; warnings.warn('too narrow')", {}, "too narrow"),
        ("1", {"JAXMORT_HMD": ["SWE.Deaths_1x1.txt"]}, "JAXMORT_HMD to name a folder with SWE.Deaths_1x1.txt"),
    ],
)
def test_an_error_a_warning_or_missing_data_leave_a_notebook_as_it_was(
    code, needs, reason, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("JAXMORT_HMD", str(tmp_path))
    path = written(tmp_path, code, **needs)
    before = path.read_bytes()
    assert refresh.main([path]) == 1
    assert reason in capsys.readouterr().err
    assert path.read_bytes() == before
