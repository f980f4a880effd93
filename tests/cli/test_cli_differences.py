"""`--between` and `--level` give the library's figures."""

import io
import shlex
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmort as jm
from jaxmort.cli.app import main

FIT = "fit gompertz --example denmark --ages 60-89 --select year=2010-2012 --covariance quasi"
TABLE = "lifetable --example denmark --select year=2012"
LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(line, capsys):
    assert main(shlex.split(line)) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


def test_contrasts_and_parts_of_a_fit(capsys):
    flags = "--predict hazard=70 --between sex=female,male --decompose --bootstrap 30 --out gap"
    assert main(shlex.split(f"{FIT} {flags}")) == 0
    assert "Difference, female minus male, by parameter" in capsys.readouterr().out
    replicates, between = jm.load("gap/bootstrap.npz"), {"sex": ("female", "male")}
    assert_allclose(pd.read_csv("gap/contrasts.csv")[LIMITS], replicates.contrast("hazard", [70], between=between))
    parts = pd.read_csv("gap/decomposition.csv")
    assert list(parts.columns) == ["year", "quantity", "age", "parameter", *LIMITS]
    assert_allclose(parts[LIMITS], replicates.decompose("hazard", [70], between=between))

    assert main(shlex.split(f"{FIT} --between year=2011-2012,2010 --scale ratio --out ratio")) == 0
    right = jm.load("ratio/fit.npz").contrast(between={"year": ([2011, 2012], 2010)}, scale="ratio", test=True)
    assert_allclose(pd.read_csv("ratio/contrasts.csv")[right.columns], right)


def test_life_tables_with_intervals_and_between_labels_with_commas(denmark, capsys):
    data = denmark.select(year=2012)
    assert_allclose(printed(f"{TABLE} --level 0.9", capsys)["ex_lower"], jm.life_table(data, level=0.9)["ex_lower"])
    graduated = printed(f"{TABLE} --law gompertz --ages 60-89 --at 60,65 --level 0.9 --covariance quasi", capsys)
    right = jm.fit("gompertz", data, ages=(60, 89), covariance="quasi").interval("life_expectancy", [60, 65], level=0.9)
    assert_allclose(graduated[["ex", "ex_lower", "ex_upper"]], right)

    cells = data.to_frame().drop(columns="year").rename(columns={"sex": "country"})
    cells.replace({"female": "Korea, South", "male": "Korea, North"}).to_csv("two.csv", index=False)
    parts = printed("lifetable two.csv --between 'country=Korea, South,Korea, North' --at 5,65", capsys)
    assert_allclose(parts[LIMITS], jm.decompose(data, between={"sex": ("female", "male")}, ages=[5, 65]))
    assert main(shlex.split(f"{TABLE} --between sex=female,male --plot --out parts")) == 0
    assert Path("parts/decomposition.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{FIT} --between sex=female", "a first and a second value"),
        (f"{FIT} --between sex=female,men", "nothing has sex 'men'"),
        (f"{FIT} --between gender=female,male", "unknown key in --between"),
        (f"{FIT} --between year=2010,2011-2012", "one value"),
        (f"{FIT} --between sex=female,male --decompose", "needs a quantity"),
        (f"{FIT} --between sex=female,male --interval profile", "no profile"),
        (f"{FIT} --scale ratio", "--scale needs --between"),
        (f"{TABLE} --level 0.95 --method hmd", "use --method observed"),
        (f"{TABLE} --between sex=female,male --law gompertz", "jaxmort fit"),
    ],
)
def test_slips(line, cause, capsys):
    assert main(shlex.split(line)) == 2
    assert cause in capsys.readouterr().err
