"""An experience study from a member file as an administrator sends it."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxmort as jm
from jaxmort.cli.app import main

pytestmark = pytest.mark.filterwarnings("error::jaxmort.DataWarning")

MEMBERS = """Gender,Date of Birth,Date Pension Commenced,Date of Exit,Cause of Exit,Pension
M,1950-01-01,2010-01-01,,,"£1,000.50"
M,1950-01-01,2010-01-01,2016-01-01,Death,£200
F,1950-01-01,2010-01-01,2018-01-01,Transfer out,£300
F,1950-01-01,2010-01-01,2020-01-01,Accident,"£4,000"
"""
PERIOD = "2016-01-01", "2020-01-01"
LEVELS = {"F": 0.01, "M": 0.02}  # the hazard at 60, which rises by 10% a year


def read(text=MEMBERS, **options):
    return jm.read(io.StringIO(text), period=PERIOD, **options)


def test_causes_of_exit_and_deaths_on_the_first_and_last_day():
    members = read(died=["death", "Accident"], columns={"sampling_weight": "Pension"})
    assert members.event.tolist() == [0, 1, 0, 1]
    assert_allclose(members.exit - members.entry, [4, 1 / 365, 2, 4])
    assert members.sampling_weight.tolist() == [1000.5, 200, 300, 4000]
    codes = MEMBERS.replace("Death", "3").replace("Transfer out", "1").replace("Accident", "7")
    assert jm.read(pd.read_csv(io.StringIO(codes)), period=PERIOD, died=[3, 7]).event.tolist() == [0, 1, 0, 1]
    known = MEMBERS.replace("Transfer out", "Withdrawn").replace("Accident", "Died")
    assert read(known).event.tolist() == [0, 1, 0, 1]
    with pytest.raises(jm.InputError, match="'Cause of Exit' is ''"):  # one who has left needs a cause
        read(known.replace("Withdrawn", ""))


def test_an_exit_is_never_quietly_taken_for_a_death():
    with pytest.raises(jm.InputError, match=r"\(Death, Transfer out, Accident\) are deaths, with died="):
        read()
    with pytest.raises(jm.InputError, match="did you mean 'Death'"):
        read(died="Dead")
    with pytest.warns(jm.DataWarning, match="every date in 'Date of Exit' is taken for a death"):
        read(MEMBERS.replace("Cause of Exit", "Code"), columns={"entry": None})


def test_causes_on_the_command_line(tmp_path):
    (tmp_path / "members.csv").write_text(MEMBERS, encoding="utf-8")
    flags = ["--period", ",".join(PERIOD), "--died", "Death,Accident", "--out", str(tmp_path / "out")]
    assert main(["fit", "constant", str(tmp_path / "members.csv"), *flags]) == 0
    assert_allclose(pd.read_csv(tmp_path / "out" / "params.csv").iloc[0, -1], 2 / (10 + 1 / 365), rtol=1e-3)


def test_amounts_with_a_currency():
    fit = jm.fit("constant", read(died=["Death", "Accident"]))
    assert fit.expected(amounts="Pension", bands=[60, 80])["deaths"].item() == 4200


@pytest.fixture(scope="module")
def study():
    """Deaths at just 80% of a standard for each sex, under another name for the key; and that standard."""
    ages = np.arange(60, 80)
    rates = {sex: level * np.exp(0.1 * (ages - 60)) * np.expm1(0.1) / 0.1 for sex, level in LEVELS.items()}
    standard = pd.DataFrame({"age": ages, "qx female": -np.expm1(-rates["F"]), "qx male": -np.expm1(-rates["M"])})
    cells = pd.concat(
        pd.DataFrame({"gender": sex, "age": ages, "deaths": 800 * rate, "exposure": 1000})
        for sex, rate in rates.items()
    )
    yield jm.fit("gompertz", cells, formulas={"a": "gender"}), standard
    pyplot.close("all")


def test_actual_over_expected_with_its_interval_and_figure(study):
    fit, standard = study
    table = fit.expected(standard, bands=[60, 70, np.inf], level=0.95)
    assert_allclose(table["ratio"], 0.8)
    deaths, mean = table.iloc[0][["deaths", "expected"]]
    limits = [brentq(lambda r, z=z: (deaths - r * mean) / np.sqrt(r * mean) - z, 0.1, 9) for z in (1.959964, -1.959964)]
    assert_allclose(table.iloc[0][["lower", "upper"]], limits, rtol=1e-6)
    ax = table.plot(gender="F")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["60–69", "70+"]
    assert_allclose(ax.collections[0].get_segments()[0][:, 1], limits, rtol=1e-6)
    with pytest.raises(jm.InputError, match="'qx male' and 'qx female', or in Python read it first"):
        fit.expected(standard.set_axis(["age", "Female", "Male"], axis=1))


@pytest.mark.parametrize("ages", [None, [65, 75]])
def test_the_ratio_to_a_table_for_each_sex_is_level_at_whole_ages_too(study, ages):
    fit, standard = study
    ax = fit.plot("hazard_ratio", standard=standard, ages=ages, along="age", level=None)
    *drawn, _ = ax.lines  # the last marks a ratio of 1
    assert_allclose(np.concatenate([line.get_ydata() for line in drawn]), 0.8, rtol=2e-3)


def test_new_covariates_in_every_combination(denmark):
    fit = jm.fit("gompertz", denmark.select(year=[2010, 2011, 2012]), ages=(60, 70), formulas={"a": "sex + year"})
    crossed = fit.predict("hazard", [65], new=[{"sex": ["female", "male"]}, {"year": [2010, 2011, 2012]}])
    pd.testing.assert_frame_equal(crossed, fit.predict("hazard", [65]), check_index_type=False)
    for new, words in [({"sex": "male"}, "lacks 'year'"), ({"sex": "M", "year": 2012}, "it has female, male")]:
        with pytest.raises(jm.InputError, match=words):
            fit.predict("hazard", [65], new=new)
    with pytest.raises(jm.InputError, match="between backticks"):
        jm.fit("gompertz", fit.data, formulas={"a": "sex + Pension band"})


def test_a_summary_names_what_is_fixed_and_gives_it_no_interval(study):
    text = str(jm.fit("GM(0,2)", study[0].data).summary())
    assert "fixed: centre = 70, half_range = 50" in text
    assert text.count("half_range") == 2  # there and in the formula
