"""The examples of the manual run, and the manual's tables match the code."""

import os
import re
import shlex
import subprocess
import sys
import tomllib

import numpy as np
import page_examples
import pytest
from page_examples import PAGES, ROOT

import jaxmort as jm

WITH_OWN_TESTS = ("jax.md",)


def blocks(page, *languages):
    pattern = rf"^```(?:{'|'.join(languages)})\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def checked(page):
    """Run a page's examples, check what it shows of them, and give their variables."""
    examples, variables = page_examples.run(page)
    assert len(examples) == len(blocks(page, "python"))
    outputs = sum(example.match["output"] is not None for example in examples)
    assert outputs == len(blocks(page, "output")), "an output must follow its block"
    for match, printed, figure in examples:
        if outputs:  # a page that shows any output hides none, and no warning
            assert page_examples.agree(match["output"] or "", printed), f"run `make figures`; it prints:\n{printed}"
        assert figure or not match["figure"], f"nothing draws {match['figure']}"
    return variables


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.name not in WITH_OWN_TESTS],
    ids=lambda page: page.name,
)
def test_python_examples_run_and_print_what_is_shown(page):
    assert checked(page)["jm"] is jm


@pytest.mark.parametrize(
    ("printed", "alike"),
    [("e  17.26 in 78", True), ("e 17.27 in 78", False), ("e 17.25 in 79", False), ("b 17.25 in 78", False)],
)
def test_an_output_may_differ_only_by_rounding(printed, alike):
    assert page_examples.agree("e 17.25 in 78", printed) is alike


def test_numpyros_posterior_agrees_with_the_fit():
    """With 20,000 deaths and wide priors, the posterior is normal about the estimate, with its standard error."""
    recipe = checked(ROOT / "docs" / "jax.md")
    fit, posterior = recipe["fit"], recipe["posterior"]
    estimate, se = fit.params.iloc[0], fit.se.iloc[0]
    assert ((posterior.mean() - estimate).abs() < 0.15 * se).all()
    assert (posterior.std() / se).between(0.9, 1.1).all()
    e65 = fit.interval("life_expectancy", ages=[65]).iloc[0]
    assert np.quantile(recipe["e65"], [0.025, 0.975]) == pytest.approx([e65["lower"], e65["upper"]], abs=0.02)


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


def test_the_citation_is_of_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
