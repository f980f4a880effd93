"""The examples of the manual run, and the manual's tables match the code."""

import contextlib
import io
import re
import shlex
import tomllib
import warnings

import numpy as np
import page_examples
import pytest
from page_examples import PAGES, ROOT

import jaxmort as jm
from jaxmort.cli.app import main

WITH_OWN_TESTS = ("README.md", "jax.md")


def blocks(page, *languages):
    pattern = rf"^```(?:{'|'.join(languages)})\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _workplace():
    with page_examples.workplace():
        yield


def commands(script):
    return [shlex.split(line)[1:] for line in script.replace("\\\n", " ").splitlines() if line.startswith("jaxmort ")]


def run_command(arguments):
    """Run a command, and give its warnings. Its figures are slow to draw, and have tests of their own."""
    with contextlib.redirect_stderr(io.StringIO()) as told, warnings.catch_warnings(action="always"):
        assert main([argument for argument in arguments if argument != "--plot"]) == 0, told.getvalue()
    return told.getvalue()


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
    [page for page in PAGES if blocks(page, "python", "sh") and page.name not in WITH_OWN_TESTS],
    ids=lambda page: page.name,
)
def test_examples_run_and_print_what_is_shown(page):
    checked(page)
    for command in commands("".join(blocks(page, "sh"))):
        assert run_command(command) == ""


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
    limits = fit.interval("hazard", ages=[90]).iloc[0][["lower", "upper"]].tolist()
    assert np.quantile(recipe["hazards"], [0.025, 0.975]) == pytest.approx(limits, abs=0.1 * (limits[1] - limits[0]))


def test_the_readme_and_the_demo_show_a_law_that_fits(denmark):
    fit = checked(ROOT / "README.md")["fit"]  # a warning would differ from the output that it shows
    assert fit.stats["converged"].all()
    assert (fit.params == 0).mean().max() < 0.05

    # Bands: the part of the residuals that an age has in all years. Chance gives its root mean square 39^-½ = 0.16.
    bands = fit.residuals().groupby("sex").mean()
    assert np.sqrt((bands**2).mean(axis=1)).max() < 0.4
    assert bands.abs().max(axis=None) < 1
    assert fit.stats["dispersion"].median() < 1.25

    e65 = fit.interval("life_expectancy", ages=[65])
    observed = jm.life_table(denmark).set_index(["sex", "year", "age"]).loc[e65.index, "ex"]
    assert observed.between(e65["lower"], e65["upper"]).all()
    assert (observed - e65["estimate"]).abs().max() < 0.03

    (demo,) = commands((ROOT / "Makefile").read_text(encoding="utf-8").replace("\t$(BIN)/", ""))
    assert run_command(demo) == ""
    np.testing.assert_allclose(jm.load("demo/fit.npz").params, fit.params)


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
