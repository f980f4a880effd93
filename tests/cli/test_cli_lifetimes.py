import re
import shlex
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmort as jm
from jaxmort.cli.app import main

DOCS = Path(__file__).resolve().parents[2] / "docs"


@pytest.fixture(autouse=True)
def _among_the_examples(tmp_path, monkeypatch):
    jm.datasets.write_examples(tmp_path)
    monkeypatch.chdir(tmp_path)


def run_page(name):
    (block,) = re.findall(r"^```sh\n(.*?)^```", (DOCS / name).read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    for line in block.replace("\\\n", " ").splitlines():
        assert main(shlex.split(line)[1:]) == 0


def test_the_commands_of_the_lifespan_experiment():
    run_page("lifespans.md")
    curves = pd.read_csv("curves/kaplan_meier.csv")
    halved = curves[curves["estimate"] <= 0.5].groupby("treatment")["age"].min()
    assert pd.read_csv("curves/medians.csv")["median"].tolist() == halved.tolist()
    assert_allclose(pd.read_csv("curves/log_rank.csv"), jm.log_rank(jm.read("worms.csv"), "Treatment"))
    assert Path("curves/kaplan_meier.png").stat().st_size > 10_000
    assert "coef_intervals" in openpyxl.load_workbook("drug/results.xlsx").sheetnames


def test_a_log_rank_test_of_two_plates():
    assert main(shlex.split("survival worms.csv --between Plate=2,1 --out pair")) == 0
    assert_allclose(pd.read_csv("pair/log_rank.csv"), jm.log_rank(jm.read("worms.csv").select(Plate=[1, 2]), "Plate"))


def test_the_command_of_the_experience_study():
    run_page("experience.md")
    book, fit = pd.read_excel("study/results.xlsx", None, engine="openpyxl"), jm.load("study/fit.npz")
    assert_allclose(book["standard_expected"]["z"], fit.expected("standard.csv")["z"])
    assert_allclose(book["tests"]["serial_p"], fit.tests()["serial_p"])
    assert_allclose(book["predictions"]["estimate"], fit.predict("annuity_due", [65], interest=0.04, frequency=12)[65])


def test_text_stays_text_in_a_workbook():
    labels = ["#N/A", "007", "1-4", "=1+1", "@home", "TRUE"]
    pd.DataFrame({"=group": labels, "lifespan": 3.0}).to_csv("lives.csv", index=False)
    assert main(shlex.split("survival lives.csv --by =group --format xlsx --out book")) == 0
    cells = openpyxl.load_workbook("book/results.xlsx")["medians"]["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in ["=group", *labels]]


def test_a_comma_within_the_name_of_a_law():
    assert main(shlex.split("compare 'GM(0,2),logistic' worms.csv --out ranks")) == 0
    assert pd.read_csv("ranks/compare.csv")["law"].tolist() == ["gm_0_2", "gamma_gompertz"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit gompertz worms.csv --format xlsx", "needs --out"),
        ("fit gompertz worms.csv --bands 5", "--bands needs --tests or --standard"),
        ("fit gompertz worms.csv --frequency 12", "--frequency needs --predict with annuity"),
        ("fit gompertz pensioners.csv", "end of the study with --period"),
        ("fit gompertz pensioners.csv --period 2019", "--period is a first and a last date"),
        ("survival --example denmark", "individual records or a census sheet"),
    ],
)
def test_refusals(line, cause, capsys):
    assert main(shlex.split(line)) == 2
    assert cause in capsys.readouterr().err
