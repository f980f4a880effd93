"""The examples of the manual run, and the manual's tables match the code."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxmort as jm

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, *languages):
    pattern = rf"^```(?:{'|'.join(languages)})\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::jaxmort.DataWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "docs" / "examples", tmp_path / "examples"))
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert namespace["jm"] is jm


def test_command_line_examples_run(tmp_path):
    text = "".join(blocks(ROOT / "docs" / "command-line.md", "sh", "console")).replace("\\\n", " ")
    commands = [shlex.split(line, comments=True) for line in text.splitlines() if line.startswith("jaxmort ")]
    assert commands
    for command in commands:
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-m", *command], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, (command, done.stderr)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_manual_lists_every_law_and_public_name():
    laws, api = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("laws.md", "api.md"))
    for name in jm.laws.names():
        law = jm.laws.get(name)
        assert law.formula in laws, name
        assert f"`{re.sub(r'mixture_.$', 'mixture_K', name)}`" in laws
    assert [name for name in jm.__all__ if f"jm.{name}" not in api] == []
